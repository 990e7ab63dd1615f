"""harmd's JSON reading. Messages are parsed one by one, and become arrays a batch at a time."""

from collections.abc import Iterable, Iterator
from datetime import UTC, datetime
from itertools import groupby
from typing import Annotated, NamedTuple

import msgspec
import numpy as np

from harmd.engine.arrays import Ints, Reals
from harmd.engine.frames import HIGHEST_ORDER, Detail, Flag, Frames, polar
from harmd.errors import InputError

LARGEST_MESSAGE_BYTES = 256 * 1024  # ten times three phases of 50 orders, indented and at full precision
LATEST_TIME_S = 1e10  # the year 2286; a larger number counts milliseconds or less
LARGEST_VALUE = 1e15  # beyond any power system; squares of much larger numbers overflow
UNFLAGGED = ("", "0", "0.0", "false", "no")

Table = list[list[float | None] | None]  # by phase, then order


class _Message(msgspec.Struct, omit_defaults=True, gc=False):
    time: datetime | float
    orders: Annotated[list[Annotated[int, msgspec.Meta(ge=0, le=1000)]], msgspec.Meta(max_length=1001)]
    v_rms: Table
    i_rms: Table
    v_deg: Table | None = None
    i_deg: Table | None = None
    p_w: Table | None = None
    q_var: Table | None = None
    flag: bool | float | str | None = None


class _Reading(NamedTuple):
    layout: tuple[Detail, int, list[int]]
    time: float
    flagged: bool
    values: list[float | None]  # by quantity, phase and order


_DECODER = msgspec.json.Decoder(_Message)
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
    message = _Message(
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


def decode_many(meter: str, payloads: Iterable[bytes]) -> tuple[list[Frames], list[str]]:
    """The good messages in order, in as few batches as can be; and what is wrong with each of the rest."""
    faults: list[str] = []
    batches = [
        _assemble(meter, list(run), faults)
        for _, run in groupby(_parse_each(payloads, faults), key=lambda reading: reading.layout)
    ]
    return [batch for batch in batches if batch is not None], faults


def _parse_each(payloads: Iterable[bytes], faults: list[str]) -> Iterator[_Reading]:
    for payload in payloads:
        try:
            yield _parse(payload)
        except (ValueError, msgspec.DecodeError, RecursionError) as error:
            faults.append(str(error))


def _parse(payload: bytes) -> _Reading:
    if len(payload) > LARGEST_MESSAGE_BYTES:
        raise InputError(f"the message has {len(payload)} bytes, and the limit is {LARGEST_MESSAGE_BYTES}")
    try:
        message = _DECODER.decode(payload)
    except msgspec.DecodeError:  # Python's json module writes NaN, which is not JSON
        message = _DECODER.decode(payload.replace(b"NaN", b"null"))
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
    flag = message.flag
    flagged = flag.strip().lower() not in UNFLAGGED if isinstance(flag, str) else bool(flag)
    return _Reading((detail, phases, message.orders), _seconds(message.time), flagged, values)


def _detail(message: _Message) -> Detail:
    if _measured(message.v_deg) or _measured(message.i_deg):
        return Detail.PHASORS
    return Detail.POWERS if _measured(message.p_w) or _measured(message.q_var) else Detail.MAGNITUDES


def _measured(table: Table | None) -> bool:
    for row in table or ():
        for value in row or ():
            if value is not None:
                return True
    return False


def _seconds(time: datetime | float) -> float:
    if isinstance(time, datetime):
        if time.tzinfo is None:
            raise InputError("time has no zone; end it in Z or an offset such as +01:00")
        time = time.timestamp()
    if not 0 <= time < LATEST_TIME_S:
        raise InputError("time is out of range; give ISO 8601, or seconds (not milliseconds) since 1970")
    return time


def _assemble(meter: str, run: list[_Reading], faults: list[str]) -> Frames | None:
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
