"""A supply that alternates between states, as when an upstream bank or a transformer comes and goes.

Each state keeps its own pairs, so that one seen before is recalled rather than learnt again. A switching may
show before any pair does: the fundamental voltage steps by more than any current explains, and the
harmonics jump with it. A tap changer moves only the fundamental. A neighbour's load gives the same sign and
leaves the impedance alone, so a sign that no known state explains only widens the error, until pairs decide.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from harmd.core.arrays import Ints, Phasors, Reals
from harmd.core.results import MINUTE_S, WINDOW_S
from harmd.engine.align.orders import reindex
from harmd.engine.impedance.change_points import SD_OF_SHIFT, log_odds_of_change
from harmd.engine.impedance.estimate import Estimate
from harmd.engine.impedance.fit import PairScores
from harmd.engine.pairs.comparison import PairSet
from harmd.engine.pairs.noise import Noise

MOST_STATES = 3  # besides the present one: a bank and a transformer together make four
RESTING_PAIRS = 120  # kept for each of them: half of the present state's, to bound the memory
MOST_SIGNS = 4  # that await their pairs; likewise
MOST_SWITCHINGS = 10  # likewise: one a minute fills a window
DECIDING_PAIRS = 12  # after a sign: four times the fewest that prove a change, so that a small one can show
PROVING_PAIRS = 3  # after a sign, before it helps to prove a change: one or two may be spoilt
HEAD_START = 9.0  # log odds for the moment of a sure sign, which leaves the pairs to give 20 to 1
SLIGHT_DOUBT = 0.005  # of |Z|: less than the sensors' errors, and not worth a refit at every pair
JUMP_SDS = 4.0  # of the quiet comparisons, which noise alone hardly ever reaches in the harmonics too
STEP_ERROR = 0.05  # of what a step does to the voltages: a judgement, well above a sound pair's scatter
SMALLEST_JUMP = 0.05  # of the harmonic voltage: several steps of a tap changer, which scales it by 1 to 2 %
UNEXPLAINED = 0.4  # of a jump, at most, for a known state to explain it: a jump of half its size must fail
LARGEST_SHIFT = 4.0  # of |Z|, by a bank: a judgement, as a larger error would say no more
UNLIKELY = 0.05  # a chance of switching that a 95 % interval may leave out


@dataclass
class RestingState:
    """One that the supply is not in now."""

    pairs: PairSet | None
    estimates: list[Estimate]  # per network; zero at orders that were taken up since
    left_at: float
    was_entered: bool  # by a switching, and so has had its alert


@dataclass
class Sign:
    """A jump that no known state explains."""

    time: float
    shift: Reals  # [order]: how far it may have moved Z, as a fraction


@dataclass
class StateSwitching:
    """It took place between two times."""

    earliest: float
    latest: float
    before: list[Estimate]


@dataclass
class SupplyStates:
    resting: list[RestingState] = field(default_factory=list)
    was_entered: bool = False  # of the present state
    signs: list[Sign] = field(default_factory=list)
    signs_seen: int = 0
    signs_proven: int = 0
    switchings: list[StateSwitching] = field(default_factory=list)  # the latest, for the open window
    unannounced: list[float] = field(default_factory=list)  # when it went back to a state, with no sign

    @property
    def sign_chance(self) -> float:
        """That a sign is a switching, by this bus's record and Jeffreys' prior: theory.md, equation 4.14."""
        return (self.signs_proven + 0.5) / max(self.signs_seen, 1)

    def spell(self, time: float) -> int:
        """For a segment that ends then: twice the switchings still to come, and one more if it spans one."""
        return sum(
            (time <= one.earliest) + (time <= math.ceil(one.latest / MINUTE_S) * MINUTE_S)
            for one in self.switchings
        )

    def estimates_at(self, time: float, present: list[Estimate]) -> list[Estimate]:
        """For a segment that ends then. Where it spans a switching, the error spans both states."""
        back, spans = divmod(self.spell(time), 2)
        history = [present, *(one.before for one in reversed(self.switchings))]
        if not spans:
            return history[back]
        either = history[back : back + 2]
        is_late = -self.switchings[-1 - back].earliest % MINUTE_S < MINUTE_S / 2
        return list(map(spanning, *(either[::-1] if is_late else either)))

    def explaining(self, jump: PairSet, present: list[Estimate]) -> RestingState | None:
        """The state to which a switching would make this jump: theory.md, equation 4.13."""
        v, i, dv, di = _line_phasors(jump, present)
        z = present[0].unknowns[:, :1]

        def unexplained(state: RestingState) -> float:
            other = state.estimates[0].unknowns[:, :1]
            by_series = dv - (other * (i + di) - z * i)  # E stays put
            by_shunt = v + dv - other * (v / z + di)  # J stays put
            left = min(np.linalg.norm(part * (other != 0)) for part in (by_series, by_shunt))
            return float(left / (np.linalg.norm((dv - z * di) * (other != 0)) or np.nan))

        return min(
            (one for one in self.resting if unexplained(one) < UNEXPLAINED), key=unexplained, default=None
        )

    def like(self, estimates: list[Estimate]) -> RestingState | None:
        """The state with the same impedance, other than the one just left."""

        def log_odds(state: RestingState) -> float:
            both = state.estimates[0], estimates[0]
            then, now = (one.unknowns[:, 0] for one in both)
            variance = np.einsum("shii->h", np.array([one.covariance for one in both])) / 2
            return float(log_odds_of_change(np.abs(now - then), variance, np.abs(now))[0][then != 0].sum())

        return min((one for one in self.resting[:-1] if log_odds(one) < 0), key=log_odds, default=None)

    def take_sign(self, jump: PairSet, present: list[Estimate]) -> None:
        """The jump gives Z's shift if it came from a bank, and another if from a transformer."""
        *before, change, di = _line_phasors(jump, present)
        v, i, dv = np.linalg.norm([*before, change - present[0].unknowns[:, :1] * di], axis=2)
        by_shunt = np.minimum(dv / np.maximum(v, 1e-300), LARGEST_SHIFT)
        by_series = np.minimum(dv / np.maximum(i * np.abs(present[0].unknowns[:, 0]), 1e-300), 1)
        self.signs = [*self.signs, Sign(float(jump.time[0]), np.maximum(by_shunt, by_series))][-MOST_SIGNS:]
        self.signs_seen += 1

    def leave(self, pairs: PairSet | None, switching: StateSwitching) -> None:
        """Put the present state to rest, with its pairs."""
        estimates = [replace(one, added_sd=0 * one.added_sd, failed_check="") for one in switching.before]
        state = RestingState(pairs and pairs[-RESTING_PAIRS:], estimates, switching.latest, self.was_entered)
        self.resting, self.was_entered = [*self.resting, state][-MOST_STATES - 1 :], True
        self.signs = [sign for sign in self.signs if sign.time > switching.latest]
        earlier = [one for one in self.switchings if one.latest < switching.earliest]
        self.switchings = [*earlier, replace(switching, before=estimates)][-MOST_SWITCHINGS:]

    def doubt(self, estimate: Estimate, pairs: PairSet | None, scores: PairScores | None) -> Reals:
        """[order]: a further error, for the signs that pairs have not decided: theory.md, equation 4.14."""
        size, doubt = np.abs(estimate.unknowns[:, 0]), 0 * estimate.added_sd
        for sign in self.signs:
            variance, moved = (sign.shift * size) ** 2, 0.0
            if pairs and scores:
                precision, vector = (
                    part[:, pairs.time > sign.time].sum(axis=1) for part in (scores.precision, scores.vector)
                )
                variance = variance / (1 + variance * precision)
                moved = np.abs(variance * vector)
            doubt = np.maximum(doubt, np.sqrt(self.sign_chance * (variance + moved**2)))
        return SD_OF_SHIFT * doubt * (doubt > SLIGHT_DOUBT * size)

    def head_start(self, pairs: PairSet) -> Reals:
        """[pair]: the log odds that the signs give for its being the first after a change."""
        log_odds = np.zeros(len(pairs))
        for first in pairs.time.searchsorted([sign.time for sign in self.signs], "right").tolist():
            if 0 < first <= len(pairs) - PROVING_PAIRS:
                log_odds[first] = max(HEAD_START + math.log(self.sign_chance), 0)
        return log_odds

    def allowing_for_unseen(self, estimate: Estimate, network: int, since: float, now: float) -> Estimate:
        """Widened to reach its other states, if it often switches with no sign: theory.md, equation 4.15."""
        doubt = 0 * estimate.added_sd
        if len(self.unannounced) > 1 and now > since:
            chance = -math.expm1(-(now - since) * (len(self.unannounced) - 1) / (now - self.unannounced[0]))
            for state in self.resting if chance > UNLIKELY else []:
                other = state.estimates[network].unknowns[:, 0]
                doubt = np.maximum(doubt, np.abs(other - estimate.unknowns[:, 0]) * (other != 0) / 2)
        return replace(estimate, added_sd=np.maximum(estimate.added_sd, doubt))

    def expire(self, now: float, oldest: float) -> None:
        self.resting = [state for state in self.resting if state.left_at >= oldest][-MOST_STATES:]
        self.switchings = [one for one in self.switchings if one.latest > now - WINDOW_S - MINUTE_S]
        self.unannounced = [time for time in self.unannounced if time >= oldest][-MOST_SWITCHINGS:]
        self.signs = [sign for sign in self.signs if sign.time >= oldest]

    def dismiss_signs(self, pairs: PairSet | None) -> None:
        """Those that enough pairs have followed, and shown no change."""
        if pairs and len(pairs) >= DECIDING_PAIRS:
            self.signs = [sign for sign in self.signs if sign.time >= pairs.time[-DECIDING_PAIRS]]

    def move_to(self, old: Ints, new: Ints) -> None:
        for state in self.resting:
            state.pairs = state.pairs and state.pairs.over(old, new)
            state.estimates = [one.over(old, new) for one in state.estimates]
        for sign in self.signs:
            sign.shift = reindex(sign.shift, old, new, 0)
        self.switchings = []


