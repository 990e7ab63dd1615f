"""Running sums of one order over a period.

A window counts by its level squared times its coverage. That is its part of the distortion's energy, so the
mean is the share that the whole period would have as one window, and a quiet night does not dilute a loud
evening. The ends of the intervals are averaged in the same way, which takes the windows' errors to be wholly
alike: they share their impedances and their meters.
"""

import math

import numpy as np

from harmd.engine.arrays import Ints, Reals
from harmd.engine.results import ALL_PHASES, Contribution, Status
from harmd.quality.content import number
from harmd.report.blocks import ASSUMED, CURRENT, HIGH, LOW, MEASURED, SHARE, UNKNOWN, VOLTAGE, Block

MOSTLY = 0.5  # of the weight: with no more than this measured, a mean is marked as assumed


class Spread:
    """The plain mean and the exact 95th percentile of up to `most` values. It keeps their top twentieth."""

    def __init__(self, most: int) -> None:
        self.count = 0
        self._sum = 0.0
        self._room = most // 20 + 2
        self._top: Reals = np.empty(0)

    def add(self, values: Reals) -> None:
        values = values[np.isfinite(values)]
        self.count += len(values)
        self._sum += float(values.sum())
        top = np.concatenate([self._top, values])
        self._top = np.partition(top, -self._room)[-self._room :].copy() if len(top) > self._room else top

    @property
    def mean(self) -> float | None:
        return self._sum / self.count if self.count else None

    @property
    def p95(self) -> float | None:
        """The least value that 95 % of them do not exceed."""
        return float(np.sort(self._top)[-1 - self.count // 20]) if self.count else None


class PartyTally:
    def __init__(self, steps: int, windows: int) -> None:
        self.share, self.voltage_v, self.current_a = Spread(windows), Spread(windows), Spread(windows)
        self.weight, self.measured = np.zeros(steps), np.zeros(steps)
        self._sums = np.zeros((3, steps))

    def add(self, figures: Reals, status: Ints, weight: Reals, step: Ints) -> None:
        known = status >= ASSUMED
        figures, weight, step = figures[:, known], weight[known], step[known]
        self.share.add(figures[SHARE])
        self.voltage_v.add(figures[VOLTAGE])
        self.current_a.add(figures[CURRENT])
        np.add.at(self.weight, step, weight)
        np.add.at(self.measured, step, weight * (status[known] == MEASURED))
        for figure in (SHARE, LOW, HIGH):
            np.add.at(self._sums[figure], step, weight * figures[figure])

    def course(self) -> Reals:
        """The share and the ends of its interval, in each step. NaN where there is none."""
        return self._sums / np.where(self.weight > 0, self.weight, np.nan)

    def means(self) -> list[float | None]:
        """The share and the ends of its interval, over the period."""
        means = self._sums.sum(axis=1) / (self.weight.sum() or np.nan)
        return [number(value) for value in means]


class OrderTally:
    def __init__(self, order: str, steps: int, windows: int) -> None:
        self.order = order
        self.parties: dict[str, PartyTally] = {}
        self.level = Spread(windows)
        self.weight, self._seen = np.zeros(steps), np.zeros(steps)
        self._windows = windows

    def add(self, block: Block, step: Ints) -> None:
        """A window without shares has no coverage, but if it has a level it counts in full, as unknown."""
        has_shares = (block.status > UNKNOWN).any(axis=0)
        seen = np.where(np.isnan(block.level_pct), 0, np.where(has_shares, block.coverage_pct, 100))
        weight = np.nan_to_num(block.level_pct) ** 2 * seen
        self.level.add(block.level_pct)
        np.add.at(self.weight, step, weight)
        np.add.at(self._seen, step, seen)
        for party, figures, status in zip(block.parties, block.figures, block.status, strict=True):
            if party not in self.parties:
                self.parties[party] = PartyTally(len(self.weight), self._windows)
            self.parties[party].add(figures, status, weight, step)

    @property
    def has_shares(self) -> bool:
        return any(party.weight.any() for party in self.parties.values())

    @property
    def level_pct(self) -> float | None:
        """The rms over the period."""
        return math.sqrt(self.weight.sum() / self._seen.sum()) if self._seen.any() else None

    def levels_pct(self) -> Reals:
        """The rms in each step."""
        return np.sqrt(self.weight / np.where(self._seen > 0, self._seen, np.nan))

    def basis_pct(self, party: str) -> dict[str, int]:
        """How much of the weight has each status."""
        tally, whole = self.parties[party], self.weight.sum()
        measured, known = tally.measured.sum(), tally.weight.sum()
        if not known:
            return {"measured": 0, "assumed": 0, "unknown": 100}
        weights = {"measured": measured, "assumed": known - measured, "unknown": whole - known}
        return {name: round(100 * weight / whole) for name, weight in weights.items()}

    def basis(self, party: str) -> str:
        """Such as "75 % measured, 25 % assumed"."""
        parts = self.basis_pct(party)
        return ", ".join(name if pct == 100 else f"{pct} % {name}" for name, pct in parts.items() if pct)

    def mean_rows(self, bus: str, end: float, coverage_pct: float) -> list[Contribution]:
        """The period as if it were one window, so that it can be worded and drawn like one."""
        rows = []
        for party, tally in self.parties.items():
            share, low, high = tally.means()
            status: Status = "measured" if tally.measured.sum() > MOSTLY * tally.weight.sum() else "assumed"
            rows.append(
                Contribution(
                    end, bus, party, ALL_PHASES, self.order, share, low, high, None, None,
                    "unknown" if share is None else status, self.level_pct, coverage_pct,
                )
            )  # fmt: skip
        return rows
