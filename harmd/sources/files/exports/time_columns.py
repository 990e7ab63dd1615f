"""Which columns of a sheet hold its time, and in which zone."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import tzinfo

import numpy as np

from harmd.sources.files.csv_blocks import Block, Words
from harmd.sources.files.exports.vocabulary import ROLES, fold
from harmd.sources.files.layout import Layout
from harmd.sources.files.numbers import is_number
from harmd.sources.files.stamps import parse_count, parse_stamp, parse_zone

ROWS_JUDGED = 12
TIME_ROLES = ("time", "date", "start", "end")
_ZONE = re.compile(r"(?<![a-z])(?:utc|gmt)(?: ?[+\u2212-] ?\d\d?(?::?\d\d)?|(?![a-z]))", re.IGNORECASE)
_MIDNIGHT = re.compile(r"[ T]0?0:00(:00(\.0+)?)?$")


@dataclass(frozen=True)
class TimeColumns:
    """A column with date and time, or one with each."""

    date: int | None
    clock: int
    marks: str | None  # "start" or "end", if the name says so
    every: frozenset[int]  # all that hold times, used or not
    millis: int | None = None

    @property
    def used(self) -> list[int]:
        return [column for column in (self.date, self.clock, self.millis) if column is not None]

    def words(self, block: Block) -> Words:
        """Each row's stamp, in one piece."""
        if len(self.used) == 1:
            return block.words[self.clock]
        stamps = np.unique([self._joined(block, row) for row in range(block.lines)], return_inverse=True)
        return Words(stamps[0].tolist(), stamps[1])

    def _joined(self, block: Block, row: int) -> str:
        clock = block.words[self.clock].at(row)[:80]
        if self.millis is not None and (millis := block.words[self.millis].at(row)[:8]):
            clock += f".{millis:0>3}"
        if self.date is None:
            return clock
        clock = re.sub(r"^(1899|1900|1904)-\d\d-\d\d ", "", clock)  # a spreadsheet's day zero
        return f"{_MIDNIGHT.sub('', block.words[self.date].at(row)[:80])} {clock}".strip()


def find_time_columns(layout: Layout, mapped: Mapping[int, str]) -> TimeColumns | None:
    """By what the columns hold; their names only choose among them. `mapped` is the user's word on some."""
    names = [re.sub(r"[\W_]+", " ", fold(name)) for name in layout.names]
    body = [row for row in layout.rows[layout.body :] if any(row)][:ROWS_JUDGED]
    kinds = {
        column: kind
        for column, name in enumerate(names)
        if mapped.get(column, "time") in TIME_ROLES
        and (kind := _kind([row[column] for row in body if column < len(row)], name, column in mapped))
    }
    marks = {
        column: mapped[column] if mapped.get(column) in ("start", "end") else _marks(names[column])
        for column in kinds
    }
    if any(kind == "clock" for kind in kinds.values()):
        kinds = {column: "date" if kind == "midnights" else kind for column, kind in kinds.items()}
    dates = [column for column, kind in kinds.items() if kind == "date"]
    clocks = [c for c, kind in kinds.items() if kind in ("both", "midnights") or (kind == "clock" and dates)]
    if not clocks:
        return None

    def rank(column: int) -> tuple[bool, ...]:
        is_extreme = bool(re.search(r"\b(min|max)", names[column]))  # when a maximum was reached
        return column not in mapped, is_extreme, marks[column] != "end", "utc" not in names[column]

    clock = min(clocks, key=rank)
    day = None
    if kinds[clock] == "clock":
        day = min(dates, key=lambda column: (marks[column] != marks[clock], abs(column - clock + 0.5)))
        starts = [c for c in clocks if marks[c] != "end" and kinds[c] == "clock"]
        if marks[clock] == "end" and marks[day] != "end" and starts:  # the date is then the start's
            clock, marks[starts[0]] = starts[0], "start"
    millis = clock + 1 if names[clock + 1 : clock + 2] in (["ms"], ["msec"], ["milliseconds"]) else None
    return TimeColumns(day, clock, marks[clock], frozenset([*kinds, *filter(None, [millis])]), millis)


def zone_in_header(layout: Layout, columns: TimeColumns) -> tzinfo | None:
    """As in Time (UTC+2)."""
    found = _ZONE.search(" ".join(layout.names[column] for column in reversed(columns.used)))
    return _zone(found[0]) if found else None


def zone_in_remarks(layout: Layout) -> tzinfo | None:
    """As in Time zone: Europe/Paris. Windows' "(UTC+01:00) Paris" is none, as it holds only in winter."""
    for row in layout.preamble:
        line = " ".join(filter(None, row))
        if re.search(r"zone|fuseau|zona|strefa|^\W*(time|zeit|czas|heure)s?\b", fold(line)):
            found = re.search(r"[A-Z][a-z]+(/[A-Z][A-Za-z_]+)+", line) or _ZONE.search(line)
            if found and not re.search(r"\w", line[found.end() :]):
                return _zone(found[0])
    return None


def remarked_stamps(layout: Layout) -> Iterator[str]:
    """The times in a sheet's remarks, such as when the recording stopped."""
    for row in layout.preamble:
        for cell, following in zip(row, [*row[1:], ""], strict=True):
            for text in (cell, f"{cell} {following}"):
                if (stamp := parse_stamp(text)) and stamp.day and stamp.clock_us is not None:
                    yield text


def _zone(name: str) -> tzinfo | None:
    with suppress(ValueError):
        return parse_zone(name.replace("\u2212", "-"))
    return None


def _marks(name: str) -> str | None:
    return next((mark for mark in ("start", "end") if re.search(ROLES[mark], name)), None)


def _kind(cells: list[str], name: str, is_mapped: bool) -> str | None:
    """What most of the cells are. A bare number is a time only under a name that says so."""
    counts = is_mapped or bool(re.search(ROLES["time"], name))
    kinds: Counter[str | None] = Counter()
    clocks_us = []
    for cell in filter(None, cells):
        stamp = (counts and parse_count(cell)) or ((counts or not is_number(cell)) and parse_stamp(cell))
        if not stamp:
            kinds[None] += 1
        else:
            kinds["clock" if not stamp.day else "date" if stamp.clock_us is None else "both"] += 1
            clocks_us.append(stamp.clock_us)
    kind = kinds.most_common(1)[0][0] if kinds else None
    if kind == "both" and not any(clocks_us):
        return "midnights" if len(set(cells)) == len(cells) else "date"
    return kind
