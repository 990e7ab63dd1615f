"""Who causes what over a period, for the terminal. Names go in as Text, so that none is read as markup."""

from collections.abc import Sequence
from itertools import groupby

from rich.box import SIMPLE_HEAD
from rich.table import Table
from rich.text import Text

from harmd.clock import iso
from harmd.core.results import THD, WINDOW_S, Compliance
from harmd.core.wording import wild_note
from harmd.quality.limits.assessment import IN_DOUBT, PART_WEEK, PARTIAL
from harmd.quality.limits.breaches import NO_VERDICT, against_limit, order_label, verdict_title, worst
from harmd.report.compliance import MOST_WEEKS, VerdictLine, why_no_verdict
from harmd.report.directions import CAUTION, Directions, flow_table, has_directions
from harmd.report.document import ReportScope

MOST_ORDERS_SHOWN = 5
MOST_NOTES_SHOWN = 5


def summary(bus: str, part: ReportScope | None) -> list[Text | Table]:
    heading = Text(f'Bus "{bus}"', style="bold")
    if part is None:
        return [heading, Text("No windows: the recording has no usable readings of this bus."), Text()]
    orders, coverage = part.statistics.main_orders(MOST_ORDERS_SHOWN), part.statistics.coverage
    notes = [
        Text(f"In {windows:,} of {coverage.stored:,} windows: {note}")
        for note, windows in coverage.notes.most_common(MOST_NOTES_SHOWN)
    ]
    notes += [Text(f"In all: {wild_note(*each)}") for each in coverage.wild.most_common()]
    notes += [Text(coverage.thd_sentence)] if coverage.thd_sentence else []
    shares = _table(part, orders) if orders else Text("No shares could be worked out.")
    basis = [Text(part.basis_sentence)] if part.bases else []
    return [heading, Text(_overview(part)), shares, *basis, *notes, *_on_hindsight(part), Text()]


def _on_hindsight(part: ReportScope) -> list[Text]:
    if part.hindsight == {True}:
        return [Text("Worked out with hindsight. Alerts and load steps are as the daemon would give them.")]
    for tally in (each for order in part.statistics.orders.values() for each in order.parties.values()):
        measured = (2 * tally.measured > tally.weight)[tally.weight > 0]
        if measured.any() and not measured[0]:
            return [Text("Some early shares are assumed. --hindsight gives them what was measured later.")]
    return []


def without_shares(found: Directions) -> list[Text | Table]:
    """What can be said all the same."""
    if not (flows := found.main_flows([party.name for party in found.bus.parties])):
        return []
    headings, rows = flow_table(flows)
    table = Table(box=SIMPLE_HEAD, collapse_padding=True, show_edge=False)
    for heading in headings:
        table.add_column(heading, justify="right", overflow="fold")
    for row in rows:
        table.add_row(*map(Text, row))
    caution = [Text(CAUTION)] if has_directions(flows) else []
    return [
        Text("What was measured, for the largest orders (directions.csv has all):"),
        table,
        *caution,
        Text(),
    ]


def _overview(part: ReportScope) -> str:
    archive, found = part.archive, part.statistics
    period, coverage = found.period, found.coverage
    ends = f"{iso(period.start + WINDOW_S)} to {iso(period.end)}" if period.windows > 1 else iso(period.end)
    steps, useful = archive.step_counts(found.bus, period)
    alerts = sum(archive.raised_counts(found.bus, period).values())
    covered = f"shares for {int(coverage.pct)} % of the time" if coverage.with_shares else "none with shares"
    used = f"Load steps: {steps:,}, of which {useful:,} were used. " if steps or part.uses_pairs else ""
    return f"Windows: {coverage.stored:,}, ending {ends}, {covered}.\n{used}Alerts: {alerts:,}."


def _table(part: ReportScope, orders: list[str]) -> Table:
    table = Table(
        caption="A level is in % of the fundamental, and a share in % of that level.", caption_justify="left"
    )
    for heading in ("Order", "Level %", "Party", "Share %", "95 % interval", "Status"):
        table.add_column(heading, justify="right" if "%" in heading else "left", overflow="fold")
    for name in sorted(orders, key=lambda name: 0 if name == THD else int(name)):
        order = part.statistics.orders[name]
        lead = [name.upper(), f"{order.level_pct:.2f}"]
        means = {party: tally.means() for party, tally in order.parties.items()}
        for party, (share, low, high) in sorted(means.items(), key=lambda item: -(item[1][0] or 0)):
            interval = "" if low is None or high is None else f"{low:z.1f} to {high:z.1f}"
            figure = "" if share is None else f"{share:z.1f}"
            cells = (part.bus.called(party), figure, interval, order.status(party))
            table.add_row(*map(Text, (*lead, *cells)))
            lead = ["", ""]
        table.add_section()
    return table


def limits_summary(found: Sequence[VerdictLine]) -> list[Text]:
    """Each week's worst verdict under each standard."""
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
            own = (other for other in rows if other.standard == standard)
            if row.verdict == "pass" and PARTIAL not in row.note and any(PARTIAL in r.note for r in own):
                rest += f" Other statistics rest on a {PARTIAL}."
            rest += "" if standard.endswith(row.edition) else f" The edition is that of {row.edition}."
            texts.append(Text(f"  {standard}{mark}: {verdict_title(row)}. {_reason(row)}.{rest}"))
    if len(weeks) > MOST_WEEKS:
        later = [worst(rows).verdict for rows in weeks[MOST_WEEKS:]]
        texts.append(
            Text(f"Later weeks, in compliance.csv: {len(later)}, of which {later.count('fail')} fail.")
        )
    return [*texts, Text()] if texts else []


def _reason(row: Compliance) -> str:
    whose = f"{row.quantity.capitalize()} of {row.party or 'the bus'}"
    if row.value is None or row.limit is None:
        return f"{whose}: {row.note}"
    why = f" ({why_no_verdict(row)})" if verdict_title(row) == NO_VERDICT else ""
    why += "".join(f" ({part})" for part in row.note.split("; ") if part.startswith((IN_DOUBT, PARTIAL)))
    return f"{whose}, {order_label(row)}, {row.phase}: {against_limit(row)}{why}"
