"""The steady states either side of a switching, on one time base (Nino, sections 3.3.2 and 3.3.3).

At 59.8 Hz a nominal 60 Hz cycle slips by 1.2 degrees, and order h by h times that, which would swamp the
change. So the slip is measured from the fundamental voltage, and taken out of every cycle. Nino measures it
before the switching; here both sides do, and where they disagree the variance grows.

Valid while the frequency and the far side's sources drift across the gap no faster than they do beside it.
"""

from dataclasses import dataclass

import numpy as np

from harmd.engine.arrays import Array, Phasors, Reals
from harmd.waveform.impedance.change import Change
from harmd.waveform.impedance.switchings import Switching
from harmd.waveform.phasors import phasors_over
from harmd.waveform.samples import Samples

PASSES = 2  # the first corrects the frequency, so that the second has whole cycles
RESOLUTION = 1e-6  # of the fundamental: the floor of every error, which only noiseless samples reach


@dataclass(frozen=True)
class State:
    """Rms phasors, [phase, order]."""

    voltage: Phasors
    current: Phasors


@dataclass(frozen=True)
class Step:
    frequency_hz: float
    before: State
    after: State
    change: Change

    def up_to(self, highest: int) -> "Step":
        before, after = (
            State(s.voltage[:, :highest], s.current[:, :highest]) for s in (self.before, self.after)
        )
        return Step(self.frequency_hz, before, after, self.change.first(highest))


def steady_step(samples: Samples, switching: Switching, highest: int) -> Step:
    """For orders 1 to `highest`."""
    stretches, orders = (switching.before, switching.after), np.arange(1, highest + 1)
    times_s = [side.start_s + np.arange(side.cycles) / side.frequency_hz for side in stretches]
    hz = switching.before.frequency_hz
    for _ in range(PASSES):
        voltages, currents = zip(*(_cycles(samples, times, hz, orders) for times in times_s), strict=True)
        slip_rad_s, slip_variance = _slip(times_s, voltages)
        hz += slip_rad_s / (2 * np.pi)
    turn_variance = slip_variance * (orders * (times_s[1].mean() - times_s[0].mean())) ** 2
    v_before, v_after, v_variance = _means(times_s, voltages, turn_variance)
    i_before, i_after, i_variance = _means(times_s, currents, turn_variance)
    change = Change(v_after - v_before, i_after - i_before, v_variance, i_variance)
    return Step(hz, State(v_before, i_before), State(v_after, i_after), change)


def _cycles(samples: Samples, times_s: Reals, hz: float, orders: Array) -> tuple[Phasors, Phasors]:
    """[cycle, phase, order], turned back to the record's start at `hz`: equations 3-8 and 3-9."""
    voltage, current = phasors_over(samples, times_s, hz, 1, len(orders))
    turn = np.exp(-2j * np.pi * hz * times_s[:, None, None] * orders)
    return voltage * turn, current * turn


def _line(times_s: Reals, values: Array) -> tuple[Array, Array, float]:
    """Along axis 0: the slope, the sum of squared residuals, and the spread of the times."""
    centred_s = times_s - times_s.mean()
    spread = float(centred_s @ centred_s)
    slope = np.tensordot(centred_s, values, 1) / spread
    residuals = values - values.mean(axis=0) - np.multiply.outer(centred_s, slope)
    return slope, (abs(residuals) ** 2).sum(axis=0), spread


def _slip(times_s: list[Reals], voltages: tuple[Phasors, ...]) -> tuple[float, float]:
    """How fast the fundamental still turns, and the variance of that."""
    angles = (np.unwrap(np.angle(side[:, :, 0] @ side[0, :, 0].conj())) for side in voltages)
    slopes, squares, spreads = np.array([_line(*pair) for pair in zip(times_s, angles, strict=True)]).T
    noise = squares.sum() / (sum(map(len, times_s)) - 4) / spreads.sum()
    return float(np.average(slopes, weights=spreads)), float(max(noise, np.ptp(slopes) ** 2 / 4))


def _means(
    times_s: list[Reals], sides: tuple[Phasors, ...], turn_variance: Reals
) -> tuple[Phasors, Phasors, Reals]:
    """Each side's mean, and the variance of their difference: from noise, or from drift if that is more."""
    before, after = (side.mean(axis=0) for side in sides)
    slopes, squares, spreads = zip(*map(_line, times_s, sides), strict=True)
    counts = np.array([len(side) for side in sides])
    noise = sum(squares) / (counts.sum() - 4) * (1 / counts).sum()
    noise = np.maximum(noise, np.median(noise, axis=1, keepdims=True))  # a few cycles can agree by chance
    drift = np.average(np.abs(slopes) ** 2, 0, spreads) * (times_s[1].mean() - times_s[0].mean()) ** 2
    turned = turn_variance * np.minimum(abs(before), abs(after)) ** 2
    floor = (RESOLUTION * max(abs(before).max(), abs(after).max(), 1)) ** 2
    return before, after, np.maximum(noise, drift) + turned + floor
