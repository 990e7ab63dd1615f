"""A file takes the place of an earlier one only once it is whole."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from harmd.errors import RunError


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Gives the place to write to, which becomes `path` if the block ends well. Raises RunError."""
    part = path.with_name(f"{path.name}.part")
    try:
        yield part
        with part.open("r+b") as file:
            os.fsync(file.fileno())
        part.replace(path)
    except OSError as error:
        raise RunError(
            f"{path}: cannot be written: {error.strerror}. Check its folder, and that the disk has room."
        ) from None
    finally:
        with suppress(OSError):
            part.unlink()


def save(text: str, path: Path) -> None:
    with replacing(path) as part:
        part.write_text(text, encoding="utf-8")
