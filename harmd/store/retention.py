"""Deletes the rows that have been kept long enough.

Age is counted in the windows that a bus has stored since, 144 to a day. No clock enters into it, so readings
dated in the past are kept, and a stamp in the future ages the rest by one window.
"""

from typing import Any

from harmd.core.results import WINDOW_S
from harmd.store.cursors import still_stored
from harmd.store.database import Store
from harmd.store.schema import ALERT, LIVE, RESTATED, TABLES, Table

WINDOWS_A_DAY = 144
BATCH_ROWS = 20_000  # in one transaction, so that the engine is never held up for long
_EVERY_ROW = 2**63 - 1
_DONE_WITH = (
    "+seq NOT IN (SELECT seq FROM notice) AND NOT EXISTS (SELECT 1 FROM notifier n WHERE n.seq < alert.seq)"
)


def prune(store: Store, bus: str, days: int, live_days: int, destination: str | None = None) -> int:
    """Delete a batch of a bus's old rows, and say how many.

    Rolling windows that the outbox's `destination` has yet to receive are kept as long as the closed ones.
    An alert is kept while it stands, and until every notifier has had it. Superseded rows are kept
    as long as the windows that took their place.
    """
    deleted = 0
    if (cutoff := _cutoff(store, bus, live_days)) is not None:
        query = "SELECT seq FROM outbox WHERE destination = ? AND source = ?"
        delivered = _EVERY_ROW if destination is None else store.number(query, destination, LIVE.name)
        deleted += _delete(store, LIVE, bus, cutoff, delivered)
    if (cutoff := _cutoff(store, bus, days)) is not None:
        deleted += sum(_delete(store, table, bus, cutoff, _EVERY_ROW) for table in TABLES)
        deleted += _delete_superseded(store, bus, cutoff)
    return deleted


def _cutoff(store: Store, bus: str, days: int) -> int | None:
    """The start of the earliest of the windows to keep, which are the last that were written."""
    kept = days * WINDOWS_A_DAY
    if store.number('SELECT count(*) FROM "window" WHERE bus = ?', bus) < kept:
        return None
    last = 'SELECT time FROM "window" WHERE bus = ? ORDER BY seq DESC LIMIT ?'
    return store.number(f"SELECT min(time) FROM ({last})", bus, kept) - int(WINDOW_S)


def _delete(store: Store, table: Table[Any], bus: str, cutoff: int, last_seq: int) -> int:
    where = "bus = ? AND time <= ? AND +seq <= ?" + (f" AND {_DONE_WITH}" if table is ALERT else "")
    old = f'SELECT seq FROM "{table.name}" WHERE {where} LIMIT {BATCH_ROWS}'
    values = (bus, cutoff, last_seq)
    with store.transaction() as db:
        if deleted := db.execute(f'DELETE FROM "{table.name}" WHERE seq IN ({old})', values).rowcount:
            db.execute(f"DELETE FROM refused WHERE source = ? AND NOT {still_stored(table)}", (table.name,))
        return deleted


def _delete_superseded(store: Store, bus: str, cutoff: int) -> int:
    deleted = 0
    with store.transaction() as db:
        for name in (*(table.superseded for table in RESTATED), "restated_wiring", "restated_span"):
            old = f'SELECT rowid FROM "{name}" WHERE bus = ? AND time <= ? LIMIT {BATCH_ROWS - deleted}'
            deleted += db.execute(f'DELETE FROM "{name}" WHERE rowid IN ({old})', (bus, cutoff)).rowcount
    return deleted
