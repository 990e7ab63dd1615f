"""Many buses as one table: a line for each, and the orders in which the lines can be sorted."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Any, NamedTuple

from harmd.core.errors import InputError
from harmd.core.results import Compliance, Contribution
from harmd.core.wording import counted, duration
from harmd.quality.limits.breaches import worst
from harmd.quality.limits.percentiles import DAY_WINDOWS
from harmd.report.archive import Archive
from harmd.report.findings import GOOD_COVERAGE_PCT
from harmd.web.views import BusView, latest_verdicts

TREND_HOURS = 48  # two whole days, so that the daily cycle of load is the same in both halves
LEAST_WINDOWS = DAY_WINDOWS * GOOD_COVERAGE_PCT / 100  # a day with fewer would stand for some hours only
STEADY_PCT = 10  # of the earlier day's THD: a smaller change is called steady


class ThdTrend(NamedTuple):
    """The bus voltage's THD, in percent of the fundamental, up to the last closed window."""

    hourly_pct: dict[int, float]  # by the hours before that window's end
    last_day_pct: float | None
    day_before_pct: float | None

    @property
    def change_pct(self) -> float | None:
        """In percent of the earlier day's mean."""
        if self.last_day_pct is None or not self.day_before_pct:
            return None
        return 100 * (self.last_day_pct / self.day_before_pct - 1)

    @property
    def word(self) -> str:
        if (change := self.change_pct) is None:
            return ""
        return "steady" if abs(change) < STEADY_PCT else "rising" if change > 0 else "falling"

    @property
    def path(self) -> str:
        """For SVG, 100 high from zero to the highest value. An hour without a value is a gap."""
        top = max(self.hourly_pct.values(), default=0) or 1
        return "".join(
            f"{'L' if ago + 1 in self.hourly_pct else 'M'}{TREND_HOURS - ago} {100 - 100 * pct / top:.0f}h0"
            for ago, pct in sorted(self.hourly_pct.items(), reverse=True)
        )


@dataclass(frozen=True, slots=True)
class BusLine:
    view: BusView
    limit: Compliance | None  # the bus voltage's worst row of `latest_verdicts`
    trend: ThdTrend
    faults: list[str]  # that keep the figures from being current
    doubts: list[str]  # about the newest window

    @property
    def of_limit_pct(self) -> float | None:
        row = self.limit
        return None if row is None or row.value is None or not row.limit else 100 * row.value / row.limit

    @property
    def level_pct(self) -> float | None:
        return self.view.finding.lead.level_pct if self.view.finding else None

    @property
    def largest(self) -> Contribution | None:
        return next(iter(self.view.finding.lead.known), None) if self.view.finding else None

    @property
    def cells(self) -> dict[str, object]:
        """The line in a CSV file."""
        view, limit, largest = self.view, self.limit, self.largest
        judged = ("standard", "statistic", "order", "phase", "value", "limit", "verdict", "table_status")
        shared = ("party", "share_pct", "share_low_pct", "share_high_pct", "status")
        return {
            "time": view.time,
            "bus": view.bus.name,
            "simulated": view.simulated,
            "order": view.finding and view.finding.lead.order,
            "level_pct": self.level_pct,
            **{name: getattr(largest, name, None) for name in shared},
            **{f"worst_{name}": getattr(limit, name, None) for name in judged},
            "thd_last_day_pct": self.trend.last_day_pct,
            "thd_day_before_pct": self.trend.day_before_pct,
            "alerts": len(view.alerts),
            "health": ", ".join((*self.faults, *self.doubts)) or "good",
        }


def read_line(
    archive: Archive, view: BusView, now: float, health: Mapping[str, Any], silent_s: float
) -> BusLine:
    week, rest = latest_verdicts(archive, view.bus.name)
    rows = week + [row for row in rest if row.verdict == "fail" or not week]
    voltages = [row for row in rows if row.quantity == "voltage"]
    judged = [row for row in voltages if row.value is not None and row.limit] or voltages
    faults = _faults(view, now, health, silent_s)
    return BusLine(view, worst(judged) if judged else None, _trend(archive, view), faults, _doubts(view))


