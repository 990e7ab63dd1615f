"""Whether a reading's parts belong together, for a meter that does not say when it refreshes."""

from collections import deque

import numpy as np

from harmd.engine.arrays import Phasors, Reals
from harmd.engine.frames import Frames

VOLTAGE_FLOOR, CURRENT_FLOOR = 0.001, 0.003  # of the fundamental: twice the error of IEC 61000-4-7 class I
LEAST_COHERENCE = 0.8  # |P + jQ| may be this much of V I, as a subgroup's rms holds more than its own line
HISTORY, LEAST_HISTORY = 32, 8  # readings from which a value's usual scatter is taken
SCATTERS = 6  # times its median move: 4 standard deviations, so that noise alone seldom tears a reading


class _Scatter:
    """Tells discrepancies from those that a meter always shows, such as an idle feeder's noise."""

    def __init__(self) -> None:
        self._past: deque[Reals] = deque(maxlen=HISTORY)

    def stands_out(self, discrepancy: Reals, allowed: Reals) -> bool:
        beyond = discrepancy > allowed
        if beyond.any() and len(self._past) >= LEAST_HISTORY:
            beyond &= discrepancy > SCATTERS * np.median(self._past, axis=0)
        self._past.append(np.nan_to_num(discrepancy))
        return bool(beyond.any())


class Tearing:
    """Judges one meter's readings by whether values moved materially, as a fast meter's bits always do."""

    def __init__(self, tolerance_pct: float) -> None:
        self._tolerance = tolerance_pct / 100
        self._moves, self._mismatches = _Scatter(), _Scatter()

    def is_torn(self, reading: Frames, again: Frames | None) -> bool:
        """`again` was read straight after `reading`, and is None if the meter had not refreshed."""
        volts, amperes = np.abs(reading.voltage), np.abs(reading.current)
        allowed = [self._allowed(volts, VOLTAGE_FLOOR), self._allowed(amperes, CURRENT_FLOOR)]
        torn = False
        if reading.power is not None:
            allowed.append(allowed[0] * amperes + allowed[1] * volts)
            apparent, product = np.abs(reading.power), volts * amperes
            mismatch = np.maximum(np.maximum(apparent - product, LEAST_COHERENCE * product - apparent), 0)
            torn = self._mismatches.stands_out(mismatch, allowed[2])
        if again is not None:
            torn |= self._moves.stands_out(np.abs(_values(again) - _values(reading)), np.array(allowed))
        return torn

    def _allowed(self, rms: Reals, floor: float) -> Reals:
        return self._tolerance * rms + floor * np.nan_to_num(rms[..., :1])


def _values(frames: Frames) -> Phasors:
    return np.array([part for part in (frames.voltage, frames.current, frames.power) if part is not None])
