"""Any number of files as one recording, in time order.

Each file goes to the reader of its format, which gives rows in any order. They are put in time order with
little memory, by an external merge sort, and handed on in batches.
"""

import math
import os
import tempfile
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from harmd.core.arrays import Ints
from harmd.core.errors import InputError, RunError
from harmd.core.frames import Detail, Frames
from harmd.core.wording import did_you_mean
from harmd.sources.files.context import Context, NothingToAddError, UnknownFormatError, listed
from harmd.sources.files.exports.collection import Exports
from harmd.sources.files.folders import files_in
from harmd.sources.files.frames_csv import is_frames_csv, read_frames_csv
from harmd.sources.files.input_file import InputFile
from harmd.sources.files.pqdif.reader import is_pqdif, read_pqdif
from harmd.sources.files.rows import ROW, VALUES, Rows, distinct, to_frames, to_rows
from harmd.sources.files.waves.comtrade import is_comtrade
from harmd.sources.files.waves.record import read_waveform
from harmd.sources.files.waves.sample_table import is_sample_table
from harmd.sources.iec61850.sampled.captures import is_capture, read_capture

READING_PART = 0.5  # of the progress; the rest is for working through the frames
MOST_REASONS = 5  # that are shown when no file is of use

BUCKET_S = 10
BATCH_ROWS = 250_000  # 12 MB, and enough that numpy's cost for each call does not count
HELD_ROWS = 2 * BATCH_ROWS  # may wait in memory
BATCH_BUCKETS = 360  # an hour, which bounds the results in hand when readings are sparse
STRAY_BUCKETS = 60  # ten minutes: how far behind its neighbours a row of an ordered file is looked for


class OutOfOrderError(Exception):
    """A row came for a time that had already been handed on."""


