"""Estimates one party's impedance or admittance, from its pairs and its prior."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from harmd.core.arrays import Array, Ints, Phasors, Reals
from harmd.core.components import Basis, SequenceNetwork
from harmd.engine.align.orders import reindex
from harmd.engine.impedance.averaging import Information
from harmd.engine.impedance.change_points import ChangePoint, likeliest_change
from harmd.engine.impedance.fit import (
    PairScores,
    Sample,
    selector,
)
from harmd.engine.pairs.comparison import PairSet

ASYMMETRY = 0.012  # no network is quite balanced or linear, so no one pair is better than this
ASYMMETRY_WITHOUT_ANGLES = 0.025  # each phase also carries some of the other sequences
CROSSTALK = 0.02  # of one component into another, as the phases' sensors differ by a percent or a degree
# Whether each pass takes out the drift's bias. That is safe only near the solution, so those passes are last.
COLD_PASSES = (False, False, False, False, True, True)  # from the prior, the weights must settle first
WARM_PASSES = (False, True)  # the first shows a change point, which the correction would take for drift
SETTLED_PASSES = (True,)  # each refit is then one more pass of the same iteration
SETTLED_FITS = 6  # as many as a cold start has passes
SETTLED_PAIRS = 20  # with so many, one more changes little
RETRY_PASSES = (False, False, True, True, True, True)  # without angles the equation is not linear, so slower
RETRY_WINDOWS = 4  # between fresh starts, which take six times the passes: a judgement of cost against delay
CONVERGED = 0.2  # standard deviations: a pass that moves the estimate less need not be repeated
MISFIT_WEIGHT = 0.4  # repeats of one load's step share their errors, so their misfits do not simply add


@dataclass(frozen=True)
class Estimate:
    """A utility's Z or a customer's Y, on one network."""

    unknowns: Phasors  # [order, term]
    covariance: Array  # [order, unknown, unknown]; in single precision where there are many
    data_sd: Reals  # [order]: the error if that order's own pairs were all there was
    added_sd: Reals  # [order]: a further error while a change is suspected
    log_evidence: float  # see `average_models`
    z1: complex = 0j  # a utility's fundamental impedance
    age: int = 0  # how often it has been refreshed
    usual_fifth: float = 0.0  # a customer's |J5| over its active current, in the data behind this
    shortlist: list[bool] = field(default_factory=list)  # a customer's hypotheses that are still likely
    failed_check: str = ""  # how it disagrees with its own data, in words that follow the party's name
    z1_covariance: Reals = field(default_factory=lambda: np.zeros((2, 2)))  # of R1 and X1
    z1_precision: Reals = field(default_factory=lambda: np.zeros((2, 2)))  # of those, from the pairs alone

    @property
    def is_settled(self) -> bool:
        return self.age >= SETTLED_FITS and not self.added_sd.any()

    def is_near(self, other: Self) -> bool:
        apart = np.ascontiguousarray(self.unknowns - other.unknowns).view(np.float64)
        return bool((apart**2 <= CONVERGED**2 * self.covariance.diagonal(axis1=1, axis2=2)).all())

    def over(self, old: Ints, new: Ints) -> Self:
        """The same, for another set of orders. It is zero at those that are new."""
        names = "unknowns", "covariance", "data_sd", "added_sd"
        moved: dict[str, Any] = {name: reindex(getattr(self, name), old, new, 0) for name in names}
        return replace(self, **moved)


Improve = Callable[[Estimate, bool], tuple[Estimate, PairScores]]
Size = Callable[[Estimate], Reals]


@dataclass(frozen=True)
class Case:
    """All that is known of one party on one network."""

    basis: Basis
    network: SequenceNetwork
    orders: Ints
    pairs: PairSet | None
    covariance: Reals  # [order, observable, observable], of the quiet comparisons
    previous: Estimate | None
    head_start: Reals | None = None  # see `likeliest_change`
    is_remainder: bool = False  # it has no meter, so it takes in every load that has none

    def pick(self, change: Array, utility: bool) -> Reals:
        """[order, f, axis, pair], from [pair, order, observable]."""
        pick = selector(self.basis, self.network.components.start, self.network.components.stop, utility)
        picked: Reals = pick.reshape(-1, pick.shape[2]) @ change.transpose(1, 2, 0)
        return picked.reshape(len(self.orders), *pick.shape[:2], -1)

    def sample(self, pairs: PairSet, change: Array, utility: bool) -> Sample:
        pick = selector(self.basis, self.network.components.start, self.network.components.stop, utility)
        flat, count, axes = pick.reshape(-1, pick.shape[2]), *pick.shape[:2]
        by_order = np.ascontiguousarray(change.transpose(1, 2, 0), np.float64)
        changes = self.pick(change, utility)
        if not self.basis.angles:
            changes *= self.basis.carries(self.network, self.orders)[:, None, None, None]
        covariance = (flat @ self.covariance @ flat.T).reshape(-1, count, axes, count, axes).swapaxes(2, 3)
        offset = np.zeros((len(self.orders), len(pairs)), np.complex128)
        leakage = np.zeros(offset.shape)
        if self.basis.angles and len(self.basis.networks) > 1:
            x = np.split(by_order, 2, axis=1)[int(utility)]
            leakage = CROSSTALK**2 * np.maximum((x**2).sum(axis=1) - (changes[:, 1] ** 2).sum(axis=1), 0)
        terms = np.ones((len(pairs), 1))
        noise = self._least_current_noise() if utility else 0.0
        return Sample(
            changes, covariance, leakage, pairs.spread, terms, offset, pairs.is_step, noise,
            is_quadratic=not self.basis.angles,
        )  # fmt: skip

    def _least_current_noise(self) -> float:
        """The quietest order and component has little in it but the meter's own noise."""
        variances = self.covariance.diagonal(axis1=1, axis2=2)[:, 2 * self.basis.size :]
        return float(variances.min()) if self.basis.angles and variances.size > 2 else 0.0

    @property
    def steps(self) -> int:
        return self.pairs.steps if self.pairs else 0

    @property
    def asymmetry(self) -> float:
        return ASYMMETRY if self.basis.angles else ASYMMETRY_WITHOUT_ANGLES


