"""Finds where a record leaves one steady state for another, and what changed between the two.

Nino (section 5.2) subtracts a cycle from before the event. Here each cycle's phasors, referred to its own
fundamental voltage, are compared with the last cycle's, so that a long record may drift in frequency.

The two states are then put on one time base (sections 3.3.2 and 3.3.3). At 59.8 Hz a nominal 60 Hz cycle
slips by 1.2 degrees, and order h by h times that, which would swamp the change. So the slip is measured from
the fundamental voltage, and taken out of every cycle. Nino measures it before the switching; here both sides
do, and where they disagree the variance grows.

Valid while the frequency and the far side's sources drift across the gap no faster than they do beside it.
"""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Self

import numpy as np

from harmd.core.arrays import Array, Mask, Phasors, Reals
from harmd.core.site import Tuning
from harmd.waveform.phasors import highest_order, lock, phasors_over
from harmd.waveform.samples import Samples

FEWEST_CYCLES = 3  # of a steady state: two give a drift, and the third its scatter
MOST_CYCLES = 10  # more would average less noise away than they let the background drift
LONGEST_GAP_CYCLES = 30  # between the two states; beyond it the supply's angle cannot be carried across
SURVEYED_ORDERS = 13
NOISE_FACTOR = 5  # times the median change from cycle to cycle, which noise alone does not reach
LEAST_VOLTAGE_STEP, LEAST_CURRENT_STEP = 0.002, 0.01  # of the fundamental
USUAL_PERCENTILE = 90  # of the voltage, which stands for the nominal; a trip can leave most of a record dead

PASSES = 2  # the first corrects the frequency, so that the second has whole cycles
RESOLUTION = 1e-6  # of the fundamental: the floor of every error, which only noiseless samples reach


@dataclass(frozen=True)
class SteadyCycles:
    """Whole cycles of one steady state. Times count from the record's first sample."""

    start_s: float
    cycles: int
    frequency_hz: float

    @property
    def end_s(self) -> float:
        return self.start_s + self.cycles / self.frequency_hz


@dataclass(frozen=True)
class Switching:
    at_s: float  # the start of the first cycle that differs
    before: SteadyCycles
    after: SteadyCycles


@dataclass(frozen=True)
class Refusal:
    at_s: float
    reason: str


@dataclass(frozen=True)
class Change:
    """What a switching changed at the meter: the input of every method.

    Values are after minus before, [phase, frequency], with the variance that noise and drift give each.
    """

    voltage: Phasors
    current: Phasors
    voltage_variance: Reals
    current_variance: Reals

    def first(self, count: int) -> Self:
        """Only the lowest frequencies."""
        return type(self)(*(values[:, :count] for values in vars(self).values()))

    def through(self, transform: Phasors) -> Self:
        """In other coordinates. Drift may be common to the phases, so their deviations add in full."""
        return replace(
            self,
            voltage=transform @ self.voltage,
            current=transform @ self.current,
            voltage_variance=(abs(transform) @ self.voltage_variance**0.5) ** 2,
            current_variance=(abs(transform) @ self.current_variance**0.5) ** 2,
        )


@dataclass(frozen=True)
class SteadyState:
    """Rms phasors, [phase, order]."""

    voltage: Phasors
    current: Phasors


@dataclass(frozen=True)
class SteadyStep:
    """The steady states either side of a switching, on one time base."""

    frequency_hz: float
    before: SteadyState
    after: SteadyState
    change: Change

    def up_to(self, highest: int) -> "SteadyStep":
        before, after = (
            SteadyState(s.voltage[:, :highest], s.current[:, :highest]) for s in (self.before, self.after)
        )
        return SteadyStep(self.frequency_hz, before, after, self.change.first(highest))


