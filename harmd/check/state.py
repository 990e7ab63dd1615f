"""Looks at the state folder and the store, and leaves both as they are."""

import fcntl
import shutil
import sqlite3
import tempfile
import time
from contextlib import closing
from pathlib import Path

from harmd.check.report import Remark, Subject, note, ok, wrong
from harmd.errors import RunError
from harmd.store import schema
from harmd.store.database import STORE_FILE
from harmd.store.folders import LOCK_FILE

LEAST_FREE_MB = 100  # with less, the disk is as good as full
STEPS_BETWEEN_LOOKS = 10_000  # of SQLite's, before it looks at the deadline again


def daemon_is_running(folder: Path) -> bool:
    try:
        with (folder / LOCK_FILE).open() as lock:
            fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


def check_state(folder: Path, running: bool, seconds: float) -> Subject:
    remarks = [ok("A daemon is using it now.")] if running else []
    try:
        remarks.append(_room(folder.absolute()))
        if (folder / STORE_FILE).exists():
            remarks.append(_store(folder / STORE_FILE, seconds))
    except OSError as error:
        remarks.append(
            wrong(
                f"It cannot be written: {error.strerror}. Run the check as the daemon's user, "
                "or set state_dir to a folder that this user may write to."
            )
        )
    return Subject(f"State folder {folder}", remarks)


def _room(folder: Path) -> Remark:
    nearest = next(place for place in (folder, *folder.parents) if place.exists())
    with tempfile.TemporaryFile(dir=nearest):
        free_mb = shutil.disk_usage(nearest).free / 1e6
    if free_mb < LEAST_FREE_MB:
        return wrong(f"Its disk has only {free_mb:.0f} MB free. Free some space.")
    can = "It can be written" if nearest == folder else "`harmd run` will create it"
    return ok(f"{can}, and its disk has {free_mb / 1e3:.1f} GB free.")


def _store(path: Path, seconds: float) -> Remark:
    deadline = time.monotonic() + seconds
    try:
        with closing(sqlite3.connect(f"{path.absolute().as_uri()}?mode=ro", uri=True, timeout=seconds)) as db:
            version = schema.checked_version(db, path)
            db.set_progress_handler(lambda: time.monotonic() > deadline, STEPS_BETWEEN_LOOKS)
            (damage,) = db.execute("PRAGMA quick_check(1)").fetchone()
    except RunError as error:
        return wrong(str(error))
    except sqlite3.Error as error:
        code = getattr(error, "sqlite_errorcode", 0) & 0xFF
        if code == sqlite3.SQLITE_INTERRUPT:
            return note(f"The store opens, but is too large to verify in {seconds:g} s. Raise --seconds.")
        if code not in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
            return wrong(f"The store cannot be read: {error}. Check its permissions and its disk.")
        damage = str(error)
    if damage != "ok":
        return wrong(f"The store is damaged: {damage}. Restore {path} from a backup, or move it away.")
    older = " `harmd run` will upgrade its format." if 0 < version < schema.FORMAT_VERSION else ""
    return ok(f"The store is sound.{older}")