def settle(
    case: Case, improve: Improve, expected: Callable[[], Estimate], rough: Callable[[], Phasors], size: Size
) -> tuple[Estimate, ChangePoint | None]:
    """Iterate from the last estimate, or else from the `expected` one.

    Without angles a pair confines the unknown only to a circle, and circles cross twice. So from time to time
    the search starts afresh, from the prior and from a `rough` solution, and the likeliest end point wins.
    """
    if not case.pairs:
        return expected(), None

    def follow(current: Estimate, passes: tuple[bool, ...]) -> tuple[Estimate, PairScores, float]:
        rounds, done = [], None
        for debias in passes:
            if debias is not done:
                last, (current, scores) = current, improve(current, debias)
                rounds.append(scores)
                done = debias if not case.basis.angles and current.is_near(last) else None
        return current, rounds[0], current.log_evidence - MISFIT_WEIGHT * rounds[-1].misfit

    ends, change_point = [], None
    if case.basis.angles and case.previous and case.previous.is_settled and case.steps >= SETTLED_PAIRS:
        best, scores, _ = follow(case.previous, SETTLED_PASSES)
        if (change_point := likeliest_change(scores, size(case.previous), case.head_start)).is_faint:
            return replace(best, age=case.previous.age + 1), change_point
    if case.previous:
        ends.append(follow(case.previous, WARM_PASSES if case.basis.angles else RETRY_PASSES[-2:]))
        change_point = likeliest_change(ends[0][1], size(case.previous), case.head_start)
    age = case.previous.age + 1 if case.previous else 0
    if case.basis.angles and not ends:
        ends.append(follow(expected(), COLD_PASSES))
    elif not case.basis.angles and (age < RETRY_WINDOWS or age % RETRY_WINDOWS == 0):
        start, guess = expected(), rough()
        unknowns = start.unknowns.copy()
        unknowns[:, 0] = np.where(np.isfinite(guess), guess, unknowns[:, 0])
        ends += [follow(start, RETRY_PASSES), follow(replace(start, unknowns=unknowns), RETRY_PASSES)]
    best, _, top = max(ends, key=lambda end: end[2])
    added_sd = np.square(change_point.added_sd) if change_point else 0.0
    for rival, _, score in ends:  # a rival that is nearly as likely widens the intervals
        added_sd += np.exp((score - top) / 2) * np.abs(rival.unknowns[:, 0] - best.unknowns[:, 0]) ** 2 / 2
    return replace(best, added_sd=np.sqrt(added_sd + 0 * best.added_sd), age=age), change_point


def data_sd_of(information: Information) -> Reals:
    return 1 / np.sqrt((information.precision[:, 0, 0] + information.precision[:, 1, 1]) / 2 + 1e-300)
