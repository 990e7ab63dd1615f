"""The angles between the phases, for a meter that gives each angle against its own phase's voltage.

Its registers say nothing of them, and 120 degrees will not do: an unbalance of 2 % turns a phase by up to 2
degrees, and order h by h times that. They follow from the line voltages. Without those, the reading keeps
only what is known within each phase.
"""

from dataclasses import replace

import numpy as np

from harmd.core.arrays import Phasors, Reals
from harmd.core.frames import Frames
from harmd.sources.angles import NOMINAL_RAD, as_powers

CLOSURE_RAD = np.radians(
    3
)  # what a distortion of 10 %, in orders that are not read, adds to the three angles


def with_phase_angles(reading: Frames, line_v: Reals) -> Frames:
    """From one `reading` whose phases were set 120 degrees apart, and the rms of V12, V23 and V31.

    The three angles are found one by one, so their sum checks the registers. Its excess over a full turn
    comes from what the line voltages have in common, such as unread orders, and is taken off each alike.
    """
    own = np.abs(reading.voltage[0, :, 0])
    following = np.roll(own, -1)
    fundamental_squares = line_v**2 - line_squares(reading.voltage[0, :, 1:])
    with np.errstate(divide="ignore", invalid="ignore"):
        # cos(a12) = (V1^2 + V2^2 - V12^2) / (2 V1 V2), the law of cosines
        between = np.arccos((own**2 + following**2 - fundamental_squares) / (2 * own * following))
    excess = between.sum() - 2 * np.pi
    if not abs(excess) <= CLOSURE_RAD:
        return as_powers(reading)
    between -= excess / 3
    return turned(reading, np.array([0, -between[0], between[2]]) - NOMINAL_RAD[3])


def line_squares(voltage: Phasors) -> Reals:
    """The squared rms of V12, V23 and V31 over the orders given, from [phase, order]."""
    return np.asarray(np.nansum(np.abs(voltage - np.roll(voltage, -1, axis=0)) ** 2, axis=1))


def turned(frames: Frames, by_rad: Reals) -> Frames:
    """With each phase moved in time, by an angle of the fundamental."""
    turn = np.exp(1j * np.outer(by_rad, frames.orders))
    return replace(frames, voltage=frames.voltage * turn, current=frames.current * turn)
