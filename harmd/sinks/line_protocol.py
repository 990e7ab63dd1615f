"""Result rows as InfluxDB's line protocol."""

import math
from typing import Any

from harmd.sinks.tables import PAIR, Table

TAGS = ("bus", "component", "kind", "order", "party", "phase")  # sorted, as InfluxDB prefers

# The protocol has no way to carry a line break, so one becomes a space.
_TAG_ESCAPES = str.maketrans({",": r"\,", "=": r"\=", " ": r"\ ", "\n": r"\ ", "\r": r"\ "})
_TEXT_ESCAPES = str.maketrans({"\\": r"\\", '"': r"\"", "\n": " ", "\r": " "})


def line(table: Table[Any], row: Any) -> str:
    """One point, stamped in nanoseconds. Empty tags and missing numbers are left out."""
    values = row._asdict()
    time_ns = round(values.pop("time") * 1e6) * 1000
    if table is PAIR:
        values["party"] = row.used_for  # or the rows of one step would overwrite one another
    tags = [(name, str(values.pop(name, "")).translate(_TAG_ESCAPES)) for name in TAGS]
    series = table.name + "".join(f",{name}={text}" for name, text in tags if text)
    fields = [(name, _field(table.columns[name], value)) for name, value in values.items()]
    return f"{series} {','.join(f'{name}={text}' for name, text in fields if text)} {time_ns}"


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
