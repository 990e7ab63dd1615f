"""A table, whether it is a file of text or a sheet of a workbook."""

import re
import zipfile
import zlib
from collections.abc import Callable, Collection, Iterator, Sequence
from datetime import date, datetime, timedelta
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from harmd.engine.arrays import Reals
from harmd.errors import InputError
from harmd.sources.files.context import Context
from harmd.sources.files.csv_blocks import Block, Words, read_blocks
from harmd.sources.files.input_file import InputFile
from harmd.sources.files.layout import Layout, find_header
from harmd.sources.files.numbers import is_blank, salvaged

LARGEST_WORKBOOK_BYTES = 500 << 20  # unpacked
MOST_SHEET_CELLS = 10_000_000  # from A1 to the last; each takes memory, filled or not
HEAD_ROWS = 100
_PIECE_BYTES = 4 << 20


class Sheet(NamedTuple):
    """`blocks` takes the positions of the columns to read as words, and as numbers."""

    path: Path
    name: str  # empty for a file of text
    layout: Layout
    blocks: Callable[[Collection[int], Collection[int]], Iterator[Block]]
    rows: int  # about

    @property
    def place(self) -> str:
        return f'{self.path}, sheet "{self.name}"' if self.name else str(self.path)


def sheets_of(file: InputFile, context: Context) -> Iterator[Sheet]:
    """Raises InputError."""
    if file.head.startswith(b"PK\3\4"):
        yield from _workbook(file.path, context.options.decimal)
    elif not file.is_text:
        raise InputError(
            f"{file.path}: is not text, an XLSX workbook or COMTRADE. Unpack it if it is an archive, "
            "save it as XLSX if it is another spreadsheet, or export CSV from the analyser's software."
        )
    else:
        rows = len(file.first_lines) * file.size_bytes // max(1, len(file.head))
        yield Sheet(file.path, "", file.layout, partial(read_blocks, file), rows)


def _workbook(path: Path, decimal: str | None) -> Iterator[Sheet]:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        _check_size(path)
        with path.open("rb") as file:
            workbook = CalamineWorkbook.from_filelike(file)
        for name in workbook.sheet_names:
            cells = workbook.get_sheet_by_name(name).to_python(skip_empty_area=False)
            head = [[_text(cell) for cell in row] for row in cells[:HEAD_ROWS]]
            layout = Layout(path, head, range(1, len(head) + 1), *find_header(head), given_decimal=decimal)
            yield Sheet(path, name, layout, partial(_blocks, cells, layout), len(cells))
    except (CalamineError, zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, OSError) as error:
        raise InputError(f"{path}: not a whole XLSX workbook ({error}). Copy or export it again.") from None


def _check_size(path: Path) -> None:
    """Before anything is held in memory. zipfile refuses a member that is longer than it claims."""
    with zipfile.ZipFile(path) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            raise InputError(f"{path}: an archive, but no XLSX workbook. Unpack it, or save it as XLSX.")
        if sum(member.file_size for member in archive.infolist()) > LARGEST_WORKBOOK_BYTES:
            raise InputError(f"{path}: unpacks to over {LARGEST_WORKBOOK_BYTES >> 20} MB. Export it as CSV.")
        for member in archive.infolist():
            rows = columns = 1
            with archive.open(member) as part:
                tail = b""
                while piece := part.read(_PIECE_BYTES):
                    text, tail = tail + piece, piece[-32:]
                    rows = max([rows, *map(int, set(re.findall(rb' r="[A-Z]*+(\d{1,9})', text)))])
                    columns = max(
                        [columns, *map(_column_number, set(re.findall(rb' r="([A-Z]{1,4})\d', text)))]
                    )
                    if rows * columns > MOST_SHEET_CELLS:
                        raise InputError(
                            f"{path}: a sheet spans over {MOST_SHEET_CELLS:,} cells. Export it as CSV."
                        )


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * int(26**place) for place, letter in enumerate(reversed(letters)))


def _text(cell: object) -> str:
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    if isinstance(cell, date) and not isinstance(cell, datetime):  # a date alone, or a stamp at midnight
        return f"{cell} 00:00:00"
    if isinstance(cell, timedelta):
        return str(cell).replace("1 day, 0:", "24:")
    return str(cell).strip()


def _blocks(
    cells: list[list[Any]], layout: Layout, words: Collection[int], numbers: Collection[int]
) -> Iterator[Block]:
    body, faults = cells[layout.body :], dict[int, str]()
    block = Block(layout.body + 1, len(body), {}, {}, faults)
    for column in words:
        distinct, places = np.unique([_text(row[column])[:200] for row in body], return_inverse=True)
        block.words[column] = Words(distinct.tolist(), places)
    typed = {
        (row, column): cell if isinstance(cell, str) else f"({cell})"
        for row, values in enumerate(body)
        for column in numbers
        if type(cell := values[column]) not in (float, int)
    }
    for column in numbers:
        block.numbers[column] = np.array(
            [x if type(x := row[column]) in (float, int) else np.nan for row in body]
        )
    if typed := {at: text.strip() for at, text in typed.items() if not is_blank(text.strip())}:
        values, wrong = _typed_numbers(
            list(typed.values()), [layout.body + row + 1 for row, _ in typed], layout
        )
        for at, (row, column) in enumerate(typed):
            block.numbers[column][row] = values[at]
            if at in wrong:
                faults.setdefault(row, f"{layout.names[column]} {wrong[at][:40]!r} is not a number")
    yield block


def _typed_numbers(
    texts: Sequence[str], lines: Sequence[int], layout: Layout
) -> tuple[Reals, dict[int, str]]:
    """Numbers that are stored as text have a decimal mark of their own."""
    column = Layout(layout.path, [[text] for text in texts], lines, given_decimal=layout.given_decimal)
    return salvaged(pa.array(texts, pa.string()), column.decimal)
