"""The actual frequency of samples, and their harmonic phasors over whole cycles."""

import numpy as np
from numpy.typing import ArrayLike

from harmd.engine.arrays import Phasors, Reals
from harmd.engine.frames import HIGHEST_ORDER
from harmd.waveform.fourier import coefficients
from harmd.waveform.frequency import Track, follow
from harmd.waveform.samples import Samples

USABLE_BAND = 0.45  # of the rate; nearer to a half, an order cannot be told from its alias


def highest_order(rate_hz: float, nominal_hz: float) -> int:
    """The highest order that a sampling rate can give."""
    return min(HIGHEST_ORDER, int(USABLE_BAND * rate_hz / nominal_hz))


def lock(samples: Samples, nominal_hz: float) -> Track:
    """Follows the voltages, or the currents of a record that has none."""
    values = samples.voltage if np.isfinite(samples.voltage).any() else samples.current
    return follow(values, samples.rate_hz / nominal_hz)


def actual_frequency_hz(samples: Samples, nominal_hz: float) -> float:
    """The frequency that best fits all of `samples`. Use `Samples.between` for a part."""
    track = lock(samples, nominal_hz)
    inner = slice(1, -1) if len(track.turns) > 2 else slice(None)
    return float(np.polyfit(track.positions[inner], track.turns[inner], 1)[0] * samples.rate_hz)


def phasors_over(
    samples: Samples, start_s: ArrayLike, frequency_hz: ArrayLike, cycles: int, highest: int
) -> tuple[Phasors, Phasors]:
    """Rms voltage and current, [window, phase, order], for orders 1 to `highest`.

    Each window is `cycles` cycles of its `frequency_hz` from its `start_s`, which counts from the first
    sample; either may be one number. Angles are those of cosines at the window's start. A channel with a
    missing sample in a window is NaN there.
    """
    first: Reals = np.atleast_1d(np.asarray(start_s, np.float64)) * samples.rate_hz
    first, period = np.broadcast_arrays(first, samples.rate_hz / np.asarray(frequency_hz, np.float64))
    both = coefficients(np.concatenate([samples.voltage, samples.current]), first, period, cycles, highest)
    phases = len(samples.voltage)
    return both[:, :phases], both[:, phases:]
