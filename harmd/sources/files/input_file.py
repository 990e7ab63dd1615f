"""A file that the user gave: its text in whatever encoding it has, and its table as blocks of columns.

The line of every row stays known, for messages. A clean block is parsed once by pyarrow. Only a block that it
refuses is gone through line by line.
"""

import codecs
import re
import stat
from collections import Counter, deque
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.csv

from harmd.core.arrays import Ints, Mask, Reals
from harmd.core.errors import InputError
from harmd.decoding import LEGACY, unicode_encoding, utf8_with_strays
from harmd.sources.files.context import Context
from harmd.sources.files.layout import BLANKS, SPACES, Layout, find_layout, salvaged, split

HEAD_BYTES = 1 << 20  # a header is looked for in this much
LONGEST_LINE_BYTES = HEAD_BYTES // 2
CHUNK_BYTES = 2 << 20
_STRAY_BYTES = 2  # control characters that damage may leave in a kilobyte of text
_LINE_END = re.compile(rb"\r*\n|\r")
_PADDING = b"\0\x1a"  # what a logger that lost power, or DOS, leaves at the end

BLOCKS_AHEAD = 2  # parsed on other threads while the caller works
ROWS_TO_JUDGE_BY = 30  # fewer may have the same number of decimals by chance
_TEXT = pa.dictionary(pa.int32(), pa.string())


class InputFile:
    """Everything but `head` is worked out when first asked for. Raises InputError."""

    def __init__(self, path: Path, context: Context) -> None:
        self.path, self._context = path, context
        try:
            status = path.stat()
            if not stat.S_ISREG(status.st_mode):
                raise InputError(f"{path}: cannot be read: it is a folder or a pipe. Name a file.")
            with path.open("rb") as file:
                self.head = file.read(HEAD_BYTES)
        except OSError as error:
            raise InputError(f"{path}: cannot be read: {error.strerror}.") from None
        self.size_bytes = status.st_size
        self.unended = b""  # the last line if it has no line end, once `chunks` has come to it

    @cached_property
    def encoding(self) -> str:
        found, given = unicode_encoding(self.head), self._context.options.encoding
        if found and not (given and self.head.isascii() and b"\0" not in self.head):
            return found
        if not given and self.is_text:
            self._context.tally.note(
                f"{self.path}: not Unicode, so read as Windows-1252. If names look wrong, give --encoding."
            )
        return given or LEGACY

    @cached_property
    def is_text(self) -> bool:
        wide = (unicode_encoding(self.head) or "").startswith(("utf-16", "utf-32"))
        has_header = bool(re.match(rb"[^\0-\x08\r\n]{16,}[\r\n]", self.head))
        return (
            wide
            or has_header
            or len(re.findall(rb"[\0-\x08]", self.head[:1024].rstrip(_PADDING))) <= _STRAY_BYTES
        )

    @cached_property
    def first_lines(self) -> list[str]:
        """The whole lines in the head of the file, without their ends. Empty if it is not text."""
        if not self.is_text:
            return []
        text = self.head.decode(self.encoding, errors="replace").lstrip("\ufeff").rstrip("\0\x1a")
        lines = re.split(r"\r*\n|\r", text) if "\r" in text else text.split("\n")
        if self.size_bytes > len(self.head) and len(lines.pop()) > LONGEST_LINE_BYTES:
            raise self._too_long(len(lines) + 1)
        return lines

    @cached_property
    def layout(self) -> Layout:
        """The table in the text. It has no columns if none was found."""
        return find_layout(self.first_lines, self.path, self._context.options.decimal)

    def decimal(self, layout: Layout) -> str:
        """Where its numbers can be read both ways, the mark of earlier files with the same first columns."""
        marks = self._context.decimals.setdefault((layout.delimiter, *layout.names[:2]), set())
        if layout.proven_decimal:
            marks.add(layout.proven_decimal)
        try:
            return layout.decimal
        except InputError:
            if len(marks) != 1:
                raise
        [mark] = marks
        self._context.tally.note(
            f'{self.path}: "{mark}" is taken for its decimal mark, as in the other files. '
            "--decimal overrules that."
        )
        return mark

    def chunks(self, skip_lines: int = 0) -> Iterator[bytes]:
        """The text as UTF-8, in pieces of whole lines that end in LF or CRLF. Reports the progress."""
        for text in self._whole_lines():
            start = 0
            while skip_lines and (end := _LINE_END.search(text, start)):
                start, skip_lines = end.end(), skip_lines - 1
            if start < len(text):
                yield text[start:] if start else text

    def _whole_lines(self) -> Iterator[bytes]:
        rest, whole_bytes = b"", 0
        odd_ends = bool(re.search(rb"\r[^\n\0]", self.head)) or self.encoding != "utf-8"
        for text in self._utf8():
            end = text.rfind(b"\n") + 1 or text.rstrip(b"\r").rfind(b"\r") + 1
            if end:
                lines = rest + memoryview(text)[:end]
                whole_bytes += len(lines)
                yield _LINE_END.sub(b"\n", lines) if odd_ends else lines
            rest = text[end:] if end else rest + text
            if len(rest) > LONGEST_LINE_BYTES and rest.strip(_PADDING):
                raise self._too_long(self._lines_in(whole_bytes) + 1)
            rest = rest[:LONGEST_LINE_BYTES]
        if rest := rest.rstrip(_PADDING):
            self.unended = b"" if rest.endswith(b"\r") else rest
            yield _LINE_END.sub(b"\n", rest + b"\n")

    def _utf8(self) -> Iterator[bytes]:
        decoder = None if self.encoding == "utf-8" else codecs.getincrementaldecoder(self.encoding)("replace")
        try:
            with self.path.open("rb") as file:
                file.seek(len(codecs.BOM_UTF8) if self.head.startswith(codecs.BOM_UTF8) else 0)
                while raw := file.read(CHUNK_BYTES):
                    self._context.progress(file.tell() / max(1, self.size_bytes))
                    yield decoder.decode(raw).encode() if decoder else raw
        except OSError as error:
            raise InputError(f"{self.path}: cannot be read: {error.strerror}.") from None

    def _lines_in(self, size_bytes: int) -> int:
        lines = 0
        for text in self._utf8():
            lines += len(_LINE_END.findall(text[:size_bytes]))
            if (size_bytes := size_bytes - len(text)) <= 0:
                break
        return lines

    def _too_long(self, line: int) -> InputError:
        return InputError(
            f"{self.path}, line {line}: longer than {LONGEST_LINE_BYTES >> 10} kB. "
            "The file is damaged, or is not a table."
        )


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


