"""Works each window out again with what was learnt after it: theory.md, "Hindsight".

The engine runs as it always does, and puts each window's sums aside, with snapshots of the estimates and the
times at which a party changed. Afterwards each party of each window takes its estimate from a later
snapshot that still describes it. Nothing is fitted twice, and no reading is needed again.
"""

import math
from array import array
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np

from harmd.core.arrays import TINY, Ints, Mask, Reals
from harmd.core.results import MINUTE_S, WINDOW_S, Results
from harmd.core.roster import Roster
from harmd.engine.alerts.wiring_changes import Polarity
from harmd.engine.align.aggregation import Minute
from harmd.engine.align.orders import reindex
from harmd.engine.checkpoint import pack, unpack
from harmd.engine.impedance.asymmetry import Asymmetry
from harmd.engine.impedance.learning import MOST_CHANGES, OLDEST_PAIR_S, SLIGHT_LOAD, PartyState, SwitchedBank
from harmd.engine.impedance.states import StateSwitching, SupplyStates, spanning
from harmd.engine.magnitudes.fit import Fit
from harmd.engine.magnitudes.learning import MagnitudeLearner
from harmd.engine.state import BusState
from harmd.engine.windows import close_window

SUPPLY_AHEAD_S = OLDEST_PAIR_S / 2  # so that the window lies in the middle of the pairs
CUSTOMER_AHEAD_S = 12 * 3600.0  # its quiet fluctuations fade: by then the window's count for a third
SPACING = 1 / 8  # of the time since the last change, between snapshots: an error falls by 6 % in that time
LONGEST_SPACING_S = 3600.0  # so much of what was learnt just before a change may go unused
# Times the least error ahead. A later snapshot than the first so good adds little, and the party may drift.
NEARLY_BEST = 1.2
LASTING_MISFITS = 3  # windows in a row that magnitudes did not expect: half an hour is no passing load
LIKE_LOAD = 2.0  # a customer's prior is sized by its load, and does not hold for over twice or under half


class Scratch(Protocol):
    """Where the caller keeps what would not fit in memory."""

    def put(self, data: bytes) -> int: ...

    def get(self, place: int) -> bytes: ...


@dataclass
class SlimParty(PartyState):
    """As much of a party's state as a window needs."""

    step_count: int = 0

    @property
    def steps(self) -> int:
        return self.step_count

    @staticmethod
    def of(known: PartyState) -> "SlimParty":
        return SlimParty(
            known.is_utility,
            bank=SwitchedBank(list(known.bank.times), list(known.bank.levels_s)),
            estimates=known.estimates,
            asymmetry=known.asymmetry,
            states=SupplyStates(switchings=known.states.switchings),
            step_count=known.steps,
        )

    def over(self, old: Ints, new: Ints) -> "SlimParty":
        """A copy, for some of its orders."""
        asymmetry = self.asymmetry and Asymmetry(
            *(reindex(part, old, new, 0) for part in (self.asymmetry.unknowns, self.asymmetry.covariance))
        )
        estimates = [estimate.over(old, new) for estimate in self.estimates]
        return replace(self, estimates=estimates, asymmetry=asymmetry, states=SupplyStates())


@dataclass(frozen=True)
class Snapshot:
    """What a bus had learnt at the end of a window. Nothing in it may change afterwards."""

    orders: Ints
    parties: list[SlimParty]

    @staticmethod
    def of(state: BusState) -> "Snapshot":
        parties = [SlimParty.of(known) for known in state.learner.parties]
        return Snapshot(state.orders.tracked, parties)

    def put_into(self, state: BusState) -> None:
        state.orders.tracked, state.learner.parties = self.orders, list(self.parties)


@dataclass(frozen=True)
class KeptWindow:
    """All that `close_window` reads, other than the impedances."""

    end: float
    orders: Ints
    angles: bool
    minutes: list[Minute]
    gaps: list[str]
    slot_s: float
    lag_s: float
    polarity: Polarity
    magnitudes: MagnitudeLearner  # with no fit and no samples
    peak_load_s: list[float]  # per party
    added_sd: list[list[Reals]]  # per party and network: while a change was suspected


class _KeptFit(NamedTuple):
    began: float
    time: float
    orders: set[int]
    place: int


class PartyChange(NamedTuple):
    """Of one party, between two times."""

    earliest: float
    latest: float
    found: float  # when the estimates took it in
    recalls: float = -math.inf  # a time at which a supply was in the same state before
    is_break: bool = False  # the metering changed, so that the two sides cannot be compared


