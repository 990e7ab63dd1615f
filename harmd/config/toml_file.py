"""Reads a TOML file that a person wrote."""

import re
import tomllib
from pathlib import Path

from harmd.config.places import Document
from harmd.decoding import LEGACY, unicode_encoding
from harmd.errors import InputError

LARGEST_FILE_BYTES = 16 << 20  # far beyond any fleet's file: a recording was probably given by mistake
_SLIPS = {
    "[\u2018-\u201e]": ' Use straight quotes, as in "name".',
    r"=\s*-?\d+,\d": " Write numbers with a decimal point.",
    "[\u00a0\u200b\u202f]": " The line has a no-break or invisible space. Type it again.",
    r'"[^"]*\\': " Put a path with backslashes in single quotes.",
}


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
