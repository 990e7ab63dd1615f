"""What every source keeps to: which values are usable, and how a live one hands them over and stops."""

import asyncio
import math
import time
from collections.abc import AsyncIterator
from datetime import UTC, datetime
from typing import Protocol, Self, runtime_checkable

from harmd.core.frames import Frames

YEARS = range(1971, 2200)  # outside these, a clock was never set, or a digit or the unit is wrong
EARLIEST_S, LATEST_S = (datetime(year, 1, 1, tzinfo=UTC).timestamp() for year in (YEARS.start, YEARS.stop))
LARGEST_VALUE = 1e15  # beyond any grid; instruments write such numbers for "no value"
UNFLAGGED = frozenset({"", "0", "0.0", "false", "no"})


class Inlet(Protocol):
    """Where a source puts what it reads. All but `room` are cheap, and never raise."""

    def accept(self, frames: Frames) -> None:
        """Take readings for the engine."""

    def refuse(self, meter: str, reason: str, detail: str) -> None:
        """Count and log a reading that could not be used.

        `reason` is one of a few fixed words, such as "malformed" or "timeout". `detail` is for a person.
        """

    def report(self, source: str, fault: str) -> None:
        """Say why a source cannot read, where there is no one reading to refuse. "" once it can again."""

    async def room(self) -> None:
        """Wait while the engine is too far behind to take more."""


@runtime_checkable
class DurableInlet(Protocol):
    """An inlet that puts its readings on disk, so that a source can let go of its own copy."""

    secured_at: float  # on the monotonic clock: what was accepted before would outlast a kill


class Source(Protocol):
    """A task that reads meters until it is cancelled. If it raises, the daemon starts it again."""

    @property
    def name(self) -> str: ...

    async def run(self, inlet: Inlet) -> None: ...


@runtime_checkable
class Adaptable(Protocol):
    """A source whose meters can change while it runs, with no break for those that stay as they are."""

    def adapt_to(self, wanted: Self) -> bool:
        """Become like `wanted`, which is never run. False, with nothing changed, if it needs a restart."""


def adapted(running: Source, wanted: Source) -> bool:
    """Whether `running` now does the work of `wanted`."""
    if running is wanted:
        return True
    return type(running) is type(wanted) and isinstance(running, Adaptable) and running.adapt_to(wanted)  # type: ignore[arg-type]


def honour_cancellation() -> None:
    """Raise a cancellation that was asked for but got lost inside a library.

    aiomqtt and pymodbus wait with `asyncio.wait_for`, which on Python 3.11 swallows a cancellation that
    comes at the same moment as the result. A source would then run for ever.
    """
    task = asyncio.current_task()
    if task is not None and task.cancelling():
        raise asyncio.CancelledError


async def ticks(interval_s: float) -> AsyncIterator[float]:
    """Whole multiples of the interval on the host's clock, as they come. Missed ones are skipped."""
    last = None
    while True:
        now = time.time()
        count = math.floor(now / interval_s) + 1
        last = count + 1 if count == last else count  # a sleep can end a moment early
        await asyncio.sleep(last * interval_s - now)
        yield last * interval_s
