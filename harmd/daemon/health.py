"""How the daemon is doing: the report behind /healthz and /metrics, and its heartbeat to InfluxDB."""

import asyncio
import mmap
import socket
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import structlog

from harmd.config.outputs import InfluxSettings
from harmd.daemon.delivery import Delivery
from harmd.daemon.notifiers import AlertDispatcher, Notifier
from harmd.daemon.queue import ReadingQueue
from harmd.daemon.supervisor import Supervised
from harmd.redaction import redact
from harmd.sinks import influx
from harmd.sinks.influx import point

LONGEST_MESSAGE = 2000  # characters; a large site whose meters all fall silent has a problem for each
_TASK_TITLES = {"engine": "analysis"}  # monitors know the tasks by name, so only a problem's text differs

Health = Mapping[str, Any]

log = structlog.get_logger()


def health_report(
    queue: ReadingQueue,
    tasks: Sequence[Supervised],
    delivery: Delivery | None,
    dispatcher: AlertDispatcher | None,
    faults: Mapping[str, str],
    wild_readings: Mapping[str, int],
    started_at: float,
    silence_s: float,
) -> dict[str, Any]:
    """`faults` and `wild_readings` are by bus. A meter is a problem once it is quiet for `silence_s`."""
    now = time.monotonic()
    problems = [f"{_TASK_TITLES.get(task.name, task.name)}: {task.problem}" for task in tasks if task.problem]
    problems += [f'bus "{bus}": the analysis failed: {fault}' for bus, fault in faults.items()]
    problems += [f"{source}: {fault}" for source, fault in queue.source_faults.items() if fault]
    meters = {}
    for name, tally in queue.tallies.items():
        quiet_s = now - (tally.expected_at if tally.heard_at is None else tally.heard_at)
        age_s = None if tally.heard_at is None else round(quiet_s, 1)
        if name in queue.meters:
            problems += [f'meter "{name}": {problem}' for problem in tally.problems(now)]
        meters[name] = {
            "readings": tally.readings,
            "age_s": age_s,
            "dropped": dict(tally.dropped),
            "gaps": tally.series.gaps,
            "missing": tally.series.missing,
        }
        if quiet_s > silence_s and name in queue.meters:
            problems.append(f'meter "{name}": no reading for {quiet_s:.0f} s')
    if delivery is not None and delivery.problem:
        problems.append(f"influx: {delivery.problem}")
    notifiers = [] if dispatcher is None else dispatcher.notifiers
    problems += [f'notifier "{each.name}": {each.problem}' for each in notifiers if each.problem]
    if dispatcher is not None and dispatcher.problem:
        problems.append(f"mutes: {dispatcher.problem}")
    return {
        "status": "degraded" if problems else "ok",
        "problems": [redact(problem) for problem in problems],
        "uptime_s": round(now - started_at, 1),
        "meters": meters,
        "wild_readings": dict(wild_readings),
        "tasks": {task.name: {"restarts": task.restarts} for task in tasks},
        "outbox": None if delivery is None else _outbox_state(delivery),
        "notifiers": {each.name: _notifier_state(each, now) for each in notifiers},
    }


def _notifier_state(notifier: Notifier, now: float) -> dict[str, float]:
    failing_s = now - notifier.failing_since if notifier.problem else 0.0
    return {**notifier.waiting._asdict(), "sent": notifier.sent, "failing_s": round(failing_s, 1)}


def _outbox_state(delivery: Delivery) -> dict[str, float]:
    return {**delivery.backlog._asdict(), "failing_s": round(delivery.failing_s, 1)}


async def send_health(settings: InfluxSettings, health: Callable[[], Health], page_address: str) -> None:
    """The heartbeat. It bypasses the outbox: a point that fails is not sent again.

    No two processes on a host share the page's port, so that tells them apart.
    """
    instance = settings.instance or f"{socket.gethostname()}:{urlsplit(page_address).port}"
    refused = False
    async with influx.connect(settings) as write:
        while True:
            reply = await write("\n".join(_points(health(), instance, time.time())))
            was_refused, refused = refused, reply.blames_points or reply.full
            if refused and not was_refused:  # any other failure is the outbox's to report
                log.warning("InfluxDB refuses the daemon's health", cause=reply.explain(settings))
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