def find_switchings(
    samples: Samples, nominal_hz: float, nominal_v: float | None, tuning: Tuning
) -> list[Switching | Refusal]:
    """Every disturbance in order of time, with the steady states either side of it or why it is of no use."""
    track = lock(samples, nominal_hz)
    first, last = track.turns_at(np.array([0.0, len(samples)]))
    edges_s = track.position_of(np.arange(first, last + 1e-6)) / samples.rate_hz
    if len(edges_s) < 2:
        return []
    highest = min(SURVEYED_ORDERS, highest_order(samples.rate_hz, nominal_hz))
    voltage, current = phasors_over(samples, edges_s[:-1], 1 / np.diff(edges_s), 1, highest)
    whole = np.asarray(np.isfinite(voltage + current).all(axis=(1, 2)))
    voltage, current = np.nan_to_num(voltage), np.nan_to_num(current)
    usual_v = nominal_v or np.percentile(np.median(abs(voltage[:, :, 0]), axis=1), USUAL_PERCENTILE)
    if not usual_v:
        return [Refusal(0.0, "there is no voltage")]
    level_pct = np.asarray(100 * abs(voltage[:, :, 0]) / usual_v)
    sound = whole & ((level_pct >= tuning.dip_pct) & (level_pct <= tuning.swell_pct)).all(axis=1)
    turn = np.exp(-1j * np.angle(voltage[:, :1, :1]) * np.arange(1, highest + 1))
    still = sound[1:] & sound[:-1]
    if still.any():
        moved = _moves(voltage * turn, still, LEAST_VOLTAGE_STEP)
        still &= ~(moved | _moves(current * turn, still, LEAST_CURRENT_STEP))

    found: list[Switching | Refusal] = []
    count = len(sound)
    runs = [range(0), *_steady_runs(still), range(count, count)]
    for before, after in pairwise(runs):
        gap, at_s = slice(before.stop, after.start), float(edges_s[before.stop])
        if not whole[gap].all():
            found.append(Refusal(at_s, "samples are missing"))
        elif not sound[gap].all():
            found.append(Refusal(at_s, _excursion(level_pct[gap], float(usual_v), tuning)))
        elif not (before and after):
            if after.start > before.stop:
                found.append(Refusal(at_s, f"the record lacks {FEWEST_CYCLES} steady cycles on each side"))
        elif (cycles := after.start - before.stop) > LONGEST_GAP_CYCLES:
            found.append(Refusal(at_s, f"it takes {cycles} cycles to settle, more than {LONGEST_GAP_CYCLES}"))
        else:
            sides = _nearest(before[::-1])[::-1], _nearest(after)
            found.append(Switching(at_s, *(_steady_cycles(side, edges_s) for side in sides)))
    return found


def _moves(phasors: Phasors, sound: Mask, least: float) -> Mask:
    """Whether each cycle differs from the next, in any phase or order."""
    change = abs(np.diff(phasors, axis=0))
    usual = np.median(change[sound], axis=0)
    noise = np.maximum(usual, np.median(usual))
    size = abs(phasors[:, :, 0]).max(axis=1)
    floor = least * np.maximum(size[1:], size[:-1])
    return np.asarray((change > np.maximum(NOISE_FACTOR * noise, floor[:, None, None])).any(axis=(1, 2)))


def _steady_runs(still: Mask) -> list[range]:
    ends = np.flatnonzero(np.diff(still, prepend=False, append=False)).reshape(-1, 2)
    return [range(first, last + 1) for first, last in ends.tolist() if last + 1 - first >= FEWEST_CYCLES]


def _nearest(run: range) -> range:
    """Leaves out the cycle next to the event if it can be spared, as it may hold the transient's tail."""
    return run[len(run) > FEWEST_CYCLES + 1 :][:MOST_CYCLES]


def _steady_cycles(run: range, edges_s: Reals) -> SteadyCycles:
    period_s = np.median(np.diff(edges_s[run.start : run.stop + 1]))
    return SteadyCycles(float(edges_s[run.start]), len(run), float(1 / period_s))


