"""Decides when a bus may move on to its next minute.

A minute is ready when every meter has passed its end, or when some meter is the stated lateness beyond it.
A stamp beyond the horizon proves nothing by itself, as it may come from a wrong clock. The bus follows it
only when all of its live meters have made the same leap, or when the rest have fallen silent.
"""

import math
from collections.abc import Sequence

from harmd.core.results import MINUTE_S
from harmd.engine.inbox import HORIZON_S, Inbox

LEAP_READINGS = 3  # from each meter, before a leap beyond the horizon is believed


def minute_of(time: float) -> float:
    """The end of the minute that holds `time`."""
    return math.ceil(time / MINUTE_S) * MINUTE_S


def is_ready(inboxes: Sequence[Inbox], done: float, end: float, lateness_s: float) -> bool:
    """Whether the bus may go on from `done` to `end`. Stops waiting for meters that are too late."""
    lateness_s += max(inbox.period_s for inbox in inboxes)
    if HORIZON_S < end - done < math.inf and not _believes_leap(inboxes, done, lateness_s):
        return False
    passed = [_has_reading(inbox, end) and (inbox.period_s or len(inbox.times()) > 1) for inbox in inboxes]
    behind = [inbox for inbox, has in zip(inboxes, passed, strict=True) if inbox.awaited and not has]
    if any(passed) and not behind:
        return True
    if any(_has_reading(inbox, end + lateness_s) for inbox in inboxes):
        for inbox in behind:
            inbox.awaited = False
        return True
    return _believes_leap(inboxes, end, lateness_s)


def passed_until(inboxes: Sequence[Inbox], end: float) -> float:
    """For a bus that is ready for the minute with this `end`: how far it is ready with no more waiting."""
    stamps = [inbox.last_until(end + HORIZON_S) for inbox in inboxes if inbox.awaited]
    return max(min(stamps, default=end), end)


def _believes_leap(inboxes: Sequence[Inbox], time: float, lateness_s: float) -> bool:
    leapt = [inbox for inbox in inboxes if _has_leapt(inbox, time)]
    awaited = [inbox for inbox in inboxes if inbox.awaited]
    if leapt and all(inbox in leapt for inbox in awaited or inboxes):
        return True
    return any(
        inbox.latest - max(inbox.first_from(time + HORIZON_S), inbox.mark) > lateness_s for inbox in leapt
    )


def _has_reading(inbox: Inbox, time: float) -> bool:
    return inbox.first_from(time) <= time + HORIZON_S


def _has_leapt(inbox: Inbox, time: float) -> bool:
    if not time + HORIZON_S < inbox.first_from(time + inbox.tolerance_s) < math.inf:
        return False
    times = inbox.times()
    return len(times) - int(times.searchsorted(time + HORIZON_S)) >= LEAP_READINGS
