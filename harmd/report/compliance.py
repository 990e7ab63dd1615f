"""A stored period against the limits, week by week: the rows to keep, and the section that shows them."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import groupby
from typing import NamedTuple

from harmd.clock import iso
from harmd.core.results import WINDOW_S, Compliance, Results, Survey
from harmd.core.site import Bus
from harmd.core.wording import NO_NUMBER, duration
from harmd.quality.limits.assessment import PART_WEEK, allowing_for, assess, utilities
from harmd.quality.limits.breaches import (
    NO_VERDICT,
    Contributor,
    order_label,
    review,
    standard_title,
    statistic_title,
    subject,
    verdict_title,
    worst,
    worst_of_each,
)
from harmd.quality.limits.percentiles import DAY_WINDOWS, WEEK_WINDOWS
from harmd.quality.limits.standard import Standard
from harmd.report.archive import Archive
from harmd.report.audience import Audience
from harmd.report.period import Period
from harmd.report.sections import Variables
from harmd.report.setting_names import without_keys
from harmd.store.schema import SURVEY, THEVENIN

WEEK_S = WEEK_WINDOWS * WINDOW_S
SUPPLY_EVERY_S = 3600  # its impedance changes seldom, and reading every window's would cost most of the time
COLUMNS = (
    "bus", "party", "standard", "quantity", "phase", "order", "statistic", "value", "limit", "verdict",
    "start", "end", "coverage_pct", "table_status", "note", "edition",
)  # fmt: skip

# Why more data would not give a row a verdict, by words of its note. The first that is found counts.
_CAUSES = {
    "wiring fault": "wiring fault",
    "no limit": "no limit set",
    "a total cannot pass": "orders missing",
    "set fault_level_mva": "limit uncertain",
    "upper bound": "needs angles",
    "too near the limit": "too near to tell",
    "across the limit": "too near to tell",
    "measured": "not measured",
    "values of any order": "not measured",
    "set demand_a": "not measured",
}
MOST_WEEKS = 5  # that are set out one by one, which is enough for a month


def assessed_weeks(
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


def to_keep(archive: Archive, bus: Bus, rows: Sequence[Compliance], end: float) -> Results:
    """What the store takes of one assessment: its worst rows, and the alerts that it raises or clears."""
    standing = archive.standing_alerts(bus.name)
    alerts = review(rows, standing, end, partial(_contributors, archive, bus))
    return Results(compliance=worst_of_each(rows), alerts=alerts)


def _contributors(archive: Archive, bus: Bus, row: Compliance) -> list[Contributor]:
    """For a voltage, in the windows above the limit: another party may lead while all is well."""
    period = Period(row.start, row.time)
    for least_pct in ((row.limit or 0) if row.quantity == "voltage" else 0, 0):
        if found := archive.mean_shares(row.bus, period, row.phase, row.order, least_pct):
            return [Contributor(bus.called(each[0]), *each[1:]) for each in found]
    return []


def csv_row(row: Compliance) -> list[object]:
    values = row._asdict() | {"start": iso(row.start), "end": iso(row.time)}
    return [values[name] for name in COLUMNS]


class VerdictLine(NamedTuple):
    """The worst row of a statistic."""

    row: Compliance
    statistic: str
    order: str
    failing: list[str]  # the other orders that fail

    @property
    def standard(self) -> str:
        return standard_title(self.row)

    @property
    def note(self) -> str:
        return without_keys(self.row.note)

    @property
    def reason(self) -> str:
        return without_keys(why_no_verdict(self.row))

    @property
    def verdict(self) -> str:
        return verdict_in_words(self.row)

    @property
    def data(self) -> str:
        """How much lies behind it."""
        seconds = round(self.row.coverage_pct / 100 * WEEK_S)
        if (days := math.floor(70 * seconds / WEEK_S) / 10) >= 2:  # in tenths, as a pass needs 6.65
            return f"{days:g} days"
        return duration(seconds) if seconds else NO_NUMBER


def verdict_in_words(row: Compliance) -> str:
    """The stored `insufficient` reads as a failure, so people are shown its cause."""
    if (title := verdict_title(row)) != NO_VERDICT:
        return title
    return next((cause for words, cause in _CAUSES.items() if words in why_no_verdict(row)), title)


def lines(rows: Sequence[Compliance]) -> list[VerdictLine]:
    """One for each party, standard, quantity and statistic."""

    def failing(row: Compliance) -> list[str]:
        same = (r for r in rows if r.verdict == "fail" and r.time == row.time and subject(r) == subject(row))
        return list(dict.fromkeys(r.order.upper() for r in same if r.order != row.order))

    return [
        VerdictLine(row, statistic_title(row), order_label(row), failing(row)) for row in worst_of_each(rows)
    ]


def section(found: Iterable[VerdictLine], audience: Audience, explained: bool) -> Variables | None:
    """A customer sees the bus voltage and its own rows."""
    shown = [line for line in found if not line.row.party or audience.sees(line.row.party)]
    weeks = [list(week) for _, week in groupby(shown, key=lambda line: line.row.time)]
    if len(weeks) > MOST_WEEKS:
        whole = [week for week in weeks if not week[0].row.statistic.startswith(PART_WEEK)]
        weeks = [_worst_of_weeks(whole), *weeks[len(whole) :]]
    unchecked = any(line.row.table_status == "unchecked" for line in shown)
    return {"weeks": weeks, "unchecked": unchecked, "explained": explained} if weeks else None


def _worst_of_weeks(weeks: Sequence[Sequence[VerdictLine]]) -> list[VerdictLine]:
    groups: dict[tuple[str, ...], list[VerdictLine]] = {}
    for line in (line for week in weeks for line in week):
        groups.setdefault(subject(line.row), []).append(line)
    found, start, end = [], weeks[0][0].row.start, weeks[-1][0].row.time
    for group in groups.values():
        row, verdicts = worst(line.row for line in group), Counter(line.verdict for line in group)
        tally = ", ".join(f"{number} {verdict}" for verdict, number in sorted(verdicts.items()))
        note = "; ".join(filter(None, (f"weeks: {tally}", f"the worst ends {iso(row.time)}", row.note)))
        line = next(line for line in group if line.row is row)
        found.append(line._replace(row=row._replace(start=start, time=end, note=note)))
    return found


def why_no_verdict(row: Compliance) -> str:
    """A note gives it last."""
    return row.note.rpartition("; ")[2]
