"""harmd's JSON reading: how it is written, and how messages become frames.

Messages are parsed and checked one by one, and become arrays for many meters at once. On a large site a batch
holds one message of each meter, and most of numpy's cost is per call.
"""

from collections.abc import Callable, Iterable, Iterator
from datetime import UTC, datetime
from itertools import compress, groupby
from typing import Annotated, NamedTuple, TypeVar

import msgspec
import numpy as np

from harmd.config.angles import AngleConvention
from harmd.core.arrays import Phasors, Reals
from harmd.core.errors import InputError
from harmd.core.frames import HIGHEST_ORDER, Detail, Flag, Frames
from harmd.sources.angles import from_convention, given_phasors, given_power
from harmd.sources.contract import EARLIEST_S, LARGEST_VALUE, LATEST_S, UNFLAGGED, YEARS

T = TypeVar("T")
JsonTable = list[list[float | None] | None]  # by phase, then order


class JsonReading(msgspec.Struct, omit_defaults=True, gc=False):
    """A message as docs/mqtt.md defines it."""

    time: datetime | float
    orders: Annotated[list[Annotated[int, msgspec.Meta(ge=0, le=1000)]], msgspec.Meta(max_length=1001)]
    v_rms: JsonTable
    i_rms: JsonTable
    v_deg: JsonTable | None = None
    i_deg: JsonTable | None = None
    p_w: JsonTable | None = None
    q_var: JsonTable | None = None
    flag: bool | float | str | None = None


class ParsedReading(NamedTuple):
    """A message whose tables fit together."""

    # Its detail, its key in _FIELDS, its phases and orders, and what its angles mean.
    layout: tuple[Detail, Detail, int, list[int], AngleConvention]
    time: float
    flagged: bool
    values: list[float | None]  # by quantity, phase and order


Parser = Callable[[bytes], Iterable[ParsedReading | str]]  # a string says what is wrong with a reading


class Messages(NamedTuple):
    """One meter's, in the order of their arrival."""

    meter: str
    payloads: Iterable[bytes]
    parse: Parser


class Malformed(NamedTuple):
    """Why a message gave a meter no reading."""

    meter: str
    detail: str


_DECODER = msgspec.json.Decoder(JsonReading)
_ENCODER = msgspec.json.Encoder()
_OWN_CONVENTION = AngleConvention()
_FIELDS = {
    Detail.MAGNITUDES: ("v_rms", "i_rms"),
    Detail.POWERS: ("v_rms", "i_rms", "p_w", "q_var"),
    Detail.PHASORS: ("v_rms", "i_rms", "v_deg", "i_deg"),
}


def encode(frames: Frames, reading: int = 0) -> bytes:
    """One reading as a message. NaN becomes null."""
    voltage, current = frames.voltage[reading], frames.current[reading]
    tables, fields = [np.abs(voltage), np.abs(current)], _FIELDS[frames.detail]
    if frames.detail is Detail.PHASORS:
        tables += [np.angle(voltage, deg=True), np.angle(current, deg=True)]
    elif frames.power is not None:
        tables += [frames.power[reading].real, frames.power[reading].imag]
        fields = _FIELDS[Detail.POWERS]
    message = JsonReading(
        time=datetime.fromtimestamp(frames.time[reading], UTC),
        orders=frames.orders.tolist(),
        flag=1 if frames.flags[reading] & Flag.EVENT else None,
        **{name: table.tolist() for name, table in zip(fields, tables, strict=True)},
    )
    return _ENCODER.encode(message)


def decode(waiting: Iterable[Messages]) -> tuple[list[Frames], list[Malformed]]:
    """The good readings in order, in as few batches as can be; and what is wrong with each of the rest."""
    batches: list[Frames] = []
    faults: list[Malformed] = []
    for _, run in groupby(_parse_each(waiting, faults), key=lambda parsed: parsed[1].layout):
        meters, readings = zip(*run, strict=True)
        batches += _assemble(meters, readings, faults)
    return batches, faults


def parse_own(payload: bytes) -> list[ParsedReading]:
    """harmd's own message. Raises ValueError if it is malformed."""
    return [reading_of(load(_DECODER, payload))]


def load(decoder: msgspec.json.Decoder[T], payload: bytes) -> T:
    """Also takes NaN, which is not JSON but which Python's json module writes."""
    try:
        return decoder.decode(payload)
    except msgspec.DecodeError:
        return decoder.decode(payload.replace(b"NaN", b"null"))


def reading_of(message: JsonReading, convention: AngleConvention = _OWN_CONVENTION) -> ParsedReading:
    """Raises InputError if the message's tables do not fit together."""
    (detail, tables), phases, count = _detail(message), len(message.v_rms), len(message.orders)
    if not 1 <= phases <= 3:
        raise InputError(f"v_rms has {phases} lists; it needs one for each of 1 to 3 phases")
    values: list[float | None] = []
    for name in _FIELDS[tables]:
        table: JsonTable | None = getattr(message, name)
        if table is None or len(table) != phases:
            raise InputError(f"{name} needs {phases} lists, one for each phase of v_rms")
        for row in table:
            if row is not None and len(row) != count:
                raise InputError(f"{name} has {len(row)} values for {count} orders; write null for a gap")
            values += [None] * count if row is None else row
    return ParsedReading(
        (detail, tables, phases, message.orders, convention),
        seconds(message.time),
        is_flagged(message.flag),
        values,
    )


