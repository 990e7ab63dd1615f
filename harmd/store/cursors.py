"""What each receiver has yet to get, kept as a cursor over the store's rows and not as a second copy.

A cursor moves only once the receiver has confirmed. So nothing is lost while a receiver is down, and after a
crash the last message may be sent twice.

`Outbox` is InfluxDB's: a cursor over each table. A repeat does no harm, as points are keyed by tags and time.

`Mailbox` is one notifier's: a cursor over the alerts, and a note of each alert that stands. The note says
whether the notifier was told of the alert, or it is held back. So a `cleared` goes only where its `raised`
went, and a held alert goes out once nothing mutes it.
"""

from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

from harmd.core.results import Alert
from harmd.store.database import Store, StoreReader
from harmd.store.schema import ALERT, PUBLISHED, Table

_SAME = 'notifier = ? AND bus = ? AND party = ? AND kind = ? AND "order" = ?'
_LATEST = 'SELECT max(seq) FROM alert GROUP BY bus, party, kind, "order"'

Muted = Callable[[Alert, float], bool]  # whether a mute covers the alert at that time


class OutboxDepth(NamedTuple):
    pending: int  # rows, at most: it is reckoned from sequence numbers, which can have gaps
    set_aside: int


class Outbox:
    """The rows that one InfluxDB `destination` has yet to confirm."""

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

    def depth(self) -> OutboxDepth:
        pending = sum(
            max(self._store.number(f'SELECT max(seq) FROM "{table.name}"') - self._cursor(table), 0)
            for table in PUBLISHED
        )
        refused = self._store.number(
            "SELECT count(*) FROM set_aside WHERE destination = ?", self._destination
        )
        return OutboxDepth(pending, refused)

    def _cursor(self, table: Table[Any]) -> int:
        query = "SELECT seq FROM outbox WHERE destination = ? AND source = ?"
        return self._store.number(query, self._destination, table.name)


class Notice(NamedTuple):
    seq: int
    alert: Alert
    held: bool = False  # it is told late


class MailboxDepth(NamedTuple):
    pending: int  # at most: filters and mutes are applied when an alert's turn comes
    held: int


class Mailbox:
    """The alerts that one notifier `wants` and has yet to confirm."""

    def __init__(self, store: Store, notifier: str, wants: Callable[[Alert], bool]) -> None:
        self._store = store
        self._notifier = notifier
        self._wants = wants

    def next(self, muted: Muted, now: float) -> Notice | None:
        """What to send now. It is given again until it is settled."""
        while rows := self._store.after(ALERT, self._cursor(), 1):
            ((seq, alert),) = rows
            told, held = self._noted(alert, told=True), self._noted(alert, told=False)
            # An alert's own time counts too, or a receiver that was down would get a past mute's alerts.
            audible = self._wants(alert) and not (muted(alert, now) or muted(alert, alert.time))
            if audible if alert.state == "raised" else told:
                return Notice(seq, alert)
            if audible and held:  # it outlasted its mute
                return Notice(held, _alert_at(self._store, held), held=True)
            self._record(seq, alert, told=bool(told))
        return self._released(muted, now)

    def settle(self, notice: Notice) -> None:
        """The receiver has confirmed it."""
        self._record(notice.seq, notice.alert, told=True)

    def depth(self) -> MailboxDepth:
        return MailboxDepth(
            self._store.number("SELECT count(*) FROM alert WHERE seq > ?", self._cursor()),
            self._store.number("SELECT count(*) FROM notice WHERE notifier = ? AND NOT told", self._notifier),
        )

    def _released(self, muted: Muted, now: float) -> Notice | None:
        query, seq = "SELECT min(seq) FROM notice WHERE notifier = ? AND NOT told AND seq > ?", 0
        while seq := self._store.number(query, self._notifier, seq):
            alert = _alert_at(self._store, seq)
            if not self._wants(alert):
                self._record(seq, alert, told=False)
            elif not muted(alert, now):
                return Notice(seq, alert, held=True)
        return None

    def _record(self, seq: int, alert: Alert, told: bool) -> None:
        with self._store.transaction() as db:
            db.execute("UPDATE notifier SET seq = max(seq, ?) WHERE name = ?", (seq, self._notifier))
            if alert.state == "raised" and (told or self._wants(alert)):
                db.execute("REPLACE INTO notice VALUES (?, ?, ?, ?, ?, ?, ?)", (*self._key(alert), seq, told))
            else:
                db.execute(f"DELETE FROM notice WHERE {_SAME}", self._key(alert))

    def _noted(self, alert: Alert, told: bool) -> int:
        """The sequence number of the `raised` that stands for the same thing, or 0."""
        return self._store.number(
            f"SELECT seq FROM notice WHERE {_SAME} AND told = ?", *self._key(alert), told
        )

    def _key(self, alert: Alert) -> tuple[str, ...]:
        return self._notifier, alert.bus, alert.party, alert.kind, alert.order

    def _cursor(self) -> int:
        return self._store.number("SELECT seq FROM notifier WHERE name = ?", self._notifier)


def enrol(store: Store, notifiers: Collection[str], buses: Collection[str]) -> None:
    """Forget all other notifiers. A new one starts from now, with the alerts that stand on `buses`."""
    with store.transaction() as db:
        known = {name for (name,) in db.execute("SELECT name FROM notifier")}
        for name in known - set(notifiers):
            db.execute("DELETE FROM notifier WHERE name = ?", (name,))
            db.execute("DELETE FROM notice WHERE notifier = ?", (name,))
        for name in set(notifiers) - known:
            db.execute("INSERT INTO notifier SELECT ?, coalesce(max(seq), 0) FROM alert", (name,))
            db.executemany(
                'INSERT INTO notice SELECT ?, bus, party, kind, "order", seq, 0 FROM alert '
                f"WHERE bus = ? AND state = 'raised' AND seq IN ({_LATEST})",
                [(name, bus) for bus in ("", *buses)],
            )


def last_alert(store: StoreReader, bus: str, kind: str) -> Alert | None:
    """The one written last, whatever the clock said."""
    seq = store.number("SELECT max(seq) FROM alert WHERE bus = ? AND kind = ?", bus, kind)
    return _alert_at(store, seq) if seq else None


def _alert_at(store: StoreReader, seq: int) -> Alert:
    return store.after(ALERT, seq - 1, 1)[0][1]