class ColumnBlock(NamedTuple):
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
) -> Iterator[ColumnBlock]:
    """The body of a table, in the file's own layout unless another is given. Other columns are skipped."""
    layout = layout or file.layout
    body = [row for row in layout.rows[layout.body :] if any(row)]
    usual = Counter(map(len, body)).most_common(1)[0][0] if body else 0
    named = len(layout.names) or usual
    header = layout.rows[layout.header[0]] if layout.header else None
    decimal = file.decimal(layout) if numbers else "."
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


def _ahead(parse: Callable[[bytes], ColumnBlock], texts: Iterator[bytes]) -> Iterator[ColumnBlock]:
    with ThreadPoolExecutor(BLOCKS_AHEAD) as pool:
        pending: deque[Future[ColumnBlock]] = deque()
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

    def block(self, text: bytes) -> ColumnBlock:
        faults: dict[int, str] = {}
        if (table := self._if_clean(text)) is not None:
            values = {column: _reals(table[str(column)]) for column in self.numbers}
        else:
            lines = [self._mended(line, row, faults) for row, line in enumerate(text.splitlines())]
            table, values = self._parse("\n".join([*lines, ""]).encode(), pa.string()), {}
            for column in self.numbers:
                name = "".join(self.names[column : column + 1]) or f"column {column + 1}"
                values[column], wrong = salvaged(table[str(column)], self.decimal, name)
                for row, cell in wrong.items():
                    faults.setdefault(row, f"{name} {cell[:40]!r} is not a number")
        words = {column: _words(table[str(column)]) for column in self.words}
        return ColumnBlock(0, table.num_rows, words, values, faults)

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
        quote = '"' if b'"' in text else False  # looking for one slows the reading by a tenth
        return pyarrow.csv.read_csv(
            pa.BufferReader(text),
            pyarrow.csv.ReadOptions(column_names=columns, use_threads=False, block_size=len(text) + 1),
            pyarrow.csv.ParseOptions(delimiter=self.delimiter, quote_char=quote, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(
                column_types=types,
                include_columns=list(types),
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
