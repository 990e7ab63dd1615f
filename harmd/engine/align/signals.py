"""Turns the meters' slots into each party's voltage and current, with the remainder by Kirchhoff's law.

A metered party keeps its own meter's voltage, which is simultaneous with its current whatever the clocks say.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from harmd.core.arrays import TINY, Ints, Mask, Phasors, Reals, by_minute
from harmd.core.components import Basis
from harmd.core.frames import Detail, Flag
from harmd.core.roster import Roster
from harmd.engine.align.grid import TimeGrid


@dataclass
class Signals:
    """Consecutive slots. Currents flow from the bus into the party. What is absent is zero."""

    time: Reals
    present: Mask  # [slot, party]; the remainder is present when every meter is
    closed: Mask  # [slot, party]: not switched out
    torn: Mask  # [slot]
    marked: Mask  # [slot], flagged by an instrument
    level_pu: Reals  # [slot, meter and phase], NaN where absent
    v1: Reals  # [slot, party], the fundamental voltage, as a mean of the phases
    i1: Phasors  # [slot, party], against that voltage; an absent meter keeps its last value
    unbalance: Phasors  # [slot, party, V and I, negative and zero sequence] of the fundamental, or zero
    values: Reals  # [slot, party, order, 4 x component]: see `observables`

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, slots: slice | Ints) -> Self:
        return type(self)(**{name: values[slots] for name, values in vars(self).items()})

    def copy_from(self, start: int) -> Self:
        """The slots from `start` on, without keeping the earlier ones in memory."""
        return type(self)(**{name: values[start:].copy() for name, values in vars(self).items()})

    def followed_by(self, later: Self) -> Self:
        joined = {name: np.concatenate([values, getattr(later, name)]) for name, values in vars(self).items()}
        return type(self)(**joined)


def observe(
    slots: TimeGrid, roster: Roster, basis: Basis, tracked: Ints, last_i1: Phasors, is_open: Mask
) -> tuple[Signals, Phasors]:
    """The signals, and the [slot, party, order, V then I of each component] phasors behind them.

    `last_i1` is each meter's latest fundamental current before these slots.
    """
    columns = slots.orders[:-1].searchsorted([1, *tracked.tolist()])  # an order not given gets a neighbour
    voltage, current, spare = _phasors(slots, columns, basis.angles)
    current *= roster.polarity[:, None, None]
    present, known = _availability(np.isfinite(voltage + current), slots.minutes)
    lost_an_order = ~known.all(axis=1)  # it reads as zero, which no comparison may take for a change
    known[:, 1:] &= slots.orders[columns[1:]] == tracked
    all_present = present.all()
    if not (all_present and known.all()):
        keep = present[:, :, None, None] & known[:, None, None]
        voltage, current, spare = (np.where(keep, part, 0) for part in (voltage, current, spare))

    has_sequences = basis.angles and voltage.shape[2] == 3
    if has_sequences:
        turn = _to_positive_sequence(voltage[..., 0], basis, np.array([1, *tracked.tolist()]))
        voltage, current = voltage * turn, current * turn
    count = len(roster.meters) if all_present else np.maximum(present.sum(axis=1), 1)[:, None, None, None]
    voltage = np.concatenate([voltage, voltage.sum(axis=1, keepdims=True) / count], axis=1)
    current = np.concatenate([current, -current.sum(axis=1, keepdims=True)], axis=1)
    magnitude = np.abs(voltage[..., 0])
    i1 = (current[..., 0] * voltage[..., 0].conj() / np.maximum(magnitude, TINY)).mean(axis=2)
    if not all_present:
        i1[:, :-1] = _held(i1[:, :-1], present, last_i1)
    i1[:, -1] = -i1[:, :-1].sum(axis=1)

    unbalance = np.zeros((*i1.shape, 2, 2), np.complex128)
    if has_sequences:
        fundamentals = np.stack([voltage[..., None, :, 0], current[..., None, :, 0]], axis=2)
        unbalance[..., : basis.size - 1] = (fundamentals * basis.to_components[1:]).sum(axis=-1)

    by_phase = np.concatenate([voltage[..., 1:], current[..., 1:]], axis=2).swapaxes(2, 3)
    components = by_phase.reshape(slots.minutes, -1, voltage.shape[2]) @ basis.to_components.T
    phasors = components.reshape(*by_phase.shape[:3], 2 * basis.size)
    flags = np.bitwise_or.reduce(slots.flags, axis=1)
    signals = Signals(
        time=slots.time,
        present=np.concatenate([present, present.all(axis=1, keepdims=True)], axis=1),
        closed=np.concatenate([~is_open, np.ones((len(flags), 1), bool)], axis=1),
        torn=((flags & Flag.TORN.value) > 0) | (((flags & Flag.WILD.value) > 0) & lost_an_order),
        marked=(flags & Flag.EVENT.value) > 0,
        level_pu=np.abs(slots.voltage[..., 0]).reshape(len(flags), -1) / roster.bus.phase_voltage_v,
        v1=magnitude.mean(axis=2),
        i1=i1,
        unbalance=unbalance,
        values=observables(phasors, spare[..., 1:], basis.angles),
    )
    return signals, phasors


def observables(phasors: Phasors, spare: Reals, angles: bool) -> Reals:
    """What a pair compares between its sides.

    With angles: the real and imaginary parts of each component of V, then of I. Without: |V|^2, P, Q and
    |I|^2, each for every phase.
    """
    if angles:
        return phasors.view(np.float64)
    voltage, current = np.split(phasors, 2, axis=-1)
    power = voltage * current.conj()
    squared = np.abs(current) ** 2
    squared[:, :-1] += spare.swapaxes(2, 3)
    return np.concatenate([voltage.real**2, power.real, power.imag, squared], axis=-1)


def _to_positive_sequence(v1: Phasors, basis: Basis, orders: Ints) -> Phasors:
    """[slot, meter, 1, order]: turns the angles from L1's fundamental to that of the positive sequence.

    An unbalanced step turns L1 by more or less than the others, and theory.md, equation 4.2 holds only for
    their mean. Where the phases rotate the other way, the angles stay as they are.
    """
    positive, negative = ((v1 * pattern).sum(axis=2) for pattern in basis.to_components[:2])
    angle = np.where(np.abs(positive) > np.abs(negative), np.angle(positive), 0)
    return np.asarray(np.exp(-1j * angle[..., None, None] * orders))


def _phasors(slots: TimeGrid, columns: Ints, angles: bool) -> tuple[Phasors, Phasors, Reals]:
    """Each meter's V and I, and the part of its |I|^2 that a mean P and Q leave unexplained.

    Without angles each V is laid on the real axis, and I keeps its angle to it.
    """
    voltage, current = slots.voltage.take(columns, axis=3), slots.current.take(columns, axis=3)
    if blind := [meter for meter, detail in enumerate(slots.details) if detail == Detail.MAGNITUDES]:
        current[:, blind] = np.nan
    if angles:
        return voltage, current, np.zeros(voltage.shape)
    aligned = np.where(np.isnan(current), np.nan, slots.against_voltage(columns))
    return np.abs(voltage).astype(np.complex128), aligned, np.abs(current) ** 2 - np.abs(aligned) ** 2


def _availability(finite: Mask, minutes: int) -> tuple[Mask, Mask]:
    """From [slot, meter, phase, order]: the whole readings, and [slot, order]: those given by every meter.

    An order is given by a meter that has it in most of the minute's readings.
    """
    if finite.all():
        return finite[:, :, 0, 0], finite[:, 0, 0].copy()
    finite = by_minute(np.asarray(finite.all(axis=2)), minutes)
    alive = finite[..., :1]
    known = (2 * (finite & alive).sum(axis=1) >= alive.sum(axis=1)).all(axis=1)
    whole = (finite | ~known[:, None, None]).all(axis=3)
    return whole.reshape(-1, whole.shape[2]), known.repeat(whole.shape[1], axis=0)


def _held(values: Phasors, present: Mask, before: Phasors) -> Phasors:
    latest = np.maximum.accumulate(np.where(present, np.arange(1, len(values) + 1)[:, None], 0))
    return np.take_along_axis(np.concatenate([before[None], values]), latest, axis=0)
