"""What passes between the user and every reader of files.

A reader is told the site, the command's options and the file given with --map. It tells back what was wrong
with a recording, or had to be assumed about it.
"""

import codecs
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from datetime import tzinfo
from fnmatch import fnmatchcase
from itertools import islice
from pathlib import Path
from typing import Literal, Self

import structlog
from pydantic import Field, ValidationError, model_validator

from harmd.config import Settings
from harmd.config.angles import AngleConvention
from harmd.config.meters import AnyMeter
from harmd.config.toml_file import read_toml
from harmd.config.validation import explain, respelt
from harmd.core.errors import InputError
from harmd.core.frames import HIGHEST_ORDER
from harmd.core.site import Bus, Name, Section
from harmd.core.wording import did_you_mean
from harmd.sources.files.stamps import DateOrder, parse_zone

Quantity = Literal[
    "voltage", "current", "voltage_angle", "current_angle", "active_power", "reactive_power",
    "time", "date", "start", "end", "flag", "meter", "phase", "order", "ignore",
]  # fmt: skip
Unit = Literal[
    "V", "kV", "mV", "A", "kA", "mA", "W", "kW", "MW", "var", "kvar", "Mvar", "%", "deg", "rad",
    "s", "ms", "us", "ns",
]  # fmt: skip

MOST_ROWS_LOGGED = 20  # of each file; a file that is wrong throughout would bury all else
MOST_NAMES_KEPT = 1000  # a damaged file can hold any number of different words in its meter column
DEFAULT_METER = "meter"  # where neither a site nor the user names one
MOST_METERS = 10_000  # without a site; a damaged file can hold any number of words in its meter column
MOST_NAMES_SHOWN = 10
JOINER = " \u00b7 "  # between what is said of a column elsewhere, and its own name
_UNSTATED = AnyMeter(name=DEFAULT_METER)

log = structlog.get_logger()


@dataclass(frozen=True)
class ReadOptions:
    """None leaves the matter to the file. Each field is the flag of the same name."""

    meter: str | None = None
    start: str | None = None
    map: Path | None = None
    date_order: DateOrder | None = None
    time_zone: str | None = None
    stamps: Literal["start", "end"] | None = None
    encoding: str | None = None
    decimal: Literal["point", "comma"] | None = None
    waveforms: bool | None = None


class NothingToAddError(InputError):
    """A file holds no harmonics of the site's meters. That stops a command only if no other file does."""


class UnknownFormatError(InputError):
    """A file is of no format that is read. One that was only found in a folder is skipped."""


