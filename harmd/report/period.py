"""A stretch of whole windows, the steps in which a chart shows it, and how people ask for one."""

import math
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from typing import Self
from zoneinfo import ZoneInfo

from harmd.core.errors import InputError
from harmd.core.results import WINDOW_S
from harmd.quality.limits.percentiles import DAY_WINDOWS

MOST_STEPS = 200  # of a chart: more cannot be told apart on paper, and would only swell the file
_STEPS_WINDOWS = (1, 2, 3, 6, 12, 18, 36, 72)
_YEARS = range(1970, 2200)


@dataclass(frozen=True, slots=True)
class Period:
    """The windows that end in (start, end]."""

    start: float
    end: float

    @classmethod
    def of_window(cls, time: float) -> Self:
        return cls(time - WINDOW_S, time)

    @property
    def windows(self) -> int:
        return round((self.end - self.start) / WINDOW_S)

    @property
    def step_s(self) -> float:
        """The round length of time that one step of a chart stands for."""
        least = self.windows / MOST_STEPS
        whole_days = DAY_WINDOWS * math.ceil(least / DAY_WINDOWS)
        return WINDOW_S * next((n for n in _STEPS_WINDOWS if n >= least), whole_days)

    @property
    def steps(self) -> int:
        return math.ceil((self.end - self.start) / self.step_s)


def asked_period(
    start: str | None, end: str | None, zone: ZoneInfo, stored: Period, dashes: str = "--"
) -> Period:
    """The whole windows between --from and --to. An end that is not given is the store's.

    `dashes` stand before those two names in a message. An address has none.
    """
    first, last = asked_moments(start, end, zone, dashes)
    first, last = stored.start if start is None else first, stored.end if end is None else last
    period = Period(WINDOW_S * math.ceil(first / WINDOW_S), WINDOW_S * math.floor(last / WINDOW_S))
    if start is not None and end is not None and period.windows < 1:
        raise InputError(
            f"{dashes}from {start} {dashes}to {end} holds no whole ten-minute window. "
            f"Give a later {dashes}to."
        )
    return period


def asked_moments(
    start: str | None, end: str | None, zone: ZoneInfo, dashes: str = "--"
) -> tuple[float, float]:
    """--from and --to as they were given, and without a bound where they were not."""
    first = -math.inf if start is None else _moment(f"{dashes}from", start, zone, days_on=0)
    return first, math.inf if end is None else _moment(f"{dashes}to", end, zone, days_on=1)


def _moment(option: str, text: str, zone: ZoneInfo, days_on: int) -> float:
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        moment = None
    if moment is None or moment.year not in _YEARS:
        raise InputError(
            f'{option} is "{text}", but must be a date or a time from {_YEARS[0]} to {_YEARS[-1]}, '
            "such as 2026-03-02, 2026-03-02T06:00 or 2026-03-02T06:00+01:00."
        )
    with suppress(ValueError):  # a date alone stands for its whole day
        return datetime.combine(date.fromisoformat(text) + timedelta(days_on), time(), zone).timestamp()
    if moment.tzinfo is not None:
        return moment.timestamp()
    early, late = (moment.replace(tzinfo=zone, fold=fold) for fold in (0, 1))
    if early.timestamp() != late.timestamp():
        fate = "occurs twice" if early.timestamp() < late.timestamp() else "does not exist"
        raise InputError(
            f"{option} {text} {fate} in {zone.key}, as the clocks change. "
            f"Give its offset, as in {early.isoformat(timespec='minutes')}."
        )
    return early.timestamp()
