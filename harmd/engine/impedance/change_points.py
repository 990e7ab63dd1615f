"""Finds a change point: the later pairs agree with one another, but not with the earlier ones."""

from dataclasses import dataclass
from statistics import median

import numpy as np

from harmd.core.arrays import Reals
from harmd.engine.impedance.fit import PairScores

CHANGE_SIZE = 0.5  # the changes looked for, against the impedance's own size
TOLERATED = 0.04  # a lasting disagreement this small is the model's own error
LOUDEST_PAIR = 16.0  # no pair counts for more than this chi-square, so it takes three to prove a change
FAINT = 0.5  # log odds below which there is no sign of a change
SUSPECTED = 2.0  # log odds at which the intervals start to widen
PROVEN = 12.0  # log odds at which the older pairs are forgotten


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
        return self.shift * min(max(self.log_odds / SUSPECTED - 0.5, 0), 1) * 0.7


def likeliest_change(scores: PairScores, size: Reals) -> ChangePoint:
    """Try every moment of change. `size` is that of the estimate on trial, per order."""
    loudness = (np.abs(scores.vector) ** 2 / np.maximum(scores.precision, 1e-300)).sum(axis=0)
    further = (scores.precision > 0).sum(axis=0, dtype=np.float64) - 1  # orders
    allowed = LOUDEST_PAIR + 2 * np.minimum(np.maximum(further, 0), 3)
    muting = allowed / np.maximum(loudness, allowed)
    later, later_vector = (
        np.cumsum((muting * part)[:, ::-1], axis=1) for part in (scores.precision, scores.vector)
    )
    least = 1e-6 / size[:, None] ** 2
    earlier, earlier_vector = np.maximum(later[:, -1:] - later, least), later_vector[:, -1:] - later_vector
    later = np.maximum(later, least)
    departure = np.abs(later_vector / later - earlier_vector / earlier)
    unchanged = 1 / later + 1 / earlier + (TOLERATED * size[:, None]) ** 2
    changed = unchanged + (CHANGE_SIZE * size[:, None]) ** 2
    by_order = departure**2 / 2 * (1 / unchanged - 1 / changed) - np.log(changed / unchanged)
    log_odds = np.logaddexp(by_order + np.log(0.8), np.log(0.2)).sum(axis=0)  # a change may spare some orders
    best = int(log_odds.argmax())
    shift = (departure * (1 - unchanged / changed) * earlier / (earlier + later))[:, best]
    return ChangePoint(
        len(log_odds) - 1 - best,
        float(log_odds[best]),
        np.maximum(shift, median((shift / size).tolist()) * size),
    )
