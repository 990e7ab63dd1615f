"""Results as CSV files, written as they come."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import lru_cache
from itertools import repeat
from pathlib import Path
from types import NoneType
from typing import Any

from harmd.clock import iso
from harmd.engine.results import Alert, Contribution, Indices, Pair, Results, Thevenin, Window
from harmd.errors import InputError, RunError

# Each key names a file and a list in Results.
COLUMNS: dict[str, tuple[str, ...]] = {
    "contributions": Contribution._fields,
    "thevenin": Thevenin._fields,
    "pairs": Pair._fields,
    "alerts": Alert._fields,
    "windows": Window._fields,
    "indices": Indices._fields,
}
# Where a formula could start. In many countries a spreadsheet splits a line at its semicolons.
_FORMULA_STARTS = re.compile(r"(?:^|(?<=;))(?=[-=+@\t\r\n])")
_NUMBER = ".7g"

_iso = lru_cache(maxsize=64)(iso)  # all rows of a window carry one time


@contextmanager
def csv_files(folder: Path) -> Iterator[Callable[[Results], None]]:
    """Gives the function that writes results. Earlier files are replaced only if all goes well."""
    with _writers(folder, COLUMNS) as writers:

        def write(results: Results) -> None:
            for table, writer in writers.items():
                if rows := getattr(results, table):
                    times, *others = zip(*rows, strict=True)
                    writer.writerows(zip(map(_iso, times), *map(_cells, others), strict=True))

        yield write


def write_tables(folder: Path, tables: Mapping[str, tuple[Sequence[str], Iterable[Sequence[Any]]]]) -> None:
    """Writes whole files, each from its columns and its rows, as safely as `csv_files`."""
    with _writers(folder, {table: columns for table, (columns, _) in tables.items()}) as writers:
        for table, (_, rows) in tables.items():
            writers[table].writerows(map(_cell, row) for row in rows)


@contextmanager
def _writers(folder: Path, columns: Mapping[str, Sequence[str]]) -> Iterator[dict[str, Any]]:
    parts = {table: folder / f"{table}.csv.part" for table in columns}
    try:
        with ExitStack() as stack:
            writers = _open(folder, parts, stack)
            for table, writer in writers.items():
                writer.writerow(columns[table])
            yield writers
        for part in parts.values():
            part.replace(part.with_suffix(""))
    except OSError as error:
        raise RunError(
            f"{error.filename2 or folder}: cannot be written: {error.strerror}. "
            "Check that the disk has room, and that no other program holds the file."
        ) from None
    finally:
        for part in parts.values():
            with suppress(OSError):
                part.unlink()


def _open(folder: Path, parts: dict[str, Path], stack: ExitStack) -> dict[str, Any]:
    writers = {}
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for table, part in parts.items():
            file = stack.enter_context(part.open("w", encoding="utf-8", newline=""))
            writers[table] = csv.writer(file, lineterminator="\n")
    except OSError as error:
        raise InputError(
            f"{folder}: cannot be the folder for results: {error.strerror}. Choose another with --out."
        ) from None
    return writers


def _cells(column: Sequence[Any]) -> Iterable[object]:
    """Most columns hold one type, and need no look at each value."""
    kinds = set(map(type, column))
    if kinds == {float}:
        return map(float.__format__, column, repeat(_NUMBER))
    if kinds == {str}:
        return map(as_text, column)
    return column if kinds <= {int, NoneType} else map(_cell, column)


@lru_cache(maxsize=4096)
def as_text(value: str) -> str:
    """So that no spreadsheet takes it for a formula."""
    return _FORMULA_STARTS.sub("'", value)


def _cell(value: object) -> object:
    if isinstance(value, float):
        return format(value, _NUMBER)
    if isinstance(value, str):
        return as_text(value)
    if isinstance(value, bool):
        return "true" if value else "false"
    return value
