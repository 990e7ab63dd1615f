"""The statistics of a period's shares: means, 95th percentiles, their course over time, and coverage.

One pass over the windows, a day at a time, adds to running sums, so memory does not grow with the period.
Parties that the audience may not see are merged into one before they are counted.

A window counts by its level squared times its coverage. That is its part of the distortion's energy, so the
mean is the share that the whole period would have as one window, and a quiet night does not dilute a loud
evening. The ends of the intervals are averaged in the same way, which takes the windows' errors to be wholly
alike: they share their impedances and their meters.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any

import numpy as np

from harmd.core.arrays import Ints, Reals
from harmd.core.results import ALL_PHASES, THD, WINDOW_S, Contribution, Status, Window
from harmd.core.wording import counted, is_partial, split_wild_notes
from harmd.quality.definitions import number
from harmd.report.archive import MOSTLY, Archive
from harmd.report.audience import OPERATOR, Audience
from harmd.report.findings import Finding, latest_finding
from harmd.report.period import Period

ABSENT, UNKNOWN, ASSUMED, MEASURED = range(4)  # absent: not configured at the time
SHARE, LOW, HIGH, VOLTAGE, CURRENT = range(5)
WHOLE_PCT = 0.01  # shares add to 100 % within rounding, or else some party's are missing

MOST_GAPS = 5
MOST_NOTES = 1000  # distinct ones; a note can hold a figure, and so differ in every window
SMALLEST_MAIN_LEVEL = 0.1  # of the largest order's


@dataclass(frozen=True, slots=True)
class ShareBatch:
    """One order. NaN is "no number"."""

    order: str
    parties: list[str]
    figures: Reals  # [party, figure, window]
    status: Ints  # [party, window]
    level_pct: Reals  # [window]
    coverage_pct: Reals


def share_batches(
    rows: Sequence[tuple[Any, ...]], times: list[float], audience: Audience
) -> Iterator[ShareBatch]:
    """`rows` are as `Archive.overall_shares` gives them, for the windows that end at `times`."""
    if not rows:
        return
    order_of, party_of, time_of, status_of, *numbers = zip(*rows, strict=True)
    (orders, order_at), (parties, party_at) = _numbered(order_of), _numbered(party_of)
    at = (order_at, party_at, np.searchsorted(times, time_of))
    table = np.full((len(orders), len(parties), len(times), len(numbers)), np.nan)
    table[at] = np.array(numbers, np.float64).T
    status = np.full(table.shape[:3], ABSENT)
    status[at] = [MEASURED if word == "measured" else ASSUMED for word in status_of]
    status[(status != ABSENT) & np.isnan(table[..., SHARE])] = UNKNOWN
    for order, values, states in zip(orders, table, status, strict=True):
        level_pct, coverage_pct = np.fmax.reduce(values[..., -2:], axis=0).T
        block = ShareBatch(order, parties, values[..., :-2].swapaxes(1, 2), states, level_pct, coverage_pct)
        yield _merged(block, audience)


def _numbered(names: Sequence[str]) -> tuple[list[str], Ints]:
    places = {name: place for place, name in enumerate(dict.fromkeys(names))}
    return list(places), np.fromiter(map(places.__getitem__, names), np.int64, len(names))


def _merged(block: ShareBatch, audience: Audience) -> ShareBatch:
    """Shares are projections on one voltage, so they add. Rms values do not, and are left out.

    How the members' errors are correlated is not stored, so their margins are added, which holds for any
    correlation. The merged share is also 100 % less everyone else's, so the same goes for those parties'
    margins, and the narrower of the two is taken.
    """
    hidden = np.array(
        [audience.label(party) == audience.others and not audience.sees(party) for party in block.parties]
    )
    if not hidden.any():
        return block
    share, known = block.figures[:, SHARE], block.status > UNKNOWN
    parts = np.where(known, [share, share - block.figures[:, LOW], block.figures[:, HIGH] - share], 0)
    (total, below, above), rest = parts[:, hidden].sum(axis=1), parts[:, ~hidden].sum(axis=1)
    rest[:, np.abs(total + rest[0] - 100) > WHOLE_PCT] = np.nan
    members = block.status[hidden]
    status = np.where(members.any(axis=0), np.where(members, members, MEASURED).min(axis=0), ABSENT)
    figures = np.full(block.figures.shape[1:], np.nan)
    figures[[SHARE, LOW, HIGH]] = total, total - np.fmin(below, rest[2]), total + np.fmin(above, rest[1])
    figures[:, status <= UNKNOWN] = np.nan
    return replace(
        block,
        parties=[*compress(block.parties, ~hidden), audience.others],
        figures=np.concatenate([block.figures[~hidden], figures[None]]),
        status=np.vstack([block.status[~hidden], status]),
    )


class MeanAndP95:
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
    """One party's running sums at one order, for each step of the period."""

    def __init__(self, steps: int, windows: int) -> None:
        self.share, self.voltage_v, self.current_a = (
            MeanAndP95(windows),
            MeanAndP95(windows),
            MeanAndP95(windows),
        )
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

    def set_step(self, step: int, sums: Reals) -> None:
        """Its weight, the measured part of that, and the weighted sums of its share and interval."""
        self.weight[step], self.measured[step], self._sums[:, step] = sums[0], sums[1], sums[2:]

    def course(self) -> Reals:
        """The share and the ends of its interval, in each step. NaN where there is none."""
        return self._sums / np.where(self.weight > 0, self.weight, np.nan)

    def means(self) -> list[float | None]:
        """The share and the ends of its interval, over the period."""
        means = self._sums.sum(axis=1) / (self.weight.sum() or np.nan)
        return [number(value) for value in means]


