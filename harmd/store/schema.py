"""The store's format: its tables, its version, and the way from older versions.

There is one table for each kind of result row, which InfluxDB names and keys in the same way. Its columns
come from the row type's fields. So a new column needs only a field with a default, and a new kind of row one
entry here. A table that can be restated has a twin for its superseded rows. The others are bookkeeping.
"""

import sqlite3
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar, get_args, get_origin, get_type_hints

from harmd.core.errors import RunError
from harmd.core.results import (
    Alert,
    Compliance,
    Contribution,
    Indices,
    Pair,
    Results,
    Survey,
    Thevenin,
    Window,
)

APPLICATION_ID = int.from_bytes(b"hrmd")
FORMAT_VERSION = 1

# Each takes a store from the version that is its key to the next, inside one transaction. New tables and
# columns need none, as `upgrade` adds them.
MIGRATIONS: dict[int, Callable[[sqlite3.Connection], None]] = {}

Row = TypeVar("Row", bound=NamedTuple)


@dataclass(frozen=True)
class Table(Generic[Row]):
    """`name` is both the store's table and InfluxDB's measurement."""

    name: str
    attribute: str  # of Results
    row: type[Row]
    key: tuple[str, ...]  # what tells apart the rows of one bus and time

    @cached_property
    def columns(self) -> dict[str, type]:
        """Each column's plain type: bool, int, float, str or bytes."""
        return {name: _plain_type(hint) for name, hint in get_type_hints(self.row).items()}

    @property
    def superseded(self) -> str:
        """The table to which a restatement moves the rows that it replaces."""
        return f"superseded_{self.name}"

    def rows_in(self, results: Results) -> list[Row]:
        rows: list[Row] = getattr(results, self.attribute)
        return rows


def _plain_type(hint: Any) -> type:
    """The type behind `X`, `X | None` or a Literal."""
    first = get_args(hint)[0] if get_origin(hint) else hint
    return first if isinstance(first, type) else type(first)


CONTRIBUTION = Table("contribution", "contributions", Contribution, ("party", "phase", "order"))
LIVE = Table("contribution_live", "live", Contribution, ("party", "phase", "order"))
THEVENIN = Table("thevenin", "thevenin", Thevenin, ("party", "component", "order"))
PAIR = Table("pair", "pairs", Pair, ("used_for",))
ALERT = Table("alert", "alerts", Alert, ("party", "kind", "order"))
WINDOW = Table("window", "windows", Window, ())
COMPLIANCE = Table("compliance", "compliance", Compliance, ("party", "standard", "quantity", "statistic"))
INDICES = Table("indices", "indices", Indices, ("party", "phase"))
SURVEY = Table("survey", "surveys", Survey, ("party",))

# These go to InfluxDB and the API.
PUBLISHED: tuple[Table[Any], ...] = (ALERT, CONTRIBUTION, THEVENIN, PAIR, LIVE, WINDOW, INDICES, COMPLIANCE)
TABLES: tuple[Table[Any], ...] = (*PUBLISHED, SURVEY)
RESTATED = tuple(table for table in TABLES if table is not ALERT)

WITHIN = "bus = ? AND time > ? AND time <= ?"

_SQL_TYPES: dict[type, str] = {bool: "INTEGER", int: "INTEGER", float: "REAL", str: "TEXT", bytes: "BLOB"}
_BOOKKEEPING = (
    "checkpoint (bus TEXT PRIMARY KEY, reading_time REAL, snapshot BLOB NOT NULL)",
    "journal (seq INTEGER PRIMARY KEY, bus TEXT NOT NULL, entry BLOB NOT NULL)",
    "newest (bus TEXT, source TEXT, time REAL NOT NULL, PRIMARY KEY (bus, source)) WITHOUT ROWID",
    'notice (notifier TEXT, bus TEXT, party TEXT, kind TEXT, "order" TEXT, seq INTEGER NOT NULL, '
    'told INTEGER NOT NULL, PRIMARY KEY (notifier, bus, party, kind, "order")) WITHOUT ROWID',
    "notifier (name TEXT PRIMARY KEY, seq INTEGER NOT NULL)",
    "outbox (destination TEXT, source TEXT, seq INTEGER NOT NULL, PRIMARY KEY (destination, source))",
    "provenance (seq INTEGER PRIMARY KEY, bus TEXT, version TEXT, settings TEXT, after_window INTEGER)",
    "refused (destination TEXT, source TEXT, first INTEGER NOT NULL, last INTEGER, reason TEXT, "
    "PRIMARY KEY (destination, source, last)) WITHOUT ROWID",
    "sent_ahead (destination TEXT, source TEXT, first INTEGER NOT NULL, last INTEGER, "
    "PRIMARY KEY (destination, source, last)) WITHOUT ROWID",
    "restated_sent (destination TEXT PRIMARY KEY, seq INTEGER NOT NULL, refusal TEXT)",
    "restated_span (seq INTEGER PRIMARY KEY AUTOINCREMENT, source TEXT, bus TEXT, start REAL, time REAL)",
    "restated_wiring (bus TEXT, time REAL, party TEXT, seconds REAL, PRIMARY KEY (bus, time, party))",
    "set_aside (destination TEXT, source TEXT, seq INTEGER, reason TEXT)",
)

