"""What each receiver has yet to get, kept as a cursor over the store's rows and not as a second copy.

A cursor moves only once the receiver has confirmed. So nothing is lost while a receiver is down, and after a
crash the last message may be sent twice.

`Outbox` is InfluxDB's: a cursor over each table, up to which all rows are settled. The newest rows go first,
so it also notes the spans settled beyond the cursor (`sent_ahead`), and those set aside (`refused`, where a
span without a reason is to go again). A repeat does no harm, as points are keyed by tags and time. Nor does
the order, as a table holds one row for each point: a row that replaces another takes a new sequence number,
and the earlier one must leave the table. A restatement also notes its spans of time, whose points are deleted
and whose rows then go again.

`Mailbox` is one notifier's: a cursor over the alerts, and a note of each alert that stands. The note says
whether the notifier was told of the alert, or it is held back. So a `cleared` goes only where its `raised`
went, and a held alert goes out once nothing mutes it.
"""

import sqlite3
from collections.abc import Callable, Collection, Iterable, Mapping
from itertools import pairwise
from typing import Any, NamedTuple

from harmd.core.results import Alert
from harmd.store.database import Store, StoreReader
from harmd.store.schema import ALERT, PUBLISHED, WITHIN, Table

_PLACE = "destination = ? AND source = ?"
_NOT_DELETED = "restated_span WHERE seq > coalesce((SELECT seq FROM restated_sent WHERE destination = ?), 0)"
_SAME = 'notifier = ? AND bus = ? AND party = ? AND kind = ? AND "order" = ?'
_LATEST = 'SELECT max(seq) FROM alert GROUP BY bus, party, kind, "order"'

Muted = Callable[[Alert, float], bool]  # whether a mute covers the alert at that time


class OutboxDepth(NamedTuple):
    pending: int  # rows, at most: it is reckoned from sequence numbers, which can have gaps
    set_aside: int  # at most too: a span counts in full until its last row is deleted


class Batch(NamedTuple):
    rows: list[tuple[int, Any]]  # each with its sequence number
    spans: list[tuple[int, int]]  # the first and last numbers that it settles, with those of deleted rows


class RefusedPoints(NamedTuple):
    measurement: str
    points: int
    reason: str  # of the newest


class RestatedSpan(NamedTuple):
    """The rows of one table and bus in (start, end]."""

    table: Table[Any]
    bus: str
    start: float
    end: float


def still_stored(table: Table[Any]) -> str:
    """The condition that a span in `refused` has a row left."""
    return f'EXISTS (SELECT 1 FROM "{table.name}" WHERE seq BETWEEN refused.first AND refused.last)'