class OrderTally:
    """One order's running sums: its level, and each party's share of it."""

    def __init__(self, order: str, steps: int, windows: int) -> None:
        self.order = order
        self.parties: dict[str, PartyTally] = {}
        self.level = MeanAndP95(windows)
        self.weight, self._seen = np.zeros(steps), np.zeros(steps)
        self._windows = windows

    def add(self, block: ShareBatch, step: Ints) -> None:
        """A window without shares has no coverage, but if it has a level it counts in full, as unknown."""
        has_shares = (block.status > UNKNOWN).any(axis=0)
        seen = np.where(np.isnan(block.level_pct), 0, np.where(has_shares, block.coverage_pct, 100))
        weight = np.nan_to_num(block.level_pct) ** 2 * seen
        self.level.add(block.level_pct)
        np.add.at(self.weight, step, weight)
        np.add.at(self._seen, step, seen)
        for party, figures, status in zip(block.parties, block.figures, block.status, strict=True):
            self._party(party).add(figures, status, weight, step)

    def set_step(self, step: int, weight: float, seen: float, parties: Mapping[str, Reals]) -> None:
        """A whole step at once, from sums that the store has made."""
        self.weight[step], self._seen[step] = weight, seen
        for party, sums in parties.items():
            self._party(party).set_step(step, sums)

    def _party(self, name: str) -> PartyTally:
        if name not in self.parties:
            self.parties[name] = PartyTally(len(self.weight), self._windows)
        return self.parties[name]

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

    def part_pct(self, party: str) -> Reals:
        """Of each step's level. Against the whole step's weight, so that the parts never add to more."""
        tally = self.parties[party]
        part: Reals = tally.course()[SHARE] / 100 * self.levels_pct() * tally.weight / (self.weight + 1e-300)
        return np.nan_to_num(part)

    def status_pct(self, party: str) -> dict[str, int]:
        """How much of the weight has each status."""
        tally, whole = self.parties[party], self.weight.sum()
        measured, known = tally.measured.sum(), tally.weight.sum()
        if not known:
            return {"measured": 0, "assumed": 0, "unknown": 100}
        weights = {"measured": measured, "assumed": known - measured, "unknown": whole - known}
        return {name: round(100 * weight / whole) for name, weight in weights.items()}

    def status(self, party: str) -> str:
        """Such as "75 % measured, 25 % assumed"."""
        parts = self.status_pct(party)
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


