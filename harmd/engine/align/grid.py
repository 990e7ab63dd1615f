"""Puts the readings of a bus's meters on one clock-aligned grid of slots.

A slot is as long as the slowest meter's period. It takes each meter's latest reading, or the mean of several
from a faster meter. Nothing stamped after a slot's end enters it, apart from a small tolerance.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from harmd.core.arrays import Array, Ints, Mask, Phasors, Reals
from harmd.core.frames import Detail, Frames
from harmd.engine.align.buffering import TOLERANCE, MeterBuffer

# From the 10 cycles of IEC 61000-4-30 to its ten minutes; each divides a minute or a window.
SLOT_LENGTHS_S = (0.2, 0.5, 1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30, 60, 120, 300, 600)
LARGEST_RMS = 1e7  # volts or amperes: anything larger is a meter's "no value" marker
# The oldest that a reading may be to bridge a lost one. A judgement: few loads switch within this time.
LONGEST_BRIDGE_S = 10.0
JITTER = 1.2  # the most by which polling stretches a period. A judgement
FINER = 0.55  # of a slot: a period near half of it, or less, gets a finer grid
NEARLY = 0.9  # of the period: the shortest slot for it, so that 3.1 s readings get 3 s slots


@dataclass(frozen=True)
class TimeGrid:
    """Value arrays are [slot, meter, phase, order], with NaN where nothing was measured."""

    time: Reals  # the end of each slot
    length_s: float
    orders: Ints  # starts with 1
    voltage: Phasors
    current: Phasors
    power: (
        Phasors | None
    )  # at every order from meters with POWERS, and at the first from some with MAGNITUDES
    details: list[Detail | None]  # None for a meter never heard from
    flags: Ints  # [slot, meter]
    fresh: Mask  # [slot, meter]: a reading of its own, not a bridge
    lag_s: Reals  # [minute]: how long before its slot's end a reading may have ended

    @property
    def minutes(self) -> int:
        """Each has the same number of slots. A slot that is longer counts as one minute."""
        return len(self.lag_s)

    def of_minutes(self, first: int, stop: int) -> "TimeGrid":
        """A view of some of the minutes."""
        if stop - first == self.minutes:
            return self
        each = len(self.time) // self.minutes
        own = slice(first * each, stop * each)
        power = None if self.power is None else self.power[own]
        return TimeGrid(
            self.time[own], self.length_s, self.orders, self.voltage[own], self.current[own], power,
            self.details, self.flags[own], self.fresh[own], self.lag_s[first:stop],
        )  # fmt: skip

    def against_voltage(self, columns: Ints) -> Phasors:
        """The currents of some orders, each turned so that its own voltage lies on the real axis."""
        voltage = self.voltage[..., columns]
        power = voltage * self.current[..., columns].conj()
        for meter, detail in enumerate(self.details):
            if detail == Detail.MAGNITUDES:
                power[:, meter] = np.nan
            elif detail == Detail.POWERS and self.power is not None:
                power[:, meter] = self.power[:, meter][..., columns]
        magnitude = np.abs(voltage)
        turned: Phasors = power.conj() * (1 / np.where(magnitude > 0, magnitude, np.inf))
        return turned


def slot_length(buffers: Sequence[MeterBuffer], present_s: float) -> float:
    """The grid for these meters. The present one is kept while it fits, so that jitter cannot flip it."""
    period = max(buffer.period_s for buffer in buffers)
    if present_s and (not period or FINER * present_s <= period <= JITTER * present_s):
        return present_s
    return float(next((s for s in SLOT_LENGTHS_S if s >= NEARLY * (period or 1)), SLOT_LENGTHS_S[-1]))


def align(
    buffers: Sequence[MeterBuffer], time: Reals, length_s: float, phases: int, minutes: int = 1
) -> TimeGrid:
    """The slots that end at `time`, and make up so many minutes."""
    heard = [buffer.readings for buffer in buffers if buffer.readings is not None]
    orders = heard[0].orders
    if orders[0] != 1 or len({frames.orders.tobytes() for frames in heard}) > 1:
        orders = np.unique(np.concatenate([[1], *(frames.orders for frames in heard)]))
    with_power = any(frames.power is not None for frames in heard)
    values = np.full((2 + with_power, len(time), len(buffers), phases, len(orders)), np.nan, np.complex128)
    flags, fresh = np.zeros(values.shape[1:3], np.int64), np.zeros(values.shape[1:3], bool)
    lag_s = np.zeros(minutes)
    for meter, buffer in enumerate(buffers):
        if (frames := buffer.readings) is None:
            continue
        if frames.voltage.shape[1:] == values.shape[3:] and (own := _on_grid(buffer, time, length_s)):
            for target, part in zip(values, _parts(frames), strict=False):
                target[:, meter] = part[own]
            flags[:, meter], fresh[:, meter] = frames.flags[own], True
            continue
        found, fresh[:, meter], parts, flags[found, meter] = _sample(frames, buffer.period_s, time, length_s)
        last = np.s_[len(time) // minutes - 1 :: len(time) // minutes]
        lag_s = np.maximum(lag_s, _distance(frames.time, time[last]) * fresh[last, meter])
        for target, part in zip(values, parts, strict=False):
            if part.shape == target[:, meter].shape:
                target[:, meter] = part
            else:
                given = np.arange(min(phases, part.shape[1]))
                target[:, meter][np.ix_(found, given, orders.searchsorted(frames.orders))] = part[:, :phases]
    for part, limit in zip(values, (LARGEST_RMS, LARGEST_RMS, LARGEST_RMS**2), strict=False):
        if np.fmax.reduce(np.abs(part.view(np.float64)), axis=None) > limit:
            part[(np.abs(part.real) > limit) | (np.abs(part.imag) > limit)] = np.nan
    details = [None if buffer.readings is None else buffer.readings.detail for buffer in buffers]
    power = values[2] if with_power else None
    return TimeGrid(time, length_s, orders, values[0], values[1], power, details, flags, fresh, lag_s)


def count_until(stamps: Reals, ends: Reals, tolerance_s: float) -> Ints:
    """How many stamps belong to each slot or an earlier one. Past its end, only the first has surely come."""
    return np.minimum(stamps.searchsorted(ends + tolerance_s, "right"), stamps.searchsorted(ends) + 1)


def _on_grid(buffer: MeterBuffer, time: Reals, length_s: float) -> slice | None:
    """The meter's readings, in the common case that they are the slots just as they stand."""
    stamps = buffer.times()
    first = int(stamps.searchsorted(time[0]))
    own = slice(first, first + len(time))
    return own if buffer.period_s == length_s and stamps[own].tobytes() == time.tobytes() else None


