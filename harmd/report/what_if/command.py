"""From the request to the files and the printout."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from zoneinfo import ZoneInfo

from harmd.advice.changes import Change
from harmd.advice.equivalents import Equivalents
from harmd.config import Settings
from harmd.engine.site import Bus
from harmd.errors import InputError
from harmd.report.period import Period
from harmd.report.request import Request, opened
from harmd.report.what_if.loading import load_equivalents


@dataclass(frozen=True)
class Measured:
    equivalents: Equivalents
    period: Period
    zone: ZoneInfo
    settings: Settings | None


def measure(request: Request) -> Measured:
    """The bus is as the store recorded it at the period's end, or else as it is configured."""
    with opened(request) as (archive, name, period, zone):
        recorded = archive.provenance(name, period)[-1].settings.get("bus")
        buses = request.settings.buses if request.settings else ()
        bus = Bus.model_validate(recorded) if recorded else next((b for b in buses if b.name == name), None)
        if bus is None:
            raise InputError(f'{archive.path}: the settings of bus "{name}" were not kept. Give --config.')
        return Measured(load_equivalents(archive, bus, period), period, zone, request.settings)


def answer(measured: Measured, changes: Sequence[Change], out: Path, opendss: Path | None) -> None:
    print(f"The measured fault level is {measured.equivalents.fault_level_mva:.3g} MVA.")
