"""The section "When?": each party's part of one order's level, by hour of day and day of week."""

import math
import threading
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from typing import NamedTuple
from zoneinfo import ZoneInfo

from harmd.core.results import WINDOW_S
from harmd.report.archive import MOSTLY, Archive
from harmd.report.period import Period

DAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
HOUR_S, DAY_S = 3600, 86400
EPOCH_HOUR = 72  # of the week: 1970 began on a Thursday
SHADES = 6  # the .shade-N classes in investigate.css; more cannot be told apart
KEPT_WEEKS = 16
MOST_SHARES_IN_PAGE = 60_000  # 30 days of a dozen parties; more would hold the page up, and get their own

# CROSS JOIN fixes the order of the loops, so that each share is one look-up in the table's key. A scan of the
# period would read every other order and phase too. A window counts in the hour that holds its middle.
# SQLite takes the bare w.time from the row that has the maximum.
_SUMS = f"""SELECT (CAST(w.time + ?4 - {WINDOW_S / 2} AS INTEGER) / {HOUR_S} + {EPOCH_HOUR}) % 168 AS hour,
        count(*), total(level_pct * level_pct), total(share_pct * level_pct * level_pct),
        total((status = 'measured') * level_pct * level_pct), max(share_pct * level_pct), w.time
    FROM "window" w CROSS JOIN contribution c ON c.bus = w.bus AND c.time = w.time
    WHERE w.bus = ?1 AND w.time > ?2 AND w.time <= ?3 AND party = ?5 AND phase = ?6 AND "order" = ?7
        AND share_pct IS NOT NULL AND level_pct > 0
    GROUP BY hour"""


class HourMean(NamedTuple):
    """One party in one hour of the week, over the windows in which it has a share."""

    windows: int
    level_pct: float  # the bus's, as an rms
    share_pct: float  # weighted by the square of the level, as every mean share is
    measured: bool

    @property
    def part_pct(self) -> float:
        """Of the fundamental."""
        return self.level_pct * self.share_pct / 100


@dataclass(frozen=True)
class WeekPattern:
    parties: dict[str, dict[int, HourMean]]  # by hour from Monday 00:00; only those with a share
    highest_windows: dict[str, float]  # the end of the one in which each party's part was largest

    @cached_property
    def highest_pct(self) -> float:
        return max(abs(mean.part_pct) for hours in self.parties.values() for mean in hours.values())

    @cached_property
    def days(self) -> dict[int, str]:
        """Those in which anyone has a share."""
        seen = {hour // 24 for hours in self.parties.values() for hour in hours}
        return {day: DAYS[day] for day in sorted(seen)}

    def shade(self, mean: HourMean) -> int:
        """From 0 to `SHADES`, on one scale for all parties."""
        return round(SHADES * abs(mean.part_pct) / (self.highest_pct or math.inf))

    def peak(self, party: str) -> int:
        hours = self.parties[party]
        return max(hours, key=lambda hour: hours[hour].part_pct)


def week_pattern(
    archive: Archive, bus: str, parties: Sequence[str], period: Period, order: str, phase: str, zone: ZoneInfo
) -> WeekPattern:
    stored = archive.stored_period(bus) or Period(0, 0)
    within = Period(max(period.start, stored.start), min(period.end, stored.end))
    sums: defaultdict[str, defaultdict[int, list[list[float]]]] = defaultdict(lambda: defaultdict(list))
    highest: dict[str, tuple[float, float]] = {}
    for part, offset_s in _constant_offsets(within, zone):
        for party in parties:
            values = (bus, part.start, part.end, offset_s, party, phase, order)
            for hour, *found, most, time in archive.records(_SUMS, *values):
                sums[party][hour].append(found)
                highest[party] = max(highest.get(party, (most, time)), (most, time))
    means = {party: {hour: _mean(hours[hour]) for hour in sorted(hours)} for party, hours in sums.items()}
    return WeekPattern(means, {party: time for party, (_, time) in highest.items()})


def _mean(sums: list[list[float]]) -> HourMean:
    windows, weight, weighted_share, measured = map(math.fsum, zip(*sums, strict=True))
    return HourMean(
        int(windows), math.sqrt(weight / windows), weighted_share / weight, measured > MOSTLY * weight
    )


def _constant_offsets(period: Period, zone: ZoneInfo) -> Iterator[tuple[Period, float]]:
    """The period, cut where the clocks change. Each part has the seconds by which they are ahead of UTC."""

    def offset_s(window_end: float) -> float:
        ahead = datetime.fromtimestamp(window_end - WINDOW_S / 2, zone).utcoffset()
        return ahead.total_seconds() if ahead else 0.0

    start, offset = period.start, offset_s(period.start + WINDOW_S)
    for day in range(int(period.start), int(period.end), DAY_S):
        ends = range(day + int(WINDOW_S), int(min(day + DAY_S, period.end)) + 1, int(WINDOW_S))
        if ends and (after := offset_s(ends[-1])) != offset:
            change = ends[bisect_left([offset_s(end) == after for end in ends], True)] - WINDOW_S
            yield Period(start, change), offset
            start, offset = change, after
    yield Period(start, period.end), offset


class KeptWeeks:
    """A browser asks every two seconds, so a pattern is kept until a window is added or restated."""

    def __init__(self, zone: ZoneInfo) -> None:
        self._zone = zone
        self._kept: dict[tuple[object, ...], WeekPattern] = {}
        self._lock = threading.Lock()

    def get(
        self, archive: Archive, bus: str, parties: Sequence[str], period: Period, order: str, phase: str
    ) -> WeekPattern:
        stored = archive.window_count(bus, period), *archive.restatements(bus, period)
        key = (bus, tuple(parties), period, order, phase, stored)
        with self._lock:
            found = self._kept.pop(key, None)
        found = found or week_pattern(archive, bus, parties, period, order, phase, self._zone)
        with self._lock:
            self._kept[key] = found
            if len(self._kept) > KEPT_WEEKS:
                del self._kept[next(iter(self._kept))]
        return found
