"""Samples as delimited text: a column of times, and one for each channel."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from harmd.core.arrays import Mask
from harmd.core.errors import InputError
from harmd.sources.contract import LARGEST_VALUE, LATEST_S
from harmd.sources.files.context import Context
from harmd.sources.files.exports.sheets import TimeColumns, zone_in_header, zone_in_remarks
from harmd.sources.files.input_file import ColumnBlock, InputFile, read_blocks
from harmd.sources.files.layout import Layout, is_number
from harmd.sources.files.stamps import DAY_S, parse_stamp
from harmd.sources.files.times import StampReader, relative_start
from harmd.sources.files.waves.channels import Record
from harmd.sources.files.waves.meanings import channel_named, with_phases_numbered, words_of
from harmd.waveform.samples import SampleBlock

LONGEST_STEP_S = 0.0051  # four samples a cycle; readings of one cycle or a half come no faster than 8 ms
EPOCH_S = 9e8  # a count of seconds beyond this is since 1970
SPREADSHEET_DAYS = (20_000, 80_000)
_TIME = re.compile(r"t|x|time(stamp)?(s|ms|us|ns)?|datetime|zeit|temps|tiempo|seconds?|secs?")
_UNITS_S = {"s": 1, "sec": 1, "second": 1, "seconds": 1, "ms": 1e-3, "msec": 1e-3, "us": 1e-6, "ns": 1e-9}
_DATE = re.compile(r"(?i)dat(e|um)\b.*")
_PLAIN_NAME = re.compile(r"(?i)[vi]_l[123]")
_FRACTION = re.compile(r"(?<=\d[:.]\d\d[:.]\d\d)[.,:](\d+)(?![\d.]* \d\d?:)")


def is_sample_table(file: InputFile) -> bool:
    """By how closely its rows follow one another."""
    layout = file.layout
    if not layout.header or not (rows := _body(layout)):
        return False
    column = _time_column(layout)
    if words_of(layout.names[column]) == ["time", "s"] and any(map(_PLAIN_NAME.fullmatch, layout.names)):
        return True
    times = [_roughly_s(row[column], layout.names[column]) for row in rows if column < len(row)]
    steps = np.diff([time for time in times if abs(time) < LATEST_S * DAY_S])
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
    dates = [at for at, name in enumerate(layout.names) if at != column and _DATE.fullmatch(name)]
    dates = [at for at, meaning in enumerate(meanings) if meaning == "date"] or dates
    if is_number(first[column]) and _unit_s(first[column], layout.names[column]) == DAY_S:
        raise InputError(
            f'{file.path}: "{first[column]}" looks like a spreadsheet\'s count of days, which is too coarse '
            "for samples. Give the times in seconds, in a column named time_s."
        )
    if is_number(first[column]):
        table = _SampleTable(file, context, (column,), _unit_s(first[column], layout.names[column]))
    else:
        table = _SampleTable(file, context, (*dates[:1], column), None)
    columns = [at for at in range(len(layout.names)) if at not in table.times]
    channels = with_phases_numbered([channel_named(at + 1, layout.names[at]) for at in columns])
    origin_s = table.origin_s()
    start = origin_s
    if relative := origin_s < EPOCH_S:
        start = relative_start(str(file.path), context) + (origin_s if table.unit_s else 0)

    def blocks(chosen: Sequence[int]) -> Iterator[SampleBlock]:
        return table.blocks([columns[at] for at in chosen], origin_s)

    return Record(file.path, start, channels, blocks, relative=relative)


@dataclass(frozen=True)
class _SampleTable:
    file: InputFile
    context: Context
    times: tuple[int, ...]  # the column, or those of the date and the time of day
    unit_s: float | None  # None where times are stamps

    def origin_s(self) -> float:
        """A whole second near the first sample. Times count from it, and so keep their precision."""
        return float(np.floor(next((block.time_s[0] for block in self.blocks([], 0)), 0)))

    def blocks(self, columns: Sequence[int], origin_s: float) -> Iterator[SampleBlock]:
        words, numbers = ((), (*self.times, *columns)) if self.unit_s else (self.times, columns)
        layout = self.file.layout
        zone = zone_in_header(layout, TimeColumns(self.times[0], self.times[-1], None, frozenset(), None))
        zone = zone or (None if self.context.options.time_zone else zone_in_remarks(layout))
        reader = StampReader(str(self.file.path), self.context, self._whole_stamps, zone)
        before_s = -np.inf
        latest = "", 0.0  # samples share a whole second by the thousand, so it is read once

        def seconds(stamp: str, line: int) -> float:
            nonlocal latest
            whole, fraction_s = _parted(stamp)
            if whole != latest[0]:
                parsed = parse_stamp(whole)
                clock_us = parsed.clock_us if parsed and not parsed.day else None
                latest = whole, reader.one(whole, line) if clock_us is None else clock_us / 1e6
            return latest[1] - origin_s + fraction_s

        for block in read_blocks(self.file, words, numbers):
            if block.faults:
                raise self._fault(block, min(block.faults), block.faults[min(block.faults)])
            filled = ~block.blank()
            if self.unit_s:
                time_s = block.numbers[self.times[0]] * self.unit_s - origin_s
            else:
                stamps = enumerate(self._stamps(block), block.first_line)
                time_s = np.array([seconds(stamp, line) if stamp else np.nan for line, stamp in stamps])
            self._refuse(
                block, filled & ~(np.abs(time_s) < LATEST_S), "the time is missing or cannot be read"
            )
            falling = np.zeros(block.lines, bool)
            falling[filled] = np.diff(time_s[filled], prepend=before_s) < 0
            self._refuse(block, falling, "the time is earlier than on the line before")
            values = np.array([block.numbers[column] for column in columns]).reshape(
                len(columns), block.lines
            )
            values[np.abs(values) > LARGEST_VALUE] = np.nan  # an instrument's mark for "over range"
            if filled.any():
                before_s = time_s[filled][-1]
                yield (
                    SampleBlock(time_s, values)
                    if filled.all()
                    else SampleBlock(time_s[filled], values[:, filled])
                )
        reader.finish()

    def _stamps(self, block: ColumnBlock) -> Iterator[str]:
        columns = [
            [words.distinct[at] for at in words.places.tolist()]
            for words in map(block.words.__getitem__, self.times)
        ]
        return (" ".join(cells).strip() for cells in zip(*columns, strict=True))

    def _whole_stamps(self) -> set[str]:
        blocks = read_blocks(self.file, self.times, ())
        return {_parted(stamp)[0] for block in blocks for stamp in self._stamps(block)}

    def _refuse(self, block: ColumnBlock, rows: Mask, cause: str) -> None:
        if rows.any():
            raise self._fault(block, int(rows.argmax()), cause)

    def _fault(self, block: ColumnBlock, row: int, cause: str) -> InputError:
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


def _unit_s(cell: str, name: str) -> float:
    """Without a unit, the size of a number shows whether it counts days, or parts of a second since 1970."""
    number = _number(cell)
    if stated := _stated_unit_s(name):
        return stated
    if SPREADSHEET_DAYS[0] < number < SPREADSHEET_DAYS[1]:
        return DAY_S
    return next((unit for unit in (1e-3, 1e-6, 1e-9) if EPOCH_S < number * unit < LATEST_S), 1)


def _number(cell: str) -> float:
    try:
        return float(cell.replace(",", ".").replace("\u2212", "-"))
    except ValueError:
        return np.nan


def _parted(stamp: str) -> tuple[str, float]:
    """The stamp without its fraction of a second, and that fraction."""
    if not (fraction := _FRACTION.search(stamp)):
        return stamp, 0
    return stamp[: fraction.start()] + stamp[fraction.end() :], float(f"0.{fraction[1]}")


def _roughly_s(cell: str, name: str) -> float:
    """Good enough to tell samples from readings. NaN if the cell is no time."""
    if is_number(cell):
        return _number(cell) * _unit_s(cell, name)
    stamp = parse_stamp(cell)
    return stamp.clock_us / 1e6 if stamp and stamp.clock_us is not None else np.nan
