"""harmd's JSON reading. Messages are parsed one by one, and become arrays a batch at a time."""

from collections.abc import Callable, Iterable, Iterator
from datetime import UTC, datetime
from itertools import groupby
from typing import Annotated, NamedTuple, TypeVar

import msgspec
import numpy as np

from harmd.engine.arrays import Ints, Reals
from harmd.engine.frames import HIGHEST_ORDER, Detail, Flag, Frames, polar
from harmd.errors import InputError
from harmd.sources.values import EARLIEST_S, LARGEST_VALUE, LATEST_S, UNFLAGGED, YEARS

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


def decode(meter: str, payload: bytes) -> Frames:
    """One message as a reading. Raises InputError if it is malformed."""
    batches, faults = decode_many(meter, [payload])
    if faults:
        raise InputError(faults[0])
    return batches[0]


def parse_own(payload: bytes) -> list[Reading]:
    """harmd's own message. Raises ValueError if it is malformed."""
    return [reading_of(load(_DECODER, payload))]


def decode_many(
    meter: str, payloads: Iterable[bytes], parse: Parser = parse_own
) -> tuple[list[Frames], list[str]]:
    """The good messages in order, in as few batches as can be; and what is wrong with each of the rest."""
    faults: list[str] = []
    batches = [
        _assemble(meter, list(run), faults)
        for _, run in groupby(_parse_each(payloads, parse, faults), key=lambda reading: reading.layout)
    ]
    return [batch for batch in batches if batch is not None], faults


def _parse_each(payloads: Iterable[bytes], parse: Parser, faults: list[str]) -> Iterator[Reading]:
    for payload in payloads:
        try:
            for reading in parse(payload):
                if isinstance(reading, str):
                    faults.append(reading)
                else:
                    yield reading
        except (ValueError, msgspec.DecodeError, RecursionError) as error:
            faults.append(str(error))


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


def _assemble(meter: str, run: list[Reading], faults: list[str]) -> Frames | None:
    """One batch from readings of one layout. Orders are sorted, and DC and those above 50 left out."""
    detail, phases, listed = run[0].layout
    orders = sorted(order for order in listed if 1 <= order <= HIGHEST_ORDER)
    if not orders or len(set(orders)) < len(orders):
        faults += [f"orders must hold some of 1 to {HIGHEST_ORDER}, with none repeated"] * len(run)
        return None
    values = np.array([reading.values for reading in run], np.float64).reshape(
        len(run), -1, phases, len(listed)
    )
    if orders != listed:
        values = values[..., [listed.index(order) for order in orders]]
    time = np.array([reading.time for reading in run], np.float64)
    flags = np.array([Flag.EVENT if reading.flagged else 0 for reading in run], np.int64)
    wrong = np.abs(values) > LARGEST_VALUE
    wrong[:, :2] |= values[:, :2] < 0
    if wrong.any():
        good = ~wrong.any(axis=(1, 2, 3))
        faults += ["an rms value is negative, or a value is absurdly large"] * int((~good).sum())
        values, time, flags = values[good], time[good], flags[good]
    return _frames(meter, time, orders, values, flags, detail) if len(time) else None


def _frames(meter: str, time: Reals, orders: list[int], values: Reals, flags: Ints, detail: Detail) -> Frames:
    rms, rest = values[:, :2], values[:, 2:]
    if detail is Detail.PHASORS:
        both = polar(rms, np.where(rms == 0, 0, rest))  # zero needs no angle
        return Frames.from_phasors(meter, time, orders, both[:, 0], both[:, 1], flags)
    power = rest[:, 0] + 1j * rest[:, 1] if detail is Detail.POWERS else None
    return Frames.from_magnitudes(meter, time, orders, rms[:, 0], rms[:, 1], power, flags)
