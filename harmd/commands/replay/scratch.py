"""The file in which a replay's windows wait for hindsight. It has no name, so a kill leaves nothing."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from harmd.core.errors import RunError

LENGTH_BYTES = 8  # before each record


class ScratchFile:
    def __init__(self, file: BinaryIO, folder: Path) -> None:
        self._file, self._folder = file, folder

    def put(self, data: bytes) -> int:
        with _explained(self._folder):
            place = self._file.seek(0, os.SEEK_END)
            self._file.write(len(data).to_bytes(LENGTH_BYTES) + data)
        return place

    def get(self, place: int) -> bytes:
        with _explained(self._folder):
            self._file.seek(place)
            return self._file.read(int.from_bytes(self._file.read(LENGTH_BYTES)))


@contextmanager
def scratch_file(folder: Path) -> Iterator[ScratchFile]:
    stack = ExitStack()
    with _explained(folder):
        file = stack.enter_context(tempfile.TemporaryFile(dir=folder))  # noqa: SIM115
    try:
        yield ScratchFile(file, folder)
    finally:
        with suppress(OSError):  # closing writes again what a full disk has refused
            stack.close()


@contextmanager
def _explained(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise RunError(
            f"{folder}: cannot hold the windows for --hindsight: {error.strerror}. "
            "Choose a folder with more room, or replay a shorter period."
        ) from None