class _Index(NamedTuple):
    """A row for each snapshot. The last three are [snapshot, party]."""

    time: Reals
    place: Reals
    order_set: Reals
    forgotten: Reals  # pairs or a bank's levels from before this time are no longer in it
    error: Reals  # see `_error`
    load_s: Reals


@dataclass
class _History:
    """One party's changes. An epoch is the time between two, and they are counted from zero."""

    changes: list[PartyChange] = field(default_factory=list)
    pair_times: Reals = field(default_factory=lambda: np.empty(0))  # a minute ago
    switchings: list[StateSwitching] = field(default_factory=list)  # likewise
    has_bank: bool = False
    forgotten: float = -math.inf

    def watch(self, known: PartyState, end: float) -> None:
        before, times = self.pair_times, known.pairs.time if known.pairs else np.empty(0)
        count = len(self.changes)
        for one in known.states.switchings:
            if not any(one is seen for seen in self.switchings):
                recalls = times[times < one.earliest].max(initial=-math.inf)
                self.add(PartyChange(one.earliest, one.latest, end, float(recalls)))
        if len(before) and len(self.changes) == count and not (len(times) and times[0] <= before[0]):
            last = float(before[before < times.min(initial=math.inf)][-1])
            if known.has_changed and not known.is_utility and len(times):
                self.add(PartyChange(last, float(times[0]), end))
            else:
                self.forgotten = max(self.forgotten, last)
        if len(known.bank.times) == MOST_CHANGES:
            self.forgotten = max(self.forgotten, known.bank.times[0])
        if self.has_bank and not known.bank.times:  # its levels are counted afresh
            self.add(PartyChange(end, end, end, is_break=True))
        self.pair_times, self.switchings = times, known.states.switchings
        self.has_bank = bool(known.bank.times)

    def add(self, change: PartyChange) -> None:
        """Changes are kept in order and apart. One that is dated before the last was itself too early."""
        while self.changes and self.changes[-1].latest > change.earliest:
            last = self.changes[-1]
            if last.found < change.latest and not change.is_break:  # the time between is known
                change = change._replace(earliest=last.latest)
                break
            self.changes.pop()
            earliest, latest = min(last.earliest, change.earliest), max(last.latest, change.latest)
            change = PartyChange(earliest, latest, change.found, is_break=last.is_break or change.is_break)
        self.changes.append(change)


class _Epochs:
    """A party's finished history. Epochs in which a supply had the same state share a label."""

    def __init__(self, changes: list[PartyChange], snapshot_times: Reals) -> None:
        self.changes = changes
        self.earliest, self.latest, found = np.array([one[:3] for one in changes]).reshape(-1, 3).T
        self.labels = np.arange(len(changes) + 1)
        for epoch, change in enumerate(changes, 1):
            was = int(self.latest.searchsorted(change.recalls, "right"))
            if change.recalls > -math.inf and not any(one.is_break for one in changes[was:epoch]):
                self.labels[epoch] = self.labels[was]
        # A snapshot from between a change and its proof holds pairs from both sides, and has no label.
        begun, taken_in = (
            self.earliest.searchsorted(snapshot_times),
            found.searchsorted(snapshot_times, "right"),
        )
        self.of_snapshots = np.where(begun <= taken_in, self.labels[taken_in], -1)
        self._found = np.append(-math.inf, found)

    def around(self, end: float) -> range:
        """Those that a window may lie in."""
        first = self.latest.searchsorted(end - WINDOW_S, "right")
        return range(int(first), int(self.earliest.searchsorted(end)) + 1)

    def found(self, epoch: int) -> float:
        return float(self._found[epoch])


