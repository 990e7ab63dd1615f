"""Delimited text as blocks of columns, with the line of every row known.

A clean block is parsed once by pyarrow. Only a block that it refuses is gone through line by line.
"""

from collections import Counter, deque
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.csv

from harmd.decoding import utf8_with_strays
from harmd.engine.arrays import Ints, Mask, Reals
from harmd.sources.files.input_file import InputFile
from harmd.sources.files.layout import SPACES, Layout, split
from harmd.sources.files.numbers import BLANKS, salvaged

BLOCKS_AHEAD = 2  # parsed on other threads while the caller works
ROWS_TO_JUDGE_BY = 30  # fewer may have the same number of decimals by chance
_TEXT = pa.dictionary(pa.int32(), pa.string())


class Words(NamedTuple):
    """A text column, as its distinct words and each row's place among them."""

    distinct: list[str]
    places: Ints

    def decoded(self, decode: Callable[[str], float]) -> Reals:
        """A number for each row. `decode` sees each distinct word once, trimmed."""
        return np.array([decode(word.strip()) for word in self.distinct], np.float64)[self.places]

    def at(self, row: int) -> str:
        word: str = self.distinct[self.places[row]]
        return word.strip()


class Block(NamedTuple):
    """One row for each line, by the position of the column. A line that could not be split is blank."""

    first_line: int
    lines: int
    words: dict[int, Words]
    numbers: dict[int, Reals]  # NaN where blank
    faults: dict[int, str]  # by row

    def blank(self) -> Mask:
        """The rows with nothing in the columns that were read."""
        empty = [words.decoded(len) == 0 for words in self.words.values()]
        blank: Mask = np.logical_and.reduce([*empty, *map(np.isnan, self.numbers.values())])
        return blank


def read_blocks(
    file: InputFile, words: Collection[int], numbers: Collection[int], layout: Layout | None = None
) -> Iterator[Block]:
    """The body of a table, in the file's own layout unless another is given. Other columns are skipped."""
    layout = layout or file.layout
    body = [row for row in layout.rows[layout.body :] if any(row)]
    usual = Counter(map(len, body)).most_common(1)[0][0] if body else 0
    named = len(layout.names) or usual
    header = layout.rows[layout.header[0]] if layout.header else None
    decimal = layout.decimal if numbers else "."
    parser = _Parser(
        layout.names, header, named, max(named, usual), layout.delimiter, decimal, words, numbers
    )
    line = layout.skip_lines + 1
    for block in _ahead(parser.block, file.chunks(layout.skip_lines)):
        if block.lines == 1 and file.unended and _is_cut(file.unended, body, layout.delimiter, numbers):
            block.faults.setdefault(0, "the file ends in the middle of a number")
        yield block._replace(first_line=line)
        line += block.lines


def _is_cut(line: bytes, body: list[list[str]], delimiter: str, numbers: Collection[int]) -> bool:
    """Whether the last cell has fewer decimals than the many above it, which all have the same."""
    *others, last = split(line.decode(errors="replace"), delimiter) or [""]
    above = [_decimals(row[len(others)]) for row in body[:-1] if len(row) > len(others)]
    is_regular = len(above) >= ROWS_TO_JUDGE_BY and min(above) == max(above)
    return len(others) in numbers and is_regular and _decimals(last.strip()) < above[0]


def _decimals(cell: str) -> int:
    return len(cell.replace(",", ".").partition(".")[2])


def _ahead(parse: Callable[[bytes], Block], texts: Iterator[bytes]) -> Iterator[Block]:
    with ThreadPoolExecutor(BLOCKS_AHEAD) as pool:
        pending: deque[Future[Block]] = deque()
        for text in texts:
            pending.append(pool.submit(parse, text))
            if len(pending) > BLOCKS_AHEAD:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


