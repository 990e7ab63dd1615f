"""Samples as delimited text: a column of times, and one for each channel."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from harmd.engine.arrays import Mask, Reals
from harmd.errors import InputError
from harmd.sources.files import csv_blocks
from harmd.sources.files.context import Context
from harmd.sources.files.input_file import InputFile
from harmd.sources.files.layout import Layout
from harmd.sources.files.numbers import is_number
from harmd.sources.files.waves.channels import Record, channel_named, with_phases_numbered, words_of
from harmd.sources.files.waves.starts import relative_start, stamp_reader
from harmd.sources.values import LARGEST_VALUE
from harmd.waveform.timing import Block

LONGEST_STEP_S = 0.0051  # four samples a cycle; readings of one cycle or a half come no faster than 8 ms
EPOCH_S = 9e8  # a count of seconds beyond this is since 1970
SPREADSHEET_DAYS = (20_000, 80_000)
_TIME = re.compile(r"t|x|time(stamp)?(s|ms|us|ns)?|datetime|zeit|temps|tiempo|seconds?|secs?")
_UNITS_S = {"s": 1, "sec": 1, "second": 1, "seconds": 1, "ms": 1e-3, "msec": 1e-3, "us": 1e-6, "ns": 1e-9}
_STAMP = re.compile(r"(.*?\b|.*T)(\d\d?):(\d\d):(\d\d)(?:[.,:](\d+))?(.*)")


def is_sample_table(file: InputFile) -> bool:
    """By how closely its rows follow one another."""
    layout = file.layout
    if not layout.header or not (rows := _body(layout)):
        return False
    column = _time_column(layout)
    channels = [channel_named(0, name) for name in layout.names]
    if words_of(layout.names[column]) == ["time", "s"] and len(channels) <= 7:
        return all(channel.quantity and len(words_of(channel.name)) <= 2 for channel in channels[1:])
    times = [_roughly_s(row[column], layout.names[column]) for row in rows if column < len(row)]
    steps = np.diff([time for time in times if time is not None])
    usual = np.sort(steps)[: max(1, len(steps) * 98 // 100)]
    return len(steps) > 2 and 0 < float(np.maximum(usual, 0).mean()) < LONGEST_STEP_S


def open_sample_table(file: InputFile, context: Context) -> Record:
    """Raises InputError."""
    layout = file.layout
    mapped = {entry.name.casefold(): entry.quantity for entry in context.mapping.columns}
    meanings = [mapped.get(name.casefold()) for name in layout.names]
    column = meanings.index("time") if "time" in meanings else _time_column(layout)
    first = next((row for row in _body(layout) if any(row[column : column + 1])), None)
    if first is None:
        raise InputError(f'{file.path}: the column of times, "{layout.names[column]}", is empty.')
    times: tuple[int, ...] = (column,)
    if is_number(first[column]):
        table = _Table(file, times, _unit_s(layout.names[column]), None)
    else:
        dates = [
            at
            for at, name in enumerate(layout.names)
            if at != column and words_of(name) in (["date"], ["datum"])
        ]
        times = (*dates[:1], column)
        table = _Table(file, times, 1, stamp_reader(file.path, " ".join(first[at] for at in times), context))
    columns = [at for at in range(len(layout.names)) if at not in times]
    channels = with_phases_numbered([channel_named(at + 1, layout.names[at]) for at in columns])
    origin_s = table.origin_s()
    start = origin_s if origin_s > EPOCH_S else origin_s + relative_start(file.path, context)
    return Record(
        file.path, start, channels, lambda chosen: table.blocks([columns[at] for at in chosen], origin_s)
    )


@dataclass(frozen=True)
class _Table:
    file: InputFile
    times: tuple[int, ...]  # the column, or those of the date and the time of day
    unit_s: float
    whole_seconds: Callable[[str], float] | None  # reads a stamp without its fraction; NaN if it cannot

    def origin_s(self) -> float:
        """A whole second near the first sample. Times count from it, and so keep their precision."""
        return float(np.floor(next((b.time_s[0] for b in self.blocks([], 0) if len(b.time_s)), 0)))

    def blocks(self, columns: Sequence[int], origin_s: float) -> Iterator[Block]:
        words, numbers = (self.times, columns) if self.whole_seconds else ((), (*self.times, *columns))
        before_s = -np.inf
        for block in csv_blocks.read_blocks(self.file, words, numbers):
            filled = ~block.blank()
            time_s = self._times_s(block, origin_s)
            if block.faults:
                raise self._fault(block, min(block.faults), block.faults[min(block.faults)])
            self._refuse(block, filled & ~np.isfinite(time_s), "the time is missing or cannot be read")
            falling = np.zeros(block.lines, bool)
            falling[filled] = np.diff(time_s[filled], prepend=before_s) < 0
            self._refuse(block, falling, "the time is earlier than on the line before")
            values = np.array([block.numbers[column] for column in columns]).reshape(
                len(columns), block.lines
            )
            values[np.abs(values) > LARGEST_VALUE] = np.nan  # an instrument's mark for "over range"
            if filled.any():
                before_s = time_s[filled][-1]
                yield Block(time_s, values) if filled.all() else Block(time_s[filled], values[:, filled])

    def _times_s(self, block: csv_blocks.Block, origin_s: float) -> Reals:
        if not (whole_seconds := self.whole_seconds):
            return block.numbers[self.times[0]] * self.unit_s - origin_s

        def seconds(stamp: str) -> float:
            if not (parts := _STAMP.fullmatch(stamp)):
                return np.nan
            whole = stamp[: parts.end(4)] + parts[6]
            return whole_seconds(whole) - origin_s + float(f"0.{parts[5] or 0}")

        columns = [block.words[column] for column in self.times]
        if len(columns) == 1:
            return columns[0].decoded(seconds)
        return np.array([seconds(" ".join(words.at(row) for words in columns)) for row in range(block.lines)])

    def _refuse(self, block: csv_blocks.Block, rows: Mask, cause: str) -> None:
        if rows.any():
            raise self._fault(block, int(rows.argmax()), cause)

    def _fault(self, block: csv_blocks.Block, row: int, cause: str) -> InputError:
        return InputError(
            f"{self.file.path}, line {block.first_line + row}: {cause}. Mend or remove the line; "
            "if it is the last, the file may be cut short."
        )


def _body(layout: Layout) -> list[list[str]]:
    return [row for row in layout.rows[layout.body :] if any(row)]


def _time_column(layout: Layout) -> int:
    return next(
        (at for at, name in enumerate(layout.names) if any(map(_TIME.fullmatch, words_of(name)[:2]))), 0
    )


def _stated_unit_s(name: str) -> float | None:
    words = words_of(re.sub("[\u00b5\u03bc]", "u", name))
    return next((_UNITS_S[unit] for word in words if (unit := word.removeprefix("time")) in _UNITS_S), None)


def _unit_s(name: str) -> float:
    return _stated_unit_s(name) or 1


def _roughly_s(cell: str, name: str) -> float | None:
    """Good enough to tell samples from readings."""
    if parts := _STAMP.fullmatch(cell[:100]):
        return 3600 * int(parts[2]) + 60 * int(parts[3]) + float(f"{parts[4]}.{parts[5] or 0}")
    try:
        number = float(cell.replace(",", ".").replace("\u2212", "-"))
    except ValueError:
        return None
    in_days = SPREADSHEET_DAYS[0] < number < SPREADSHEET_DAYS[1] and not _stated_unit_s(name)
    return number * (86400 if in_days else _unit_s(name)) if np.isfinite(number) else None