class Recording:
    """Iterating gives lists of frames. Each list has all meters' readings up to some time."""

    def __init__(
        self,
        paths: Sequence[Path],
        context: Context,
        scratch_dir: Path,
        progress: Callable[[float], None] = lambda fraction: None,
        most_rows: int | None = None,
    ) -> None:
        """`scratch_dir` needs room for 48 bytes for each phase and order of each reading.

        A file of readings or samples is left after about `most_rows`, and `is_partial` then says so.
        """
        self._most_rows, self.is_partial = most_rows or math.inf, False
        self._context, self._scratch_dir, self._progress = context, scratch_dir, progress
        self._is_named = files_in(paths, context)
        self.paths = list(self._is_named)  # with a folder's files in its place
        self._unused: list[str] = []  # why each file that adds nothing is left out
        self._meters, self._tally = context.meters, context.tally
        self._seen: set[int] = set()
        self._given = 0.0  # the part of the rows read so far that were handed on
        self.details: set[Detail] = set()
        for path in self.paths:
            InputFile(path, context)  # a missing file is named before the others are worked through

    def __iter__(self) -> Iterator[list[Frames]]:
        return (to_frames(rows, self._meters, self._tally) for rows in self._batches())

    def while_reading(self) -> Iterator[list[Frames]]:
        """The same lists, with no wait for the end of a file that is in time order.

        Raises OutOfOrderError if it proves not to be. The caller must then start again with a new Recording.
        """
        return (to_frames(rows, self._meters, self._tally) for rows in self._batches(early=True))

    def rows(self) -> Iterator[Rows]:
        """The same readings as rows, in order. `details` is complete when the first comes."""
        return (distinct(rows, self._tally) for rows in self._batches())

    def _batches(self, early: bool = False) -> Iterator[Rows]:
        early = early and len(self.paths) == 1
        try:
            with tempfile.TemporaryFile(dir=self._scratch_dir) as scratch:
                sorter, has_values = _ExternalSort(scratch), False
                for rows in self._blocks():
                    sorter.add(rows)
                    has_values = has_values or _has_values(rows)
                    self._seen.update(np.flatnonzero(np.bincount(rows["meter"])).tolist())
                    self.details.update(map(Detail, np.flatnonzero(np.bincount(rows["detail"])).tolist()))
                    if early and len(self._seen) == len(self._meters):  # not meter after meter
                        yield from sorter.early_batches()
                        self._given = sorter.rows_given / max(sorter.rows, 1)
                if not has_values:
                    blank = " ".join([f"{self.paths[0]}: has no usable reading.", *self._tally.notes()[-1:]])
                    raise InputError("\n".join(self._unused[:MOST_REASONS]) or blank)
                for rows in sorter.batches():
                    yield rows
                    self._progress(READING_PART + (1 - READING_PART) * sorter.rows_given / sorter.rows)
        except OSError as error:
            raise RunError(
                f"{self._scratch_dir}: cannot hold the readings while they are sorted: {error.strerror}. "
                "Choose a folder with room for about the size of the recordings."
            ) from None

    def notes(self) -> list[str]:
        """What a person should know about the recording, once it has been read."""
        others = self._tally.other_meters
        notes = [
            f'No readings of meter "{meter}".{did_you_mean(meter, others)}'
            for position, meter in enumerate(self._meters)
            if position not in self._seen
        ]
        if others:
            notes.append(f"Rows of meters that no party reads ({listed(list(others))}): {others.total():,}.")
        return [*notes, *self._tally.notes()]

    def _blocks(self) -> Iterator[Rows]:
        exports = Exports(self._context)
        for position, path in enumerate(self.paths):
            self._context.progress = partial(self._reading_progress, position)
            try:
                yield from self._blocks_of(path, exports)
            except (NothingToAddError, UnknownFormatError) as error:
                if isinstance(error, UnknownFormatError) and self._is_named[path]:
                    raise
                self._unused.append(str(error))
                self._tally.left_out(str(error))
        yield from map(self._rows_of, exports.frames())
        self._unused += exports.unused

    def _blocks_of(self, path: Path, exports: Exports) -> Iterator[Rows]:
        usable, others_before = None, self._tally.other_meters.copy()
        file = InputFile(path, self._context)
        if (items := read_file(file, self._context)) is None:
            exports.add(file)
        count = 0
        for item in items or ():
            if usable and count >= self._most_rows:
                self.is_partial = True
                break
            rows = self._rows_of(item) if isinstance(item, Frames) else item
            usable = usable or _has_values(rows)
            count += len(rows)
            yield rows
        if usable is False:
            raise self._why_unusable(path, list(self._tally.other_meters - others_before))

    def _reading_progress(self, files_done: int, fraction: float) -> None:
        read = (files_done + min(1, fraction)) / len(self.paths)
        self._progress(read * (READING_PART + (1 - READING_PART) * self._given))

    def _rows_of(self, frames: Frames) -> Rows:
        position = self._context.position(frames.meter)
        if position is None:
            self._tally.other_meter(frames.meter, len(frames))
            return np.zeros(0, ROW)
        return to_rows(frames, position)

    def _why_unusable(self, path: Path, others: list[str]) -> InputError:
        if others:
            hint = next(filter(None, (did_you_mean(meter, others) for meter in self._meters)), "")
            return NothingToAddError(
                f"{path}: has readings of {listed(others)}, but the site's parties read "
                f"{listed(self._meters)}. Set each party's `meter` to a name in the file.{hint}"
            )
        if fault := self._tally.first_fault.get(path):
            return InputError(f"{path}: has no usable reading. The first fault is on {fault}.")
        return NothingToAddError(f"{path}: has no usable reading.")


def _has_values(rows: Rows) -> bool:
    return not all(np.isnan(rows[name]).all() for name in VALUES)


def read_file(file: InputFile, context: Context) -> Iterator[Rows | Frames] | None:
    """Its readings in any order, by the format that it holds. Raises InputError.

    None leaves the file to be tried as an analyser's export. No readings at all mean that it is read as a
    part of another file.
    """
    if is_capture(file):
        return read_capture(file, context)
    if is_pqdif(file):
        return read_pqdif(file, context)
    if is_comtrade(file):
        return read_waveform(file, context)
    if is_frames_csv(file):
        return read_frames_csv(file, context)
    return read_waveform(file, context) if is_sample_table(file, context) else None


