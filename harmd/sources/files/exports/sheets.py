"""A table, whether it is a file of text or a sheet of a workbook, and which of its columns hold its time."""

import re
import zipfile
import zlib
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime, timedelta, tzinfo
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from harmd.core.arrays import Reals
from harmd.core.errors import InputError
from harmd.sources.files.context import Context, UnknownFormatError
from harmd.sources.files.exports.column_names import ROLES, fold
from harmd.sources.files.input_file import ColumnBlock, InputFile, Words, read_blocks
from harmd.sources.files.layout import Layout, find_header, is_blank, is_number, salvaged
from harmd.sources.files.stamps import parse_count, parse_stamp, parse_zone

LARGEST_WORKBOOK_BYTES = 500 << 20  # unpacked
MOST_SHEET_CELLS = 10_000_000  # from A1 to the last; each takes memory, filled or not
LARGEST_XLS_BYTES = 100 << 20  # about as many cells
HEAD_ROWS = 100
_XLSX, _XLS = b"PK\3\4", bytes.fromhex("d0cf11e0a1b11ae1")  # how a ZIP archive and a compound file begin
_SECTOR_BYTES = 512  # a compound file is made of these
_PIECE_BYTES = 4 << 20

ROWS_JUDGED = 12
TIME_ROLES = ("time", "date", "start", "end")
_ZONE = re.compile(r"(?<![a-z])(?:utc|gmt)(?: ?[+\u2212-] ?\d\d?(?::?\d\d)?|(?![a-z]))", re.IGNORECASE)
_NOT_THE_TIME = r"\b(min|max)|elapsed|duration|dauer|duree"  # when a maximum was reached, or how long
_HALF = re.compile(r"(?i)[ap]\.? ?m\.?")
_MIDNIGHT = re.compile(r"[ T]0?0:00(:00(\.0+)?)?$")


class Sheet(NamedTuple):
    """`blocks` takes the positions of the columns to read as words, and as numbers."""

    path: Path
    name: str  # empty for a file of text
    layout: Layout
    blocks: Callable[[Collection[int], Collection[int]], Iterator[ColumnBlock]]
    rows: int  # about

    @property
    def place(self) -> str:
        return f'{self.path}, sheet "{self.name}"' if self.name else str(self.path)


@dataclass(frozen=True)
class TimeColumns:
    """A column with date and time, or one with each."""

    date: int | None
    clock: int
    marks: str | None  # "start" or "end", if the name says so
    every: frozenset[int]  # all that hold times, used or not
    millis: int | None = None
    half: int | None = None  # AM or PM

    @property
    def used(self) -> list[int]:
        return [column for column in (self.date, self.clock, self.millis, self.half) if column is not None]

    def words(self, block: ColumnBlock) -> Words:
        """Each row's stamp, in one piece."""
        if len(self.used) == 1:
            return block.words[self.clock]
        stamps = np.unique([self._joined(block, row) for row in range(block.lines)], return_inverse=True)
        return Words(stamps[0].tolist(), stamps[1])

    def _joined(self, block: ColumnBlock, row: int) -> str:
        clock = block.words[self.clock].at(row)[:80]
        if self.millis is not None and (millis := block.words[self.millis].at(row)[:8]):
            clock += f".{millis:0>3}"
        if self.half is not None:
            clock = f"{clock} {block.words[self.half].at(row)[:8]}".strip()
        if self.date is None:
            return clock
        clock = re.sub(r"^(1899|1900|1904)-\d\d-\d\d ", "", clock)  # a spreadsheet's day zero
        return f"{_MIDNIGHT.sub('', block.words[self.date].at(row)[:80])} {clock}".strip()


