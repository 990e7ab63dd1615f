"""One bus in the daemon: which readings its engine gets, and when the engine moves on.

The engine reads no clock, so all that depends on the host's time is decided here, and reaches the engine as
an action. Each action is also journaled. A start restores the checkpoint and repeats the journal's actions,
which brings the engine back to where it was, and then takes the kept readings beyond the journal.

Readings come as their meters gave them. They are kept, then corrected, and only then judged by their time.

`now` is on the monotonic clock. `host_time` is the host's date, in seconds since 1970.
"""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import lru_cache, partial

import numpy as np
import structlog

from harmd.clock import utc_offset_s
from harmd.config import Settings
from harmd.config.alerts import quoted_limits
from harmd.config.meters import Hookup
from harmd.core.frames import Frames
from harmd.core.results import WINDOW_S, Results
from harmd.core.site import Bus
from harmd.daemon import journal
from harmd.daemon.clocks import ClockWatch, Screened
from harmd.daemon.journal import (
    Advance,
    BusJournal,
    Expire,
    Feed,
    FeedKept,
    NoteClock,
    NoteSilence,
    Rewind,
    Taken,
)
from harmd.daemon.keeper import Keeper
from harmd.daemon.queue import batched, size_bytes
from harmd.daemon.watermark import JUMP_S, BusWatermark, Quarantine, jumped_ahead
from harmd.engine.engine import Engine
from harmd.sources.correction import correct, true_time
from harmd.store.database import Checkpoint, Store
from harmd.store.readings import Position

Dropped = Counter[tuple[str, str]]  # by meter and reason
Place = tuple[Position, int]  # of a kept batch: its block, and its index there

MOST_WAITING_BYTES = 2**20  # a bus with more readings in hand is worked through, whatever time it takes
LONGEST_WAIT_BYTES = 16 * 2**20  # for a meter that lags in the kept readings, where no clock runs

log = structlog.get_logger()


