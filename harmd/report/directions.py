"""What each meter saw of each order over a period, and what the classical methods make of it.

One pass over the stored spectra, a day at a time, gives both sections. A customer's copy has its own meter
only: the incomer's current less its own would be the others'.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from harmd.core.arrays import Phasors, Reals
from harmd.core.components import basis_for
from harmd.core.results import ALL_PHASES, Contribution
from harmd.core.roster import Roster
from harmd.core.site import Bus
from harmd.core.wording import NO_NUMBER, digits, level
from harmd.quality.classical import (
    ClassicalMethods,
    DominantSide,
    Flow,
    FlowTally,
    MeterSpectra,
    MethodVerdicts,
    SideImpedances,
    side_of_share,
)
from harmd.report.archive import Archive
from harmd.report.findings import order_title
from harmd.report.period import Period
from harmd.report.sections import Scope, Variables
from harmd.store.schema import SURVEY

MOST_ORDERS = 5

HEADINGS = ("Order", "Meter of", "Level", "V", "A", "P, W", "Q, var", "P < 0")
CAUTION = "A direction does not say who causes the distortion, or how much of it."


@dataclass(frozen=True)
class Directions:
    """Each meter's flows over a period, and the classical methods' sums."""

    bus: Bus
    flows: list[Flow]
    methods: dict[tuple[str, int], ClassicalMethods]  # by customer and order

    def main_flows(self, parties: Sequence[str], orders: Sequence[int] = ()) -> list[Flow]:
        """For all phases, or each measured one. Without `orders`, those of most voltage, or else current."""
        rows = [row for row in self.flows if row.party in parties]
        if not orders:
            largest = sorted(rows, key=lambda row: (-(row.level_pct or 0), -(row.i_rms or 0)))
            orders = list(dict.fromkeys(row.order for row in largest))[:MOST_ORDERS]
        whole = {(row.party, row.order) for row in rows if row.phase == ALL_PHASES}
        shown = (row for row in rows if row.phase == ALL_PHASES or (row.party, row.order) not in whole)
        return sorted((row for row in shown if row.order in orders), key=lambda row: row.order)

    def verdicts(self, flow: Flow) -> MethodVerdicts:
        method = self.methods.get((flow.party, flow.order)) or ClassicalMethods(self.bus, flow.order)
        return method.verdicts(flow.p_w, flow.q_var)


def period_directions(archive: Archive, bus: Bus, period: Period, orders: Sequence[int] = ()) -> Directions:
    """The methods that need impedances are worked out for `orders` only."""
    tallies, roster = {party.name: FlowTally() for party in bus.parties}, Roster(bus, {})
    customers = [party.name for party in bus.parties if party.role == "customer"]
    methods = {(name, order): ClassicalMethods(bus, order) for name in customers for order in orders}
    for windows in archive.window_batches(bus.name, period):
        times = [window.time for window in windows]
        circuits = {order: _impedances(archive, roster, times, order) for order in orders}
        surveys = defaultdict(list)
        for row in archive.rows(SURVEY, bus.name, times[0] - 1, times[-1]):
            if row.party in tallies:
                surveys[row.party].append(row)
        for name, rows in surveys.items():
            series = MeterSpectra.of([archive.spectrum(row) for row in rows])
            at = np.searchsorted(times, [row.time for row in rows])
            tallies[name].add(series)
            if name in customers:
                for order, (ohm, err_ohm) in circuits.items():
                    methods[name, order].add(series, _sides(roster, name, ohm[at], err_ohm[at]))
    flows = [row for party in bus.parties for row in tallies[party.name].rows(bus, party)]
    return Directions(bus, flows, methods)


def _impedances(archive: Archive, roster: Roster, times: list[float], order: int) -> tuple[Phasors, Reals]:
    """[window, party], in the order's natural sequence, and their errors."""
    component = basis_for(roster.bus.wiring, True).natural(order)
    table = np.full((len(times), len(roster), 3), np.nan)
    windows, parties = ({key: at for at, key in enumerate(keys)} for keys in (times, roster.names))
    for time, party, *figures in archive.impedances(roster.bus.name, times, component, order):
        if party in parties and time in windows:
            table[windows[time], parties[party]] = figures
    return table[..., 0] + 1j * table[..., 1], table[..., 2]


def _sides(roster: Roster, customer: str, ohm: Phasors, err_ohm: Reals) -> SideImpedances:
    """The network is all other parties in parallel. It is not known unless a supply is."""
    own = roster.names.index(customer)
    supplied = np.isfinite(ohm[:, roster.is_utility]).any(axis=1)
    with np.errstate(all="ignore"):
        network = 1 / np.nansum(1 / np.delete(ohm, own, axis=1), axis=1)
    return SideImpedances(np.where(supplied, network, np.nan), ohm[:, own], err_ohm[:, own])


class Compared(NamedTuple):
    flow: Flow
    verdicts: MethodVerdicts
    share: Contribution | None  # harmd's own
    side: DominantSide | None


def _cells(flow: Flow) -> tuple[str, ...]:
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


def flow_table(flows: list[Flow]) -> tuple[tuple[str, ...], list[tuple[str, ...]]]:
    """Headings and rows, without the columns that no meter gives."""
    columns = zip(HEADINGS, *map(_cells, flows), strict=True)
    headings, *rows = zip(*(column for column in columns if set(column[1:]) != {NO_NUMBER}), strict=True)
    return headings, rows


def has_directions(flows: list[Flow]) -> bool:
    return any(flow.p_direction or flow.q_direction for flow in flows)


def measured(scope: Scope, found: Directions, orders: list[int]) -> Variables | None:
    """The section on levels, currents and directions."""
    parties = [party.name for party in scope.bus.parties if scope.audience.customer in (None, party.name)]
    if not (flows := found.main_flows(parties, orders)):
        return None
    headings, rows = flow_table(flows)
    return {"headings": headings, "rows": rows, "caution": CAUTION if has_directions(flows) else ""}


def classical(scope: Scope, found: Directions, orders: list[int]) -> Variables | None:
    """The section that sets the classical methods beside harmd's own shares."""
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
