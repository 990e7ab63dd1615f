"""Puts a stored period to the limits, week by week."""

import math
from collections.abc import Iterator, Sequence
from functools import partial

from harmd.clock import iso
from harmd.engine.results import Compliance, Results, Survey
from harmd.engine.site import Bus
from harmd.engine.windows import WINDOW_S
from harmd.quality.limits.assessment import assess
from harmd.quality.limits.breaches import Contributor, review, worst_of_each
from harmd.quality.limits.miswiring import allowing_for
from harmd.quality.limits.percentiles import DAY_WINDOWS, WEEK_WINDOWS
from harmd.quality.limits.standard import Standard
from harmd.quality.limits.supply import utilities
from harmd.report.archive import Archive
from harmd.report.period import Period
from harmd.store.schema import SURVEY, THEVENIN

WEEK_S = WEEK_WINDOWS * WINDOW_S
SUPPLY_EVERY_S = 3600  # its impedance changes seldom, and reading every window's would cost most of the time
COLUMNS = (
    "bus", "party", "standard", "quantity", "phase", "order", "statistic", "value", "limit", "verdict",
    "start", "end", "coverage_pct", "table_status", "note",
)  # fmt: skip


def weeks(
    archive: Archive, bus: Bus, standards: Sequence[Standard], period: Period
) -> Iterator[list[Compliance]]:
    """Counted from the period's start; the last may be a part week. One without any window is left out."""
    for number in range(math.ceil((period.end - period.start) / WEEK_S)):
        start = period.start + number * WEEK_S
        week = Period(start, min(start + WEEK_S, period.end))
        if archive.window_count(bus.name, week):
            yield assessed(archive, bus, standards, week)


def assessed(archive: Archive, bus: Bus, standards: Sequence[Standard], week: Period) -> list[Compliance]:
    times = range(int(week.end), int(week.start), -SUPPLY_EVERY_S)
    is_needed = any(s.emission or (s.current and not bus.fault_level_mva) for s in standards)
    supply = (
        row
        for party in (utilities(bus) if is_needed else ())
        for time in times
        for row in archive.of_window(THEVENIN, bus.name, time, party=party)
    )
    rows = assess(bus, standards, week.start, week.end, partial(_surveys, archive, bus.name, week), supply)
    miswired_s = archive.miswired_s(bus.name, week)
    return [allowing_for(row, miswired_s) for row in rows]


def _surveys(archive: Archive, bus: str, period: Period, party: str) -> Iterator[Survey]:
    """A day's at a time, as a week's spectra take megabytes."""
    day_s = DAY_WINDOWS * WINDOW_S
    for day in range(math.ceil((period.end - period.start) / day_s)):
        start = period.start + day * day_s
        yield from archive.rows(SURVEY, bus, start, min(start + day_s, period.end), party=party)


def to_keep(archive: Archive, bus: str, rows: Sequence[Compliance], end: float) -> Results:
    """What the store takes of one assessment: its worst rows, and the alerts that it raises or clears."""
    standing = archive.standing_alerts(bus)
    alerts = review(rows, standing, end, partial(_contributors, archive))
    return Results(compliance=worst_of_each(rows), alerts=alerts)


def _contributors(archive: Archive, row: Compliance) -> list[Contributor]:
    """For a voltage, in the windows above the limit: another party may lead while all is well."""
    period = Period(row.start, row.time)
    for least_pct in ((row.limit or 0) if row.quantity == "voltage" else 0, 0):
        if found := archive.mean_shares(row.bus, period, row.phase, row.order, least_pct):
            return [Contributor(*each) for each in found]
    return []


def csv_row(row: Compliance) -> list[object]:
    values = row._asdict() | {"start": iso(row.start), "end": iso(row.time)}
    return [values[name] for name in COLUMNS]
