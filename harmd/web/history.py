"""One order and phase over any period: its sums from the store, and what the page's charts need of them.

A year has millions of rows. SQLite seeks those of the order and phase by their key and adds them up, a step
of the chart at a time. It does so without Python's lock, so the readings do not wait for it. The sums are
those of `report/statistics.py`, which says how a window is weighed.
"""

import threading
from datetime import datetime
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from harmd.core.arrays import Reals
from harmd.core.results import WINDOW_S
from harmd.core.site import UNMETERED, Bus
from harmd.core.wording import level, share
from harmd.report.archive import MOSTLY, Archive
from harmd.report.charts import HistoryChart
from harmd.report.findings import outward_interval
from harmd.report.period import Period
from harmd.report.sections import Scope
from harmd.report.statistics import OrderTally

KEPT_HISTORIES = 16
ZOOM = 4  # how many times shorter or longer a period becomes

# CROSS JOIN fixes the order of the loops, so that each row is sought by its whole key.
_STEP_SUMS = """WITH party(name) AS (VALUES {parties}),
    found AS (
        SELECT w.time, party, status, share_pct, share_low_pct, share_high_pct, level_pct, c.coverage_pct
        FROM "window" w CROSS JOIN party CROSS JOIN contribution c
        WHERE w.bus = ?1 AND w.time > ?2 AND w.time <= ?3
            AND c.bus = ?1 AND c.time = w.time AND party = name AND phase = ?4 AND "order" = ?5),
    weighed AS (
        SELECT time, seen, square * seen AS weight FROM (
            SELECT time, max(level_pct) * max(level_pct) AS square,
                CASE WHEN count(share_pct) THEN max(coverage_pct) ELSE 100 END AS seen
            FROM found GROUP BY time)
        WHERE square IS NOT NULL)
    SELECT NULL, total(weight), total(seen), 0, 0, 0 FROM weighed
    UNION ALL
    SELECT party, total(weight * (share_pct IS NOT NULL)),
        total(weight * (share_pct IS NOT NULL AND status = 'measured')), total(weight * share_pct),
        CASE WHEN count(share_low_pct) = count(share_pct) THEN total(weight * share_low_pct) END,
        CASE WHEN count(share_high_pct) = count(share_pct) THEN total(weight * share_high_pct) END
    FROM found CROSS JOIN weighed USING (time) GROUP BY party"""


class Histories:
    """A browser asks every two seconds, so a history is kept until a window of it is added or restated."""

    def __init__(self) -> None:
        self._kept: dict[tuple[object, ...], OrderTally] = {}
        self._lock = threading.Lock()

    def of(self, archive: Archive, bus: Bus, period: Period, order: str, phase: str) -> OrderTally:
        state = (archive.window_count(bus.name, period), *archive.restatements(bus.name, period))
        key = (bus.name, period, order, phase, *state)
        with self._lock:
            kept = self._kept.pop(key, None)
            self._kept[key] = kept or read_history(archive, bus, period, order, phase)
            if len(self._kept) > KEPT_HISTORIES:
                del self._kept[next(iter(self._kept))]
            return self._kept[key]


def read_history(archive: Archive, bus: Bus, period: Period, order: str, phase: str) -> OrderTally:
    """It has the sums of each step, but no percentiles."""
    tally, steps = OrderTally(order, period.steps, 0), _steps(period)
    parties = sorted(_parties(archive, bus, period))
    query = _STEP_SUMS.format(parties=", ".join(f"(?{6 + n})" for n in range(len(parties))))
    for place, step in enumerate(steps):
        values = (bus.name, step.start, step.end, phase, order, *parties)
        (_, weight, seen, *_), *rows = archive.records(query, *values)
        tally.set_step(place, weight, seen, {party: np.array(sums, np.float64) for party, *sums in rows})
    return tally


def _steps(period: Period) -> list[Period]:
    starts = (period.start + n * period.step_s for n in range(period.steps))
    return [Period(start, min(start + period.step_s, period.end)) for start in starts]


def _parties(archive: Archive, bus: Bus, period: Period) -> set[str]:
    """Today's, and former ones. Parties change only with the settings, so one window of each tells them."""
    query = "SELECT DISTINCT party FROM contribution WHERE bus = ? AND time = ?"
    spans = [each.period for each in archive.provenance(bus.name, period)]
    times = {time for span in spans for time in (span.start + WINDOW_S, span.end)}
    stored = {party for time in times for (party,) in archive.records(query, bus.name, time)}
    return {*stored, *(party.name for party in bus.parties), UNMETERED}


def address_time(seconds: float, zone: ZoneInfo) -> str:
    """Local time, with its offset only in the hour that occurs twice."""
    moment = datetime.fromtimestamp(seconds, zone)
    twice = moment.replace(fold=0).utcoffset() != moment.replace(fold=1).utcoffset()
    return moment.isoformat(timespec="minutes") if twice else f"{moment:%Y-%m-%dT%H:%M}"


def moves(period: Period, stored: Period) -> dict[str, Period | None]:
    """Where each of the buttons beside the charts leads, within the store. None if it leads nowhere."""

    def placed(start: float, windows: int) -> Period | None:
        length_s = WINDOW_S * min(max(windows, 1), stored.windows)
        start = max(min(start // WINDOW_S * WINDOW_S, stored.end - length_s), stored.start)
        return None if (moved := Period(start, start + length_s)) == period else moved

    def zoomed(windows: int) -> Period | None:
        return placed((period.start + period.end - WINDOW_S * windows) / 2, windows)

    windows = period.windows
    return {
        "Earlier": placed(2 * period.start - period.end, windows) if period.start > stored.start else None,
        "Later": placed(period.end, windows) if period.end < stored.end else None,
        "Zoom in": zoomed(windows // ZOOM),
        "Zoom out": zoomed(windows * ZOOM),
    }


def chart_data(scope: Scope, tally: OrderTally, chart: HistoryChart) -> dict[str, Any]:
    """For static/history.js. Across, the unit is one step. All figures that it shows are worded here."""
    period, zone, levels = chart.period, scope.zone, tally.levels_pct()
    edges = [period.start, *(step.end for step in _steps(period))]
    width = (period.end - period.start) / period.step_s
    return {
        "width": width,
        "edges": [address_time(edge, zone) for edge in edges],
        "times": [f"{datetime.fromtimestamp(edge, zone):%Y-%m-%d %H:%M %Z}" for edge in edges],
        "ticks": [{"at": tick.at / 100 * width, "label": tick.label} for tick in chart.ticks],
        "shareRange": [chart.share_scale.low, chart.share_scale.high],
        "level": _listed(levels),
        "levelWords": [
            "No readings" if pct is None else f"{level(pct)} of the fundamental" for pct in _listed(levels, 9)
        ],
        "parties": [_party_data(scope, tally, track.party) for track in chart.tracks],
    }


def _party_data(scope: Scope, tally: OrderTally, party: str) -> dict[str, Any]:
    sums = tally.parties[party]
    course = sums.course()
    return {
        "name": scope.bus.called(party),
        "colour": scope.colours[party],
        "part": _listed(tally.part_pct(party)),
        **dict(zip(("share", "low", "high"), map(_listed, course), strict=True)),
        "measured": (sums.measured > MOSTLY * sums.weight).tolist(),
        "words": [
            (share(pct), outward_interval(low, high))
            for pct, low, high in zip(*(_listed(each, 9) for each in course), strict=True)
        ],
    }


def _listed(values: Reals, decimals: int = 3) -> list[float | None]:
    return [None if np.isnan(value) else value for value in values.round(decimals).tolist()]
