"""From a record's stamped channels to one meter's evenly spaced voltages and currents.

Stamped blocks of any size become even pieces of bounded size. Stamps are usually rounded, so those that lie
on a straight line to within their rounding are taken as even. A recorder that follows the mains varies its
rate a little, and is resampled. A gap or another rate starts a new segment, and no window spans two.

A meter's connection then takes its channels from each piece, with their gains and skews, and gives `Samples`.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from harmd.core.arrays import Reals

PIECE_SAMPLES = 200_000
OVERLAP_S = 0.6  # holds the longest window, with a margin either side
BREAK = 0.3  # a change in the step between stamps by this part of it is a gap or another rate
EVEN = 1e-3  # of a step: stamps this near to a line are even, however fine they are
RECENT_STEPS = 1000
FEWEST_SAMPLES = 8
MOST_SAMPLES_HELD = 4_000_000  # what the highest rate, 2 MHz, needs

REACH = 24  # samples either side; with this taper the gain is within 0.02 % up to 0.44 of the rate
KAISER_BETA = 8.0
FEW_POSITIONS = 1000  # up to here all taps are taken at once, five times as fast; beyond, memory forbids

_DISTANCES = np.linspace(-REACH, REACH, 4097)
_TAPER = np.kaiser(len(_DISTANCES), KAISER_BETA)


@dataclass(frozen=True, slots=True)
class Samples:
    """Evenly spaced instantaneous values, primary and line to neutral, indexed [phase, sample].

    Phases count from L1. A missing sample, and the whole of a channel that was not recorded, is NaN.
    """

    meter: str
    start: float  # the time of the first sample, in seconds since 1970 UTC
    rate_hz: float
    voltage: Reals
    current: Reals

    def __len__(self) -> int:
        return int(self.voltage.shape[1])

    @property
    def duration_s(self) -> float:
        return len(self) / self.rate_hz

    def between(self, start_s: float, end_s: float) -> Self:
        """The part between two times, which count from the first sample."""
        first, end = (max(0, round(seconds * self.rate_hz)) for seconds in (start_s, end_s))
        return replace(
            self,
            start=self.start + first / self.rate_hz,
            voltage=self.voltage[:, first:end],
            current=self.current[:, first:end],
        )


class UnevenError(ValueError):
    """Samples that cannot be placed in time."""


@dataclass(frozen=True, slots=True)
class SampleBlock:
    """Samples as a file has them."""

    time_s: Reals  # since the record's start, never falling
    values: Reals  # [channel, sample]


@dataclass(frozen=True, slots=True)
class SamplePiece:
    """Evenly spaced samples. Within a segment each piece repeats the end of the one before."""

    start_s: float
    rate_hz: float
    values: Reals
    opens: bool  # is the first of its segment
    closes: bool


@dataclass(frozen=True, slots=True)
class Tap:
    """One channel, as a meter uses it."""

    row: int  # of a piece's values
    gain: float = 1  # to primary volts or amperes
    skew_s: float = 0  # how long after its stamp it was sampled


@dataclass(frozen=True, slots=True)
class Connection:
    """A meter's channels by phase, None where there is none."""

    meter: str
    voltage: tuple[Tap | None, ...]
    current: tuple[Tap | None, ...]
    line_to_line: bool = False  # the voltages are V12, V23 and V31, of which two will do
    two_cts: bool = False  # the current without a channel is what the other two return

    def samples(self, piece: SamplePiece, record_start: float) -> Samples:
        voltage, current = _tapped(self.voltage, piece), _tapped(self.current, piece)
        if self.line_to_line:
            _close(voltage, self.voltage)
            voltage = (voltage - np.roll(voltage, 1, axis=0)) / 3
        if self.two_cts:
            _close(current, self.current)
        return Samples(self.meter, record_start + piece.start_s, piece.rate_hz, voltage, current)


def pieces(blocks: Iterable[SampleBlock], size: float = PIECE_SAMPLES) -> Iterator[SamplePiece]:
    """Pieces of about `size` samples. Raises UnevenError."""
    held: list[SampleBlock] = []
    count, opens = 0, True
    for block in blocks:
        if count >= size and held[-1].time_s[-1] - held[0].time_s[0] > 3 * OVERLAP_S:
            whole = _joined(held)
            *complete, last = _segments(whole.time_s)
            for segment in complete:
                yield from _even(whole, segment, opens, closes=True)
                opens = True
            kept = int(np.searchsorted(whole.time_s, whole.time_s[-1] - OVERLAP_S))
            if kept > last.start:
                yield from _even(whole, last, opens, closes=False)
                opens = False
            rest = slice(max(kept, last.start), None)
            held = [SampleBlock(whole.time_s[rest], whole.values[:, rest])]
            count = len(held[0].time_s)
        elif count > max(size, MOST_SAMPLES_HELD):
            raise UnevenError(
                f"has over {MOST_SAMPLES_HELD:,} samples within two seconds. Export at a lower rate."
            )
        if len(block.time_s):
            held.append(block)
            count += len(block.time_s)
    if count:
        whole = _joined(held)
        for segment in _segments(whole.time_s):
            yield from _even(whole, segment, opens, closes=True)
            opens = True


