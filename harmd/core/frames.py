"""Readings, as every source hands them to the engine.

Values are rms, primary and line to neutral. Angles follow the cosine convention, against the meter's own L1
fundamental voltage. A current runs the way its meter reads it: into the bus at an incomer, into the customer
on a feeder. What was not measured is NaN.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum, IntFlag
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from harmd.core.arrays import Ints, Mask, Phasors, Reals
from harmd.core.errors import InputError

HIGHEST_ORDER = 50
PHASES = ("L1", "L2", "L3")


class Detail(IntEnum):
    """What a meter gives for each harmonic, which decides what can be concluded from it."""

    MAGNITUDES = 0
    POWERS = 1
    PHASORS = 2


class Flag(IntFlag):
    """What a source knows to be wrong with a reading."""

    EVENT = 1  # the instrument saw a dip, swell or interruption: left out of everything
    TORN = 2  # its parts come from different refreshes of the meter: kept out of pairs
    WILD = 4  # set by the engine: it held a wild value, which is now NaN


@dataclass(frozen=True, slots=True)
class Frames:
    """A batch of one meter's readings. Value arrays are indexed [reading, phase, order].

    Phases count from L1. Unless `detail` is PHASORS, `voltage` and `current` hold magnitudes on the real
    axis, and with POWERS `power` holds P + jQ = V I*. A meter that gives P and Q, or an angle, for the
    fundamental alone has MAGNITUDES, and a `power` that is NaN at every other order.
    """

    meter: str
    time: Reals  # the end of each reading's period, in seconds since 1970 UTC
    orders: Ints  # ascending
    voltage: Phasors
    current: Phasors
    flags: Ints  # bits of Flag, per reading
    detail: Detail = Detail.PHASORS
    power: Phasors | None = None

    def __post_init__(self) -> None:
        shape, orders = self.voltage.shape, self.orders
        if orders.ndim != 1 or not len(orders) or orders[0] < 1 or orders[-1] > HIGHEST_ORDER:
            raise InputError(f'meter "{self.meter}": orders must lie between 1 and {HIGHEST_ORDER}')
        if (orders[1:] <= orders[:-1]).any():
            raise InputError(f'meter "{self.meter}": orders must ascend, with none repeated')
        if len(shape) != 3 or (shape[0], shape[2]) != (len(self.time), len(orders)) or not 0 < shape[1] <= 3:
            raise InputError(
                f'meter "{self.meter}": values have shape {shape}, but {len(self.time)} readings of 1 to 3 '
                f"phases and {len(orders)} orders were expected"
            )
        if self.current.shape != shape or (self.power is not None and self.power.shape != shape):
            raise InputError(f'meter "{self.meter}": voltages, currents and powers differ in shape')
        if self.flags.shape != self.time.shape:
            raise InputError(f'meter "{self.meter}": there must be one flag for each reading')

    @classmethod
    def from_phasors(
        cls,
        meter: str,
        time: ArrayLike,
        orders: ArrayLike,
        voltage: ArrayLike,
        current: ArrayLike,
        flags: ArrayLike | None = None,
    ) -> Self:
        """Readings with angles, as complex volts and amperes."""
        times = np.asarray(time, dtype=np.float64)
        return cls(
            meter,
            times,
            np.asarray(orders, dtype=np.int64),
            np.asarray(voltage, dtype=np.complex128),
            np.asarray(current, dtype=np.complex128),
            np.zeros(times.shape, np.int64) if flags is None else np.asarray(flags, dtype=np.int64),
        )

    @classmethod
    def from_magnitudes(
        cls,
        meter: str,
        time: ArrayLike,
        orders: ArrayLike,
        v_rms: ArrayLike,
        i_rms: ArrayLike,
        power: ArrayLike | None = None,
        flags: ArrayLike | None = None,
    ) -> Self:
        """Readings without angles. `power` is P + jQ in watts and vars, and NaN where it is not given."""
        frames = cls.from_phasors(meter, time, orders, v_rms, i_rms, flags)
        if power is None:
            return replace(frames, detail=Detail.MAGNITUDES)
        power = np.asarray(power, dtype=np.complex128)
        blank = np.isnan(power.real) & (power.imag == 0)  # a real NaN says nothing of Q
        frames = replace(frames, power=np.where(blank, complex(np.nan, np.nan), power))
        has_harmonics = not np.isnan(power.real[..., frames.orders > 1]).all()
        return replace(frames, detail=Detail.POWERS if has_harmonics else Detail.MAGNITUDES)

    @classmethod
    def join(cls, batches: Sequence[Self]) -> Self:
        """One batch from several of the same meter and `layout`."""
        first = batches[0]
        if len(batches) == 1:
            return first
        powers = [batch.power for batch in batches if batch.power is not None]
        return replace(
            first,
            time=np.concatenate([batch.time for batch in batches]),
            voltage=np.concatenate([batch.voltage for batch in batches]),
            current=np.concatenate([batch.current for batch in batches]),
            flags=np.concatenate([batch.flags for batch in batches]),
            power=np.concatenate(powers) if powers else None,
        )

    @property
    def layout(self) -> tuple[Detail, bool, int, bytes]:
        """Equal for batches that can be joined."""
        return self.detail, self.power is None, self.voltage.shape[1], self.orders.tobytes()

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, readings: slice | Mask | Ints) -> Self:
        power = None if self.power is None else self.power[readings]
        values = self.voltage[readings], self.current[readings], self.flags[readings]
        return type(self)(self.meter, self.time[readings], self.orders, *values, self.detail, power)


def polar(rms: Reals, degrees: Reals) -> Phasors:
    """Phasors from magnitudes and angles."""
    radians = np.radians(degrees)
    phasors = np.empty(radians.shape, np.complex128)
    np.multiply(rms, np.cos(radians), out=phasors.real)
    np.multiply(rms, np.sin(radians), out=phasors.imag)
    return phasors
