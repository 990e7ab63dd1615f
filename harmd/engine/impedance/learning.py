"""What has been learnt about each party, how each minute adds to it, and when it is estimated again.

Estimating is the engine's costliest work. Its routine turn comes a minute before a window ends, so that the
window itself closes quickly.
"""

from dataclasses import dataclass, field, replace
from itertools import compress, pairwise
from statistics import median

import numpy as np

from harmd.core.arrays import Ints, Reals
from harmd.core.results import MINUTE_S, WINDOW_S, Pair
from harmd.core.roster import Roster
from harmd.engine.impedance.asymmetry import Asymmetry
from harmd.engine.impedance.estimate import SETTLED_FITS, SETTLED_PAIRS, Estimate
from harmd.engine.impedance.instrumental import Regression
from harmd.engine.impedance.states import RestingState, StateSwitching, SupplyStates, is_jump
from harmd.engine.impedance.terms import BANK
from harmd.engine.pairs.comparison import PairSet, StepPair
from harmd.engine.pairs.noise import WANTED_COMPARISONS, CrossMoments, FluctuationSums, Noise
from harmd.engine.pairs.search import MinuteUpdate, Search
from harmd.engine.pairs.steps import Geometry

REACTIVE_RATIO = 4.0  # Q over P of a bank's step: a power factor of 0.24, which no loaded motor has
LOAD_Q_OVER_P = (-0.8, -0.3)  # of an ordinary load's step: power factors from 0.78 to 0.96, lagging
RECALL = 0.2  # of the step, to be a level seen before: 10 % of voltage changes a bank's power by this
STAGE_LIKENESS = 0.4  # of a step seen before: the load's own Q is only guessed, to about this
MOST_CHANGES = 400  # of a bank, to bound the memory: a week of two an hour

FAST_PAUSE_S = 3600.0  # a furnace rests for less than this between heats
# For a utility, and for a customer. They bound the memory and the work. So many cut one pair's error more
# than tenfold, and then the sensors' errors are the larger.
MOST_PAIRS = {True: 240, False: 120}
STEPS_TO_FLUCTUATIONS = 2  # in a full memory: a judgement, as steps are worth more but move fewer orders
OLDEST_PAIR_S = 7 * 86400.0  # a week holds every routine state of a network
DISCONNECTED = 0.01  # of its peak load, for an open breaker: the least current at which a CT has its class
PEAK_HALF_LIFE_S = 7 * 86400.0  # so a peak outlasts a weekend, but not a season
UNTRUSTED = "the metering has a fault"
CUSTOMER_S = 3 * WINDOW_S  # a settled customer's admittance is a small part of the bus's, and moves slowly
GROWTH = 0.3  # more evidence by this part cuts an error by an eighth, which is worth a new estimate
IN_DOUBT = 0.1  # of an estimate: a suspected change of this size moves a share by points
DOUBT_HASTE = 4  # times as often, while it is in doubt
SLIGHT_LOAD = 0.03  # of the largest load on the bus: about what the meters' errors leave to the remainder


@dataclass
class SwitchedBank:
    """A customer's switched capacitors: the fundamental susceptance, counted from the first level seen."""

    times: list[float] = field(default_factory=list)
    levels_s: list[float] = field(default_factory=lambda: [0.0])  # before each time, then the present one

    def observe(self, time: float, change_s: complex, load_s: complex) -> None:
        """Take a step of this party, as the change in its fundamental admittance."""
        step = change_s.imag
        if abs(step) < REACTIVE_RATIO * abs(change_s.real):
            step -= change_s.real * float(np.clip(load_s.imag / (load_s.real or 1), *LOAD_Q_OVER_P))
            if not self._is_like_a_stage(step) or abs(step) < abs(change_s.real):
                return
        level = self.levels_s[-1] + step
        nearest = min(self.levels_s, key=lambda known: abs(known - level))
        self.times = [*self.times, time][-MOST_CHANGES:]
        self.levels_s = [*self.levels_s, nearest if abs(nearest - level) < RECALL * abs(step) else level]
        del self.levels_s[: -len(self.times) - 1]

    @property
    def level_sd(self) -> float:
        """One stage is either in or out. With more, a step may have been taken for another stage's."""
        if len(set(self.levels_s)) <= 2:
            return 0.0
        return RECALL * median(abs(after - before) for before, after in pairwise(self.levels_s))

    def level_at(self, time: float) -> float:
        if not self.times or self.times[-1] <= time:
            return self.levels_s[-1]
        later = next((n for n, at in enumerate(reversed(self.times)) if at <= time), len(self.times))
        return self.levels_s[-1 - later]

    def _is_like_a_stage(self, step_s: float) -> bool:
        """A bank that switches while the load moves is recognised only by its size."""
        sizes = [abs(after - before) for before, after in pairwise(self.levels_s)]
        return any(abs(size - abs(step_s)) < STAGE_LIKENESS * size for size in sizes)


