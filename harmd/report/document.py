"""The report: one HTML file that needs no script, no network and no other file.

Each bus has a first page, a list of contents, the evidence in `SECTIONS`, and the details in `APPENDIX`.
"""

import math
import time
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple
from zoneinfo import ZoneInfo

from harmd.config.letterhead import ReportSettings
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
from harmd.report.origin import DataTrail, data_trail
from harmd.report.period import Period
from harmd.report.rendering import environment
from harmd.report.sections import Filled, ReportSection, Scope, Variables
from harmd.report.setting_names import settings_used, without_keys
from harmd.report.statistics import PeriodStatistics, period_statistics
from harmd.report.summary import MAIN_HARMONICS, FirstPage
from harmd.store.schema import PAIR

MOST_ALERTS = 100
MOST_PAIRS = 10  # listed for each party; all are counted
MOST_NOTES = 8
MOST_FILES = 100
MOST_JUDGED = 4  # customers whose limits are in the evidence; with more, the appendix has all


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

    @cached_property
    def seen_limits(self) -> list[VerdictLine]:
        return [line for line in self.limits if not line.row.party or self.audience.sees(line.row.party)]

    @cached_property
    def first_page(self) -> FirstPage:
        return FirstPage(self, self.statistics, self.seen_limits)

    @cached_property
    def trail(self) -> DataTrail:
        return data_trail(self, self.provenance)

    @property
    def notes(self) -> list[tuple[str, int]]:
        """The commonest. A customer gets none, as any may name another party."""
        notes = self.statistics.coverage.notes.most_common(MOST_NOTES)
        return [(without_keys(note), windows) for note, windows in notes if self.audience.customer is None]

    @property
    def largest_levels(self) -> list[tuple[int, float]]:
        """Orders of the voltage as measured, each at its highest meter. They need no shares."""
        levels: dict[int, float] = {}
        for flow in self.directions.main_flows([party.name for party in self.bus.parties]):
            if flow.level_pct and flow.order > 1 and self.audience.sees(flow.party):
                levels[flow.order] = max(flow.level_pct, levels.get(flow.order, 0))
        return sorted(levels.items(), key=lambda each: -each[1])[:MAIN_HARMONICS]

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


class BusReport(NamedTuple):
    scope: ReportScope
    evidence: list[Filled]
    appendix: list[Filled]


def render(
    parts: Sequence[ReportScope],
    zone: ZoneInfo,
    without_results: Sequence[str] = (),
    sender: ReportSettings | None = None,
) -> str:
    """Raises InputError if the sender's logo will not do."""
    sender = sender or ReportSettings()
    filled = [BusReport(part, sections.fill(SECTIONS, part), sections.fill(APPENDIX, part)) for part in parts]
    return (
        environment()
        .get_template("report.html")
        .render(
            parts=filled,
            without_results=without_results,
            zone=zone,
            now=time.time(),
            sender=sender,
            logo=sender.embedded_logo(),
        )
    )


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
        "notes": part.notes[:1],
    }


def _statistics(part: ReportScope) -> Variables | None:
    main = part.statistics.main_orders(MAIN_HARMONICS)
    if part.finding is None or not main:
        return None
    ranked = sorted(part.finding.orders, key=lambda order: (*main, order.order).index(order.order))
    return {"orders": [(order, part.statistics.orders[order.order]) for order in ranked if order.known]}


def _history(part: ReportScope, first: bool) -> Variables | None:
    """The largest harmonic is evidence, and the other main orders are details."""
    main = part.statistics.main_orders(MAIN_HARMONICS)
    orders = main[:1] if first else main[1:]
    charts = [history_chart(part.statistics, order, part.colours, part.zone) for order in orders]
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
        "notes": part.notes,
        "wild": wild,
    }


def _directions(part: ReportScope) -> Variables | None:
    return directions.measured(part, part.directions, part.harmonics)


def _classical(part: ReportScope) -> Variables | None:
    return directions.classical(part, part.directions, part.harmonics)


def _limits(part: ReportScope) -> Variables | None:
    """The bus voltage and the customers with the worst verdicts."""
    found = _all_limits(part)
    if found and (parties := _worst_parties(part))[MOST_JUDGED:]:
        kept = {"", *parties[:MOST_JUDGED]}
        found["weeks"] = [[line for line in week if line.row.party in kept] for week in found["weeks"]]
        found["left_out"] = len(parties) - MOST_JUDGED
    return found


def _all_limits(part: ReportScope) -> Variables | None:
    return compliance.section(part.seen_limits, part.audience, explained=True)


def _worst_parties(part: ReportScope) -> list[str]:
    """The customers that have verdicts: first those that fail, and then the nearest to a limit."""
    rows = [line.row for line in part.seen_limits if line.row.party]
    rows.sort(key=lambda row: (row.verdict != "fail", -(row.value or 0) / (row.limit or math.inf)))
    return list(dict.fromkeys(row.party for row in rows))


def _alerts(part: ReportScope) -> Variables:
    found = sections.alerts(part, MOST_ALERTS)
    for key in ("alerts", "standing"):
        found[key] = [row._replace(message=without_keys(row.message)) for row in found[key]]
    return found


def _files(part: ReportScope) -> Variables | None:
    files = part.trail.files
    return {"files": files[:MOST_FILES], "more": len(files[MOST_FILES:])} if files[1:] else None


# The evidence. None of it grows with the period, and the first page points to the last section.
SECTIONS: tuple[ReportSection[ReportScope], ...] = (
    ReportSection("findings", "The shares", _findings, discreet=True),
    ReportSection("worst-limits", "Limits", _limits, discreet=True),
    sections.SPECTRUM,
    ReportSection("history", "Over time", partial(_history, first=True), discreet=True),
    ReportSection("coverage", "Data coverage", _coverage, discreet=True),
    ReportSection(
        "origin", "The data, and how to check the figures", lambda p: {"trail": p.trail}, discreet=True
    ),
)
APPENDIX: tuple[ReportSection[ReportScope], ...] = (
    ReportSection("assumptions", "Method and assumptions", lambda _: {}, discreet=True),
    ReportSection("alerts", "Alerts", _alerts, discreet=True),
    ReportSection(
        "limits",
        "Limits, for every customer",
        lambda part: _all_limits(part) if _worst_parties(part)[MOST_JUDGED:] else None,
        discreet=True,
    ),
    ReportSection("more-history", "Other orders over time", partial(_history, first=False), discreet=True),
    ReportSection("statistics", "Means and 95th percentiles", _statistics, discreet=True),
    ReportSection("directions", "Levels, currents and directions", _directions, discreet=True),
    ReportSection("classical", "The classical methods, side by side", _classical, discreet=True),
    indices.OVER_PERIOD,
    sections.IMPEDANCE,
    ReportSection("evidence", "The load steps behind each impedance", _pairs, discreet=True),
    ReportSection(
        "settings",
        "Version and settings",
        lambda part: {"eras": settings_used(part.provenance, part.audience)},
        discreet=True,
    ),
    ReportSection("files", "The input files' checksums", _files, discreet=True),
)
