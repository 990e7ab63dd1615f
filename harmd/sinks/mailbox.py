"""What one notifier has yet to be told: a cursor over the alerts, and a note of each alert that stands.

A note says whether the notifier was told of the alert, or it is held back. So a `cleared` goes only where
its `raised` went, and a held alert goes out once nothing mutes it.
"""

from collections.abc import Callable, Collection
from typing import NamedTuple

from harmd.engine.results import Alert
from harmd.sinks.store import Store, StoreReader
from harmd.sinks.tables import ALERT

_SAME = 'notifier = ? AND bus = ? AND party = ? AND kind = ? AND "order" = ?'
_LATEST = 'SELECT max(seq) FROM alert GROUP BY bus, party, kind, "order"'

Muted = Callable[[Alert, float], bool]  # whether a mute covers the alert at that time


class Notice(NamedTuple):
    seq: int
    alert: Alert
    held: bool = False  # it is told late


class Waiting(NamedTuple):
    pending: int  # at most: filters and mutes are applied when an alert's turn comes
    held: int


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


class Mailbox:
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

    def waiting(self) -> Waiting:
        return Waiting(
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
