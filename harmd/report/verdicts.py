"""Verdicts against the limits, for the report, the page and the terminal."""

from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import groupby
from typing import NamedTuple

from rich.text import Text

from harmd.clock import iso
from harmd.engine.results import Compliance
from harmd.quality.limits.assessment import PART_WEEK
from harmd.quality.limits.breaches import (
    order_label,
    statistic_title,
    subject,
    value_and_limit,
    worst,
    worst_of_each,
)
from harmd.report.audience import Audience
from harmd.report.sections import Variables

MOST_WEEKS = 5  # that are set out one by one, which is enough for a month


class Line(NamedTuple):
    """The worst row of a statistic."""

    row: Compliance
    statistic: str
    order: str
    failing: list[str]  # the other orders that fail

    @property
    def reason(self) -> str:
        return _why_no_verdict(self.row)


def lines(rows: Sequence[Compliance]) -> list[Line]:
    def failing(row: Compliance) -> list[str]:
        same = (r for r in rows if r.verdict == "fail" and r.time == row.time and subject(r) == subject(row))
        return list(dict.fromkeys(r.order.upper() for r in same if r.order != row.order))

    return [Line(row, statistic_title(row), order_label(row), failing(row)) for row in worst_of_each(rows)]


def section(found: Iterable[Line], audience: Audience, explained: bool) -> Variables | None:
    """A customer sees the bus voltage and its own rows."""
    shown = [line for line in found if not line.row.party or audience.sees(line.row.party)]
    weeks = [list(week) for _, week in groupby(shown, key=lambda line: line.row.time)]
    if len(weeks) > MOST_WEEKS:
        whole = [week for week in weeks if not week[0].row.statistic.startswith(PART_WEEK)]
        weeks = [_worst_of_weeks(whole), *weeks[len(whole) :]]
    unchecked = any(line.row.table_status == "unchecked" for line in shown)
    return {"weeks": weeks, "unchecked": unchecked, "explained": explained} if weeks else None


def _worst_of_weeks(weeks: Sequence[Sequence[Line]]) -> list[Line]:
    groups: dict[tuple[str, ...], list[Line]] = {}
    for line in (line for week in weeks for line in week):
        groups.setdefault(subject(line.row), []).append(line)
    found, start, end = [], weeks[0][0].row.start, weeks[-1][0].row.time
    for group in groups.values():
        row, verdicts = worst(line.row for line in group), Counter(line.row.verdict for line in group)
        tally = ", ".join(f"{number} {verdict}" for verdict, number in sorted(verdicts.items()))
        note = "; ".join(filter(None, (f"weeks: {tally}", f"the worst ends {iso(row.time)}", row.note)))
        line = next(line for line in group if line.row is row)
        found.append(line._replace(row=row._replace(start=start, time=end, note=note)))
    return found


def printout(found: Sequence[Line]) -> list[Text]:
    weeks = [[line.row for line in week] for _, week in groupby(found, key=lambda line: line.row.time)]
    texts = []
    for rows in weeks[:MOST_WEEKS]:
        kind = "part week" if rows[0].statistic.startswith(PART_WEEK) else "week"
        texts.append(Text(f"Limits, {kind} to {iso(rows[0].time)}:"))
        for standard in dict.fromkeys(row.standard for row in rows):
            row = worst(row for row in rows if row.standard == standard)
            mark = " (unchecked table)" if row.table_status == "unchecked" else ""
            passed = sum(other.verdict == "pass" for other in rows if other.standard == standard)
            rest = f" Statistics that pass: {passed}." if passed and row.verdict != "pass" else ""
            texts.append(Text(f"  {standard}{mark}: {row.verdict}. {_reason(row)}.{rest}"))
    if len(weeks) > MOST_WEEKS:
        later = [worst(rows).verdict for rows in weeks[MOST_WEEKS:]]
        texts.append(
            Text(f"Later weeks, in compliance.csv: {len(later)}, of which {later.count('fail')} fail.")
        )
    return [*texts, Text()] if texts else []


def _why_no_verdict(row: Compliance) -> str:
    """A note gives it last."""
    return row.note.rpartition("; ")[2]


def _reason(row: Compliance) -> str:
    whose = f"{row.quantity.capitalize()} of {row.party or 'the bus'}"
    if row.value is None or row.limit is None:
        return f"{whose}: {row.note}"
    why = f" ({_why_no_verdict(row)})" if row.verdict == "insufficient" else ""
    value, limit = value_and_limit(row)
    return f"{whose}, {order_label(row)}, {row.phase}: {value} % against {limit} %{why}"
