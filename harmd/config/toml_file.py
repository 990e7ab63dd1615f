"""Reads a TOML file that a person wrote, and says where in it a value stands.

tomllib keeps no line numbers, so a place is found again in the text, for the message about a mistake.
"""

import re
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from harmd.core.errors import InputError
from harmd.decoding import LEGACY, unicode_encoding

LARGEST_FILE_BYTES = 16 << 20  # far beyond any fleet's file: a recording was probably given by mistake

Address = tuple[str | int, ...]  # keys and list positions, from the top of the file down

_HEADER = re.compile(r"\s*(\[\[?)([\w\s.\"'-]+)\]\]?\s*(#.*)?$")
_KEY = re.compile(r"\s*([\w\s.\"'-]+?)\s*=")
_SLIPS = {
    "[\u2018-\u201e]": ' Use straight quotes, as in "name".',
    r"=\s*-?\d+,\d": " Write numbers with a decimal point.",
    "[\u00a0\u200b\u202f]": " The line has a no-break or invisible space. Type it again.",
    r'"[^"]*\\': " Put a path with backslashes in single quotes.",
}


@dataclass(frozen=True)
class Document:
    """A TOML file, as text and as parsed."""

    path: Path
    text: str
    data: dict[str, Any]

    def place(self, address: Address) -> str:
        """Such as `site.toml, line 9, bus "pcc", party "stadium", role`."""
        lines = _lines(self.text)
        nearest = next((address[:n] for n in range(len(address), 0, -1) if address[:n] in lines), None)
        line = [f"line {lines[nearest]}"] if nearest else []
        return ", ".join([str(self.path), *line, *self._words(address)])

    def _words(self, address: Address) -> list[str]:
        words: list[str] = []
        value: Any = self.data
        joins = False
        for step in address:
            value = child(value, step)
            if isinstance(step, int):
                name = child(value, "name")
                words[-1] += f' "{name}"' if isinstance(name, str) and name.isprintable() else f" #{step + 1}"
            elif joins:
                words[-1] += f".{step}"
            else:
                words.append(step)
            joins = isinstance(step, str)
        return words


def read_toml(path: Path) -> Document:
    """Takes UTF-8, and what Windows editors save: a byte-order mark, UTF-16 or Windows-1252."""
    try:
        with path.open("rb") as file:
            raw = file.read(LARGEST_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from None
    if len(raw) > LARGEST_FILE_BYTES:
        raise InputError(f"{path}: over {LARGEST_FILE_BYTES >> 20} MB, too large to be a file of settings.")
    text = _decoded(raw, path)
    try:
        return Document(path, text, tomllib.loads(text))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: not valid TOML: {error}.{_typing_hint(text, error)}") from None
    except (RecursionError, ValueError):
        raise InputError(f"{path}: a value is too long or nested too deeply.") from None


def child(value: object, step: str | int) -> Any:
    """One step down into parsed TOML, or None if there is no such step."""
    if isinstance(value, dict):
        return value.get(step)
    if isinstance(value, list) and isinstance(step, int) and step < len(value):
        return value[step]
    return None


def _decoded(raw: bytes, path: Path) -> str:
    """Western text seldom has three accented letters in a row; another code page read as its own does."""
    encoding = unicode_encoding(raw)
    text = raw.decode(encoding or LEGACY, errors="replace").lstrip("\ufeff").rstrip("\0\x1a")
    text = re.sub(r"\r+\n?", "\n", text)
    for number, line in enumerate(text.split("\n"), 1):
        if re.search("\ufffd" if encoding else r"\ufffd|[^\0-\x7f]{3}", line.partition("#")[0]):
            raise InputError(
                f"{path}, line {number}: has letters in an unknown encoding. Save the file as UTF-8."
            )
    return text


def _typing_hint(text: str, error: tomllib.TOMLDecodeError) -> str:
    place = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(place[1]) - 1] if place else ""
    return next((hint for slip, hint in _SLIPS.items() if re.search(slip, line)), "")


def _lines(text: str) -> dict[Address, int]:
    """The line of each header and key. What an inline table holds is found by the table's own key."""
    lines: dict[Address, int] = {}
    latest: dict[Address, int] = {}  # the position reached in each array of tables
    table: Address = ()
    for number, line in enumerate(text.split("\n"), 1):
        if header := _HEADER.match(line):
            *parents, name = _dotted(header[2])
            table = ()
            for parent in parents:
                table += (parent,)
                table += (latest[table],) if table in latest else ()
            table += (name,)
            lines.setdefault(table, number)
            if header[1] == "[[":
                latest[table] = latest.get(table, -1) + 1
                table += (latest[table],)
                lines[table] = number
        elif key := _KEY.match(line):
            lines.setdefault(table + _dotted(key[1]), number)
    return lines


def _dotted(key: str) -> tuple[str, ...]:
    return tuple(part.strip(" \t\"'") for part in key.split("."))
