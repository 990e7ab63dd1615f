"""The mutes that `harmd mute` has set.

They are a file in the state folder, so that the daemon remains the store's only writer.
"""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pydantic import TypeAdapter, ValidationError

from harmd.config import Settings
from harmd.config.alerts import Mute
from harmd.core.errors import RunError

MUTES_FILE = "mutes.json"
KEPT_S = 30 * 86400  # after its end, for a notifier that is still behind on the alerts of that time

_FORMAT = TypeAdapter(dict[int, Mute])


def current_mutes(settings: Settings, now: float) -> list[tuple[int | None, Mute]]:
    """Those in force or yet to begin, each with its number; a `[[mute]]` has none. Raises RunError."""
    mutes = [*((None, mute) for mute in settings.mutes), *read_mutes(settings.state_dir).items()]
    return [(number, mute) for number, mute in mutes if mute.until.timestamp() > now]


def read_mutes(folder: Path) -> dict[int, Mute]:
    """By number, with those that ended lately. Raises RunError."""
    path = folder / MUTES_FILE
    try:
        return _FORMAT.validate_json(path.read_bytes())
    except FileNotFoundError:
        return {}
    except OSError as error:
        raise RunError(f"{path}: cannot be read: {error.strerror}. Check its permissions.") from None
    except ValidationError:
        raise RunError(f"{path}: is damaged. Delete it, and set its mutes again.") from None


@contextmanager
def editing_mutes(folder: Path, now: float) -> Iterator[dict[int, Mute]]:
    """Editors take turns, and a reader sees the whole of the old file or of the new."""
    try:
        handle = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
        try:
            fcntl.flock(handle, fcntl.LOCK_EX)
            mutes = read_mutes(folder)
            yield mutes
            _write(folder, {n: mute for n, mute in mutes.items() if mute.until.timestamp() > now - KEPT_S})
            os.fsync(handle)
        finally:
            os.close(handle)
    except OSError as error:
        raise RunError(
            f"{folder}: a mute cannot be saved here: {error.strerror}. "
            "Run this as the daemon's user, with the daemon's state_dir, once the daemon has run."
        ) from None


def _write(folder: Path, mutes: dict[int, Mute]) -> None:
    draft = folder / f"{MUTES_FILE}.new"
    draft.unlink(missing_ok=True)
    with draft.open("xb") as file:
        os.fchmod(file.fileno(), 0o644)  # the daemon must read it, whoever wrote it
        file.write(_FORMAT.dump_json(mutes, by_alias=True, indent=1))
        file.flush()
        os.fsync(file.fileno())
    draft.replace(folder / MUTES_FILE)
