"""The bounded queue of readings from the sources to the engine, and the tally of each meter."""

import asyncio
import math
import time
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import structlog

from harmd.core.frames import Frames
from harmd.core.results import MINUTE_S
from harmd.daemon.series import StampSeries

WAIT_ABOVE_BYTES = 16 * 2**20  # sources that can wait do so from here
DROP_ABOVE_BYTES = 64 * 2**20
FRAMES_OVERHEAD_BYTES = 1000  # the objects around a batch's values
LOG_EVERY_S = 60.0  # for each meter and reason
LONGEST_DETAIL = 300
LATELY_S = 60.0  # a loss stays a problem this long, so that a monitor which asks each minute sees it
NO_LOSS = frozenset({"retained", "unused"})  # a broker's copy of an old message; a meter that no party reads

log = structlog.get_logger()


class Loss(NamedTuple):
    at: float  # on the monotonic clock
    detail: str


@dataclass(slots=True)
class MeterTally:
    """What one meter has sent since the daemon started."""

    readings: int = 0
    heard_at: float | None = None  # on the monotonic clock
    expected_at: float = field(default_factory=lambda: time.monotonic())  # the start, or its reload
    dropped: Counter[str] = field(default_factory=Counter)
    logged_at: dict[str, float] = field(default_factory=dict)
    series: StampSeries = field(default_factory=StampSeries)
    repeats: int = 0  # readings that came a second time, and that the engine has yet to drop
    losses: dict[str, Loss] = field(default_factory=dict)  # the last, by reason

    def count_drop(self, reason: str, detail: str, count: int, now: float) -> None:
        """The engine calls a repeat "late" too, once it is past its minute. That is no loss."""
        self.dropped[reason] += count
        lost = 0 if reason in NO_LOSS else count
        if reason in ("duplicate", "late"):
            repeats = min(count, self.repeats)
            self.repeats -= repeats
            lost = count - repeats if reason == "late" or self.series.is_stuck(now) else 0
        if lost:
            self.losses[reason] = Loss(now, detail)

    def problems(self, now: float) -> Iterator[str]:
        """What was lost lately. A drop also stands until a reading follows, however rare the tries are."""
        series = self.series
        series.judge(now)
        since = now - max(LATELY_S, 2 * series.period_s)
        heard_at = -math.inf if self.heard_at is None else self.heard_at
        for reason, loss in self.losses.items():
            if loss.at > min(since, heard_at):
                yield f"readings are dropped ({reason}, {self.dropped[reason]:,} so far): {loss.detail}"
        if series.gap_at > since:
            yield (
                f"its series has gaps ({series.missing:,} readings missing so far). Check the meter and its "
                "link, and with MQTT the publisher's QoS and the broker's max_queued_messages"
            )


class ReadingQueue:
    """The daemon's `Inlet`. Sources fill it and the daemon empties it, all on the event loop."""

    def __init__(self, meters: Iterable[str]) -> None:
        self.meters = frozenset(meters)
        self.tallies = defaultdict(MeterTally, {meter: MeterTally() for meter in sorted(self.meters)})
        self.source_faults: dict[str, str] = {}  # by source, "" if it has none
        self.secured_at = -math.inf  # see `DurableInlet`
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

    def resume(self, reached: Mapping[str, float]) -> None:
        """How far an earlier run got, by meter. After a crash the readings before that come again."""
        for meter, stamp in reached.items():
            self.tallies[meter].series.known_until = stamp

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
        if not tally.readings:
            tally.losses.pop("no-value", None)  # it was starting, and had nothing to lose
        tally.readings += len(frames)
        tally.heard_at = time.monotonic()
        tally.repeats += tally.series.add(frames.time.tolist(), tally.heard_at)
        if self._bytes > DROP_ABOVE_BYTES:
            self.refuse(frames.meter, "overflow", "the analysis is too far behind", len(frames))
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
        detail = detail[:LONGEST_DETAIL]
        tally.count_drop(reason, detail, count, now)
        if now - tally.logged_at.get(reason, -math.inf) >= LOG_EVERY_S:
            tally.logged_at[reason] = now
            total = tally.dropped[reason]
            log.warning("reading dropped", meter=meter, reason=reason, detail=detail, so_far=total)

    def report(self, source: str, fault: str) -> None:
        self.source_faults[source] = fault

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
