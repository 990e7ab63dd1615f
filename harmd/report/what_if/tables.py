"""What the terminal and the page both say."""

from collections.abc import Sequence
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
    levels = {row.order: row for row in rows if row.quantity == MEAN}
    p95 = {row.order: row for row in rows if row.quantity == P95}
    shown = [order for order, row in p95.items() if order == THD or _reach(row) >= LEAST_SHOWN_PCT]
    main = sorted(shown[1:], key=lambda order: -(levels[order].after or [0])[0])[:MOST_SHARE_ORDERS]
    spectrum = [
        (
            order.upper(),
            *(figure(side) for row in (levels[order], p95[order]) for side in (row.before, row.after)),
        )
        for order in shown
    ]
    shares = [
        (row.order.upper(), row.party, figure(row.before, 1), figure(row.after, 1))
        for row in rows
        if row.quantity == SHARE and row.order in (THD, *main)
    ]
    verdicts = [
        (
            row.standard + " (UNCHECKED table)" * row.unchecked,
            row.order.upper(),
            f"{row.limit_pct:.3g}",
            *(f"{figure(side)} {row.verdict(side)}" for side in (row.before, row.after)),
        )
        for row in rows
        if row.quantity == LIMIT
        and (row.order == THD or {row.verdict(row.before), row.verdict(row.after)} != {"pass"})
    ]
    found = [
        Listing(
            "Voltage limits",
            "In percent, for the 95th percentile. Orders that pass both before and after are not listed. "
            "Uncertain means that the interval lies on both sides of the limit.",
            ("Standard", "Order", "Limit", "Before", "After"),
            2,
            verdicts,
        ),
        Listing(
            "Spectrum",
            "In percent of the fundamental, with 95 % intervals. "
            "P95 is the 95th percentile on the worst phase.",
            ("Order", "Mean before", "Mean after", "P95 before", "P95 after"),
            1,
            spectrum,
        ),
        Listing(
            "Shares",
            "In percent, for the THD and the largest orders.",
            ("Order", "Party", "Before", "After"),
            2,
            shares,
        ),
    ]
    return [listing for listing in found if listing.rows]


def _reach(row: Row) -> float:
    return max(side.high for side in (row.before, row.after) if side)
