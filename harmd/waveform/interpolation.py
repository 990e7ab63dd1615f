"""The values of a band-limited signal between its samples."""

import math

import numpy as np

from harmd.engine.arrays import Reals

REACH = 24  # samples either side; with this taper the gain is within 0.02 % up to 0.44 of the rate
KAISER_BETA = 8.0
FEW_POSITIONS = 1000  # up to here all taps are taken at once; beyond, that needs too much memory

_DISTANCES = np.linspace(-REACH, REACH, 4097)
_TAPER = np.kaiser(len(_DISTANCES), KAISER_BETA)


def interpolate(values: Reals, positions: Reals) -> Reals:
    """[channel, sample] at fractional sample numbers, by a windowed sinc.

    Within REACH samples of either end the result is rougher, as the signal is continued by its mirror image.
    """
    margin = REACH + 1
    padded = _mirrored(values, margin)
    positions = np.clip(positions, -1, values.shape[1])
    whole = np.floor(positions).astype(np.int64)
    fraction = positions - whole
    if len(positions) <= FEW_POSITIONS:
        taps = np.arange(1 - REACH, margin)[:, None]
        return np.asarray((_weight(taps - fraction) * padded[:, whole + margin + taps]).sum(axis=1))
    result = np.zeros((len(values), len(positions)))
    for tap in range(1 - REACH, margin):
        result += _weight(tap - fraction) * padded.take(whole + margin + tap, axis=1)
    return result


def delayed(channel: Reals, samples: float) -> Reals:
    """One channel, later by a number of samples that need not be whole."""
    margin = REACH + math.ceil(abs(samples))
    weights = _weight(np.arange(-margin, margin + 1, dtype=np.float64) - samples)
    return np.convolve(_mirrored(channel[None], margin)[0], weights / weights.sum(), mode="valid")


def _weight(distance: Reals) -> Reals:
    return np.asarray(np.sinc(distance) * np.interp(distance, _DISTANCES, _TAPER, left=0, right=0))


def _mirrored(values: Reals, margin: int) -> Reals:
    return np.pad(values, ((0, 0), (margin, margin)), mode="reflect", reflect_type="odd")
