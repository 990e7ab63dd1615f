"""Result rows and other points in InfluxDB's line protocol."""

import math
from collections.abc import Mapping
from typing import Any

from harmd.sinks.tables import ALERT, COMPLIANCE, PAIR, Table

TAGS = ("bus", "component", "kind", "order", "party", "phase")  # sorted, as InfluxDB prefers

# The protocol has no way to carry a line break, so one becomes a space.
_TAG_ESCAPES = str.maketrans({",": r"\,", "=": r"\=", " ": r"\ ", "\n": r"\ ", "\r": r"\ "})
_TEXT_ESCAPES = str.maketrans({"\\": r"\\", '"': r"\"", "\n": " ", "\r": " "})


def line(table: Table[Any], row: Any) -> str:
    """A result row as a point."""
    values = row._asdict()
    time = values.pop("time")
    if table is PAIR:
        values["party"] = row.used_for  # or the rows of one step would overwrite one another
    names = (
        sorted(("bus", *table.key)) if table is COMPLIANCE else TAGS
    )  # its worst order changes, so is a field
    tags = {name: str(values.pop(name, "")) for name in names}
    fields = {name: (table.columns[name], value) for name, value in values.items()}
    if table is ALERT:  # Grafana drops an annotation with an empty column, which party and order can be
        fields["subject"] = (str, (row.party or row.bus) + (row.order and f",order {row.order}"))
    return point(table.name, tags, fields, time)


def point(
    measurement: str, tags: Mapping[str, str], fields: Mapping[str, tuple[type, Any]], time: float
) -> str:
    """Stamped in nanoseconds. A field is its type and value. Empty tags and missing numbers are left out."""
    series = "".join(f",{name}={text.translate(_TAG_ESCAPES)}" for name, text in tags.items() if text)
    values = ",".join(f"{name}={text}" for name, field in fields.items() if (text := _field(*field)))
    return f"{measurement}{series} {values} {round(time * 1e6) * 1000}"


def _field(kind: type, value: Any) -> str:
    """Spelt by the column's type, not the value's: InfluxDB refuses a field that changes its type."""
    if value is None:
        return ""
    if kind is float:
        return repr(float(value)) if math.isfinite(value) else ""
    if kind is bool:
        return "true" if value else "false"
    if kind is int:
        return f"{int(value)}i"
    return f'"{value.translate(_TEXT_ESCAPES)}"'
