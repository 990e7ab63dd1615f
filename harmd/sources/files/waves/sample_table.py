"""Samples as delimited text: a column for each channel, and usually one of times."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from harmd.core.arrays import Mask
from harmd.core.errors import InputError
from harmd.decoding import unicode_encoding
from harmd.sources.contract import LARGEST_VALUE, LATEST_S
from harmd.sources.files.context import Context
from harmd.sources.files.exports.sheets import TimeColumns, zone_in_header, zone_in_remarks
from harmd.sources.files.input_file import ColumnBlock, InputFile, read_blocks
from harmd.sources.files.layout import Layout
from harmd.sources.files.stamps import DAY_S, parse_stamp
from harmd.sources.files.times import StampReader, relative_start
from harmd.sources.files.waves.channels import Record
from harmd.sources.files.waves.meanings import Channel, channel_named, with_phases_numbered, words_of
from harmd.sources.files.waves.sample_times import EPOCH_S, Timing, body_of, find_timing, numbers_in
from harmd.waveform.samples import FEWEST_SAMPLES, SampleBlock

LONGEST_STEP_S = 0.0051  # four samples a cycle; readings of one cycle or a half come no faster than 8 ms
_UNITS = re.compile(r"(vertical|y|channel)? ?units?( label)?")
_ZERO = re.compile(r"(trigger|start) ?(date|time|date ?/? ?time)")
_DATE = re.compile(r"(?i)dat(e|um)\b.*")
_PLAIN_NAME = re.compile(r"(?i)[vi]_l[123]")
_FRACTION = re.compile(r"(?<=\d[:.]\d\d[:.]\d\d)[.,:](\d+)(?![\d.]* \d\d?:)")


def is_sample_table(file: InputFile, context: Context) -> bool:
    """By how closely its rows follow one another, or where that is not known, by its alternating values."""
    layout = file.layout
    if not layout.names or not body_of(layout):
        return False
    timing = find_timing(layout, context.mapping)
    is_plain = "time s" in (" ".join(words_of(name)) for name in layout.names)
    if 0 < timing.step_s < LONGEST_STEP_S or (is_plain and any(map(_PLAIN_NAME.fullmatch, layout.names))):
        return True
    return _is_untimed(timing) and _alternates(layout, timing)


def open_sample_table(file: InputFile, context: Context) -> Record:
    """Raises InputError."""
    layout = file.layout
    timing = find_timing(layout, context.mapping)
    _check_timing(layout, timing)
    times: tuple[int, ...] = () if timing.column is None else (timing.column,)
    if not timing.unit_s:
        others = [(at, name) for at, name in enumerate(layout.names) if at != timing.column]
        entries = context.mapping.entries_for
        dates = [at for at, name in others if any(e.quantity == "date" for e in entries(name, at))]
        times = (*(dates or [at for at, name in others if _DATE.fullmatch(name)])[:1], *times)
    table = _SampleTable(file, context, times, timing.unit_s)
    columns = [at for at in range(layout.margin, len(layout.names)) if at not in times]
    origin_s = table.origin_s()
    start, relative = origin_s + timing.origin_s, False
    if start < EPOCH_S:
        zero = None if context.options.start else _dated_zero(layout, context)
        relative = zero is None
        start = (zero or relative_start(str(file.path), context)) + (start if table.unit_s else 0)

    def blocks(chosen: Sequence[int]) -> Iterator[SampleBlock]:
        return table.blocks([columns[at] for at in chosen], origin_s)

    guessed = not (context.options.encoding or unicode_encoding(file.head))
    return Record(
        file.path, start, _channels(layout, columns), blocks, relative=relative, encoding_guessed=guessed
    )


def _is_untimed(timing: Timing) -> bool:
    if timing.column is None:
        return not timing.unit_s
    return not timing.stated and timing.step_s >= LONGEST_STEP_S


def _alternates(layout: Layout, timing: Timing) -> bool:
    """Whether half the columns swing smoothly about zero, as no column of readings does."""
    columns = [
        numbers_in(layout, at) for at in range(layout.margin, len(layout.names)) if at != timing.column
    ]
    columns = [values[np.abs(values) < LARGEST_VALUE] for values in columns]
    swinging = sum(
        abs(values.mean()) < values.std() / 2 and np.diff(values).std() < values.std()
        for values in columns
        if len(values) >= FEWEST_SAMPLES
    )
    return bool(swinging and 2 * swinging >= len(columns))


def _check_timing(layout: Layout, timing: Timing) -> None:
    if timing.column is None:
        if not timing.unit_s:
            raise InputError(
                f"{layout.path}: has samples, but no column of times and no sample interval. In a file given "
                'with --map, set sample_rate_hz, or give a column quantity = "time".'
            )
        return
    label = layout.label(timing.column)
    if not any(any(row[timing.column : timing.column + 1]) for row in body_of(layout)):
        raise InputError(f'{layout.path}: the column of times, "{label}", is empty.')
    if timing.unit_s == DAY_S:
        raise InputError(
            f'{layout.path}: "{label}" looks like a spreadsheet\'s count of days, which is too coarse '
            "for samples. Give the times in seconds, in a column named time_s."
        )
    if _is_untimed(timing):
        raise InputError(
            f'{layout.path}: "{label}" has no unit, and its steps of {timing.step_s:.4g} are too long to be '
            'seconds between samples. In a file given with --map, give it quantity = "time" and a unit such '
            'as "ms", or set sample_rate_hz if it counts the samples.'
        )


def _channels(layout: Layout, columns: Sequence[int]) -> list[Channel]:
    """A line of metadata with a unit for each channel serves those whose names have none."""
    lines = (values for label, values in layout.metadata.items() if _UNITS.fullmatch(label))
    units = next((values[-len(columns) :] for values in lines if 0 <= len(values) - len(columns) <= 1), [])
    channels = [channel_named(at + 1, layout.label(at)) for at in columns]
    for at, unit in enumerate(units):
        if not channels[at].unit:
            channels[at] = channel_named(channels[at].number, channels[at].name, unit.rpartition(":")[2])
    return with_phases_numbered(channels)


def _dated_zero(layout: Layout, context: Context) -> float | None:
    """The moment that relative times count from, where the metadata gives it beyond doubt."""
    for event in ("trigger", "start"):
        labels = sorted(label for label in layout.metadata if _ZERO.fullmatch(label) and event in label)
        written = " ".join(value.removeprefix("T ") for label in labels for value in layout.metadata[label])
        stamp = parse_stamp(written)
        if (
            stamp
            and stamp.day
            and stamp.clock_us is not None
            and (stamp.day.order or context.options.date_order)
        ):
            zero = StampReader(str(layout.path), context, lambda: ()).only(written, 1)
            if np.isfinite(zero):
                context.tally.note(f"{layout.path}: times count from {written}. --start overrules that.")
                return zero
    return None


@dataclass(frozen=True)
class _SampleTable:
    file: InputFile
    context: Context
    times: tuple[int, ...]  # the column, those of the date and the time of day, or none
    unit_s: float | None  # None where times are stamps

    def origin_s(self) -> float:
        """A whole second near the first sample. Times count from it, and so keep their precision."""
        if not self.times:
            return 0
        return float(np.floor(next((block.time_s[0] for block in self.blocks([], 0)), 0)))

    def blocks(self, columns: Sequence[int], origin_s: float) -> Iterator[SampleBlock]:
        words, numbers = ((), (*self.times, *columns)) if self.unit_s else (self.times, columns)
        layout = self.file.layout
        first, last = (self.times or (0,))[0], (self.times or (0,))[-1]
        zone = zone_in_header(layout, TimeColumns(first, last, None, frozenset(), None))
        zone = zone or (None if self.context.options.time_zone else zone_in_remarks(layout))
        reader = StampReader(str(self.file.path), self.context, self._whole_stamps, zone)
        before_s, done = -np.inf, 0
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
            if self.unit_s and not self.times:
                time_s = (done + np.cumsum(filled) - 1) * self.unit_s
                done += int(filled.sum())
            elif self.unit_s:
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


def _parted(stamp: str) -> tuple[str, float]:
    """The stamp without its fraction of a second, and that fraction."""
    if not (fraction := _FRACTION.search(stamp)):
        return stamp, 0
    return stamp[: fraction.start()] + stamp[fraction.end() :], float(f"0.{fraction[1]}")
