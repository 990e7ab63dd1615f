"""From the request to the files and the printout."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from zoneinfo import ZoneInfo

from rich.console import Console
from rich.text import Text

from harmd.advice.cautions import cautions
from harmd.advice.changes import Change
from harmd.advice.equivalents import Equivalents
from harmd.advice.opendss import opendss_script
from harmd.advice.prediction import predict
from harmd.advice.resonance import scans
from harmd.clock import iso
from harmd.errors import InputError
from harmd.quality.limits.standard import VoltageLimits, voltage_limits
from harmd.report.period import Period
from harmd.report.recorded import recorded_buses, standards_to_apply
from harmd.report.request import Request, check_page_path, opened
from harmd.report.what_if.loading import load_equivalents
from harmd.report.what_if.presentation import Answer, page, printout
from harmd.report.what_if.rows import COLUMNS, rows
from harmd.report.what_if.sizing import output as sizing
from harmd.report.what_if.sizing.sheet import Sheet
from harmd.report.what_if.tables import headline, listings
from harmd.sinks.csv_files import write_tables
from harmd.whole_files import save


@dataclass(frozen=True)
class Measured:
    equivalents: Equivalents
    period: Period
    zone: ZoneInfo
    limits: list[VoltageLimits]


def measure(request: Request) -> Measured:
    """The bus is as the store recorded it at the period's end, or else as it is configured."""
    with opened(request) as (archive, name, period, zone):
        records, configured = archive.provenance(name, period), request.configured(name)
        bus = recorded_buses(archive, name, records, configured)[-1]
        limits = voltage_limits(bus, standards_to_apply(records, configured))
        return Measured(load_equivalents(archive, bus, period), period, zone, limits)


def answer(
    measured: Measured,
    changes: Sequence[Change],
    out: Path,
    opendss: Path | None,
    sheets: Sequence[Sheet] = (),
) -> None:
    """Nothing is written unless the whole question can be answered."""
    check_page_path(out)
    if opendss and (opendss.suffix.lower() != ".dss" or opendss.is_dir() or not opendss.parent.is_dir()):
        raise InputError(f"--opendss {opendss}: give a file that ends in .dss, in a folder that exists.")
    table = out.with_suffix(".csv")
    sizing_table = out.with_name(f"{out.stem}-sizing.csv")
    _refuse_another_table(table, COLUMNS)
    if sheets:
        _refuse_another_table(sizing_table, sizing.COLUMNS)
    equivalents, bus = measured.equivalents, measured.equivalents.bus
    prediction, responses = predict(equivalents, changes), scans(equivalents, changes)
    found = list(rows(equivalents, prediction, measured.limits))
    warnings = cautions(equivalents, changes, prediction, responses)
    told = Answer(
        equivalents, changes, headline(found, bool(changes)), warnings, responses, listings(found), sheets
    )

    save(page(told, measured.period, measured.zone), out)
    write_tables(out.parent, {out.stem: (COLUMNS, (row.cells(bus.name) for row in found))})
    written = [out, table]
    if sheets:
        sizing.write_sheets(sheets, bus.name, sizing_table)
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
