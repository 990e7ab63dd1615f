"""Holds each meter's readings in time order, until the bus's watermark passes them.

The watermark passes a minute when every meter has passed its end, or when some meter is the stated lateness
beyond it. A stamp beyond the horizon proves nothing by itself, as it may come from a wrong clock. The bus
follows it only when all of its live meters have made the same leap, or when the rest have fallen silent.
"""

import math
from bisect import bisect_right
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from harmd.core.arrays import Ints, Phasors, Reals
from harmd.core.frames import Detail, Frames
from harmd.core.results import MINUTE_S

PERIOD_SAMPLES = 15  # the period is the median of this many intervals, so a few lost readings do not move it
HORIZON_S = 3600.0  # six times the longest period, so a longer interval is a gap or a wrong clock
TOLERANCE = 0.05  # of a period. A judgement: a ten-minute value may be stamped half a minute past its tick
SAME_TIME_S = 1e-3  # few meters stamp more finely, and a float's rounding is far less
MOST_BATCHES = 18  # joined as they come, so that few are left for the moment when all windows close
MOST_VALUES = 1_200_000  # about 40 MB: twenty minutes of 0.2 s readings with 50 orders
CLOCK_SKEW_S = (
    5.0  # how far apart two meters may see one event. A judgement, for clocks set by hand or by poll
)

LEAP_READINGS = 3  # from each meter, before a leap is believed: one or two stamps may just be garbled


