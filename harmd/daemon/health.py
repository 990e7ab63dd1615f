"""How the daemon is doing, for people and for monitors."""

import time
from collections.abc import Mapping, Sequence
from typing import Any

from harmd.daemon.delivery import Delivery
from harmd.daemon.intake import Intake
from harmd.daemon.notifier import Notifier
from harmd.daemon.notifying import Notifying
from harmd.daemon.supervisor import Supervised
from harmd.redaction import redact


def describe(
    intake: Intake,
    tasks: Sequence[Supervised],
    delivery: Delivery | None,
    notifying: Notifying | None,
    faults: Mapping[str, str],
    started_at: float,
    silence_s: float,
) -> dict[str, Any]:
    """`faults` are the engine's, by bus. A meter is a problem once it has been quiet for `silence_s`."""
    now = time.monotonic()
    problems = [f"{task.name}: {task.problem}" for task in tasks if task.problem]
    problems += [f'bus "{bus}": the engine failed: {fault}' for bus, fault in faults.items()]
    meters = {}
    for name, tally in intake.tallies.items():
        quiet_s = now - (started_at if tally.heard_at is None else tally.heard_at)
        age_s = None if tally.heard_at is None else round(quiet_s, 1)
        meters[name] = {"readings": tally.readings, "age_s": age_s, "dropped": dict(tally.dropped)}
        if quiet_s > silence_s and name in intake.meters:
            problems.append(f'meter "{name}": no reading for {quiet_s:.0f} s')
    if delivery is not None and delivery.problem:
        problems.append(f"influx: {delivery.problem}")
    notifiers = [] if notifying is None else notifying.notifiers
    problems += [f'notifier "{each.name}": {each.problem}' for each in notifiers if each.problem]
    if notifying is not None and notifying.problem:
        problems.append(f"mutes: {notifying.problem}")
    return {
        "status": "degraded" if problems else "ok",
        "problems": [redact(problem) for problem in problems],
        "uptime_s": round(now - started_at, 1),
        "meters": meters,
        "tasks": {task.name: {"restarts": task.restarts} for task in tasks},
        "outbox": None if delivery is None else _outbox(delivery, now),
        "notifiers": {each.name: _notifier(each, now) for each in notifiers},
    }


def _notifier(notifier: Notifier, now: float) -> dict[str, float]:
    failing_s = now - notifier.failing_since if notifier.problem else 0.0
    return {**notifier.waiting._asdict(), "sent": notifier.sent, "failing_s": round(failing_s, 1)}


def _outbox(delivery: Delivery, now: float) -> dict[str, float]:
    failing_s = now - delivery.failing_since if delivery.problem else 0.0
    return {**delivery.backlog._asdict(), "failing_s": round(failing_s, 1)}
