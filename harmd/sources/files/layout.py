"""How a table is written: its delimiter, its header, its decimal mark, and its numbers and blanks.

The layout is found in the first lines of a file or sheet. The body shows which columns hold numbers. The
header stands above it, with words in those columns. Lines above the header are metadata, and a table may have
no header at all.
"""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from harmd.core.arrays import Reals
from harmd.core.errors import InputError
from harmd.core.frames import HIGHEST_ORDER

BLANKS = ["", "NA", "N/A", "n/a", "null", "NULL", "-", "--", "---", "- - -"]
_BLANK = r"(?i)^([-–—*?_ ]*|#?n[/.]?[av]\.?|null|none|nil|nan|\\n)$"  # noqa: RUF001
_PLAIN = r"(?i)^[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf)$"
_SPACERS = " '\u00a0\u202f\u2009\u2019"  # between thousands
_MINUSES = "[\u2212\u2013]"
_ANY_NUMBER = re.compile(
    rf"[+\-\u2212\u2013]?(\d{{1,3}}([.,{_SPACERS}]\d{{3}})+|\d*)([.,]\d*)?([eE][+-]?\d+)?"
)
_GROUPED = re.compile(r"\D?[1-9]\d{0,2}[.,]\d{3}")

MOST_COLUMNS = 16384  # as in a spreadsheet
MOST_HEAD_ROWS = 500  # the header must lie within these
MOST_HEAD_CELLS = 100_000  # enough to judge by, and quick
MOST_HEADER_ROWS = 6
DELIMITERS = "\t;|,"  # a comma comes last, as it is also found in numbers and names
SPACES = " "  # the delimiter that stands for any run of white space
_STAMP = re.compile(r"\d:\d\d|\d[-/.]\w+[-/.]\d")
_UNIT = re.compile(
    r"(?i)[\[(]?([kmnu\u00b5\u03bc]?(s|v|a|w|sec|second|volt|amp|ampere)s?|%|-|sequence)?[])]?"
)