def sheets_of(file: InputFile, context: Context) -> Iterator[Sheet]:
    """Raises InputError."""
    if file.head.startswith((_XLSX, _XLS)):
        yield from _workbook(file, context.options.decimal)
    elif not file.is_text:
        raise UnknownFormatError(
            f"{file.path}: is not text, a workbook or a recording that harmd knows. Unpack it if it is an "
            "archive, or export CSV from the analyser's software."
        )
    elif re.match(r"(?i)\s*<(\?xml|!doctype|html|table)", "".join(file.first_lines[:5])):
        raise UnknownFormatError(
            f"{file.path}: is HTML or XML, whatever its name. Open it in a spreadsheet and save it as XLSX."
        )
    else:
        rows = len(file.first_lines) * file.size_bytes // max(1, len(file.head))
        yield Sheet(file.path, "", file.layout, partial(read_blocks, file), rows)


def _workbook(file: InputFile, decimal: str | None) -> Iterator[Sheet]:
    from python_calamine import CalamineError, CalamineWorkbook

    path, kind = file.path, "XLSX" if file.head.startswith(_XLSX) else "XLS"
    try:
        if kind == "XLSX":
            _check_size(path)
        else:
            _check_xls(file)
        with path.open("rb") as opened:
            workbook = CalamineWorkbook.from_filelike(opened)
        for name in workbook.sheet_names:
            cells = workbook.get_sheet_by_name(name).to_python(skip_empty_area=False)
            head = [[_cell_text(cell) for cell in row] for row in cells[:HEAD_ROWS]]
            layout = Layout(path, head, range(1, len(head) + 1), *find_header(head), given_decimal=decimal)
            yield Sheet(path, name, layout, partial(_blocks, cells, layout), len(cells))
    except BaseException as error:
        damage = (CalamineError, zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, OSError)
        # The class of a panic in calamine's Rust cannot be imported, and is no Exception.
        if not isinstance(error, damage) and type(error).__name__ != "PanicException":
            raise
        raise InputError(f"{path}: not a whole {kind} workbook ({error}). Copy or export it again.") from None


def _check_xls(file: InputFile) -> None:
    """An XLS file is not packed, and its sheets end at 256 columns and 65,536 rows."""
    if file.size_bytes > LARGEST_XLS_BYTES:
        raise InputError(f"{file.path}: is over {LARGEST_XLS_BYTES >> 20} MB. Export it as CSV.")
    if file.size_bytes % _SECTOR_BYTES:
        raise EOFError("it is cut short")


def _check_size(path: Path) -> None:
    """Before anything is held in memory. zipfile refuses a member that is longer than it claims."""
    with zipfile.ZipFile(path) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            raise UnknownFormatError(
                f"{path}: an archive, but no XLSX workbook. Unpack it, or save it as XLSX."
            )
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


def _cell_text(cell: object) -> str:
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    if isinstance(cell, date) and not isinstance(cell, datetime):  # a date alone, or a stamp at midnight
        return f"{cell} 00:00:00"
    if isinstance(cell, timedelta):
        return str(cell).replace("1 day, 0:", "24:")
    return str(cell).strip()


def _blocks(
    cells: list[list[Any]], layout: Layout, words: Collection[int], numbers: Collection[int]
) -> Iterator[ColumnBlock]:
    body, faults = cells[layout.body :], dict[int, str]()
    block = ColumnBlock(layout.body + 1, len(body), {}, {}, faults)
    for column in words:
        distinct, places = np.unique([_cell_text(row[column])[:200] for row in body], return_inverse=True)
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


