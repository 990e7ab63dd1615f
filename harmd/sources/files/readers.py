"""Chooses the reader for a file, by what the file holds."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from harmd.engine.frames import Frames
from harmd.sources.files.context import Context
from harmd.sources.files.frames_csv import is_frames_csv, read_frames_csv
from harmd.sources.files.input_file import InputFile
from harmd.sources.files.rows import Rows
from harmd.sources.files.waves.comtrade import is_comtrade
from harmd.sources.files.waves.record import read_waveform
from harmd.sources.files.waves.table import is_sample_table


class Reader(NamedTuple):
    """A format. `read` gives its readings in any order, and its notes to the context's tally.

    A reader that gives nothing at all says that the file is read as a part of another.
    """

    recognises: Callable[[InputFile], bool]
    read: Callable[[InputFile, Context], Iterator[Rows | Frames]]


READERS = (  # the first that recognises a file reads it
    Reader(is_comtrade, read_waveform),
    Reader(is_frames_csv, read_frames_csv),
    Reader(is_sample_table, read_waveform),
)


def read_file(file: InputFile, context: Context) -> Iterator[Rows | Frames] | None:
    """None leaves the file to be tried as an analyser's export. Raises InputError."""
    for reader in READERS:
        if reader.recognises(file):
            return reader.read(file, context)
    return None
