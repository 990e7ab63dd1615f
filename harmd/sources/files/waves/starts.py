"""When a record begins."""

import math
from datetime import timedelta, timezone

import numpy as np

from harmd.errors import InputError
from harmd.sources.files.context import Context
from harmd.sources.files.csv_blocks import Words
from harmd.sources.files.options import DateOrder
from harmd.sources.files.stamps import parse_stamp
from harmd.sources.files.timeline import EXPECTED, Timeline
from harmd.sources.files.waves.comtrade_config import Config

DEFAULT_START = "2000-01-01T00:00:00Z"


def relative_start(place: str, context: Context) -> float:
    """The moment that a relative time of zero stands for."""
    if not (start := context.options.start):
        context.tally.note(
            f"{place}: its times are relative, so they count from {DEFAULT_START}. Give --start."
        )
    start = start or DEFAULT_START
    if (stamp := parse_stamp(start)) and stamp.clock_us is None:
        start += " 00:00"
    if math.isnan(seconds := _alone(Timeline("--start", context, lambda: [start]), start, 1)):
        raise InputError(f'--start: "{context.options.start}" is not {EXPECTED}.')
    return seconds


def comtrade_start(config: Config, context: Context) -> float:
    """The standard has the month first in 1991 and the day first since, which not every recorder keeps to."""
    place, written = str(config.path), " ".join(config.start)
    stamp, midnight_s = parse_stamp(written), None
    if stamp and stamp.day:
        orders: list[DateOrder] = ["mdy", "dmy"] if config.month_first else ["dmy", "mdy"]
        for order in [context.options.date_order] if context.options.date_order else orders:
            if (midnight_s := stamp.day.start_s(order)) is not None:
                break
    if midnight_s is None or not stamp or stamp.clock_us is None:
        if context.options.start:
            return relative_start(place, context)
        raise InputError(
            f"{place}, line {config.start_line}: {written[:60]!r} is not a date and time such as "
            "25/03/2026,06:00:03.000000. Mend it, or give --start."
        )
    moment = str(np.datetime64(midnight_s * 10**6 + stamp.clock_us, "us"))
    context.tally.note(
        f"{place}: begins at {moment} by its own clock. If day and month are swapped, give --date-order."
    )
    stated = config.utc_offset_s is not None and not context.options.time_zone
    zone = timezone(timedelta(seconds=config.utc_offset_s or 0)) if stated else None
    return _alone(Timeline(place, context, list, zone), moment, config.start_line)


def _alone(timeline: Timeline, stamp: str, line: int) -> float:
    seconds = moment_of(timeline, stamp, line)
    timeline.finish()
    return seconds


def moment_of(timeline: Timeline, stamp: str, line: int) -> float:
    """NaN if `stamp` is no date and time."""
    return float(timeline.seconds(Words([stamp], np.zeros(1, np.int64)), line)[0])
