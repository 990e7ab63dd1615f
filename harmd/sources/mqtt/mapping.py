"""Which meters read each topic, and how: as harmd's own JSON, or by the paths of an [[mqtt.mapping]]."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import msgspec

from harmd.config.angles import AngleConvention
from harmd.config.meters import PLACEHOLDER, FieldMapping, MqttMeter, MqttSettings
from harmd.core.errors import InputError
from harmd.core.frames import HIGHEST_ORDER
from harmd.core.wording import did_you_mean
from harmd.sources.mqtt.payload import (
    JsonReading,
    JsonTable,
    ParsedReading,
    Parser,
    is_flagged,
    load,
    parse_own,
    reading_of,
    seconds,
)

Routes = dict[str, dict[str, Parser]]  # by topic, then meter

MOST_RECORDS = 1000  # in one message, which bounds its work; Telegraf's batches hold as many by default
_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_DECODER = msgspec.json.Decoder()
_ENCODER = msgspec.json.Encoder()

_PathSteps = tuple[tuple[str, int], ...]  # each as a key, and as a position in a list or -1
_ValueKey = tuple[str, int, int]  # quantity, phase and order


def build_routes(settings: MqttSettings, meters: Sequence[MqttMeter]) -> Routes:
    """Raises InputError if a mapping is unknown, or two meters would take the same readings."""
    sharing: dict[str, list[MqttMeter]] = {}
    for meter in meters:
        for other in sharing.setdefault(meter.topic, []):
            if not _differ(meter, other):
                raise InputError(
                    f'meters "{other.name}" and "{meter.name}" share the topic "{meter.topic}"; each needs '
                    "its own, or a mapping and a where that tells its records apart"
                )
        sharing[meter.topic].append(meter)
    return {topic: {m.name: _parser(settings, m) for m in readers} for topic, readers in sharing.items()}


def _differ(one: MqttMeter, other: MqttMeter) -> bool:
    if one.mapping is None or other.mapping is None:
        return False
    apart = any(other.where.get(path, wanted) != wanted for path, wanted in one.where.items())
    return apart or one.mapping != other.mapping


def _parser(settings: MqttSettings, meter: MqttMeter) -> Parser:
    if meter.mapping is None:
        return parse_own
    mappings = {mapping.name: mapping for mapping in settings.mappings}
    if meter.mapping not in mappings:
        hint = did_you_mean(meter.mapping, list(mappings)) or " Add an [[mqtt.mapping]] of that name."
        raise InputError(f'meter "{meter.name}": mapping "{meter.mapping}" is not defined.{hint}')
    mapping = mappings[meter.mapping]
    return Mapper(mapping.model_copy(update=mapping.decoding_for(meter).angle_keys()), meter.where).parse


class Mapper:
    """One meter's view of a topic. Records with the same time in one message make one reading."""

    def __init__(self, mapping: FieldMapping, where: Mapping[str, str]) -> None:
        self._mapping, self._convention = mapping, AngleConvention.model_validate(mapping.angle_keys())
        self._where = [(_steps(path), wanted) for path, wanted in where.items()]
        self._time = _steps(mapping.time)
        self._records = _steps(mapping.records) if mapping.records else None
        self._flag = _steps(mapping.flag) if mapping.flag else None
        orders = sorted({1, *(mapping.orders or range(1, HIGHEST_ORDER + 1))})
        self._paths: dict[_ValueKey, str] = {
            (quantity, phase, order): _filled(pattern, label, order)
            for quantity, pattern in mapping.patterns.items()
            for phase, label in enumerate(mapping.phases)
            for order in orders
        }
        self._cells = [(cell, _steps(path)) for cell, path in self._paths.items()]

    def parse(self, payload: bytes) -> Iterator[ParsedReading | str]:
        """Each of this meter's readings, or what is wrong with it. Raises ValueError for a whole message."""
        moments: dict[float, list[Any]] = {}
        for record in self._records_in(load(_DECODER, payload)):
            if all(_text(_find(record, steps)) == wanted for steps, wanted in self._where):
                try:
                    moments.setdefault(self._seconds(record), []).append(record)
                except ValueError as error:
                    yield str(error)
        for time, records in moments.items():
            try:
                yield self._reading(time, records)
            except ValueError as error:
                yield str(error)

    def _records_in(self, message: Any) -> list[Any]:
        batch = _find(message, self._records) if self._records else None
        found = message if batch is None else batch
        records = found if isinstance(found, list) else [found]
        if len(records) > MOST_RECORDS:
            raise InputError(f"the message has {len(records)} records, and the limit is {MOST_RECORDS}")
        return records

    def _seconds(self, record: Any) -> float:
        path, unit, stamp = self._mapping.time, self._mapping.time_unit, _find(record, self._time)
        if stamp is None:
            raise InputError(f'the message has no "{path}"; check time in mapping "{self._mapping.name}"')
        try:
            return seconds(stamp if isinstance(stamp, str) else _number(stamp, path) / _PER_SECOND[unit])
        except ValueError as error:
            raise InputError(f'"{path}", with time_unit = "{unit}": {error}') from None

    def _reading(self, time: float, records: list[Any]) -> ParsedReading:
        values = self._values(records)
        if not values:
            raise InputError(
                f'the message has none of the fields of mapping "{self._mapping.name}", '
                f'such as "{self._paths["v_rms", 0, 1]}"; check its paths, and where'
            )
        for quantity in ("v_rms", "i_rms"):
            if not any(cell[0] == quantity for cell in values):
                raise InputError(f'the reading has no {quantity}, such as "{self._paths[quantity, 0, 1]}"')
        orders = sorted({order for _, _, order in values})
        tables: dict[str, Any] = {name: self._table(values, name, orders) for name in self._mapping.patterns}
        flagged = any(is_flagged(_find(record, self._flag)) for record in records) if self._flag else False
        if "i_deg" in tables:  # against the same order's voltage, whose own angle is not needed
            tables.setdefault("v_deg", [None] * len(self._mapping.phases))
        return reading_of(JsonReading(time, orders, flag=flagged, **tables), self._convention)

    def _values(self, records: list[Any]) -> dict[_ValueKey, float]:
        values: dict[_ValueKey, float] = {}
        for record in records:
            for cell, steps in self._cells:
                if (found := _find(record, steps)) is not None:
                    value = _number(found, self._paths[cell])
                    if values.setdefault(cell, value) != value:
                        raise InputError(
                            f'records of one time disagree on "{self._paths[cell]}". If they are different '
                            "meters', tell them apart with where; if not, publish finer time stamps"
                        )
        return values

    def _table(self, values: dict[_ValueKey, float], quantity: str, orders: list[int]) -> JsonTable:
        mapping, table = self._mapping, []
        v, i = mapping.v_scale, mapping.i_scale
        scale = {"v_rms": v, "i_rms": i, "p_w": v * i, "q_var": v * i}.get(quantity, 1.0)
        for phase in range(len(mapping.phases)):
            harmonic_scale = scale
            if mapping.holds == "percent" and quantity.endswith("rms"):
                harmonic_scale *= values.get((quantity, phase, 1), math.nan) / 100
            row = [
                values.get((quantity, phase, order), math.nan) * (scale if order == 1 else harmonic_scale)
                for order in orders
            ]
            table.append([None if math.isnan(value) else value for value in row])
        return list(table)


def _filled(pattern: str, phase: str, order: int) -> str:
    def fill(match: re.Match[str]) -> str:
        if match[0] == "{phase}":
            return phase
        return str(order + int(match["offset"] or 0)).zfill(int(match["width"] or 0))

    return PLACEHOLDER.sub(fill, pattern)


def _steps(path: str) -> _PathSteps:
    """A dot goes one level down, unless a backslash precedes it."""
    keys = [key.replace("\\.", ".") for key in re.split(r"(?<!\\)\.", path)]
    return tuple((key, int(key) if key.isdecimal() else -1) for key in keys)


def _find(value: Any, steps: _PathSteps) -> Any:
    for key, position in steps:
        if type(value) is dict:
            value = value.get(key)
        elif type(value) is list and 0 <= position < len(value):
            value = value[position]
        else:
            return None
    return value


def _text(value: Any) -> str:
    return value if isinstance(value, str) else _ENCODER.encode(value).decode()


def _number(value: Any, path: str) -> float:
    if type(value) not in (int, float):
        raise InputError(f'"{path}" is not a number')
    try:
        return float(value)
    except OverflowError:
        raise InputError(f'"{path}" is absurdly large') from None
