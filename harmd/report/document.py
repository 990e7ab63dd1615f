"""The report: one HTML file that needs no script, no network and no other file."""

import math
import time
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from zoneinfo import ZoneInfo

from harmd.engine.results import THD
from harmd.engine.site import UNMETERED, Bus
from harmd.findings import GOOD_COVERAGE_PCT
from harmd.report import compliance, directions, indices, sections, verdicts
from harmd.report.archive import Archive, Provenance
from harmd.report.audience import OPERATOR, Audience
from harmd.report.charts.bars import Axis
from harmd.report.charts.scales import time_ticks
from harmd.report.charts.timeline import coverage_area, timeline
from harmd.report.digest import Digest, digest
from harmd.report.period import Period
from harmd.report.period_study import MOST_ORDERS, Study, study
from harmd.report.recorded import recorded_buses, standards_to_apply
from harmd.report.rendering import environment
from harmd.report.sections import Scope, Section, Variables
from harmd.report.settings_used import eras
from harmd.store.schema import PAIR

MAIN_HARMONICS = 3  # get words and charts of their own; the tables have the rest
MOST_ALERTS = 100
MOST_PAIRS = 10  # listed for each party; all are counted
MOST_NOTES = 8


@dataclass(frozen=True)
class Evidence(Scope):
    """One bus's part of a report."""

    digest: Digest
    provenance: list[Provenance]
    limits: list[verdicts.Line]

    @property
    def harmonics(self) -> list[int]:
        """The largest that have shares."""
        return [int(order) for order in self.digest.main_orders(MOST_ORDERS) if order != THD]

    @cached_property
    def study(self) -> Study:
        return study(self.archive, self.bus, self.period, self.harmonics)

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
    limits: list[verdicts.Line] | None = None,
) -> Evidence:
    """The bus is described as it was recorded with its results; `configured` is for a store that has none.

    The limits, unless they have been assessed already, are the `configured` ones or else the recorded.
    """
    provenance = archive.provenance(name, period)
    buses = recorded_buses(archive, name, provenance, configured)
    audience = OPERATOR if customer is None else Audience.of_customer(customer, buses)
    found = digest(archive, name, period, audience)
    present = {party for order in found.orders.values() for party in order.parties}
    named = [party.name for party in buses[-1].parties if audience.sees(party.name)]
    colours = sections.party_colours(named, present)
    if limits is None:
        standards = standards_to_apply(provenance, configured)
        weeks = compliance.weeks(archive, configured or buses[-1], standards, period)
        limits = [line for rows in weeks for line in verdicts.lines(rows)]
    return Evidence(
        archive, buses[-1], period, zone, audience, found.finding(), colours, found, provenance, limits
    )


def render(parts: Sequence[Evidence], zone: ZoneInfo, without_results: Sequence[str] = ()) -> str:
    filled = [(part, sections.fill(SECTIONS, part)) for part in parts]
    template = environment().get_template("report.html")
    return template.render(parts=filled, without_results=without_results, zone=zone, now=time.time())


def compiling_templates() -> Iterator[object]:
    """Each step does ahead of time a little of what `render` would have to."""
    shared = ("report", "standalone", "sections", "charts", "plots")
    names = (*shared, *(f"sections/{section.name}" for section in SECTIONS))
    return (environment().get_template(f"{name}.html") for name in names)


def _findings(part: Evidence) -> Variables:
    by_name = {order.order: order for order in part.finding.orders} if part.finding else {}
    main = [by_name[name] for name in part.digest.main_orders(MAIN_HARMONICS)]
    doubtful = defaultdict(list)
    if main:
        lead = part.digest.orders[main[0].order]
        for party in part.colours:
            if party in lead.parties and (basis := lead.basis(party)) != "measured":
                doubtful[basis].append(party)
    return {
        "main": main,
        "axis": Axis.holding(row for order in main for row in order.shares),
        "coverage": part.digest.coverage,
        "thin": part.digest.coverage.pct < GOOD_COVERAGE_PCT,
        "doubtful": doubtful,
        "notes": _notes(part)[:1],
    }


def _statistics(part: Evidence) -> Variables | None:
    main = part.digest.main_orders(MAIN_HARMONICS)
    if part.finding is None or not main:
        return None
    ranked = sorted(part.finding.orders, key=lambda order: (*main, order.order).index(order.order))
    return {"orders": [(order, part.digest.orders[order.order]) for order in ranked if order.known]}


def _history(part: Evidence) -> Variables | None:
    main = part.digest.main_orders(MAIN_HARMONICS)
    charts = [timeline(part.digest, order, part.colours, part.zone) for order in main]
    return {"charts": charts} if charts else None


def _pairs(part: Evidence) -> Variables:
    """A customer's copy counts the pairs that others made, and gives neither their times nor their sizes."""
    archive, bus, audience = part.archive, part.bus.name, part.audience
    makers: defaultdict[str, Counter[str]] = defaultdict(Counter)
    rejected: Counter[str] = Counter()
    for moved, used_for, accepted, reason, number in archive.pair_counts(bus, part.period):
        if accepted:
            makers[used_for][moved if audience.sees(moved) else "others"] += number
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
    return {"parties": parties, "rejected": rejected.most_common(MOST_NOTES)}


def _notes(part: Evidence) -> list[tuple[str, int]]:
    """A customer gets none, as any may name another party."""
    return part.digest.coverage.notes.most_common(MOST_NOTES) if part.audience.customer is None else []


def _coverage(part: Evidence) -> Variables:
    coverage = part.digest.coverage
    scale, area = coverage_area(coverage)
    ticks = time_ticks(part.period, part.zone)
    return {"coverage": coverage, "scale": scale, "area": area, "ticks": ticks, "notes": _notes(part)}


def _directions(part: Evidence) -> Variables | None:
    return directions.measured(part, part.study, part.harmonics)


def _classical(part: Evidence) -> Variables | None:
    return directions.classical(part, part.study, part.harmonics)


SECTIONS: tuple[Section[Evidence], ...] = (
    Section("findings", "Findings", _findings, discreet=True),
    Section(
        "limits",
        "Limits",
        lambda part: verdicts.section(part.limits, part.audience, explained=True),
        discreet=True,
    ),
    sections.SPECTRUM,
    Section("history", "Over time", _history, discreet=True),
    Section("statistics", "Means and 95th percentiles", _statistics, discreet=True),
    Section("directions", "Levels, currents and directions", _directions, discreet=True),
    Section("classical", "The classical methods, side by side", _classical, discreet=True),
    indices.OVER_PERIOD,
    sections.IMPEDANCE,
    Section("evidence", "The pairs behind each impedance", _pairs, discreet=True),
    Section("alerts", "Alerts", partial(sections.alerts, most=MOST_ALERTS), discreet=True),
    Section("coverage", "Data coverage", _coverage, discreet=True),
    Section("assumptions", "Method and assumptions", lambda _: {}, discreet=True),
    Section(
        "settings",
        "Version and settings",
        lambda part: {"eras": eras(part.provenance, part.audience)},
        discreet=True,
    ),
)