class Hindsight:
    """One bus's record. It holds a few numbers for each window and snapshot, and the rest is in `scratch`."""

    def __init__(self, roster: Roster, scratch: Scratch) -> None:
        self._roster, self._scratch = roster, scratch
        self._histories = [_History() for _ in range(len(roster))]
        self._windows, self._rows = array("q"), array("d")
        self._order_sets: dict[frozenset[int], int] = {}
        self._angles: bool | None = None
        self._unsaved: tuple[Snapshot, list[float]] | None = None  # the last window's, with its row
        self._saved_at = self._changed_at = -math.inf
        self._marks: list[object] = []
        self._fits: list[_KeptFit] = []
        self._misfits = array("d")  # the ends of the windows that the fit of their time did not expect
        self._fit = lru_cache(1)(lambda at: unpack(scratch.get(at), Fit))
        self._load_s = np.zeros(len(roster))
        # A window reads up to two for each party, and the next window mostly the same.
        self._snapshot = lru_cache(2 * len(roster) + 1)(lambda at: unpack(scratch.get(at), Snapshot))

    def watch(self, state: BusState, end: float) -> None:
        """Call it at the end of each minute, after the refits."""
        if self._angles not in (None, state.learner.angles):
            self.break_off(end - MINUTE_S, end)
        self._angles = state.learner.angles
        for history, known in zip(self._histories, state.learner.parties, strict=True):
            history.watch(known, end)

    def break_off(self, since: float, end: float) -> None:
        """At some time in this span the metering changed, or became faulty."""
        for history in self._histories:
            history.add(PartyChange(since, end, end, is_break=True))

    def keep(self, state: BusState, end: float) -> None:
        """Put aside the window that is about to close."""
        parties, orders = state.learner.parties, state.orders.tracked
        polarity = replace(state.watch.polarity, changes=state.watch.polarity.changes[:0])
        window = KeptWindow(
            end, orders, state.learner.angles, state.minutes, state.gaps, state.slot_s, state.lag_s,
            polarity, replace(state.magnitudes, samples=None, fit=None),
            [known.peak_load_s for known in parties],
            [[estimate.added_sd for estimate in known.estimates] for known in parties],
        )  # fmt: skip
        self._windows.append(self._scratch.put(pack(window)))
        if (fit := state.magnitudes.fit) and not (self._fits and self._fits[-1].time == fit.time):
            self._fits.append(
                _KeptFit(fit.began, fit.time, set(orders.tolist()), self._scratch.put(pack(fit)))
            )
        if state.magnitudes.misfits:
            self._misfits.append(end)

        order_set = self._order_sets.setdefault(frozenset(orders.tolist()), len(self._order_sets))
        changed_at = max(
            (one.found for each in self._histories for one in each.changes[-1:]), default=-math.inf
        )
        self._changed_at = max(changed_at, self._changed_at) if self._rows else end
        # Until one of these moves, the last snapshot may stand in for the windows that follow it.
        marks = [order_set, changed_at, *((known.bank.times[-1:], not known.estimates) for known in parties)]
        load_s = self._loads(window)
        is_new = marks != self._marks or not _is_like(load_s, self._load_s).all()
        if is_new:
            self._save()
        forgotten = (history.forgotten for history in self._histories)
        row = [end, 0, order_set, *forgotten, *map(_error, parties), *load_s]
        self._unsaved = Snapshot.of(state), row
        if is_new or end - self._saved_at >= min(SPACING * (end - self._changed_at), LONGEST_SPACING_S):
            self._save()
            self._saved_at, self._marks, self._load_s = end, marks, load_s

    def windows(self) -> Iterator[Results]:
        """Each window's row, shares and impedances, once the record has ended."""
        self._save()
        rows = np.array(self._rows).reshape(-1, 3 + 3 * len(self._roster))
        index = _Index(*np.ascontiguousarray(rows[:, :3].T), *np.split(rows[:, 3:], 3, axis=1))
        epochs = [_Epochs(history.changes, index.time) for history in self._histories]
        state = BusState.fresh(self._roster)
        for place in self._windows:
            window, results = unpack(self._scratch.get(place), KeptWindow), Results()
            state.minutes, state.gaps, state.learner.angles = window.minutes, window.gaps, window.angles
            state.slot_s, state.lag_s, state.done = window.slot_s, window.lag_s, window.end
            state.watch.polarity, state.magnitudes = (
                window.polarity,
                replace(window.magnitudes, fit=self._fit_for(window)),
            )
            self._learnt_for(window, index, epochs).put_into(state)
            close_window(state, self._roster, None, window.end, results, live=False)
            yield results

    def _fit_for(self, window: KeptWindow) -> Fit | None:
        """Of those from magnitudes, the latest that has the window's samples and none from after a change."""
        after = np.asarray(self._misfits)[np.asarray(self._misfits) > window.end]
        lasting = after[LASTING_MISFITS - 1 :] - after[: max(len(after) - LASTING_MISFITS + 1, 0)]
        changed = after[: len(lasting)][lasting < LASTING_MISFITS * WINDOW_S].min(initial=math.inf)
        wanted = set(window.orders.tolist())
        fits = [one for one in self._fits if one.orders >= wanted and one.began <= window.end]
        chosen = [one for one in fits if one.time < changed] or fits[:1]
        return self._fit(chosen[-1].place).over(window.orders) if chosen else None

    def _save(self) -> None:
        if self._unsaved:
            (snapshot, row), self._unsaved = self._unsaved, None
            row[1] = self._scratch.put(pack(snapshot))
            self._rows.extend(row)

    def _loads(self, window: KeptWindow) -> Reals:
        """[party]: a customer's load, with all slight ones alike. A supply's does not matter."""
        segments = [segment for minute in window.minutes for segment in minute.segments]
        load_s = np.abs(sum((part.i1 for part in segments), np.zeros(len(self._roster))))
        load_s /= sum(part.v1 for part in segments) + TINY
        return np.where(self._roster.is_utility, 1, np.maximum(load_s, SLIGHT_LOAD * load_s.max() + TINY))

    def _learnt_for(self, window: KeptWindow, index: _Index, epochs: list[_Epochs]) -> Snapshot:
        """Each party from its own snapshot. What belongs to no one party comes with the first supply's."""
        own = int(index.time.searchsorted(window.end, "right")) - 1
        wanted, load_s = set(window.orders.tolist()), self._loads(window)
        has_orders = np.array([wanted <= orders for orders in self._order_sets])
        parties, sources = [], []
        for party, history in enumerate(epochs):
            span = history.around(window.end)
            changes = history.changes[span.start : span.stop - 1]
            chosen = [self._choose(window, index, history, each, party, has_orders, load_s) for each in span]
            if any(one.is_break for one in changes) or min(chosen) < 0:
                sources.append(self._snapshot(int(index.place[own])))
                known = _in_doubt(sources[-1].parties[party], window.added_sd[party])
            else:
                snapshots = [self._snapshot(int(index.place[at])) for at in chosen]
                sources.append(snapshots[-1])
                known = _across(
                    [one.parties[party].over(one.orders, window.orders) for one in snapshots], changes
                )
                # A change that was suspected and never proven may have come and gone.
                if window.angles and not changes and history.found(span[0]) <= window.end:
                    known = _in_doubt(known, window.added_sd[party])
            parties.append(replace(known, peak_load_s=window.peak_load_s[party]))
        return replace(sources[int(self._roster.is_utility.argmax())], orders=window.orders, parties=parties)

    def _choose(
        self,
        window: KeptWindow,
        index: _Index,
        history: _Epochs,
        epoch: int,
        party: int,
        has_orders: Mask,
        load_s: Reals,
    ) -> int:
        """The snapshot for a party in one epoch, or -1 if none describes it."""
        ahead_s = SUPPLY_AHEAD_S if self._roster.is_utility[party] else CUSTOMER_AHEAD_S
        since = max(window.end, history.found(epoch))
        first, stop = index.time.searchsorted([window.end, since + ahead_s], "right").tolist()
        near = slice(max(first - 1, 0), stop)
        fits = (history.of_snapshots[near] == history.labels[epoch]) & (index.forgotten[near, party] <= since)
        fits &= has_orders[index.order_set[near].astype(np.int64)]
        fits &= _is_like(index.load_s[near, party], load_s[party])
        if not len(found := near.start + np.flatnonzero(fits)):
            return -1
        found = found[(found >= first) | (index.time[found] == window.end) | (found == found[-1])]
        errors = index.error[found, party]
        return int(found[errors <= NEARLY_BEST * errors.min()][0])


