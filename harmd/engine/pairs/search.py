"""Goes through a bus's signals for dips, steps and quiet spells, and makes each minute's update.

Each minute is searched as if it were the newest, so it makes no difference how many come at once. Only the
arithmetic on what was found is done for all of them together.
"""

from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from harmd.core.arrays import Ints, Mask, Reals, by_minute
from harmd.core.roster import Roster
from harmd.core.site import Tuning
from harmd.engine.align.buffering import SAME_TIME_S
from harmd.engine.align.flagging import SLIDING_SLOTS, disturbed_slots, is_calm
from harmd.engine.align.orders import reindex
from harmd.engine.align.signals import Signals
from harmd.engine.pairs.comparison import DetectedStep, PairSet, StepPair, compare, detected
from harmd.engine.pairs.noise import CrossMoments, FluctuationSums, Noise, quiet_comparisons
from harmd.engine.pairs.steps import (
    FEWEST_SAMPLES,
    FOOT_SLOTS,
    Geometry,
    LoadFluctuation,
    all_meters_saw,
    excess_of,
    find_steps,
    jumps_of,
    moving_slots,
    smallest_steps,
)


class MinuteUpdate(NamedTuple):
    """What one minute has to teach."""

    slots: int
    peak_load_s: list[float]  # per party; empty if no slot was usable
    pairs: list[StepPair]
    noise: Noise | None  # from its quiet comparisons, if it had any
    fluctuations: dict[
        int, FluctuationSums
    ]  # likewise, per utility; without angles, per metered customer too
    cross_moments: dict[int, CrossMoments]  # likewise, per metered customer, where there are angles
    fast_pairs: tuple[tuple[int, PairSet], ...] = ()  # for some utilities: see `fast_pairs`
    fast_customers: tuple[int, ...] = ()  # those in which a fast load ran


class SearchResult(NamedTuple):
    disturbed: Mask  # [slot]
    switching: Reals  # [slot]: the size of a mainly reactive step, or zero
    updates: list[MinuteUpdate]


class _Minute(NamedTuple):
    disturbed: Mask  # [slot], of its own slots
    excess: Reals  # [slot, party], likewise
    detections: list[DetectedStep]
    unsettled: Mask  # [slot], of those that its quiet comparisons span


@dataclass
class Search:
    load_fluctuation: LoadFluctuation = field(default_factory=LoadFluctuation)
    tail: Signals | None = None  # the latest slots, which the next step or comparison may need
    next_slot: int = 0  # in the tail: the first not yet searched for steps

    def is_under_way(self, slot_s: float, roster: Roster) -> bool:
        """Until it is, `study` must be given one minute at a time."""
        length = Geometry.of(slot_s, len(roster.meters)).length
        return self.load_fluctuation.is_known and len(self.tail or ()) >= length + FOOT_SLOTS

    def study(
        self, new: Signals, minutes: int, slot_s: float, roster: Roster, tuning: Tuning, natural: Ints | None
    ) -> SearchResult:
        """Take the slots of the next minutes. With angles, `natural` places each order's sequence."""
        geometry, each = Geometry.of(slot_s, len(roster.meters)), len(new) // minutes
        signals = self._extend(new, slot_s)
        found = self._scan(signals, minutes, each, slot_s, roster, tuning)
        disturbed = np.concatenate([minute.disturbed for minute in found])
        switching = _switching(signals, np.concatenate([minute.excess for minute in found]))

        pairs = iter(
            compare(signals, [one for minute in found for one in minute.detections], geometry, roster)
        )
        quiet = _quiet_updates(
            signals, np.array([minute.unsettled for minute in found]), geometry, roster, natural
        )
        updates = [
            MinuteUpdate(each, peaks, list(islice(pairs, len(minute.detections))), *from_quiet)
            for minute, peaks, from_quiet in zip(found, _peaks(new, disturbed, minutes), quiet, strict=True)
        ]
        return SearchResult(disturbed, switching, updates)

    def move_to(self, old: Ints, new: Ints) -> None:
        """Carry on with another set of orders."""
        if self.tail:
            self.tail.values = reindex(self.tail.values, old, new, 2)
            self.tail.torn[:] = True  # it has no values for the new orders, so it must not be a side

    def _extend(self, new: Signals, slot_s: float) -> Signals:
        """The tail and the new slots, with one empty slot standing for any gap between them."""
        if not self.tail:
            return new
        if abs(new.time[0] - self.tail.time[-1] - slot_s) < SAME_TIME_S:
            return self.tail.followed_by(new)
        gap = self.tail[np.array([-1])]
        gap.present[:], gap.level_pu[:] = False, np.nan
        return self.tail.followed_by(gap).followed_by(new)

    def _scan(
        self, signals: Signals, minutes: int, each: int, slot_s: float, roster: Roster, tuning: Tuning
    ) -> list[_Minute]:
        """Each minute's view runs from the `start` of the tail that it would have had, to its own end."""
        geometry = Geometry.of(slot_s, len(roster.meters))
        jumps, smallest = jumps_of(signals), smallest_steps(signals)
        heard = np.logical_or.reduce(signals.present, axis=1)
        calm = is_calm(signals.level_pu, signals.marked, slot_s, tuning)
        start, found = 0, []
        for stop in range(len(signals) - (minutes - 1) * each, len(signals) + 1, each):
            view, size = slice(start, stop), stop - start
            disturbed = signals.marked[view]
            if not calm:
                disturbed = disturbed_slots(signals.level_pu[view], disturbed, slot_s, tuning)
            usable, fresh = heard[view] & ~disturbed, max(size - each, 1)
            compared = size - each - FOOT_SLOTS if self.load_fluctuation.is_known else self.next_slot
            fluctuation_a = self.load_fluctuation.update(
                jumps[view][fresh:][usable[fresh:] & usable[fresh - 1 : -1]]
            )
            excess = excess_of(jumps[view], smallest[view], fluctuation_a)
            excess[0] = 0
            moving = moving_slots(excess.max(axis=1))
            all_saw = partial(all_meters_saw, signals, view, roster, geometry.side)
            complete, searched = find_steps(moving, self.next_slot, geometry, all_saw)
            unsettled = moving | disturbed | signals.torn[view]
            unsettled = unsettled[max(compared - geometry.length + 1, 0) : -FOOT_SLOTS]
            if size <= 2 * FEWEST_SAMPLES and not self.load_fluctuation.is_known:
                searched, unsettled = (
                    self.next_slot,
                    unsettled[:0],
                )  # until a step can be told from fluctuation
            detections = [detected(step, start, disturbed, fluctuation_a, geometry) for step in complete]
            found.append(_Minute(disturbed[-each:], excess[-each:], detections, unsettled))
            passed = max(searched - geometry.length - SLIDING_SLOTS, 0)
            start, self.next_slot = start + passed, searched - passed
        self.tail = signals.copy_from(start)
        return found


