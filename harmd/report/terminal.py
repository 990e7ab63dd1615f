"""Who causes what over a period, for the terminal. Names go in as Text, so that none is read as markup."""

from rich.box import SIMPLE_HEAD
from rich.table import Table
from rich.text import Text

from harmd.clock import iso
from harmd.engine.results import THD
from harmd.engine.windows import WINDOW_S
from harmd.report import directions
from harmd.report.archive import Archive
from harmd.report.digest import Digest
from harmd.report.period_study import Study

MOST_ORDERS_SHOWN = 5
MOST_NOTES_SHOWN = 5


def summary(archive: Archive, bus: str, found: Digest | None) -> list[Text | Table]:
    heading = Text(f'Bus "{bus}"', style="bold")
    if found is None:
        return [heading, Text("No windows: the recording has no usable readings of this bus."), Text()]
    orders, coverage = found.main_orders(MOST_ORDERS_SHOWN), found.coverage
    notes = [
        Text(f"In {windows:,} of {coverage.stored:,} windows: {note}")
        for note, windows in coverage.notes.most_common(MOST_NOTES_SHOWN)
    ]
    shares = _table(found, orders) if orders else Text("No shares could be worked out.")
    return [heading, Text(_overview(archive, found)), shares, *notes, Text()]


def without_shares(found: Study) -> list[Text | Table]:
    """What can be said all the same."""
    if not (flows := found.main_flows([party.name for party in found.bus.parties])):
        return []
    headings, rows = directions.table(flows)
    table = Table(box=SIMPLE_HEAD, collapse_padding=True, show_edge=False)
    for heading in headings:
        table.add_column(heading, justify="right", overflow="fold")
    for row in rows:
        table.add_row(*map(Text, row))
    caution = [Text(directions.CAUTION)] if directions.has_directions(flows) else []
    return [
        Text("What was measured, for the largest orders (directions.csv has all):"),
        table,
        *caution,
        Text(),
    ]


def _overview(archive: Archive, found: Digest) -> str:
    period, coverage = found.period, found.coverage
    ends = f"{iso(period.start + WINDOW_S)} to {iso(period.end)}" if period.windows > 1 else iso(period.end)
    steps, useful = archive.step_counts(found.bus, period)
    alerts = sum(archive.raised_counts(found.bus, period).values())
    covered = f"{int(coverage.pct)} % covered" if coverage.with_shares else "none with shares"
    return (
        f"Windows: {coverage.stored:,}, ending {ends}, {covered}.\n"
        f"Load steps: {steps:,}, of which {useful:,} gave a pair. Alerts: {alerts:,}."
    )


def _table(found: Digest, orders: list[str]) -> Table:
    table = Table()
    for heading in ("Order", "Level %", "Party", "Share %", "95 % interval", "Status"):
        table.add_column(heading, justify="right" if "%" in heading else "left", overflow="fold")
    for name in sorted(orders, key=lambda name: 0 if name == THD else int(name)):
        order = found.orders[name]
        lead = [name.upper(), f"{order.level_pct:.2f}"]
        means = {party: tally.means() for party, tally in order.parties.items()}
        for party, (share, low, high) in sorted(means.items(), key=lambda item: -(item[1][0] or 0)):
            interval = "" if low is None or high is None else f"{low:z.1f} to {high:z.1f}"
            cells = (party, "" if share is None else f"{share:z.1f}", interval, order.basis(party))
            table.add_row(*map(Text, (*lead, *cells)))
            lead = ["", ""]
        table.add_section()
    return table
