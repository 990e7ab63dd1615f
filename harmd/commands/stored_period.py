"""The store, bus and period that a command was asked for, checked against what the store holds."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from zoneinfo import ZoneInfo

from harmd.clock import zone_named
from harmd.config import Settings
from harmd.core.errors import InputError
from harmd.core.site import Bus
from harmd.core.wording import did_you_mean
from harmd.report.archive import Archive
from harmd.report.period import Period, asked_period
from harmd.store.database import STORE_FILE


@dataclass(frozen=True, slots=True)
class PeriodRequest:
    """None is "not given"."""

    settings: Settings | None = None
    store: Path | None = None
    bus: str | None = None
    start: str | None = None
    end: str | None = None
    zone: str | None = None
    customer: str | None = None

    def configured(self, name: str) -> Bus | None:
        """The bus of that name in the site file, if one was given."""
        return next((bus for bus in self.settings.buses if bus.name == name), None) if self.settings else None


def check_page_path(out: Path) -> None:
    if out.suffix.lower() not in (".html", ".htm") or out.is_dir() or not out.parent.is_dir():
        raise InputError(f"--out {out}: give a file that ends in .html, in a folder that exists.")


@contextmanager
def opened(request: PeriodRequest) -> Iterator[tuple[Archive, str, Period, ZoneInfo]]:
    """The store, the bus's name, a period that has results, and the zone."""
    with Archive(_store_path(request)) as archive:
        name, stored = _bus(archive, request.bus)
        zone = _zone(request, archive, name, stored)
        period = asked_period(request.start, request.end, zone, stored)
        if not archive.window_count(name, period):
            first, last = (
                f"{datetime.fromtimestamp(t, zone):%Y-%m-%dT%H:%M}" for t in (stored.start, stored.end)
            )
            raise InputError(
                f'{archive.path}: bus "{name}" has no results in that period. '
                f"They run from {first} to {last}, {zone.key}. Change --from or --to."
            )
        yield archive, name, period, zone


def _store_path(request: PeriodRequest) -> Path:
    place = request.store or (request.settings.state_dir if request.settings else None)
    if place is None:
        raise InputError("give --config for a daemon's results, or --store with a state or replay folder.")
    path = place if place.is_file() else place / STORE_FILE
    if not path.is_file():
        raise InputError(
            f"{path}: there is no store. Give --store a daemon's state_dir, or a replay's --out."
        )
    return path


def _bus(archive: Archive, name: str | None) -> tuple[str, Period]:
    stored = {bus: period for bus in archive.buses() if (period := archive.stored_period(bus))}
    choices = ", ".join(f'"{bus}"' for bus in stored)
    if not stored:
        raise InputError(f"{archive.path}: the store has no results yet. The first come after ten minutes.")
    if name is None and len(stored) > 1:
        raise InputError(f"{archive.path}: there are several buses. Name one with --bus, from: {choices}.")
    if name is not None and name not in stored:
        hint = did_you_mean(name, stored) or f" Use one of: {choices}."
        raise InputError(f'{archive.path}: there are no results for bus "{name}".{hint}')
    name = next(iter(stored)) if name is None else name
    return name, stored[name]


def _zone(request: PeriodRequest, archive: Archive, bus: str, stored: Period) -> ZoneInfo:
    name = request.zone
    if name is None and request.settings is not None:
        name = request.settings.time_zone
    if name is None:
        name = archive.provenance(bus, stored)[-1].settings.get("time_zone", "UTC")
    try:
        return zone_named(name)
    except ValueError as error:
        raise InputError(f"--zone: {error}") from None
