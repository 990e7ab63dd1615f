"""Finds a wrong angle convention, and names the setting that mends it.

A wrong reference leaves patterns that no bus has, such as three voltages in phase. A wrong sign leaves none,
as the mirror image of a bus is a bus whose phases rotate the other way. It shows against the other meters,
which see the same voltage and must balance the same currents; or, where all share it, in load steps that make
the supply look capacitive at the fundamental, which no resonance can do.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import Self

import numpy as np

from harmd.core.arrays import TINY, Ints, Mask, Phasors, Reals
from harmd.core.frames import Detail
from harmd.core.roster import Roster
from harmd.engine.align.grid import TimeGrid

IN_SERVICE_PU = 0.5  # of the nominal voltage: a dead bus's induced voltages may have any angles
# Of the fundamental: about the errors of two class II instruments over a few orders.
VISIBLE_DISTORTION = 0.004
EXACT_RAD = 2e-5  # a thousandth of a degree: no measured angle stays so near zero, only a reference's
IN_PHASE = 0.99  # of the squares in the zero sequence: phases within about 7 degrees of one another
# Likewise for harmonics, in voltage and current at once. One single-phase load puts a third of its current's
# squares there, and two put two thirds.
MOSTLY_IN_PHASE = 0.9
STEADY = 0.9  # the length of the mean of unit phasors: their angles spread by about 25 degrees
FEWEST_ORDERS = 2  # that must show a pattern. A judgement: one may be a resonance of the zero sequence
EXPLAINED = 0.25  # of a mismatch may stay once a convention is undone. A judgement: clocks and VTs leave some
SIMPLER = 2  # times the best mismatch, within which fewer changes are preferred. A judgement
MAIN_CURRENT = 0.1  # of the largest. A judgement: an earthing transformer's, which are in phase, is less

FEWEST_STEPS = 12  # as many as make a vote on a CT's direction sure
SURE_REACTANCE = 6.0  # standard errors: the test is made every window for years, with errors not normal
LEAST_X_TO_R = 0.25  # that of a thin cable
FITTED = 0.7  # of the voltage's changes, in squares, that the steps must explain. A judgement
ACTIVE_STEPS = 1 / 3  # must be mainly of P: a compensator that follows the voltage has none. A judgement
REWEIGHTINGS = 3  # only the reactance's sign is wanted
OUTLYING = 9.0  # times the median squared misfit, where a step's weight halves

_SIGN = 'angle_positive = "lagging"'
_SINE = 'angle_convention = "sine"'
_OWN_CHANNEL = 'angle_reference = "own-channel"'
_Q_SIGN = 'q_positive = "leading"'
_OR_BACK = "or the default if that is set now"


@dataclass(frozen=True)
class MeanPhasors:
    """Means, [meter, phase, order], against the L1 fundamental voltage. NaN for a meter without angles."""

    orders: Ints
    voltage: Phasors
    current: Phasors
    steadiness: Reals  # [meter]: 1 if the angle of that voltage, as it was given, stays the same

    @classmethod
    def of(cls, slots: TimeGrid, columns: Ints, weight: Reals, meters: Ints) -> Self:
        """`weight` is [slot, meter, 1, 1], and sums to 1 over the slots."""
        orders, angle = slots.orders[columns], np.angle(slots.voltage[:, :, :1, :1])
        turned = weight * np.exp(-1j * angle * orders) if angle.any() else weight
        given = np.where([detail is Detail.PHASORS for detail in slots.details], 1, np.nan)[:, None, None]
        voltage, current = (
            ((part[..., columns] * turned).sum(axis=0, where=weight > 0) * given)[meters]
            for part in (slots.voltage, slots.current)
        )
        steadiness = np.abs((np.exp(1j * angle) * weight).sum(axis=0, where=weight > 0))[meters, 0, 0]
        return cls(orders, voltage, current, steadiness)


def wrong_sign(has_angles: bool) -> str:
    """The way out, for a meter that gives angles or one that gives P and Q."""
    return f"Set {_SIGN if has_angles else f'{_Q_SIGN} ({_SIGN} if its Q comes from angles)'}, {_OR_BACK}"


def convention_faults(
    means: MeanPhasors, meters: Ints, roster: Roster, simultaneous: bool
) -> Iterator[tuple[int, str]]:
    """By place in `meters`. `simultaneous` says that their means cover nearly the same time."""
    volts = roster.bus.phase_voltage_v
    sound = np.abs(means.voltage[..., 0]).min(axis=1) > IN_SERVICE_PU * volts
    for at in np.flatnonzero(sound).tolist():
        if found := _wrong_reference(means, at, volts):
            sound[at] = False
            yield at, f'wrong angle reference: {found[0]}. Set angle_reference = "{found[1]}"'
    if simultaneous and sound.sum() > 1:
        yield from _against_the_others(means, sound, meters, roster)


def _wrong_reference(means: MeanPhasors, at: int, volts: float) -> tuple[str, str] | None:
    """What shows in one meter's own readings, and the reference that would explain it."""
    voltage, current, phases = means.voltage[at], means.current[at], means.voltage.shape[1]
    v_zero, i_zero = (_is_exactly_zero(part[:, 1:]) for part in (voltage, current))
    if v_zero and not i_zero:
        return "its harmonic voltages all have an angle of 0", "same-order"
    # On one phase, a resistor's angle may be rounded to 0.
    if phases > 1 and _is_exactly_zero(current[:, :1], fewest=1) and not i_zero:
        return "its fundamental currents have an angle of exactly 0", "own-channel"
    if phases > 1 and _in_phase(voltage[:, 0]) > IN_PHASE:
        return "its voltages are in phase (unless one phase is wired to all its inputs)", "own-phase"
    if phases < 3:  # with three, the engine finds its own reference
        return ("the angle of its L1 voltage drifts", "common") if means.steadiness[at] < STEADY else None
    turning, visible = _turning(means.orders), _visible(means, volts)[at]
    v_alike, i_alike = (_in_phase(part) > MOSTLY_IN_PHASE for part in (voltage, current))
    is_main = np.abs(current[:, 0]).sum() > MAIN_CURRENT * np.nanmax(
        np.abs(means.current[..., 0]).sum(axis=1), initial=0
    )
    if is_main and _in_phase(current[:, 0]) > IN_PHASE and (turning & i_alike).sum() >= FEWEST_ORDERS:
        return "its currents are in phase, though its voltages are not", "same-order"
    if (visible & v_alike & i_alike).sum() >= FEWEST_ORDERS and v_alike[visible].all():
        return "its harmonics are alike on all phases, though its fundamentals are not", "own-channel"
    return None


