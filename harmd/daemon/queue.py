"""The bounded queue of readings from the sources to the engine, and the tally of each meter."""

import asyncio
import math
import time
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field

import structlog

from harmd.core.frames import Frames
from harmd.core.results import MINUTE_S

WAIT_ABOVE_BYTES = 16 * 2**20  # sources that can wait do so from here
DROP_ABOVE_BYTES = 64 * 2**20
FRAMES_OVERHEAD_BYTES = 1000  # the objects around a batch's values
LOG_EVERY_S = 60.0  # for each meter and reason
LONGEST_DETAIL = 300

log = structlog.get_logger()


@dataclass(slots=True)
class MeterTally:
    """What one meter has sent since the daemon started."""

    readings: int = 0
    heard_at: float | None = None  # on the monotonic clock
    expected_at: float = field(default_factory=lambda: time.monotonic())  # the start, or its reload
    dropped: Counter[str] = field(default_factory=Counter)
    logged_at: dict[str, float] = field(default_factory=dict)


class ReadingQueue:
    """The daemon's `Inlet`. Sources fill it and the daemon empties it, all on the event loop."""

    def __init__(self, meters: Iterable[str]) -> None:
        self.meters = frozenset(meters)
        self.tallies = defaultdict(MeterTally, {meter: MeterTally() for meter in sorted(self.meters)})
        self.urgent = asyncio.Event()  # the queue is crowded, or holds a reading that may complete a minute
        self._minutes: dict[str, float] = {}  # of each meter's latest reading
        self._queue: list[Frames] = []
        self._bytes = 0
        self._has_room = asyncio.Event()
        self._has_room.set()

    def expect(self, meters: Iterable[str]) -> None:
        """From now on parties read these. Those that stay keep their tallies."""
        self.meters = frozenset(meters)
        self.tallies = defaultdict(MeterTally, {meter: self.tallies[meter] for meter in sorted(self.meters)})

    def discard(self, meters: Collection[str]) -> None:
        """Drop what waits from meters whose settings changed after it was read."""
        for frames in self._queue:
            if frames.meter in meters:
                self.refuse(frames.meter, "reloaded", "it was read with the old settings", len(frames))
        self._queue = [frames for frames in self._queue if frames.meter not in meters]

    def accept(self, frames: Frames) -> None:
        if not len(frames):
            return
        if frames.meter not in self.meters:
            self.refuse(frames.meter, "unused", "no party reads this meter", len(frames))
            return
        tally = self.tallies[frames.meter]
        tally.readings += len(frames)
        tally.heard_at = time.monotonic()
        if self._bytes > DROP_ABOVE_BYTES:
            self.refuse(frames.meter, "overflow", "the engine is too far behind", len(frames))
            return
        self._queue.append(frames)
        self._bytes += size_bytes(frames)
        if self._bytes > WAIT_ABOVE_BYTES:
            self._has_room.clear()
        minute = float(frames.time[-1]) // MINUTE_S
        if self.crowded or minute != self._minutes.get(frames.meter):
            self._minutes[frames.meter] = minute
            self.urgent.set()

    def refuse(self, meter: str, reason: str, detail: str, count: int = 1) -> None:
        tally, now = self.tallies[meter], time.monotonic()
        tally.dropped[reason] += count
        if now - tally.logged_at.get(reason, -math.inf) >= LOG_EVERY_S:
            tally.logged_at[reason] = now
            detail, total = detail[:LONGEST_DETAIL], tally.dropped[reason]
            log.warning("reading dropped", meter=meter, reason=reason, detail=detail, so_far=total)

    async def room(self) -> None:
        await self._has_room.wait()

    @property
    def crowded(self) -> bool:
        return not self._has_room.is_set()

    def take(self) -> list[Frames]:
        """Empty the queue."""
        queue, self._queue, self._bytes = self._queue, [], 0
        self._has_room.set()
        self.urgent.clear()
        return queue


def size_bytes(frames: Frames) -> int:
    return FRAMES_OVERHEAD_BYTES + frames.voltage.nbytes * (2 if frames.power is None else 3)


def batched(queue: Iterable[Frames]) -> list[Frames]:
    """One batch for each meter and layout, as the engine's cost is mostly per batch."""
    groups = defaultdict(list)
    for frames in queue:
        groups[frames.meter, frames.layout].append(frames)
    return [Frames.join(group) for group in groups.values()]
