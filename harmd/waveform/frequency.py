"""Follows the actual frequency, from how the fundamental's angle advances from cycle to cycle.

Each cycle's fundamental is taken over the period found so far, and the advance between neighbours corrects
that period. All phases vote by their size, so losing one does not lose the lock, and harmonics and extra zero
crossings do not disturb it. Positions and periods here are in samples.
"""

import math
from dataclasses import dataclass

import numpy as np

from harmd.engine.arrays import Reals
from harmd.waveform.fourier import coefficients

MOST_PASSES = 5
SETTLED = 2e-4  # a pass that moves the period by less leaves an error of about the square of that
WIDEST_DEVIATION = 0.25  # from nominal; wide enough to show that 50 Hz was taken for 60, or the reverse
DEAD = 0.02  # of the largest fundamental: below this there is only noise to lock to
SHORTEST_CYCLES = 1.2  # the frequency of a shorter record is taken as nominal
SMOOTHING_CYCLES = 5


@dataclass(frozen=True)
class Track:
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


def follow(values: Reals, nominal_period: float) -> Track:
    """`values` is [channel, sample], of channels that share a unit."""
    count = values.shape[1]
    if count < SHORTEST_CYCLES * nominal_period or not len(values):
        ends = np.array([-nominal_period, count + nominal_period])
        return Track(ends, ends / nominal_period)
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
    return Track(positions, np.cumsum(advance))


def _advance(values: Reals, centres: Reals, periods: Reals, nominal_period: float) -> Reals:
    """The cycles from each centre to the next."""
    fundamental = np.nan_to_num(coefficients(values, centres - periods / 2, periods, 1, 1)[:, :, 0])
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
