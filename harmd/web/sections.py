"""The sections of a bus's page, below its answer."""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import groupby, islice
from typing import Any, NamedTuple

from harmd.config import Settings
from harmd.engine.results import Pair
from harmd.errors import RunError
from harmd.report import directions, indices, sections, verdicts
from harmd.report.charts.timeline import timeline
from harmd.report.digest import Digest
from harmd.report.period import Period
from harmd.report.period_study import study
from harmd.report.sections import Scope, Section, Variables
from harmd.sinks.mutes import current_mutes
from harmd.sinks.tables import COMPLIANCE, PAIR

MOST_STEPS = 6
MOST_ALERTS = 8


@dataclass(frozen=True)
class PageScope(Scope):
    order: str  # that the charts over time show
    hours: int
    history: Digest | None  # of that order
    health: Mapping[str, Any]
    settings: Settings
    now: float


class Step(NamedTuple):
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


def _history(scope: PageScope) -> Variables | None:
    if scope.history is None:
        return None
    chart = timeline(scope.history, scope.order, scope.colours, scope.zone)
    return {"charts": [chart] if chart else []}


def _directions(scope: PageScope) -> Variables | None:
    """What can be said of the last closed window while there are no shares."""
    window = scope.archive.latest_window(scope.bus.name)
    if window is None or (scope.finding and scope.finding.lead.known):
        return None
    return directions.measured(scope, study(scope.archive, scope.bus, Period.of_window(window.time)), [])


def _pairs(scope: PageScope) -> Variables:
    rows = scope.archive.rows(PAIR, scope.bus.name, last=MOST_STEPS * (len(scope.colours) + 1))
    by_step = groupby(reversed(rows), key=lambda row: row.time)
    return {"steps": [_step(list(step)[::-1]) for _, step in islice(by_step, MOST_STEPS)]}


def _step(rows: list[Pair]) -> Step:
    reasons = defaultdict(list)
    for row in rows:
        if not row.accepted:
            reasons[row.reason].append(row.used_for)
    first = rows[0]
    return Step(
        first.time, first.moved, first.step_a, [row.used_for for row in rows if row.accepted], reasons
    )


def _meters(scope: PageScope) -> Variables:
    meters = []
    for party in scope.bus.parties:
        heard = scope.health.get("meters", {}).get(party.meter, {"age_s": None, "readings": 0, "dropped": {}})
        age_s = heard["age_s"]
        state = (
            "not heard" if age_s is None else "silent" if age_s > scope.settings.alerts.silent_s else "live"
        )
        row = scope.finding and scope.finding.lead.share_of(party.name)
        covered = row.coverage_pct if row else None
        meters.append(
            MeterState(party.meter, party.name, state, age_s, covered, heard["readings"], heard["dropped"])
        )
    return {"meters": meters}


def _alerts(scope: PageScope) -> Variables:
    """Alerts can be newer than the last window."""
    return sections.alerts(replace(scope, period=Period(-math.inf, math.inf)), MOST_ALERTS)


def _limits(scope: PageScope) -> Variables | None:
    lines = verdicts.lines(scope.archive.latest(COMPLIANCE, scope.bus.name))
    return verdicts.section(lines, scope.audience, explained=False)


def _mutes(scope: PageScope) -> Variables | None:
    try:
        mutes = [
            mute for _, mute in current_mutes(scope.settings, scope.now) if mute.bus in (None, scope.bus.name)
        ]
    except RunError as error:
        return {"mutes": [], "problem": str(error)}
    return {"mutes": mutes, "problem": ""} if mutes else None


SECTIONS: tuple[Section[PageScope], ...] = (
    Section("directions", "Levels, currents and directions", _directions),
    Section("history", "Over time", _history),
    sections.SPECTRUM,
    sections.IMPEDANCE,
    Section("pairs", "Recent pairs", _pairs),
    Section("alerts", "Alerts", _alerts),
    Section("mutes", "Muted for planned work", _mutes),
    Section("limits", "Limits, over the last seven days", _limits),
    Section("meters", "Meters", _meters),
    sections.ORDERS,
    indices.NEWEST,
)