def shows_reference(means: MeanPhasors, volts: float) -> bool:
    """Whether harmonics against their own channel's fundamental would have been found."""
    return means.voltage.shape[1] == 3 and bool((_visible(means, volts).sum(axis=1) >= FEWEST_ORDERS).any())


def _turning(orders: Ints) -> Mask:
    """Orders 5, 7, 11, 13 and so on, which rotate with or against the phases."""
    turning: Mask = (orders % 6 == 5) | ((orders % 6 == 1) & (orders > 1))
    return turning


def _visible(means: MeanPhasors, volts: float) -> Mask:
    """[meter, order]: those of them whose voltage is beyond one instrument's errors."""
    beyond: Mask = np.abs(means.voltage).mean(axis=1) > VISIBLE_DISTORTION / 2 * volts
    return _turning(means.orders) & beyond


def _is_exactly_zero(phasors: Phasors, fewest: int = FEWEST_ORDERS) -> bool:
    """Of the angles of [phase, order]. A magnitude of 0 has none."""
    given = np.abs(phasors) > 0
    return bool(given.all(axis=0).sum() >= fewest and (np.abs(np.angle(phasors[given])) < EXACT_RAD).all())


def _in_phase(phasors: Phasors) -> Reals:
    """The zero sequence's part of the squares, over the first axis."""
    part: Reals = np.abs(phasors.mean(axis=0)) ** 2 / ((np.abs(phasors) ** 2).mean(axis=0) + TINY)
    return part


