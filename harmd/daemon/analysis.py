"""The engine with its checkpoints: readings in, stored results out. All of it runs on the worker's thread."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

import structlog

from harmd.config import Settings
from harmd.daemon.intake import batched
from harmd.daemon.pacing import Pace
from harmd.engine.engine import Engine
from harmd.engine.frames import Frames
from harmd.engine.results import Results
from harmd.sinks.store import Checkpoint, Store

log = structlog.get_logger()


@dataclass(slots=True)
class Progress:
    """What one step has to tell."""

    dropped: Counter[tuple[str, str]] = field(default_factory=Counter)  # by meter and reason
    faults: dict[str, str] = field(default_factory=dict)  # by bus


class Analysis:
    def __init__(self, settings: Settings, store: Store, now: float) -> None:
        self._engine = Engine(settings.buses, settings.accuracy, settings.engine, live=True)
        self._store = store
        self._paces: dict[str, Pace] = {}
        self._buses_of: dict[str, list[str]] = {}
        for bus in settings.buses:
            meters = [party.meter for party in bus.parties]
            self._paces[bus.name] = Pace(meters, settings.engine.lateness_s, self._restore(bus.name), now)
            for meter in meters:
                self._buses_of.setdefault(meter, []).append(bus.name)
        # Buses with readings that the engine has not looked at, which a checkpoint can hold too.
        self._waiting = {bus for bus, pace in self._paces.items() if pace.reading_time is not None}
        self._changed: set[str] = set()  # since their last checkpoint
        self._due: set[str] = set()  # buses with rows in `_unsaved`
        self._unsaved = Results()
        self._faults: dict[str, str] = {}

    def step(self, queue: Sequence[Frames], now: float) -> Progress:
        """Work through new readings. What comes of them is kept for `save`."""
        progress = Progress()
        for frames in batched(queue):
            for reason, count in self._feed(frames, now).items():
                progress.dropped[frames.meter, reason] += count
        for bus, pace in self._paces.items():
            if bus in self._waiting and not pace.should_wait(now):
                self._waiting.discard(bus)
                with self._contained([bus]):
                    self._keep(bus, self._engine.advance(bus))
            if (time := pace.expiry(now)) is not None:
                with self._contained([bus]):
                    self._keep(bus, self._engine.expire(bus, time))
        progress.faults = dict(self._faults)
        return progress

    def save(self, every_bus: bool = False) -> bool:
        """Store new results with the states behind them, and say if there were any. Safe to try again."""
        buses = self._due | self._changed if every_bus else self._due
        if not buses:
            return False
        checkpoints = {}
        for bus in buses:
            with self._contained([bus]):
                checkpoints[bus] = Checkpoint(self._paces[bus].reading_time, self._engine.snapshot(bus))
        self._store.write(self._unsaved, checkpoints)
        saved, self._unsaved = self._unsaved, Results()
        self._changed -= buses
        self._due = set()
        return bool(saved)

    def _feed(self, frames: Frames, now: float) -> dict[str, int]:
        buses = self._buses_of[frames.meter]
        dropped = {"fault": len(frames)}
        with self._contained(buses):
            dropped = self._engine.feed(frames)
        if sum(dropped.values()) < len(frames):
            for bus in buses:
                self._paces[bus].heard(frames.meter, float(frames.time.max()), now)
            self._waiting.update(buses)
            self._changed.update(buses)
        return {reason: count for reason, count in dropped.items() if count}

    def _keep(self, bus: str, results: Results) -> None:
        if results:
            self._unsaved.extend(results)
            self._due.add(bus)
        if results.windows:
            self._faults.pop(bus, None)

    def _restore(self, bus: str) -> float | None:
        """Returns the time that the bus had reached."""
        if (checkpoint := self._store.checkpoint(bus)) is None:
            return None
        try:
            self._engine.restore(bus, checkpoint.snapshot)
        except ValueError as error:
            log.warning("the checkpoint is damaged, so the bus is learnt afresh", bus=bus, cause=str(error))
            return None
        return checkpoint.reading_time

    @contextmanager
    def _contained(self, buses: Sequence[str]) -> Iterator[None]:
        """A defect that one bus's readings bring out must not stop the other buses."""
        try:
            yield
        except Exception as error:
            for bus in buses:
                if bus not in self._faults:
                    log.exception("the engine failed", bus=bus)
                self._faults[bus] = f"{type(error).__name__}: {error}"
