"""A COMTRADE record (IEEE C37.111): a .cfg with its .dat, or the sections of a .cff.

Its parts are found, its start is dated, and its samples are read a block at a time. What belies the
configuration is refused.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import timedelta, timezone
from pathlib import Path
from typing import NamedTuple

import numpy as np

from harmd.core.arrays import Reals
from harmd.core.errors import InputError
from harmd.decoding import LEGACY, unicode_encoding
from harmd.sources.files.context import Context
from harmd.sources.files.input_file import CHUNK_BYTES, HEAD_BYTES, InputFile, read_blocks
from harmd.sources.files.layout import Layout
from harmd.sources.files.stamps import DateOrder, parse_stamp
from harmd.sources.files.times import StampReader, relative_start
from harmd.sources.files.waves.channels import Record
from harmd.sources.files.waves.comtrade_config import COUNTS, ComtradeConfig, parse_config
from harmd.sources.files.waves.sample_times import body_of
from harmd.waveform.samples import SampleBlock

_SECTION = r"-+ *file +type *:? *(CFG|INF|HDR|DAT)\b *([A-Z]\w*)?[^\r\n]*"

BINARY_TYPES = {"BINARY": "<i2", "BINARY32": "<i4", "FLOAT32": "<f4"}
NO_STAMP = 0xFFFFFFFF
ASCII_MARKERS = (99999, 999999)  # for a missing value, since 1999 and in 1991
FLOAT_MARKER = 3e38  # and beyond, either way
NUMBERS_WRAP = 1 << 16  # some recorders count samples in 16 bits
LONGEST_PADDING_BYTES = 4096  # to the end of a disk's block


def is_comtrade(file: InputFile) -> bool:
    suffix = file.path.suffix.lower()
    if suffix == ".dat":
        numbered = not file.layout.header and all(row[0].isdigit() for row in body_of(file.layout)[:2])
        return bool(_beside(file.path, ".cfg")) or numbered
    if suffix in (".hdr", ".inf"):
        return bool(_beside(file.path, ".cfg"))
    return suffix == ".cfg" or _is_combined(file) or any(map(COUNTS.fullmatch, file.first_lines[1:2]))


def open_comtrade(file: InputFile, context: Context) -> Record:
    """From any file of the record. Raises InputError."""
    data = _combined(file, context) if _is_combined(file) else _paired(file, context)
    data.check_size()
    config = data.config
    start, guessed = _start(config, context), not context.options.encoding
    guessed &= not unicode_encoding(InputFile(config.path, context).head)
    return Record(
        config.path, start, config.channels, data.blocks, config.frequency_hz, encoding_guessed=guessed
    )


class _Stored(NamedTuple):
    numbers: Reals
    stamps: Reals
    values: Reals


@dataclass(frozen=True)
class _ComtradeData:
    """The samples. `skip` counts what precedes the samples in `file`: lines of ASCII, or else bytes."""

    config: ComtradeConfig
    file: InputFile
    context: Context
    skip: int = 0

    def check_size(self) -> None:
        """Refuses at once what the file's size shows to be wrong."""
        config = self.config
        if config.data_type == "ASCII":
            if not self.file.is_text:
                raise InputError(
                    f"{self.file.path}: is binary, but {config.path.name} says ASCII. Mend that line."
                )
            if self.file.size_bytes < (config.samples - 1) * (2 + len(config.channels) + config.digitals):
                raise self._miscounted(sum(len(stored.numbers) for stored in self._ascii([0])))
            return
        self._binary_samples()

    def _binary_samples(self) -> int:
        """How many the file holds, if that is within one of the count, and nothing but padding follows."""
        size_bytes, sample_bytes = self.file.size_bytes - self.skip, self._sample_type().itemsize
        announced = self.config.samples
        for samples in (announced, announced + 1, announced - 1):
            spare = size_bytes - samples * sample_bytes
            if 0 <= spare <= LONGEST_PADDING_BYTES:
                with self.file.path.open("rb") as file:
                    file.seek(-spare, 2)
                    if not file.read().strip(b"\0\x1a\r\n "):
                        return samples
        whole = size_bytes // sample_bytes
        raise self._miscounted(whole if whole < announced else -(-size_bytes // sample_bytes))

    def blocks(self, positions: Sequence[int]) -> Iterator[SampleBlock]:
        config, done, last = self.config, 0, np.full(2, np.nan)
        gain = np.array([[config.scales[at].gain] for at in positions])
        offset = np.array([[config.scales[at].offset] for at in positions])
        origin_s = None
        for stored in (self._ascii if config.data_type == "ASCII" else self._binary)(positions):
            first, done = done, done + len(stored.numbers)
            if first == done or first >= config.samples:
                continue
            stored = _Stored(*(part[..., : config.samples - first] for part in stored))
            self._check_numbers(stored.numbers, last[0], first)
            if config.rates:
                time_s = self._by_rates(np.arange(first + 1, min(done, config.samples) + 1, dtype=np.float64))
            else:
                self._check_stamps(stored.stamps, last[1], first)
                origin_s = stored.stamps[0] * config.stamp_s if origin_s is None else origin_s
                time_s = stored.stamps * config.stamp_s - origin_s
            last[:] = stored.numbers[-1], stored.stamps[-1]
            yield SampleBlock(time_s, stored.values * gain + offset)
        if abs(done - config.samples) > 1 or (done < config.samples and self.file.unended):
            raise self._miscounted(done)
        if done != config.samples:  # recorders differ on whether they count from 0 or 1
            self.context.tally.note(
                f"{self.file.path}: has {done:,} samples where {config.path.name} announces "
                f"{config.samples:,}. The first {min(done, config.samples):,} are used."
            )

    def _by_rates(self, numbers: Reals) -> Reals:
        rates_hz, lasts = np.array(self.config.rates).T
        knots = np.append(0, lasts)
        times_s = np.append(0, np.cumsum(np.diff(knots) / rates_hz)) - 1 / rates_hz[0]
        return np.asarray(np.interp(numbers, knots, times_s))

    def _check_numbers(self, numbers: Reals, before: float, first: int) -> None:
        steps = np.diff(numbers, prepend=before) % NUMBERS_WRAP
        if (wrong := (steps > 1) | ((steps == 0) & (numbers > 1))).any():
            at = int(wrong.argmax())
            raise InputError(
                f"{self.file.path}, sample {first + at + 1:,}: is numbered {numbers[at]:.0f}. Samples are "
                f"lost or repeated, or {self.config.path.name} describes other data. Export the record again."
            )

    def _check_stamps(self, stamps: Reals, before: float, first: int) -> None:
        if (wrong := ~np.isfinite(stamps) | (np.diff(stamps, prepend=before) < 0)).any():
            raise InputError(
                f"{self.file.path}, sample {first + int(wrong.argmax()) + 1:,}: its time stamp is missing "
                f"or runs backwards, and {self.config.path.name} gives no rate. Enter the rate there."
            )

    def _miscounted(self, found: int) -> InputError:
        expected, config = self.config.samples, self.config.path.name
        if found < expected:
            return InputError(
                f"{self.file.path}: ends after sample {found:,} of the {expected:,} that {config} announces. "
                f"Copy the record again, or make {found} its last sample there to read what is left."
            )
        return InputError(
            f"{self.file.path}: goes on after sample {expected:,}, the last that {config} announces, to "
            f"sample {found:,}. Check that the two belong together, and mend the count."
        )

    def _sample_type(self) -> np.dtype[np.void]:
        config = self.config
        analog = ("analog", BINARY_TYPES[config.data_type], (len(config.channels),))
        return np.dtype(
            [("number", "<u4"), ("stamp", "<u4"), analog, ("digital", "<u2", (-(-config.digitals // 16),))]
        )

    def _binary(self, positions: Sequence[int]) -> Iterator[_Stored]:
        sample, total = self._sample_type(), self._binary_samples()
        size = CHUNK_BYTES // sample.itemsize
        for first in range(0, total, size):
            try:
                offset = self.skip + first * sample.itemsize
                rows = np.fromfile(self.file.path, sample, min(size, total - first), offset=offset)
            except OSError as error:
                raise InputError(f"{self.file.path}: cannot be read: {error.strerror}.") from None
            self.context.progress(first / total)
            stored = rows["analog"].T[list(positions)]
            known = (
                np.abs(stored) < FLOAT_MARKER
                if stored.dtype.kind == "f"
                else stored != np.iinfo(stored.dtype).min
            )
            values = np.where(known, stored, np.nan).astype(np.float64, order="C")
            stamps = np.where(rows["stamp"] == NO_STAMP, np.nan, rows["stamp"])
            yield _Stored(rows["number"].astype(np.float64), stamps, values)

    def _ascii(self, positions: Sequence[int]) -> Iterator[_Stored]:
        config, done = self.config, 0
        names = ["the sample's number", "the time stamp", *(channel.name for channel in config.channels)]
        names += ["a digital channel"] * config.digitals
        delimiter = next((mark for mark in ";\t" if self._first_line().count(mark) >= len(names) - 1), ",")
        comma = delimiter != "," and "," in self._first_line()
        layout = Layout(
            self.file.path, [names], [self.skip], (0,), 1, delimiter, "comma" if comma else "point"
        )
        columns = [2 + at for at in positions]
        for block in read_blocks(self.file, (), {0, 1, *columns, len(names) - 1}, layout):
            filled = ~block.blank()
            if block.faults:
                row = min(block.faults)
                cause = block.faults[row].replace("the header", config.path.name)
                raise InputError(
                    f"{self.file.path}, line {block.first_line + row}, sample "
                    f"{done + filled[:row].sum() + 1:,}: "
                    f"{cause}. The record is damaged or cut short: copy it again."
                )
            values = np.stack([block.numbers[column][filled] for column in columns])
            largest = np.array([[config.scales[at].largest] for at in positions])
            values[np.isinf(values) | (np.isin(values, ASCII_MARKERS) & (values >= largest))] = np.nan
            done += values.shape[1]
            yield _Stored(block.numbers[0][filled], block.numbers[1][filled], values)

    def _first_line(self) -> str:
        return next(filter(str.strip, self.file.first_lines[self.skip :]), "")


def _is_combined(file: InputFile) -> bool:
    return file.path.suffix.lower() == ".cff" or bool(
        re.match(rb"(?i)\W*" + _SECTION.encode(), file.head[:200])
    )


def _beside(path: Path, suffix: str) -> Path | None:
    """Windows, where most records are made, ignores the case of names."""
    for exact in (suffix, suffix.upper()):
        if path.with_suffix(exact).is_file():
            return path.with_suffix(exact)
    name = path.with_suffix(suffix).name.casefold()
    try:
        return next((other for other in path.parent.iterdir() if other.name.casefold() == name), None)
    except OSError:
        return None


def _other_half(file: InputFile, suffix: str, context: Context) -> InputFile:
    if not (path := _beside(file.path, suffix)):
        raise InputError(
            f"{file.path}: a COMTRADE record has two files. Put {file.path.with_suffix(suffix).name} "
            "beside it."
        )
    return InputFile(path, context)


def _paired(file: InputFile, context: Context) -> _ComtradeData:
    if file.path.suffix.lower() in (".dat", ".hdr", ".inf"):
        file = _other_half(file, ".cfg", context)
    if file.size_bytes > HEAD_BYTES:
        raise InputError(
            f"{file.path}: over {HEAD_BYTES >> 20} MB, which is too long for a COMTRADE configuration."
        )
    return _ComtradeData(
        parse_config(file.path, file.first_lines), _other_half(file, ".dat", context), context
    )


def _combined(file: InputFile, context: Context) -> _ComtradeData:
    marker = re.search(rb"(?i)-+ *file +type *:? *DAT\b[^\r\n]*(\r?\n)?", file.head)
    if marker and not re.search(rb"(?i)ascii|dat\W*$", marker[0]):
        head = file.head[: marker.end()]
        text = head.decode(unicode_encoding(head) or context.options.encoding or LEGACY, errors="replace")
        lines = re.split(r"\r*\n|\r", text)
    else:
        lines = file.first_lines
    starts: dict[str, int] = {}
    for number, line in enumerate(lines, 1):
        if section := re.match(r"(?i)\W*?" + _SECTION, line[:200]):
            starts.setdefault(section[1].upper(), number)
    for name in ("CFG", "DAT"):
        if name not in starts:
            raise InputError(
                f'{file.path}: has no line "--- file type: {name} ---" up to line {len(lines):,}. '
                "It is cut short, or is not a COMTRADE .cff file."
            )
    end = min((number for number in starts.values() if number > starts["CFG"]), default=0) - 1
    config = parse_config(file.path, lines[starts["CFG"] : end], starts["CFG"] + 1)
    if config.data_type == "ASCII":
        return _ComtradeData(config, file, context, starts["DAT"])
    if not marker:
        raise InputError(f"{file.path}: its binary samples were saved as text. Copy the original again.")
    return _ComtradeData(config, file, context, marker.end())


def _start(config: ComtradeConfig, context: Context) -> float:
    """The standard has the month first in 1991 and the day first since, which not every recorder keeps to."""
    place, written = str(config.path), " ".join(config.start)
    stamp, midnight_s = parse_stamp(written), None
    if stamp and stamp.day:
        orders: list[DateOrder] = ["mdy", "dmy"] if config.month_first else ["dmy", "mdy"]
        for order in [context.options.date_order] if context.options.date_order else orders:
            if (midnight_s := stamp.day.start_s(order)) is not None:
                break
    if midnight_s is None or not stamp or stamp.clock_us is None:
        if context.options.start:
            return relative_start(place, context)
        raise InputError(
            f"{place}, line {config.start_line}: {written[:60]!r} is not a date and time such as "
            "25/03/2026,06:00:03.000000. Mend it, or give --start."
        )
    moment = str(np.datetime64(midnight_s * 10**6 + stamp.clock_us, "us"))
    context.tally.note(
        f"{place}: begins at {moment} by its own clock. If day and month are swapped, give --date-order."
    )
    stated = config.utc_offset_s is not None and not context.options.time_zone
    zone = timezone(timedelta(seconds=config.utc_offset_s or 0)) if stated else None
    return StampReader(place, context, list, zone).only(moment, config.start_line)