class Context:
    """Without `settings` every meter is read, and joins `meters` when it is first met."""

    def __init__(self, settings: Settings | None = None, options: ReadOptions | None = None) -> None:
        self.settings, self.options = settings, options or ReadOptions()
        self.meters = settings.party_meters if settings else []
        self.mapping = load_mapping(self.options.map)
        self.tally = FileTally()
        self.records_read: set[Path] = set()  # a COMTRADE record may be given by both of its files
        self.relative_spans: dict[str, dict[Path, tuple[float, float]]] = {}  # of waveforms, by meter
        self.frequencies_hz: set[Literal[50, 60]] = set()  # nominal ones, that samples or a column showed
        self.between_lines: set[str] = set()  # the meters whose voltages were line to line
        self.decimals: dict[tuple[str, ...], set[str]] = {}  # the marks that files of one make have proved
        self.progress: Callable[[float], None] = lambda fraction: None  # of the file in hand
        self._positions = {name: position for position, name in enumerate(self.meters)}
        self._spellings: dict[str, str] = {}  # the first meter with each run of letters and digits
        self._check_options()
        self.zone = self._zone()  # of times that name none

    def position(self, meter: str) -> int | None:
        """In `meters`. None for a meter that no party reads. Letter case counts only where it must."""
        if meter not in self._positions:
            if self.settings:
                alike = [p for p, name in enumerate(self.meters) if name.casefold() == meter.casefold()]
                return alike[0] if len(alike) == 1 else None
            if len(self.meters) >= MOST_METERS:
                raise InputError(f"The files name over {MOST_METERS:,} meters. Choose some with --config.")
            letters = re.sub(r"\W", "", unicodedata.normalize("NFKC", meter).casefold())
            if (other := self._spellings.setdefault(letters, meter)) != meter:
                self.tally.note(
                    f'"{other}" and "{meter}" are taken for two meters. If they are one, spell them alike.'
                )
            self._positions[meter] = len(self.meters)
            self.meters.append(meter)
        return self._positions[meter]

    def meter_for(self, path: Path, named: str | None = None) -> str:
        """The meter of a file that holds only one. `named` is what the file calls it, if anything."""
        if self.options.meter:
            return self.options.meter
        if named and (position := self.position(named)) is not None:
            return self.meters[position]
        if not self.settings:
            self.tally.note(f'{path}: names no meter, so it is called "{DEFAULT_METER}". Give --meter.')
            return DEFAULT_METER
        if len(self.meters) == 1:
            if named:
                self.tally.note(f'{path}: "{named}" is taken for the site\'s only meter, "{self.meters[0]}".')
            return self.meters[0]
        if (position := self.position(path.stem)) is not None:
            self.tally.note(f'{path}: taken for meter "{self.meters[position]}", by the name of the file.')
            return self.meters[position]
        if (position := self.position(path.parent.name)) is not None:
            self.tally.note(
                f'{path.parent}: taken for meter "{self.meters[position]}", by the folder\'s name.'
            )
            return self.meters[position]
        cause = f'is of "{named}", which no party reads' if named else "names no meter"
        raise InputError(
            f"{path}: {cause}. Give --meter with one of {listed(self.meters)}, or name the "
            f"file after its meter."
        )

    def bus_of(self, meter: str) -> Bus | None:
        """None without a site."""
        buses = self.settings.buses if self.settings else ()
        return next((bus for bus in buses if any(party.meter == meter for party in bus.parties)), None)

    def voltage_without_site(self, meter: str) -> float:
        """The volts that percentages are of, where neither the file nor a site gives any."""
        raise InputError(
            f'Meter "{meter}": its voltages are in percent, with no fundamental in volts. '
            "Give --config, so that the bus's nominal voltage can stand for it."
        )

    def hookup_of(self, meter: str) -> AnyMeter:
        """What the site says about how it is connected."""
        meters = self.settings.meters if self.settings else ()
        return next((entry for entry in meters if entry.name == meter), _UNSTATED)

    def convention_of(self, meter: str) -> AngleConvention:
        """What the map says of its angles, less what its [[meter]] says, which is applied later."""
        later = self.hookup_of(meter).angle_keys()
        return AngleConvention.model_validate(
            {k: v for k, v in self.mapping.angle_keys().items() if k not in later}
        )

    def _zone(self) -> tzinfo:
        try:
            return parse_zone(self.options.time_zone or (self.settings.time_zone if self.settings else "UTC"))
        except ValueError as error:
            raise InputError(f"--time-zone: {error}") from None

    def _check_options(self) -> None:
        meter, encoding = self.options.meter, self.options.encoding
        if meter is not None and (not meter.strip() or not meter.isprintable()):
            raise InputError("--meter: give a name of printable characters.")
        if meter and self.settings and meter not in self.meters:
            hint = did_you_mean(meter, self.meters) or f" The site has {listed(self.meters)}."
            raise InputError(f'--meter: no party reads a meter "{meter}".{hint}')
        try:
            b"text".decode(codecs.lookup(encoding or "utf-8").name, errors="replace")
        except (LookupError, ValueError):
            raise InputError(f'--encoding: "{encoding}" is not known. Use a name such as cp1250.') from None


