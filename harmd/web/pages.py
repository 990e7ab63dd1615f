"""The pages as HTML: the list of buses, and one bus's answer with the sections below it.

They block on the store, so they are made in a worker thread.
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import groupby, islice
from pathlib import Path
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

from harmd.config import Settings
from harmd.core.errors import RunError
from harmd.core.frames import PHASES
from harmd.core.results import ALL_PHASES, THD, Pair
from harmd.core.site import Bus
from harmd.quality.limits.breaches import order_label, value_and_limit
from harmd.report import compliance, directions, indices, sections
from harmd.report.archive import Archive
from harmd.report.audience import OPERATOR
from harmd.report.axes import ShareAxis
from harmd.report.charts import tally_chart
from harmd.report.directions import period_directions
from harmd.report.findings import latest_finding
from harmd.report.period import Period
from harmd.report.rendering import environment
from harmd.report.sections import ReportSection, Scope, Variables, fill, party_colours
from harmd.report.statistics import OrderTally
from harmd.store.mutes import current_mutes
from harmd.store.schema import PAIR
from harmd.web import downloads, overview
from harmd.web.choice import SPANS, changed_address, read_choice
from harmd.web.history import Histories, address_time, chart_data, moves
from harmd.web.views import BusView, latest_verdicts
from harmd.web.when import MOST_SHARES_IN_PAGE, KeptWeeks
from harmd.web.why import explain, linked_sentence, why_address

MOST_STEPS = 6
MOST_ALERTS = 8

NO_DAEMON = {"status": "ok", "live": False}  # stands for the health in `harmd view`
_HEALTHY = {"status": "ok"}
_templates = environment(Path(__file__).with_name("templates"))
_templates.globals["why_address"] = why_address
_templates.filters["linked_sentence"] = linked_sentence


class Pages:
    def __init__(self, settings: Settings) -> None:
        self._zone = ZoneInfo(settings.time_zone)
        self._settings = settings
        self._weeks = KeptWeeks(self._zone)
        self._histories = Histories()

    def bus(
        self, archive: Archive, view: BusView, now: float, health: Mapping[str, Any], query: Mapping[str, str]
    ) -> str:
        bus, finding = view.bus, view.finding
        if "why" in query:
            return _templates.get_template("why.html").render(
                why=explain(archive, bus, query),
                query=query,
                back=changed_address(query, {"why": None, "window": None}),
                simulated=view.simulated,
                health=health,
                zone=self._zone,
            )
        lead = finding.lead.order if finding else THD
        choice = read_choice(archive, bus.name, query, self._zone, lead, whole=not view.live)
        order, period = choice.order, choice.period
        history = self._histories.of(archive, bus, period, order, choice.phase) if period else None
        present = {row.party for each in (finding.orders if finding else ()) for row in each.shares}
        present |= set(history.parties if history else ())
        colours = party_colours([party.name for party in bus.parties], present)
        scope = PageScope(
            archive, bus, period or Period(0, 0), self._zone, OPERATOR, finding, colours,
            order, choice.phase, choice.hours, query, history, health, self._settings, now, self._weeks,
        )  # fmt: skip
        if "when" in query and period:
            return _templates.get_template("when.html").render(
                scope=scope, sections=fill([WHEN], scope), health=health, zone=self._zone
            )
        charted = finding.beside_thd(order) if finding else []
        return _templates.get_template("bus.html").render(
            view=view,
            scope=scope,
            sections=fill(SECTIONS, scope),
            charted=charted,
            axis=ShareAxis.holding(row for each in charted for row in each.shares),
            spans=SPANS,
            now=now,
            health=health,
            zone=self._zone,
        )

    def buses(self, lines: Sequence[overview.BusLine], sort: str, health: Mapping[str, Any]) -> str:
        return _templates.get_template("buses.html").render(
            lines=lines,
            sort=sort,
            columns=overview.COLUMNS,
            trend_hours=overview.TREND_HOURS,
            order_label=order_label,
            value_and_limit=value_and_limit,
            health=health,
        )


def problem_page(message: str, *, retrying: bool) -> str:
    """If `retrying`, the browser goes on asking, and shows the figures once there are some."""
    return _templates.get_template("problem.html").render(message=message, retrying=retrying, health=_HEALTHY)


def login_page(*, refused: bool) -> str:
    return _templates.get_template("login.html").render(refused=refused, health=_HEALTHY)


# The sections of a bus's page


@dataclass(frozen=True)
class PageScope(Scope):
    order: str  # that the charts over time show
    phase: str
    hours: int | None  # None if `from` or `to` gave the period
    query: Mapping[str, str]
    history: OrderTally | None  # of that order and phase
    health: Mapping[str, Any]
    settings: Settings
    now: float
    weeks: KeptWeeks

    @property
    def live(self) -> bool:
        return self.health is not NO_DAEMON

    def address(self, **changes: object) -> str:
        """This page's address, from its "?" on, with some keys changed. None leaves a key out."""
        return changed_address(self.query, changes)

    def address_time(self, seconds: float) -> str:
        return address_time(seconds, self.zone)

    @property
    def phases(self) -> tuple[str, ...]:
        return (ALL_PHASES, *PHASES[: self.bus.phases])

    @property
    def moves(self) -> dict[str, Period | None]:
        return moves(self.period, self.archive.stored_period(self.bus.name) or self.period)


