"""The API's answers, as JSON or CSV. They block on the store, so they are made in a worker thread."""

import json
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import lru_cache
from typing import Any

from harmd.clock import iso
from harmd.core.csv_text import csv_line, csv_lines
from harmd.core.errors import InputError
from harmd.core.results import Contribution
from harmd.report.archive import Archive
from harmd.report.basis import basis_sentence
from harmd.store.schema import PUBLISHED, Table
from harmd.web.overview import BusLine
from harmd.web.views import BusView

DEFAULT_ROWS = 1000
MOST_ROWS = 20_000  # that are counted back in one read; for more there is ALL_ROWS
ALL_ROWS = "all"
BATCH_ROWS = 500  # read and encoded at once; more would keep the interpreter from the readings
FILTERS = ("party", "phase", "order", "component", "kind", "status", "basis")
TIMES = ("time", "start", "restated")  # the columns that a CSV file has as ISO 8601

Json = dict[str, Any]


class NotFoundError(InputError):
    """A request names a bus or a table that does not exist."""


def summary(view: BusView, now: float) -> Json:
    """A bus, and its newest window in words."""
    bus, finding = view.bus, view.finding
    return {
        "bus": bus.name,
        "nominal_kv": bus.nominal_kv,
        "frequency_hz": bus.frequency_hz,
        "wiring": bus.wiring,
        "parties": [{"name": party.name, "role": party.role} for party in bus.parties],
        "simulated": view.simulated,
        "time": None if view.time is None else iso(view.time),
        "rolling": view.rolling,
        "restated": view.restated and iso(view.restated),
        "stale": view.is_stale(now),
        "sentence": finding.lead.sentence if finding else None,
        "remarks": finding.remarks if finding else [],
        "rests_on": basis_sentence(bus, finding.bases) if finding else "",
        "note": view.note,
        "alerts": [_record(alert) for alert in view.alerts],
    }


def shares(view: BusView, now: float) -> Json:
    """The summary, with the rows behind it."""
    return summary(view, now) | {"shares": [_record(row) for row in _newest_shares(view)]}


@dataclass(frozen=True, slots=True)
class RowQuery:
    table: Table[Any]
    bus: str
    start: float
    end: float
    equal: dict[str, str]
    limit: int | None  # keeps the newest so many
    as_csv: bool


def row_query(name: str, bus: str, query: Mapping[str, str]) -> RowQuery:
    table = _table(name)
    filters = [column for column in FILTERS if column in table.columns]
    known = ["bus", "start", "end", "limit", "format", *filters]
    if unknown := sorted(query.keys() - set(known)):
        raise InputError(f'"{unknown[0]}" is not a parameter of {name}. Use any of: {", ".join(known)}.')
    as_csv = wants_csv(query)  # which has no place to say that it was cut short, so it is whole unless asked
    limit = _limit(query.get("limit", ALL_ROWS if as_csv else str(DEFAULT_ROWS)))
    start, end = _time(query, "start", -math.inf), _time(query, "end", math.inf)
    return RowQuery(
        table, bus, start, end, {key: query[key] for key in filters if key in query}, limit, as_csv
    )


def wants_csv(query: Mapping[str, str]) -> bool:
    if (asked := query.get("format", "json")) not in ("json", "csv"):
        raise InputError(f'format is "{asked}", but must be json or csv.')
    return asked == "csv"


class RowStream:
    """The rows that match a query, oldest first, as the pieces of a text.

    Each piece is a read of its own. So memory does not grow with the period, and a slow client keeps no
    transaction open, which would make the daemon's write-ahead log grow.
    """

    def __init__(self, archive: Archive, query: RowQuery) -> None:
        self._query = query
        newest = archive.row_key(query.table, query.bus, query.start, query.end, query.equal, back=0)
        self._end = -math.inf if newest is None else newest[0]  # windows that close meanwhile stay out
        left_out = None
        if query.limit is not None:
            left_out = archive.row_key(
                query.table, query.bus, query.start, self._end, query.equal, query.limit
            )
        self._after = left_out or (query.start, math.inf)
        self._separator = ""
        self.opening = (csv_line(query.table.columns) if query.as_csv else '{"rows": [').encode()
        self.closing = ("" if query.as_csv else f'], "truncated": {json.dumps(bool(left_out))}}}').encode()

    def next_piece(self, archive: Archive) -> bytes:
        """Empty after the last."""
        query = self._query
        batch = archive.rows_after(query.table, query.bus, self._after, self._end, query.equal, BATCH_ROWS)
        if not batch:
            return b""
        self._after = batch[-1][1].time, batch[-1][0]
        if query.as_csv:
            return _csv_rows(query.table.columns, [row for _, row in batch]).encode()
        listed = self._separator + json.dumps([_record(row) for _, row in batch])[1:-1]
        self._separator = ", "
        return listed.encode()


def shares_csv(view: BusView) -> str:
    return csv_line(Contribution._fields) + _csv_rows(Contribution._fields, _newest_shares(view))


def buses_csv(lines: Sequence[BusLine]) -> str:
    cells = [line.cells for line in lines]
    return csv_line(cells[0]) + _csv_rows(cells[0], [tuple(each.values()) for each in cells])


def _newest_shares(view: BusView) -> list[Contribution]:
    return [row for order in (view.finding.orders if view.finding else ()) for row in order.shares]


def _csv_rows(names: Iterable[str], rows: Sequence[Sequence[Any]]) -> str:
    if not rows:
        return ""
    columns = zip(names, zip(*rows, strict=True), strict=True)
    return csv_lines([list(map(_iso, values)) if name in TIMES else values for name, values in columns])


@lru_cache(maxsize=64)  # all rows of a window carry one time
def _iso(time: float | None) -> str | None:
    return None if time is None else iso(time)


def _table(name: str) -> Table[Any]:
    tables = {table.name: table for table in PUBLISHED}
    if name not in tables:
        raise NotFoundError(f'There is no table "{name}". Use one of: {", ".join(tables)}.')
    return tables[name]


def _limit(text: str) -> int | None:
    if text == ALL_ROWS:
        return None
    try:
        if 1 <= (limit := int(text)) <= MOST_ROWS:
            return limit
    except ValueError:
        pass
    raise InputError(f'limit is "{text}", but must be a whole number from 1 to {MOST_ROWS}, or {ALL_ROWS}.')


def _time(query: Mapping[str, str], name: str, default: float) -> float:
    if name not in query:
        return default
    try:
        if (moment := datetime.fromisoformat(query[name])).tzinfo is not None:
            return moment.timestamp()
    except ValueError:
        pass
    raise InputError(
        f'{name} is "{query[name]}", but must be a time with its zone, such as 2026-03-02T06:00:00Z. '
        "In an address, write + as %2B."
    )


def _record(row: Any) -> Json:
    record: Json = row._asdict()
    return record | {name: iso(record[name]) for name in ("time", "restated") if record.get(name) is not None}
