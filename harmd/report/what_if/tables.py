"""What the terminal and the page both say."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from harmd.advice.prediction import Figure
from harmd.engine.results import THD
from harmd.report.what_if.rows import LIMIT, MEAN, P95, SHARE, Row
from harmd.wording import NO_NUMBER

LEAST_SHOWN_PCT = 0.1  # an order that stays below this is only in the CSV file
MOST_SHARE_ORDERS = 3


class Listing(NamedTuple):
    title: str
    note: str
    headings: tuple[str, ...]
    words: int  # the columns, from the left, that are not figures
    rows: Sequence[tuple[str, ...]]


def figure(value: Figure | None, decimals: int = 2) -> str:
    if value is None:
        return NO_NUMBER
    best, low, high = (f"{number:z.{decimals}f}" for number in value)
    return best if low == high else f"{best} ({low} to {high})"


def headline(rows: Sequence[Row], changed: bool) -> str:
    thd = next(row for row in rows if (row.quantity, row.order) == (MEAN, THD))
    if not changed:
        return f"The mean THD is {figure(thd.before)} %. No change was asked for."
    best, _, interval = figure(thd.after).partition(" ")
    return f"The mean THD goes from {figure(thd.before)} % to {best} % {interval}".rstrip() + "."


def listings(rows: Sequence[Row]) -> list[Listing]:
    means = {row.order: row for row in rows if row.quantity == MEAN}
    shown = [
        row for row in rows if row.quantity == P95 and (row.order == THD or _reach(row) >= LEAST_SHOWN_PCT)
    ]
    harmonics = (means[row.order] for row in shown if row.order != THD)
    largest = sorted(harmonics, key=lambda row: -row.after.value if row.after else 0)[:MOST_SHARE_ORDERS]
    found = _limits(rows), _spectrum(means, shown), _shares(rows, {THD, *(row.order for row in largest)})
    return [listing for listing in found if listing.rows]


def _limits(rows: Sequence[Row]) -> Listing:
    lines = []
    for row in (row for row in rows if row.quantity == LIMIT):
        sides = row.before, row.after
        if row.order == THD or any(row.verdict(side) != "pass" for side in sides):
            standard = f"{row.standard} (UNCHECKED table)" if row.unchecked else row.standard
            judged = (f"{figure(side)} {row.verdict(side)}" for side in sides)
            lines.append((standard, row.order.upper(), f"{row.limit_pct:.3g}", *judged))
    note = (
        "In percent, for the 95th percentile. Orders that pass both before and after are not listed. "
        "Uncertain means that the interval lies on both sides of the limit."
    )
    return Listing("Voltage limits", note, ("Standard", "Order", "Limit", "Before", "After"), 2, lines)


def _spectrum(means: Mapping[str, Row], percentiles: Sequence[Row]) -> Listing:
    lines = []
    for p95 in percentiles:
        mean = means[p95.order]
        lines.append((p95.order.upper(), *map(figure, (mean.before, mean.after, p95.before, p95.after))))
    note = (
        "In percent of the fundamental, with 95 % intervals. P95 is the 95th percentile on the worst phase."
    )
    headings = ("Order", "Mean before", "Mean after", "P95 before", "P95 after")
    return Listing("Spectrum", note, headings, 1, lines)


def _shares(rows: Sequence[Row], orders: set[str]) -> Listing:
    lines = [
        (row.order.upper(), row.party, figure(row.before, 1), figure(row.after, 1))
        for row in rows
        if row.quantity == SHARE and row.order in orders
    ]
    note = "In percent, for the THD and the largest orders."
    return Listing("Shares", note, ("Order", "Party", "Before", "After"), 2, lines)


def _reach(row: Row) -> float:
    return max(side.high for side in (row.before, row.after) if side)
