"""The configuration of a COMTRADE record (IEEE C37.111, revisions 1991, 1999 and 2013)."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from harmd.core.errors import InputError
from harmd.sources.files.layout import split
from harmd.sources.files.waves.meanings import Channel, channel_named, unit_meaning, with_phases_numbered

MOST_CHANNELS = 10_000
MOST_RATES = 999  # as in the standard
MOST_SAMPLES = 2**32 - 1  # a binary record cannot number more
HIGHEST_RATE_HZ = 2e6
LARGEST_SKEW_S = 0.01
DATA_TYPES = ("ASCII", "BINARY", "BINARY32", "FLOAT32")
COUNTS = re.compile(r'(?i)\W*\d+[" ]*([,;\t|])\W*\d+ *A[" ]*\1\W*\d+ *D\W*')


@dataclass(frozen=True)
class ChannelScale:
    """A channel's value is `gain` times the stored one plus `offset`."""

    gain: float
    offset: float
    largest: float  # of the stored values


@dataclass(frozen=True)
class ComtradeConfig:
    """Without `rates`, samples are timed by their stamps."""

    path: Path
    month_first: bool
    channels: list[Channel]
    scales: list[ChannelScale]
    digitals: int
    frequency_hz: float
    rates: list[tuple[float, int]]  # each with the number of its last sample
    samples: int
    start: tuple[str, str]  # the date and time of the first sample, as written
    start_line: int
    data_type: str
    stamp_s: float
    utc_offset_s: int | None


class _Lines:
    """The lines that are not blank, one at a time, from the one that names the station."""

    def __init__(self, path: Path, lines: Sequence[str], first_line: int) -> None:
        self.path, self.number = path, first_line
        filled = [(at, line) for at, line in enumerate(lines, first_line) if line.strip(' \t,;"\x1a\0')]
        counts = next((at for at, (_, line) in enumerate(filled) if COUNTS.fullmatch(line)), None)
        if counts is None:
            raise InputError(
                f"{path}, line {first_line + 1}: not a COMTRADE configuration, whose second line counts the "
                "channels, as in 6,6A,0D."
            )
        self._delimiter = COUNTS.findall(filled[counts][1])[0]
        self._rest = (filled[counts - 1 :] if counts else [(first_line, ""), *filled])[::-1]

    def __bool__(self) -> bool:
        return bool(self._rest)

    def take(self, what: str, fewest: int = 1) -> list[str]:
        if not self._rest:
            raise InputError(
                f"{self.path}: ends after line {self.number}, before {what}. It is cut short: copy it again."
            )
        self.number, line = self._rest.pop()
        cells = [cell.strip() for cell in split(line.strip("\x1a\0"), self._delimiter)]
        if len(cells) < fewest:
            raise self.fault(f"{what} needs {fewest} fields, but has {len(cells)}")
        return cells

    def real(self, cell: str, what: str, default: float | None = None) -> float:
        if not cell and default is not None:
            return default
        try:
            number = float(cell.replace(",", ".").replace("\u2212", "-"))
        except ValueError:
            number = math.nan
        if not math.isfinite(number):
            raise self.fault(f"{what} {cell[:40]!r} is not a number")
        return number

    def whole(self, cell: str, what: str, most: int) -> int:
        number = self.real(cell, what)
        if not number.is_integer() or not 0 <= number <= most:
            raise self.fault(f"{what} is {cell[:40]}, but harmd reads whole numbers from 0 to {most:,}")
        return int(number)

    def fault(self, cause: str) -> InputError:
        return InputError(
            f"{self.path}, line {self.number}: {cause}. Mend the line, or export the record again."
        )


def parse_config(path: Path, text: Sequence[str], first_line: int = 1) -> ComtradeConfig:
    """Raises InputError."""
    lines = _Lines(path, text, first_line)
    revision = next(filter(None, reversed(lines.take("the station")[2:])), "1991")
    counts = re.findall(r"\d+", " ".join(lines.take("the counts of channels")))
    total, analogs, digitals = (
        lines.whole(count, "the count of channels", MOST_CHANNELS) for count in counts
    )
    if total != analogs + digitals or not analogs:
        raise lines.fault(
            f"{total} channels cannot be {analogs} analog and {digitals} digital ones of a waveform"
        )
    described = [_analog(lines, number) for number in range(1, analogs + 1)]
    for number in range(1, digitals + 1):
        lines.take(f"digital channel {number}", 2)
    frequency_hz = lines.real(_alone(lines, "the line frequency"), "the line frequency")
    rates, samples = _rates(lines)
    date, time = lines.take("the time of the first sample", 2)[:2]
    start_line = lines.number
    lines.take("the time of the trigger", 2)
    data_type = lines.take("the type of the data")[0].upper()
    if data_type not in DATA_TYPES:
        raise lines.fault(f"the type of the data is {data_type[:40]!r}, not one of {', '.join(DATA_TYPES)}")
    multiplier = lines.real(lines.take("")[0], "the time multiplier", 1) if lines else 1
    stamp_s = (multiplier or 1) * (1e-9 if re.search(r"[.,]\d{7}", time) else 1e-6)
    channels = with_phases_numbered([channel for channel, _ in described])
    scales = [scale for _, scale in described]
    offset_s = _utc_offset_s(lines) if lines else None
    return ComtradeConfig(
        path, revision == "1991", channels, scales, digitals, frequency_hz, rates, samples, (date, time),
        start_line, data_type, stamp_s, offset_s,
    )  # fmt: skip