def _trend(archive: Archive, view: BusView) -> ThdTrend:
    hours = archive.hourly_thd(view.bus.name, TREND_HOURS)

    def mean(days_ago: int) -> float | None:
        day = [(pct, windows) for ago, pct, windows in hours if ago // 24 == days_ago]
        weights = [windows for _, windows in day]
        return fmean([pct for pct, _ in day], weights) if sum(weights) >= LEAST_WINDOWS else None

    return ThdTrend({ago: pct for ago, pct, _ in hours}, mean(0), mean(1))


def _faults(view: BusView, now: float, health: Mapping[str, Any], silent_s: float) -> list[str]:
    faults = []
    meters, heard = {party.meter for party in view.bus.parties}, health.get("meters", {})
    ages_s = [heard[meter]["age_s"] for meter in meters if meter in heard]
    if silent := sum(age_s is None or age_s > silent_s for age_s in ages_s):
        faults.append(f"{silent} of {counted(len(meters), 'meter')} silent")
    subjects = (f'bus "{view.bus.name}": ', *(f'meter "{meter}": ' for meter in meters))
    if not silent and any(problem.startswith(subjects) for problem in health.get("problems", ())):
        faults.append("fault reported")
    if view.time is not None and view.is_stale(now):
        faults.append(f"results {duration(now - view.time)} old")
    return faults


def _doubts(view: BusView) -> list[str]:
    if view.time is None:
        return ["no results yet"]
    if view.finding is None or not view.finding.lead.known:
        return ["no shares"]
    if view.finding.coverage_pct < GOOD_COVERAGE_PCT:
        return ["readings missing"]
    return ["has a note"] if view.note else []


def _by_name(line: BusLine) -> list[str | int]:
    """So that "bus 9" comes before "bus 10"."""
    pieces = re.split(r"(\d+)", line.view.bus.name.casefold())
    return [int(piece) if place % 2 else piece for place, piece in enumerate(pieces)]


def _by_limit(line: BusLine) -> tuple[bool, float] | None:
    if line.limit is None or line.of_limit_pct is None:
        return None
    return line.limit.verdict == "fail", line.of_limit_pct


class SortableColumn(NamedTuple):
    title: str
    caption: str
    value: Callable[[BusLine], Any]  # None if the line has none


# By the key in the address. With a minus sign before it, the largest comes first.
COLUMNS = {
    "bus": SortableColumn("Bus", "", _by_name),
    "limit": SortableColumn("Against the limit", "worst voltage of the last week", _by_limit),
    "level": SortableColumn("Largest harmonic", "% of the fundamental", lambda line: line.level_pct),
    "share": SortableColumn(
        "Largest contributor", "share of that harmonic", lambda line: line.largest and line.largest.share_pct
    ),
    "trend": SortableColumn("Trend", "THD, 48 hours", lambda line: line.trend.change_pct),
    "alerts": SortableColumn("Alerts", "active", lambda line: len(line.view.alerts)),
    "health": SortableColumn("Health", "of the data", lambda line: (len(line.faults), len(line.doubts))),
}
DEFAULT_SORT = "-limit"


def sorted_lines(lines: Sequence[BusLine], sort: str) -> list[BusLine]:
    """Equal lines go by name. Those without a value come last, either way round."""
    if (column := COLUMNS.get(sort.removeprefix("-"))) is None:
        raise InputError(
            f'sort is "{sort}", but must be one of: {", ".join(COLUMNS)}. '
            "A minus sign before it puts the largest first."
        )
    named = sorted(lines, key=_by_name)
    known = [line for line in named if column.value(line) is not None]
    known.sort(key=column.value, reverse=sort.startswith("-"))
    return known + [line for line in named if column.value(line) is None]
