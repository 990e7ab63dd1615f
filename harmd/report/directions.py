"""The sections on what each meter saw of each order, and on what the classical methods make of it.

A customer's copy has its own meter only: the incomer's current less its own would be the others'.
"""

from typing import NamedTuple

from harmd.engine.results import ALL_PHASES, Contribution
from harmd.findings import order_title
from harmd.quality.classical import Side, Verdicts, side_of_share
from harmd.quality.flows import Flow
from harmd.report.period_study import Study
from harmd.report.sections import Scope, Variables
from harmd.wording import NO_NUMBER, digits, level

HEADINGS = ("Order", "Meter of", "Level", "V", "A", "P, W", "Q, var", "P < 0")
CAUTION = "A direction does not say who causes the distortion, or how much of it."


class Compared(NamedTuple):
    flow: Flow
    verdicts: Verdicts
    share: Contribution | None  # harmd's own
    side: Side | None


def cells(flow: Flow) -> tuple[str, ...]:
    """Under HEADINGS."""
    powers = ((flow.p_w, flow.p_direction), (flow.q_var, flow.q_direction))
    return (
        str(flow.order),
        flow.party if flow.phase == ALL_PHASES else f"{flow.party} {flow.phase}",
        NO_NUMBER if flow.level_pct is None else level(flow.level_pct),
        digits(flow.v_rms),
        digits(flow.i_rms),
        *(f"{digits(value)} {way.replace('_', ' ')}".strip() for value, way in powers),
        NO_NUMBER if flow.p_negative_pct is None else f"{flow.p_negative_pct:.0f} %",
    )


def table(flows: list[Flow]) -> tuple[tuple[str, ...], list[tuple[str, ...]]]:
    """Headings and rows, without the columns that no meter gives."""
    columns = zip(HEADINGS, *map(cells, flows), strict=True)
    headings, *rows = zip(*(column for column in columns if set(column[1:]) != {NO_NUMBER}), strict=True)
    return headings, rows


def has_directions(flows: list[Flow]) -> bool:
    return any(flow.p_direction or flow.q_direction for flow in flows)


def measured(scope: Scope, found: Study, orders: list[int]) -> Variables | None:
    parties = [party.name for party in scope.bus.parties if scope.audience.customer in (None, party.name)]
    if not (flows := found.main_flows(parties, orders)):
        return None
    headings, rows = table(flows)
    return {"headings": headings, "rows": rows, "caution": CAUTION if has_directions(flows) else ""}


def classical(scope: Scope, found: Study, orders: list[int]) -> Variables | None:
    customers = [p.name for p in scope.bus.parties if p.role == "customer" and scope.audience.sees(p.name)]
    findings = {order.order: order for order in scope.finding.orders} if scope.finding else {}
    groups: dict[str, list[Compared]] = {}
    for flow in found.main_flows(customers, orders):
        finding, verdicts = findings.get(str(flow.order)), found.verdicts(flow)
        share, side = finding.share_of(flow.party) if finding else None, None
        if share and share.share_low_pct is not None and share.share_high_pct is not None:
            side = side_of_share(share.share_low_pct, share.share_high_pct)
        if any(verdicts):
            groups.setdefault(order_title(str(flow.order)), []).append(Compared(flow, verdicts, share, side))
    return {"groups": groups} if groups else None
