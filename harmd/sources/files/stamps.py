"""The spellings of dates, times of day and zones."""

import re
import unicodedata
from datetime import UTC, date, timedelta, timezone, tzinfo
from functools import lru_cache
from typing import Literal, NamedTuple

from harmd.clock import zone_named
from harmd.sources.contract import EARLIEST_S, LATEST_S, YEARS

DAY_S = 86400
_EPOCH = date(1970, 1, 1)
_SERIAL_OF_EPOCH = 25569  # a spreadsheet counts days from 1900
_SERIALS = (32874, 73051)  # 1990 to 2100
_EARLIEST_COUNT_S = 6e8  # 1989; a smaller count is more likely a relative time
_MONTHS = (
    "jan|ene|gen|sty", "feb|fev|lut", "mar|mrz|maa|mrt", "apr|avr|abr|kwi", "may|mai|mag|mei|maj",
    "jun|juin|giu|cze", "jul|juil|lug|lip", "aug|aou|ago|sie", "sep|set|wrz", "oct|okt|ott|out|paz",
    "nov|lis", "dec|dez|dic|gru",
)  # fmt: skip
# Only those that mean one thing the world over; CST, IST and BST do not.
_ZONE_HOURS = {"z": 0, "utc": 0, "gmt": 0, "cet": 1, "mez": 1, "cest": 2, "mesz": 2, "eet": 2, "eest": 3}
_OFFSET = re.compile(r"(?:utc|gmt)? ?([+-]) ?(\d\d?)(?::?([0-5]\d))?")
_CLOCK = re.compile(
    r"(?:^|(?<=[ t_,])|(?<=\d{4}[-:])|(?<=\d{4}-\d\d-\d\d-))(\d\d?)[:h]([0-5]\d)"
    r"(?:[:m]([0-5]\d)(?:(?:[.,:]| (?=\d{3}$))(\d+))?s?)?"
    r" ?(?:([ap])\.? ?m\b\.?)? ?\(?((?:utc|gmt)? ?[+-] ?\d\d?(?::?\d\d)?|(?:"
    + "|".join(_ZONE_HOURS)
    + r")\b)?\)?"
)
_COMPACT = re.compile(r"((?:19|20)\d\d)-?(\d\d)-?(\d\d)[t _]?(\d\d)(\d\d)(\d\d)(?=\D|$)")
_DOTTED_CLOCK = re.compile(r"(?<=[ t])(\d\d?)\.(\d\d)\.(\d\d)(?=[.,]\d+$|$)")


DateOrder = Literal["dmy", "mdy", "ymd"]


class WrittenDate(NamedTuple):
    """A date's three numbers as written. `order` is None where they do not show which is which."""

    numbers: tuple[int, int, int]
    order: DateOrder | None
    dotted: bool = False

    def start_s(self, order: DateOrder) -> int | None:
        """Its midnight, as if in UTC. None if there is no such day."""
        parts = dict(zip(self.order or order, self.numbers, strict=True))
        year = parts["y"] + (0 if parts["y"] >= 100 else 2000 if parts["y"] < 71 else 1900)
        try:
            return (date(year, parts["m"], parts["d"]) - _EPOCH).days * DAY_S if year in YEARS else None
        except ValueError:
            return None


class Stamp(NamedTuple):
    """A date, a time of day, or both."""

    day: WrittenDate | None
    clock_us: int | None
    offset_s: int | None = None


def parse_stamp(word: str) -> Stamp | None:
    """None if it is none of them."""
    text = " ".join(word.lower().replace("\u2212", "-").split()).strip("'=\"")
    if len(text) > 80:
        return None
    if not text.isascii() or "m" in text or "h" in text:
        text = _respelt(text)
    if ":" not in text[:-3] or "t" in text:
        text = _DOTTED_CLOCK.sub(r"\1:\2:\3", _COMPACT.sub(r"\1-\2-\3 \4:\5:\6", text, count=1))
    if not (clock := _CLOCK.search(text)):
        day = _day(text)
        return Stamp(day, None) if day else None
    hour, minute, second, fraction, half, zone = clock.groups()
    hours = int(hour) % 12 + 12 * (half == "p") if half else int(hour)
    clock_us = ((hours * 60 + int(minute)) * 60 + int(second or 0)) * 10**6
    clock_us += round(float(f"0.{fraction or 0}") * 1e6)
    offset_s = _offset_s(zone) if zone else None
    rest = f"{text[: clock.start()].removesuffix('t')} {text[clock.end() :]}".strip(" ,_-:")
    day = _day(rest) if rest else None
    if (
        clock_us > DAY_S * 10**6
        or (half and int(hour) > 12)
        or (zone and offset_s is None)
        or (rest and not day)
    ):
        return None
    return Stamp(day, clock_us, offset_s)


