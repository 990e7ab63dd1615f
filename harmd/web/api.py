"""The JSON API's answers. They block on the store, so they are made in a worker thread."""

import json
import math
from collections.abc import Iterator, Mapping
from datetime import datetime
from typing import Any

from harmd.clock import iso
from harmd.core.errors import InputError
from harmd.report.basis import basis_sentence
from harmd.store.database import StoreReader
from harmd.store.schema import PUBLISHED, Table
from harmd.web.views import BusView

DEFAULT_ROWS = 1000
MOST_ROWS = 20_000  # some megabytes of JSON, which a small computer can spare
BATCH_ROWS = 500  # read and encoded at once; more would keep the interpreter from the readings
FILTERS = ("party", "phase", "order", "component", "kind", "status", "basis")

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
    orders = view.finding.orders if view.finding else ()
    return summary(view, now) | {"shares": [_record(row) for order in orders for row in order.shares]}


def rows(store: StoreReader, name: str, bus: str, query: Mapping[str, str]) -> list[bytes]:
    """The newest rows of a table that match a query, oldest first, as the pieces of a JSON text."""
    table = _table(name)
    filters = [column for column in FILTERS if column in table.columns]
    known = ["bus", "start", "end", "limit", *filters]
    if unknown := sorted(query.keys() - set(known)):
        raise InputError(f'"{unknown[0]}" is not a parameter of {name}. Use any of: {", ".join(known)}.')
    limit = _limit(query.get("limit", str(DEFAULT_ROWS)))
    start, end = _time(query, "start", -math.inf), _time(query, "end", math.inf)
    equal = {column: query[column] for column in filters if column in query}
    pieces: list[bytes] = []  # the newest first
    for batch in _batches(store, table, bus, start, end, equal):
        if wanted := batch[max(len(batch) - limit, 0) :]:
            listed = json.dumps([_record(row) for row in wanted])[1:-1]
            pieces.append(f"{listed}{', ' if pieces else ''}".encode())
        if (limit := limit - len(batch)) < 0:
            break
    return [b'{"rows": [', *reversed(pieces), f'], "truncated": {json.dumps(limit < 0)}}}'.encode()]


def _batches(
    store: StoreReader, table: Table[Any], bus: str, start: float, end: float, equal: Mapping[str, str]
) -> Iterator[list[Any]]:
    """The newest batch first. Each is in the order of time, and has all or none of the rows of one time."""
    while batch := store.rows(table, bus, start, end, last=BATCH_ROWS, **equal):
        oldest = batch[0].time
        end = math.nextafter(oldest, -math.inf)
        yield store.rows(table, bus, end, oldest, last=None, **equal) + [r for r in batch if r.time > oldest]


def _table(name: str) -> Table[Any]:
    tables = {table.name: table for table in PUBLISHED}
    if name not in tables:
        raise NotFoundError(f'There is no table "{name}". Use one of: {", ".join(tables)}.')
    return tables[name]


def _limit(text: str) -> int:
    try:
        if 1 <= (limit := int(text)) <= MOST_ROWS:
            return limit
    except ValueError:
        pass
    raise InputError(f'limit is "{text}", but must be a whole number from 1 to {MOST_ROWS}.')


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
