"""Puts any number of rows in time order, with little memory: an external merge sort.

Each block is sorted by slot, a few seconds of time, and written to a scratch file. Only the place where
each slot starts stays in memory. A stretch of time is then one read from each block that reaches into it.
"""

from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

import numpy as np

from harmd.engine.arrays import Ints
from harmd.sources.files.rows import ROW, Rows

SLOT_S = 10
STRETCH_ROWS = 250_000  # 12 MB, and enough that numpy's cost for each call does not count
STRETCH_SLOTS = 360  # an hour, which bounds the results in hand when readings are sparse


class _Block(NamedTuple):
    slots: Ints  # those that it has rows in, ascending
    starts: Ints  # the row of the scratch file where each slot starts, and where the last one ends


class Spool:
    """Add all rows first, then take the stretches."""

    def __init__(self, scratch: BinaryIO) -> None:
        self.rows = 0
        self._scratch = scratch
        self._blocks: list[_Block] = []

    def add(self, rows: Rows) -> None:
        if not len(rows):
            return
        slot = np.ceil(rows["time"] / SLOT_S).astype(np.int64)
        if (slot[1:] < slot[:-1]).any():
            order = np.argsort(slot, kind="stable")
            slot, rows = slot[order], rows.take(order)
        starts = np.flatnonzero(np.diff(slot, prepend=slot[0] - 1))
        self._blocks.append(_Block(slot[starts], self.rows + np.append(starts, len(rows))))
        self._scratch.write(rows.view(np.uint8).data)
        self.rows += len(rows)

    def stretches(self) -> Iterator[Rows]:
        """Every row of a stretch is later than every row of the one before."""
        firsts = np.array([block.slots[0] for block in self._blocks])
        lasts = np.array([block.slots[-1] for block in self._blocks])
        for first, end in self._spans():
            reaching = np.flatnonzero((firsts < end) & (lasts >= first))
            yield np.frombuffer(b"".join(self._read(self._blocks[i], first, end) for i in reaching), ROW)

    def _spans(self) -> Iterator[tuple[int, int]]:
        """The first slot of each stretch, and the slot after its last."""
        slots, places = np.unique(np.concatenate([b.slots for b in self._blocks]), return_inverse=True)
        sizes = np.bincount(places, np.concatenate([np.diff(b.starts) for b in self._blocks]))
        before = np.cumsum(sizes) - sizes
        start = 0
        while start < len(slots):
            by_rows = np.searchsorted(before, before[start] + STRETCH_ROWS)
            stop = int(min(by_rows, np.searchsorted(slots, slots[start] + STRETCH_SLOTS)))
            yield int(slots[start]), int(slots[stop - 1]) + 1
            start = stop

    def _read(self, block: _Block, first: int, end: int) -> bytes:
        start, stop = block.starts[np.searchsorted(block.slots, (first, end))].tolist()
        self._scratch.seek(start * ROW.itemsize)
        return self._scratch.read((stop - start) * ROW.itemsize)
