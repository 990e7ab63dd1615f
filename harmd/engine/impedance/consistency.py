"""Checks a supply's estimate against its own pairs, for faults of the model that nobody has listed.

Two halves of the pairs must give the same impedance, and the residuals must be about as large as the noise.
An order that fails is widened, since its errors can no longer be trusted to average out.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from harmd.core.arrays import Ints, Mask, Reals
from harmd.engine.impedance.estimate import Estimate
from harmd.engine.impedance.fit import PairScores
from harmd.engine.pairs.comparison import PairSet

FEWEST_IN_HALF = 4  # pairs: with fewer, one that is spoilt can pass for a disagreement
SHARED_ERROR = 0.01  # of |Z|: what one load's pairs share, as its steps repeat their asymmetry
HALVES_SDS = 4.0  # a normal complex error passes this once in 3000 times; a window makes dozens of tests
LARGEST_SCATTER = 3.0  # times the noise: a judgement, as the noise is today's and most pairs are older
SLIGHT_SCATTER = 0.1  # of |Z|: a judgement of what is too little to matter, however quiet the bus
SLIGHT_ERROR = 0.04  # of |Z|: a smaller one is only added, as an interval of 10 % is still a measurement
TELLING_PART = 0.2  # of the squared distortion: where less fails, only those orders lose by it


def checked(estimate: Estimate, orders: Ints, pairs: PairSet, scores: PairScores, power: Reals) -> Estimate:
    """The estimate, widened where it fails: theory.md, equations 4.16 and 4.17. `power` is each |V|^2."""
    size, added_sd, reason = np.abs(estimate.unknowns[:, 0]), 0 * estimate.added_sd, ""
    for sd, words in [*_halves(pairs, scores, size), _residuals(scores, size)]:
        added_sd = np.maximum(added_sd, sd)
        failing = power * (sd > SLIGHT_ERROR * size)
        if not reason and failing.sum() > TELLING_PART * power.sum():
            reason = f"has an impedance at order {orders[failing.argmax()]} {words}"
    return replace(
        estimate,
        added_sd=np.maximum(estimate.added_sd, added_sd),
        data_sd=np.where(
            added_sd > SLIGHT_ERROR * size, np.maximum(estimate.data_sd, size), estimate.data_sd
        ),
        failed_check=reason,
    )


def _halves(pairs: PairSet, scores: PairScores, size: Reals) -> Iterator[tuple[Reals, str]]:
    """For each way to part the pairs, the error that spans the two parts where they disagree."""
    precision, vector = scores.precision * scores.trust, scores.vector * scores.trust

    def apart(*halves: Mask) -> Reals:
        members = np.array(halves, np.float64).T
        weight = np.maximum(precision @ members, 1e-300)
        departure = np.abs((vector @ members / weight) @ [1, -1])
        variance = (1 / weight).sum(axis=1) + (SHARED_ERROR * size) ** 2
        enough = ((precision > 0) @ members).min(axis=1) >= FEWEST_IN_HALF
        return np.where(enough & (departure > HALVES_SDS * np.sqrt(variance)), departure, 0)

    mover = pairs.mover
    for one in np.unique(mover[mover > 0]):
        yield (
            apart(mover == one, (mover != one) & (mover > 0)) / 2,
            "that depends on whose load steps measure it",
        )
    # A steady creep leaves today's value as far from the mean as the halves are from each other.
    later = np.arange(len(pairs)) >= len(pairs) / 2
    yield apart(later, ~later), "that differs between the earlier and the later load steps"


def _residuals(scores: PairScores, size: Reals) -> tuple[Reals, str]:
    """Where the pairs scatter far more than the noise explains, they may all be as far out as any one."""
    count = np.count_nonzero(scores.precision, axis=1)
    one_pair = np.sqrt(count / np.maximum(scores.precision.sum(axis=1), 1e-300))
    fails = (count >= 2 * FEWEST_IN_HALF) & (scores.scatter > LARGEST_SCATTER**2)
    return one_pair * (
        fails & (one_pair > SLIGHT_SCATTER * size)
    ), "on which the load steps disagree by more than their noise"
