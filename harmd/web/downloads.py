"""What leaves the page as a file: the links to it, its name, and the report, made in a process of its own."""

import asyncio
import multiprocessing
import os
import re
import signal
from collections.abc import Callable
from contextlib import closing, suppress
from datetime import datetime
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote, urlencode
from zoneinfo import ZoneInfo

from harmd.clock import iso
from harmd.config import Settings
from harmd.core.errors import InputError, RunError
from harmd.core.results import ALL_PHASES, THD
from harmd.core.site import Bus
from harmd.report import document
from harmd.report.archive import Archive
from harmd.report.period import Period
from harmd.report.sections import Scope, Variables
from harmd.store.schema import ALERT, CONTRIBUTION, INDICES, PAIR, THEVENIN, WINDOW, Table

LONGEST_PART_BYTES = 40  # of a file's name, so that all its parts stay within a file system's 255
LATEST_S = 2.0**33  # in the year 2242
LOWEST_PRIORITY = 19


def links(scope: Scope, order: str, phase: str) -> Variables | None:
    """Each link holds the period's two ends, so the file is of what was on the screen."""
    bus, period = scope.bus, scope.period
    if not scope.archive.window_count(bus.name, period):
        return None
    start, end = iso(period.start), iso(period.end)

    def rows(table: Table[Any], **equal: str) -> str:
        query = {"bus": bus.name, "start": start, "end": end, **equal, "format": "csv"}
        return f"api/v1/rows/{table.name}?{urlencode(query)}"

    def report(**copy: str) -> str:
        return "report?" + urlencode({"bus": bus.name, "from": start, "to": end, **copy})

    charted = "THD" if order == THD else f"order {order}"
    phases = "all phases together" if phase == ALL_PHASES else f"phase {phase}"
    return {
        "tables": {
            f"Shares of {charted}, {phases}": rows(CONTRIBUTION, order=order, phase=phase),
            "All shares": rows(CONTRIBUTION),
            "Impedances": rows(THEVENIN),
            "Load steps": rows(PAIR),
            "Indices": rows(INDICES),
            "Alerts": rows(ALERT),
            "Data coverage": rows(WINDOW),
        },
        "report": report(),
        "copies": {p.name: report(customer=p.name) for p in bus.parties if p.role == "customer"},
    }


def attachment(suffix: str, *parts: str) -> dict[str, str]:
    """The header that names a file, after RFC 6266. Of users' text only letters and digits get into it."""
    words = ("-".join(re.findall(r"\w+", part)).encode()[:LONGEST_PART_BYTES] for part in parts)
    stem = "_".join(word.decode(errors="ignore") for word in (b"harmd", *words) if word)
    name = f"{stem.encode()[: 6 * LONGEST_PART_BYTES].decode(errors='ignore')}.{suffix}"
    plain = re.sub(r"[^ -~]", "_", name)
    return {"Content-Disposition": f"attachment; filename=\"{plain}\"; filename*=UTF-8''{quote(name)}"}


def period_in_name(start: float, end: float, zone: ZoneInfo) -> str:
    """For `attachment`, in the page's own zone. Empty unless both ends are dates that any zone has."""
    if not 0 <= start <= end <= LATEST_S:
        return ""
    return " to ".join(f"{datetime.fromtimestamp(moment, zone):%Y%m%dT%H%M}" for moment in (start, end))


class ReportJob(NamedTuple):
    store_path: Path
    settings: Settings
    bus: str
    period: Period
    customer: str | None
    configured: Bus | None  # None where the store's own record of the limits is to hold


class ReportMaker:
    """A year's report takes a core for many seconds. On a thread it would share the interpreter with the
    readings, so it gets a process of the lowest priority. Reports take turns, which bounds the memory.
    """

    def __init__(self) -> None:
        self._turn = asyncio.Lock()

    async def make(self, job: ReportJob, is_wanted: Callable[[], bool]) -> bytes:
        """Empty if, by its turn, it is no longer wanted. Raises InputError or RunError."""
        async with self._turn:
            return await _in_a_process(job) if is_wanted() else b""


async def _in_a_process(job: ReportJob) -> bytes:
    context = multiprocessing.get_context("spawn")  # a fork is not safe beside the daemon's threads
    near, far = context.Pipe()
    process = context.Process(target=_answer, args=(far,), daemon=True)
    try:
        with closing(far):
            process.start()
    except OSError as error:
        raise RunError(f"The report cannot be started: {error.strerror}. Use `harmd report`.") from None
    try:
        assert process.pid is not None
        with suppress(OSError):  # it may have ended already
            os.setpriority(os.PRIO_PROCESS, process.pid, LOWEST_PRIORITY)
        answer = await asyncio.to_thread(_ask, near, job)
    finally:
        process.kill()
        await asyncio.to_thread(process.join)
    if isinstance(answer, Exception):
        raise answer
    return answer


def _ask(pipe: Connection, job: ReportJob) -> bytes | InputError | RunError:
    with closing(pipe):
        try:
            pipe.send(job)
            answer: bytes | InputError | RunError = pipe.recv()
        except (EOFError, OSError):
            return RunError(
                "The report's process ended early. Check that the computer has memory to spare, "
                "or choose a shorter period."
            )
    return answer


def _answer(pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the server, which then ends this process
    with suppress(EOFError, BrokenPipeError):
        try:
            pipe.send(_report(pipe.recv()).encode())
        except (InputError, RunError) as error:
            pipe.send(error)


def _report(job: ReportJob) -> str:
    zone = ZoneInfo(job.settings.time_zone)
    with Archive(job.store_path) as archive:
        scope = document.gather(archive, job.bus, job.period, zone, job.customer, job.configured)
        return document.render([scope], zone, sender=job.settings.report)
