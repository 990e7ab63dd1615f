"""Reads and writes the SQLite store. Its errors come as RunError, with the way out."""

import math
import shutil
import sqlite3
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from harmd.core.errors import RunError
from harmd.core.results import WINDOW_S, Contribution, Results, Window
from harmd.store import schema
from harmd.store.schema import CONTRIBUTION, INDICES, LIVE, PAIR, SURVEY, TABLES, THEVENIN, WINDOW, Row, Table

STORE_FILE = "harmd.sqlite"
BUSY_TIMEOUT_S = 10
VERIFIED_BYTES = 256 * 2**20  # reading a larger store through would hold up the start for too long
LOG_BYTES = 16 * 2**20  # the write-ahead log shrinks back to this
FULL_BELOW_BYTES = 2**20
ROWS_AT_ONCE = 16  # saves a quarter of a write's time, and stays within an old SQLite's 999 values

_WAYS_OUT = {
    sqlite3.SQLITE_FULL: "Its disk is full. Free some space.",
    sqlite3.SQLITE_BUSY: "Close the other program that is writing to it.",
    sqlite3.SQLITE_CORRUPT: "Restore it from a backup, or move it away to start a new one.",
    sqlite3.SQLITE_NOTADB: "Restore it from a backup, or move it away to start a new one.",
}

# Rows go to SQLite as they are, and it would take any of numpy's numbers but float64 for a blob.
for _code in "?" + np.typecodes["AllInteger"] + "ef":
    sqlite3.register_adapter(np.dtype(_code).type, lambda number: number.item())


class Checkpoint(NamedTuple):
    """The engine's state for one bus."""

    reading_time: float | None  # of the newest reading in it
    snapshot: bytes


class StoreReader:
    """A read-only view, which never holds up the writer. Use it from one thread at a time."""

    _mode = "ro"

    def __init__(self, path: Path) -> None:
        self.path = path
        with self._explained():
            address = f"{path.absolute().as_uri()}?mode={self._mode}"
            self._db = sqlite3.connect(
                address, uri=True, timeout=BUSY_TIMEOUT_S, isolation_level=None, check_same_thread=False
            )
            try:
                self._prepare(schema.checked_version(self._db, path))
            except BaseException:
                self._db.close()
                raise

    def _prepare(self, version: int) -> None:
        if 0 < version < schema.FORMAT_VERSION:
            raise RunError(f"{self.path}: the store has an older format. `harmd run` will upgrade it.")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._db.close()

    def rows(
        self,
        table: Table[Row],
        bus: str,
        start: float = -math.inf,
        end: float = math.inf,
        *,
        last: int | None = None,
        **equal: str | int | bool,
    ) -> list[Row]:
        """A bus's rows in (start, end], oldest first: all, or the `last` few. `equal` filters by column."""
        if unknown := equal.keys() - table.columns.keys():
            raise KeyError(f"{table.name} has no column {unknown.pop()}")
        filters = "".join(f' AND "{name}" = ?' for name in equal)
        found = self._select(
            table,
            f"bus = ? AND time > ? AND time <= ?{filters} ORDER BY time DESC, seq DESC LIMIT ?",
            (bus, start, end, *equal.values(), -1 if last is None else last),
        )
        return [row for _, row in reversed(found)]

    def latest(self, table: Table[Row], bus: str) -> list[Row]:
        """The rows that carry the time last written for a bus: the greatest, unless a clock went back."""
        where = "bus = ? AND time = (SELECT time FROM newest WHERE bus = ? AND source = ?) ORDER BY seq"
        return [row for _, row in self._select(table, where, (bus, bus, table.name))]

    def latest_window(self, bus: str) -> Window | None:
        return next(iter(self.latest(WINDOW, bus)), None)

    def latest_live(self, bus: str) -> list[Contribution]:
        return self.latest(LIVE, bus)

    def after(self, table: Table[Row], seq: int, limit: int) -> list[tuple[int, Row]]:
        """Rows of all buses in the order they were written, each with its sequence number."""
        return self._select(table, "seq > ? ORDER BY seq LIMIT ?", (seq, limit))

    def last_of(self, table: Table[Row], first: int, last: int, limit: int) -> list[tuple[int, Row]]:
        """As `after`, but the last few of those whose sequence numbers lie from `first` to `last`."""
        return self._select(table, "seq BETWEEN ? AND ? ORDER BY seq DESC LIMIT ?", (first, last, limit))[
            ::-1
        ]

    def records(self, query: str, *values: object) -> list[Any]:
        with self._explained():
            return self._db.execute(query, values).fetchall()

    def number(self, query: str, *values: object) -> int:
        """The one integer that a query gives, or 0 if it gives none."""
        found = self.records(query, *values)
        return int(found[0][0] or 0) if found else 0

    def _select(self, table: Table[Row], where: str, values: Sequence[object]) -> list[tuple[int, Row]]:
        with self._explained():
            names = schema.stored_columns(self._db, table)
            if not names:
                return []
            statement = f'SELECT seq, {schema.quoted(names)} FROM "{table.name}" WHERE {where}'
            records = self._db.execute(statement, values).fetchall()
        make: Any = table.row
        found = [(record[0], make(*record[1:])) for record in records]
        for flag in (name for name in names if table.columns[name] is bool):
            found = [(seq, row._replace(**{flag: bool(getattr(row, flag))})) for seq, row in found]
        return found

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            code = getattr(error, "sqlite_errorcode", 0) & 0xFF
            with suppress(OSError):  # SQLite reports some effects of a full disk as other errors
                unclear = code in (sqlite3.SQLITE_IOERR, sqlite3.SQLITE_CANTOPEN)
                if unclear and shutil.disk_usage(self.path.parent).free < FULL_BELOW_BYTES:
                    code = sqlite3.SQLITE_FULL
            way_out = _WAYS_OUT.get(code, "Check that its folder exists, its permissions and its disk.")
            raise RunError(f"{self.path}: the store cannot be used: {error}. {way_out}") from error


