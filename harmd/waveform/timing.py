"""From stamped samples, in blocks of any size, to evenly spaced pieces of bounded size.

Stamps are usually rounded, so those that lie on a straight line to within their rounding are taken as even.
A recorder that follows the mains varies its rate a little, and is resampled. A gap or another rate starts a
new stretch, and no window spans two.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from harmd.engine.arrays import Reals
from harmd.waveform.interpolation import interpolate

PIECE_SAMPLES = 200_000
OVERLAP_S = 0.6  # holds the longest window, with a margin either side
BREAK = 0.3  # a change in the step between stamps by this part of it is a gap or another rate
EVEN = 1e-3  # of a step: stamps this near to a line are even, however fine they are
RECENT_STEPS = 1000
FEWEST_SAMPLES = 8
MOST_SAMPLES_HELD = 4_000_000  # what the highest rate, 2 MHz, needs


class UnevenError(ValueError):
    """Samples that cannot be placed in time."""


@dataclass(frozen=True, slots=True)
class Block:
    """Samples as a file has them."""

    time_s: Reals  # since the record's start, never falling
    values: Reals  # [channel, sample]


@dataclass(frozen=True, slots=True)
class Piece:
    """Evenly spaced samples. Within a stretch each piece repeats the end of the one before."""

    start_s: float
    rate_hz: float
    values: Reals
    opens: bool  # is the first of its stretch
    closes: bool


def pieces(blocks: Iterable[Block], size: float = PIECE_SAMPLES) -> Iterator[Piece]:
    """Pieces of about `size` samples. Raises UnevenError."""
    held: list[Block] = []
    count, opens = 0, True
    for block in blocks:
        if count >= size and held[-1].time_s[-1] - held[0].time_s[0] > 3 * OVERLAP_S:
            whole = _joined(held)
            *complete, last = _stretches(whole.time_s)
            for stretch in complete:
                yield from _even(whole, stretch, opens, closes=True)
                opens = True
            kept = int(np.searchsorted(whole.time_s, whole.time_s[-1] - OVERLAP_S))
            if kept > last.start:
                yield from _even(whole, last, opens, closes=False)
                opens = False
            rest = slice(max(kept, last.start), None)
            held = [Block(whole.time_s[rest], whole.values[:, rest])]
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
        for stretch in _stretches(whole.time_s):
            yield from _even(whole, stretch, opens, closes=True)
            opens = True


def _joined(blocks: list[Block]) -> Block:
    times, values = [block.time_s for block in blocks], [block.values for block in blocks]
    return blocks[0] if len(blocks) == 1 else Block(np.concatenate(times), np.concatenate(values, axis=1))


def _rounding_s(changes: Reals) -> float:
    """How much steps differ for no reason. Stamps with a fixed number of digits get coarser as they grow."""
    if not len(changes):
        return 0
    return max(float(np.quantile(part, 0.99, method="lower")) for part in (changes, changes[-RECENT_STEPS:]))


def _stretches(time_s: Reals) -> list[slice]:
    """Runs of like steps. Neighbours share the sample between them."""
    steps = np.diff(time_s)
    changes = np.abs(np.diff(steps))
    limit = BREAK * np.minimum(steps[1:], steps[:-1])
    if not (changes > limit).any():
        return [slice(0, len(time_s))]
    breaks = (np.flatnonzero(changes > limit + 1.5 * _rounding_s(changes)) + 1).tolist()
    return [slice(a, b + 1) for a, b in zip([0, *breaks], [*breaks, len(steps)], strict=True)]


def _even(block: Block, stretch: slice, opens: bool, closes: bool) -> Iterator[Piece]:
    time_s, values = block.time_s[stretch], block.values[:, stretch]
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
        yield Piece(start_s, 1 / step, values, opens, closes)
        return
    if rounding > BREAK * step:
        raise UnevenError(
            f"the times from {time_s[0]:g} s to {time_s[-1]:g} s are too uneven to place the samples: steps "
            f"of about {step:.3g} s vary by {rounding:.3g} s. Export the record with finer time stamps."
        )
    even_s, step = np.linspace(time_s[0], time_s[-1], len(time_s), retstep=True)
    positions = np.interp(even_s, time_s, number + middle)
    yield Piece(float(time_s[0]), 1 / step, interpolate(values, positions), opens, closes)