def _quiet_updates(
    signals: Signals, unsettled: Mask, geometry: Geometry, roster: Roster, natural: Ints | None
) -> list[tuple[Noise | None, dict[int, FluctuationSums], dict[int, CrossMoments]]]:
    if unsettled.shape[1] < geometry.length:
        return [(None, {}, {})] * len(unsettled)
    quiet = quiet_comparisons(signals, unsettled, len(signals) - FOOT_SLOTS, geometry)
    feeds, feeders = roster.is_utility.nonzero()[0].tolist(), (~roster.is_utility[:-1]).nonzero()[0].tolist()
    by_feed = {
        party: FluctuationSums.by_minute(quiet, party, ~roster.is_utility, geometry)
        for party in (feeds + feeders if natural is None else feeds)
    }
    by_feeder = (
        {} if natural is None else {k: CrossMoments.by_minute(quiet, k, natural, geometry) for k in feeders}
    )
    return [
        (
            noise,
            {party: sums[at] for party, sums in by_feed.items()},
            {party: sums[at] for party, sums in by_feeder.items()},
        )
        if noise.v1_count.any()
        else (None, {}, {})
        for at, noise in enumerate(Noise.by_minute(quiet))
    ]


def _peaks(new: Signals, disturbed: Mask, minutes: int) -> list[list[float]]:
    """For each minute, each party's largest fundamental admittance."""
    usable = new.present[:, :-1].any(axis=1) & ~disturbed
    counts = by_minute(usable, minutes).sum(axis=1)
    volts = by_minute(new.v1[:, -1] * usable, minutes).sum(axis=1)
    amperes = by_minute(np.abs(new.i1) * usable[:, None], minutes).max(axis=1)
    loads = amperes * (counts / np.where(volts > 0, volts, np.inf))[:, None]
    return [load if count else [] for load, count in zip(loads.tolist(), counts.tolist(), strict=True)]


def _switching(signals: Signals, excess: Reals) -> Reals:
    """For the last slots, whose `excess` is given."""
    change = np.diff(signals.i1, axis=0, prepend=signals.i1[:1])[-len(excess) :]
    reactive = np.abs(change.imag)
    size: Reals = (reactive * ((excess > 1) & (reactive > np.abs(change.real)))).max(axis=1)
    return size