def _respelt(text: str) -> str:
    """With the clock's parts in the usual order: hours to seconds, their fraction, then AM or PM."""
    text = re.sub(
        r"(\d) ?[時时시] ?(\d\d) ?[分분](?: ?(\d\d) ?[秒초])?",
        lambda m: f"{m[1]}:{m[2]}:{m[3] or '00'}",
        text,
    )
    text = re.sub("上午|午前|오전", " am ", re.sub("下午|午後|오후", " pm ", text))
    text = re.sub(r"(?<=日)(?=\d)|(?<=\d) ?(uhr|hrs?|h)$", " ", text)
    text = re.sub(r"(?<![^ ])([ap]m) +(\d\d?:[\d:.,]+)$", r"\2 \1", text)
    text = re.sub(r"(:\d\d:\d\d) ?([ap])\.? ?m(?:\.?[.,:]|\.? (?=\d{3}$))(\d+)", r"\1.\3 \2m", text)
    return " ".join(text.split())


def is_count(word: str) -> bool:
    """Whether it is one number, and not the digits of a date run together."""
    return bool(re.fullmatch(r"\d{5,19}([.,]\d+)?", word)) and not _COMPACT.match(word)


def parse_count(word: str) -> Stamp | None:
    """A time written as one number: a spreadsheet's days, or seconds to nanoseconds since 1970 UTC."""
    if not is_count(word):
        return None
    count, offset_s = float(word.replace(",", ".")), None
    if _SERIALS[0] <= count < _SERIALS[1]:
        micros = round((count - _SERIAL_OF_EPOCH) * DAY_S * 1000) * 1000
    else:
        while count >= LATEST_S:
            count /= 1000
        if count < max(EARLIEST_S, _EARLIEST_COUNT_S):
            return None
        micros, offset_s = round(count * 1e6), 0
    day = _EPOCH + timedelta(microseconds=micros)
    return Stamp(WrittenDate((day.year, day.month, day.day), "ymd"), micros % (DAY_S * 10**6), offset_s)


def parse_zone(name: str) -> tzinfo:
    """An IANA name or a fixed offset. Raises ValueError, with the way out."""
    if (
        re.search(r"[+-]|^utc$|^z$", name, re.IGNORECASE)
        and (offset_s := _offset_s(name.lower())) is not None
    ):
        return timezone(timedelta(seconds=offset_s)) if offset_s else UTC
    return zone_named(name)


def _offset_s(zone: str) -> int | None:
    if (zone := zone.strip()) in _ZONE_HOURS:
        return _ZONE_HOURS[zone] * 3600
    if not (parts := _OFFSET.fullmatch(zone)) or int(parts[2]) > 14:
        return None
    return (-1 if parts[1] == "-" else 1) * (int(parts[2]) * 3600 + int(parts[3] or 0) * 60)


@lru_cache(maxsize=1024)
def _day(text: str) -> WrittenDate | None:
    text = re.sub("[년월일]", " ", text)
    text = "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    text = re.sub(
        r"(?<=\d)(st|nd|rd|th|er)\b|\b(mon|tue|wed|thu|fri|sat|sun)[a-z]*|\b(de|of|at)\b|[年月日]", " ", text
    )
    if text.isascii() and text.isdigit() and _SERIALS[0] <= int(text) < _SERIALS[1]:
        day = _EPOCH + timedelta(days=int(text) - _SERIAL_OF_EPOCH)
        return WrittenDate((day.year, day.month, day.day), "ymd")
    if compact := re.fullmatch(r"((?:19|20)\d\d)([01]\d)([0-3]\d)", text):
        text = "-".join(compact.groups())
    parts = re.findall(r"[a-z]+|\d+", text)
    if len(parts) != 3 or re.search(r"[^a-z0-9 ,./-]|\d{5}", text):
        return None
    named = [at for at, part in enumerate(parts) if part.isalpha()]
    if named:
        month = next((n for n, names in enumerate(_MONTHS, 1) if re.match(names, parts[named[0]])), None)
        if month is None or named not in ([0], [1]):
            return None
        parts[named[0]] = str(month)
    order: DateOrder | None = None
    if len(parts[0]) == 3 or len(parts[1]) > 2:
        return None
    if len(parts[0]) == 4:
        order = "ymd"
    elif len(parts[2]) not in (2, 4):
        return None
    elif named:
        order = "mdy" if named == [0] else "dmy"
    return WrittenDate((int(parts[0]), int(parts[1]), int(parts[2])), order, "." in text)
