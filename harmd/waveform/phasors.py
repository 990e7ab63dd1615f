"""The actual frequency of samples, and their harmonic phasors over whole cycles of it.

The frequency comes from how the fundamental's angle advances. Each cycle's fundamental is taken over the
period found so far, and the advance between neighbours corrects that period. All phases vote by their size,
so losing one does not lose the lock, and harmonics and extra zero crossings do not disturb it.

A rectangular window of whole cycles rejects every other harmonic, but its edges fall between samples, and
rounding them leaks the fundamental into every order. So the rectangle is convolved with a pulse a few samples
wide. That keeps all the zeros of its spectrum and removes what sampling would fold back onto them. The signal
is never resampled, so no order is attenuated.

Positions and periods are in samples.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from harmd.core.arrays import Ints, Phasors, Reals
from harmd.core.frames import HIGHEST_ORDER
from harmd.waveform.samples import Samples, interpolate

USABLE_BAND = 0.45  # of the rate; nearer to a half, an order cannot be told from its alias

MOST_PASSES = 5
SETTLED = 2e-4  # a pass that moves the period by less leaves an error of about the square of that
WIDEST_DEVIATION = 0.25  # from nominal; wide enough to show that 50 Hz was taken for 60, or the reverse
DEAD = 0.02  # of the largest fundamental: below this there is only noise to lock to
SHORTEST_CYCLES = 1.2  # the frequency of a shorter record is taken as nominal
SMOOTHING_CYCLES = 5

EDGE_SAMPLES = 8  # either side of an edge; the pulse then stops everything above a fifth of the rate
EDGE_KAISER_BETA = 9.0
BATCH_VALUES = 150_000  # worked on at once, to stay in the processor's cache

_PULSE = np.kaiser(2048, EDGE_KAISER_BETA)
_RISE = np.append(0, np.cumsum(_PULSE)) / _PULSE.sum()
_RISE_AT = np.linspace(-EDGE_SAMPLES, EDGE_SAMPLES, len(_RISE))


@dataclass(frozen=True)
class FrequencyTrack:
    """The count of cycles at positions about a cycle apart, from before the first sample to past the last."""

    positions: Reals
    turns: Reals

    def turns_at(self, positions: Reals | float) -> Reals:
        return np.asarray(np.interp(positions, self.positions, self.turns))

    def position_of(self, turns: Reals | float) -> Reals:
        return np.asarray(np.interp(turns, self.turns, self.positions))

    def period(self, first_turn: Reals, cycles: int) -> Reals:
        """The period that best fits each run of cycles, by least squares."""
        steps = np.arange(cycles) + 0.5 if cycles > 1 else np.arange(2.0)
        centred = steps - steps.mean()
        return np.asarray(self.position_of(first_turn[:, None] + steps) @ centred / (centred @ centred))


def highest_order(rate_hz: float, nominal_hz: float) -> int:
    """The highest order that a sampling rate can give."""
    return min(HIGHEST_ORDER, int(USABLE_BAND * rate_hz / nominal_hz + 1e-6))  # a fitted rate is rounded


def lock(samples: Samples, nominal_hz: float) -> FrequencyTrack:
    """Follows the frequency of the voltages, or of the currents of a record that has none."""
    values = samples.voltage if np.isfinite(samples.voltage).any() else samples.current
    count, nominal_period = values.shape[1], samples.rate_hz / nominal_hz
    if count < SHORTEST_CYCLES * nominal_period or not len(values):
        ends = np.array([-nominal_period, count + nominal_period])
        return FrequencyTrack(ends, ends / nominal_period)
    centres = np.linspace(nominal_period / 2, count - nominal_period / 2, math.ceil(count / nominal_period))
    spacing = np.diff(centres)
    periods = np.full(len(centres), nominal_period)
    for _ in range(MOST_PASSES):
        advance = _advance(values, centres, periods, nominal_period)
        before, periods = periods, _smoothed(spacing / advance)
        if np.abs(periods / before - 1).max() < SETTLED:
            break
    beyond = 2 * nominal_period
    positions = np.concatenate([[centres[0] - beyond], centres, [centres[-1] + beyond]])
    advance = np.concatenate([[0, beyond / periods[0]], advance, [beyond / periods[-1]]])
    return FrequencyTrack(positions, np.cumsum(advance))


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
    both = _fourier_coefficients(
        np.concatenate([samples.voltage, samples.current]), first, period, cycles, highest
    )
    phases = len(samples.voltage)
    return both[:, :phases], both[:, phases:]


def _advance(values: Reals, centres: Reals, periods: Reals, nominal_period: float) -> Reals:
    """The cycles from each centre to the next."""
    fundamental = np.nan_to_num(_fourier_coefficients(values, centres - periods / 2, periods, 1, 1)[:, :, 0])
    turned = (fundamental[1:] * fundamental[:-1].conj()).sum(axis=1)
    expected = np.diff(centres) / nominal_period
    excess = np.angle(turned * np.exp(-2j * np.pi * expected)) / (2 * np.pi * expected)
    alive = np.abs(turned) > DEAD**2 * np.abs(turned).max()
    excess = np.where(alive, excess, np.median(excess[alive]) if alive.any() else 0)
    advance: Reals = expected * (1 + np.clip(excess, -WIDEST_DEVIATION, WIDEST_DEVIATION))
    return advance


def _smoothed(between: Reals) -> Reals:
    """The period at each centre, from those between centres. A median, so that a jump in angle is ignored."""
    padded = np.pad(between, (SMOOTHING_CYCLES // 2 + 1, SMOOTHING_CYCLES // 2), mode="reflect")
    return np.asarray(np.median(np.lib.stride_tricks.sliding_window_view(padded, SMOOTHING_CYCLES), axis=1))


def _fourier_coefficients(values: Reals, first: Reals, period: Reals, cycles: int, highest: int) -> Phasors:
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
