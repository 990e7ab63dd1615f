"""Result rows and other points in InfluxDB's line protocol."""

import math
from collections.abc import Callable, Mapping
from functools import cache, lru_cache
from typing import Any

from harmd.sinks.tables import ALERT, COMPLIANCE, PAIR, Table

TAGS = ("bus", "component", "kind", "order", "party", "phase")  # sorted, as InfluxDB prefers

# The protocol has no way to carry a line break, so one becomes a space.
_TAG_ESCAPES = str.maketrans({",": r"\,", "=": r"\=", " ": r"\ ", "\n": r"\ ", "\r": r"\ "})
_TEXT_ESCAPES = str.maketrans({"\\": r"\\", '"': r"\"", "\n": " ", "\r": " "})

Spelling = Callable[[Any], str]


def line(table: Table[Any], row: Any) -> str:
    """A result row as a point."""
    tags, fields = _layout(table)
    series = "".join([_tag(name, row[at]) for name, at in tags])
    values = [
        f"{name}={text}" for name, at, spell in fields if row[at] is not None and (text := spell(row[at]))
    ]
    if table is ALERT:  # Grafana drops an annotation with an empty column, which party and order can be
        values.append("subject=" + _text((row.party or row.bus) + (row.order and f",order {row.order}")))
    return _joined(table.name + series, values, row.time)


def point(
    measurement: str, tags: Mapping[str, str], fields: Mapping[str, tuple[type, Any]], time: float
) -> str:
    """Stamped in nanoseconds. A field is its type and value. Empty tags and missing numbers are left out."""
    series = "".join(_tag(name, text) for name, text in tags.items())
    values = [
        f"{name}={text}"
        for name, (kind, value) in fields.items()
        if value is not None and (text := _SPELLINGS[kind](value))
    ]
    return _joined(measurement + series, values, time)


@cache
def _layout(table: Table[Any]) -> tuple[list[tuple[str, int]], list[tuple[str, int, Spelling]]]:
    """Where a table's rows hold each tag, and each field."""
    places = {name: at for at, name in enumerate(table.columns) if name != "time"}
    # The worst order of a compliance row changes, so it is a field.
    names = ("bus", *table.key) if table is COMPLIANCE else TAGS
    tags = {name: places.pop(name) for name in names if name in places}
    if table is PAIR:
        tags["party"] = places["used_for"]  # or the rows of one step would overwrite one another
    return sorted(tags.items()), [(name, at, _SPELLINGS[table.columns[name]]) for name, at in places.items()]


@lru_cache(maxsize=4096)
def _tag(name: str, value: str | int) -> str:
    return f",{name}={str(value).translate(_TAG_ESCAPES)}" if value != "" else ""


def _joined(series: str, values: list[str], time: float) -> str:
    return f"{series} {','.join(values)} {round(time * 1e6) * 1000}"


def _text(value: str) -> str:
    return f'"{value.translate(_TEXT_ESCAPES)}"'


# By the column's type, not the value's: InfluxDB refuses a field that changes its type.
_SPELLINGS: dict[type, Spelling] = {
    float: lambda value: repr(float(value)) if math.isfinite(value) else "",
    bool: lambda value: "true" if value else "false",
    int: lambda value: f"{int(value)}i",
    str: _text,
}
