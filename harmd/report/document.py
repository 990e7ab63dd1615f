"""The report: one HTML file that needs no script, no network and no other file. `SECTIONS` is its outline."""

import math
import time
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

from harmd.core.results import THD, ShareBasis
from harmd.core.site import UNMETERED, Bus
from harmd.report import compliance, directions, indices, sections
from harmd.report.archive import Archive, Provenance, recorded_buses, standards_to_apply
from harmd.report.audience import OPERATOR, Audience
from harmd.report.axes import ShareAxis, time_ticks
from harmd.report.charts import coverage_area, history_chart
from harmd.report.compliance import VerdictLine
from harmd.report.directions import MOST_ORDERS, Directions, period_directions
from harmd.report.findings import GOOD_COVERAGE_PCT
from harmd.report.period import Period
from harmd.report.rendering import environment
from harmd.report.sections import ReportSection, Scope, Variables
from harmd.report.statistics import PeriodStatistics, period_statistics
from harmd.store.schema import PAIR

MAIN_HARMONICS = 3  # get words and charts of their own; the tables have the rest
MOST_ALERTS = 100
MOST_PAIRS = 10  # listed for each party; all are counted
MOST_NOTES = 8


@dataclass(frozen=True)
class ReportScope(Scope):
    """One bus's part of a report."""

    statistics: PeriodStatistics
    provenance: list[Provenance]
    limits: list[VerdictLine]

    @property
    def hindsight(self) -> set[bool]:
        """Both, if only some of the windows were restated."""
        return {bool(record.settings.get("hindsight")) for record in self.provenance}

    @property
    def harmonics(self) -> list[int]:
        """The largest that have shares."""
        return [int(order) for order in self.statistics.main_orders(MOST_ORDERS) if order != THD]

    @cached_property
    def bases(self) -> set[tuple[str, ShareBasis]]:
        """Those of the first finding's order, as a mean has no basis of its own."""
        lead = self.statistics.main_orders(1)
        return self.archive.bases(self.bus.name, self.period, lead[0]) if lead else set()

    @cached_property
    def directions(self) -> Directions:
        return period_directions(self.archive, self.bus, self.period, self.harmonics)

    @property
    def simulated(self) -> bool:
        meters = (meter for record in self.provenance for meter in record.settings.get("meters", {}).values())
        return any(meter.get("source") == "simulator" for meter in meters)


def gather(
    archive: Archive,
    name: str,
    period: Period,
    zone: ZoneInfo,
    customer: str | None,
    configured: Bus | None,
    limits: list[VerdictLine] | None = None,
) -> ReportScope:
    """The bus is described as it was recorded with its results; `configured` is for a store that has none.

    The limits, unless they have been assessed already, are the `configured` ones or else the recorded.
    """
    provenance = archive.provenance(name, period)
    buses = recorded_buses(archive, name, provenance, configured)
    audience = OPERATOR if customer is None else Audience.of_customer(customer, buses)
    found = period_statistics(archive, name, period, audience)
    present = {party for order in found.orders.values() for party in order.parties}
    named = [party.name for party in buses[-1].parties if audience.sees(party.name)]
    colours = sections.party_colours(named, present)
    if limits is None:
        standards = standards_to_apply(provenance, configured)
        weeks = compliance.assessed_weeks(archive, configured or buses[-1], standards, period)
        limits = [line for rows in weeks for line in compliance.lines(rows)]
    finding = found.finding(buses[-1].called)
    return ReportScope(
        archive, buses[-1], period, zone, audience, finding, colours, found, provenance, limits
    )


def render(parts: Sequence[ReportScope], zone: ZoneInfo, without_results: Sequence[str] = ()) -> str:
    filled = [(part, sections.fill(SECTIONS, part)) for part in parts]
    template = environment().get_template("report.html")
    return template.render(parts=filled, without_results=without_results, zone=zone, now=time.time())


def _findings(part: ReportScope) -> Variables:
    by_name = {order.order: order for order in part.finding.orders} if part.finding else {}
    main = [by_name[name] for name in part.statistics.main_orders(MAIN_HARMONICS)]
    not_measured = defaultdict(list)
    if main:
        lead = part.statistics.orders[main[0].order]
        for party in part.colours:
            if party in lead.parties and (status := lead.status(party)) != "measured":
                not_measured[status].append(part.bus.called(party))
    return {
        "main": main,
        "axis": ShareAxis.holding(row for order in main for row in order.shares),
        "coverage": part.statistics.coverage,
        "thin": part.statistics.coverage.pct < GOOD_COVERAGE_PCT,
        "not_measured": not_measured,
        "hindsight": part.hindsight,
        "notes": _notes(part)[:1],
    }


def _statistics(part: ReportScope) -> Variables | None:
    main = part.statistics.main_orders(MAIN_HARMONICS)
    if part.finding is None or not main:
        return None
    ranked = sorted(part.finding.orders, key=lambda order: (*main, order.order).index(order.order))
    return {"orders": [(order, part.statistics.orders[order.order]) for order in ranked if order.known]}


def _history(part: ReportScope) -> Variables | None:
    main = part.statistics.main_orders(MAIN_HARMONICS)
    charts = [history_chart(part.statistics, order, part.colours, part.zone) for order in main]
    return {"charts": charts} if charts else None


