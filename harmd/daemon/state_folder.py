"""The folder that holds the store, which only one daemon may use at a time."""

import fcntl
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from harmd.errors import RunError

LOCK_FILE = "harmd.lock"


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """The system drops the lock with the process, so a crash leaves nothing to clean up."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = (folder / LOCK_FILE).open("a")
    except OSError as error:
        raise RunError(
            f"{folder}: the state folder cannot be used: {error.strerror}. "
            "Set state_dir to a folder that this user may write to."
        ) from error
    with lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise RunError(
                f"{folder}: another harmd is using this state folder. Stop it, or set another state_dir."
            ) from None
        yield