class MapEntry(Section):
    """What a column of a table holds. What is left out is taken from its name."""

    name: str  # with * for any text, or # and the column's number
    quantity: Quantity | None = None
    order: int | None = Field(default=None, ge=1, le=HIGHEST_ORDER)
    phase: Literal["L1", "L2", "L3", "L12", "L23", "L31"] | None = None
    unit: Unit | None = None
    meter: Name | None = None

    @model_validator(mode="after")
    def _unit_of_time(self) -> Self:
        if self.unit in ("s", "ms", "us", "ns") and self.quantity != "time":
            raise ValueError(f'the unit "{self.unit}" needs quantity = "time"')
        return self


class MapFile(AngleConvention):
    """The file given with --map, which overrules how a recording is understood."""

    columns: tuple[MapEntry, ...] = Field(alias="column", default=())
    sample_rate_hz: float | None = Field(default=None, ge=200, le=2e6)  # of a table of samples with no times

    def entries_for(self, name: str, position: int) -> list[MapEntry]:
        """In the file's order. Letter case and spacing do not count."""
        return [
            entry
            for entry in self.columns
            if entry.name == f"#{position + 1}"
            or any(_fits(entry.name, x) for x in {name, *name.split(JOINER)})
        ]


class FileTally:
    """Readers report here, and the notes are shown beside the results."""

    def __init__(self) -> None:
        self.other_meters: Counter[str] = Counter()  # rows, by a name that the site does not have
        self.first_fault: dict[Path | str, str] = {}
        self._malformed: Counter[Path | str] = Counter()
        self._counts: Counter[str] = Counter()
        self._notes: dict[str, None] = {}

    def note(self, sentence: str) -> None:
        """Shown once, however often it is given."""
        self._notes[sentence] = None

    def left_out(self, reason: str) -> None:
        """Notes a file or sheet that is not used, by the first sentence of what would be its refusal."""
        self.note(re.split(r"(?<=[a-z\"')])\. (?=[A-Z])|\n", reason)[0].rstrip(".") + ", so it is left out.")

    def count(self, what: str, number: int) -> None:
        if number:
            self._counts[what] += number

    def other_meter(self, name: str, rows: int) -> None:
        if name in self.other_meters or len(self.other_meters) < MOST_NAMES_KEPT:
            self.other_meters[name] += rows

    def malformed(self, path: Path | str, number: int, faults: Iterable[tuple[int, str]]) -> None:
        """`faults` gives each row's line and cause, and is read only as far as it is logged."""
        for line, cause in islice(faults, max(0, MOST_ROWS_LOGGED - self._malformed[path])):
            self.first_fault.setdefault(path, f"line {line}: {cause}")
            log.warning("malformed row", file=str(path), line=line, cause=cause)
        self._malformed[path] += number

    def notes(self) -> list[str]:
        return [
            *self._notes,
            *(
                f"Malformed rows in {path}, left out: {self._malformed[path]:,}. The first is {fault}."
                for path, fault in self.first_fault.items()
            ),
            *(f"{what}: {number:,}." for what, number in self._counts.items()),
        ]


def listed(names: Sequence[str], most: int = MOST_NAMES_SHOWN) -> str:
    """For a message."""
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(f'"{name}"' for name in names[:most]) + more


def _fits(pattern: str, name: str) -> bool:
    pattern, name = (re.sub(r"\s", "", text).casefold() for text in (pattern, name))
    return fnmatchcase(name, re.sub(r"[?[]", r"[\g<0>]", pattern))


def load_mapping(path: Path | None) -> MapFile:
    """Raises InputError."""
    if path is None:
        return MapFile()
    document = read_toml(path)
    data = respelt(document.data, MapFile, MapFile.model_validate)
    try:
        return MapFile.model_validate(data)
    except ValidationError as error:
        faults = explain(error, MapFile, data)
        raise InputError("\n       ".join(f"{document.place(at)}: {cause}" for at, cause in faults)) from None
