"""Numbers, lengths of time and suggestions, as every page, report and message words them."""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from difflib import get_close_matches
from itertools import groupby

NO_NUMBER = "\N{EN DASH}"
_UNITS_S = {"day": 86400, "hour": 3600, "minute": 60}
TOO_LITTLE_DATA = "too little data"
_STEP_REASONS = {
    "its sides are not steady": "the readings before or after it are not steady",
    "a reading was torn between two refreshes of its meter": "a meter updated its values during a reading",
    "the load did not change enough against its flicker": "it is too small beside the load's fluctuation",
    "every party moved at once": "every party's load changed at once",
}
_ALERT_KINDS = {"stale_estimate": "outdated impedance", "stuck_outbox": "InfluxDB backlog"}
_WILD_NOTE = re.compile(
    r'(?:^|; )meter "((?:(?!; meter ").)+?)" gave wild values, which were left out, in ([\d,]+) readings?'
)


def ordinal(number: int) -> str:
    suffix = "th" if 11 <= number % 100 <= 13 else {1: "st", 2: "nd", 3: "rd"}.get(number % 10, "th")
    return f"{number}{suffix}"


def digits(value: float | None, significant: int = 3) -> str:
    """With no exponent, and at most four decimals."""
    if value is None:
        return NO_NUMBER
    decimals = min(significant - 1 - math.floor(math.log10(abs(value) or 1)), 4)
    return f"{round(value, decimals):z,.{max(decimals, 0)}f}"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def joined(items: Sequence[str]) -> str:
    """Such as "a, b and c"."""
    return " and ".join(filter(None, (", ".join(items[:-1]), *items[-1:])))


def ranges(orders: list[int]) -> str:
    """Of ascending orders, such as "1-3, 5" or "3-25 odd"."""
    if len(orders) > 4 and orders == list(range(orders[0] | 1, orders[-1] + 1, 2)):
        return f"{orders[0]}-{orders[-1]} odd"
    runs = ([n for _, n in run] for _, run in groupby(enumerate(orders), lambda pair: pair[1] - pair[0]))
    return ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)


def is_partial(thd_orders: str) -> bool:
    """Whether these `ranges` of a THD lack an order up to 40, the last that EN 50160 sums."""
    return bool(thd_orders) and not re.match(r"2-(4\d|50)\b", thd_orders)


def named_orders(orders: list[int]) -> str:
    return f"order{'s' * (len(orders) > 1)} {ranges(orders)}"


def wild_note(meter: str, readings: int) -> str:
    return f'meter "{meter}" gave wild values, which were left out, in {counted(readings, "reading")}'


def split_wild_notes(note: str) -> tuple[str, dict[str, int]]:
    """A window's note without its `wild_note`s, and their counts by meter."""
    counts = {meter: int(readings.replace(",", "")) for meter, readings in _WILD_NOTE.findall(note)}
    return _WILD_NOTE.sub("", note), counts


def duration(seconds: float, rounding: Callable[[float], int] = math.floor) -> str:
    """In the largest unit that it holds twice or exactly."""
    for unit, length_s in _UNITS_S.items():
        if seconds >= 2 * length_s or seconds == length_s:
            return counted(rounding(seconds / length_s), unit)
    return f"{seconds:.0f} s"


def level(level_pct: float) -> str:
    """A voltage in percent of the fundamental, to two figures or so."""
    return f"{level_pct:.1f} %" if round(level_pct, 2) >= 1 else f"{level_pct:.2f} %"


def share(share_pct: float | None) -> str:
    return "unknown" if share_pct is None else f"{round(share_pct)} %"


def step_reason(stored: str) -> str:
    """Why a load step was not used, in a reader's words. Queries group by the stored ones, so those stay."""
    return _STEP_REASONS.get(stored, stored)


def alert_kind(stored: str) -> str:
    return _ALERT_KINDS.get(stored, stored.replace("_", " "))


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """A sentence to append to a message, with its leading space. Empty if nothing is close."""
    by_folded = {name.casefold(): name for name in known if name != word}
    close = get_close_matches(word.casefold(), by_folded, n=1)
    return f' Did you mean "{by_folded[close[0]]}"?' if close else ""