def find_time_columns(layout: Layout, mapped: Mapping[int, str]) -> TimeColumns | None:
    """By what the columns hold; their names only choose among them. `mapped` is the user's word on some."""
    names = [re.sub(r"[\W_]+", " ", fold(name)) for name in layout.names]
    body = [row for row in layout.rows[layout.body :] if any(row)][:ROWS_JUDGED]
    kinds = {
        column: kind
        for column, name in enumerate(names)
        if mapped.get(column, "time") in TIME_ROLES
        and (kind := _kind([row[column] for row in body if column < len(row)], name, column in mapped))
    }
    marks = {
        column: mapped[column] if mapped.get(column) in ("start", "end") else _marks(names[column])
        for column in kinds
    }
    if any(kind == "clock" for kind in kinds.values()):
        kinds = {column: "date" if kind == "midnights" else kind for column, kind in kinds.items()}
    dates = [column for column, kind in kinds.items() if kind == "date"]
    clocks = [c for c, kind in kinds.items() if kind in ("both", "midnights") or (kind == "clock" and dates)]
    if not clocks:
        return None

    def rank(column: int) -> tuple[bool, ...]:
        is_extreme = bool(re.search(_NOT_THE_TIME, names[column]))
        return column not in mapped, is_extreme, marks[column] != "end", "utc" not in names[column]

    clock = min(clocks, key=rank)
    day = None
    if kinds[clock] == "clock":
        day = min(dates, key=lambda column: (marks[column] != marks[clock], abs(column - clock + 0.5)))
        starts = [c for c in clocks if marks[c] != "end" and kinds[c] == "clock"]
        if marks[clock] == "end" and marks[day] != "end" and starts:  # the date is then the start's
            clock, marks[starts[0]] = starts[0], "start"
    millis = clock + 1 if names[clock + 1 : clock + 2] in (["ms"], ["msec"], ["milliseconds"]) else None
    after = (millis or clock) + 1
    half = after if any(_HALF.fullmatch("".join(row[after : after + 1])) for row in body) else None
    every = frozenset([*kinds, *filter(None, [millis, half])])
    return TimeColumns(day, clock, marks[clock], every, millis, half)


def zone_in_header(layout: Layout, columns: TimeColumns) -> tzinfo | None:
    """As in Time (UTC+2)."""
    found = _ZONE.search(" ".join(layout.names[column] for column in reversed(columns.used)))
    return _zone(found[0]) if found else None


def zone_in_remarks(layout: Layout) -> tzinfo | None:
    """As in Time zone: Europe/Paris. Windows' "(UTC+01:00) Paris" is none, as it holds only in winter."""
    for row in layout.preamble:
        line = " ".join(filter(None, row))
        if re.search(r"zone|fuseau|zona|strefa|^\W*(time|zeit|czas|heure)s?\b", fold(line)):
            found = re.search(r"[A-Z][a-z]+(/[A-Z][A-Za-z_]+)+", line) or _ZONE.search(line)
            if found and not re.search(r"\w", line[found.end() :]):
                return _zone(found[0])
    return None


def remarked_stamps(layout: Layout) -> Iterator[str]:
    """The times in a sheet's remarks, such as when the recording stopped."""
    for row in layout.preamble:
        for cell, following in zip(row, [*row[1:], ""], strict=True):
            for text in (cell, f"{cell} {following}"):
                if (stamp := parse_stamp(text)) and stamp.day and stamp.clock_us is not None:
                    yield text


def _zone(name: str) -> tzinfo | None:
    with suppress(ValueError):
        return parse_zone(name.replace("\u2212", "-"))
    return None


def _marks(name: str) -> str | None:
    return next((mark for mark in ("start", "end") if re.search(ROLES[mark], name)), None)


def _kind(cells: list[str], name: str, is_mapped: bool) -> str | None:
    """What most of the cells are. A bare number is a time only under a name that says so."""
    counts = is_mapped or bool(re.search(ROLES["time"], name))
    kinds: Counter[str | None] = Counter()
    clocks_us = []
    for cell in filter(None, cells):
        stamp = (counts and parse_count(cell)) or ((counts or not is_number(cell)) and parse_stamp(cell))
        if not stamp:
            kinds[None] += 1
        else:
            kinds["clock" if not stamp.day else "date" if stamp.clock_us is None else "both"] += 1
            clocks_us.append(stamp.clock_us)
    kind = kinds.most_common(1)[0][0] if kinds else None
    if kind == "both" and not any(clocks_us):
        return "midnights" if len(set(cells)) == len(cells) else "date"
    return kind