class StepSummary(NamedTuple):
    """The rows of one load step."""

    time: float
    moved: str
    step_a: float
    used_for: list[str]
    reasons: dict[str, list[str]]  # for whom it was not used


class MeterState(NamedTuple):
    name: str
    party: str
    state: str
    age_s: float | None
    coverage_pct: float | None
    readings: int
    dropped: Mapping[str, int]
    gaps: int
    missing: int


def _history(scope: PageScope) -> Variables | None:
    if (tally := scope.history) is None:
        return None
    if (chart := tally_chart(tally, scope.period, scope.colours, scope.zone)) is None:
        return {"chart": None}
    means = latest_finding(tally.mean_rows(scope.bus.name, scope.period.end, 100), scope.bus.called)
    return {
        "chart": chart,
        "data": chart_data(scope, tally, chart),
        "sentence": means and means.lead.sentence,
    }


def _when(scope: PageScope) -> Variables | None:
    archive, bus, parties = scope.archive, scope.bus.name, list(scope.colours)
    shares = archive.window_count(bus, scope.period) * len(parties)
    if shares > MOST_SHARES_IN_PAGE and "when" not in scope.query:
        return {"week": None}
    week = scope.weeks.get(archive, bus, parties, scope.period, scope.order, scope.phase)
    return {"week": week} if week.parties or "when" in scope.query else None


def _directions(scope: PageScope) -> Variables | None:
    """What can be said of the last closed window while there are no shares."""
    window = scope.archive.latest_window(scope.bus.name)
    if window is None or (scope.finding and scope.finding.lead.known):
        return None
    return directions.measured(
        scope, period_directions(scope.archive, scope.bus, Period.of_window(window.time)), []
    )


def _pairs(scope: PageScope) -> Variables | None:
    if not scope.uses_pairs:
        return None
    rows = scope.archive.rows(PAIR, scope.bus.name, last=MOST_STEPS * (len(scope.colours) + 1))
    by_step = groupby(reversed(rows), key=lambda row: row.time)
    return {"steps": [_step(list(step)[::-1], scope.bus) for _, step in islice(by_step, MOST_STEPS)]}


def _step(rows: list[Pair], bus: Bus) -> StepSummary:
    reasons = defaultdict(list)
    for row in rows:
        if not row.accepted:
            reasons[row.reason].append(bus.called(row.used_for))
    first = rows[0]
    used_for = [bus.called(row.used_for) for row in rows if row.accepted]
    return StepSummary(first.time, bus.called(first.moved), first.step_a, used_for, reasons)


def _meters(scope: PageScope) -> Variables | None:
    if not scope.live:
        return None
    meters = []
    for party in scope.bus.parties:
        heard = scope.health.get("meters", {}).get(party.meter, {"age_s": None, "readings": 0, "dropped": {}})
        age_s = heard["age_s"]
        state = (
            "not heard" if age_s is None else "silent" if age_s > scope.settings.alerts.silent_s else "live"
        )
        row = scope.finding and scope.finding.lead.share_of(party.name)
        covered = row.coverage_pct if row else None
        counts = heard["readings"], heard["dropped"], heard.get("gaps", 0), heard.get("missing", 0)
        meters.append(MeterState(party.meter, party.name, state, age_s, covered, *counts))
    return {"meters": meters}


def _alerts(scope: PageScope) -> Variables:
    """Alerts can be newer than the last window."""
    return sections.alerts(replace(scope, period=Period(-math.inf, math.inf)), MOST_ALERTS)


def _limits(scope: PageScope) -> Variables | None:
    week, rest = latest_verdicts(scope.archive, scope.bus.name)
    lines = compliance.lines(week + rest)
    return compliance.section(lines, scope.audience, explained=False)


def _mutes(scope: PageScope) -> Variables | None:
    if not scope.live:
        return None
    try:
        mutes = [
            mute for _, mute in current_mutes(scope.settings, scope.now) if mute.bus in (None, scope.bus.name)
        ]
    except RunError as error:
        return {"mutes": [], "problem": str(error)}
    return {"mutes": mutes, "problem": ""} if mutes else None


WHEN = ReportSection("when", "When?", _when)
SECTIONS: tuple[ReportSection[PageScope], ...] = (
    ReportSection("directions", "Levels, currents and directions", _directions),
    ReportSection("history", "Over time", _history),
    WHEN,
    ReportSection("download", "Download this period", lambda s: downloads.links(s, s.order, s.phase)),
    sections.SPECTRUM,
    sections.IMPEDANCE,
    ReportSection("pairs", "Recent load steps", _pairs),
    ReportSection("alerts", "Alerts", _alerts),
    ReportSection("mutes", "Muted for planned work", _mutes),
    ReportSection("limits", "Limits, over the last seven days", _limits),
    ReportSection("meters", "Meters", _meters),
    sections.ORDERS,
    indices.NEWEST,
)