@dataclass(frozen=True)
class Layout:
    """Rows are lists of trimmed cells."""

    path: Path
    rows: list[list[str]] = field(default_factory=list)  # the first of the file, blank ones too
    ends: Sequence[int] = ()  # the line on which each of them ends
    header: tuple[int, ...] = ()  # which of them name the columns
    body: int = 0  # the first that holds values
    delimiter: str = ","
    given_decimal: str | None = None

    @property
    def skip_lines(self) -> int:
        """The lines above the body."""
        return self.ends[self.body - 1] if self.body else 0

    @property
    def header_line(self) -> int:
        return self.ends[self.header[0]] if self.header else 1

    @property
    def preamble(self) -> list[list[str]]:
        """The title and remarks above the header."""
        return self.rows[: self.header[0] if self.header else self.body]

    @cached_property
    def metadata(self) -> dict[str, list[str]]:
        """The values after each label, as in "Interval,2e-5" or "Site: North". Labels are in lower case.

        They stand above the header, to the right of it, or to the left of a table that has none.
        """
        lines = [*self.preamble, *([self.rows[row][at] for row in self.header] for at in self._beside_header)]
        if margin := self.margin:
            lines += [row[:margin] for row in self.rows[self.body :]]
        found: dict[str, list[str]] = {}
        for label, *values in filter(None, ([cell for cell in line if cell] for line in lines)):
            label, *own = re.split(r"(?<!\d):|=", label, maxsplit=1)
            label = " ".join(label.replace("_", " ").strip("#;% ").casefold().split())
            found.setdefault(label, [value.strip() for value in (*own, *values) if value.strip()])
        return found

    @cached_property
    def margin(self) -> int:
        """In a table with no header, how many columns at the left hold metadata beside the first rows."""
        body = [row for row in self.rows[self.body :] if any(row)]
        if self.header or not body or not body[0][0] or is_number(body[0][0]) or _is_stamp(body[0][0]):
            return 0
        return max(next(at for at, cell in enumerate(row) if cell) for row in body)

    @cached_property
    def _beside_header(self) -> range:
        """The columns past the body's last, where the header has a label above a number."""
        if len(self.header) < 2:
            return range(0)
        width, last = max(map(_filled_width, self.rows[self.body :]), default=0), self.rows[self.header[-1]]
        cells = last[width : _filled_width(last)]
        is_labelled = all(len(self.rows[row]) >= _filled_width(last) for row in self.header)
        are_values = all(map(is_number, cells)) and not all(map(str.isdigit, cells))
        return range(width, width + len(cells)) if is_labelled and are_values else range(0)

    def label(self, column: int) -> str:
        """For messages: its name, or its number as --map takes it."""
        return (self.names[column] if column < len(self.names) else "") or f"#{column + 1}"

    @cached_property
    def names(self) -> list[str]:
        """Each column's header cells, joined, which with no header is an empty name for each column.

        The cell of a group also counts for the blanks to its right.
        """
        if not self.header:
            widths = Counter(_filled_width(row) for row in self.rows[self.body :] if any(row))
            return [""] * max((w for w, rows in widths.items() if 10 * rows >= widths.total()), default=0)
        rows = [self.rows[row] for row in self.header]
        width = min(self._beside_header, default=max(map(_filled_width, rows)))
        fullest = max(range(len(rows)), key=lambda row: sum(map(bool, rows[row])), default=0)
        parts = [(row + [""] * width)[:width] for row in rows]
        for row in parts[:fullest]:
            for column in range(1, width):
                row[column] = row[column] or row[column - 1]
        return [" ".join(" ".join(cells).split()) for cells in zip(*parts, strict=True)]

    @cached_property
    def decimal(self) -> str:
        """A point or a comma. Raises InputError where the numbers can be read both ways."""
        if self.given_decimal:
            return "," if self.given_decimal == "comma" else "."
        if self.proven_decimal:
            return self.proven_decimal
        if doubtful := [
            (line, cell) for cell, line in self._marked.items() if "," in cell or self.delimiter == ";"
        ]:
            line, cell = min(doubtful)
            raise InputError(
                f'{self.path}, line {line}: "{cell}" may have a decimal mark or a thousands separator. '
                "Give --decimal point or --decimal comma."
            )
        return "."

    @cached_property
    def proven_decimal(self) -> str | None:
        """The mark, if some number can be read in only one way."""
        return _decimal_mark(self._marked)

    @cached_property
    def _marked(self) -> dict[str, int]:
        """The numbers with a point or a comma, and the first line of each."""
        return {
            cell: line
            for row, line in reversed(list(zip(self.rows, self.ends, strict=True))[self.body :])
            for cell in row
            if ("," in cell or "." in cell) and is_number(cell)
        }

    def renamed(self, names: list[str]) -> "Layout":
        """The same table under other names, of which there may be more than it has columns."""
        top = self.header[0] if self.header else self.body
        rows = [*self.rows[:top], names, *self.rows[self.body :]]
        ends = [*self.ends[:top], self.header_line, *self.ends[self.body :]]
        return replace(self, rows=rows, ends=ends, header=(top,), body=top + 1)

    def headed_by(self, row: int) -> "Layout":
        """The same table, for a reader that knows its header when it sees it."""
        return replace(self, header=(row,), body=row + 1)


def find_layout(lines: Sequence[str], path: Path, decimal: str | None) -> Layout:
    """Of delimited text."""
    lines = lines[:MOST_HEAD_ROWS]
    delimiter = _delimiter(lines)
    rows, ends, cells = [], [], 0
    for end, record in _records(lines):
        if record.count(delimiter) >= MOST_COLUMNS and delimiter != SPACES:
            raise InputError(f"{path}, line {end}: more than {MOST_COLUMNS:,} columns. Export fewer.")
        rows.append([cell.strip() for cell in split(record, delimiter)])
        ends.append(end)
        if (cells := cells + len(rows[-1])) > MOST_HEAD_CELLS and len(rows) > 10 * MOST_HEADER_ROWS:
            break
    return Layout(path, rows, ends, *find_header(rows), delimiter, decimal)


