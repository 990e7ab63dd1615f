"""The answer as rows, before beside after. The CSV files have them all, and the listings the main ones."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from harmd.advice.equivalents import Equivalents
from harmd.advice.prediction import Figure, Prediction
from harmd.advice.sizing.sheet import SizingSheet
from harmd.core.results import THD
from harmd.core.site import Bus
from harmd.core.wording import NO_NUMBER
from harmd.quality.limits.standard import VoltageLimits, titled

COLUMNS = (
    "bus", "quantity", "order", "party", "standard", "limit_pct", "limit_unchecked",
    "before_pct", "before_low_pct", "before_high_pct", "before_verdict",
    "after_pct", "after_low_pct", "after_high_pct", "after_verdict",
)  # fmt: skip
SIZING_COLUMNS = ("bus", "device", "party", "part", "quantity", "value", "unit", "limit", "verdict")
MEAN, P95, SHARE, LIMIT = "level_mean", "level_p95", "share_mean", "limit_p95"

LEAST_SHOWN_PCT = 0.1  # an order that stays below this is only in the CSV file
MOST_SHARE_ORDERS = 3


class AnswerRow(NamedTuple):
    quantity: str
    order: str
    before: Figure | None
    after: Figure | None
    party: str = ""
    standard: str = ""
    limit_pct: float | None = None
    unchecked: bool = False
    edition: str = ""

    def verdict(self, figure: Figure | None) -> str:
        if figure is None or self.limit_pct is None:
            return ""
        if figure.high <= self.limit_pct:
            return "pass"
        return "fail" if figure.low > self.limit_pct else "uncertain"

    def cells(self, bus: str) -> list[object]:
        sides: list[object] = []
        for figure in (self.before, self.after):
            sides += [*(figure or (None, None, None)), self.verdict(figure)]
        unchecked = self.unchecked if self.standard else None
        return [bus, self.quantity, self.order, self.party, self.standard, self.limit_pct, unchecked, *sides]


def answer_rows(
    measured: Equivalents, prediction: Prediction, limits: Sequence[VoltageLimits]
) -> Iterator[AnswerRow]:
    before, after = prediction.before, prediction.after
    for order in (None, *measured.voltage_orders):
        name = THD if order is None else str(order)
        yield AnswerRow(MEAN, name, before.mean_pct(order), after.mean_pct(order))
        yield AnswerRow(P95, name, before.p95_pct(order), after.p95_pct(order))
        for at, party in enumerate(measured.parties):
            yield AnswerRow(SHARE, name, before.share_pct(at, order), after.share_pct(at, order), party)

        for standard, limit_pct, unchecked in limits:
            if name in limit_pct:
                top = order or standard.total_to_order
                of_nominal = standard.percent_of == "nominal"
                old, new = (state.p95_pct(order, top, of_nominal=of_nominal) for state in (before, after))
                limit = standard.name, limit_pct[name], name in unchecked, standard.edition
                yield AnswerRow(LIMIT, name, old, new, "", *limit)


def sizing_rows(sheets: Sequence[SizingSheet], bus: str) -> Iterator[tuple[object, ...]]:
    """Warnings and notes are rows too, so that the figures never travel without them."""
    for sheet in sheets:
        heading = bus, sheet.device, sheet.party
        for one in sheet.figures:
            yield *heading, one.part, one.quantity, one.value, one.unit, one.limit, one.verdict
        for kind, texts in (("warning", sheet.warnings), ("note", [sheet.caution, *sheet.notes])):
            yield from ((*heading, kind, text, None, "", None, "") for text in texts)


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


def headline(rows: Sequence[AnswerRow], changed: bool) -> str:
    thd = next(row for row in rows if (row.quantity, row.order) == (MEAN, THD))
    if not changed:
        return f"The mean THD is {figure(thd.before)} % of the fundamental. No change was asked for."
    best, _, interval = figure(thd.after).partition(" ")
    between = interval and f" (between {interval.strip('()').replace(' to ', ' and ')} %)"
    return f"The mean THD goes from {figure(thd.before)} % to {best} % of the fundamental{between}."


def listings(rows: Sequence[AnswerRow], bus: Bus) -> list[Listing]:
    rows = [row._replace(party=bus.called(row.party)) for row in rows]
    means = {row.order: row for row in rows if row.quantity == MEAN}
    shown = [
        row for row in rows if row.quantity == P95 and (row.order == THD or _reach(row) >= LEAST_SHOWN_PCT)
    ]
    harmonics = (means[row.order] for row in shown if row.order != THD)
    largest = sorted(harmonics, key=lambda row: -row.after.value if row.after else 0)[:MOST_SHARE_ORDERS]
    found = _limits(rows), _spectrum(means, shown), _shares(rows, {THD, *(row.order for row in largest)})
    return [listing for listing in found if listing.rows]


def _limits(rows: Sequence[AnswerRow]) -> Listing:
    lines = []
    for row in (row for row in rows if row.quantity == LIMIT):
        sides = row.before, row.after
        if row.order == THD or any(row.verdict(side) != "pass" for side in sides):
            standard = titled(row.standard, row.edition) + " (UNCHECKED table)" * row.unchecked
            judged = (f"{figure(side)} {row.verdict(side)}" for side in sides)
            lines.append((standard, row.order.upper(), f"{row.limit_pct:.3g}", *judged))
    note = (
        "In percent, for the 95th percentile. Orders that pass both before and after are not listed. "
        "Uncertain means that the interval lies on both sides of the limit."
    )
    return Listing("Voltage limits", note, ("Standard", "Order", "Limit", "Before", "After"), 2, lines)


def _spectrum(means: Mapping[str, AnswerRow], percentiles: Sequence[AnswerRow]) -> Listing:
    lines = []
    for p95 in percentiles:
        mean = means[p95.order]
        lines.append((p95.order.upper(), *map(figure, (mean.before, mean.after, p95.before, p95.after))))
    note = (
        "In percent of the fundamental, with 95 % intervals. P95 is the 95th percentile on the worst phase."
    )
    headings = ("Order", "Mean before", "Mean after", "P95 before", "P95 after")
    return Listing("Spectrum", note, headings, 1, lines)


def _shares(rows: Sequence[AnswerRow], orders: set[str]) -> Listing:
    lines = [
        (row.order.upper(), row.party, figure(row.before, 1), figure(row.after, 1))
        for row in rows
        if row.quantity == SHARE and row.order in orders
    ]
    note = "In percent, for the THD and the largest orders."
    return Listing("Shares", note, ("Order", "Party", "Before", "After"), 2, lines)


def _reach(row: AnswerRow) -> float:
    return max(side.high for side in (row.before, row.after) if side)
