"""What a bus's engine was told since its checkpoint, so that after a crash it can be told the same again.

An entry is a CRC-32 and then a list of actions in MessagePack. An action is stored by its tag and the order
of its fields, so neither may change. Values are kept as 32-bit floats, as meters give them, which halves what
is written.
"""

import zlib
from collections.abc import Sequence
from typing import Self

import msgspec
import numpy as np

from harmd.core.arrays import Phasors
from harmd.core.frames import Detail, Frames

JOURNAL_BYTES = 4 * 2**20  # several checkpoints' worth, so that those add little to what is written
JOURNAL_S = 1800.0  # of the host's time; a longer journal would make a start slow
ACTION_BYTES = 100  # beside its values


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


Action = Feed | Advance | Expire | Rewind | NoteSilence
_DECODER = msgspec.msgpack.Decoder(list[Action])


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


class BusJournal:
    """The actions that the store has yet to get, and when the next checkpoint is due. `now` is monotonic."""

    def __init__(self, now: float) -> None:
        self._unsaved: list[Action] = []
        self._bytes = 0  # since the checkpoint, saved or not
        self._checkpoint_at = now

    def add(self, action: Action) -> None:
        self._bytes += ACTION_BYTES + (sum(map(len, action.values)) if isinstance(action, Feed) else 0)
        self._unsaved.append(action)
        if self.needs_checkpoint:
            self._unsaved = []

    def entry(self) -> bytes | None:
        """What the store's journal lacks."""
        return encode(self._unsaved) if self._unsaved else None

    def overdue(self, now: float) -> float:
        """From 1 a checkpoint is due. It is 0 if nothing has changed since the last."""
        if not self._bytes:
            return 0.0
        return max(self._bytes / JOURNAL_BYTES, (now - self._checkpoint_at) / JOURNAL_S)

    @property
    def needs_checkpoint(self) -> bool:
        """Whether the journal has outgrown its bound, and so is no longer kept up."""
        return self._bytes > 2 * JOURNAL_BYTES

    def mark_saved(self) -> None:
        self._unsaved = []

    def mark_checkpointed(self, now: float) -> None:
        self._unsaved, self._bytes, self._checkpoint_at = [], 0, now
