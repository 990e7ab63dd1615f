"""`harmd what-if`: from the options and a stored period to a prediction, its files and its printout.

An option spells a change or a device as `kvar=1200,earthed=yes`. The circuits are solved in `harmd.advice`.
"""

import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TypeVar
from zoneinfo import ZoneInfo

import numpy as np
from pydantic import ValidationError
from rich.console import Console
from rich.text import Text

from harmd.advice.cautions import cautions
from harmd.advice.changes import (
    ActiveFilter,
    Add,
    CapacitorBank,
    Change,
    FaultLevel,
    Remove,
    ScaleEmission,
    TunedFilter,
)
from harmd.advice.equivalents import Equivalents, party_names, window_equivalents
from harmd.advice.opendss import opendss_script
from harmd.advice.prediction import predict, scans
from harmd.advice.sizing.active_filter import ActiveRequest, active_sheet
from harmd.advice.sizing.compensator import CompensatorRequest, compensator_sheet
from harmd.advice.sizing.sheet import SizingSheet
from harmd.advice.sizing.tuned_filter import FilterRequest, filter_sheet
from harmd.clock import iso
from harmd.commands.stored_period import PeriodRequest, check_page_path, opened
from harmd.core.errors import InputError
from harmd.core.results import ALL_PHASES, THD, Window
from harmd.core.site import Bus, Section
from harmd.core.spectrum import Spectrum
from harmd.core.wording import did_you_mean
from harmd.quality.limits.standard import VoltageLimits, voltage_limits
from harmd.report.archive import Archive, recorded_buses, standards_to_apply
from harmd.report.period import Period
from harmd.report.what_if.presentation import Answer, page, printout
from harmd.report.what_if.tables import COLUMNS, SIZING_COLUMNS, answer_rows, headline, listings, sizing_rows
from harmd.sinks.csv_files import write_tables
from harmd.store.schema import CONTRIBUTION, SURVEY, THEVENIN
from harmd.whole_files import save

Kind = TypeVar("Kind", bound=Section)
EQUIPMENT: dict[str, type[CapacitorBank] | type[ActiveFilter]] = {
    "bank": CapacitorBank,
    "filter": TunedFilter,
    "active-filter": ActiveFilter,
}

MOST_WINDOWS = 288  # two days in full; a sample of this size puts a 95th percentile between the 92nd and 98th
SEED = 600  # fixed, so that the same question gets the same answer


@dataclass(frozen=True)
class MeasuredBus:
    equivalents: Equivalents
    period: Period
    zone: ZoneInfo
    limits: list[VoltageLimits]


def run_what_if(
    request: PeriodRequest, changes: Sequence[Change], out: Path, opendss: Path | None, **devices: str | None
) -> None:
    """`devices` are the texts of the `--size-` options, as `size_devices` takes them."""
    measured = measure(request)
    sheets = size_devices(measured.equivalents, changes, **devices)
    answer(measured, _with_sized(changes, sheets), out, opendss, sheets)


def measure(request: PeriodRequest) -> MeasuredBus:
    """The bus is as the store recorded it at the period's end, or else as it is configured."""
    with opened(request) as (archive, name, period, zone):
        records, configured = archive.provenance(name, period), request.configured(name)
        bus = recorded_buses(archive, name, records, configured)[-1]
        limits = voltage_limits(bus, standards_to_apply(records, configured))
        return MeasuredBus(_equivalents(archive, bus, period), period, zone, limits)


