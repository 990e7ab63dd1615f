"""Sheets in the terminal and in a CSV file. Names go in as Text, so that none is read as markup."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from rich.table import Table
from rich.text import Text

from harmd.report.what_if.sizing.sheet import CAUTION, Sheet
from harmd.sinks.csv_files import write_tables

COLUMNS = ("bus", "device", "party", "part", "quantity", "value", "unit", "limit", "verdict")


def printout(sheets: Sequence[Sheet]) -> Iterator[Text | Table]:
    for sheet in sheets:
        yield Text(sheet.title + (f' for "{sheet.party}"' if sheet.party else ""), style="bold")
        yield Text(CAUTION)
        table = Table("Part", "Quantity", "Value", *["Limit"] * sheet.has_limits)
        for column in table.columns:
            column.overflow = "fold"
        for part, figures in sheet.parts.items():
            for at, figure in enumerate(figures):
                cells = ("" if at else part, figure.quantity, figure.shown, figure.judged)
                table.add_row(*map(Text, cells[: len(table.columns)]))
            table.add_section()
        yield table
        yield from (Text(f"Warning: {warning}", style="yellow") for warning in sheet.warnings)
        yield from map(Text, (*sheet.notes, ""))


def write_sheets(sheets: Sequence[Sheet], bus: str, path: Path) -> None:
    """Warnings and notes are rows too, so that the figures never travel without them."""
    rows = ((bus, sheet.device, sheet.party, *row) for sheet in sheets for row in _rows(sheet))
    write_tables(path.parent, {path.stem: (COLUMNS, rows)})


def _rows(sheet: Sheet) -> Iterator[tuple[object, ...]]:
    for one in sheet.figures:
        yield one.part, one.quantity, one.value, one.unit, one.limit, one.verdict
    for kind, texts in (("warning", sheet.warnings), ("note", [CAUTION, *sheet.notes])):
        yield from ((kind, text, None, "", None, "") for text in texts)
