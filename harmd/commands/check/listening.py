"""Runs the daemon's own sources for a few seconds, and keeps what they give."""

import asyncio
import time
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import pairwise
from statistics import median_low

import numpy as np

from harmd.core.arrays import Mask
from harmd.core.frames import Detail, Frames
from harmd.sources.contract import Source

ENOUGH_READINGS = 4  # the first may be stale; the rest give a period, and outvote a load step
ENOUGH_FAILURES = 4  # with no reading among them
MOST_BATCHES = 500  # kept of a fast meter, while a slow one is awaited
PASSING_REASONS = ("no-value", "duplicate", "retained")  # a meter that gives these may yet give a reading


@dataclass
class Received:
    """All that came from one meter."""

    has_real_clock: bool = True
    wait_s: float = 0.0  # how long a new reading may lie in the meter before it is fetched
    excuse: str = ""  # why no reading is expected
    batches: list[Frames] = field(default_factory=list)
    times: set[float] = field(default_factory=set)
    offset_s: float | None = None  # its clock less the host's, by the reading that was least delayed
    failures: Counter[str] = field(default_factory=Counter)  # by reason
    details: dict[str, str] = field(default_factory=dict)  # the latest, by reason

    def add(self, frames: Frames, now: float) -> None:
        if not len(frames) or len(self.batches) >= MOST_BATCHES:
            return
        self.batches.append(frames)
        self.times.update(frames.time.tolist())
        offset_s = float(frames.time.max()) - now
        if self.has_real_clock and (self.offset_s is None or offset_s > self.offset_s):
            self.offset_s = offset_s

    @property
    def settled(self) -> bool:
        """Whether waiting longer would tell no more."""
        if self.batches or self.excuse:
            return bool(self.excuse) or len(self.times) >= ENOUGH_READINGS
        return (
            sum(n for reason, n in self.failures.items() if reason not in PASSING_REASONS) >= ENOUGH_FAILURES
        )

    @property
    def detail(self) -> Detail:
        return min(frames.detail for frames in self.batches)

    @property
    def orders(self) -> set[int]:
        return {
            order for frames in self.batches for order in frames.orders[_given(frames).any(axis=0)].tolist()
        }

    @property
    def phases(self) -> set[int]:
        return {
            phase for frames in self.batches for phase in np.flatnonzero(_given(frames).any(axis=1)).tolist()
        }

    @property
    def period_s(self) -> float | None:
        """The first interval is left out where it can be, as the first reading may be an old one."""
        intervals = [later - earlier for earlier, later in pairwise(sorted(self.times))]
        return median_low(intervals[1:] or intervals) if intervals else None


def _given(frames: Frames) -> Mask:
    """[phase, order]: where some reading had both a voltage and a current."""
    return np.asarray(np.isfinite(frames.voltage + frames.current).any(axis=0))


class Listener:
    """An inlet, for the meters in `received`."""

    def __init__(self, received: Mapping[str, Received]) -> None:
        self._received, self._enough = received, asyncio.Event()

    def accept(self, frames: Frames) -> None:
        if frames.meter in self._received:
            self._received[frames.meter].add(frames, time.time())
            self._review()

    def refuse(self, meter: str, reason: str, detail: str) -> None:
        if meter in self._received:
            self._received[meter].failures[reason] += 1
            self._received[meter].details[reason] = detail
            self._review()

    def report(self, source: str, fault: str) -> None:
        """The check tries the broker itself, before it listens."""

    def excuse(self, meters: Sequence[str], why: str) -> None:
        """Wait no longer for these."""
        for meter in meters:
            self._received[meter].excuse = why
        self._review()

    async def room(self) -> None:
        await asyncio.sleep(0)

    async def listen(self, sources: Sequence[Source], seconds: float) -> None:
        """Until every meter is settled, or the time is up."""
        self._review()
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(source.run(self)) for source in sources]
            with suppress(TimeoutError):
                await asyncio.wait_for(self._enough.wait(), seconds)
            for task in tasks:
                task.cancel()

    def _review(self) -> None:
        if all(received.settled for received in self._received.values()):
            self._enough.set()
