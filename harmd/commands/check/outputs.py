"""Tries everything that the daemon writes to or serves, and leaves it as it is.

The store is opened read-only, and the page's port is bound but not served. InfluxDB gets a write that holds
no point, and no database is created. Nobody gets a message unless a test is asked for.
"""

import asyncio
import errno
import fcntl
import os
import shutil
import sqlite3
import tempfile
import time
from contextlib import closing
from http import HTTPStatus
from pathlib import Path

import aiohttp

from harmd.commands.check.remarks import Remark, Subject, note, ok, wrong
from harmd.config.alerts import NotifySettings
from harmd.config.outputs import InfluxSettings, WebSettings
from harmd.core.errors import RunError
from harmd.redaction import redact
from harmd.sinks.influx import Reply
from harmd.sinks.notify.sender import Sender, SendError, trial_message
from harmd.store import schema
from harmd.store.database import STORE_FILE
from harmd.store.folders import LOCK_FILE

LEAST_FREE_MB = 100  # with less, the disk is as good as full
STEPS_BETWEEN_LOOKS = 10_000  # of SQLite's, before it looks at the deadline again

NO_POINTS = "# harmd check\n"  # a comment, in the line protocol
LONGEST_REPLY_BYTES = 4096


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


async def check_page(settings: WebSettings, running: bool, seconds: float) -> Subject:
    return Subject(
        f"Page on {settings.host}, port {settings.port}", [await _try_port(settings, running, seconds)]
    )


async def _try_port(settings: WebSettings, running: bool, seconds: float) -> Remark:
    if settings.exposure:
        return wrong(settings.exposure)
    try:
        async with asyncio.timeout(seconds):
            server = await asyncio.get_running_loop().create_server(
                asyncio.Protocol, settings.host, settings.port, start_serving=False
            )
        server.close()
    except (OSError, UnicodeError) as error:
        number = getattr(error, "errno", None) or 0  # negative for a name that does not resolve
        if running and number == errno.EADDRINUSE:
            return ok("The port is in use, as it should be while the daemon runs.")
        cause = os.strerror(number) if number > 0 else str(error) or "its name does not resolve"
        return wrong(f"It cannot be served: {cause}. Free the port, or change host or port under [web].")
    if running and settings.port:
        return note("The port is free, so the running daemon was started with other settings.")
    return ok("The port is free.")


async def check_influx(settings: InfluxSettings, seconds: float) -> Subject:
    async with aiohttp.ClientSession(
        headers=settings.authorization, timeout=aiohttp.ClientTimeout(min(seconds, settings.timeout_s))
    ) as http:
        return Subject(f"InfluxDB at {settings.url}", [await _try_influx(http, settings)])


async def _try_influx(http: aiohttp.ClientSession, settings: InfluxSettings) -> Remark:
    if settings.api == "v1":
        path, query = "/write", {"db": settings.database, "rp": settings.retention_policy}
        target = f'database "{settings.database}"'
    else:
        path, query = "/api/v2/write", {"org": settings.org, "bucket": settings.bucket}
        target = f'bucket "{settings.bucket}"'
    reply = await _post(http, settings.url + path, {k: v for k, v in query.items() if v}, NO_POINTS)
    if reply.written or _only_lacks_points(reply):
        return ok(f"It accepts writes to {target}, by API {settings.api}.")
    if settings.api == "v1" and reply.status == HTTPStatus.NOT_FOUND and "database not found" in reply.text:
        # Listing users takes the same right as creating a database, and changes nothing.
        listing = await _post(http, settings.url + "/query", {"q": "SHOW USERS"})
        if listing.status != HTTPStatus.OK:
            return wrong(f"There is no {target}, and this user may not create it. Have it created.")
        if settings.retention_policy not in (None, "autogen"):
            return wrong(f'There is no {target}. Create it, with the policy "{settings.retention_policy}".')
        return note(f"It answers, but has no {target} yet. `harmd run` will create it.")
    return wrong(reply.explain(settings))


def _only_lacks_points(reply: Reply) -> bool:
    """Versions 2 and 3 may refuse an empty write, once the credentials and the bucket have passed."""
    words = reply.text.lower()
    return reply.status == HTTPStatus.BAD_REQUEST and ("requires points" in words or "empty" in words)


async def _post(http: aiohttp.ClientSession, url: str, query: dict[str, str], body: str = "") -> Reply:
    try:
        async with http.post(url, params=query, data=body, allow_redirects=False) as reply:
            text = await reply.content.read(LONGEST_REPLY_BYTES)
            return Reply(reply.status, text.decode(errors="replace"))
    except (aiohttp.ClientError, OSError, UnicodeError) as error:
        return Reply(0, str(error) or f"nothing within {http.timeout.total:g} s")


async def check_notifier(
    settings: NotifySettings, sender: Sender, send_test: bool, seconds: float
) -> Subject:
    return Subject(
        f'Notifier "{settings.name}" ({settings.type})', [await _try_notifier(sender, send_test, seconds)]
    )


async def _try_notifier(sender: Sender, send_test: bool, seconds: float) -> Remark:
    try:
        async with asyncio.timeout(seconds):
            if not send_test:
                return note(f"{await sender.probe()} To send it a message, give --send-test.")
            await sender.send(trial_message(time.time()))
    except SendError as error:
        return wrong(f"It fails: {redact(str(error))}")
    except TimeoutError:
        return wrong(f"No answer came in {seconds:g} s. Check its address, or raise --seconds.")
    return ok("It took a test message.")
