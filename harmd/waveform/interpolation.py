"""The values of a band-limited signal between its samples."""

import numpy as np

from harmd.engine.arrays import Reals

REACH = 24  # samples either side; with this taper the gain is within 0.02 % up to 0.44 of the rate
KAISER_BETA = 8.0

_DISTANCES = np.linspace(-REACH, REACH, 4097)
_TAPER = np.kaiser(len(_DISTANCES), KAISER_BETA)


def interpolate(values: Reals, positions: Reals) -> Reals:
    """[channel, sample] at fractional sample numbers, by a windowed sinc.

    Within REACH samples of either end the result is rougher, as the signal is continued by its mirror image.
    """
    margin = REACH + 1
    padded = np.pad(values, ((0, 0), (margin, margin)), mode="reflect", reflect_type="odd")
    positions = np.clip(positions, -1, values.shape[1])
    whole = np.floor(positions).astype(np.int64)
    fraction = positions - whole
    result = np.zeros((len(values), len(positions)))
    for tap in range(1 - REACH, margin):
        distance = tap - fraction
        weight = np.sinc(distance) * np.interp(distance, _DISTANCES, _TAPER)
        result += weight * padded.take(whole + margin + tap, axis=1)
    return result