@dataclass
class PartyState:
    """About one party."""

    is_utility: bool
    pairs: PairSet | None = None
    fluctuations: FluctuationSums | None = None
    cross_moments: CrossMoments | None = None  # a customer's, since they last went into `regression`
    regression: Regression | None = None
    bank: SwitchedBank = field(default_factory=SwitchedBank)
    estimates: list[Estimate] = field(default_factory=list)  # per network
    asymmetry: Asymmetry | None = None  # renewed with them
    peak_load_s: float = 0.0
    calm_s: float = np.inf  # since a fast load last ran in it
    fitted_at: float = -np.inf
    has_new_pair: bool = False  # since then
    has_changed: bool = False  # its pairs proved a change of impedance during the open window
    states: SupplyStates = field(default_factory=SupplyStates)  # a utility's
    jumped_at: float = -np.inf  # when a utility's voltages last jumped
    past_noise: Reals | None = None  # a utility's mean covariance, over its pairs from fluctuations

    @property
    def steps(self) -> int:
        """How many of its pairs come from load steps."""
        return self.pairs.steps if self.pairs else 0

    @property
    def is_widened(self) -> bool:
        return any(estimate.added_sd.any() for estimate in self.estimates)

    @property
    def bank_is_new(self) -> bool:
        """Whether it has switched capacitors, and its estimate has no term for them."""
        return bool(self.bank.times) and not self.estimates[0].unknowns[:, BANK : BANK + 1].any()

    def is_connected(self, load_s: complex) -> bool:
        return self.is_utility or abs(load_s) > DISCONNECTED * self.peak_load_s

    def take_pair(self, pair: PairSet) -> None:
        self.has_new_pair = True
        self._remember(pair if self.is_utility else pair.but(bank_s=self.bank.levels_s[-1]))

    def take_fast_pair(self, pair: PairSet) -> None:
        """One may come each minute, so it waits for the next routine estimate."""
        self._remember(pair)

    def take_fluctuations(self, latest: FluctuationSums, noise: Noise, party: int) -> None:
        self.fluctuations = self.fluctuations + latest if self.fluctuations else replace(latest, largest=None)
        if self.fluctuations.is_ripe:
            ripe, self.fluctuations = self._fluctuation_pairs(), None
            if ripe:
                self._remember(ripe)
                self._remember_noise(noise.covariance(party))

    def noise_of_pairs(self, present: Reals) -> Reals:
        """The covariance by which its pairs are weighed and corrected: theory.md, equation 3.5.

        Pairs from fluctuations are little above the noise. Corrected by the night's noise, the day's would
        keep half their bias.
        """
        if self.past_noise is None:
            return present
        return present + max(1 - self.steps / SETTLED_PAIRS, 0) * (self.past_noise - present)

    def all_pairs(self) -> PairSet | None:
        """The pairs, with those from the fluctuations that are still being gathered."""
        unripe = self._fluctuation_pairs()
        return _in_order(self.pairs, unripe) if unripe else self.pairs

    def take_jump(self, jump: PairSet, reach_s: float) -> None:
        """A sign that the supply switched. Comparisons within `reach_s` show more or less of the same one."""
        time, states = float(jump.time[0]), self.states
        is_repeat, self.jumped_at = time - self.jumped_at < reach_s, time
        if is_repeat and not (states.signs and time - states.signs[-1].time < reach_s):
            return
        if state := states.explaining(jump, self.estimates):
            self.leave_state(StateSwitching(time, time, self.estimates))
            self.recall(state)
        elif not is_repeat:
            states.take_sign(jump, self.estimates)
        self.fitted_at = -np.inf

    def leave_state(self, switching: StateSwitching) -> None:
        """The pairs from before a utility's switching go to rest with their state."""
        pairs, self.fluctuations, self.estimates, self.past_noise = self.all_pairs(), None, [], None
        self.states.leave(pairs and (pairs[pairs.time < switching.latest] or None), switching)
        self.pairs = pairs and (pairs[pairs.time >= switching.latest] or None)

    def recall(self, state: RestingState) -> None:
        """Only the first switching into a state is news."""
        self.states.resting = [other for other in self.states.resting if other is not state]
        self.has_changed |= not state.was_entered
        self.estimates = state.estimates if state.estimates[0].unknowns.all() else []
        if state.pairs:
            self._remember(state.pairs)

    def forget_before(self, time: float) -> None:
        if self.pairs and self.pairs.time[0] < time:
            self.pairs = self.pairs[self.pairs.time >= time] or None
        if self.fluctuations and self.fluctuations.began < time:
            self.fluctuations = None

    def redate(self, now: float) -> None:
        """After a clock was put back: nothing can have been learnt in the future."""
        if self.pairs and self.pairs.time[-1] > now:
            self.pairs = self.pairs.but(time=np.minimum(self.pairs.time, now))
        if any(state.left_at > now for state in self.states.resting) or self.jumped_at > now:
            self.states, self.jumped_at = SupplyStates(), -np.inf
        self.bank.times = [min(time, now) for time in self.bank.times]
        self.cross_moments = None
        self.fluctuations, self.fitted_at = None, min(self.fitted_at, now)

    def expire(self, now: float) -> None:
        self.forget_before(now - OLDEST_PAIR_S)
        self.states.expire(now, now - OLDEST_PAIR_S)
        if self.bank.times and self.bank.times[-1] < now - OLDEST_PAIR_S:  # it has become a fixed bank
            self.bank, self.regression = SwitchedBank(), None
            self.pairs = self.pairs and self.pairs.but(bank_s=0)

    def forget_since(self, time: float) -> None:
        self.pairs = self.pairs and (self.pairs[self.pairs.time < time] or None)
        self.cross_moments = self.regression = self.past_noise = None
        self.fluctuations, self.estimates, self.peak_load_s = None, [], 0.0
        if any(state.left_at >= time for state in self.states.resting) or self.jumped_at >= time:
            self.states = SupplyStates()
        if self.bank.times and self.bank.times[-1] >= time:
            self.bank, self.pairs = SwitchedBank(), None

    def move_to(self, old: Ints, new: Ints) -> None:
        self.pairs = self.pairs and self.pairs.over(old, new)
        self.fluctuations = self.fluctuations and self.fluctuations.over(old, new)
        self.cross_moments, self.regression = None, self.regression and self.regression.over(old, new)
        self.states.move_to(old, new)
        self.estimates, self.past_noise = [], None

    def _fluctuation_pairs(self) -> PairSet | None:
        pairs = self.fluctuations.as_pairs() if self.fluctuations else None
        return pairs.but(bank_s=self.bank.levels_s[-1]) if pairs and not self.is_utility else pairs

    def _remember_noise(self, covariance: Reals) -> None:
        if self.is_utility and self.pairs:
            blocks = max(len(np.unique(self.pairs.time[~self.pairs.is_step])), 1)
            # In a full memory the mean fades, so that it has the mean age of the pairs.
            gain = 1 / blocks if len(self.pairs) < MOST_PAIRS[True] else 2 / (blocks + 1)
            past = covariance if self.past_noise is None else self.past_noise
            self.past_noise = past + gain * (covariance - past)

    def _remember(self, more: PairSet) -> None:
        pairs = _in_order(self.pairs, more)
        surplus = len(pairs) - MOST_PAIRS[self.is_utility]
        if surplus > 0:
            weak = ~pairs.is_step
            allowed = len(pairs) // (1 + STEPS_TO_FLUCTUATIONS)
            dropped = max(min(surplus, int(np.count_nonzero(weak)) - allowed), 0)
            if dropped:
                pairs = pairs[~weak | (weak.cumsum() > dropped)]
            pairs = pairs[surplus - dropped :]
        self.pairs = pairs


