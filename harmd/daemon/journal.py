"""What a bus's engine was told since its checkpoint, so that after a crash it can be told the same again.

An entry is a CRC-32 and then a list of actions in MessagePack. An action is stored by its tag and the order
of its fields, so neither may change.

Readings go to disk once: the journal refers to the kept readings, and says how far it has got in them. Kept
readings beyond that are taken again at a start, so an entry that holds no readings need not be committed in a
hurry. Only what was not kept, or is fed in parts or from quarantine, is copied, as 32-bit floats.
"""

import math
import zlib
from collections.abc import Sequence
from typing import Self

import msgspec
import numpy as np

from harmd.core.arrays import Phasors
from harmd.core.frames import Detail, Frames
from harmd.store.readings import Position

JOURNAL_BYTES = 4 * 2**20  # of copied readings
KEPT_WEIGHT = 1 / 32  # of all else: three hours of five meters, whose checkpoint costs 11 MB of writing
JOURNAL_S = 3 * 3600.0  # of the host's time; a longer journal would make a start slow
FULL_LENGTH_BUSES = 8  # more share their length, so that a start after a crash takes about 4 minutes at most
SHORTEST_S = 1800.0  # the least that this leaves of JOURNAL_S; a bus at full rate is due by its bytes before
ACTION_BYTES = 100  # beside its values
VALUE_BYTES = 8  # two 32-bit floats


class _Action(msgspec.Struct, array_like=True, frozen=True):
    """One call of the `Engine` method of the same name."""


class Feed(_Action, tag=0, frozen=True):
    meter: str
    detail: Detail
    orders: bytes
    time: bytes
    flags: bytes
    values: list[bytes]  # voltage, current, and power if there is any

    @classmethod
    def of(cls, frames: Frames) -> Self:
        parts = [part for part in (frames.voltage, frames.current, frames.power) if part is not None]
        with np.errstate(over="ignore"):
            values = [part.astype("<c8").tobytes() for part in parts]
        orders, flags = (small.astype(np.uint8).tobytes() for small in (frames.orders, frames.flags))
        return cls(frames.meter, frames.detail, orders, frames.time.astype("<f8").tobytes(), flags, values)

    def frames(self) -> Frames:
        time = np.frombuffer(self.time, "<f8").astype(np.float64)
        orders, flags = (np.frombuffer(data, np.uint8).astype(np.int64) for data in (self.orders, self.flags))
        parts: list[Phasors] = [
            np.frombuffer(data, "<c8").astype(np.complex128).reshape(len(time), -1, len(orders))
            for data in self.values
        ]
        return Frames(self.meter, time, orders, parts[0], parts[1], flags, self.detail, *parts[2:])


class Advance(_Action, tag=1, frozen=True):
    pass


class Expire(_Action, tag=2, frozen=True):
    time: float


class Rewind(_Action, tag=3, frozen=True):
    pass


class NoteSilence(_Action, tag=4, frozen=True):
    time: float
    quiet_s: float


class FeedKept(_Action, tag=5, frozen=True):
    """Feeds one batch of a block of the kept readings."""

    block: Position
    index: int


class Taken(_Action, tag=6, frozen=True):
    """Ends an entry, and calls nothing: the kept readings before this position have all been dealt with."""

    until: Position


class NoteClock(_Action, tag=7, frozen=True):
    time: float
    party: str
    message: str


Action = Feed | Advance | Expire | Rewind | NoteSilence | FeedKept | Taken | NoteClock
_DECODER = msgspec.msgpack.Decoder(list[Action])


def without_early_advances(actions: Sequence[Action]) -> list[Action]:
    """Of advances with only feeds between them the last will do, so a start can feed large batches."""
    left: list[Action] = []
    is_covered = False
    for action in reversed(actions):
        if not (is_covered and isinstance(action, Advance)):
            left.append(action)
        is_covered = isinstance(action, Advance) or (is_covered and isinstance(action, Feed | FeedKept))
    return left[::-1]


def encode(actions: Sequence[Action]) -> bytes:
    body = msgspec.msgpack.encode(actions)
    return zlib.crc32(body).to_bytes(4) + body


def decode(entry: bytes) -> list[Action]:
    """Raises ValueError if the entry is damaged."""
    if len(entry) <= 4 or zlib.crc32(entry[4:]).to_bytes(4) != entry[:4]:
        raise ValueError("its checksum is wrong")
    try:
        return _DECODER.decode(entry[4:])
    except msgspec.DecodeError as error:
        raise ValueError(str(error)) from error


def length_part(buses: int) -> float:
    """The part of its full length that each journal of a process may reach."""
    return min(FULL_LENGTH_BUSES / buses, 1)


class BusJournal:
    """The actions that the store has yet to get, and when the next checkpoint is due. `now` is monotonic."""

    def __init__(self, now: float, taken: Position, buses: int) -> None:
        """`buses` are all those of the process."""
        self._kept_weight = min(KEPT_WEIGHT / length_part(buses), 1)
        self._longest_s = max(JOURNAL_S * length_part(buses), SHORTEST_S)
        self.taken = taken  # how far the bus has got in its kept readings
        self.needed = taken  # a start would read them from here
        self.is_anchored = False  # the store's journal has a `Taken`, so later kept readings are found again
        self.is_pressing = False  # a crash now would lose readings
        self._unsaved: list[Action] = []
        self._bytes = 0.0  # since the checkpoint, saved or not
        self._checkpoint_at = now

    def add(self, action: Action, frames: Frames | None = None) -> None:
        """`frames` are those that the action feeds."""
        weight = 1 if isinstance(action, Feed) else self._kept_weight
        self._bytes += weight * ACTION_BYTES
        self._unsaved.append(action)
        if frames is not None:
            self._bytes += weight * frames.voltage.size * VALUE_BYTES * (2 if frames.power is None else 3)
            self.is_pressing |= isinstance(action, Feed) or not self.is_anchored
        if isinstance(action, FeedKept):
            self.needed = min(self.needed, action.block)
        if self.needs_checkpoint:
            self._unsaved = []

    def entry(self) -> bytes | None:
        """What the store's journal lacks."""
        if self.needs_checkpoint or not self._unsaved:
            return None
        return encode([*self._unsaved, Taken(self.taken)])

    def anchor(self) -> bytes:
        """The first entry after a checkpoint or a start."""
        return encode([Taken(self.taken)])

    def hasten(self) -> None:
        """Make a checkpoint due if that frees a file of kept readings."""
        if self.needed.file < self.taken.file:
            self._checkpoint_at = -math.inf

    def overdue(self, now: float) -> float:
        """From 1 a checkpoint is due. It is 0 if nothing has changed since the last."""
        if not self._bytes and self.needed.file == self.taken.file:
            return 0.0
        return max(self._bytes / JOURNAL_BYTES, (now - self._checkpoint_at) / self._longest_s)

    @property
    def needs_checkpoint(self) -> bool:
        """Whether the journal has outgrown its bound, and so is no longer kept up."""
        return self._bytes > 2 * JOURNAL_BYTES

    def mark_saved(self, *, is_anchored: bool = True) -> None:
        self._unsaved, self.is_anchored, self.is_pressing = [], is_anchored, False

    def mark_checkpointed(self, now: float, *, is_anchored: bool) -> None:
        self.mark_saved(is_anchored=is_anchored)
        self._bytes, self._checkpoint_at, self.needed = 0, now, self.taken
