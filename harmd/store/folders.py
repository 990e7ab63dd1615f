"""Who may write a folder's store: one daemon at a time, or a replay where no daemon has been."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from harmd.core.errors import InputError, RunError
from harmd.store.database import STORE_FILE, BulkStore, StoreReader
from harmd.whole_files import replacing

LOCK_FILE = "harmd.lock"


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Hold a daemon's folder. The system drops the lock with the process, so a crash leaves it free."""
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


@contextmanager
def restating(folder: Path) -> Iterator[None]:
    """One restatement at a time may write beside the daemon. Its lock is on the folder itself."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise RunError(f"{folder}: another restatement is being applied. Wait for its end.") from None
        yield
    finally:
        os.close(descriptor)


@contextmanager
def replay_store(folder: Path) -> Iterator[BulkStore]:
    """An earlier replay's store is replaced only if all goes well, and a daemon's never."""
    with replacing(folder / STORE_FILE) as part:
        _refuse_a_daemons(folder / STORE_FILE)
        part.unlink(missing_ok=True)
        with BulkStore(part) as store:
            yield store


def _refuse_a_daemons(path: Path) -> None:
    """A daemon leaves a lock file beside its store, and checkpoints in it."""
    if not path.exists():
        return
    if not path.with_name(LOCK_FILE).exists():
        with StoreReader(path) as store:
            if not path.stat().st_size or not store.number("SELECT count(*) FROM checkpoint"):
                return
    raise InputError(
        f"{path}: this is a daemon's store, which a replay would replace. Choose another folder with --out."
    )
