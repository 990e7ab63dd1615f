"""The spectrum of a switching's transient, for impedance against frequency (Nino, chapter 5).

Nino subtracts a cycle from before the event and transforms two cycles, which cuts off the new steady state
and leaks it across the spectrum. Here each cycle has the one before it subtracted. What remains starts and
ends at zero, so a linear network gives dV(f) = Z(f) dI(f) exactly, between the harmonics too. The same
subtraction over the steady cycles measures the noise.

Valid where the transient has energy, and below the recorder's anti-alias filter. Without such a filter, what
is left near half the sampling rate shows how much has folded down, and counts as noise.
"""

import numpy as np

from harmd.core.arrays import Phasors, Reals
from harmd.waveform.impedance.methods import LEAST_COHERENCE, MeasuredImpedance, blanked
from harmd.waveform.impedance.switchings import Change, Switching
from harmd.waveform.samples import Samples

POINTS_PER_ORDER = 4  # 15 Hz at 60 Hz, as in section 5.3
NEIGHBOURS = 4  # points either side, over which the noise is averaged
ALIAS_BAND = np.linspace(0.42, 0.5, 16)  # of the sampling rate
MOST_ERROR = 1 / 3  # of the value; of hundreds of frequencies, some pass a looser test on noise alone
CLIPPED_SAMPLES = 3  # in a row at the peak
CLIPPED_OVERSHOOT = 1.2  # times the steady peak; the crest of a steady wave is flat too


def frequency_grid_hz(nominal_hz: float, highest: int) -> Reals:
    return np.linspace(nominal_hz, highest * nominal_hz, POINTS_PER_ORDER * (highest - 1) + 1)


def transient_change(samples: Samples, switching: Switching, hz: float, grid_hz: Reals) -> Change | None:
    """`hz` is the actual frequency. Gives None if the recorder clipped the transient."""
    before, after, phases = switching.before, switching.after, len(samples.voltage)
    part = samples.between(before.start_s, after.end_s)
    values, period = np.concatenate([part.voltage, part.current]), samples.rate_hz / hz
    gap_start, gap_end = (samples.rate_hz * (s - before.start_s) for s in (before.end_s, after.start_s))
    if _clipped(values, slice(int(gap_start), int(gap_end))):
        return None
    cycles_per_sample = np.concatenate([grid_hz / samples.rate_hz, ALIAS_BAND])
    flat = gap_end - gap_start + period
    waves = np.exp(-2j * np.pi * np.outer(np.arange(int(flat + 3 * period) + 3), cycles_per_sample))
    delay = np.exp(-2j * np.pi * cycles_per_sample * period)
    spectrum, gain = _differenced(values, gap_start - period, flat, period, waves, delay)

    starts = np.append(np.arange(1, before.cycles - 1), gap_end / period + np.arange(1, after.cycles - 1))
    quiet = [_differenced(values, start, 0, period, waves, delay) for start in starts * period]
    noise = np.mean([abs(residue) ** 2 for residue, _ in quiet], axis=0)
    density = noise / np.maximum(quiet[0][1], 1)
    grid = slice(len(grid_hz))
    spread = np.pad(density[:, grid], ((0, 0), (NEIGHBOURS, NEIGHBOURS)), mode="reflect")
    smooth = np.lib.stride_tricks.sliding_window_view(spread, 2 * NEIGHBOURS + 1, axis=1).mean(axis=2)
    drift = noise[:, grid] * (1 + flat / period)  # which adds up at the harmonics, where noise cancels
    alias = np.mean(abs(spectrum[:, len(grid_hz) :]) ** 2, axis=1, keepdims=True)
    variance = np.maximum(np.maximum(smooth * gain[grid], drift), alias) + np.finfo(np.float32).eps
    return Change(spectrum[:phases, grid], spectrum[phases:, grid], variance[:phases], variance[phases:])


def trusted(found: MeasuredImpedance) -> MeasuredImpedance:
    """Leaves only the frequencies that are well clear of the noise, and coherent (section 2.2.1)."""
    doubtful = (found.error_ohm > MOST_ERROR * abs(found.z_ohm)) | (found.coherence < LEAST_COHERENCE)
    reason = np.where(found.known & doubtful, "too near the noise", found.reason)
    return blanked(found.z_ohm, found.error_ohm, found.switchings, reason, found.coherence)


def _differenced(
    values: Reals, start: float, flat: float, period: float, waves: Phasors, delay: Phasors
) -> tuple[Phasors, Reals]:
    """The spectrum of x(t) - x(t - period), and the variance that white noise of variance 1 would give it.

    The window rises for a period from `start`, stays for `flat`, and falls for a period. The delay moves the
    window and turns the spectrum, so no sample is interpolated. `waves` is [sample, frequency].
    """
    end = start + flat + 2 * period
    at = np.arange(max(int(start - period), 0), min(int(end) + 1, values.shape[1]))
    now, earlier = (
        np.sin(np.pi / 2 * np.clip(np.minimum(t - start, end - t) / period, 0, 1)) ** 2
        for t in (at, at + period)
    )
    plain, delayed = ((values[:, at] * window) @ waves[: len(at)] for window in (now, earlier))
    return plain - delay * delayed, now @ now + earlier @ earlier - 2 * delay.real * (now @ earlier)


def _clipped(values: Reals, gap: slice) -> bool:
    if gap.stop - gap.start < CLIPPED_SAMPLES:
        return False
    size = abs(values[:, gap])
    peak = size.max(axis=1, keepdims=True)
    flat = np.lib.stride_tricks.sliding_window_view(size == peak, CLIPPED_SAMPLES, axis=1)
    steady_peak = abs(np.delete(values, gap, axis=1)).max(axis=1)
    return bool((np.any(flat.all(axis=2), axis=-1) & (peak[:, 0] > CLIPPED_OVERSHOOT * steady_peak)).any())
