"""Keeps a minute's readings of the orders at which the bus voltage changes much from one to the next.

Such an order also changes within a reading, which makes the window's sums wrong. `shares/fast_loads` corrects
them, and for that it needs each phase's readings as the meter gave them. A calm bus keeps nothing.
"""

from dataclasses import dataclass

import numpy as np

from harmd.core.arrays import Array, Ints, Mask, Phasors, Reals, by_minute
from harmd.engine.align.grid import TimeGrid

SHORTEST_S = 0.5  # anything shorter is the 0.2 s window of IEC 61000-4-7, which defines a harmonic
FEWEST_READINGS = 4  # in a minute; fewer give no changes at lags 1 and 2 to compare
FAST_CHANGE = 0.07  # of the order's voltage; a smaller change hides under half a point of any share
LEAST_COHERENCE = 0.5  # a judgement: meter noise and rounding change a voltage, but no current with it


@dataclass(frozen=True)
class FastReadings:
    orders: Ints
    slot_s: float
    values: Array  # [V and I, slot, meter, order, phase], in single precision; currents flow into the party


def fast_readings(
    slots: TimeGrid, tracked: Ints, usable: Mask, present: Mask, polarity: Reals
) -> list[list[FastReadings]]:
    """For each minute, one record or none. `usable` is [minute, slot] and `present` is [slot, meter]."""
    found: list[list[FastReadings]] = [[] for _ in usable]
    if slots.length_s < SHORTEST_S or usable.shape[1] < FEWEST_READINGS:
        return found
    columns = np.flatnonzero(np.isin(slots.orders, tracked))
    voltage = by_minute(slots.voltage.take(columns, axis=3), len(usable))
    for minute in np.flatnonzero(_changes_fast(voltage).any(axis=1)).tolist():
        own = np.arange(usable.shape[1])[usable[minute]] + minute * usable.shape[1]
        meters = present[own].any(axis=0)
        own = own[(present[own] == meters).all(axis=1)]
        if len(own) < FEWEST_READINGS or not meters.any():
            continue
        both = np.array([slots.voltage[own], slots.current[own] * polarity[:, None, None]])[..., columns]
        both = np.where(meters[:, None, None], both, 0)
        fast = _changes_fast(both[:1])[0] & _is_coherent(both) & np.isfinite(both).all(axis=(0, 1, 2, 3))
        if fast.any():
            values = both[..., fast].swapaxes(3, 4).astype(np.complex64, order="C")
            found[minute] = [FastReadings(slots.orders[columns[fast]], slots.length_s, values)]
    return found


def _changes_fast(voltage: Phasors) -> Mask:
    """[minute, order], from [minute, slot, meter, phase, order]. A step or a wild value does not count."""

    def power(phasors: Phasors) -> Reals:
        largest: Reals = np.fmax.reduce(phasors.real**2 + phasors.imag**2, axis=(2, 3), initial=0)
        return largest

    large = power(np.diff(voltage, axis=1)) > FAST_CHANGE**2 * power(voltage[:, 1:])
    fast: Mask = 2 * large.sum(axis=1) > large.shape[1]  # most of the changes
    return fast


def _is_coherent(both: Phasors) -> Mask:
    """[order]: whether some meter's current changes with its voltage."""
    voltage, current = np.diff(both, axis=1)
    shared = np.abs((current * voltage.conj()).sum(axis=(0, 2))) ** 2
    apart = (np.abs(voltage) ** 2).sum(axis=(0, 2)) * (np.abs(current) ** 2).sum(axis=(0, 2))
    coherent: Mask = (shared > LEAST_COHERENCE * apart).any(axis=0)
    return coherent
