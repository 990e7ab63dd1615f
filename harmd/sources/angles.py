"""From a meter's angle convention to harmd's, and back: the one place for every source.

harmd's angles are of cosines, positive when leading, and against the L1 fundamental voltage. An angle a of
order h becomes such a one by these steps, in this order:

    positive when lagging    -a
    of sines                 a + (h - 1) 90 degrees
    against another zero     a + h (that zero's angle against the L1 fundamental voltage)

Where that last angle is not known, only P and Q can be had, or only magnitudes.
"""

from dataclasses import replace

import numpy as np

from harmd.config.angles import AngleConvention
from harmd.core.arrays import Phasors, Reals
from harmd.core.frames import Detail, Frames, polar

NOMINAL_RAD = {1: np.zeros(1), 2: np.radians([0, 180]), 3: np.radians([0, -120, 120])}  # of the phases
OWN_REFERENCE_DEG = 1e-3  # a fundamental whose angle stays this near zero is the reference


def given_phasors(rms: Reals, degrees: Reals, convention: AngleConvention) -> Phasors:
    """[..., V and I, phase, order], still in the meter's convention.

    A magnitude of exactly 0 has no angle and needs none. Nor does a voltage that is its current's reference.
    """
    degrees = np.where(rms == 0, 0, degrees)
    if convention.angle_reference == "same-order":
        degrees[..., 0, :, :] = 0
    return polar(rms, degrees)


def given_power(power: Phasors, convention: AngleConvention, *, from_angles: bool) -> Phasors:
    """P + jQ in harmd's convention, from the meter's own, or from the V I* of its `given_phasors`."""
    mirrored = convention.angle_positive == "lagging" if from_angles else convention.q_positive == "leading"
    return power.conj() if mirrored else power


def from_convention(frames: Frames, convention: AngleConvention, phase_rad: Reals | None = None) -> Frames:
    """Readings in harmd's convention, from ones that hold `given_phasors`, or P and Q as the meter gave them.

    `phase_rad` is each phase's fundamental voltage against L1's, [phase] or [reading, phase]. Without it,
    angles against each of three phases' own voltage give only P and Q.
    """
    if frames.detail is not Detail.PHASORS:
        power = None if frames.power is None else given_power(frames.power, convention, from_angles=False)
        return frames if power is frames.power else replace(frames, power=power)
    if convention.angle_positive == "lagging":
        frames = _mirrored(frames)
    frames = _between_sine_and_cosine(frames, convention, 1)
    match convention.angle_reference:
        case "common":
            return _against(frames, _fundamental(frames, frames.voltage[:, :1]).conj())
        case "own-phase":
            return _from_own_phase(frames, phase_rad)
        case "own-channel":
            return _from_own_channel(frames)
        case "same-order":
            return as_powers(replace(frames, voltage=np.abs(frames.voltage).astype(np.complex128)))
    return frames


def to_convention(frames: Frames, convention: AngleConvention) -> Frames:
    """What a meter of that convention would give. The inverse of `from_convention`."""
    if frames.detail is not Detail.PHASORS:
        return from_convention(frames, convention)
    match convention.angle_reference:
        case "own-phase":
            frames = _against(frames, _fundamental(frames, frames.voltage).conj())
        case "own-channel":
            v_zero, i_zero = (_fundamental(frames, part).conj() for part in (frames.voltage, frames.current))
            frames = _against(frames, v_zero, i_zero)
        case "same-order":
            current = frames.current * np.exp(-1j * np.angle(frames.voltage))
            frames = replace(frames, voltage=np.abs(frames.voltage).astype(np.complex128), current=current)
    frames = _between_sine_and_cosine(frames, convention, -1)
    return _mirrored(frames) if convention.angle_positive == "lagging" else frames


def reinterpreted(frames: Frames, decoded_as: AngleConvention, right: AngleConvention) -> Frames:
    """Readings that were decoded by one convention, as the `right` one would have given them."""
    if frames.detail is Detail.PHASORS:
        known = decoded_as.angle_reference == "own-phase"
        phase_rad = np.angle(frames.voltage[..., 0]) if known else None
        return from_convention(to_convention(frames, decoded_as), right, phase_rad)
    signs = [(c.angle_positive == "lagging", c.q_positive == "leading") for c in (decoded_as, right)]
    if frames.power is None or signs[0] == signs[1]:
        return frames
    return replace(frames, power=frames.power.conj())


def as_powers(frames: Frames) -> Frames:
    """With only what is known within each phase and order."""
    voltage, current = (np.abs(part).astype(np.complex128) for part in (frames.voltage, frames.current))
    power = frames.voltage * frames.current.conj()
    return replace(frames, voltage=voltage, current=current, detail=Detail.POWERS, power=power)


def is_reference(degrees: Reals) -> bool:
    """Whether these angles are all zero, as those of a reference are."""
    known = degrees[~np.isnan(degrees)]
    return bool(len(known) and (np.abs(known) < OWN_REFERENCE_DEG).all())


def _from_own_phase(frames: Frames, phase_rad: Reals | None) -> Frames:
    phases = frames.voltage.shape[1]
    if phase_rad is None and phases == 3:
        return as_powers(frames)
    zero = np.exp(1j * (NOMINAL_RAD[phases] if phase_rad is None else phase_rad))[..., None]
    return _against(frames, zero)


def _from_own_channel(frames: Frames) -> Frames:
    """The fundamentals' own angles must place the channels. If they too are zero, nothing does."""
    of_voltage, of_current = (_fundamental(frames, part) for part in (frames.voltage, frames.current))
    if np.isnan(of_voltage).all() or is_reference(np.angle(of_current, deg=True)):
        return replace(as_powers(frames), detail=Detail.MAGNITUDES, power=None)
    frames = _against(frames, of_voltage, of_current)
    if is_reference(np.angle(of_voltage[:, 1:], deg=True)):
        return _from_own_phase(frames, None)
    return _against(frames, of_voltage[:, :1].conj())


def _fundamental(frames: Frames, phasors: Phasors) -> Phasors:
    """[reading, phase, 1], of unit size. NaN where there is none, or it is zero and so has no angle."""
    first = phasors[..., :1]
    return np.where((np.abs(first) > 0) & (frames.orders[0] == 1), np.exp(1j * np.angle(first)), np.nan)


def _against(frames: Frames, zero: Phasors, of_current: Phasors | None = None) -> Frames:
    """Adds h times the angle of `zero`. Where the currents have their own, the fundamentals stay."""
    orders = frames.orders
    stays = (orders == 1) & (of_current is not None)
    voltage, current = (
        np.where((part == 0) | stays, part, part * np.exp(1j * np.angle(own) * orders))
        for part, own in (
            (frames.voltage, zero),
            (frames.current, zero if of_current is None else of_current),
        )
    )
    return replace(frames, voltage=voltage, current=current)


def _between_sine_and_cosine(frames: Frames, convention: AngleConvention, way: int) -> Frames:
    """`way` is 1 towards cosines. An angle within one order is the same for both."""
    if convention.angle_convention != "sine" or convention.angle_reference == "same-order":
        return frames
    turn = (way * 1j) ** (frames.orders - 1)
    return replace(frames, voltage=frames.voltage * turn, current=frames.current * turn)


def _mirrored(frames: Frames) -> Frames:
    return replace(frames, voltage=frames.voltage.conj(), current=frames.current.conj())