def _error(known: PartyState) -> float:
    """The geometric mean over the orders: of a supply's error, or of what a customer's own data leave."""
    if not known.estimates:
        return math.inf
    line = known.estimates[0]
    sd = np.sqrt(np.einsum("hii->h", line.covariance) / 2) if known.is_utility else line.data_sd
    return float(np.exp(np.log(np.hypot(sd, line.added_sd) + TINY).mean()))


def _is_like(load_s: Reals, other_s: Reals) -> Mask:
    return (load_s <= LIKE_LOAD * other_s) & (other_s <= LIKE_LOAD * load_s)


def _across(sides: list[SlimParty], changes: list[PartyChange]) -> SlimParty:
    """A party from each epoch that a window may lie in, as one."""
    known = sides[-1]
    for side, change in zip(sides, changes, strict=False):
        if known.is_utility:
            known.states.switchings.append(StateSwitching(change.earliest, change.latest, side.estimates))
        else:
            known.estimates = list(map(spanning, known.estimates, side.estimates))
    return known


def _in_doubt(known: SlimParty, added_sd: list[Reals]) -> SlimParty:
    both = zip(known.estimates, added_sd, strict=False)
    return replace(known, estimates=[replace(one, added_sd=np.maximum(one.added_sd, sd)) for one, sd in both])