def _excursion(level_pct: Reals, usual_v: float, tuning: Tuning) -> str:
    dip = level_pct.min() < tuning.dip_pct
    kind, extreme = ("a dip, fault or interruption", level_pct.min()) if dip else ("a swell", level_pct.max())
    return f"{kind}: the voltage reaches {extreme:.0f} % of {usual_v:,.0f} V"


def steady_step(samples: Samples, switching: Switching, highest: int) -> SteadyStep:
    """For orders 1 to `highest`."""
    states, orders = (switching.before, switching.after), np.arange(1, highest + 1)
    times_s = [side.start_s + np.arange(side.cycles) / side.frequency_hz for side in states]
    hz = switching.before.frequency_hz
    for _ in range(PASSES):
        voltages, currents = zip(*(_cycles(samples, times, hz, orders) for times in times_s), strict=True)
        slip_rad_s, slip_variance = _slip(times_s, voltages)
        hz += slip_rad_s / (2 * np.pi)
    turn_variance = slip_variance * (orders * (times_s[1].mean() - times_s[0].mean())) ** 2
    v_before, v_after, v_variance = _means(times_s, voltages, turn_variance)
    i_before, i_after, i_variance = _means(times_s, currents, turn_variance)
    change = Change(v_after - v_before, i_after - i_before, v_variance, i_variance)
    return SteadyStep(hz, SteadyState(v_before, i_before), SteadyState(v_after, i_after), change)


def _cycles(samples: Samples, times_s: Reals, hz: float, orders: Array) -> tuple[Phasors, Phasors]:
    """[cycle, phase, order], turned back to the record's start at `hz`: equations 3-8 and 3-9."""
    voltage, current = phasors_over(samples, times_s, hz, 1, len(orders))
    turn = np.exp(-2j * np.pi * hz * times_s[:, None, None] * orders)
    return voltage * turn, current * turn


def _fit_line(times_s: Reals, values: Array) -> tuple[Array, Array, float]:
    """Along axis 0: the slope, the sum of squared residuals, and the spread of the times."""
    centred_s = times_s - times_s.mean()
    spread = float(centred_s @ centred_s)
    slope = np.tensordot(centred_s, values, 1) / spread
    residuals = values - values.mean(axis=0) - np.multiply.outer(centred_s, slope)
    return slope, (abs(residuals) ** 2).sum(axis=0), spread


def _slip(times_s: list[Reals], voltages: tuple[Phasors, ...]) -> tuple[float, float]:
    """How fast the fundamental still turns, and the variance of that."""
    angles = (np.unwrap(np.angle(side[:, :, 0] @ side[0, :, 0].conj())) for side in voltages)
    slopes, squares, spreads = np.array([_fit_line(*pair) for pair in zip(times_s, angles, strict=True)]).T
    noise = squares.sum() / (sum(map(len, times_s)) - 4) / spreads.sum()
    return float(np.average(slopes, weights=spreads)), float(max(noise, np.ptp(slopes) ** 2 / 4))


def _means(
    times_s: list[Reals], sides: tuple[Phasors, ...], turn_variance: Reals
) -> tuple[Phasors, Phasors, Reals]:
    """Each side's mean, and the variance of their difference: from noise, or from drift if that is more."""
    before, after = (side.mean(axis=0) for side in sides)
    slopes, squares, spreads = zip(*map(_fit_line, times_s, sides), strict=True)
    counts = np.array([len(side) for side in sides])
    noise = sum(squares) / (counts.sum() - 4) * (1 / counts).sum()
    noise = np.maximum(noise, np.median(noise, axis=1, keepdims=True))  # a few cycles can agree by chance
    drift = np.average(np.abs(slopes) ** 2, 0, spreads) * (times_s[1].mean() - times_s[0].mean()) ** 2
    turned = turn_variance * np.minimum(abs(before), abs(after)) ** 2
    floor = (RESOLUTION * max(abs(before).max(), abs(after).max(), 1)) ** 2
    return before, after, np.maximum(noise, drift) + turned + floor
