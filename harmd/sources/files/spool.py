"""Puts any number of rows in time order, with little memory: an external merge sort.

Each block is sorted by slot, a few seconds of time, and written to a scratch file. Only the place where
each slot starts stays in memory. A stretch of time is then one read from each block that reaches into it.
While few rows are waiting, as they are when an ordered file is handed on early, a block needs no file.
"""

import math
import os
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

import numpy as np

from harmd.engine.arrays import Ints
from harmd.sources.files.rows import ROW, Rows

SLOT_S = 10
STRETCH_ROWS = 250_000  # 12 MB, and enough that numpy's cost for each call does not count
HELD_ROWS = 2 * STRETCH_ROWS  # may wait in memory
STRETCH_SLOTS = 360  # an hour, which bounds the results in hand when readings are sparse
STRAY_SLOTS = 60  # ten minutes: how far behind its neighbours a row of an ordered file is looked for


class OutOfOrderError(Exception):
    """A row came for a time that `early_stretches` had already given."""


class _Block(NamedTuple):
    slots: Ints  # those that it has rows in, ascending
    starts: Ints  # the row where each slot starts, and where the last one ends
    held: Rows | None  # `starts` counts in these rows, or else in those of the scratch file


class Spool:
    """Add all rows, then take the stretches. Every row of a stretch is later than those of the one before."""

    def __init__(self, scratch: BinaryIO) -> None:
        self.rows = self.rows_given = 0
        self._scratch = scratch
        self._blocks: list[_Block] = []  # those with rows still to give
        self._next_slot = -math.inf  # all before it were given

    def add(self, rows: Rows) -> None:
        if not len(rows):
            return
        slot = np.ceil(rows["time"] / SLOT_S).astype(np.int64)
        if (slot[1:] < slot[:-1]).any():
            order = np.argsort(slot, kind="stable")
            slot, rows = slot[order], rows.take(order)
        if slot[0] < self._next_slot:
            raise OutOfOrderError
        starts = np.flatnonzero(np.diff(slot, prepend=slot[0] - 1))
        self.rows += len(rows)
        held = rows if self.rows - self.rows_given <= HELD_ROWS else None
        first = self._write(rows) if held is None else 0
        self._blocks.append(_Block(slot[starts], first + np.append(starts, len(rows)), held))

    def early_stretches(self) -> Iterator[Rows]:
        """Between blocks: the stretches that are complete, if the rows go on in time order."""
        return self.stretches(int(self._blocks[-1].slots[0]) - STRAY_SLOTS if self._blocks else math.inf)

    def stretches(self, before_slot: float = math.inf) -> Iterator[Rows]:
        """Those not yet given."""
        if not self._blocks:
            return
        firsts = np.array([block.slots[0] for block in self._blocks])
        lasts = np.array([block.slots[-1] for block in self._blocks])
        for first, end, following in self._spans():
            if following > before_slot:
                break
            reaching = np.flatnonzero((firsts < end) & (lasts >= first))
            rows = np.frombuffer(b"".join(self._read(self._blocks[i], first, end) for i in reaching), ROW)
            self._next_slot, self.rows_given = following, self.rows_given + len(rows)
            yield rows
        self._blocks = [block for block in self._blocks if block.slots[-1] >= self._next_slot]

    def _spans(self) -> Iterator[tuple[int, int, float]]:
        """The first slot of each stretch, the slot after its last, and the first of the following stretch."""
        slots, places = np.unique(np.concatenate([b.slots for b in self._blocks]), return_inverse=True)
        sizes = np.bincount(places, np.concatenate([np.diff(b.starts) for b in self._blocks]))
        before = np.cumsum(sizes) - sizes
        start = int(np.searchsorted(slots, self._next_slot))
        while start < len(slots):
            by_rows = np.searchsorted(before, before[start] + STRETCH_ROWS)
            stop = int(min(by_rows, np.searchsorted(slots, slots[start] + STRETCH_SLOTS)))
            yield (
                int(slots[start]),
                int(slots[stop - 1]) + 1,
                int(slots[stop]) if stop < len(slots) else math.inf,
            )
            start = stop

    def _write(self, rows: Rows) -> int:
        """Returns the row of the scratch file where they start."""
        end = self._scratch.seek(0, os.SEEK_END)
        self._scratch.write(rows.view(np.uint8).data)
        return end // ROW.itemsize

    def _read(self, block: _Block, first: int, end: int) -> bytes | memoryview:
        start, stop = block.starts[np.searchsorted(block.slots, (first, end))].tolist()
        if block.held is not None:
            return block.held[start:stop].view(np.uint8).data
        self._scratch.seek(start * ROW.itemsize)
        return self._scratch.read((stop - start) * ROW.itemsize)