@dataclass(frozen=True)
class _Parser:
    names: Sequence[str]
    header: list[str] | None  # which comes again where files were joined
    named: int  # the columns beyond these must be blank, or a value has slipped out of its own
    width: int
    delimiter: str
    decimal: str
    words: Collection[int]
    numbers: Collection[int]

    def block(self, text: bytes) -> Block:
        faults: dict[int, str] = {}
        if (table := self._if_clean(text)) is not None:
            values = {column: _reals(table[str(column)]) for column in self.numbers}
        else:
            lines = [self._mended(line, row, faults) for row, line in enumerate(text.splitlines())]
            table, values = self._parse("\n".join([*lines, ""]).encode(), pa.string()), {}
            for column in self.numbers:
                name = self.names[column] if column < len(self.names) else f"column {column + 1}"
                values[column], wrong = salvaged(table[str(column)], self.decimal, name)
                for row, cell in wrong.items():
                    faults.setdefault(row, f"{name} {cell[:40]!r} is not a number")
        words = {column: _words(table[str(column)]) for column in self.words}
        return Block(0, table.num_rows, words, values, faults)

    def _if_clean(self, text: bytes) -> Any:
        if self.delimiter == SPACES or (b'"' in text and b' "' in text):
            return None
        try:
            table = self._parse(text, pa.float64())
        except pa.ArrowInvalid:
            return None
        if b'"' in text and table.num_rows != text.count(b"\n"):  # an open quote swallows lines
            return None
        spare = (_words(table[str(column)]).distinct for column in range(self.named, self.width))
        return None if any(word.strip() for words in spare for word in words) else table

    def _parse(self, text: bytes, number_type: Any) -> Any:
        types = {str(column): _TEXT for column in (*self.words, *range(self.named, self.width))}
        types |= {str(column): number_type for column in self.numbers}
        columns = [str(column) for column in range(self.width)]
        quote = '"' if b'"' in text else False  # it is quicker not to look for one
        return pyarrow.csv.read_csv(
            pa.BufferReader(text),
            pyarrow.csv.ReadOptions(column_names=columns, use_threads=False, block_size=len(text) + 1),
            pyarrow.csv.ParseOptions(delimiter=self.delimiter, quote_char=quote, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(
                column_types=types,
                include_columns=list(types),
                check_utf8=not text.isascii(),
                null_values=BLANKS,
                decimal_point=self.decimal,
            ),
        )

    def _mended(self, raw: bytes, row: int, faults: dict[int, str]) -> str:
        """The line with `width` cells, or a blank one. Only cells of text may be missing from its end."""
        line = utf8_with_strays(raw).lstrip("\ufeff")
        cells = split(line, self.delimiter, strict=True)
        if not line.strip(f' \t\0\x1a"{self.delimiter}') or self._is_header(cells):
            return ""
        count = len(cells)
        while len(cells) > self.named and not cells[-1].strip():
            cells.pop()
        if len(cells) > self.named or (count < self.named and count <= max(self.numbers, default=0)):
            faults[row] = f"{count} cells where the header has {self.named}" if cells else "a stray quote"
            return ""
        if '"' in line:
            cells = ['"' + cell.replace('"', '""') + '"' for cell in cells]
        return self.delimiter.join(cells + [""] * (self.width - len(cells)))

    def _is_header(self, cells: list[str]) -> bool:
        if not self.header or not cells or cells[-1].strip() != self.header[-1]:
            return False
        return [cell.strip() for cell in cells] == self.header


def _reals(column: Any) -> Reals:
    """NaN where null. pyarrow's own `to_numpy` would load pandas wherever that is installed."""
    array = _single(column)
    validity, data = array.buffers()
    values = np.frombuffer(data, np.float64, array.offset + len(array))
    if array.null_count:
        valid = np.unpackbits(np.frombuffer(validity, np.uint8), count=len(values), bitorder="little")
        values = np.where(valid, values, np.nan)
    return values[array.offset :]


def _words(column: Any) -> Words:
    array = _single(column)
    return Words(array.dictionary.to_pylist(), np.from_dlpack(array.indices).astype(np.int64))


def _single(column: Any) -> Any:
    return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
