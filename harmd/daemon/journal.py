"""What a bus's engine was told since its checkpoint, so that after a crash it can be told the same again.

Values are kept as 32-bit floats, as meters give them, which halves what is written.
"""

import zlib
from collections.abc import Sequence
from typing import Self

import msgspec
import numpy as np

from harmd.engine.arrays import Phasors
from harmd.engine.frames import Detail, Frames


class _Action(msgspec.Struct, array_like=True, frozen=True):
    pass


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


class Silence(_Action, tag=4, frozen=True):
    time: float
    quiet_s: float


Action = Feed | Advance | Expire | Rewind | Silence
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