def _against_the_others(
    means: MeanPhasors, sound: Mask, meters: Ints, roster: Roster
) -> Iterator[tuple[int, str]]:
    """The meters of a bus see one voltage. The one believed rotates forwards, and has most others with it."""
    places = np.flatnonzero(sound)
    shared = np.isfinite(means.voltage[places]).all(axis=(0, 1))
    voltage, orders = means.voltage[places][..., shared], means.orders[shared]
    phases = voltage.shape[1]
    apart = np.linalg.norm(voltage[:, None, :, 1:] - voltage[..., 1:], axis=(2, 3))
    visible = VISIBLE_DISTORTION * roster.bus.phase_voltage_v * phases**0.5
    if apart.max() <= visible:
        return
    backwards = (voltage[:, 1, 0].imag > 0) if phases == 3 else np.zeros(len(places), bool)
    believed = np.lexsort((~roster.is_utility[meters[places]], (apart > visible).sum(axis=1), backwards))[0]
    right = voltage[believed, :, 1:]
    for at in np.flatnonzero(apart[believed] > visible).tolist():
        tried = [
            (keys, float(np.linalg.norm(undone[:, 1:] - right)))
            for keys, undone in _undone(voltage[at], orders)
            if phases < 3 or (_SIGN in keys) == (backwards[at] != backwards[believed])
        ]
        best = min(left for _, left in tried)
        keys, left = min((each for each in tried if each[1] <= SIMPLER * best), key=lambda each: len(each[0]))
        mismatch = apart[believed, at]
        if _SIGN in keys and phases == 3:  # L2 and L3 exchanged look much the same
            mismatch = min(mismatch, np.linalg.norm(voltage[at, [0, 2, 1], 1:] - right))
        if mismatch > visible and left < EXPLAINED * mismatch:
            other = roster.meters[meters[places[believed]]]
            text = f'wrong angle convention: its harmonic voltages are not as meter "{other}" gives them'
            yield int(places[at]), f"{text}. They agree with {' and '.join(keys)}, {_OR_BACK}"


def _undone(voltage: Phasors, orders: Ints) -> Iterator[tuple[list[str], Phasors]]:
    """Each set of keys, and what it would make of one meter's [phase, order] voltages."""
    for chosen in product((False, True), repeat=3):
        undone = voltage.conj() if chosen[0] else voltage
        if chosen[1]:
            undone = undone * 1j ** (orders - 1)
        if chosen[2]:
            undone = undone * np.exp(1j * np.angle(undone[:, :1]) * orders)
        yield [key for key, is_so in zip((_SIGN, _SINE, _OWN_CHANNEL), chosen, strict=True) if is_so], undone


def looks_capacitive(steps: Phasors, supply_a: complex, backwards: bool, proof: float) -> bool:
    """Whether the supply has a negative reactance at the fundamental, as only a wrong sign can give it.

    `steps` is [step, the change in its current and the voltage's relative rise]. A compensator that follows
    the voltage could feign the same, so the phases must rotate `backwards`, or else the bus's current must
    lead and the steps be those of loads.
    """
    if len(steps) < FEWEST_STEPS or supply_a.real <= 0:
        return False
    change, drop = steps[:, 0], -steps[:, 1].real
    are_loads = (np.abs(change.real) > np.abs(change.imag)).mean() >= proof * ACTIVE_STEPS
    if not (backwards or (are_loads and (supply_a.imag > 0 or proof < 1))):
        return False
    # drop = R Re(dI) - X Im(dI)
    terms, weight = np.column_stack([change.real, -change.imag]), np.ones(len(steps))
    for _ in range(REWEIGHTINGS + 1):
        normal = (terms.T * weight) @ terms
        if np.linalg.matrix_rank(normal) < 2:  # steps of one power factor cannot tell X from R
            return False
        inverse = np.linalg.inv(normal)
        resistance, reactance = inverse @ (terms.T * weight) @ drop
        left = (drop - terms @ [resistance, reactance]) ** 2
        weight = 1 / (1 + left / (OUTLYING * np.median(left) + TINY))
    error = np.sqrt(weight @ left / max(weight.sum() - 2, 1) * inverse[1, 1])
    return bool(
        -reactance > proof * max(SURE_REACTANCE * error, LEAST_X_TO_R * abs(resistance))
        and 1 - weight @ left / (weight @ drop**2 + TINY) > proof * FITTED
    )
