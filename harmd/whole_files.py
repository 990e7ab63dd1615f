"""A file takes the place of an earlier one only once it is whole."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from harmd.core.errors import RunError


@contextmanager
def replacing_all(paths: Sequence[Path]) -> Iterator[list[Path]]:
    """Gives the places to write to, which become `paths` if the block ends well. Raises RunError."""
    parts = [path.with_name(f"{path.name}.part") for path in paths]
    try:
        yield parts
        for part in parts:
            with part.open("r+b") as file:
                os.fsync(file.fileno())
        for part, path in zip(parts, paths, strict=True):
            part.replace(path)
    except OSError as error:
        raise RunError(
            f"{error.filename2 or os.path.commonpath(paths)}: cannot be written: {error.strerror}. "
            "Check its folder, that the disk has room, and that no other program holds the file."
        ) from None
    finally:
        for part in parts:
            with suppress(OSError):
                part.unlink()


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    with replacing_all([path]) as [part]:
        yield part


def save(text: str, path: Path) -> None:
    with replacing(path) as part:
        part.write_text(text, encoding="utf-8")