def _equivalents(archive: Archive, bus: Bus, period: Period) -> Equivalents:
    stored = archive.window_count(bus.name, period)
    sample = _sample(archive, bus.name, period, stored)
    times = [window.time for window in sample]
    spectra = {time: _spectra(archive, bus.name, time) for time in times}
    given = {int(order) for found in spectra.values() for one in found.values() for order in one.orders}
    orders = np.array(sorted(order for order in given if order > 1), np.int64)
    found = (
        window_equivalents(
            bus,
            time,
            archive.of_window(THEVENIN, bus.name, time),
            archive.of_window(CONTRIBUTION, bus.name, time, phase=ALL_PHASES),
            spectra[time],
            orders,
        )
        for time in times
    )
    if not (windows := tuple(filter(None, found))):
        if any(basis == "magnitudes" for _, basis in archive.bases(bus.name, period, THD)):
            raise InputError(
                f'{archive.path}: the shares of bus "{bus.name}" rest wholly or partly on magnitudes, which '
                "do not measure every party's impedance, so nothing can be predicted. Record a period in "
                "which all its meters give angles, or P and Q for each order."
            )
        notes = Counter(window.note for window in sample if window.note)
        why = f" The commonest note is: {notes.most_common(1)[0][0].rstrip('.')}." if notes else ""
        raise InputError(
            f'{archive.path}: bus "{bus.name}" has no window in that period with shares and a spectrum from '
            f"every meter, so nothing can be predicted.{why} Choose a period in which all its meters gave "
            "angles or harmonic powers."
        )
    return Equivalents(bus, party_names(bus), windows, stored, len(times))


def _sample(archive: Archive, bus: str, period: Period, stored: int) -> list[Window]:
    """One window at random from each equal part, as a fixed stride could keep meeting one time of day."""
    count = min(stored, MOST_WINDOWS)
    edges = np.arange(count + 1) * stored // max(count, 1)
    chosen = set(np.random.default_rng(SEED).integers(edges[:-1], edges[1:]).tolist())
    windows = (window for batch in archive.window_batches(bus, period) for window in batch)
    return [window for at, window in enumerate(windows) if at in chosen]


def _spectra(archive: Archive, bus: str, time: float) -> dict[str, Spectrum]:
    return {row.party: archive.spectrum(row) for row in archive.of_window(SURVEY, bus, time)}


def size_devices(
    measured: Equivalents,
    changes: Sequence[Change] = (),
    *,
    tuned: str | None = None,
    compensator: str | None = None,
    active: str | None = None,
) -> list[SizingSheet]:
    """Each text is that of an option. A tuned filter meets the `changes` and the active filter."""
    sheets = []
    if compensator is not None:
        sheets.append(
            _sized("compensator", compensator, CompensatorRequest, partial(compensator_sheet, measured))
        )
    if active is not None:
        sheets.append(_sized("active-filter", active, ActiveRequest, partial(active_sheet, measured)))
    if len(changes) + len(sheets) + (tuned is not None) > 1:
        for sheet in sheets:
            sheet.warnings.append("It is sized on the bus as measured, without the other changes.")
    if tuned is not None:
        size = partial(filter_sheet, measured, changes=_with_sized(changes, sheets))
        sheets.append(_sized("filter", tuned, FilterRequest, size))
    return sheets


def _with_sized(changes: Sequence[Change], sheets: Sequence[SizingSheet]) -> list[Change]:
    return [*changes, *(sheet.change for sheet in sheets if sheet.change)]


def _sized(device: str, text: str, kind: type[Kind], size: Callable[[Kind], SizingSheet]) -> SizingSheet:
    place = f"--size-{device} {text}"
    asked = _checked(place, kind, _parse_fields(place, text))
    try:
        return size(asked)
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def answer(
    measured: MeasuredBus,
    changes: Sequence[Change],
    out: Path,
    opendss: Path | None,
    sheets: Sequence[SizingSheet] = (),
) -> None:
    """Nothing is written unless the whole question can be answered."""
    check_page_path(out)
    if opendss and (opendss.suffix.lower() != ".dss" or opendss.is_dir() or not opendss.parent.is_dir()):
        raise InputError(f"--opendss {opendss}: give a file that ends in .dss, in a folder that exists.")
    table = out.with_suffix(".csv")
    sizing_table = out.with_name(f"{out.stem}-sizing.csv")
    _refuse_another_table(table, COLUMNS)
    if sheets:
        _refuse_another_table(sizing_table, SIZING_COLUMNS)
    equivalents, bus = measured.equivalents, measured.equivalents.bus
    prediction, responses = predict(equivalents, changes), scans(equivalents, changes)
    found = list(answer_rows(equivalents, prediction, measured.limits))
    warnings = cautions(equivalents, changes, prediction, responses)
    told = Answer(
        equivalents,
        changes,
        headline(found, bool(changes)),
        warnings,
        responses,
        listings(found, bus),
        sheets,
    )

    save(page(told, measured.period, measured.zone), out)
    write_tables(out.parent, {out.stem: (COLUMNS, (row.cells(bus.name) for row in found))})
    written = [out, table]
    if sheets:
        write_tables(out.parent, {sizing_table.stem: (SIZING_COLUMNS, sizing_rows(sheets, bus.name))})
        written.append(sizing_table)
    if opendss:
        save(opendss_script(equivalents, iso(equivalents.typical.time)), opendss)
        written.append(opendss)
    console = Console(highlight=False)
    for part in printout(told):
        console.print(part)
    console.print(Text(f"\nWritten: {', '.join(map(str, written))}"), soft_wrap=True)