# The first release noted each refused row in `set_aside`. Consecutive ones make a span, of a batch at most.
_SET_ASIDE_AS_SPANS = (
    "REPLACE INTO refused SELECT destination, source, min(seq), max(seq), coalesce(min(reason), '') FROM "
    "(SELECT *, seq - dense_rank() OVER (PARTITION BY destination, source ORDER BY seq) AS span "
    "FROM set_aside) GROUP BY destination, source, span, seq / 5000"
)


def quoted(names: Iterable[str]) -> str:
    """A list of columns for a statement. Some, such as "order", are keywords."""
    return ", ".join(f'"{name}"' for name in names)


def stored_columns(db: sqlite3.Connection, table: Table[Any]) -> list[str]:
    """Those of the table's columns that this store has. An older one may lack some, or all."""
    present = _column_names(db, table.name)
    return [name for name in table.columns if name in present]


def _column_names(db: sqlite3.Connection, table_name: str) -> set[str]:
    return {name for (name,) in db.execute("SELECT name FROM pragma_table_info(?)", (table_name,))}


def checked_version(db: sqlite3.Connection, path: Path) -> int:
    """The store's format, which is 0 for an empty file."""
    owner, version, objects = db.execute(
        "SELECT *, (SELECT count(*) FROM sqlite_master) FROM pragma_application_id, pragma_user_version"
    ).fetchone()
    if objects and owner != APPLICATION_ID:
        raise RunError(f"{path}: this database is not a harmd store. Move it away, or choose another folder.")
    if version > FORMAT_VERSION:
        raise RunError(
            f"{path}: the store has format {version}, and this harmd reads up to {FORMAT_VERSION}. "
            "Upgrade harmd, or choose another folder."
        )
    return int(version)


def upgrade(db: sqlite3.Connection, version: int) -> None:
    """Bring a store of any earlier version, or an empty one, to today's format."""
    for step in range(version or FORMAT_VERSION, FORMAT_VERSION):
        MIGRATIONS[step](db)
    for definition in _BOOKKEEPING:
        db.execute(f"CREATE TABLE IF NOT EXISTS {definition}")
    db.execute(_SET_ASIDE_AS_SPANS)
    db.execute("DELETE FROM set_aside")
    db.execute("CREATE INDEX IF NOT EXISTS journal_bus ON journal (bus)")
    for table in TABLES:
        _complete(db, table)
    for table in RESTATED:
        twin = table.superseded
        db.execute(f'CREATE TABLE IF NOT EXISTS "{twin}" (seq INTEGER PRIMARY KEY, superseded REAL NOT NULL)')
        _add_columns(db, table, twin)
        db.execute(f'CREATE INDEX IF NOT EXISTS "{twin}_time" ON "{twin}" (bus, time)')
    db.execute(f"PRAGMA application_id = {APPLICATION_ID}")
    db.execute(f"PRAGMA user_version = {FORMAT_VERSION}")


def _complete(db: sqlite3.Connection, table: Table[Any]) -> None:
    # The outbox's cursors count on `seq` never being used twice, even after rows are deleted.
    db.execute(f'CREATE TABLE IF NOT EXISTS "{table.name}" (seq INTEGER PRIMARY KEY AUTOINCREMENT)')
    _add_columns(db, table, table.name)
    key = quoted(("bus", "time", *table.key))
    db.execute(f'CREATE UNIQUE INDEX IF NOT EXISTS "{table.name}_key" ON "{table.name}" ({key})')


def _add_columns(db: sqlite3.Connection, table: Table[Any], table_name: str) -> None:
    present = _column_names(db, table_name)
    for name, kind in table.columns.items():
        if name not in present:
            (default,) = db.execute("SELECT quote(?)", (table.row._field_defaults.get(name),)).fetchone()
            db.execute(f'ALTER TABLE "{table_name}" ADD COLUMN "{name}" {_SQL_TYPES[kind]} DEFAULT {default}')