def is_flagged(flag: object) -> bool:
    return flag.strip().lower() not in UNFLAGGED if isinstance(flag, str) else bool(flag)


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


def _detail(message: JsonReading) -> tuple[Detail, Detail]:
    """What it gives for its harmonics, and which tables to read: some give more for the fundamental."""
    angles, powers = (message.v_deg, message.i_deg), (message.p_w, message.q_var)
    if _measured(angles, message.orders, min(2, max(message.orders, default=1))):
        return Detail.PHASORS, Detail.PHASORS
    if _measured(powers, message.orders, 2):
        return Detail.POWERS, Detail.POWERS
    if _measured(powers, message.orders, 1):
        return Detail.MAGNITUDES, Detail.POWERS
    return Detail.MAGNITUDES, Detail.PHASORS if _measured(angles, message.orders, 1) else Detail.MAGNITUDES


def _measured(tables: Iterable[JsonTable | None], orders: list[int], lowest: int) -> bool:
    """Whether there is a value for some order from the `lowest` up."""
    for table in tables:
        for row in table or ():
            for order, value in zip(orders, row or (), strict=False):
                if value is not None and order >= lowest:
                    return True
    return False


def _parse_each(waiting: Iterable[Messages], faults: list[Malformed]) -> Iterator[tuple[str, ParsedReading]]:
    for meter, payloads, parse in waiting:
        for payload in payloads:
            try:
                for reading in parse(payload):
                    if isinstance(reading, str):
                        faults.append(Malformed(meter, reading))
                    else:
                        yield meter, reading
            except (ValueError, msgspec.DecodeError, RecursionError) as error:
                faults.append(Malformed(meter, str(error)))


def _assemble(
    meters: tuple[str, ...], run: tuple[ParsedReading, ...], faults: list[Malformed]
) -> Iterator[Frames]:
    """Each meter's batch, from readings of one layout. Orders are sorted; DC and those above 50 go."""
    detail, tables, phases, listed, convention = run[0].layout
    orders = sorted(order for order in listed if 1 <= order <= HIGHEST_ORDER)
    if not orders or len(set(orders)) < len(orders):
        fault = f"orders must hold some of 1 to {HIGHEST_ORDER}, with none repeated"
        faults += [Malformed(meter, fault) for meter in meters]
        return
    values = np.array([reading.values for reading in run], np.float64)
    values = values.reshape(len(run), -1, phases, len(listed))
    if orders != listed:
        values = values[..., [listed.index(order) for order in orders]]
    time = np.array([reading.time for reading in run], np.float64)
    flags = np.array([Flag.EVENT if reading.flagged else 0 for reading in run], np.int64)
    wrong = np.abs(values) > LARGEST_VALUE
    wrong[:, :2] |= values[:, :2] < 0
    if wrong.any():
        good = np.logical_not(wrong.any(axis=(1, 2, 3)))
        fault = "an rms value is negative, or a value is absurdly large"
        faults += [Malformed(meter, fault) for meter in compress(meters, ~good)]
        meters, values, time, flags = tuple(compress(meters, good)), values[good], time[good], flags[good]
    ascending, (both, powers) = np.array(orders, np.int64), _complex(values, detail, tables, convention)
    for meter, own in _spans(meters):
        power = None if powers is None else powers[own]
        frames = Frames(meter, time[own], ascending, both[own, 0], both[own, 1], flags[own], detail, power)
        yield from_convention(frames, convention) if detail is Detail.PHASORS else frames


def _complex(
    values: Reals, detail: Detail, tables: Detail, convention: AngleConvention
) -> tuple[Phasors, Phasors | None]:
    """Voltage and current along axis 1, and the power if there is any."""
    rms, rest = values[:, :2], values[:, 2:]
    if detail is Detail.PHASORS:
        return given_phasors(rms, rest, convention), None
    if tables is Detail.PHASORS:
        given = given_phasors(rms, rest, convention)
        power = np.where(np.isnan(rest[:, 1]), complex(np.nan, np.nan), given[:, 0] * given[:, 1].conj())
    elif tables is Detail.POWERS:
        power = rest[:, 0] + 1j * rest[:, 1]
    else:
        return rms.astype(np.complex128), None
    return rms.astype(np.complex128), given_power(power, convention, from_angles=tables is Detail.PHASORS)


def _spans(meters: Iterable[str]) -> Iterator[tuple[str, slice]]:
    stop = 0
    for meter, same in groupby(meters):
        start, stop = stop, stop + len(list(same))
        yield meter, slice(start, stop)
