"""Three-wire metering, turned into what a meter with an artificial neutral and three CTs would read."""

from dataclasses import replace

import numpy as np

from harmd.engine.arrays import Phasors
from harmd.engine.frames import Detail, Frames

V1_FROM_V12_DEG = -30  # on a balanced bus


def to_line_to_neutral(frames: Frames) -> Frames:
    """From V12, V23 and V31 to the voltages against their centre, with angles against the new V1.

    The three close a triangle. Phasors therefore need only two of them, and magnitudes alone still give
    the distance from each corner to the centre exactly. P and Q are dropped: which voltage each phase's
    were formed with differs between meters, and only their sum has a meaning.
    """
    frames = _three_phases(frames)
    if frames.detail is not Detail.PHASORS:
        squares = frames.voltage.real**2
        corners = 2 * squares + 2 * np.roll(squares, 1, axis=1) - np.roll(squares, -1, axis=1)
        rms = np.sqrt(np.maximum(corners, 0)) / 3
        return replace(frames, voltage=rms.astype(np.complex128), detail=Detail.MAGNITUDES, power=None)
    sides = np.where(np.isnan(frames.voltage), _from_the_others(frames.voltage), frames.voltage)
    voltage = (sides - np.roll(sides, 1, axis=1)) / 3
    reference = np.full(len(frames), np.radians(V1_FROM_V12_DEG))
    if frames.orders[0] == 1:
        fundamental = voltage[:, 0, 0]
        reference = np.where(np.abs(fundamental) > 0, np.angle(fundamental), reference)
    turn = np.exp(-1j * np.outer(reference, frames.orders))[:, None, :]
    return replace(frames, voltage=voltage * turn, current=frames.current * turn)


def with_third_current(frames: Frames, phase: int) -> Frames:
    """The current of the phase without a CT is what the other two return. Without angles it is a gap."""
    frames = _three_phases(frames)
    absent = (np.arange(3) == phase)[:, None]
    third = _from_the_others(frames.current) if frames.detail is Detail.PHASORS else np.nan
    power = None if frames.power is None else np.where(absent, np.nan, frames.power)
    return replace(frames, current=np.where(absent, third, frames.current), power=power)


def _from_the_others(phasors: Phasors) -> Phasors:
    return -np.roll(phasors, 1, axis=1) - np.roll(phasors, -1, axis=1)


def _three_phases(frames: Frames) -> Frames:
    if not (lacking := 3 - frames.voltage.shape[1]):
        return frames

    def padded(values: Phasors) -> Phasors:
        return np.pad(values, ((0, 0), (0, lacking), (0, 0)), constant_values=np.nan)

    power = None if frames.power is None else padded(frames.power)
    return replace(frames, voltage=padded(frames.voltage), current=padded(frames.current), power=power)
