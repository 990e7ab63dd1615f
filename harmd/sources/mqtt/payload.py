"""harmd's JSON reading: how it is written, and how one is parsed and checked."""

from collections.abc import Callable, Iterable
from datetime import UTC, datetime
from typing import Annotated, NamedTuple, TypeVar

import msgspec
import numpy as np

from harmd.engine.frames import Detail, Flag, Frames
from harmd.errors import InputError
from harmd.sources.values import EARLIEST_S, LATEST_S, UNFLAGGED, YEARS

T = TypeVar("T")
Table = list[list[float | None] | None]  # by phase, then order


class Message(msgspec.Struct, omit_defaults=True, gc=False):
    time: datetime | float
    orders: Annotated[list[Annotated[int, msgspec.Meta(ge=0, le=1000)]], msgspec.Meta(max_length=1001)]
    v_rms: Table
    i_rms: Table
    v_deg: Table | None = None
    i_deg: Table | None = None
    p_w: Table | None = None
    q_var: Table | None = None
    flag: bool | float | str | None = None


class Reading(NamedTuple):
    layout: tuple[Detail, int, list[int]]
    time: float
    flagged: bool
    values: list[float | None]  # by quantity, phase and order


Parser = Callable[[bytes], Iterable[Reading | str]]  # a string says what is wrong with a reading

_DECODER = msgspec.json.Decoder(Message)
_ENCODER = msgspec.json.Encoder()
_FIELDS = {
    Detail.MAGNITUDES: ("v_rms", "i_rms"),
    Detail.POWERS: ("v_rms", "i_rms", "p_w", "q_var"),
    Detail.PHASORS: ("v_rms", "i_rms", "v_deg", "i_deg"),
}


def encode(frames: Frames, reading: int = 0) -> bytes:
    """One reading as a message. NaN becomes null."""
    voltage, current = frames.voltage[reading], frames.current[reading]
    tables = [np.abs(voltage), np.abs(current)]
    if frames.detail is Detail.PHASORS:
        tables += [np.angle(voltage, deg=True), np.angle(current, deg=True)]
    elif frames.power is not None:
        tables += [frames.power[reading].real, frames.power[reading].imag]
    message = Message(
        time=datetime.fromtimestamp(frames.time[reading], UTC),
        orders=frames.orders.tolist(),
        flag=1 if frames.flags[reading] & Flag.EVENT else None,
        **{name: table.tolist() for name, table in zip(_FIELDS[frames.detail], tables, strict=True)},
    )
    return _ENCODER.encode(message)


def parse_own(payload: bytes) -> list[Reading]:
    """harmd's own message. Raises ValueError if it is malformed."""
    return [reading_of(load(_DECODER, payload))]


def load(decoder: msgspec.json.Decoder[T], payload: bytes) -> T:
    """Also takes NaN, which is not JSON but which Python's json module writes."""
    try:
        return decoder.decode(payload)
    except msgspec.DecodeError:
        return decoder.decode(payload.replace(b"NaN", b"null"))


def reading_of(message: Message) -> Reading:
    """Raises InputError if the message's tables do not fit together."""
    detail, phases, count = _detail(message), len(message.v_rms), len(message.orders)
    if not 1 <= phases <= 3:
        raise InputError(f"v_rms has {phases} lists; it needs one for each of 1 to 3 phases")
    values: list[float | None] = []
    for name in _FIELDS[detail]:
        table: Table | None = getattr(message, name)
        if table is None or len(table) != phases:
            raise InputError(f"{name} needs {phases} lists, one for each phase of v_rms")
        for row in table:
            if row is not None and len(row) != count:
                raise InputError(f"{name} has {len(row)} values for {count} orders; write null for a gap")
            values += [None] * count if row is None else row
    return Reading((detail, phases, message.orders), seconds(message.time), is_flagged(message.flag), values)


def is_flagged(flag: object) -> bool:
    return flag.strip().lower() not in UNFLAGGED if isinstance(flag, str) else bool(flag)


def _detail(message: Message) -> Detail:
    if _measured(message.v_deg) or _measured(message.i_deg):
        return Detail.PHASORS
    return Detail.POWERS if _measured(message.p_w) or _measured(message.q_var) else Detail.MAGNITUDES


def _measured(table: Table | None) -> bool:
    for row in table or ():
        for value in row or ():
            if value is not None:
                return True
    return False


def seconds(time: datetime | float | str) -> float:
    """Since 1970. Raises ValueError for a time that no reading can have."""
    if isinstance(time, str):
        time = datetime.fromisoformat(time)
    if isinstance(time, datetime):
        if time.tzinfo is None:
            raise InputError("time has no zone; end it in Z or an offset such as +01:00")
        time = time.timestamp()
    if not EARLIEST_S <= time < LATEST_S:
        raise InputError(
            f"time is outside {YEARS[0]} to {YEARS[-1]}; check the publisher's clock and its unit of time"
        )
    return time
