"""Ten-minute aggregation: the bus's running sums, and each meter's own spectrum.

The bus's sums are kept per segment: a part of a minute in which the same meters were present and no capacitor
or breaker switched, so that every admittance is constant. The last ten minutes of them are the rolling
window.

A meter's spectrum is summed from its readings as they came, not from the time grid, so that its means agree
with the instrument's own.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Self

import numpy as np

from harmd.core.arrays import Array, Ints, Mask, Phasors, Reals, by_minute
from harmd.core.frames import Detail, Frames
from harmd.core.results import WINDOW_S
from harmd.core.spectrum import FRACTIONS, SHORT_S, Spectrum
from harmd.engine.align.buffering import TOLERANCE, MeterBuffer
from harmd.engine.align.fast_readings import FastReadings
from harmd.engine.align.grid import JITTER, LARGEST_RMS, count_until
from harmd.engine.align.orders import reindex
from harmd.engine.align.signals import Signals

MOST_CUTS = 8  # in one minute. A judgement: it bounds the state, and a bank's steps are 10 s or more apart

MOST_HELD_VALUES = 4000  # few readings are summed once a window, which is faster than once a minute
LONGEST_SHORT_S = JITTER * SHORT_S  # a meter that is polled every 3 s still gives 3 s values
LARGEST_HALF = float(np.finfo(np.float16).max)  # the 3 s values are kept in half precision


@dataclass(frozen=True)
class Segment:
    """Sums are over time, so a mean is a sum divided by `seconds`."""

    time: float  # of its last slot
    seconds: float
    present: Mask  # [party]
    closed: Mask  # [party]
    fresh_s: Reals  # [party]: the time for which it had readings of its own
    v1: float
    i1: Phasors  # [party]
    unbalance: Phasors  # [party, negative and zero sequence], of the fundamental current
    products: Phasors  # [party, order, V and I, V and I]: of each with the conjugate of each
    phasors: Phasors  # [party, order, V and I]
    fast: list[FastReadings] = field(default_factory=list)  # a minute's are kept with its longest segment

    @classmethod
    def total(cls, segments: Sequence[Self]) -> Self:
        if len(segments) == 1:
            return segments[0]
        return cls(
            segments[-1].time,
            sum(part.seconds for part in segments),
            np.any([part.present for part in segments], axis=0),
            np.any([part.closed for part in segments], axis=0),
            np.sum([part.fresh_s for part in segments], axis=0),
            sum(part.v1 for part in segments),
            np.sum([part.i1 for part in segments], axis=0),
            np.sum([part.unbalance for part in segments], axis=0),
            np.sum([part.products for part in segments], axis=0),
            np.sum([part.phasors for part in segments], axis=0),
            fast=[readings for part in segments for readings in part.fast],
        )

    @property
    def load_s(self) -> Phasors:
        """[party]: the fundamental admittance."""
        return self.i1 / self.v1

    def over(self, old: Ints, new: Ints) -> Self:
        return replace(
            self, products=reindex(self.products, old, new, 1), phasors=reindex(self.phasors, old, new, 1)
        )


@dataclass(frozen=True)
class Minute:
    """The segments of one minute, and the bus voltage at every order, attributed or not."""

    end: float
    segments: list[Segment]
    flagged_s: float
    fault: str  # in the metering, or empty
    squares: Reals  # [phase, order from 0]: sums of |V|^2 over time
    seconds: Reals  # [phase, order from 0]: the time behind each sum
    wild: list[int] = field(default_factory=list)  # per meter: its readings that held a wild value
    meters: Array | None = None  # on a bus with coarse meters: see `magnitudes/samples`

    def over(self, old: Ints, new: Ints) -> Self:
        meters = (
            self.meters
            if self.meters is None
            else reindex(self.meters, np.append(1, old), np.append(1, new), 3)
        )
        return replace(self, segments=[segment.over(old, new) for segment in self.segments], meters=meters)


def split(
    signals: Signals, phasors: Phasors, fresh: Mask, usable: Mask, switching: Reals, slot_s: float
) -> list[list[Segment]]:
    """Each minute's segments. `usable` and `switching`, the size of a reactive step, are [minute, slot]."""
    minutes = len(usable)
    keys = by_minute(np.concatenate([signals.present, signals.closed], axis=1), minutes)
    is_plain = keys.all(axis=(1, 2)) & (usable & (switching == 0)).all(axis=1)
    groups = [
        [usable[minute]] if plain else _groups(keys[minute], usable[minute], switching[minute])
        for minute, plain in enumerate(is_plain.tolist())
    ]
    owners = [minute for minute, own in enumerate(groups) for _ in own]
    if not owners:
        return [[] for _ in groups]
    members = np.array([group for own in groups for group in own])
    slots = by_minute(np.arange(len(signals)), minutes)[owners]
    segments = _sums(signals, phasors, fresh, slots, members, slot_s)
    return [list(islice(segments, len(own))) for own in groups]