def split(line: str, delimiter: str, *, strict: bool = False) -> list[str]:
    """With `strict`, a line with a stray quote has no cells."""
    if delimiter == SPACES:
        line = " ".join(line.split())
    if '"' not in line:
        return line.split(delimiter)
    if delimiter != SPACES:
        line = re.sub(rf'" +(?={re.escape(delimiter)}|$)', '"', line)
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True, strict=strict))
    except csv.Error:
        return []


def find_header(rows: Sequence[Sequence[str]]) -> tuple[tuple[int, ...], int]:
    """The rows of the header, and the first row of the body."""
    numbers = [{column for column, cell in enumerate(row) if is_number(cell)} for row in rows]
    most = max(map(len, numbers), default=0)
    full = [row for row, columns in enumerate(numbers) if columns and 2 * len(columns) >= most]
    if not full:
        return (), len(rows)
    numeric = set().union(*(numbers[row] for row in full[len(full) // 2 :]))
    stamped = Counter(c for row in full for c, cell in enumerate(rows[row]) if _is_stamp(cell))
    stamps = {column for column, count in stamped.items() if 2 * count >= len(full)}

    def words(row: int) -> int:
        cells = rows[row]
        return sum(c in numeric and c not in numbers[row] and not is_blank(x) for c, x in enumerate(cells))

    def holds_values(row: int) -> bool:
        if any(_is_stamp(cell) for column, cell in enumerate(rows[row]) if column in stamps):
            return row in full or not words(row)
        if not numbers[row] & numeric:
            return False
        return row in full and not (stamps and all(rows[row][c].isdigit() for c in numbers[row]))

    def is_labelled(row: int) -> bool:
        label = rows[row][0]
        return 0 in numeric | stamps and label[:1].isalpha() and not (_is_stamp(label) or is_blank(label))

    wordiest = max(range(full[-1] + 1), key=words)
    first = wordiest + 1 if words(wordiest) else 0
    valued = [row for row in range(first, len(rows)) if holds_values(row)]
    body = next((row for row in valued if not is_labelled(row)), len(rows))
    # A label with a value is metadata. With a whole row of values under a header, it is a damaged row.
    while body - 1 in valued and len(numbers[body - 1]) > 1 and words(wordiest) > 1:
        body -= 1
    return _header_above(rows, body, numeric), body


def _header_above(rows: Sequence[Sequence[str]], body: int, numeric: set[int]) -> tuple[int, ...]:
    header: list[int] = []
    named = False  # whether a row so far has more than units
    for row in range(body - 1, -1, -1):
        cells = rows[row]
        filled = {column for column, cell in enumerate(cells) if cell}
        wide = 2 * len(filled & numeric) > len(numeric) and len(filled) > 1
        of_groups = bool(filled) and min(filled) >= max(1, min(numeric))
        remark = bool(filled) and cells[min(filled)].startswith("#")
        if wide and _is_metadata(cells, [rows[below] for below in header], numeric):
            break
        if (wide or of_groups) and not (remark and named) and len(header) < MOST_HEADER_ROWS:
            header.append(row)
            named = named or (wide and len({cells[column] for column in filled}) == len(filled))
        elif named or (header and filled):
            break
    return tuple(reversed(header))


def _is_metadata(cells: Sequence[str], header: Sequence[Sequence[str]], numeric: set[int]) -> bool:
    """Whether a row is a label with its values, and no part of the `header` that was found below it."""
    label, *values = cells[: _filled_width(cells)]
    if not label or not all(values):
        return False
    is_short = len(values) < max(numeric)
    has_value = any(
        _is_stamp(cell) or (is_number(cell) and not (cell.isdigit() and int(cell[:9]) <= HIGHEST_ORDER))
        for column, cell in enumerate(cells)
        if column in numeric or column == 1
    )
    if not header:
        is_said = len(values) == 1 or any(cell.endswith((":", "=")) for cell in cells)
        return (is_said and has_value) or (len(values) == 1 and is_short)
    names = {tuple(row[column] if column < len(row) else "" for row in header) for column in numeric}
    if len(names) < len(numeric) or all(_UNIT.fullmatch(cell) for name in names for cell in name):
        return len(values) == 1 and is_short
    return has_value or len(values) == 1 or (is_short and len(set(values)) == len(values))


def _is_stamp(cell: str) -> bool:
    return bool(_STAMP.search(cell))


def _filled_width(row: Sequence[str]) -> int:
    return max((column + 1 for column, cell in enumerate(row) if cell), default=0)


def _delimiter(lines: Sequence[str]) -> str:
    """The first that most of the text has, leaving aside what is quoted."""
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\W*', lines[0], re.IGNORECASE)):
        return declared[1] if declared[1] in DELIMITERS else SPACES
    bare = [re.sub(r'"[^"]*"', "0", line).strip() for line in lines]
    bare = [line for line in bare if re.search(r"\d", line)] or bare
    weights = [1 + len(re.findall(r"\d", line)) for line in bare]
    for delimiter in (*DELIMITERS, SPACES):
        padding = re.compile(r"\t*([;|])\t*|\t+(,)\t*|(,)\t+")
        having = (delimiter in (padding.sub(";", line) if delimiter == "\t" else line) for line in bare)
        if 2 * sum(weight for weight, has in zip(weights, having, strict=True) if has) > sum(weights):
            return delimiter
    return ","


def _records(lines: Sequence[str]) -> Iterator[tuple[int, str]]:
    """Each with its last line. A quoted cell of a header may hold line breaks."""
    start = 0
    while start < len(lines):
        end = start + 1
        if lines[start].count('"') % 2 and re.search(r'(^|[\t;|,])"[^"]*$', lines[start]):
            closing = (last for last in range(end, len(lines)) if lines[last].count('"') % 2)
            last = next(closing, start)
            if not any(_is_stamp(line) for line in lines[start : last + 1]):
                end = last + 1
        yield end, " ".join(lines[start:end])
        start = end


def is_blank(cell: str) -> bool:
    return bool(re.match(_BLANK, cell))


def is_number(cell: str) -> bool:
    """With either decimal mark."""
    return bool(_ANY_NUMBER.fullmatch(cell)) and any(map(str.isdigit, cell))


def _decimal_mark(numbers: Iterable[str]) -> str | None:
    """The mark that most of `numbers` prove. None if all could be thousands, as 1,234 could."""
    votes = {".": 0, ",": 0}
    for number in numbers:
        mark = max(votes, key=number.rfind)
        if number.count(mark) > 1:
            votes["." if mark == "," else ","] += 1
        elif mark in number and not _GROUPED.fullmatch(number):
            votes[mark] += 1
    return max(votes, key=votes.__getitem__) if any(votes.values()) else None


def salvaged(column: Any, decimal: str, name: str = "") -> tuple[Reals, dict[int, str]]:
    """The numbers in an Arrow column of text, and by row the cells that are neither a number nor blank.

    A number may repeat the unit that the column's `name` has in brackets.
    """
    import pyarrow.compute as pc  # slow to load, and clean files do without it

    written = pc.utf8_trim_whitespace(column)
    cells = pc.replace_substring_regex(written, f"^{_MINUSES}", "-")
    if unit := re.search(r"[\[(]([A-Za-z%°]+)[])]$", name):
        cells = pc.replace_substring_regex(cells, f"[ \u00a0]?{unit[1]}$", "")
    spacer = f"[{_SPACERS}{',' if decimal == '.' else '.'}]"
    grouped = pc.match_substring_regex(cells, rf"^[+-]?[1-9]\d{{0,2}}({spacer}\d{{3}})+([{decimal}]\d*)?$")
    cells = pc.if_else(grouped, pc.replace_substring_regex(cells, spacer, ""), cells)
    if decimal == ",":
        cells = pc.replace_substring(pc.replace_substring(cells, ".", "point"), ",", ".")
    usable = pc.match_substring_regex(cells, _PLAIN)
    wrong = pc.invert(pc.or_(usable, pc.match_substring_regex(written, _BLANK)))
    faults = dict(zip(pc.indices_nonzero(wrong).to_pylist(), written.filter(wrong).to_pylist(), strict=True))
    values = pc.if_else(usable, cells, None).cast(pa.float64())
    return np.asarray(values.to_numpy(zero_copy_only=False), np.float64), faults
