"""Gives each bus its turn at the engine, and commits the results. It runs on the worker's thread.

Results are committed with the journal of what led to them, so a start after a crash finds the two in step.
"""

import math
import time
from collections import Counter, defaultdict, deque
from collections.abc import Sequence
from dataclasses import dataclass, field

from harmd.config import Settings
from harmd.core.frames import Frames
from harmd.core.results import Results
from harmd.daemon.live_bus import Dropped, LiveBus
from harmd.daemon.queue import batched
from harmd.quality.indices import index_rows
from harmd.store.database import Checkpoint, Store
from harmd.store.schema import TABLES

COMMIT_S = 3.0  # leaves most of the promised 10 s to a slow step and a slow disk
CHECKPOINT_GAP_S = 1.0  # a large site's buses fall due together, and must all be done before the next round
PRESSING = 1.5  # a checkpoint this overdue is made even while buses wait for the engine
MOST_UNSAVED_ROWS = 200_000  # about 80 MB, which wait in memory while the store cannot be written
CHECKPOINTS_AT_ONCE = 8  # on a stop; all of a large site's together would double its memory
MOST_WAITING_BYTES = 2**20  # a bus with more readings in hand is worked through, whatever time it takes


@dataclass(slots=True)
class Progress:
    """What one step has to tell."""

    dropped: Dropped = field(default_factory=Counter)
    faults: dict[str, str] = field(default_factory=dict)  # by bus
    wild_readings: Counter[str] = field(default_factory=Counter)  # by bus, in the windows that closed
    is_behind: bool = False  # some buses did not get their turn
    is_full: bool = False
    wants_saving: bool = False


class Scheduler:
    """`now` is monotonic. The host's date is read once, so that a later jump of it changes nothing."""

    def __init__(self, settings: Settings, store: Store, now: float, host_time: float | None = None) -> None:
        self._store = store
        self._sites = {bus.name: bus for bus in settings.buses}
        self._now = self._saved_at = now
        self._epoch = (time.time() if host_time is None else host_time) - now
        self._buses = deque(LiveBus(bus, settings, store, now) for bus in settings.buses)
        self._unsaved = Results()
        self._is_behind = False
        self._gather()

    def reached(self) -> dict[str, float]:
        """For each meter, the time of the readings that its bus has got to."""
        return {meter: bus.reading_time for bus in self._buses if bus.reading_time for meter in bus.meters}

    def is_full(self) -> bool:
        """Whether so many results wait for the store that no more should be made."""
        return sum(len(table.rows_in(self._unsaved)) for table in TABLES) >= MOST_UNSAVED_ROWS

    def step(self, queue: Sequence[Frames], now: float, budget_s: float = math.inf) -> Progress:
        """Work through new readings. What comes of them is kept for `save`.

        Buses that do not fit into `budget_s` come first next time, so a large site's commits stay regular.
        """
        self._now, deadline, progress = now, time.monotonic() + budget_s, Progress()
        batches = defaultdict(list)
        for frames in batched(queue):
            batches[frames.meter].append(frames)
        for bus in self._buses:
            if own := [frames for meter in bus.meters for frames in batches[meter]]:
                progress.dropped |= bus.take(own, now, self._epoch + now)
        served = 0
        for bus in self._buses:
            in_time = not served or time.monotonic() < deadline
            if in_time or bus.waiting_bytes > MOST_WAITING_BYTES:
                bus.advance(now, self._epoch + now)
            served += in_time
        self._buses.rotate(-served)
        self._is_behind = progress.is_behind = served < len(self._buses)
        for window in (window for bus in self._buses for window in bus.results.windows):
            progress.wild_readings[window.bus] += window.wild_readings
        self._gather()
        progress.faults = {bus.name: bus.fault for bus in self._buses if bus.fault}
        progress.is_full, progress.wants_saving = self.is_full(), self._wants_saving()
        return progress

    def save(self, every_bus: bool = False) -> bool:
        """Commit if there are results or it is time to, and say if there were results. Safe to try again.

        `every_bus` makes a checkpoint of each, after which the next start has no journal to go through.
        """
        if not (every_bus or self._wants_saving()):
            return False
        had_results = bool(self._unsaved)
        buses = list(self._buses) if every_bus else []
        self._commit(buses[:CHECKPOINTS_AT_ONCE] or self._next_for_checkpoint())
        for start in range(CHECKPOINTS_AT_ONCE, len(buses), CHECKPOINTS_AT_ONCE):
            self._commit(buses[start : start + CHECKPOINTS_AT_ONCE])
        return had_results

    def _wants_saving(self) -> bool:
        gap_s = CHECKPOINT_GAP_S if self._next_for_checkpoint() else COMMIT_S
        return bool(self._unsaved) or self._now - self._saved_at >= gap_s

    def _commit(self, chosen: Sequence[LiveBus]) -> None:
        """With a checkpoint of the `chosen` buses, and of any that cannot wait for its turn."""
        checkpoints = {
            bus.name: checkpoint
            for bus in self._buses
            if bus in chosen or bus.journal.needs_checkpoint
            if (checkpoint := bus.checkpoint()) is not None
        }
        others = [bus for bus in self._buses if bus.name not in checkpoints]
        entries = {bus.name: entry for bus in others if (entry := bus.journal.entry()) is not None}
        if self._unsaved or checkpoints or entries:
            self._write(checkpoints, entries)
        for bus in self._buses:
            if bus.name in checkpoints:
                bus.journal.mark_checkpointed(self._now)
            bus.journal.mark_saved()
        self._unsaved, self._saved_at = Results(), self._now

    def _write(self, checkpoints: dict[str, Checkpoint], entries: dict[str, bytes]) -> None:
        try:
            self._store.write(self._unsaved, checkpoints, entries)
        except Exception:
            del self._unsaved.live[: -MOST_UNSAVED_ROWS // 10]  # the closed windows need the room more
            raise

    def _next_for_checkpoint(self) -> list[LiveBus]:
        """At most one bus in a commit, which spreads the writing."""
        first = max(self._buses, key=lambda bus: bus.journal.overdue(self._now), default=None)
        least = PRESSING if self._is_behind else 1
        return [first] if first is not None and first.journal.overdue(self._now) >= least else []

    def _gather(self) -> None:
        for bus in self._buses:
            if bus.results:
                self._unsaved.extend(bus.results)
                self._unsaved.indices += index_rows(bus.results.surveys, [self._sites[bus.name]])
                bus.results = Results()