class Store(StoreReader):
    """The writer. It creates the store, or upgrades it."""

    _mode = "rwc"

    def _prepare(self, version: int) -> None:
        self._verify()
        self._db.execute("PRAGMA journal_mode = WAL")
        self._db.execute(f"PRAGMA journal_size_limit = {LOG_BYTES}")
        self._db.execute("PRAGMA secure_delete = OFF")  # some builds would write every freed page again
        self._db.execute("PRAGMA synchronous = FULL")  # a commit must outlast a power cut
        with self.transaction() as db:
            schema.upgrade(db, version)

    def _verify(self) -> None:
        """Writing to a damaged file could destroy what can still be rescued from it."""
        if self.path.stat().st_size > VERIFIED_BYTES:
            return
        (damage,) = self._db.execute("PRAGMA quick_check(1)").fetchone()
        if damage != "ok":
            cause, way_out = damage.splitlines()[-1], _WAYS_OUT[sqlite3.SQLITE_CORRUPT]
            raise RunError(f"{self.path}: the store is damaged: {cause}. {way_out}")

    @contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        with self._explained(), self._db:
            self._db.execute("BEGIN IMMEDIATE")
            yield self._db

    def write(
        self,
        results: Results,
        checkpoints: Mapping[str, Checkpoint] | None = None,
        entries: Mapping[str, bytes] | None = None,
    ) -> None:
        """Save results with the checkpoints and journal entries behind them, by bus: all or nothing.

        A stored row is never changed, and a stored window gains no rows. A checkpoint ends its bus's journal.
        """
        with self.transaction() as db:
            stored = 'SELECT 1 FROM "window" WHERE time = ? AND bus = ?'
            closed = {row[:2] for row in results.windows if self.number(stored, float(row.time), row.bus)}
            for table in TABLES:
                if not (rows := table.rows_in(results)):
                    continue
                newest = {row.bus: row.time for row in rows}
                db.executemany(
                    "REPLACE INTO newest VALUES (?, ?, ?)", [(b, table.name, t) for b, t in newest.items()]
                )
                if closed and table in (CONTRIBUTION, THEVENIN):
                    rows = [row for row in rows if (row.time, row.bus) not in closed]
                elif table in (LIVE, PAIR, INDICES, SURVEY):
                    rows = self._not_restated(rows)
                insert(db, table, rows)
            for bus, checkpoint in (checkpoints or {}).items():
                db.execute("DELETE FROM journal WHERE bus = ?", (bus,))
                db.execute("REPLACE INTO checkpoint VALUES (?, ?, ?)", (bus, *checkpoint))
            db.executemany("INSERT INTO journal (bus, entry) VALUES (?, ?)", (entries or {}).items())

    def _not_restated(self, rows: list[Any]) -> list[Any]:
        """After a crash the journal gives its rows again, which must not undo a restatement."""
        query = 'SELECT 1 FROM "window" WHERE bus = ? AND time = ? AND restated IS NOT NULL'
        windows = [(row.bus, math.ceil(row.time / WINDOW_S) * WINDOW_S) for row in rows]
        restated = {window for window in set(windows) if self.number(query, *window)}
        return [row for row, window in zip(rows, windows, strict=True) if window not in restated]

    def journal(self, bus: str) -> list[bytes]:
        """The entries since the bus's checkpoint, oldest first."""
        with self._explained():
            found = self._db.execute("SELECT entry FROM journal WHERE bus = ? ORDER BY seq", (bus,))
            return [entry for (entry,) in found.fetchall()]

    def checkpoint(self, bus: str) -> Checkpoint | None:
        with self._explained():
            found = self._db.execute("SELECT reading_time, snapshot FROM checkpoint WHERE bus = ?", (bus,))
            return next((Checkpoint(*record) for record in found.fetchall()), None)


class BulkStore(Store):
    """A new store that is thrown away if the replay fails, and so needs no journal."""

    def _prepare(self, version: int) -> None:
        self._db.execute("PRAGMA journal_mode = OFF")
        self._db.execute("PRAGMA synchronous = OFF")
        with self.transaction() as db:
            schema.upgrade(db, version)


def insert(db: sqlite3.Connection, table: Table[Row], rows: Sequence[Row]) -> None:
    """In their order, and without those whose key is taken."""
    columns, blanks = schema.quoted(table.columns), ", ".join("?" * len(table.columns))

    def statement(count: int) -> str:
        values = ", ".join([f"({blanks})"] * count)
        return f'INSERT INTO "{table.name}" ({columns}) VALUES {values} ON CONFLICT DO NOTHING'

    starts = range(0, len(rows) - ROWS_AT_ONCE + 1, ROWS_AT_ONCE)
    if batches := [list(chain(*rows[start : start + ROWS_AT_ONCE])) for start in starts]:
        db.executemany(statement(ROWS_AT_ONCE), batches)
    db.executemany(statement(1), rows[len(batches) * ROWS_AT_ONCE :])
