"""One pass over a bus's windows, a day at a time, that gathers all that is said about a period."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from harmd.engine.arrays import Ints, Reals
from harmd.engine.results import THD, Window
from harmd.engine.windows import WINDOW_S
from harmd.findings import Finding, latest_finding
from harmd.report.archive import Archive
from harmd.report.audience import OPERATOR, Audience
from harmd.report.blocks import UNKNOWN, blocks
from harmd.report.period import Period
from harmd.report.tallies import OrderTally

MOST_GAPS = 5
MOST_NOTES = 1000  # distinct ones; a note can hold a figure, and so differ in every window
SMALLEST_MAIN_LEVEL = 0.1  # of the largest order's


@dataclass
class Coverage:
    """How much of a period lies behind its shares."""

    period: Period
    by_step: Reals  # windows' worth of usable readings
    stored: int = 0
    with_shares: int = 0
    noted: int = 0
    flagged_s: float = 0.0
    notes: Counter[str] = field(default_factory=Counter)
    gaps: list[Period] = field(default_factory=list)  # the longest stretches without shares
    _until: float | None = None

    @property
    def pct(self) -> float:
        return round(100 * float(self.by_step.sum()) / self.period.windows, 6)

    def add(self, windows: list[Window], has_shares: list[bool], step: Ints) -> None:
        self.stored += len(windows)
        self.with_shares += sum(has_shares)
        np.add.at(
            self.by_step, step, np.array([window.coverage_pct / 100 for window in windows]) * has_shares
        )
        for window, shared in zip(windows, has_shares, strict=True):
            self.flagged_s += window.flagged_s
            self.noted += bool(window.note)
            if window.note and (window.note in self.notes or len(self.notes) < MOST_NOTES):
                self.notes[window.note] += 1
            if shared:
                self.end_gap(window.time - WINDOW_S)
                self._until = window.time

    def end_gap(self, time: float) -> None:
        if (gap := Period(self.period.start if self._until is None else self._until, time)).windows > 0:
            self.gaps = sorted([*self.gaps, gap], key=lambda each: -each.windows)[:MOST_GAPS]


@dataclass(frozen=True)
class Digest:
    bus: str
    period: Period
    coverage: Coverage
    orders: dict[str, OrderTally]

    def finding(self) -> Finding | None:
        """The means over the period."""
        heading = (self.bus, self.period.end, self.coverage.pct)
        return latest_finding(row for order in self.orders.values() for row in order.mean_rows(*heading))

    def main_orders(self, harmonics: int) -> list[str]:
        """Of the orders with shares, the harmonics that carry the most energy, largest first; then THD."""
        energy = {name: order.weight.sum() for name, order in self.orders.items() if order.has_shares}
        loudest = sorted(energy.keys() - {THD}, key=lambda name: (-energy[name], name))[:harmonics]
        main = [name for name in loudest if energy[name] >= SMALLEST_MAIN_LEVEL**2 * energy[loudest[0]]]
        return main + [THD] * (THD in energy)


def digest(
    archive: Archive, bus: str, period: Period, audience: Audience = OPERATOR, order: str | None = None
) -> Digest:
    """Of every order, or just one."""
    found = Digest(bus, period, Coverage(period, np.zeros(period.steps)), {})
    count = max(archive.window_count(bus, period), 1)
    for windows in archive.window_batches(bus, period):
        times = [window.time for window in windows]
        step = np.ceil((np.array(times) - period.start) / period.step_s).astype(np.int64) - 1
        has_shares = np.zeros(len(times), bool)
        for block in blocks(archive.overall_shares(bus, times, order), times, audience):
            if block.order not in found.orders:
                found.orders[block.order] = OrderTally(block.order, period.steps, count)
            found.orders[block.order].add(block, step)
            has_shares |= (block.status > UNKNOWN).any(axis=0)
        found.coverage.add(windows, has_shares.tolist(), step)
    found.coverage.end_gap(period.end)
    return found
