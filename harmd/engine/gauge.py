"""Sums one meter's own readings into its spectrum for the open window.

It takes the readings as they came, not the slots, so that means agree with the instrument's own.
"""

from dataclasses import dataclass, field

import numpy as np

from harmd.core.arrays import Array, Ints, Mask, Phasors, Reals, every, some
from harmd.core.frames import Detail, Frames
from harmd.core.results import WINDOW_S
from harmd.core.spectrum import FRACTIONS, SHORT_S, Spectrum
from harmd.engine.inbox import Inbox
from harmd.engine.slots import LARGEST_RMS, count_until

MOST_HELD_VALUES = 4000  # few readings are summed once a window, which is faster than once a minute
LONGEST_SHORT_S = 1.2 * SHORT_S
LARGEST_HALF = float(np.finfo(np.float16).max)


@dataclass
class Sums:
    """Terms are |V|^2, |I|^2, P, Q, whether P is negative, and the neutral's |I|^2."""

    orders: Ints
    readings: int
    terms: Reals  # [term, phase, order]
    counts: Reals
    fundamentals: Phasors  # [V and I, phase]
    fundamental_counts: Reals
    short: list[Array]  # each [V and I, phase, order and all, 3 s], in half precision


@dataclass
class Gauge:
    until: float = -np.inf  # the last stamp taken
    held: list[Frames] = field(default_factory=list)
    sums: Sums | None = None

    def take(self, inbox: Inbox, ends: Reals, slot_s: float, usable: Mask, nominal_v: float) -> None:
        """The readings that fall in the `usable` ones of the slots that end at `ends`."""
        if (frames := inbox.readings) is None:
            return
        start = int(frames.time.searchsorted(max(self.until, ends[0] - slot_s), "right"))
        stops = count_until(frames.time, ends, inbox.tolerance_s)
        if stops[-1] <= start:
            return
        self.until = float(frames.time[stops[-1] - 1])
        wanted = np.arange(start, stops[-1])  # indexing by array copies, so the inbox's batch can be freed
        if not every(usable):
            wanted = wanted[usable[stops.searchsorted(wanted, "right")]]
        if self.held and self.held[0].layout != frames.layout:
            self._sum(inbox.period_s, nominal_v)
        if len(wanted):
            self.held.append(frames[wanted])
        if sum(batch.voltage.size for batch in self.held) > MOST_HELD_VALUES:
            self._sum(inbox.period_s, nominal_v)

    def close(self, period_s: float, nominal_v: float) -> Spectrum | None:
        self._sum(period_s, nominal_v)
        sums, self.sums = self.sums, None
        if sums is None or not sums.counts.any():
            return None
        v2, i2, p, q, outflow, neutral = sums.terms / np.where(sums.counts, sums.counts, np.nan)
        v1, i1 = sums.fundamentals * (1 / np.where(sums.fundamental_counts, sums.fundamental_counts, np.nan))
        short = _quantiles(np.concatenate(sums.short, 3)) if sums.short else np.empty((0, 2, len(v2), 0))
        seconds = min(sums.readings * period_s, WINDOW_S)
        return Spectrum(
            seconds, period_s, sums.orders, np.sqrt(v2), np.sqrt(i2), p + 1j * q, outflow, v1, i1,
            np.sqrt(neutral[0]), short[:, 0], short[:, 1],
        )  # fmt: skip

    def _sum(self, period_s: float, nominal_v: float) -> None:
        """A meter that changes its orders or phases starts the window afresh."""
        if not self.held:
            return
        frames, self.held = Frames.join(self.held), []
        terms, fundamentals = _terms(frames)
        (totals, counts), (means, mean_counts) = _totals(terms), _totals(fundamentals)
        is_fast = 0 < period_s <= LONGEST_SHORT_S
        short = [_short_values(frames, terms[:2], period_s, nominal_v)] if is_fast else []
        sums = Sums(frames.orders, len(frames), totals, counts, means, mean_counts, short)
        old = self.sums
        if old and old.terms.shape == totals.shape and np.array_equal(old.orders, frames.orders):
            for name in ("readings", "terms", "counts", "fundamentals", "fundamental_counts", "short"):
                setattr(sums, name, getattr(old, name) + getattr(sums, name))
        self.sums = sums


def _terms(frames: Frames) -> tuple[Reals, Phasors]:
    """[term, phase, order, reading], and the fundamentals as [V and I, phase, reading]."""
    both = np.array([frames.voltage.transpose(1, 2, 0), frames.current.transpose(1, 2, 0)])
    terms = np.empty((6, *both.shape[1:]))
    with np.errstate(over="ignore"):
        np.add(both.real**2, both.imag**2, out=terms[:2])
    if some(absurd := terms[:2] > LARGEST_RMS**2):
        both[absurd] = terms[:2][absurd] = np.nan
    has_angles = frames.detail == Detail.PHASORS
    if has_angles:
        power, neutral = both[0] * both[1].conj(), both[1].sum(axis=0)
        terms[2], terms[3], terms[5] = power.real, power.imag, neutral.real**2 + neutral.imag**2
    else:
        terms[2:] = np.nan
        if frames.power is not None:
            terms[2], terms[3] = frames.power.real.transpose(1, 2, 0), frames.power.imag.transpose(1, 2, 0)
            terms[2:4][np.abs(terms[2:4]) > LARGEST_RMS**2] = np.nan
    terms[4] = np.where(terms[2] == terms[2], terms[2] < 0, np.nan)
    return terms, both[:, :, 0] * (1 if has_angles and frames.orders[0] == 1 else np.nan)


def _totals(values: Array) -> tuple[Array, Reals]:
    """Sums over the last axis, and how many numbers lie behind each."""
    totals = values.sum(axis=-1)
    if every(totals == totals):
        return totals, np.full(totals.shape, float(values.shape[-1]))
    given = values == values
    return np.where(given, values, 0).sum(axis=-1), given.sum(axis=-1, dtype=np.float64)


def _short_values(frames: Frames, squares: Reals, period_s: float, nominal_v: float) -> Array:
    if period_s < SHORT_S / 1.2:
        spell = np.ceil(frames.time / SHORT_S - 0.05 * period_s / SHORT_S)
        starts = np.flatnonzero(np.diff(spell, prepend=-np.inf))
        squares = np.add.reduceat(squares, starts, axis=3) / np.diff(starts, append=len(spell))
    has_fundamental = frames.orders[0] == 1
    harmonics = squares[:, :, int(has_fundamental) :]
    together = harmonics.sum(axis=2)
    if not (harmonics.size and every(together == together)):
        together = np.where(np.isnan(harmonics).all(axis=2), np.nan, np.nansum(harmonics, axis=2))
    values = np.sqrt(np.concatenate([squares, together[:, :, None]], axis=2))
    first = values[0, :, :1]
    values[0] *= 100 / (np.where(first > 0, first, nominal_v) if has_fundamental else nominal_v)
    return np.asarray(np.minimum(values, LARGEST_HALF), np.float16)


def _quantiles(values: Array) -> Reals:
    """[fraction, ...], of each row. No value is negative, so bit patterns sort as they do, with NaN last."""
    ranked = np.sort(values.view(np.uint16).astype(np.int32)).reshape(-1, values.shape[-1])
    last = np.maximum((ranked <= np.float16(np.inf).view(np.uint16)).sum(axis=1) - 1, 0)
    places = np.rint(np.multiply.outer(FRACTIONS, last)).astype(np.int64)
    found = ranked[np.arange(len(ranked)), places].astype(np.uint16).view(np.float16)
    return np.asarray(found, np.float64).reshape(-1, *values.shape[:-1])