def _distance(stamps: Reals, time: Reals) -> Reals:
    """From each time to the nearest stamp."""
    after = stamps.searchsorted(time)
    distance: Reals = np.abs(stamps.take([after - 1, after], mode="clip") - time).min(axis=0)
    return distance


def _parts(frames: Frames) -> list[Array]:
    return [part for part in (frames.voltage, frames.current, frames.power) if part is not None]


def _sample(
    frames: Frames, period_s: float, time: Reals, length_s: float
) -> tuple[Ints, Mask, list[Array], Ints]:
    """The slots that the meter fills, whether each is fresh, and the values and flags of those filled."""
    period_s = period_s or length_s
    tolerance = TOLERANCE * period_s
    stop = count_until(frames.time, time, tolerance)
    age = np.where(stop > 0, time - frames.time[stop - 1], np.inf)
    reach = max(period_s, length_s) - tolerance / 2
    found = (age < reach + min(JITTER * period_s, LONGEST_BRIDGE_S)).nonzero()[0]
    parts, stop = _parts(frames), stop[found]
    if period_s > length_s / 2 or not len(found):
        return found, age < reach, [part[stop - 1] for part in parts], frames.flags[stop - 1]
    start = np.minimum(frames.time.searchsorted(time[found] - length_s + tolerance, "right"), stop - 1)
    counts = stop - start
    firsts = counts.cumsum() - counts
    members = np.arange(counts.sum()) + np.repeat(start - firsts, counts)
    means = [np.add.reduceat(part[members], firsts) / counts[:, None, None] for part in parts]
    return found, age < reach, means, np.bitwise_or.reduceat(frames.flags[members], firsts)