def is_jump(jump: PairSet, present: list[Estimate], noise: Noise, party: int) -> bool:
    """Whether the fundamental and the harmonic voltages moved, beyond what any step in the current explains.

    See theory.md, equation 4.12.
    """
    line, spread, i1_change = present[0], max(float(jump.spread[0]), 1), complex(jump.i1_change[0])
    z1_variance = float(line.z1_covariance.trace()) + abs(STEP_ERROR * line.z1) ** 2
    variance = spread * noise.v1_variance(party) + z1_variance * abs(i1_change) ** 2
    if (jump.v1_change[0] - (line.z1 * i1_change).real) ** 2 <= JUMP_SDS**2 * variance:
        return False
    v, _, dv, di = _line_phasors(jump, present)
    explained = line.unknowns[:, :1] * di
    left, level, stepped = (np.linalg.norm(part) ** 2 for part in (dv - explained, v, STEP_ERROR * explained))
    drift = noise.covariance(party).diagonal(axis1=1, axis2=2)[:, : 2 * v.shape[1]].sum()
    return bool(left > max(JUMP_SDS**2 * (spread * drift + stepped), SMALLEST_JUMP**2 * level))


def spanning(likelier: Estimate, other: Estimate) -> Estimate:
    """For a time in which either may have held."""
    apart = np.abs(likelier.unknowns[:, 0] - other.unknowns[:, 0])
    return replace(likelier, added_sd=np.maximum(apart / 2, other.added_sd))


def _line_phasors(jump: PairSet, estimates: list[Estimate]) -> tuple[Phasors, Phasors, Phasors, Phasors]:
    """V and I before the jump, then their changes: each [order, component], but for the neutral's."""
    both = jump.values[0].astype(np.float64).view(np.complex128)
    size = both.shape[2] // 2
    change, middle = both.reshape(2, -1, 2, size)[..., : size + 1 - len(estimates)].swapaxes(1, 2)
    v, i = middle - change / 2
    return v, i, change[0], change[1]
