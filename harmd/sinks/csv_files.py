"""Results as CSV files, written as they come."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from pathlib import Path
from types import NoneType
from typing import Any, TextIO

from harmd.clock import iso
from harmd.core.errors import InputError
from harmd.core.results import Alert, Contribution, Indices, Pair, Results, Thevenin, Window
from harmd.whole_files import replacing_all

ROWS: dict[str, Any] = {
    "contributions": Contribution,
    "thevenin": Thevenin,
    "pairs": Pair,
    "alerts": Alert,
    "windows": Window,
    "indices": Indices,
}
# Each key names a file and a list in Results.
COLUMNS = {table: tuple(name for name in row._fields if name != "restated") for table, row in ROWS.items()}
# Where a formula could start. In many countries a spreadsheet splits a line at its semicolons.
_FORMULA_STARTS = re.compile(r"(?:^|(?<=;))(?=[-=+@\t\r\n])")
_NEEDS_QUOTES = re.compile(r'[,"\r\n]')
_SLOTS = {float: "%.7g", int: "%d", NoneType: "%.0s"}  # for the values that need no `_cell`

_iso = lru_cache(maxsize=64)(iso)  # all rows of a window carry one time


@contextmanager
def csv_files(folder: Path) -> Iterator[Callable[[Results], None]]:
    """Gives the function that writes results. Earlier files are replaced only if all goes well."""
    with _files(folder, COLUMNS) as files:

        def write(results: Results) -> None:
            for table, file in files.items():
                if rows := getattr(results, table):
                    columns = dict(zip(rows[0]._fields, zip(*rows, strict=True), strict=True))
                    times, *others = (columns[name] for name in COLUMNS[table])
                    file.write(_lines([list(map(_iso, times)), *others]))

        yield write


def write_tables(folder: Path, tables: Mapping[str, tuple[Sequence[str], Iterable[Sequence[Any]]]]) -> None:
    """Writes whole files, each from its columns and its rows, as safely as `csv_files`."""
    with _files(folder, {table: columns for table, (columns, _) in tables.items()}) as files:
        for table, (_, rows) in tables.items():
            files[table].writelines(map(_line, rows))


@contextmanager
def _files(folder: Path, columns: Mapping[str, Sequence[str]]) -> Iterator[dict[str, TextIO]]:
    with replacing_all([folder / f"{table}.csv" for table in columns]) as parts, ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            files = [stack.enter_context(part.open("w", encoding="utf-8", newline="")) for part in parts]
        except OSError as error:
            raise InputError(
                f"{folder}: cannot be the folder for results: {error.strerror}. Choose another with --out."
            ) from None
        for file, names in zip(files, columns.values(), strict=True):
            file.write(_line(names))
        yield dict(zip(columns, files, strict=True))


def _line(row: Iterable[object]) -> str:
    return ",".join(map(_cell, row)) + "\n"


def _lines(columns: Iterable[Sequence[object]]) -> str:
    """What `_line` would give for each row, in 60 % of the time: most columns hold values of one type."""
    slots, cells = zip(*map(_slot_and_values, columns), strict=True)
    template = ",".join(slots) + "\n"
    return "".join([template % row for row in zip(*cells, strict=True)])


def _slot_and_values(column: Sequence[Any]) -> tuple[str, Iterable[object]]:
    kind, *others = set(map(type, column))
    if not others and kind in _SLOTS:
        return _SLOTS[kind], column
    return "%s", map(_text_cell if kind is str and not others else _cell, column)


def _cell(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, float):
        return _SLOTS[float] % value
    if isinstance(value, bool):
        return "true" if value else "false"
    return _text_cell(value) if isinstance(value, str) else str(value)


@lru_cache(maxsize=4096)
def _text_cell(value: str) -> str:
    text = as_text(value)
    return quoted(text) if _NEEDS_QUOTES.search(text) else text


def as_text(value: str) -> str:
    """So that no spreadsheet takes it for a formula."""
    return _FORMULA_STARTS.sub("'", value)


def quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"'
