"""Fourier coefficients over whole cycles that need not be a whole number of samples.

A rectangular window of whole cycles rejects every other harmonic, but its edges fall between samples, and
rounding them leaks the fundamental into every order. So the rectangle is convolved with a pulse a few samples
wide. That keeps all the zeros of its spectrum and removes what sampling would fold back onto them. The signal
is never resampled, so no order is attenuated. Positions and periods here are in samples.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from harmd.engine.arrays import Ints, Phasors, Reals
from harmd.waveform.interpolation import interpolate

EDGE_SAMPLES = 8  # either side of an edge; the pulse then stops everything above a fifth of the rate
EDGE_KAISER_BETA = 9.0
BATCH_VALUES = 150_000  # worked on at once, to stay in the processor's cache

_PULSE = np.kaiser(2048, EDGE_KAISER_BETA)
_RISE = np.append(0, np.cumsum(_PULSE)) / _PULSE.sum()
_RISE_AT = np.linspace(-EDGE_SAMPLES, EDGE_SAMPLES, len(_RISE))


def coefficients(values: Reals, first: Reals, period: Reals, cycles: int, highest: int) -> Phasors:
    """[window, channel, order]: rms phasors of orders 1 to `highest`, as cosines that start at `first`.

    `values` is [channel, sample]. Each window has its own `first` and `period`.
    """
    origin = np.floor(first).astype(np.int64) - EDGE_SAMPLES
    needed = math.ceil(cycles * period.max()) + 2 * EDGE_SAMPLES + 2
    columns = math.ceil(math.sqrt(needed))
    length = columns * math.ceil(needed / columns)
    result = np.empty((len(first), len(values), highest), np.complex128)

    def work(chosen: Ints, pieces: Reals) -> None:
        offset = first[chosen] - origin[chosen]
        result[chosen] = _transform(pieces, offset, period[chosen], cycles, highest, columns)

    within = (origin >= 0) & (origin + length <= values.shape[1])
    inner, batch = np.flatnonzero(within), max(1, BATCH_VALUES // (length * len(values)))
    for at in range(0, len(inner), batch):
        chosen = inner[at : at + batch]
        work(chosen, sliding_window_view(values, length, axis=1).transpose(1, 0, 2)[origin[chosen]])
    if len(outer := np.flatnonzero(~within)):
        work(outer, np.stack([_continued(values, origin[i], length, period[i]) for i in outer]))
    return result


def _continued(values: Reals, origin: int, length: int, period: float) -> Reals:
    """A piece that reaches past an end of the record. There it repeats the nearest cycle."""
    count = values.shape[1]
    at = np.arange(origin, origin + length)
    piece = values[:, np.clip(at, 0, count - 1)]
    near = math.ceil(4 * period)
    if (early := at < 0).any():
        piece[:, early] = interpolate(values[:, :near], _folded(at[early], period))
    if (late := at >= count).any():
        piece[:, late] = interpolate(values[:, : -near - 1 : -1], _folded(count - 1 - at[late], period))
    return piece


def _folded(positions: Ints, period: float) -> Reals:
    """Negative positions, moved forward by whole periods."""
    return np.asarray(positions % period, np.float64)


def _transform(
    pieces: Reals, offset: Reals, period: Reals, cycles: int, highest: int, columns: int
) -> Phasors:
    """Lays each piece out in rows, so that the exponentials come from two short tables and not a long one."""
    windows, channels, length = pieces.shape
    rise_end, fall_start = 2 * EDGE_SAMPLES + 1, int(cycles * period.min())
    for part in (slice(0, rise_end), slice(max(rise_end, fall_start), length)):  # between them all weigh 1
        since = np.arange(length)[part] - offset[:, None]
        until = since - cycles * period[:, None]
        pieces[:, :, part] *= (np.interp(since, _RISE_AT, _RISE) - np.interp(until, _RISE_AT, _RISE))[:, None]
    step = -2j * np.pi / period[:, None]
    along = _powers(np.exp(step * np.arange(columns)), highest)
    down = _powers(np.exp(step * (np.arange(0, length, columns) - offset[:, None])), highest)
    rows = pieces.reshape(windows, channels, -1, columns) @ along.view(np.float64)[:, None]
    sums: Phasors = np.einsum("wcrh,wrh->wch", rows.view(np.complex128), down)
    return sums * (math.sqrt(2) / (cycles * period))[:, None, None]


def _powers(base: Phasors, highest: int) -> Phasors:
    return np.cumprod(np.repeat(base[..., None], highest, axis=-1), axis=-1, dtype=np.complex128)