class _SortedBlock(NamedTuple):
    buckets: Ints  # those that it has rows in, ascending
    starts: Ints  # the row where each bucket starts, and where the last one ends
    held: Rows | None  # `starts` counts in these rows, or else in those of the scratch file


class _ExternalSort:
    """Add all rows, then take the batches. Every row of a batch is later than those of the one before.

    Each block is sorted by bucket, a few seconds of time, and written to a scratch file. Only the place where
    each bucket starts stays in memory. A batch is then one read from each block that reaches into it. While
    few rows are waiting, as they are when an ordered file is handed on early, a block needs no file.
    """

    def __init__(self, scratch: BinaryIO) -> None:
        self.rows = self.rows_given = 0
        self._scratch = scratch
        self._blocks: list[_SortedBlock] = []  # those with rows still to give
        self._next_bucket = -math.inf  # all before it were given

    def add(self, rows: Rows) -> None:
        if not len(rows):
            return
        bucket = np.ceil(rows["time"] / BUCKET_S).astype(np.int64)
        if (bucket[1:] < bucket[:-1]).any():
            order = np.argsort(bucket, kind="stable")
            bucket, rows = bucket[order], rows.take(order)
        if bucket[0] < self._next_bucket:
            raise OutOfOrderError
        starts = np.flatnonzero(np.diff(bucket, prepend=bucket[0] - 1))
        self.rows += len(rows)
        held = rows if self.rows - self.rows_given <= HELD_ROWS else None
        first = self._write(rows) if held is None else 0
        self._blocks.append(_SortedBlock(bucket[starts], first + np.append(starts, len(rows)), held))

    def early_batches(self) -> Iterator[Rows]:
        """Between blocks: the batches that are complete, if the rows go on in time order."""
        return self.batches(int(self._blocks[-1].buckets[0]) - STRAY_BUCKETS if self._blocks else math.inf)

    def batches(self, before_bucket: float = math.inf) -> Iterator[Rows]:
        """Those not yet given."""
        if not self._blocks:
            return
        firsts = np.array([block.buckets[0] for block in self._blocks])
        lasts = np.array([block.buckets[-1] for block in self._blocks])
        for first, end, following in self._spans():
            if following > before_bucket:
                break
            reaching = np.flatnonzero((firsts < end) & (lasts >= first))
            rows = np.frombuffer(b"".join(self._read(self._blocks[i], first, end) for i in reaching), ROW)
            self._next_bucket, self.rows_given = following, self.rows_given + len(rows)
            yield rows
        self._blocks = [block for block in self._blocks if block.buckets[-1] >= self._next_bucket]

    def _spans(self) -> Iterator[tuple[int, int, float]]:
        """The first bucket of each batch, the bucket after its last, and the first of the following batch."""
        buckets, places = np.unique(np.concatenate([b.buckets for b in self._blocks]), return_inverse=True)
        sizes = np.bincount(places, np.concatenate([np.diff(b.starts) for b in self._blocks]))
        before = np.cumsum(sizes) - sizes
        start = int(np.searchsorted(buckets, self._next_bucket))
        while start < len(buckets):
            by_rows = np.searchsorted(before, before[start] + BATCH_ROWS)
            stop = int(min(by_rows, np.searchsorted(buckets, buckets[start] + BATCH_BUCKETS)))
            yield (
                int(buckets[start]),
                int(buckets[stop - 1]) + 1,
                int(buckets[stop]) if stop < len(buckets) else math.inf,
            )
            start = stop

    def _write(self, rows: Rows) -> int:
        """Returns the row of the scratch file where they start."""
        end = self._scratch.seek(0, os.SEEK_END)
        self._scratch.write(rows.view(np.uint8).data)
        return end // ROW.itemsize

    def _read(self, block: _SortedBlock, first: int, end: int) -> bytes | memoryview:
        start, stop = block.starts[np.searchsorted(block.buckets, (first, end))].tolist()
        if block.held is not None:
            return block.held[start:stop].view(np.uint8).data
        self._scratch.seek(start * ROW.itemsize)
        return self._scratch.read((stop - start) * ROW.itemsize)
