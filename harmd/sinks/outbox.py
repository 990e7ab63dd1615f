"""What a destination has yet to receive: a cursor over each table of the store, not a second copy.

A cursor moves only once the destination has confirmed. After a crash a batch may so be sent twice, which
does no harm where points are keyed by their tags and time.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

from harmd.sinks.store import Store
from harmd.sinks.tables import PUBLISHED, Table


class Backlog(NamedTuple):
    pending: int  # rows, at most: it is reckoned from sequence numbers, which can have gaps
    set_aside: int


class Outbox:
    def __init__(self, store: Store, destination: str) -> None:
        self._store = store
        self._destination = destination

    def peek(self, table: Table[Any], limit: int) -> list[tuple[int, Any]]:
        """The oldest undelivered rows of a table, with their sequence numbers."""
        return self._store.after(table, self._cursor(table), limit)

    def settle(self, table: Table[Any], seq: int, refused: Mapping[int, str]) -> None:
        """Move past `seq`. `refused` gives the reason for each row that the destination will never take."""
        place = (self._destination, table.name)
        with self._store.transaction() as db:
            db.execute("REPLACE INTO outbox VALUES (?, ?, ?)", (*place, seq))
            db.executemany(
                "INSERT INTO set_aside VALUES (?, ?, ?, ?)", [place + row for row in refused.items()]
            )

    def backlog(self) -> Backlog:
        pending = sum(
            max(self._store.number(f'SELECT max(seq) FROM "{table.name}"') - self._cursor(table), 0)
            for table in PUBLISHED
        )
        refused = self._store.number(
            "SELECT count(*) FROM set_aside WHERE destination = ?", self._destination
        )
        return Backlog(pending, refused)

    def _cursor(self, table: Table[Any]) -> int:
        query = "SELECT seq FROM outbox WHERE destination = ? AND source = ?"
        return self._store.number(query, self._destination, table.name)