def _pairs(part: ReportScope) -> Variables | None:
    """A customer's copy counts the pairs that others made, and gives neither their times nor their sizes."""
    archive, bus, audience = part.archive, part.bus.name, part.audience
    makers: defaultdict[str, Counter[str]] = defaultdict(Counter)
    rejected: Counter[str] = Counter()
    for moved, used_for, accepted, reason, number in archive.pair_counts(bus, part.period):
        if accepted:
            makers[used_for][part.bus.called(moved) if audience.sees(moved) else "others"] += number
        elif audience.sees(moved) and (not used_for or audience.sees(used_for)):
            rejected[reason] += number
    own = {} if audience.customer is None else {"moved": audience.customer}
    parties = []
    for curve in sections.curves(part):
        until = curve.points[0].row.time
        latest = archive.rows(
            PAIR, bus, -math.inf, until, last=MOST_PAIRS, used_for=curve.party, accepted=True, **own
        )
        if curve.party != UNMETERED or latest:
            parties.append(
                (curve, makers[curve.party].most_common(MOST_PAIRS), makers[curve.party].total(), latest)
            )
    if not parties and not part.uses_pairs:
        return None
    return {"parties": parties, "rejected": rejected.most_common(MOST_NOTES)}


def _notes(part: ReportScope) -> list[tuple[str, int]]:
    """A customer gets none, as any may name another party."""
    return part.statistics.coverage.notes.most_common(MOST_NOTES) if part.audience.customer is None else []


def _coverage(part: ReportScope) -> Variables:
    coverage = part.statistics.coverage
    scale, area = coverage_area(coverage)
    ticks = time_ticks(part.period, part.zone)
    wild = coverage.wild.most_common() if part.audience.customer is None else []
    return {
        "coverage": coverage,
        "scale": scale,
        "area": area,
        "ticks": ticks,
        "notes": _notes(part),
        "wild": wild,
    }


def _directions(part: ReportScope) -> Variables | None:
    return directions.measured(part, part.directions, part.harmonics)


def _classical(part: ReportScope) -> Variables | None:
    return directions.classical(part, part.directions, part.harmonics)


class SettingsUsed(NamedTuple):
    """A version and its settings, as lines for a table. After the first, only what changed is listed."""

    period: Period
    windows: int
    version: str | None
    restated: float | None
    lines: dict[str, str]


def _settings_used(records: Sequence[Provenance], audience: Audience) -> list[SettingsUsed]:
    found: list[SettingsUsed] = []
    before: dict[str, str] = {}
    for record in records:
        lines = dict(_settings_lines(record.settings, audience)) if record.settings else {}
        changed = {subject: text for subject, text in lines.items() if before.get(subject) != text}
        gone = dict.fromkeys((subject for subject in before if subject not in lines), "removed")
        restated = record.settings.get("restated")
        found.append(SettingsUsed(record.period, record.windows, record.version, restated, changed | gone))
        before = lines
    return found


def _settings_lines(settings: dict[str, Any], audience: Audience) -> Iterator[tuple[str, str]]:
    yield "bus", _assignments(settings["bus"], skip=("name", "parties"))
    for party in settings["bus"]["parties"]:
        if audience.sees(party["name"]):
            yield (
                f"party {party['name']}",
                _assignments(party | settings["meters"][party["meter"]], ("name",)),
            )
    for table in ("engine", "alerts"):
        yield table, _assignments(settings[table])
    yield "time_zone", settings["time_zone"]


def _assignments(table: dict[str, Any], skip: Sequence[str] = (), prefix: str = "") -> str:
    """No-break spaces keep each key with its value."""
    return ", ".join(
        _assignments(value, prefix=f"{key}.")
        if isinstance(value, dict)
        else f"{prefix}{key}\xa0=\xa0{_text(value)}"
        for key, value in table.items()
        if key not in skip
    )


def _text(value: object) -> str:
    if isinstance(value, list):
        return " ".join(map(_text, value))
    if isinstance(value, bool):
        return str(value).lower()
    return f"{value:.12g}" if isinstance(value, float) else str(value)


SECTIONS: tuple[ReportSection[ReportScope], ...] = (
    ReportSection("findings", "Findings", _findings, discreet=True),
    ReportSection(
        "limits",
        "Limits",
        lambda part: compliance.section(part.limits, part.audience, explained=True),
        discreet=True,
    ),
    sections.SPECTRUM,
    ReportSection("history", "Over time", _history, discreet=True),
    ReportSection("statistics", "Means and 95th percentiles", _statistics, discreet=True),
    ReportSection("directions", "Levels, currents and directions", _directions, discreet=True),
    ReportSection("classical", "The classical methods, side by side", _classical, discreet=True),
    indices.OVER_PERIOD,
    sections.IMPEDANCE,
    ReportSection("evidence", "The pairs behind each impedance", _pairs, discreet=True),
    ReportSection("alerts", "Alerts", partial(sections.alerts, most=MOST_ALERTS), discreet=True),
    ReportSection("coverage", "Data coverage", _coverage, discreet=True),
    ReportSection("assumptions", "Method and assumptions", lambda _: {}, discreet=True),
    ReportSection(
        "settings",
        "Version and settings",
        lambda part: {"eras": _settings_used(part.provenance, part.audience)},
        discreet=True,
    ),
)
