"""Decides when a bus may move on to its next minute.

A minute is ready when every meter has passed its end, or when some meter is the stated lateness beyond it.
A stamp beyond the horizon proves nothing by itself, as it may come from a wrong clock. The bus follows it
only when most of its live meters have made the same leap.
"""

import math
from collections.abc import Sequence

import numpy as np

from harmd.engine.inbox import Inbox

MINUTE_S = 60.0
HORIZON_S = 3600.0
LEAP_READINGS = 3  # from each meter, before a leap beyond the horizon is believed


def minute_of(time: float) -> float:
    """The end of the minute that holds `time`."""
    return math.ceil(time / MINUTE_S) * MINUTE_S


def is_ready(inboxes: Sequence[Inbox], end: float, lateness_s: float) -> bool:
    """Whether the minute that finishes at `end` may be closed. Stops waiting for meters that are too late."""
    passed = [_has_reading(inbox, end) and (inbox.period_s or len(inbox.times()) > 1) for inbox in inboxes]
    behind = [inbox for inbox, done in zip(inboxes, passed, strict=True) if inbox.awaited and not done]
    if any(passed) and not behind:
        return True
    deadline = end + lateness_s + max(inbox.period_s for inbox in inboxes)
    leapt = [inbox for inbox in inboxes if _has_leapt(inbox, end)]
    live = sum(inbox.awaited for inbox in inboxes)
    if leapt and all(inbox in leapt or not inbox.awaited for inbox in behind) and 2 * len(leapt) > live:
        return True
    overdue = any(_has_reading(inbox, deadline) for inbox in inboxes)
    if overdue or (2 * len(leapt) > live and all(_span_after(inbox, end) > lateness_s for inbox in leapt)):
        for inbox in behind:
            inbox.awaited = inbox in leapt and not overdue
        return True
    return False


def _has_reading(inbox: Inbox, time: float) -> bool:
    return inbox.first_from(time) <= time + HORIZON_S


def _has_leapt(inbox: Inbox, end: float) -> bool:
    if not end + HORIZON_S < inbox.first_from(end) < np.inf:
        return False
    times = inbox.times()
    return len(times) - int(times.searchsorted(end)) >= LEAP_READINGS


def _span_after(inbox: Inbox, end: float) -> float:
    return float(inbox.times()[-1]) - inbox.first_from(end)