def _alone(lines: _Lines, what: str) -> str:
    first, *others = lines.take(what)
    if any(others):
        raise lines.fault(f"{what} should stand here alone, so the counts of channels may be wrong")
    return first


def _analog(lines: _Lines, number: int) -> tuple[Channel, ChannelScale]:
    cells = lines.take(f"analog channel {number}", 10)
    while len(cells) > 10 and not cells[-1]:
        cells.pop()
    if len(cells) > 13:
        raise lines.fault(f"analog channel {number} has {len(cells)} fields, not 13; is there a stray comma?")
    _, name, phase, circuit, unit, gain, offset, skew, _, largest, primary, secondary, side = (
        cells + [""] * 3
    )[:13]
    scale = ChannelScale(
        lines.real(gain, "the multiplier"),
        lines.real(offset, "the offset", 0),
        lines.real(largest, "the maximum", 0),
    )
    if side.upper() not in ("", "P", "S"):
        raise lines.fault(f"{side[:40]!r} stands where P or S should say primary or secondary")
    above, below = lines.real(primary, "the primary", 1), lines.real(secondary, "the secondary", 1)
    unit, unit_ratio = _stored_unit(unit, secondary=side.upper() == "S")
    channel = channel_named(number, name or f"#{number}", unit, phase)
    if side.upper() == "S" and channel.quantity and not (above > 0 and below > 0):
        raise lines.fault(f"secondary values cannot be made primary by the ratio {primary}/{secondary}")
    ratio = unit_ratio * above / below if above > 0 and below > 0 else 1
    skew_s = 1e-6 * lines.real(skew, "the skew", 0)
    if abs(skew_s) > LARGEST_SKEW_S:
        raise lines.fault(f"a skew of {skew} microseconds is more than half a cycle")
    return replace(channel, ratio=ratio, secondary=side.upper() == "S", skew_s=skew_s, circuit=circuit), scale


def _stored_unit(unit: str, *, secondary: bool) -> tuple[str, float]:
    """Of "V/kV", the smaller unit is the secondary's and the larger the primary's. Also gives their ratio."""
    parts = sorted((meaning, part) for part in unit.split("/") if (meaning := unit_meaning(part)))
    if len(parts) != 2 or parts[0][0][0] != parts[1][0][0]:
        return unit, 1
    ((_, small), of_secondary), ((_, large), of_primary) = parts
    return of_secondary if secondary else of_primary, large / small


def _rates(lines: _Lines) -> tuple[list[tuple[float, int]], int]:
    count = lines.whole(_alone(lines, "the count of rates"), "the count of rates", MOST_RATES)
    rates: list[tuple[float, int]] = []
    for _ in range(max(1, count)):
        cells = lines.take("a rate with its last sample", 2)
        rate_hz, last = (
            lines.real(cells[0], "the rate"),
            lines.whole(cells[1], "the last sample", MOST_SAMPLES),
        )
        if any(cells[2:]):
            raise lines.fault("a rate and its last sample should stand here alone")
        if rate_hz and not 1e-3 <= rate_hz <= HIGHEST_RATE_HZ:
            raise lines.fault(
                f"the rate is {cells[0]}, but harmd reads up to {HIGHEST_RATE_HZ:,.0f} a second"
            )
        before = rates[-1][1] if rates else 0
        if 0 < last < before:
            raise lines.fault(f"the last sample at this rate, {last}, comes before that of the rate above")
        if last > before:  # some recorders list rates that they did not use
            rates.append((rate_hz, last))
    if not rates:
        raise lines.fault("the record has no samples")
    return rates if all(rate_hz for rate_hz, _ in rates) else [], rates[-1][1]


def _utc_offset_s(lines: _Lines) -> int | None:
    """From a time code such as -5h30."""
    code = lines.take("the time code")[0]
    if code.lower() in ("", "x"):
        return None
    match = re.fullmatch(r"(?i)([+-]?)(\d\d?)(?:[h:]([0-5]\d)?)?t?", code)
    if not match or int(match[2]) > 14:
        raise lines.fault(f"the time code {code[:40]!r} is not an offset from UTC such as -5h30")
    return (-1 if match[1] == "-" else 1) * (3600 * int(match[2]) + 60 * int(match[3] or 0))
