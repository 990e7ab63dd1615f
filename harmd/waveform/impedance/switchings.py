"""Finds where a record leaves one steady state for another.

Nino (section 5.2) subtracts a cycle from before the event. Here each cycle's phasors, referred to its own
fundamental voltage, are compared with the last cycle's, so that a long record may drift in frequency.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from harmd.engine.arrays import Mask, Phasors, Reals
from harmd.engine.site import Tuning
from harmd.waveform.phasors import highest_order, lock, phasors_over
from harmd.waveform.samples import Samples

FEWEST_CYCLES = 3  # of a steady state: two give a drift, and the third its scatter
MOST_CYCLES = 10  # more would average less noise away than they let the background drift
LONGEST_GAP_CYCLES = 30  # between the two states; beyond it the supply's angle cannot be carried across
SURVEYED_ORDERS = 13
NOISE_FACTOR = 5  # times the median change from cycle to cycle, which noise alone does not reach
LEAST_VOLTAGE_STEP, LEAST_CURRENT_STEP = 0.002, 0.01  # of the fundamental
USUAL_PERCENTILE = 90  # of the voltage, which stands for the nominal; a trip can leave most of a record dead


@dataclass(frozen=True)
class Stretch:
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
    before: Stretch
    after: Stretch


@dataclass(frozen=True)
class Refusal:
    at_s: float
    reason: str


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
            found.append(Switching(at_s, *(_stretch(side, edges_s) for side in sides)))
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


def _stretch(run: range, edges_s: Reals) -> Stretch:
    period_s = np.median(np.diff(edges_s[run.start : run.stop + 1]))
    return Stretch(float(edges_s[run.start]), len(run), float(1 / period_s))


def _excursion(level_pct: Reals, usual_v: float, tuning: Tuning) -> str:
    dip = level_pct.min() < tuning.dip_pct
    kind, extreme = ("a dip, fault or interruption", level_pct.min()) if dip else ("a swell", level_pct.max())
    return f"{kind}: the voltage reaches {extreme:.0f} % of {usual_v:,.0f} V"