def _in_order(pairs: PairSet | None, more: PairSet) -> PairSet:
    if pairs is None:
        return more
    joined = pairs.followed_by(more)
    return joined if pairs.time[-1] <= more.time[0] else joined[np.argsort(joined.time, kind="stable")]


@dataclass
class Learner:
    """Gives each minute's pairs and noise to the parties that they are about."""

    parties: list[PartyState]
    noise: Noise
    angles: bool
    search: Search = field(default_factory=Search)

    def learn(self, update: MinuteUpdate, slot_s: float, roster: Roster, trusted: bool) -> list[Pair]:
        """Unless the metering is `trusted`, steps are listed but nothing is learnt from them."""
        fading = 0.5 ** (update.slots * slot_s / PEAK_HALF_LIFE_S)
        for known, load_s in zip(self.parties, update.peak_load_s, strict=False):
            known.peak_load_s = max(known.peak_load_s * fading, load_s)
        rows, fast = [], self._fast_customers(update, slot_s)
        for pair in update.pairs:
            judged = pair if trusted else pair._replace(flaw=UNTRUSTED, disturbed=True)
            rows += self._take(judged, roster, fast)
        for party, fast_pair in update.fast_pairs if trusted else ():
            self.parties[party].take_fast_pair(fast_pair)
        jumped = trusted and self.angles and self._take_jumps(update, slot_s, roster)
        if trusted and update.noise:
            noise = update.noise.of_fundamental() if jumped else update.noise.without(fast)
            self.noise.add(noise, update.slots, slot_s)
            for party, fluctuations in () if jumped else update.fluctuations.items():
                self.parties[party].take_fluctuations(fluctuations, self.noise, party)
            for party, moments in update.cross_moments.items():
                known = self.parties[party]
                if party not in fast:
                    known.cross_moments = known.cross_moments + moments if known.cross_moments else moments
        return rows

    def forget_since(self, time: float) -> None:
        """Drop what was learnt from readings that have since proved wrong."""
        self.noise = Noise.empty(*self.noise.moments.shape[:3])
        for known in self.parties:
            known.forget_since(time)

    def move_to(self, old: Ints, new: Ints) -> None:
        """Carry on with another set of orders."""
        self.noise.move_to(old, new)
        self.search.move_to(old, new)
        for known in self.parties:
            known.move_to(old, new)

    def _fast_customers(self, update: MinuteUpdate, slot_s: float) -> list[int]:
        """Those whose fast load ran for any part of this minute's pairs and comparisons: see `fast_pairs`."""
        fast = []
        for party, known in enumerate(self.parties):
            known.calm_s = 0.0 if party in update.fast_customers else known.calm_s + update.slots * slot_s
            # A minute in which it stops or starts is mostly calm, and shows only by its noise.
            if known.calm_s <= MINUTE_S or (
                known.calm_s < FAST_PAUSE_S and update.noise and update.noise.is_louder(self.noise, party)
            ):
                fast.append(party)
        return fast

    def _take_jumps(self, update: MinuteUpdate, slot_s: float, roster: Roster) -> bool:
        """Whether any of the minute's quiet comparisons holds a jump, which is no part of the noise."""
        steps = [pair for pair in update.pairs if not pair.disturbed]
        found, reach_s = False, Geometry.of(slot_s, 1).length * slot_s
        for party in roster.is_utility.nonzero()[0].tolist():
            known, noise = self.parties[party], self.noise
            if noise.v1_count[party] < WANTED_COMPARISONS:
                continue
            quiet = update.fluctuations[party].largest if update.fluctuations else None
            # A feed that trades current with another has moved itself, and need not have changed.
            own = [
                pair for pair in steps if pair.seen[party] and pair.closed[party] and not pair.moved[party]
            ]
            for jump in (*(pair.by_party[party : party + 1] for pair in own), quiet):
                if jump and known.estimates and is_jump(jump, known.estimates, noise, party):
                    known.take_jump(jump, reach_s)
                    found |= jump is quiet
        return found

    def _take(self, pair: StepPair, roster: Roster, fast: list[int]) -> list[Pair]:
        moved = " + ".join(sorted(compress(roster.names, pair.moved)))

        def row(used_for: str, reason: str) -> Pair:
            return Pair(pair.time, roster.bus.name, moved, used_for, not reason, reason, pair.size_a)

        rows = []
        for party, (known, load_s) in enumerate(zip(self.parties, pair.load_s, strict=True)):
            if pair.moved[party]:
                if not known.is_utility and not pair.disturbed:
                    known.bank.observe(pair.time, pair.change_s[party], load_s)
                    if pair.time in known.bank.times[-1:]:  # the sums hold for one level of its bank
                        known.fluctuations = None
            elif pair.flaw or not (pair.closed[party] and known.is_connected(load_s)):
                continue
            elif party in fast:
                rows.append(row(roster.names[party], "its own harmonics changed too fast"))
            elif pair.seen[party]:
                mover = pair.moved.index(True) + 1 if sum(pair.moved) == 1 else 0
                known.take_pair(pair.by_party[party : party + 1].but(mover=mover))
                rows.append(row(roster.names[party], ""))
            else:
                rows.append(row(roster.names[party], "it spans a gap in the readings"))
        return rows or [row("", pair.flaw or "every party moved at once")]


