"""One bus in the daemon: which readings its engine gets, and when it moves on. `now` is monotonic."""

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np
import structlog

from harmd.config import Settings
from harmd.daemon import journal
from harmd.daemon.intake import size_bytes
from harmd.daemon.journal import Advance, Expire, Feed, Rewind, Silence
from harmd.daemon.journaled import Journaled
from harmd.daemon.pacing import Pace
from harmd.daemon.probation import JUMP_S, Probation, jumped_ahead
from harmd.engine.frames import Frames
from harmd.engine.site import Bus
from harmd.engine.windows import WINDOW_S
from harmd.sinks.store import Store

Dropped = Counter[tuple[str, str]]  # by meter and reason

log = structlog.get_logger()


class LiveBus:
    def __init__(self, bus: Bus, settings: Settings, store: Store, now: float) -> None:
        """Carries on from what the store holds."""
        self.name, self.meters = bus.name, [party.meter for party in bus.parties]
        self.engine = Journaled(bus, settings, now)
        self.waiting_bytes = 0  # of readings that the engine has not looked at
        self._lateness_s = settings.engine.lateness_s
        self._silent_s, self._is_silent = settings.alerts.silent_s, False
        self._ahead, self._behind = Probation(), Probation()
        checkpoint = store.checkpoint(bus.name)
        reached = checkpoint.reading_time if checkpoint and self.engine.restore(checkpoint.snapshot) else None
        self.pace = Pace(self.meters, self._lateness_s, reached, now)
        for entry in store.journal(bus.name):
            self._replay(entry, now)
        self.engine.mark_journaled()
        self.waiting_bytes = int(self.pace.reading_time is not None)  # a checkpoint can hold some too

    def take(self, batches: Sequence[Frames], now: float, host_time: float) -> Dropped:
        dropped: Dropped = Counter()
        waiting_bytes, reached = self.waiting_bytes, self.pace.reading_time
        for frames in batches:
            dropped += self._sort_out(frames, reached, now, host_time)
        if self.waiting_bytes > waiting_bytes:
            self._ahead.dismiss()
            if not self._behind.is_near(host_time):  # or one wrong clock could keep the right ones out
                self._behind.dismiss()
        if self._ahead.has_lasted() or self._ahead.is_agreed_by(self.pace.live_meters):
            log.warning("the readings' time has jumped ahead and stayed, so the bus follows", bus=self.name)
            self._close_window()
            for frames in self._ahead.release():
                dropped += self._feed(frames, now)
        elif self._behind.has_lasted():
            self._go_back(now)
        dropped.update({(meter, "future"): count for meter, count in self._ahead.dropped.items()})
        self._ahead.dropped.clear()
        return dropped

    def advance(self, now: float, host_time: float) -> None:
        if self.waiting_bytes and not self.pace.should_wait(now):
            self.waiting_bytes = 0
            self.engine.do(Advance())
        if (time := self.pace.expiry(now)) is not None:
            self.engine.do(Expire(time))
        quiet_s = self.pace.quiet_s(now)
        was_silent, self._is_silent = self._is_silent, quiet_s >= self._silent_s
        if self._is_silent and not was_silent:
            self.engine.do(
                Silence(float(round(max(host_time, (self.pace.reading_time or 0) + quiet_s))), quiet_s)
            )

    def _sort_out(self, frames: Frames, reached: float | None, now: float, host_time: float) -> Dropped:
        if reached is None:
            return self._feed(frames, now)
        if frames.time.max() > host_time + JUMP_S:
            ahead = jumped_ahead(frames.time, self.pace.expected(frames.meter, reached, now), host_time)
            if ahead.any():
                self._ahead.hold(frames[ahead], now)
                frames = frames[~ahead]
        dropped = self._feed(frames, now)
        if dropped[frames.meter, "late"] == len(frames) > 0 and frames.time.max() < reached - JUMP_S:
            self._behind.hold(frames, now)
        return dropped

    def _feed(self, frames: Frames, now: float) -> Dropped:
        dropped = self.engine.feed(frames)
        if sum(dropped.values()) < len(frames):
            self.pace.heard(frames.meter, float(frames.time[np.isfinite(frames.time)].max()), now)
            self.waiting_bytes += size_bytes(frames)
        return Counter({(frames.meter, reason): count for reason, count in dropped.items() if count})

    def _go_back(self, now: float) -> None:
        log.warning("the readings' time has jumped back and stayed, so the bus follows", bus=self.name)
        self._close_window()
        self._rewind(now)
        for frames in self._behind.release():
            self._feed(frames, now)

    def _close_window(self) -> None:
        if (reached := self.pace.reading_time) is not None:
            self.engine.do(Expire(float(math.ceil(reached / WINDOW_S) * WINDOW_S)))

    def _rewind(self, now: float) -> None:
        self.engine.do(Rewind())
        self.pace = Pace(self.meters, self._lateness_s, None, now)

    def _replay(self, entry: bytes, now: float) -> None:
        try:
            actions = journal.decode(entry)
        except ValueError as error:
            log.warning("a damaged part of the journal is left out", bus=self.name, cause=str(error))
            return
        for action in actions:
            if isinstance(action, Rewind):
                self._rewind(now)
            elif not isinstance(action, Feed):
                self.engine.do(action)
            elif action.meter in self.meters:
                self._feed(action.frames(), now)
