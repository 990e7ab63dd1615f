"""The daemon as a system service: signals ask it to stop, and it tells systemd how it is.

It says that it is ready, alive, reloading or stopping, as sd_notify(3) describes. Without NOTIFY_SOCKET in
the environment nothing is sent.
"""

import asyncio
import os
import signal
import socket
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import structlog

from harmd.daemon.supervisor import Worker

PINGS_PER_LIMIT = 4  # so a job on the worker may take three quarters of WatchdogSec
LONGEST_STATUS = 500  # characters; systemd ignores a message of over 4096 bytes

log = structlog.get_logger()


def stop_on_signals() -> asyncio.Event:
    """An event that SIGTERM or SIGINT sets, for as long as the running loop lasts."""
    stop = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    return stop


@asynccontextmanager
async def in_service(worker: Worker) -> AsyncIterator[None]:
    """The daemon is ready when the block begins, and is stopping when it ends."""
    _notify("READY=1")
    pinging = asyncio.create_task(_ping(worker), name="watchdog")
    try:
        yield
    finally:
        pinging.cancel()
        _notify("STOPPING=1")


def notify_reloading() -> None:
    _notify(f"RELOADING=1\nMONOTONIC_USEC={time.monotonic_ns() // 1000}")


def notify_reloaded(refusal: str) -> None:
    """`systemctl status` shows a refusal. It is put on one line, as a line break would begin a new state."""
    status = f"The reload was refused: {' '.join(refusal.split())}"[:LONGEST_STATUS] if refusal else ""
    _notify(f"READY=1\nSTATUS={status}")


async def _ping(worker: Worker) -> None:
    """Each ping has been through the event loop and the worker's queue, so a hang in either ends them."""
    if not (limit_s := _watchdog_limit_s()):
        return
    while True:
        await worker.call(lambda: None)
        _notify("WATCHDOG=1")
        await asyncio.sleep(limit_s / PINGS_PER_LIMIT)


def _watchdog_limit_s() -> float:
    """0 if there is no watchdog, or it watches another process."""
    limit_us, ours = os.environ.get("WATCHDOG_USEC", ""), str(os.getpid())
    return int(limit_us) / 1e6 if limit_us.isdecimal() and os.environ.get("WATCHDOG_PID", ours) == ours else 0


def _notify(state: str) -> None:
    if not (address := os.environ.get("NOTIFY_SOCKET")):
        return
    try:
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
            channel.setblocking(False)
            channel.sendto(
                state.encode(errors="replace"), "\0" + address[1:] if address.startswith("@") else address
            )
    except OSError as error:
        log.warning("cannot notify systemd; check NOTIFY_SOCKET", state=state, cause=str(error))
