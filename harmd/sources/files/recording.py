"""Any number of files as one recording, in time order."""

import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from harmd.engine.frames import Frames
from harmd.errors import InputError, RunError
from harmd.sources.files.frames_csv import read_frames_csv
from harmd.sources.files.rows import Rows, to_frames
from harmd.sources.files.spool import Spool
from harmd.sources.files.tally import Tally
from harmd.spelling import did_you_mean

MOST_NAMES_SHOWN = 10
READING_PART = 0.5  # of the progress; the rest is for working through the frames


class Recording:
    """Iterating gives lists of frames. Each list has all meters' readings up to some time."""

    def __init__(
        self,
        paths: Sequence[Path],
        meters: Sequence[str],
        scratch_dir: Path,
        progress: Callable[[float], None] = lambda fraction: None,
    ) -> None:
        """Only `meters` are read. `scratch_dir` needs room for about the size of the files."""
        self._paths, self._meters, self._scratch_dir, self._progress = paths, meters, scratch_dir, progress
        self._sizes = [_size(path) for path in paths]
        self._tally = Tally()
        self._seen: set[str] = set()

    def __iter__(self) -> Iterator[list[Frames]]:
        try:
            with tempfile.TemporaryFile(dir=self._scratch_dir) as scratch:
                spool = Spool(scratch)
                for rows in self._blocks():
                    spool.add(rows)
                done = 0
                for rows in spool.stretches():
                    batches = to_frames(rows, self._meters, self._tally)
                    self._seen.update(frames.meter for frames in batches)
                    yield batches
                    done += len(rows)
                    self._progress(READING_PART + (1 - READING_PART) * done / spool.rows)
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
            for meter in self._meters
            if meter not in self._seen
        ]
        if others:
            notes.append(f"Rows of meters that no party reads ({_listed(list(others))}): {others.total():,}.")
        return [*notes, *self._tally.notes()]

    def _blocks(self) -> Iterator[Rows]:
        for position, path in enumerate(self._paths):
            usable, others_before = False, self._tally.other_meters.copy()
            for rows, bytes_read in read_frames_csv(path, self._meters, self._tally):
                usable = usable or not (np.isnan(rows["v_rms"]) & np.isnan(rows["i_rms"])).all()
                yield rows
                done = (sum(self._sizes[:position]) + bytes_read) / max(1, sum(self._sizes))
                self._progress(READING_PART * min(1, done))
            if not usable:
                raise InputError(self._why_unusable(path, list(self._tally.other_meters - others_before)))

    def _why_unusable(self, path: Path, others: list[str]) -> str:
        if others:
            hint = next(filter(None, (did_you_mean(meter, others) for meter in self._meters)), "")
            return (
                f"{path}: has readings of {_listed(others)}, but the site's parties read "
                f"{_listed(self._meters)}. Set each party's `meter` to a name in the file.{hint}"
            )
        fault = self._tally.first_fault.get(path)
        return f"{path}: has no usable reading." + (f" The first fault is on {fault}." if fault else "")


def _size(path: Path) -> int:
    try:
        return path.stat().st_size
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from None


def _listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - MOST_NAMES_SHOWN} more" if len(names) > MOST_NAMES_SHOWN else ""
    return ", ".join(f'"{name}"' for name in names[:MOST_NAMES_SHOWN]) + more
