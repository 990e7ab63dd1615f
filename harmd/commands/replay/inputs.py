"""What a replay records of its input, so that a report can name the data and the command."""

import hashlib
from collections.abc import Mapping, Sequence
from pathlib import Path

from harmd.core.errors import InputError
from harmd.store.provenance import FileChecksum, Origin


def as_flags(options: Mapping[str, object]) -> list[str]:
    """`options` are by the flags' names, with a tuple for one that is repeated."""
    words = []
    for name, given in options.items():
        for value in given if isinstance(given, tuple) else [given] if given else []:
            words += [f"--{name.replace('_', '-')}", *([] if value is True else [str(value)])]
    return words


def origin_of(named: Sequence[Path], read: Sequence[Path], flags: Sequence[str]) -> Origin:
    """`named` are the paths on the command line, and `read` the files that they stand for."""
    files = dict.fromkeys(file for path in read for file in (path, *_other_half(path)))
    paths = [f"./{path}" if str(path).startswith("-") else str(path) for path in named]
    checksums = [FileChecksum(_legible(str(file)), _sha256(file)) for file in files]
    return Origin(checksums, [_legible(word) for word in (*paths, *flags)])


def _other_half(path: Path) -> list[Path]:
    """A COMTRADE record is two files, of which either may be named."""
    other = {".cfg": ".dat", ".dat": ".cfg"}.get(path.suffix.lower())
    both = [path.with_suffix(other), path.with_suffix(other.upper())] if other else []
    return [file for file in both if file.is_file()][:1]


def _sha256(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from None


def _legible(word: str) -> str:
    """A file's name need not be Unicode."""
    return word.encode(errors="replace").decode()
