"""The file given with --map, which overrules how a recording is understood."""

import re
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Literal

from pydantic import Field, ValidationError

from harmd.config.toml_file import read_toml
from harmd.config.validation import explain, respelt
from harmd.engine.frames import HIGHEST_ORDER
from harmd.engine.site import Name, Section
from harmd.errors import InputError

Quantity = Literal[
    "voltage", "current", "voltage_angle", "current_angle", "active_power", "reactive_power",
    "time", "date", "start", "end", "flag", "meter", "phase", "order", "ignore",
]  # fmt: skip
Unit = Literal["V", "kV", "mV", "A", "kA", "mA", "W", "kW", "MW", "var", "kvar", "Mvar", "%", "deg", "rad"]


class Column(Section):
    """What a column of a table holds. What is left out is taken from its name."""

    name: str  # with * for any text, or # and the column's number
    quantity: Quantity | None = None
    order: int | None = Field(default=None, ge=1, le=HIGHEST_ORDER)
    phase: Literal["L1", "L2", "L3", "L12", "L23", "L31"] | None = None
    unit: Unit | None = None
    meter: Name | None = None


class Mapping(Section):
    """All that a mapping file can say."""

    columns: tuple[Column, ...] = Field(alias="column", default=())

    def entries_for(self, name: str, position: int) -> list[Column]:
        """In the file's order. Letter case and spacing do not count."""
        return [
            entry for entry in self.columns if entry.name == f"#{position + 1}" or _fits(entry.name, name)
        ]


def _fits(pattern: str, name: str) -> bool:
    pattern, name = (re.sub(r"\s", "", text).casefold() for text in (pattern, name))
    return fnmatchcase(name, re.sub(r"[?[]", r"[\g<0>]", pattern))


def load_mapping(path: Path | None) -> Mapping:
    """Raises InputError."""
    if path is None:
        return Mapping()
    document = read_toml(path)
    data = respelt(document.data, Mapping, Mapping.model_validate)
    try:
        return Mapping.model_validate(data)
    except ValidationError as error:
        faults = explain(error, Mapping, data)
        raise InputError("\n       ".join(f"{document.place(at)}: {cause}" for at, cause in faults)) from None
