"""Keeps every bus's readings within the bounds of age and size, and knows when that fails.

A failure never stops the engine. The journal then copies the readings that it would have referred to.
"""

import math
import shutil
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from harmd.config import Settings
from harmd.core.errors import RunError
from harmd.core.frames import Frames
from harmd.core.results import DAY_S
from harmd.store.readings import FILE_BYTES, Position, ReadingsFolder, every_file

PRUNE_EVERY_S = 60.0  # or as soon as a file is finished
FILES_A_BUS = 8  # at least, within the size bound, so that deleting one leaves most of the readings
SPARE_BYTES, SPARE_PART = 256 * 2**20, 0.05  # of the disk, whichever is less: the results need it more


class Keeper:
    """It runs on the worker's thread. With keeping off, what was kept before can still be read."""

    def __init__(self, settings: Settings, state_dir: Path) -> None:
        self._state_dir, self._days = state_dir, settings.retention.readings_days
        self._most_bytes = settings.retention.readings_gb * 1e9
        file_bytes = min(FILE_BYTES, self._most_bytes / (FILES_A_BUS * max(len(settings.buses), 1)))
        self.folders = {bus.name: ReadingsFolder(state_dir, bus.name, file_bytes) for bus in settings.buses}
        self.is_too_large = False  # by files that were needed at the last pruning
        self._failure: OSError | None = None  # since the last `check`
        self._pruned_at, self._pruned_with = -math.inf, list[int]()

    @property
    def is_on(self) -> bool:
        return self._days > 0

    def keep(self, bus: str, batches: Sequence[Frames]) -> Sequence[tuple[Position, int] | None]:
        """Each batch's block and its index there, or None if it was not kept."""
        if self.is_on:
            try:
                return self.folders[bus].append(batches)
            except OSError as error:
                self._failure = error
        return [None] * len(batches)

    def sync(self, *, close: bool = False) -> None:
        for folder in self.folders.values():
            try:
                folder.sync()
                if close:
                    folder.close()
            except OSError as error:
                self._failure = error

    def prune(self, needed: Mapping[str, Position], now: float) -> None:
        """Delete the oldest files, but none that a bus's recovery has `needed` from a position on."""
        growing = [folder.end.file for folder in self.folders.values()]
        is_due = now - self._pruned_at >= PRUNE_EVERY_S or growing != self._pruned_with
        if not (self.is_on and (is_due or self._failure or self.is_too_large)):
            return
        self._pruned_at, self._pruned_with = now, growing
        spared: set[Path] = set()
        try:
            for bus, folder in self.folders.items():
                spared.update(path for number, path in folder.files().items() if number >= needed[bus].file)
                for path in set(folder.older_than(self._days * DAY_S)) - spared:
                    path.unlink(missing_ok=True)
            self._make_room(spared)
        except OSError as error:
            self._failure = error

    def check(self) -> None:
        """Raises RunError if anything has failed since the last call."""
        failure, self._failure = self._failure, None
        if failure is not None:
            raise RunError(
                f"{self._state_dir}: readings cannot be kept: {failure.strerror}. Free some space, or check "
                "the folder's permissions and its disk. A period without them cannot be restated."
            )

    def _make_room(self, spared: set[Path]) -> None:
        """The files of buses that have left the settings count too."""
        sizes = {}
        for path in every_file(self._state_dir):
            with suppress(FileNotFoundError):
                sizes[path] = path.stat().st_size
        disk = shutil.disk_usage(self._state_dir)
        lacking = min(SPARE_BYTES, SPARE_PART * disk.total) - disk.free
        excess = max(sum(sizes.values()) - self._most_bytes, lacking)
        for path, size in sizes.items():
            if excess > 0 and path not in spared:
                path.unlink(missing_ok=True)
                excess -= size
        self.is_too_large = excess > 0