def with_fast(segments: list[Segment], fast: list[FastReadings]) -> list[Segment]:
    """One minute's segments, with its fast readings."""
    if not (fast and segments):
        return segments
    longest = max(segments, key=lambda segment: segment.seconds)
    return [replace(segment, fast=fast) if segment is longest else segment for segment in segments]


def _groups(keys: Mask, usable: Mask, switching: Reals) -> list[Mask]:
    """The slots of each of one minute's segments. `keys` are the parties present, and those closed."""
    cuts = (switching > np.sort(switching)[::-1][MOST_CUTS:].max(initial=0)).cumsum().tolist()
    groups: defaultdict[tuple[int, bytes], Mask] = defaultdict(lambda: np.zeros(len(usable), bool))
    for slot in (usable & keys[:, : keys.shape[1] // 2].any(axis=1)).nonzero()[0].tolist():
        groups[cuts[slot], keys[slot].tobytes()][slot] = True
    return list(groups.values())


def _sums(
    signals: Signals, phasors: Phasors, fresh: Mask, slots: Ints, members: Mask, slot_s: float
) -> Iterator[Segment]:
    """`slots` are those of each segment's minute, and `members` marks its own. Both are [segment, slot]."""
    weight = members * slot_s
    last = (slots * members).max(axis=1)
    present = signals.present[last]
    fresh = np.concatenate([fresh, fresh.all(axis=1, keepdims=True)], axis=1)
    series = phasors[slots]
    weighted = series.conj() * weight[:, :, None, None, None]
    return map(
        Segment,
        signals.time[last].tolist(),
        (members.sum(axis=1) * slot_s).tolist(),
        present,
        signals.closed[last],
        (fresh[slots] & members[..., None]).sum(axis=1) * slot_s * present,
        (signals.v1[slots, -1] * weight).sum(axis=1).tolist(),
        (signals.i1[slots] * weight[..., None]).sum(axis=1),
        (signals.unbalance[slots, :, 1] * weight[..., None, None]).sum(axis=1),
        series.transpose(0, 2, 3, 4, 1) @ weighted.transpose(0, 2, 3, 1, 4),
        weighted.sum(axis=1).conj(),
    )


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
class Aggregator:
    """Sums one meter's readings into its spectrum for the open window."""

    until: float = -np.inf  # the last stamp taken
    held: list[Frames] = field(default_factory=list)
    sums: Sums | None = None

    def take(
        self, buffer: MeterBuffer, ends: Reals, slot_s: float, usable: Mask, nominal_v: float
    ) -> Frames | None:
        """Take and return the readings in the `usable` ones of the slots that end at `ends`."""
        if (frames := buffer.readings) is None:
            return None
        start = int(frames.time.searchsorted(max(self.until, ends[0] - slot_s), "right"))
        stops = count_until(frames.time, ends, buffer.tolerance_s)
        if stops[-1] <= start:
            return None
        self.until = float(frames.time[stops[-1] - 1])
        wanted = np.arange(start, stops[-1])  # indexing by array copies, so the buffer's batch can be freed
        if not usable.all():
            wanted = wanted[usable[stops.searchsorted(wanted, "right")]]
        if self.held and self.held[0].layout != frames.layout:
            self._sum(buffer.period_s, nominal_v)
        if taken := frames[wanted]:
            self.held.append(taken)
        if sum(batch.voltage.size for batch in self.held) > MOST_HELD_VALUES:
            self._sum(buffer.period_s, nominal_v)
        return taken

    def close(self, period_s: float, nominal_v: float) -> Spectrum | None:
        self._sum(period_s, nominal_v)
        sums, self.sums = self.sums, None
        if sums is None or not sums.counts.any():
            return None
        # An order that was blank in most of the readings that held harmonics has no ten-minute value.
        most = sums.counts[..., sums.orders > 1].max(axis=2, keepdims=True, initial=1)
        is_given = (2 * sums.counts >= most) | ((sums.orders == 1) & (sums.counts > 0))
        v2, i2, p, q, outflow, neutral = sums.terms / np.where(is_given, sums.counts, np.nan)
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
    if (absurd := terms[:2] > LARGEST_RMS**2).any():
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
    if (totals == totals).all():
        return totals, np.full(totals.shape, float(values.shape[-1]))
    given = values == values
    return np.where(given, values, 0).sum(axis=-1), given.sum(axis=-1, dtype=np.float64)


def _short_values(frames: Frames, squares: Reals, period_s: float, nominal_v: float) -> Array:
    if period_s < SHORT_S / JITTER:
        spell = np.ceil(frames.time / SHORT_S - TOLERANCE * period_s / SHORT_S)
        starts = np.flatnonzero(np.diff(spell, prepend=-np.inf))
        squares = np.add.reduceat(squares, starts, axis=3) / np.diff(starts, append=len(spell))
    has_fundamental = frames.orders[0] == 1
    harmonics = squares[:, :, int(has_fundamental) :]
    together = harmonics.sum(axis=2)
    if not (harmonics.size and (together == together).all()):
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
