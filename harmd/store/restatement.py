"""Puts results that were worked out again in the place of the stored ones, which stay on record.

A row that is replaced moves to its table's `superseded_` twin. A new row carries the time of the restatement
in `restated`. Each window changes in one transaction, together with a note of the span that InfluxDB must
delete and take again. So a restatement that is cut short leaves whole windows, and can be repeated.

Alerts stay, as the record of what was told at the time. So no notifier hears of a restatement.
"""

import sqlite3
import time
from collections import deque
from collections.abc import Mapping, Sequence
from typing import Any

from harmd.core.results import WINDOW_S, Compliance
from harmd.store.cursors import RestatedSpan
from harmd.store.database import Store, StoreReader, insert
from harmd.store.schema import COMPLIANCE, INDICES, PUBLISHED, RESTATED, WINDOW, WITHIN, quoted

HOLD_S = 0.2  # the longest that one transaction goes on taking windows, while the daemon may be waiting
PAUSE_S = 0.15  # between transactions: a writer that waits for SQLite's lock tries every 0.1 s
LOST_PCT = 5.0  # of a window: a kill costs the kept readings 10 s, and a cold start the engine a few more


def is_covered(stored: StoreReader, fresh: StoreReader, bus: str, end: float, parties: Sequence[str]) -> bool:
    """Whether a `fresh` window saw as much of each party's meter as the stored one did."""
    (old, old_flagged), (new, new_flagged) = (_usable_pct(store, bus, end) for store in (stored, fresh))
    # Flagged time counts as seen, as a wrong VT ratio makes a dip or a swell of every reading.
    return all(
        new.get(party, 0) + new_flagged >= min(old[party] + old_flagged, 100) - LOST_PCT
        for party in ("", *parties)
        if party in old
    )


def _usable_pct(store: StoreReader, bus: str, end: float) -> tuple[dict[str, float], float]:
    """The part of a window that had usable readings, by party and at best (""), and the part flagged."""
    within = (bus, end - WINDOW_S, end)
    for window in store.rows(WINDOW, *within):
        usable = {row.party: row.coverage_pct for row in store.rows(INDICES, *within)}
        return usable | {"": max([window.coverage_pct, *usable.values()])}, 100 * window.flagged_s / WINDOW_S
    return {}, 0


class Restatement:
    """Of one bus, at the time `restated`."""

    def __init__(self, store: Store, bus: str, restated: float) -> None:
        self._store, self._bus, self._restated = store, bus, restated

    def replace_windows(
        self, fresh: StoreReader, ends: Sequence[float], miswired_s: Mapping[float, Mapping[str, float]]
    ) -> None:
        """`miswired_s` is how long each party's meter has a wiring fault in the `fresh` windows."""
        waiting = deque(ends)
        with self._store.transaction() as db:
            db.execute("UPDATE restated_sent SET refusal = ''")
        while waiting:
            time.sleep(PAUSE_S)
            with self._store.transaction() as db:
                until = time.monotonic() + HOLD_S
                while waiting:
                    end = waiting.popleft()
                    self._replace_window(db, fresh, end, miswired_s.get(end, {}))
                    if time.monotonic() >= until:
                        break

    def stale_verdict(self, start: float, end: float) -> float | None:
        """The newest time in (start, end] with verdicts that this restatement has not made."""
        query = f"SELECT max(time) FROM compliance WHERE {WITHIN} AND restated IS NOT ?"
        return float(self._store.number(query, self._bus, start, end, self._restated)) or None

    def replace_verdicts(self, end: float, rows: Sequence[Compliance]) -> None:
        with self._store.transaction() as db:
            self._replace(db, RestatedSpan(COMPLIANCE, self._bus, end - WINDOW_S, end), rows)

    def _replace_window(
        self, db: sqlite3.Connection, fresh: StoreReader, end: float, miswired_s: Mapping[str, float]
    ) -> None:
        """Its rolling windows get no successors, as hindsight makes none."""
        within = (self._bus, end - WINDOW_S, end)
        for table in RESTATED:
            if table is not COMPLIANCE:
                self._replace(db, RestatedSpan(table, *within), fresh.rows(table, *within))
        db.execute(f"DELETE FROM restated_wiring WHERE {WITHIN}", within)
        faults = [(self._bus, end, *fault) for fault in miswired_s.items()]
        db.executemany("INSERT INTO restated_wiring VALUES (?, ?, ?, ?)", faults)

    def _replace(self, db: sqlite3.Connection, span: RestatedSpan, rows: Sequence[Any]) -> None:
        table, *within = span
        columns, old = quoted(("seq", *table.columns)), f'FROM "{table.name}" WHERE {WITHIN}'
        db.execute(
            f'INSERT INTO "{table.superseded}" (superseded, {columns}) SELECT ?, {columns} {old}',
            (self._restated, *within),
        )
        db.execute(f"DELETE {old}", within)
        if table in PUBLISHED:
            rows = [row._replace(restated=self._restated) for row in rows]
            db.execute(
                "INSERT INTO restated_span (source, bus, start, time) VALUES (?, ?, ?, ?)",
                (table.name, *within),
            )
        insert(db, table, rows)
