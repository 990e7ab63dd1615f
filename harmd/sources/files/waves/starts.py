"""When a record begins."""

import functools
import math
import re
from collections.abc import Callable
from datetime import UTC, datetime, timedelta, timezone
from pathlib import Path

from harmd.sources.files.context import Context
from harmd.sources.files.waves.comtrade_config import Config

DEFAULT_START = "2000-01-01T00:00:00Z"


def relative_start(path: Path, context: Context) -> float:
    if not context.options.start:
        context.tally.note(f"{path}: its times are relative, so it starts at {DEFAULT_START}. Give --start.")
    return _iso(context.options.start or DEFAULT_START)


def stamp_reader(path: Path, first: str, context: Context) -> Callable[[str], float]:
    return functools.lru_cache(_iso)


def comtrade_start(config: Config, context: Context) -> float:
    date, time = config.start
    day, month, year = map(int, re.findall(r"\d+", date))
    hour, minute, second = time.split(":")
    zone = timezone(timedelta(seconds=config.utc_offset_s or 0))
    return datetime(year, month, day, int(hour), int(minute), tzinfo=zone).timestamp() + float(second)


def _iso(text: str) -> float:
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        return math.nan
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
