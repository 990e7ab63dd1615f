"""Results as CSV files, written as they come."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any, TextIO

from harmd.clock import iso
from harmd.core.csv_text import csv_line, csv_lines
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
                    file.write(csv_lines([list(map(_iso, times)), *others]))

        yield write


def write_tables(folder: Path, tables: Mapping[str, tuple[Sequence[str], Iterable[Sequence[Any]]]]) -> None:
    """Writes whole files, each from its columns and its rows, as safely as `csv_files`."""
    with _files(folder, {table: columns for table, (columns, _) in tables.items()}) as files:
        for table, (_, rows) in tables.items():
            files[table].writelines(map(csv_line, rows))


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
            file.write(csv_line(names))
        yield dict(zip(columns, files, strict=True))