class Outbox:
    """The rows that one InfluxDB `destination` has yet to confirm."""

    def __init__(self, store: Store, destination: str) -> None:
        self._store = store
        self._destination = destination

    def peek(self, table: Table[Any], limit: int) -> Batch:
        """The newest unsent rows of a table, or else those to go again. It is given until it is settled."""
        if unsent := self._unsent(table):
            first, last = unsent[-1]
            rows = self._store.last_of(table, first, last, limit)
            return Batch(rows, [(rows[0][0] if len(rows) == limit else first, last)])
        batch = Batch([], [])
        again = (
            f"SELECT first, last FROM refused WHERE {_PLACE} AND reason IS NULL ORDER BY last DESC LIMIT ?"
        )
        for first, last in self._store.records(again, self._destination, table.name, limit):
            if batch.rows and len(batch.rows) + last - first >= limit:
                break
            batch.rows[:0] = self._store.last_of(table, first, last, last - first + 1)
            batch.spans.append((first, last))
        return batch

    def settle(self, table: Table[Any], spans: list[tuple[int, int]], refused: Mapping[int, str]) -> None:
        """A batch is done with. `refused` gives the reason for each of its rows that is set aside."""
        place = (self._destination, table.name)
        with self._store.transaction() as db:
            db.executemany(
                f"DELETE FROM refused WHERE {_PLACE} AND last BETWEEN ? AND ?", [place + s for s in spans]
            )
            db.executemany(
                "INSERT INTO refused VALUES (?, ?, ?, ?, ?)",
                [(*place, first, last, refused[last]) for first, last in _joined((n, n) for n in refused)],
            )
            self._note_settled(db, table, [*self._settled(table), *spans])

    def to_delete(self) -> tuple[int, list[RestatedSpan]]:
        """A number for `settle_deleted`, and where superseded points may be. Spans that touch are joined."""
        query = f"SELECT source, bus, start, time, seq FROM {_NOT_DELETED} ORDER BY 1, 2, 3"
        notes, tables = self._store.records(query, self._destination), {each.name: each for each in PUBLISHED}
        spans: list[RestatedSpan] = []
        for source, bus, start, end, _ in notes:
            if spans and spans[-1][:2] == (tables[source], bus) and start <= spans[-1].end:
                spans[-1] = spans[-1]._replace(end=end)
            else:
                spans.append(RestatedSpan(tables[source], bus, start, end))
        return max((seq for *_, seq in notes), default=0), spans

    def settle_deleted(self, seq: int, spans: Iterable[RestatedSpan], refusal: str) -> None:
        """Their rows are to go, even those that went before. `refusal` is why nothing was deleted, if so."""
        with self._store.transaction() as db:
            for table, *within in spans:
                query = f'SELECT min(seq), max(seq) FROM "{table.name}" WHERE {WITHIN}'
                low, high = db.execute(query, within).fetchone()
                if low is not None:
                    settled = self._settled(table)
                    before = [(first, min(last, low - 1)) for first, last in settled if first < low]
                    after = [(max(first, high + 1), last) for first, last in settled if last > high]
                    self._note_settled(db, table, before + after)
            values = (self._destination, seq, refusal or self.refusal_to_delete())
            db.execute("REPLACE INTO restated_sent VALUES (?, ?, ?)", values)

    def refusal_to_delete(self) -> str:
        """The last since a restatement began, if any."""
        query = "SELECT refusal FROM restated_sent WHERE destination = ?"
        return "".join(text for (text,) in self._store.records(query, self._destination))

    def depth(self) -> OutboxDepth:
        pending, set_aside = self._store.number(f"SELECT count(*) FROM {_NOT_DELETED}", self._destination), 0
        for table in PUBLISHED:
            pending += sum(last - first + 1 for first, last in self._unsent(table))
            pending += self._count(table, "reason IS NULL")
            set_aside += self._count(table, "reason IS NOT NULL")
        return OutboxDepth(pending, set_aside)

    def refusals(self) -> list[RefusedPoints]:
        """What is set aside, by measurement."""
        newest = (
            f"SELECT reason FROM refused WHERE {_PLACE} AND reason IS NOT NULL ORDER BY last DESC LIMIT 1"
        )
        return [
            RefusedPoints(table.name, points, reason)
            for table in PUBLISHED
            if (points := self._count(table, "reason IS NOT NULL"))
            for (reason,) in self._store.records(newest, self._destination, table.name)
        ]

    def resend(self) -> int:
        """Make the points that are set aside pending again, and say how many."""
        return self._release("UPDATE refused SET reason = NULL")

    def give_up(self) -> int:
        """Forget that points are set aside, and say how many. Their rows stay in the store."""
        return self._release("DELETE FROM refused")

    def _release(self, change: str) -> int:
        with self._store.transaction() as db:
            points = self.depth().set_aside
            db.execute(f"{change} WHERE destination = ? AND reason IS NOT NULL", (self._destination,))
        return points

    def _count(self, table: Table[Any], condition: str) -> int:
        query = f"SELECT sum(last - first + 1) FROM refused WHERE {_PLACE} AND {condition}"
        return self._store.number(f"{query} AND {still_stored(table)}", self._destination, table.name)

    def _settled(self, table: Table[Any]) -> list[tuple[int, int]]:
        place = (self._destination, table.name)
        cursor = self._store.number(f"SELECT seq FROM outbox WHERE {_PLACE}", *place)
        ahead = self._store.records(f"SELECT first, last FROM sent_ahead WHERE {_PLACE}", *place)
        return _joined([(0, cursor), *ahead])

    def _note_settled(self, db: sqlite3.Connection, table: Table[Any], spans: list[tuple[int, int]]) -> None:
        place = (self._destination, table.name)
        (_, cursor), *ahead = _joined(spans)
        db.execute("REPLACE INTO outbox VALUES (?, ?, ?)", (*place, cursor))
        db.execute(f"DELETE FROM sent_ahead WHERE {_PLACE}", place)
        db.executemany("INSERT INTO sent_ahead VALUES (?, ?, ?, ?)", [place + span for span in ahead])

    def _unsent(self, table: Table[Any]) -> list[tuple[int, int]]:
        end = self._store.number(f'SELECT max(seq) FROM "{table.name}"') + 1
        spans = _joined([*self._settled(table), (end, end)])
        return [(last + 1, first - 1) for (_, last), (first, _) in pairwise(spans) if first <= end]


def _joined(spans: Iterable[tuple[int, int]]) -> list[tuple[int, int]]:
    """In order, with those that overlap or touch made one."""
    joined: list[tuple[int, int]] = []
    for first, last in sorted(spans):
        if joined and first <= joined[-1][1] + 1:
            joined[-1] = (joined[-1][0], max(joined[-1][1], last))
        else:
            joined.append((first, last))
    return joined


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