def _refuse_another_table(path: Path, columns: Sequence[str]) -> None:
    """The user named the page and not this file, which could be a recording."""
    start = ",".join(columns[:3]).encode()
    with suppress(OSError), path.open("rb") as file:
        if file.read(len(start)) != start:
            raise InputError(f"{path}: the answer's table would replace this file. Choose another --out.")


def parse_changes(
    added: Mapping[str, Sequence[str] | None],
    removed: Mapping[str, Sequence[str] | None],
    scales: Sequence[str] | None,
    fault_level_mva: float | None,
) -> list[Change]:
    """`added` and `removed` are keyed as `EQUIPMENT` is."""
    changes: list[Change] = []
    for name, kind in EQUIPMENT.items():
        for text in removed.get(name) or ():
            place = f"--remove-{name} {text}"
            values = _parse_fields(place, text)
            party = values.get("party") if kind is ActiveFilter else values.pop("party", None)
            if party is None:
                raise InputError(f"{place}: say whose it is, by adding party=NAME.")
            changes.append(Remove(equipment=_checked(place, kind, values), party=party))
    for name, kind in EQUIPMENT.items():
        for text in added.get(name) or ():
            place = f"--add-{name} {text}"
            changes.append(Add(equipment=_checked(place, kind, _parse_fields(place, text))))
    for text in scales or ():
        party, _, factor = text.rpartition("=")
        if not party:
            raise InputError(f"--scale {text}: give a party and a factor, such as stadium=0.5.")
        changes.append(_checked(f"--scale {text}", ScaleEmission, {"party": party, "factor": factor}))
    if fault_level_mva is not None:
        changes.append(_checked("--fault-level-mva", FaultLevel, {"mva": fault_level_mva}))
    return changes


def _parse_fields(place: str, text: str) -> dict[str, str]:
    """A comma separates only where a key follows it, so a party's name may hold one."""
    values = {}
    for field in re.split(r",\s*(?=[\w-]+\s*=)", text):
        key, equals, value = (part.strip() for part in field.partition("="))
        if not equals:
            raise InputError(f"{place}: give KEY=VALUE with commas between, such as kvar=1200,earthed=yes.")
        if key in values:
            raise InputError(f"{place}: {key} is given twice. Keep one.")
        values[key] = value
    return values


def _checked(place: str, kind: type[Kind], values: Mapping[str, object]) -> Kind:
    keys = list(kind.model_fields)
    if unknown := [key for key in values if key not in keys]:
        hint = did_you_mean(unknown[0], keys) or f" Use: {', '.join(keys)}."
        raise InputError(f'{place}: "{unknown[0]}" is not one of its keys.{hint}')
    try:
        return kind.model_validate(values)
    except ValidationError as error:
        fault = error.errors()[0]
        key = fault["loc"][0]
        cause = (
            f"is missing. Add {key}=VALUE"
            if fault["type"] == "missing"
            else fault["msg"].removeprefix("Input ")
        )
        raise InputError(f"{place}: {key} {cause}.") from None
