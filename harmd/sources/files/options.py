"""What the user may say about recordings, where the files do not say it themselves."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

DateOrder = Literal["dmy", "mdy", "ymd"]


@dataclass(frozen=True)
class ReadOptions:
    """None leaves the matter to the file. Each field is the flag of the same name."""

    meter: str | None = None
    start: str | None = None
    map: Path | None = None
    date_order: DateOrder | None = None
    time_zone: str | None = None
    stamps: Literal["start", "end"] | None = None
    encoding: str | None = None
    decimal: Literal["point", "comma"] | None = None
