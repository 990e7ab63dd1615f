"""The samples of a COMTRADE record, a block at a time. What belies the configuration is refused."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from harmd.engine.arrays import Reals
from harmd.errors import InputError
from harmd.sources.files.context import Context
from harmd.sources.files.csv_blocks import read_blocks
from harmd.sources.files.input_file import CHUNK_BYTES, InputFile
from harmd.sources.files.layout import Layout
from harmd.sources.files.waves.comtrade_config import Config
from harmd.waveform.timing import Block

BINARY_TYPES = {"BINARY": "<i2", "BINARY32": "<i4", "FLOAT32": "<f4"}
NO_STAMP = 0xFFFFFFFF
ASCII_MARKERS = (99999, 999999)  # for a missing value, since 1999 and in 1991
FLOAT_MARKER = 3e38  # and beyond, either way
NUMBERS_WRAP = 1 << 16  # some recorders count samples in 16 bits
LONGEST_PADDING_BYTES = 4096  # to the end of a disk's block


class _Stored(NamedTuple):
    numbers: Reals
    stamps: Reals
    values: Reals


@dataclass(frozen=True)
class Data:
    """`skip` counts what precedes the samples in `file`: lines of ASCII, or else bytes."""

    config: Config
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
            if self.file.size_bytes < config.samples * (2 + len(config.channels) + config.digitals):
                raise self._miscounted(sum(len(stored.numbers) for stored in self._ascii([0])))
            return
        size_bytes, sample_bytes = self.file.size_bytes - self.skip, self._sample_type().itemsize
        spare = size_bytes - config.samples * sample_bytes
        if 0 < spare <= LONGEST_PADDING_BYTES:
            with self.file.path.open("rb") as file:
                file.seek(-spare, 2)
                spare = len(file.read().strip(b"\0\x1a\r\n "))
        if spare:
            raise self._miscounted(
                size_bytes // sample_bytes if spare < 0 else -(-size_bytes // sample_bytes)
            )

    def blocks(self, positions: Sequence[int]) -> Iterator[Block]:
        config, done, last = self.config, 0, np.full(2, np.nan)
        gain = np.array([[config.scales[at].gain] for at in positions])
        offset = np.array([[config.scales[at].offset] for at in positions])
        origin_s = None
        for stored in (self._ascii if config.data_type == "ASCII" else self._binary)(positions):
            first, done = done, done + len(stored.numbers)
            if first == done or done > config.samples:
                continue
            self._check_numbers(stored.numbers, last[0], first)
            if config.rates:
                time_s = self._by_rates(np.arange(first + 1, done + 1, dtype=np.float64))
            else:
                self._check_stamps(stored.stamps, last[1], first)
                origin_s = stored.stamps[0] * config.stamp_s if origin_s is None else origin_s
                time_s = stored.stamps * config.stamp_s - origin_s
            last[:] = stored.numbers[-1], stored.stamps[-1]
            yield Block(time_s, stored.values * gain + offset)
        if done != config.samples:
            raise self._miscounted(done)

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
        sample, total = self._sample_type(), self.config.samples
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
