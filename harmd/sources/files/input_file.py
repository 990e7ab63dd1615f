"""A file that the user gave, and its text in whatever encoding it has."""

import codecs
import re
import stat
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path

from harmd.decoding import LEGACY, unicode_encoding
from harmd.errors import InputError
from harmd.sources.files.context import Context
from harmd.sources.files.layout import Layout, find_layout

HEAD_BYTES = 1 << 20  # a header is looked for in this much
LONGEST_LINE_BYTES = HEAD_BYTES // 2
CHUNK_BYTES = 2 << 20
_STRAY_BYTES = 2  # control characters that damage may leave in a kilobyte of text
_LINE_END = re.compile(rb"\r*\n|\r")
_PADDING = b"\0\x1a"  # what a logger that lost power, or DOS, leaves at the end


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
        """The table in the text. It has no names if none was found."""
        return find_layout(self.first_lines, self.path, self._context.options.decimal)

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
