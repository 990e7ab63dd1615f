"""Who causes what over a whole recording, for the terminal.

A window counts by its level squared times its coverage. That is its part of the distortion's energy, so
a quiet night does not dilute a loud evening. The ends of the intervals are averaged in the same way, which
takes the windows' errors to be wholly alike: they share their impedances and their meters.
"""

from collections import Counter, defaultdict
from dataclasses import dataclass, field

from rich.console import Console
from rich.table import Table
from rich.text import Text

from harmd.clock import iso
from harmd.engine.results import ALL_PHASES, THD, Contribution, Results

MOST_ORDERS_SHOWN = 5
SMALLEST_LEVEL_SHOWN = 0.1  # of the largest order's
MOST_NOTES_SHOWN = 5


@dataclass
class _Party:
    withheld: float = 0.0  # the weight of the windows in which others have a share, and it has none
    share: float = 0.0
    low: float = 0.0
    high: float = 0.0
    unbounded: bool = False
    statuses: defaultdict[str, float] = field(default_factory=lambda: defaultdict(float))


@dataclass
class _Order:
    coverage: float = 0.0
    weight: float = 0.0
    attributed: float = 0.0  # the weight of the windows in which anyone has a share
    parties: defaultdict[str, _Party] = field(default_factory=lambda: defaultdict(_Party))

    def add_window(self, rows: list[Contribution]) -> None:
        weight = (rows[0].level_pct or 0) ** 2 * rows[0].coverage_pct
        self.weight += weight
        self.coverage += rows[0].coverage_pct if weight else 0
        if all(row.share_pct is None for row in rows):
            return
        self.attributed += weight
        for row in rows:
            party = self.parties[row.party]
            if row.share_pct is None:
                party.statuses["unknown"] += weight
                party.withheld += weight
                continue
            party.statuses[row.status] += weight
            party.share += weight * row.share_pct
            party.low += weight * (row.share_low_pct or 0)
            party.high += weight * (row.share_high_pct or 0)
            party.unbounded |= row.share_low_pct is None or row.share_high_pct is None

    @property
    def level_pct(self) -> float:
        return float((self.weight / self.coverage) ** 0.5) if self.coverage else 0.0

    def cells(self, party: _Party) -> tuple[str, str, str]:
        """Share, interval and status. A party without a row in a window had no part in that window."""
        weight = self.attributed - party.withheld
        if weight <= 1e-9 * self.attributed:
            return "", "", "unknown"
        statuses = party.statuses.copy()
        statuses["unknown"] += self.weight - self.attributed
        parts = {name: round(100 * statuses[name] / sum(statuses.values())) for name in sorted(statuses)}
        shown = [name if pct == 100 else f"{pct} % {name}" for name, pct in parts.items() if pct]
        interval = "" if party.unbounded else f"{party.low / weight:z.1f} to {party.high / weight:z.1f}"
        return f"{party.share / weight:z.1f}", interval, ", ".join(shown)


@dataclass
class _Bus:
    first: float = 0.0
    last: float = 0.0
    windows: int = 0
    coverage: float = 0.0
    steps: int = 0
    useful_steps: int = 0
    alerts: int = 0
    notes: Counter[str] = field(default_factory=Counter)
    orders: defaultdict[str, _Order] = field(default_factory=lambda: defaultdict(_Order))


class Summary:
    """Running sums, whose size does not grow with the recording."""

    def __init__(self, buses: list[str]) -> None:
        self._buses = {name: _Bus() for name in buses}

    def add(self, results: Results) -> None:
        for window in results.windows:
            bus = self._buses[window.bus]
            bus.first, bus.last = bus.first if bus.windows else window.time, window.time
            bus.windows += 1
            bus.coverage += window.coverage_pct
            bus.notes.update([window.note] if window.note else [])
        groups = defaultdict(list)
        for row in results.contributions:
            if row.phase == ALL_PHASES:
                groups[row.bus, row.order, row.time].append(row)
        for (name, order, _), rows in groups.items():
            self._buses[name].orders[order].add_window(rows)
        for name, _ in {(pair.bus, pair.time) for pair in results.pairs}:
            self._buses[name].steps += 1
        for name, _ in {(pair.bus, pair.time) for pair in results.pairs if pair.accepted}:
            self._buses[name].useful_steps += 1
        for alert in results.alerts:
            self._buses[alert.bus].alerts += alert.state == "raised"

    def show(self, console: Console) -> None:
        """Names go in as Text, so that brackets and colons in them are not read as markup."""
        for name, bus in self._buses.items():
            console.print(Text(f'Bus "{name}"', style="bold"))
            console.print(Text(_overview(bus)))
            orders = _main_orders(bus)
            console.print(_table(bus, orders) if orders else Text("No shares could be worked out."))
            for note, windows in bus.notes.most_common(MOST_NOTES_SHOWN):
                console.print(Text(f"In {windows:,} of {bus.windows:,} windows: {note}"))
            console.print()


def _overview(bus: _Bus) -> str:
    if not bus.windows:
        return "No windows: the recording has no usable readings of this bus."
    ends = f"{iso(bus.first)} to {iso(bus.last)}" if bus.windows > 1 else iso(bus.last)
    return (
        f"Windows: {bus.windows:,}, ending {ends}, {bus.coverage / bus.windows:.0f} % covered.\n"
        f"Load steps: {bus.steps:,}, of which {bus.useful_steps:,} gave a pair. Alerts: {bus.alerts:,}."
    )


def _main_orders(bus: _Bus) -> list[str]:
    weights = {name: order.weight for name, order in bus.orders.items() if order.attributed}
    loudest = sorted(weights.keys() - {THD, "1"}, key=lambda name: -weights[name])[:MOST_ORDERS_SHOWN]
    main = [name for name in loudest if weights[name] >= SMALLEST_LEVEL_SHOWN**2 * weights[loudest[0]]]
    return [THD] * (THD in weights) + sorted(main, key=int)


def _table(bus: _Bus, orders: list[str]) -> Table:
    table = Table()
    for heading in ("Order", "Level %", "Party", "Share %", "95 % interval", "Status"):
        table.add_column(heading, justify="right" if "%" in heading else "left", overflow="fold")
    for name in orders:
        order = bus.orders[name]
        lead = ["THD" if name == THD else name, f"{order.level_pct:.2f}"]
        for party_name, party in sorted(order.parties.items(), key=lambda item: -item[1].share):
            table.add_row(*map(Text, (*lead, party_name, *order.cells(party))))
            lead = ["", ""]
        table.add_section()
    return table
