"""Gives each bus its turn at the engine, and commits the results. It runs on the worker's thread.

Results are committed with the journal of what led to them, so a start after a crash finds the two in step.
The kept readings are synced first, as the journal refers to them.
"""

import math
import time
from collections import Counter, defaultdict, deque
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from harmd.config import Settings
from harmd.core.errors import RunError
from harmd.core.frames import Frames
from harmd.core.results import Results
from harmd.daemon.keeper import Keeper
from harmd.daemon.live_bus import MOST_WAITING_BYTES, Dropped, LiveBus
from harmd.daemon.queue import batched
from harmd.quality.indices import index_rows
from harmd.sources.correction import meter_hookups
from harmd.store.database import Checkpoint, Store
from harmd.store.schema import TABLES

COMMIT_S = 3.0  # leaves most of the promised 10 s to a slow step and a slow disk
SYNC_S = 7.0  # within the promised 10 s; each sync writes the kept readings' last page again
CHECKPOINT_GAP_S = 1.0  # a large site's buses fall due together, and must all be done before the next round
PRESSING = 1.5  # a checkpoint this overdue is made even while buses wait for the engine
MOST_UNSAVED_ROWS = 200_000  # about 80 MB, which wait in memory while the store cannot be written
CHECKPOINTS_AT_ONCE = 8  # on a stop; all of a large site's together would double its memory


@dataclass(slots=True)
class Progress:
    """What one step has to tell."""

    dropped: Dropped = field(default_factory=Counter)
    faults: dict[str, str] = field(default_factory=dict)  # by bus
    wild_readings: Counter[str] = field(default_factory=Counter)  # by bus, in the windows that closed
    is_behind: bool = False  # some buses did not get their turn
    is_full: bool = False
    wants_saving: bool = False
    secured_at: float = -math.inf  # readings that were queued before it would outlast a kill


class Scheduler:
    """`now` is monotonic. The host's date is read once, so that a later jump of it changes nothing."""

    def __init__(self, settings: Settings, store: Store, now: float, host_time: float | None = None) -> None:
        self._store = store
        self._sites = {bus.name: bus for bus in settings.buses}
        self._now = self._saved_at = self._synced_at = now
        self._epoch = (time.time() if host_time is None else host_time) - now
        self._secured_at = -math.inf
        self._keeper = keeper = Keeper(settings, store.path.parent)
        hookups = meter_hookups(settings, live=True)
        self._buses = deque(LiveBus(bus, settings, hookups, store, keeper, now) for bus in settings.buses)
        self._unsaved = Results()
        self._is_behind = False
        for bus in self._buses:
            for _ in bus.catch_up(now, self._epoch + now):
                self._gather()
                if bus.journal.needs_checkpoint or self.is_full():
                    self._commit([])
        self._gather()
        with suppress(RunError):  # `save` tries again, and tells
            self._anchor()

    def reached(self) -> dict[str, float]:
        """For each meter, the time that its bus has got to, by the meter's own clock."""
        return {meter: stamp for bus in self._buses for meter, stamp in bus.reached().items()}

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
        if not self._is_pressing():
            self._secured_at = now
        progress.secured_at = self._secured_at
        return progress

    def save(self, every_bus: bool = False) -> bool:
        """Commit if there are results or it is time to, and say if there were results. Safe to try again.

        `every_bus` makes a checkpoint of each, after which the next start has no journal to go through.
        """
        if not (every_bus or self._wants_saving()):
            return False
        had_results = bool(self._unsaved)
        chosen = self._next_for_checkpoint()
        is_due = bool(chosen) or had_results or self._is_pressing()
        if every_bus or is_due or self._now - self._synced_at >= SYNC_S:
            self._keeper.sync(close=every_bus)
            self._synced_at = self._now
        if every_bus:
            buses = list(self._buses)
            for start in range(0, len(buses), CHECKPOINTS_AT_ONCE):
                self._commit(buses[start : start + CHECKPOINTS_AT_ONCE], is_last=True)
        elif is_due:
            self._commit(chosen)
        self._saved_at = self._secured_at = self._now
        return had_results

    def tend_readings(self) -> None:
        """Delete the kept readings that are beyond their bounds. Raises RunError if keeping has failed."""
        self._keeper.prune({bus.name: bus.journal.needed for bus in self._buses}, self._now)
        for bus in self._buses if self._keeper.is_too_large else ():
            bus.journal.hasten()
        self._keeper.check()

    def _anchor(self) -> None:
        """Tell the store where the kept readings go on, for each bus whose journal does not say."""
        adrift = [bus for bus in self._buses if not bus.journal.is_anchored]
        self._store.write(Results(), {}, {bus.name: bus.journal.anchor() for bus in adrift})
        for bus in adrift:
            bus.journal.mark_saved()

    def _is_pressing(self) -> bool:
        return any(bus.journal.is_pressing for bus in self._buses)

    def _wants_saving(self) -> bool:
        gap_s = CHECKPOINT_GAP_S if self._next_for_checkpoint() else COMMIT_S
        is_time = self._now - self._saved_at >= gap_s or self._now - self._synced_at >= SYNC_S
        return bool(self._unsaved) or is_time

    def _commit(self, chosen: Sequence[LiveBus], *, is_last: bool = False) -> None:
        """With a checkpoint of the `chosen` buses, and of any that cannot wait for its turn.

        The last checkpoint before a stop is followed by no entry.
        """
        checkpoints = {
            bus.name: checkpoint
            for bus in self._buses
            if bus in chosen or bus.journal.needs_checkpoint
            if (checkpoint := bus.checkpoint()) is not None
        }
        entries = {}
        for bus in self._buses:
            if bus.name not in checkpoints and (entry := bus.journal.entry()) is not None:
                entries[bus.name] = entry
            elif bus.name in checkpoints and not is_last:
                entries[bus.name] = bus.journal.anchor()
        if self._unsaved or checkpoints or entries:
            self._write(checkpoints, entries)
        for bus in self._buses:
            if bus.name in checkpoints:
                bus.journal.mark_checkpointed(self._now, is_anchored=not is_last)
            elif bus.name in entries:
                bus.journal.mark_saved()
        self._unsaved = Results()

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
