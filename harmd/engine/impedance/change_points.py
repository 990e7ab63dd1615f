"""Finds a change point: the later pairs agree with one another, but not with the earlier ones."""

from dataclasses import dataclass
from statistics import median

import numpy as np

from harmd.core.arrays import Reals
from harmd.engine.impedance.fit import PairScores

CHANGE_SIZE = 0.5  # the changes looked for, against the impedance's own size: one transformer of two or three
SPARED = 0.2  # the chance that a change spares an order, as a bank does far from its resonance: a judgement
TOLERATED = 0.04  # of the size: thrice a pair's asymmetry, so the model's own error proves no change
LOUDEST_PAIR = 16.0  # no pair counts for more than this chi-square, so it takes three to prove a change
FURTHER_ORDERS = 3  # so many may add the 2 that noise gives each; with more, two pairs could prove it
FAINT = 0.5  # log odds below which there is no sign of a change, and the fit needs no second pass
SUSPECTED = (1.0, 3.0)  # log odds over which the intervals widen: one loud pair is enough
PROVEN = 12.0  # log odds at which the older pairs are set aside: every moment is tried, at every refit
VAGUE = 1e3  # times the size: the error of a side that has no pairs, which is as good as infinite
SD_OF_SHIFT = 0.7  # a shift in an unknown direction has 1/sqrt(2) of its size on either axis


@dataclass(frozen=True)
class ChangePoint:
    first_pair: int  # the first after the likeliest moment of change
    log_odds: float
    shift: Reals  # [order]: how far the pairs since then would move the estimate

    @property
    def is_faint(self) -> bool:
        return self.log_odds < FAINT

    @property
    def is_proven(self) -> bool:
        return self.log_odds >= PROVEN

    @property
    def added_sd(self) -> Reals:
        """[order]: a standard deviation to add to the estimate's."""
        return self.shift * float(np.interp(self.log_odds, SUSPECTED, (0, SD_OF_SHIFT)))


def log_odds_of_change(departure: Reals, variance: Reals, size: Reals) -> tuple[Reals, Reals]:
    """For two values so far apart: theory.md, equation 4.18. Also the part of it that is a change."""
    unchanged = variance + (TOLERATED * size) ** 2
    changed = unchanged + (CHANGE_SIZE * size) ** 2
    log_odds = departure**2 / 2 * (1 / unchanged - 1 / changed) - np.log(changed / unchanged)
    return np.logaddexp(log_odds + np.log(1 - SPARED), np.log(SPARED)), 1 - unchanged / changed


def likeliest_change(scores: PairScores, size: Reals, head_start: Reals | None = None) -> ChangePoint:
    """Try every moment of change. `size` is that of the estimate on trial, per order.

    `head_start` is, per pair, the log odds from elsewhere that it is the first after a change.
    """
    loudness = (np.abs(scores.vector) ** 2 / np.maximum(scores.precision, 1e-300)).sum(axis=0)
    further = (scores.precision > 0).sum(axis=0, dtype=np.float64) - 1  # orders
    allowed = LOUDEST_PAIR + 2 * np.minimum(np.maximum(further, 0), FURTHER_ORDERS)
    muting = allowed / np.maximum(loudness, allowed)
    later, later_vector = (
        np.cumsum((muting * part)[:, ::-1], axis=1) for part in (scores.precision, scores.vector)
    )
    least = 1 / (VAGUE * size[:, None]) ** 2
    earlier, earlier_vector = np.maximum(later[:, -1:] - later, least), later_vector[:, -1:] - later_vector
    later = np.maximum(later, least)
    departure = np.abs(later_vector / later - earlier_vector / earlier)
    by_order, real_part = log_odds_of_change(departure, 1 / later + 1 / earlier, size[:, None])
    log_odds = by_order.sum(axis=0) + (0 if head_start is None else head_start[::-1])
    best = int(log_odds.argmax())
    shift = (departure * real_part * earlier / (earlier + later))[:, best]
    return ChangePoint(
        len(log_odds) - 1 - best,
        float(log_odds[best]),
        np.maximum(shift, median((shift / size).tolist()) * size),
    )
