"""One bus's engine, with what it takes to bring it back after a crash: a checkpoint and a journal."""

from collections.abc import Iterator
from contextlib import contextmanager

import structlog

from harmd.config import Settings
from harmd.daemon import journal
from harmd.daemon.journal import Action, Advance, Expire, Feed, Rewind, Silence
from harmd.engine.engine import Engine
from harmd.engine.frames import Frames
from harmd.engine.results import Results
from harmd.engine.site import Bus

JOURNAL_BYTES = 4 * 2**20  # several checkpoints' worth, so that those add little to what is written
JOURNAL_S = 1800.0  # of the host's time; a longer journal would make a start slow
ACTION_BYTES = 100  # beside its values

log = structlog.get_logger()


class Journaled:
    def __init__(self, bus: Bus, settings: Settings, now: float) -> None:
        self.name = bus.name
        self.results = Results()  # for the caller to take
        self.fault = ""  # a defect of the engine's, until a window closes again
        self._engine = Engine(
            [bus], settings.accuracy, settings.engine, thresholds=settings.alerts, live=True
        )
        self._unsaved: list[Action] = []
        self._journal_bytes = 0  # since the checkpoint, saved or not
        self._checkpoint_at = now

    def feed(self, frames: Frames) -> dict[str, int]:
        """Returns how many readings were dropped, by reason."""
        dropped = {"fault": len(frames)}
        with self._contained():
            dropped = self._engine.feed(frames)
        if sum(dropped.values()) < len(frames):
            self._note(Feed.of(frames))
        return dropped

    def do(self, action: Advance | Expire | Rewind | Silence) -> None:
        self._note(action)
        results = Results()
        with self._contained():
            match action:
                case Advance():
                    results = self._engine.advance()
                case Expire(time):
                    results = self._engine.expire(self.name, time)
                case Rewind():
                    self._engine.rewind(self.name)
                case Silence(time, quiet_s):
                    results = self._engine.note_silence(self.name, time, quiet_s)
        self.results.extend(results)
        if results.windows:
            self.fault = ""

    def restore(self, snapshot: bytes) -> bool:
        try:
            self._engine.restore(self.name, snapshot)
        except ValueError as error:
            log.warning(
                "the checkpoint is damaged; the bus is learnt afresh", bus=self.name, cause=str(error)
            )
            return False
        return True

    def overdue(self, now: float) -> float:
        """From 1 a checkpoint is due. It is 0 if nothing has changed since the last."""
        if not self._journal_bytes:
            return 0.0
        return max(self._journal_bytes / JOURNAL_BYTES, (now - self._checkpoint_at) / JOURNAL_S)

    @property
    def needs_checkpoint(self) -> bool:
        """Whether the journal has outgrown its bound, and so is no longer kept up."""
        return self._journal_bytes > 2 * JOURNAL_BYTES

    def entry(self) -> bytes | None:
        """What the store's journal lacks."""
        return journal.encode(self._unsaved) if self._unsaved else None

    def snapshot(self) -> bytes | None:
        with self._contained():
            return self._engine.snapshot(self.name)
        return None

    def mark_journaled(self) -> None:
        self._unsaved = []

    def mark_checkpointed(self, now: float) -> None:
        self._unsaved, self._journal_bytes, self._checkpoint_at = [], 0, now

    def _note(self, action: Action) -> None:
        self._journal_bytes += ACTION_BYTES + (
            sum(map(len, action.values)) if isinstance(action, Feed) else 0
        )
        self._unsaved.append(action)
        if self.needs_checkpoint:
            self._unsaved = []

    @contextmanager
    def _contained(self) -> Iterator[None]:
        """A defect that one bus's readings bring out must not stop the other buses."""
        try:
            yield
        except Exception as error:
            if not self.fault:
                log.exception("the engine failed", bus=self.name)
            self.fault = f"{type(error).__name__}: {error}"
