"""One pass over a period's spectra, a day at a time: the flows of each meter, and the classical verdicts."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from harmd.engine.arrays import Phasors, Reals
from harmd.engine.components import basis_for
from harmd.engine.results import ALL_PHASES
from harmd.engine.roster import Roster
from harmd.engine.site import Bus
from harmd.quality.classical import Comparison, Sides, Verdicts
from harmd.quality.flows import Flow, FlowTally, Terms
from harmd.report.archive import Archive
from harmd.report.period import Period
from harmd.store.schema import SURVEY

MOST_ORDERS = 5


@dataclass(frozen=True)
class Study:
    bus: Bus
    flows: list[Flow]
    comparisons: dict[tuple[str, int], Comparison]  # by customer and order

    def main_flows(self, parties: Sequence[str], orders: Sequence[int] = ()) -> list[Flow]:
        """For all phases, or each measured one. Without `orders`, those of most voltage, or else current."""
        rows = [row for row in self.flows if row.party in parties]
        if not orders:
            largest = sorted(rows, key=lambda row: (-(row.level_pct or 0), -(row.i_rms or 0)))
            orders = list(dict.fromkeys(row.order for row in largest))[:MOST_ORDERS]
        whole = {(row.party, row.order) for row in rows if row.phase == ALL_PHASES}
        shown = (row for row in rows if row.phase == ALL_PHASES or (row.party, row.order) not in whole)
        return sorted((row for row in shown if row.order in orders), key=lambda row: row.order)

    def verdicts(self, flow: Flow) -> Verdicts:
        comparison = self.comparisons.get((flow.party, flow.order)) or Comparison(self.bus, flow.order)
        return comparison.verdicts(flow.p_w, flow.q_var)


def study(archive: Archive, bus: Bus, period: Period, orders: Sequence[int] = ()) -> Study:
    """The methods that need impedances are worked out for `orders` only."""
    tallies, roster = {party.name: FlowTally() for party in bus.parties}, Roster(bus, {})
    customers = [party.name for party in bus.parties if party.role == "customer"]
    comparisons = {(name, order): Comparison(bus, order) for name in customers for order in orders}
    for windows in archive.window_batches(bus.name, period):
        times = [window.time for window in windows]
        circuits = {order: _impedances(archive, roster, times, order) for order in orders}
        surveys = defaultdict(list)
        for row in archive.rows(SURVEY, bus.name, times[0] - 1, times[-1]):
            if row.party in tallies:
                surveys[row.party].append(row)
        for name, rows in surveys.items():
            series = Terms.of([archive.spectrum(row) for row in rows])
            at = np.searchsorted(times, [row.time for row in rows])
            tallies[name].add(series)
            if name in customers:
                for order, (ohm, err_ohm) in circuits.items():
                    comparisons[name, order].add(series, _sides(roster, name, ohm[at], err_ohm[at]))
    flows = [row for party in bus.parties for row in tallies[party.name].rows(bus, party)]
    return Study(bus, flows, comparisons)


def _impedances(archive: Archive, roster: Roster, times: list[float], order: int) -> tuple[Phasors, Reals]:
    """[window, party], in the order's natural sequence, and their errors."""
    component = basis_for(roster.bus.wiring, True).natural(order)
    table = np.full((len(times), len(roster), 3), np.nan)
    windows, parties = ({key: at for at, key in enumerate(keys)} for keys in (times, roster.names))
    for time, party, *figures in archive.impedances(roster.bus.name, times, component, order):
        if party in parties and time in windows:
            table[windows[time], parties[party]] = figures
    return table[..., 0] + 1j * table[..., 1], table[..., 2]


def _sides(roster: Roster, customer: str, ohm: Phasors, err_ohm: Reals) -> Sides:
    """The network is all other parties in parallel. It is not known unless a supply is."""
    own = roster.names.index(customer)
    supplied = np.isfinite(ohm[:, roster.is_utility]).any(axis=1)
    with np.errstate(all="ignore"):
        network = 1 / np.nansum(1 / np.delete(ohm, own, axis=1), axis=1)
    return Sides(np.where(supplied, network, np.nan), ohm[:, own], err_ohm[:, own])
