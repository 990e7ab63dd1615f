"""The answer as rows, before beside after. The CSV file has them all."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from harmd.advice.equivalents import Equivalents
from harmd.advice.prediction import Figure, Prediction
from harmd.engine.results import THD
from harmd.quality.limits.standard import VoltageLimits

COLUMNS = (
    "bus", "quantity", "order", "party", "standard", "limit_pct", "limit_unchecked",
    "before_pct", "before_low_pct", "before_high_pct", "before_verdict",
    "after_pct", "after_low_pct", "after_high_pct", "after_verdict",
)  # fmt: skip
MEAN, P95, SHARE, LIMIT = "level_mean", "level_p95", "share_mean", "limit_p95"


class Row(NamedTuple):
    quantity: str
    order: str
    before: Figure | None
    after: Figure | None
    party: str = ""
    standard: str = ""
    limit_pct: float | None = None
    unchecked: bool = False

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


def rows(measured: Equivalents, prediction: Prediction, limits: Sequence[VoltageLimits]) -> Iterator[Row]:
    before, after = prediction.before, prediction.after
    for order in (None, *measured.voltage_orders):
        name = THD if order is None else str(order)
        yield Row(MEAN, name, before.mean_pct(order), after.mean_pct(order))
        yield Row(P95, name, before.p95_pct(order), after.p95_pct(order))
        for at, party in enumerate(measured.parties):
            yield Row(SHARE, name, before.share_pct(at, order), after.share_pct(at, order), party)

        for standard, limit_pct, unchecked in limits:
            if name in limit_pct:
                top = order or standard.total_to_order
                of_nominal = standard.percent_of == "nominal"
                old, new = (state.p95_pct(order, top, of_nominal=of_nominal) for state in (before, after))
                yield Row(LIMIT, name, old, new, "", standard.name, limit_pct[name], name in unchecked)
