"""Any number of files as one recording, in time order."""

import tempfile
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from harmd.engine.frames import Detail, Frames
from harmd.errors import InputError, RunError
from harmd.sources.files.context import Context, listed
from harmd.sources.files.exports import Exports
from harmd.sources.files.input_file import InputFile
from harmd.sources.files.readers import read_file
from harmd.sources.files.rows import ROW, VALUES, Rows, distinct, to_frames, to_rows
from harmd.sources.files.spool import Spool
from harmd.spelling import did_you_mean

READING_PART = 0.5  # of the progress; the rest is for working through the frames


class Recording:
    """Iterating gives lists of frames. Each list has all meters' readings up to some time."""

    def __init__(
        self,
        paths: Sequence[Path],
        context: Context,
        scratch_dir: Path,
        progress: Callable[[float], None] = lambda fraction: None,
    ) -> None:
        """`scratch_dir` needs room for 48 bytes for each phase and order of each reading."""
        self._paths, self._context, self._scratch_dir, self._progress = paths, context, scratch_dir, progress
        self._meters, self._tally = context.meters, context.tally
        self._seen: set[int] = set()
        self._given = 0.0  # the part of the rows read so far that were handed on
        self.details: set[Detail] = set()
        for path in paths:
            InputFile(path, context)  # a missing file is named before the others are worked through

    def __iter__(self) -> Iterator[list[Frames]]:
        return (to_frames(rows, self._meters, self._tally) for rows in self._stretches())

    def while_reading(self) -> Iterator[list[Frames]]:
        """The same lists, with no wait for the end of a file that is in time order.

        Raises OutOfOrderError if it proves not to be. The caller must then start again with a new Recording.
        """
        return (to_frames(rows, self._meters, self._tally) for rows in self._stretches(early=True))

    def rows(self) -> Iterator[Rows]:
        """The same readings as rows, in order. `details` is complete when the first comes."""
        return (distinct(rows, self._tally) for rows in self._stretches())

    def _stretches(self, early: bool = False) -> Iterator[Rows]:
        try:
            with tempfile.TemporaryFile(dir=self._scratch_dir) as scratch:
                spool = Spool(scratch)
                for rows in self._blocks():
                    spool.add(rows)
                    self._seen.update(np.flatnonzero(np.bincount(rows["meter"])).tolist())
                    self.details.update(map(Detail, np.flatnonzero(np.bincount(rows["detail"])).tolist()))
                    if early and len(self._seen) == len(self._meters):  # not meter after meter
                        yield from spool.early_stretches()
                        self._given = spool.rows_given / max(spool.rows, 1)
                if not spool.rows:
                    raise InputError(
                        " ".join([f"{self._paths[0]}: has no usable reading.", *self._tally.notes()[-1:]])
                    )
                for rows in spool.stretches():
                    yield rows
                    self._progress(READING_PART + (1 - READING_PART) * spool.rows_given / spool.rows)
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
        for position, path in enumerate(self._paths):
            self._context.progress = partial(self._reading_progress, position)
            usable, others_before = None, self._tally.other_meters.copy()
            file = InputFile(path, self._context)
            if (items := read_file(file, self._context)) is None:
                exports.add(file)
            for item in items or ():
                rows = self._rows_of(item) if isinstance(item, Frames) else item
                usable = usable or not all(np.isnan(rows[name]).all() for name in VALUES)
                yield rows
            if usable is False:
                raise InputError(self._why_unusable(path, list(self._tally.other_meters - others_before)))
        yield from map(self._rows_of, exports.frames())

    def _reading_progress(self, files_done: int, fraction: float) -> None:
        read = (files_done + min(1, fraction)) / len(self._paths)
        self._progress(read * (READING_PART + (1 - READING_PART) * self._given))

    def _rows_of(self, frames: Frames) -> Rows:
        position = self._context.position(frames.meter)
        if position is None:
            self._tally.other_meter(frames.meter, len(frames))
            return np.zeros(0, ROW)
        return to_rows(frames, position)

    def _why_unusable(self, path: Path, others: list[str]) -> str:
        if others:
            hint = next(filter(None, (did_you_mean(meter, others) for meter in self._meters)), "")
            return (
                f"{path}: has readings of {listed(others)}, but the site's parties read "
                f"{listed(self._meters)}. Set each party's `meter` to a name in the file.{hint}"
            )
        fault = self._tally.first_fault.get(path)
        return f"{path}: has no usable reading." + (f" The first fault is on {fault}." if fault else "")