def _joined(blocks: list[SampleBlock]) -> SampleBlock:
    times, values = [block.time_s for block in blocks], [block.values for block in blocks]
    return (
        blocks[0] if len(blocks) == 1 else SampleBlock(np.concatenate(times), np.concatenate(values, axis=1))
    )


def _rounding_s(changes: Reals) -> float:
    """How much steps differ for no reason. Stamps with a fixed number of digits get coarser as they grow."""
    if not len(changes):
        return 0
    return max(float(np.quantile(part, 0.99, method="lower")) for part in (changes, changes[-RECENT_STEPS:]))


def _segments(time_s: Reals) -> list[slice]:
    """Runs of like steps. Neighbours share the sample between them."""
    steps = np.diff(time_s)
    changes = np.abs(np.diff(steps))
    limit = BREAK * np.minimum(steps[1:], steps[:-1])
    if not (changes > limit).any():
        return [slice(0, len(time_s))]
    breaks = (np.flatnonzero(changes > limit + 1.5 * _rounding_s(changes)) + 1).tolist()
    return [slice(a, b + 1) for a, b in zip([0, *breaks], [*breaks, len(steps)], strict=True)]


def _even(block: SampleBlock, segment: slice, opens: bool, closes: bool) -> Iterator[SamplePiece]:
    time_s, values = block.time_s[segment], block.values[:, segment]
    if len(time_s) < FEWEST_SAMPLES or time_s[-1] == time_s[0]:
        return
    middle = (len(time_s) - 1) / 2
    number, since = np.arange(len(time_s)) - middle, time_s - time_s.mean()
    step = float((number * since).sum() / (number * number).sum())
    departure = np.abs(since - number * step).max()
    if departure <= EVEN * step or departure <= (rounding := _rounding_s(np.abs(np.diff(time_s, 2)))):
        start_s = float(time_s.mean()) - middle * step
        if abs(start_s - time_s[0]) < BREAK * step:
            start_s = float(time_s[0])
        yield SamplePiece(start_s, 1 / step, values, opens, closes)
        return
    if rounding > BREAK * step:
        raise UnevenError(
            f"the times from {time_s[0]:g} s to {time_s[-1]:g} s are too uneven to place the samples: steps "
            f"of about {step:.3g} s vary by {rounding:.3g} s. Export the record with finer time stamps."
        )
    even_s, step = np.linspace(time_s[0], time_s[-1], len(time_s), retstep=True)
    positions = np.interp(even_s, time_s, number + middle)
    yield SamplePiece(float(time_s[0]), 1 / step, interpolate(values, positions), opens, closes)


def _tapped(taps: tuple[Tap | None, ...], piece: SamplePiece) -> Reals:
    values = np.full((len(taps), piece.values.shape[1]), np.nan)
    for phase, tap in enumerate(taps):
        if tap:
            channel = piece.values[tap.row]
            values[phase] = tap.gain * (
                delayed(channel, tap.skew_s * piece.rate_hz) if tap.skew_s else channel
            )
    return values


def _close(values: Reals, taps: tuple[Tap | None, ...]) -> None:
    """Three values that sum to zero."""
    if taps.count(None) == 1:
        absent = taps.index(None)
        values[absent] = -values[absent - 1] - values[absent - 2]


def interpolate(values: Reals, positions: Reals) -> Reals:
    """A band-limited signal, [channel, sample], at fractional sample numbers, by a windowed sinc.

    Within REACH samples of either end the result is rougher, as the signal is continued by its mirror image.
    """
    margin = REACH + 1
    padded = _mirrored(values, margin)
    positions = np.clip(positions, -1, values.shape[1])
    whole = np.floor(positions).astype(np.int64)
    fraction = positions - whole
    if len(positions) <= FEW_POSITIONS:
        taps = np.arange(1 - REACH, margin)[:, None]
        return np.asarray((_sinc_weight(taps - fraction) * padded[:, whole + margin + taps]).sum(axis=1))
    result = np.zeros((len(values), len(positions)))
    for tap in range(1 - REACH, margin):
        result += _sinc_weight(tap - fraction) * padded.take(whole + margin + tap, axis=1)
    return result


def delayed(channel: Reals, samples: float) -> Reals:
    """One channel, later by a number of samples that need not be whole."""
    margin = REACH + math.ceil(abs(samples))
    weights = _sinc_weight(np.arange(-margin, margin + 1, dtype=np.float64) - samples)
    return np.convolve(_mirrored(channel[None], margin)[0], weights / weights.sum(), mode="valid")


def _sinc_weight(distance: Reals) -> Reals:
    return np.asarray(np.sinc(distance) * np.interp(distance, _DISTANCES, _TAPER, left=0, right=0))


def _mirrored(values: Reals, margin: int) -> Reals:
    return np.pad(values, ((0, 0), (margin, margin)), mode="reflect", reflect_type="odd")
