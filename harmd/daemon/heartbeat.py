"""Sends the daemon's health to InfluxDB. It bypasses the outbox: a point that fails is not sent again."""

import asyncio
import mmap
import socket
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import structlog

from harmd.config.outputs import InfluxSettings
from harmd.sinks import influx
from harmd.sinks.line_protocol import point

LONGEST_MESSAGE = 2000  # characters; a large site whose meters all fall silent has a problem for each

Health = Mapping[str, Any]

log = structlog.get_logger()


async def send_health(settings: InfluxSettings, health: Callable[[], Health], page_address: str) -> None:
    """No two processes on a host share the page's port, so it tells them apart."""
    instance = settings.instance or f"{socket.gethostname()}:{urlsplit(page_address).port}"
    refused = False
    async with influx.connect(settings) as write:
        while True:
            reply = await write("\n".join(_points(health(), instance, time.time())))
            if reply.blames_points and not refused:  # any other failure is the outbox's to report
                log.warning("InfluxDB refuses the daemon's health", cause=reply.explain(settings))
            refused = reply.blames_points
            await asyncio.sleep(max(settings.health_interval_s, reply.wait_s))


def _points(health: Health, instance: str, now: float) -> Iterator[str]:
    outbox = health["outbox"]
    daemon = {
        "status": (str, health["status"]),
        "problems": (int, len(health["problems"])),
        "message": (str, "; ".join(health["problems"])[:LONGEST_MESSAGE]),
        "uptime_s": (float, health["uptime_s"]),
        "restarts": (int, sum(task["restarts"] for task in health["tasks"].values())),
        "outbox_pending": (int, outbox["pending"]),
        "outbox_set_aside": (int, outbox["set_aside"]),
        "outbox_failing_s": (float, outbox["failing_s"]),
        "cpu_s": (float, time.process_time()),
        "memory_mb": (float, _resident_mb()),
    }
    yield point("daemon", {"instance": instance}, daemon, now)
    for name, tally in health["meters"].items():
        meter = {
            "age_s": (float, health["uptime_s"] if tally["age_s"] is None else tally["age_s"]),
            "readings": (int, tally["readings"]),
            "dropped": (int, sum(tally["dropped"].values())),
        }
        yield point("meter", {"instance": instance, "meter": name}, meter, now)


def _resident_mb() -> float | None:
    """Known on Linux only."""
    try:
        return int(Path("/proc/self/statm").read_text().split()[1]) * mmap.PAGESIZE / 1e6
    except OSError:
        return None
