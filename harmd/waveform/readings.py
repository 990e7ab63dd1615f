"""Samples to readings, in gapless windows of 10 or 12 cycles of the actual frequency (IEC 61000-4-7).

An order's value is its centre bin. A subgroup has no angle, and its size with the centre's angle would not
obey the circuit laws that impedances and shares rest on.

A window is flagged for a dip, swell, interruption or fault, from the one-cycle rms of each half cycle
(IEC 61000-4-30).
"""

import math
from collections import Counter
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from harmd.core.arrays import Mask, Phasors, Reals
from harmd.core.frames import Flag, Frames
from harmd.waveform.phasors import FrequencyTrack, actual_frequency_hz, highest_order, lock, phasors_over
from harmd.waveform.samples import Samples

WINDOW_CYCLES = {50: 10, 60: 12}
NEARLY_WHOLE = 0.02  # of a cycle: a last window may lack this much, which the cycle before it supplies
GUARD_CYCLES = 3  # windows this near to the end of a piece wait for the next piece
LOCKED = 0.15  # class A measures within this much of the nominal frequency
FUNDAMENTAL_PART = 0.7  # of the rms voltage; with less there is nothing sound to lock to
NEAR_HZ = 3.0
OPENING_S = 2.0  # enough to tell 50 Hz from 60 Hz

FAULT_SPREAD = 0.05  # of the declared voltage: more than switching a load may cause (EN 50160)


@dataclass(frozen=True)
class EventThresholds:
    """Without a `declared_v`, the record's own level at its start stands in for it."""

    declared_v: float | None = None
    dip_pct: float = 90
    swell_pct: float = 110


def mains_hz(samples: Samples) -> int | None:
    """50 or 60, whichever the samples begin near. None if they are too short, dead or otherwise to tell."""
    if not highest_order(samples.rate_hz, 55):
        return None
    found_hz = actual_frequency_hz(samples.between(0, OPENING_S), 55)
    return next((nominal for nominal in WINDOW_CYCLES if abs(found_hz - nominal) < NEAR_HZ), None)


class Framer:
    """Turns one meter's samples into readings, piece by piece, and counts what a person should know."""

    def __init__(self, nominal_hz: int, thresholds: EventThresholds) -> None:
        self.readings = self.flagged = self.incomplete = 0
        self.short: Counter[int] = Counter()  # readings of less than a window, by their cycles
        self.highest_orders: set[int] = set()
        self.level_v: float | None = None  # the voltage that the record itself has
        self.nominal_hz, self._thresholds = nominal_hz, thresholds
        self._resume = 0.0

    def frames(self, samples: Samples, opens: bool = True, closes: bool = True) -> Frames | None:
        """The readings that `samples` completes. See `SamplePiece` for `opens` and `closes`."""
        if not (highest := highest_order(samples.rate_hz, self.nominal_hz)):
            return None
        track = lock(samples, self.nominal_hz)
        first = float(track.turns_at(0 if opens else (self._resume - samples.start) * samples.rate_hz))
        available = float(track.turns_at(len(samples))) - first + (NEARLY_WHOLE if closes else -GUARD_CYCLES)
        cycles = WINDOW_CYCLES[self.nominal_hz]
        if opens and closes and 1 <= available < cycles:
            cycles = int(available)
            self.short[cycles] += 1
        count = max(0, int(available / cycles))
        halves = track.position_of(first + np.arange(2 * cycles * count + 1) / 2)
        self._resume = samples.start + halves[-1] / samples.rate_hz
        if not count:
            return None
        self.highest_orders.add(highest)
        turns = first + cycles * np.arange(count, dtype=np.float64)
        return self._windows(samples, track, turns, halves, cycles, highest)

    def _windows(
        self, samples: Samples, track: FrequencyTrack, turns: Reals, halves: Reals, cycles: int, highest: int
    ) -> Frames:
        edges_s = halves[:: 2 * cycles] / samples.rate_hz
        frequency_hz = samples.rate_hz / track.period(turns, cycles)
        voltage, current = phasors_over(samples, edges_s[:-1], frequency_hz, cycles, highest)
        events = np.abs(frequency_hz / self.nominal_hz - 1) > LOCKED
        rms = _one_cycle_rms(samples.voltage, halves)
        self.level_v = self.level_v or _own_level_v(rms)
        if declared_v := self._thresholds.declared_v or self.level_v:
            events |= _disturbed(rms, cycles, declared_v, self._thresholds)
            events |= (np.abs(voltage[:, :, 0]) < FUNDAMENTAL_PART * rms[:, :: 2 * cycles].T).any(axis=1)
        time, orders = np.round(samples.start + edges_s[1:], 6), np.arange(1, highest + 1)
        flags = np.where(events, Flag.EVENT, 0)
        present = np.isfinite(np.concatenate([voltage[:, :, 0], current[:, :, 0]], axis=1))
        self.readings += len(time)
        self.flagged += int(events.sum())
        self.incomplete += int((present != present.any(axis=0)).any(axis=1).sum())
        if not np.isfinite(voltage).any():
            return Frames.from_magnitudes(samples.meter, time, orders, voltage, np.abs(current), flags=flags)
        turn = np.exp(-1j * np.outer(_reference(voltage[:, :, 0]), orders))[:, None, :]
        return Frames.from_phasors(samples.meter, time, orders, voltage * turn, current * turn, flags)


def _reference(fundamental: Phasors) -> Reals:
    """The angle of L1's voltage. Where that is missing, what the next phase gives on a balanced bus."""
    phases = fundamental.shape[1]
    as_l1 = np.angle(fundamental) + 2 * math.pi * np.arange(phases) / phases
    return np.asarray(as_l1[np.arange(len(as_l1)), np.isfinite(as_l1).argmax(axis=1)])


def _one_cycle_rms(values: Reals, half_cycles: Reals) -> Reals:
    """[channel, value], from each of the positions `half_cycles` to the next but one. NaN across a gap."""
    count = values.shape[1]
    edges = np.clip(half_cycles + 0.5, 0, count)
    whole = np.minimum(edges.astype(np.int64), count - 1)
    squares = np.square(values)
    parts = (edges - whole) * squares[:, whole]
    halves = np.add.reduceat(squares, whole, axis=1)[:, :-1] + np.diff(parts, axis=1)
    with np.errstate(invalid="ignore"):
        return np.asarray(np.sqrt((halves[:, 1:] + halves[:, :-1]) / (edges[2:] - edges[:-2])))


def _own_level_v(rms: Reals) -> float | None:
    """The usual voltage, where it is alive."""
    known = rms[rms > 0]
    return float(np.median(known[known > known.max() / 2])) if len(known) else None


def _disturbed(rms: Reals, cycles: int, declared_v: float, thresholds: EventThresholds) -> Mask:
    """The windows, each of `cycles` cycles, with an event on any phase.

    A distant fault leaves the voltage within the limits, but moves it further than a load would.
    """
    level = np.pad(rms / declared_v, ((0, 0), (1, 1)), mode="edge")  # values astride an edge count for both
    within = sliding_window_view(level, 2 * cycles + 1, axis=1)[:, :: 2 * cycles]
    low, high = np.fmin.reduce(within, axis=2), np.fmax.reduce(within, axis=2)
    events = (
        (low < thresholds.dip_pct / 100) | (high > thresholds.swell_pct / 100) | (high - low > FAULT_SPREAD)
    )
    return np.asarray(events.any(axis=0))
