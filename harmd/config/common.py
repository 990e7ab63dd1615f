"""What the settings of every kind of meter share."""

import math
import re
from pathlib import Path
from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from harmd.engine.frames import HIGHEST_ORDER
from harmd.engine.site import Accuracy, Bus, Name, Section

Host = Annotated[str, Field(pattern=r"^[A-Za-z0-9_.:%-]+$", max_length=253)]
Port = Annotated[int, Field(ge=1, le=65535)]


Phase = Literal["L1", "L2", "L3"]
Order = Annotated[int, Field(ge=1, le=HIGHEST_ORDER)]


def name_or_path(profile: str) -> str | Path:
    """A shipped profile's name holds no dot or slash."""
    return Path(profile) if set(profile) & set("./\\") else profile


def _quotient(ratio: object) -> object:
    """A rating plate's "400/5" or "400:5" is as good as 80."""
    if not isinstance(ratio, str):
        return ratio
    parts = re.fullmatch(r"(\d+\.?\d*)(?: *[/:] *(\d+\.?\d*))?", ratio)
    if not parts or not float(parts[2] or 1):
        raise ValueError('give a number, or primary and secondary as in "400/5"')
    return float(parts[1]) / float(parts[2] or 1)


Ratio = Annotated[float, Field(gt=0, le=1e6), BeforeValidator(_quotient)]


class Hookup(Section):
    """How a meter is connected. None is "not stated", so that a profile may state it instead."""

    ct_ratio: Ratio | None = None  # multiplies the currents that the meter gives
    vt_ratio: Ratio | None = None
    reversed_cts: tuple[Phase, ...] | None = None
    missing_ct: Phase | None = None  # of a three-wire circuit with two CTs
    line_to_line: bool | None = None  # the voltages are V12, V23 and V31

    def voltage_read_v(self, bus: Bus, *, between_lines: bool = False) -> float:
        """What the meter itself gives on a bus at its nominal voltage."""
        across = math.sqrt(3) if between_lines or self.line_to_line else 1
        return bus.phase_voltage_v * across / (self.vt_ratio or 1)

    def stated(self) -> dict[str, object]:
        return {key: value for key in Hookup.model_fields if (value := getattr(self, key)) is not None}


class AnyMeter(Hookup):
    """The keys of every [[meter]]."""

    name: Name
    accuracy: Accuracy = Accuracy()