class LiveBus:
    """A bus's engine, with its watermark, its quarantines and its journal."""

    def __init__(
        self,
        bus: Bus,
        settings: Settings,
        hookups: Mapping[str, Hookup],
        store: Store,
        keeper: Keeper,
        now: float,
    ) -> None:
        """Carries on from what the store holds."""
        self.name, self.meters = bus.name, [party.meter for party in bus.parties]
        self.results = Results()  # for the caller to take
        self.fault = ""  # a defect of the engine's, until a window closes again
        self.waiting_bytes = 0  # of readings that the engine has not looked at
        self._hookups, self._keeper, self._folder = hookups, keeper, keeper.folders[bus.name]
        self.journal = BusJournal(now, self._folder.end, len(settings.buses))
        self._engine = Engine(
            [bus],
            settings.accuracy,
            settings.engine,
            thresholds=settings.alerts,
            live=True,
            utc_offset_s=partial(utc_offset_s, settings.time_zone),
            voltage_limits=quoted_limits([bus]),
        )
        self._lateness_s = settings.engine.lateness_s
        self._silent_s, self._is_silent = settings.alerts.silent_s, False
        self._ahead, self._behind = Quarantine(), Quarantine()
        self._clocks = ClockWatch({party.meter: party.name for party in bus.parties}, self._lateness_s, now)
        reached = self._restore(store.checkpoint(bus.name))
        self._watermark = BusWatermark(self.meters, self._lateness_s, reached, now)
        self._repeat(store.journal(bus.name), now)
        self.journal.mark_saved(is_anchored=self.journal.is_anchored)
        self.waiting_bytes = int(self._watermark.reading_time is not None)  # a checkpoint can hold some too

    def reached(self) -> dict[str, float]:
        """The time that the bus has got to, as each meter would stamp it."""
        if (time := self._watermark.reading_time) is None:
            return {}
        hookups = {meter: self._hookups.get(meter, Hookup()) for meter in self.meters}
        return {m: 2 * time - float(true_time(np.array([time]), hookup)[0]) for m, hookup in hookups.items()}

    def take(self, batches: Sequence[Frames], now: float, host_time: float) -> Dropped:
        """Keep new readings, and feed them to the engine."""
        places = self._keeper.keep(self.name, batches)
        self.journal.taken = self._folder.end
        return self._take(batches, places, now, host_time)

    def catch_up(self, now: float, host_time: float) -> Iterator[None]:
        """At a start, work through the kept readings beyond the journal. It pauses where one may commit."""
        for position, end in self._folder.blocks_from(self.journal.taken):
            batches = self._folder.block(position)
            self._take(batches, [(position, index) for index in range(len(batches))], now, host_time)
            self.journal.taken = end
            patience = LONGEST_WAIT_BYTES if self._watermark.should_wait(now) else MOST_WAITING_BYTES
            if self.waiting_bytes > patience:
                self.waiting_bytes = 0
                self._do(Advance())
                yield
        self.journal.taken = self._folder.end

    def _take(
        self, batches: Sequence[Frames], places: Sequence[Place | None], now: float, host_time: float
    ) -> Dropped:
        """Readings whose clock has jumped are held back until the jump has lasted."""
        # A meter that no party reads was kept under earlier settings.
        own = [at for at, frames in enumerate(batches) if frames.meter in self.meters]
        screened = self._screen([self._corrected(batches[at]) for at in own], now, host_time)
        dropped, waiting_bytes, reached = screened.dropped, self.waiting_bytes, self._watermark.reading_time
        for frames in screened.released:
            dropped += self._feed_or_hold(frames, None, reached, now, host_time)
        for at, frames in zip(own, screened.passed, strict=True):
            if len(frames):
                place = places[at] if len(frames) == len(batches[at]) else None
                dropped += self._feed_or_hold(frames, place, reached, now, host_time)
        if self.waiting_bytes > waiting_bytes:  # the bus's own time goes on, which rules against a jump
            self._ahead.dismiss()
            if not self._behind.is_near(host_time):  # or one wrong clock could keep the right ones out
                self._behind.dismiss()
        if self._ahead.has_lasted() or self._ahead.is_agreed_by(self._watermark.live_meters):
            dropped += self._follow_ahead(now)
        elif self._behind.has_lasted():
            self._follow_back(now)
        dropped.update({(meter, "future"): count for meter, count in self._ahead.dropped.items()})
        self._ahead.dropped.clear()
        return dropped

    def advance(self, now: float, host_time: float) -> None:
        """Work through the readings in hand. On a silent bus, close the open window and raise the alert."""
        if self.waiting_bytes and not self._watermark.should_wait(now):
            self.waiting_bytes = 0
            self._do(Advance())
        if (time := self._watermark.expiry(now)) is not None:
            self._do(Expire(time))
        quiet_s = self._watermark.quiet_s(now)
        was_silent, self._is_silent = self._is_silent, quiet_s >= self._silent_s
        if self._is_silent and not was_silent:
            time = max(host_time, (self._watermark.reading_time or 0) + quiet_s)
            self._do(NoteSilence(float(round(time)), quiet_s))

    def checkpoint(self) -> Checkpoint | None:
        """None if the engine fails to give its state."""
        with self._contained():
            return Checkpoint(self._watermark.reading_time, self._engine.snapshot(self.name))
        return None

    def _corrected(self, frames: Frames) -> Frames:
        return correct(frames, self._hookups.get(frames.meter))

    # Wrong clocks, and jumps of the readings' clock

    def _screen(self, batches: Sequence[Frames], now: float, host_time: float) -> Screened:
        screened = self._clocks.screen(batches, now, host_time)
        if any(map(self._watermark.is_held_back_by, filter(len, screened.refused))):
            self._rewind(now)
        for party, message in self._clocks.news():
            self._do(NoteClock(float(round(host_time)), party, message))
        return screened

    def _feed_or_hold(
        self, frames: Frames, place: Place | None, reached: float | None, now: float, host_time: float
    ) -> Dropped:
        if reached is None:
            return self._feed(frames, now, place)
        if frames.time.max() > host_time + JUMP_S:
            ahead = jumped_ahead(frames.time, self._watermark.expected(frames.meter, reached, now), host_time)
            if ahead.any():
                self._ahead.hold(frames[ahead], now)
                frames, place = frames[~ahead], None
        dropped = self._feed(frames, now, place)
        if dropped[frames.meter, "late"] == len(frames) > 0 and frames.time.max() < reached - JUMP_S:
            self._behind.hold(frames, now)
        return dropped

    def _follow_ahead(self, now: float) -> Dropped:
        log.warning("the readings' time has jumped ahead and stayed, so the bus follows", bus=self.name)
        self._close_window()
        return sum((self._feed(frames, now) for frames in self._ahead.release()), Counter())

    def _follow_back(self, now: float) -> None:
        log.warning("the readings' time has jumped back and stayed, so the bus follows", bus=self.name)
        self._close_window()
        self._rewind(now)
        for frames in self._behind.release():
            self._feed(frames, now)

    def _close_window(self) -> None:
        if (reached := self._watermark.reading_time) is not None:
            self._do(Expire(float(math.ceil(reached / WINDOW_S) * WINDOW_S)))

    def _rewind(self, now: float) -> None:
        self._do(Rewind())
        self._watermark = BusWatermark(self.meters, self._lateness_s, None, now)

    # Actions: all that changes the engine goes through `_feed` or `_do`, and so into the journal

    def _feed(self, frames: Frames, now: float, place: Place | None = None) -> Dropped:
        dropped = self._give(frames, now)
        if dropped.total() < len(frames):
            self.journal.add(Feed.of(frames) if place is None else FeedKept(*place), frames)
        return dropped

    def _give(self, frames: Frames, now: float) -> Dropped:
        dropped = {"fault": len(frames)}
        with self._contained():
            dropped = self._engine.feed(frames)
        if sum(dropped.values()) < len(frames):
            self._watermark.heard(frames.meter, float(frames.time[np.isfinite(frames.time)].max()), now)
            self.waiting_bytes += size_bytes(frames)
        return Counter({(frames.meter, reason): count for reason, count in dropped.items() if count})

    def _do(self, action: Advance | Expire | Rewind | NoteSilence | NoteClock) -> None:
        self.journal.add(action)
        results = Results()
        with self._contained():
            match action:
                case Advance():
                    results = self._engine.advance()
                case Expire(time):
                    results = self._engine.expire(self.name, time)
                case Rewind():
                    self._engine.rewind(self.name)
                case NoteSilence(time, quiet_s):
                    results = self._engine.note_silence(self.name, time, quiet_s)
                case NoteClock(time, party, message):
                    results = self._engine.note_clock(self.name, time, party, message)
        self.results.extend(results)
        if results.windows:
            self.fault = ""

    @contextmanager
    def _contained(self) -> Iterator[None]:
        """A defect that one bus's readings bring out must not stop the other buses."""
        try:
            yield
        except Exception as error:
            if not self.fault:
                log.exception("the analysis failed", bus=self.name)
            self.fault = f"{type(error).__name__}: {error}"

    # Recovery at a start

    def _restore(self, checkpoint: Checkpoint | None) -> float | None:
        """Returns the time that the checkpoint had reached, or None if the bus starts afresh."""
        if checkpoint is None:
            return None
        try:
            self._engine.restore(self.name, checkpoint.snapshot)
        except ValueError as error:
            log.warning(
                "the checkpoint is damaged or of a later release; the bus is learnt afresh",
                bus=self.name,
                cause=str(error),
            )
            return None
        return checkpoint.reading_time

    def _repeat(self, entries: Sequence[bytes], now: float) -> None:
        block, missing = lru_cache(4)(self._folder.block), 0
        waiting: list[Frames] = []  # fed together, as the engine's cost is mostly per batch
        has_gap = False  # after a damaged entry, whose readings are still among the kept ones
        for action in (action for entry in entries for action in self._actions(entry)):
            if not isinstance(action, FeedKept):
                self._feed_again(waiting, now)
            if has_gap and isinstance(action, FeedKept | Taken):
                self._feed_kept_before(action.block if isinstance(action, FeedKept) else action.until, now)
                has_gap = False
            match action:
                case None:
                    has_gap = True
                case Taken(until):
                    self.journal.taken, self.journal.needed = until, min(self.journal.needed, until)
                    self.journal.is_anchored = True
                case FeedKept(position, index):
                    if index >= len(batches := block(position)):
                        missing += 1
                    elif batches[index].meter in self.meters:
                        waiting.append(batches[index])
                        self.journal.add(action, batches[index])
                case Feed(meter):
                    if meter in self.meters:
                        self._feed(action.frames(), now)
                case Rewind():
                    self._rewind(now)
                case _:
                    self._do(action)
        if missing:
            log.warning("kept readings that the journal needs are gone", bus=self.name, batches=missing)

    def _feed_again(self, waiting: list[Frames], now: float) -> None:
        """Empties `waiting`, whose readings the journal has."""
        for frames in batched(waiting):
            self._give(self._corrected(frames), now)
        waiting.clear()

    def _feed_kept_before(self, end: Position, now: float) -> None:
        for position, _ in self._folder.blocks_from(self.journal.taken):
            if position >= end:
                break
            for index, frames in enumerate(self._folder.block(position)):
                if frames.meter in self.meters:
                    self._feed(self._corrected(frames), now, (position, index))

    def _actions(self, entry: bytes) -> Sequence[journal.Action | None]:
        try:
            return journal.without_early_advances(journal.decode(entry))
        except ValueError as error:
            log.warning("a damaged part of the journal is left out", bus=self.name, cause=str(error))
            return [None]