def is_routine_turn(end: float, slot_s: float) -> bool:
    return not (end + (MINUTE_S if slot_s <= MINUTE_S else 0)) % WINDOW_S


def is_due(known: PartyState, end: float, slot_s: float) -> bool:
    """Whether to estimate this party at the `end` of a minute."""
    if not known.estimates or known.bank_is_new:
        return True
    if known.fitted_at == -np.inf:
        return True
    if known.is_utility and known.has_new_pair and (known.steps < SETTLED_PAIRS or known.is_widened):
        return True
    if not is_routine_turn(end, slot_s):
        return False
    if known.is_utility or known.is_widened or known.estimates[0].age < SETTLED_FITS:
        return True
    return end >= known.fitted_at + CUSTOMER_S or any(at > known.fitted_at for at in known.bank.times[-1:])


def is_fresh(known: PartyState, end: float, slot_s: float, comparisons: float) -> bool:
    """Whether a slow meter has added too little to the `comparisons` behind an estimate to renew it."""
    if slot_s < MINUTE_S or not known.estimates or known.bank_is_new:
        return False
    if known.has_new_pair and known.steps < SETTLED_PAIRS:
        return False
    if known.is_utility and comparisons < WANTED_COMPARISONS / 2:  # any one may be the first to show its size
        return False
    line = known.estimates[0]
    size = np.abs(line.unknowns[:, 0]) + known.peak_load_s * (not known.is_utility)
    haste = DOUBT_HASTE if (line.added_sd > IN_DOUBT * size).any() else 1
    patience = 1 if known.is_utility or line.age < SETTLED_FITS else CUSTOMER_S / WINDOW_S
    return end < known.fitted_at + patience * GROWTH * comparisons * slot_s / haste


def can_wait(known: PartyState, end: float, load: float) -> bool:
    """Whether a party that is due has only its prior, and a `load` that is too small a part to matter."""
    if known.is_utility or known.pairs or known.bank.times or not known.estimates:
        return False
    return load < SLIGHT_LOAD and end < known.fitted_at + CUSTOMER_S
