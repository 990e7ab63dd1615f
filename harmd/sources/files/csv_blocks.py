"""Delimited text as blocks of columns, with the line of every row known.

A clean block is parsed once by pyarrow. Only a block that it refuses is gone through line by line.
"""

import codecs
import csv
import io
from collections import deque
from collections.abc import Collection, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.csv

from harmd.engine.arrays import Ints, Reals

BLOCK_BYTES = 2 << 20
BLOCKS_AHEAD = 2  # parsed on other threads while the caller works
LONGEST_LINE_BYTES = 1 << 16
_BLANKS = ["", "NA", "N/A", "n/a", "null", "NULL"]
_NUMBER = r"(?i)^([+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|nan))$"


class LineTooLongError(ValueError):
    """The file is not lines of text."""


class Words(NamedTuple):
    """A text column, as its distinct words and each row's place among them."""

    distinct: list[str]
    places: Ints


class Block(NamedTuple):
    """One row for each line. A line that is blank or could not be split has blank words."""

    lines: int
    size_bytes: int
    words: dict[str, Words]
    numbers: dict[str, Reals]  # NaN where blank
    faults: dict[int, str]  # by row


def read_header(file: io.BufferedReader) -> list[str]:
    """The cells of the first line, which is consumed."""
    line = next(iter(file.peek(LONGEST_LINE_BYTES)[:LONGEST_LINE_BYTES].splitlines(keepends=True)), b"")
    file.read(len(line))
    return next(csv.reader([line.removeprefix(codecs.BOM_UTF8).decode(errors="replace")]), [])


def read_blocks(
    file: BinaryIO, columns: Sequence[str], words: Collection[str], numbers: Collection[str]
) -> Iterator[Block]:
    """The rest of a file, whose `columns` are distinct. Those in neither collection are skipped."""
    with ThreadPoolExecutor(BLOCKS_AHEAD) as pool:
        pending: deque[Future[Block]] = deque()
        for text in _whole_lines(file):
            pending.append(pool.submit(_block, text, columns, words, numbers))
            if len(pending) > BLOCKS_AHEAD:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def _whole_lines(file: BinaryIO) -> Iterator[bytes]:
    rest = b""
    while text := file.read(BLOCK_BYTES):
        end = text.rfind(b"\n") + 1 or text.rfind(b"\r", 0, -1) + 1
        if end:
            yield rest + memoryview(text)[:end]
        rest = text[end:] if end else rest + text
        if len(rest) > max(BLOCK_BYTES, LONGEST_LINE_BYTES):
            raise LineTooLongError
    if rest:
        yield rest + b"\n"


def _block(text: bytes, columns: Sequence[str], words: Collection[str], numbers: Collection[str]) -> Block:
    size_bytes = len(text)
    faults: dict[int, str] = {}
    types = dict.fromkeys(words, pa.dictionary(pa.int32(), pa.string()))
    try:
        table = _parse(text, columns, types | dict.fromkeys(numbers, pa.float64()))
        clean = b'"' not in text or table.num_rows == text.count(b"\n")  # an open quote swallows lines
    except pa.ArrowInvalid:
        clean = False
    if clean:
        values = {name: _reals(table[name]) for name in numbers}
    else:
        text = _without_broken_lines(text, len(columns), faults)
        table = _parse(text, columns, types | dict.fromkeys(numbers, pa.string()))
        values = {name: _salvaged(table[name], name, faults) for name in numbers}
    return Block(table.num_rows, size_bytes, {name: _words(table[name]) for name in words}, values, faults)


def _parse(text: bytes, columns: Sequence[str], types: dict[str, Any]) -> Any:
    return pyarrow.csv.read_csv(
        pa.BufferReader(text),
        pyarrow.csv.ReadOptions(column_names=columns, use_threads=False, block_size=len(text) + 1),
        pyarrow.csv.ParseOptions(ignore_empty_lines=False),
        pyarrow.csv.ConvertOptions(column_types=types, include_columns=list(types), null_values=_BLANKS),
    )


def _without_broken_lines(text: bytes, width: int, faults: dict[int, str]) -> bytes:
    lines = text.decode(errors="replace").encode().splitlines()
    for row, line in enumerate(lines):
        cells = _count_quoted_cells(line) if b'"' in line else line.count(b",") + 1
        if cells != width:
            lines[row] = b""
            if line.strip():
                faults[row] = f"{cells} cells where the header has {width}" if cells else "a stray quote"
    return b"\n".join(lines) + b"\n"


def _count_quoted_cells(line: bytes) -> int:
    try:
        return len(next(csv.reader([line.decode()], strict=True)))
    except csv.Error:
        return 0


def _salvaged(column: Any, name: str, faults: dict[int, str]) -> Reals:
    import pyarrow.compute as pc  # slow to load, and clean files do without it

    cells = pc.utf8_trim_whitespace(column)
    is_number = pc.match_substring_regex(cells, _NUMBER)
    is_wrong = pc.invert(pc.or_(is_number, pc.is_in(cells, pa.array(_BLANKS))))
    rows = pc.indices_nonzero(is_wrong).to_pylist()
    for row, cell in zip(rows, cells.filter(is_wrong).to_pylist(), strict=True):
        faults.setdefault(row, f"{name} {cell[:40]!r} is not a number")
    return _reals(pc.if_else(is_number, cells, None).cast(pa.float64()))


def _reals(column: Any) -> Reals:
    return np.asarray(_single(column).to_numpy(zero_copy_only=False), dtype=np.float64)


def _words(column: Any) -> Words:
    array = _single(column)
    return Words(array.dictionary.to_pylist(), array.indices.to_numpy().astype(np.int64))


def _single(column: Any) -> Any:
    return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
