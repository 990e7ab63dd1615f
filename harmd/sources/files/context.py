"""What every reader is told: the site, the user's options, and where to report."""

import codecs
from collections.abc import Callable, Sequence
from datetime import tzinfo
from pathlib import Path

from harmd.config import Settings
from harmd.config.meters import Hookup
from harmd.engine.site import Bus
from harmd.errors import InputError
from harmd.sources.files.mapping import load_mapping
from harmd.sources.files.options import ReadOptions
from harmd.sources.files.stamps import parse_zone
from harmd.sources.files.tally import Tally
from harmd.spelling import did_you_mean

DEFAULT_METER = "meter"  # where neither a site nor the user names one
MOST_METERS = 10_000  # without a site; a damaged file can hold any number of words in its meter column
MOST_NAMES_SHOWN = 10


class Context:
    """Without `settings` every meter is read, and joins `meters` when it is first met."""

    def __init__(self, settings: Settings | None = None, options: ReadOptions | None = None) -> None:
        self.settings, self.options = settings, options or ReadOptions()
        self.meters = settings.party_meters if settings else []
        self.mapping = load_mapping(self.options.map)
        self.tally = Tally()
        self.records_read: set[Path] = set()  # a COMTRADE record may be given by both of its files
        self.relative_spans: dict[str, dict[Path, tuple[float, float]]] = {}  # of waveforms, by meter
        self.progress: Callable[[float], None] = lambda fraction: None  # of the file in hand
        self._positions = {name: position for position, name in enumerate(self.meters)}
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
        cause = f'is of "{named}", which no party reads' if named else "names no meter"
        raise InputError(
            f"{path}: {cause}. Give --meter with one of {listed(self.meters)}, or name the "
            f"file after its meter."
        )

    def bus_of(self, meter: str) -> Bus | None:
        """None without a site."""
        buses = self.settings.buses if self.settings else ()
        return next((bus for bus in buses if any(party.meter == meter for party in bus.parties)), None)

    def hookup_of(self, meter: str) -> Hookup:
        """What the site says about how it is connected."""
        meters = self.settings.meters if self.settings else ()
        return next((entry for entry in meters if entry.name == meter), Hookup())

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


def listed(names: Sequence[str], most: int = MOST_NAMES_SHOWN) -> str:
    """For a message."""
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(f'"{name}"' for name in names[:most]) + more
