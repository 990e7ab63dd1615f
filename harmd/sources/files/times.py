"""From a file's time stamps to UTC. What the stamps themselves do not settle is the user's to say."""

import math
from collections.abc import Callable, Iterable
from datetime import UTC, datetime, timedelta, tzinfo
from functools import cached_property, lru_cache
from itertools import pairwise

import numpy as np

from harmd.core.arrays import Ints, Reals
from harmd.core.errors import InputError
from harmd.sources.contract import YEARS
from harmd.sources.files.context import Context
from harmd.sources.files.input_file import Words
from harmd.sources.files.stamps import DAY_S, DateOrder, WrittenDate, is_count, parse_count, parse_stamp

EXPECTED = f"a date and time from {YEARS[0]} to {YEARS[-1]}, such as 2026-03-02T06:00:03Z"
DEFAULT_START = "2000-01-01T00:00:00Z"  # of a record whose times are relative
_ORDER_NAMES: dict[DateOrder, str] = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_LONGEST_NIGHT_S = DAY_S / 4  # readings this close on either side of midnight are of one recording
_WALL_EPOCH = datetime(1970, 1, 1)


class StampReader:
    """The times of one table. Give it the blocks in order, and then call `finish`."""

    def __init__(
        self, place: str, context: Context, survey: Callable[[], Iterable[str]], zone: tzinfo | None = None
    ) -> None:
        """`survey` gives all the table's stamps, and is called only if its dates need it.

        `zone` is the one that the table names for them.
        """
        self._place, self._context, self._survey, self._own_zone = place, context, survey, zone
        self._first_ambiguous = ""
        self._repeats: dict[tuple[int, int], _RepeatedHour] = {}

    def seconds(self, words: Words, first_line: int, series: Callable[[], Ints] | None = None) -> Reals:
        """NaN where a word is no time. `series` tells apart the rows that may share one."""
        both = np.array([self._instants(word.strip()) for word in words.distinct], np.float64).reshape(-1, 2)
        seconds: Reals = both[:, 0][words.places]
        if (twofold := np.abs(both[:, 1] - both[:, 0]) > 0).any():
            keys = series() if series else np.zeros(len(seconds), np.int64)
            for row in np.flatnonzero(twofold[words.places]).tolist():
                first, second = both[words.places[row]].tolist()
                where = f'{self._place}, line {first_line + row}: "{words.at(row)}"'
                if second < first:
                    raise self._unsettled(f"{where} is skipped by the clocks of {self._zone}")
                hour = self._repeats.setdefault((int(keys[row]), int(first // DAY_S)), _RepeatedHour(where))
                seconds[row] = second if hour.is_second_pass(first) else first
        return seconds

    def one(self, stamp: str, line: int) -> float:
        """The same for a single row. NaN if `stamp` is no date and time."""
        return float(self.seconds(Words([stamp], np.zeros(1, np.int64)), line)[0])

    def only(self, stamp: str, line: int) -> float:
        """The same where no other row follows, so there is no need to call `finish`."""
        seconds = self.one(stamp, line)
        self.finish()
        return seconds

    def moments(self, words: Iterable[str]) -> Reals:
        """Of stamps that stand outside the table's rows."""
        return np.array([self._instants(word)[0] for word in words], np.float64)

    def finish(self) -> None:
        """Raises InputError if the rows' order did not show which of two equal hours they are in."""
        for hour in self._repeats.values():
            if hour.steps_back != 1:
                raise self._unsettled(f"{hour.where} comes twice in {self._zone}, as daylight saving ends")

    def _unsettled(self, cause: str) -> InputError:
        return InputError(f"{cause}. Give the offset of the instrument's clock, such as --time-zone UTC+1.")

    def _instants(self, word: str) -> tuple[float, float]:
        """The same twice, unless the clocks change then."""
        if word[-1:] == "Z" and word[10:11] == "T":  # harmd's own spelling, which must be quick
            try:
                moment = datetime.fromisoformat(word)
            except ValueError:
                return math.nan, math.nan
            return (moment.timestamp(),) * 2 if moment.year in YEARS else (math.nan, math.nan)
        stamp = parse_count(word) if is_count(word) else parse_stamp(word)
        if not stamp or not stamp.day or stamp.clock_us is None:
            return math.nan, math.nan
        self._first_ambiguous = self._first_ambiguous or ("" if stamp.day.order else word)
        midnight_s = _start_s(stamp.day, stamp.day.order or self._date_order)
        if midnight_s is None:
            return math.nan, math.nan
        wall_us = midnight_s * 10**6 + stamp.clock_us
        offsets = (
            (stamp.offset_s,) * 2 if stamp.offset_s is not None else _offsets_s(self._zone, wall_us // 10**6)
        )
        return (wall_us - offsets[0] * 10**6) / 10**6, (wall_us - offsets[1] * 10**6) / 10**6

    @cached_property
    def _zone(self) -> tzinfo:
        context = self._context
        if self._own_zone:
            context.tally.note(f"{self._place}: times are in {self._own_zone}, as the file says.")
            return self._own_zone
        if not context.options.time_zone:
            whose = "" if str(context.zone) == "UTC" else ", the site's time_zone"
            context.tally.note(
                f"{self._place}: times name no zone, and are taken as {context.zone}{whose}. "
                "If the instrument's clock kept another, give --time-zone."
            )
        return context.zone

    @cached_property
    def _date_order(self) -> DateOrder:
        if self._context.options.date_order:
            return self._context.options.date_order
        clocks: dict[WrittenDate, tuple[float, float]] = {}
        for stamp in map(parse_stamp, self._survey()):
            if stamp and stamp.day and not stamp.day.order and stamp.clock_us is not None:
                first, last = clocks.get(stamp.day, (math.inf, -math.inf))
                clocks[stamp.day] = min(first, stamp.clock_us / 1e6), max(last, stamp.clock_us / 1e6)
        order, reason = _likely_order(clocks)
        if not order:
            raise InputError(
                f'{self._place}: in "{self._first_ambiguous}" the day or the month may come first, and the '
                "other dates do not settle it. Give --date-order dmy or --date-order mdy."
            )
        if reason:
            self._context.tally.note(
                f"{self._place}: dates are read {_ORDER_NAMES[order]}, as {reason}. "
                f"--date-order overrules that."
            )
        return order


def relative_start(place: str, context: Context) -> float:
    """The moment that a relative time of zero stands for."""
    if not (start := context.options.start):
        context.tally.note(
            f"{place}: its times are relative, so they count from {DEFAULT_START}. Give --start."
        )
    start = start or DEFAULT_START
    if (stamp := parse_stamp(start)) and stamp.clock_us is None:
        start += " 00:00"
    if math.isnan(seconds := StampReader("--start", context, lambda: [start]).only(start, 1)):
        raise InputError(f'--start: "{context.options.start}" is not {EXPECTED}.')
    return seconds


class _RepeatedHour:
    """One series' way through the hour that comes twice."""

    def __init__(self, where: str) -> None:
        self.where, self.steps_back, self._last = where, 0, -math.inf

    def is_second_pass(self, wall_s: float) -> bool:
        self.steps_back += wall_s <= self._last
        self._last = wall_s
        return self.steps_back > 0


def _likely_order(clocks: dict[WrittenDate, tuple[float, float]]) -> tuple[DateOrder | None, str]:
    """From each day's first and last time. The reason is empty where there is no other way to read them."""
    starts = {order: [day.start_s(order) for day in clocks] for order in _ORDER_NAMES}
    valid = {order: [s for s in days if s is not None] for order, days in starts.items()}
    possible = [order for order in valid if len(valid[order]) == max(map(len, valid.values()))]
    if all(starts[order] == starts[possible[0]] for order in possible):
        return possible[0], ""

    def nights(order: DateOrder) -> int:
        days = zip(starts[order], clocks.values(), strict=True)
        spans = sorted((s + first, s + last) for s, (first, last) in days if s is not None)
        return sum(after[0] - before[1] <= _LONGEST_NIGHT_S for before, after in pairwise(spans))

    best, second = sorted(possible, key=nights, reverse=True)[:2]
    if nights(best) > nights(second):
        return best, "the readings then run on from day to day"
    year_last = [order for order in possible if order != "ymd"]
    if all(starts[order] == starts[year_last[0]] for order in year_last):
        return year_last[0], "a year of two digits usually comes last"
    if all(day.dotted for day in clocks):
        return "dmy", "is usual with dots"
    return None, ""


_start_s = lru_cache(maxsize=1024)(WrittenDate.start_s)


def _offsets_s(zone: tzinfo, wall_s: int) -> tuple[int, int]:
    """Before and after a change of the clocks. The moment of a change forward may carry the old time."""
    if zone is UTC:
        return 0, 0
    wall = _WALL_EPOCH + timedelta(seconds=wall_s)
    before, after = (_offset_s(zone, wall.replace(fold=fold)) for fold in (0, 1))
    if before < after and _offset_s(zone, (wall - timedelta(seconds=1)).replace(fold=1)) == before:
        return before, before
    return before, after


def _offset_s(zone: tzinfo, wall: datetime) -> int:
    return int((zone.utcoffset(wall) or timedelta()).total_seconds())
