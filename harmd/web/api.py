"""The JSON API's answers. They block on the store, so they are made in a worker thread."""

import math
from collections.abc import Mapping
from datetime import datetime
from typing import Any

from harmd.clock import iso
from harmd.errors import InputError
from harmd.sinks.store import StoreReader
from harmd.sinks.tables import PUBLISHED, Table
from harmd.web.views import BusView

DEFAULT_ROWS = 1000
MOST_ROWS = 20_000  # some megabytes of JSON, which a small computer can spare
FILTERS = ("party", "phase", "order", "component", "kind", "status")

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
        "stale": view.is_stale(now),
        "sentence": finding.lead.sentence if finding else None,
        "remarks": finding.remarks if finding else [],
        "note": view.note,
        "alerts": [_record(alert) for alert in view.alerts],
    }


def shares(view: BusView, now: float) -> Json:
    """The summary, with the rows behind it."""
    orders = view.finding.orders if view.finding else ()
    return summary(view, now) | {"shares": [_record(row) for order in orders for row in order.shares]}


def rows(store: StoreReader, name: str, bus: str, query: Mapping[str, str]) -> Json:
    """The newest rows of a table that match a query, oldest first."""
    table = _table(name)
    filters = [column for column in FILTERS if column in table.columns]
    known = ["bus", "start", "end", "limit", *filters]
    if unknown := sorted(query.keys() - set(known)):
        raise InputError(f'"{unknown[0]}" is not a parameter of {name}. Use any of: {", ".join(known)}.')
    limit = _limit(query.get("limit", str(DEFAULT_ROWS)))
    start, end = _time(query, "start", -math.inf), _time(query, "end", math.inf)
    equal = {column: query[column] for column in filters if column in query}
    found = store.rows(table, bus, start, end, last=limit + 1, **equal)
    return {"rows": [_record(row) for row in found[-limit:]], "truncated": len(found) > limit}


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
    return {**row._asdict(), "time": iso(row.time)}