@dataclass
class Coverage:
    """How much of a period lies behind its shares."""

    period: Period
    by_step: Reals  # windows' worth of usable readings
    stored: int = 0
    with_shares: int = 0
    noted: int = 0
    flagged_s: float = 0.0
    wild: Counter[str] = field(default_factory=Counter)  # readings with a wild value, by meter
    notes: Counter[str] = field(default_factory=Counter)
    thd_orders: Counter[str] = field(default_factory=Counter)  # windows, by the orders in their THD
    gaps: list[Period] = field(default_factory=list)  # the longest stretches without shares
    _until: float | None = None

    @property
    def pct(self) -> float:
        return round(100 * float(self.by_step.sum()) / self.period.windows, 6)

    @property
    def thd_sentence(self) -> str:
        partial = [(orders, count) for orders, count in self.thd_orders.most_common() if is_partial(orders)]
        if not partial:
            return ""
        orders, windows = partial[0][0], sum(count for _, count in partial)
        return (
            f"In {windows:,} of {counted(self.stored, 'window')} the THD is of a partial spectrum, so the "
            f"true one may be higher. Its orders are {'mostly ' * (len(partial) > 1)}{orders}."
        )

    def add(self, windows: list[Window], has_shares: list[bool], step: Ints) -> None:
        self.stored += len(windows)
        self.with_shares += sum(has_shares)
        np.add.at(
            self.by_step, step, np.array([window.coverage_pct / 100 for window in windows]) * has_shares
        )
        for window, shared in zip(windows, has_shares, strict=True):
            self.flagged_s += window.flagged_s
            note, wild = split_wild_notes(window.note) if window.wild_readings else (window.note, {})
            self.wild.update(wild)
            self.thd_orders[window.thd_orders] += 1
            self.noted += bool(note)
            if note and (note in self.notes or len(self.notes) < MOST_NOTES):
                self.notes[note] += 1
            if shared:
                self.end_gap(window.time - WINDOW_S)
                self._until = window.time

    def end_gap(self, time: float) -> None:
        if (gap := Period(self.period.start if self._until is None else self._until, time)).windows > 0:
            self.gaps = sorted([*self.gaps, gap], key=lambda each: -each.windows)[:MOST_GAPS]


@dataclass(frozen=True)
class PeriodStatistics:
    bus: str
    period: Period
    coverage: Coverage
    orders: dict[str, OrderTally]

    def finding(self, called: Callable[[str], str] = str) -> Finding | None:
        """The means over the period."""
        heading = (self.bus, self.period.end, self.coverage.pct)
        rows = (row for order in self.orders.values() for row in order.mean_rows(*heading))
        return latest_finding(rows, called)

    def main_orders(self, harmonics: int) -> list[str]:
        """Of the orders with shares, the harmonics that carry the most energy, largest first; then THD."""
        energy = {name: order.weight.sum() for name, order in self.orders.items() if order.has_shares}
        largest = sorted(energy.keys() - {THD}, key=lambda name: (-energy[name], name))[:harmonics]
        main = [name for name in largest if energy[name] >= SMALLEST_MAIN_LEVEL**2 * energy[largest[0]]]
        return main + [THD] * (THD in energy)


def period_statistics(
    archive: Archive, bus: str, period: Period, audience: Audience = OPERATOR, order: str | None = None
) -> PeriodStatistics:
    """Of every order, or just one."""
    found = PeriodStatistics(bus, period, Coverage(period, np.zeros(period.steps)), {})
    count = max(archive.window_count(bus, period), 1)
    for windows in archive.window_batches(bus, period):
        times = [window.time for window in windows]
        step = np.ceil((np.array(times) - period.start) / period.step_s).astype(np.int64) - 1
        has_shares = np.zeros(len(times), bool)
        for block in share_batches(archive.overall_shares(bus, times, order), times, audience):
            if block.order not in found.orders:
                found.orders[block.order] = OrderTally(block.order, period.steps, count)
            found.orders[block.order].add(block, step)
            has_shares |= (block.status > UNKNOWN).any(axis=0)
        found.coverage.add(windows, has_shares.tolist(), step)
    found.coverage.end_gap(period.end)
    return found