@dataclass(eq=False)
class MeterBuffer:
    """`readings` starts with a few that were already used, which give the period and bridge a lost one."""

    readings: Frames | None = None
    arrivals: list[Frames] = field(default_factory=list)
    period_s: float = 0.0  # zero until two readings have been seen
    awaited: bool = True  # false once the bus has given up waiting for this meter
    mark: float = -np.inf  # its latest stamp when the bus last moved on
    screened: float = -np.inf  # the last stamp that was searched for wild values
    last_wild: Reals = field(default_factory=lambda: np.empty(0))  # their sizes in the last reading with any

    def add(self, frames: Frames, cutoff: float) -> dict[str, int]:
        """Keep the readings after `cutoff` that are new. Returns how many were dropped, by reason."""
        time = frames.time
        self.awaited = self.awaited or bool((time < cutoff + HORIZON_S).any())
        latest = max(cutoff, self.latest)
        if not len(time) or (latest < time[0] and time[-1] < np.inf and (time[1:] > time[:-1]).all()):
            self.arrivals += [frames] if len(time) else []
            return {}
        timed = np.isfinite(time)
        in_time = timed & (time > cutoff)
        fresh = frames[in_time & ~np.isin(time, self.times())]
        fresh = fresh[np.unique(fresh.time, return_index=True)[1]]
        if len(fresh):
            merged = _merge([fresh] if self.readings is None else [self.readings, fresh])
            self.readings = merged[np.argsort(merged.time)]
        counts = {
            "malformed": (~timed).sum(),
            "late": (timed & ~in_time).sum(),
            "duplicate": in_time.sum() - len(fresh),
        }
        return {reason: int(count) for reason, count in counts.items() if count}

    def times(self) -> Reals:
        if self.arrivals:
            self.readings = _merge(
                self.arrivals if self.readings is None else [self.readings, *self.arrivals]
            )
            self.arrivals = []
        return np.empty(0) if self.readings is None else self.readings.time

    def first_from(self, time: float) -> float:
        """The earliest stamp at or after `time`, or infinity."""
        if self.latest < time or not (self.readings or self.arrivals):
            return np.inf
        times = self.times()
        return float(times[times.searchsorted(time)])

    def measure_period(self, end: float, afresh: bool) -> None:
        """Update the period at the `end` of a minute. Unless `afresh`, it is kept while it is about right."""
        (period_s,) = self._periods([end])
        if period_s and (afresh or not self._fits(period_s)):
            self.period_s = period_s

    def minutes_at_period(self, ends: list[float]) -> int:
        """How many of the minutes that follow will keep the period."""
        kept = [self._fits(period_s) for period_s in self._periods(ends)]
        return [*kept, False].index(False)

    def _fits(self, period_s: float) -> bool:
        return not period_s or abs(period_s - self.period_s) <= TOLERANCE * self.period_s

    def _periods(self, ends: list[float]) -> list[float]:
        """From the readings up to the first at or after each end, or zero."""
        times = self.times()
        stops = [max(stop, 1) for stop in times.searchsorted(ends).tolist()]
        first = max(stops[0] - PERIOD_SAMPLES, 0)
        stamps = times[first : stops[-1] + 1]
        intervals, periods = (stamps[1:] - stamps[:-1]).tolist(), []
        for stop in stops:
            recent = sorted(intervals[max(stop - first - PERIOD_SAMPLES, 0) : stop - first])
            count = bisect_right(recent, HORIZON_S)
            periods.append(recent[(count - 1) // 2] if count else 0.0)
        return periods

    def last_until(self, time: float) -> float:
        """The latest stamp at or before `time`, or minus infinity."""
        times = self.times()
        count = int(times.searchsorted(time, "right"))
        return float(times[count - 1]) if count else -np.inf

    def release(self, time: float) -> None:
        """Let go of the readings that nothing after `time` needs."""
        self.mark = self.latest
        start = int(self.times().searchsorted(time)) - PERIOD_SAMPLES
        if self.readings is not None and start > 0:
            kept = (
                slice(start, None) if len(self.readings) > 2 * start else np.arange(start, len(self.readings))
            )
            self.readings = self.readings[kept]  # indexing by array copies, which frees the rest

    def limit(self) -> None:
        """Bound what waits. It grows only if this meter's clock is far ahead, so the furthest are dropped."""
        if len(self.arrivals) > MOST_BATCHES:
            self.times()
        if self.readings and self.readings.voltage.size > MOST_VALUES:
            # A quarter is freed, so that the next batch does not cause another copy.
            self.readings = self.readings[np.arange(MOST_VALUES // self.readings.voltage[0].size * 3 // 4)]

    @property
    def tolerance_s(self) -> float:
        """How far past the end of a slot a reading may be stamped, and still belong to it."""
        return max(SAME_TIME_S, TOLERANCE * self.period_s)

    @property
    def latest(self) -> float:
        newest = self.arrivals[-1] if self.arrivals else self.readings
        return -np.inf if newest is None or not len(newest) else float(newest.time[-1])


def _merge(batches: list[Frames]) -> Frames:
    """Join batches even if the meter changed what it sends. Readings of a rarer detail become gaps."""
    if len({batch.layout for batch in batches}) == 1:
        return Frames.join(batches)
    orders = np.unique(np.concatenate([batch.orders for batch in batches]))
    phases = max(batch.voltage.shape[1] for batch in batches)
    votes: Counter[Detail] = Counter()
    for batch in batches:
        votes[batch.detail] += int(np.isfinite(batch.voltage).any(axis=(1, 2)).sum())
    detail = max(votes, key=lambda detail: (votes[detail], detail))
    with_power = any(batch.detail == detail and batch.power is not None for batch in batches)
    return Frames.join([_recast(batch, orders, phases, detail, with_power) for batch in batches])


def _recast(frames: Frames, orders: Ints, phases: int, detail: Detail, with_power: bool) -> Frames:
    def spread(values: Phasors | None) -> Phasors:
        wide = np.full((len(frames), phases, len(orders)), np.nan, np.complex128)
        if values is not None and frames.detail == detail:
            wide[:, : values.shape[1], orders.searchsorted(frames.orders)] = values
        return wide

    return replace(
        frames,
        orders=orders,
        voltage=spread(frames.voltage),
        current=spread(frames.current),
        detail=detail,
        power=spread(frames.power) if with_power else None,
    )


def minute_of(time: float) -> float:
    """The end of the minute that holds `time`."""
    return math.ceil(time / MINUTE_S) * MINUTE_S


def is_ready(buffers: Sequence[MeterBuffer], done: float, end: float, lateness_s: float) -> bool:
    """Whether the bus may go on from `done` to `end`. Stops waiting for meters that are too late."""
    lateness_s += max(buffer.period_s for buffer in buffers)
    if HORIZON_S < end - done < math.inf and not _believes_leap(buffers, done, lateness_s):
        return False
    passed = [
        _has_reading(buffer, end) and (buffer.period_s or len(buffer.times()) > 1) for buffer in buffers
    ]
    behind = [buffer for buffer, has in zip(buffers, passed, strict=True) if buffer.awaited and not has]
    if any(passed) and not behind:
        return True
    if any(_has_reading(buffer, end + lateness_s) for buffer in buffers):
        for buffer in behind:
            buffer.awaited = False
        return True
    return _believes_leap(buffers, end, lateness_s)


def passed_until(buffers: Sequence[MeterBuffer], end: float) -> float:
    """For a bus that is ready for the minute with this `end`: how far it is ready with no more waiting."""
    stamps = [buffer.last_until(end + HORIZON_S) for buffer in buffers if buffer.awaited]
    return max(min(stamps, default=end), end)


def _believes_leap(buffers: Sequence[MeterBuffer], time: float, lateness_s: float) -> bool:
    leapt = [buffer for buffer in buffers if _has_leapt(buffer, time)]
    awaited = [buffer for buffer in buffers if buffer.awaited]
    if leapt and all(buffer in leapt for buffer in awaited or buffers):
        return True
    return any(
        buffer.latest - max(buffer.first_from(time + HORIZON_S), buffer.mark) > lateness_s for buffer in leapt
    )


def _has_reading(buffer: MeterBuffer, time: float) -> bool:
    return buffer.first_from(time) <= time + HORIZON_S


def _has_leapt(buffer: MeterBuffer, time: float) -> bool:
    if not time + HORIZON_S < buffer.first_from(time + buffer.tolerance_s) < math.inf:
        return False
    times = buffer.times()
    return len(times) - int(times.searchsorted(time + HORIZON_S)) >= LEAP_READINGS
