"""Empties the store's outbox into InfluxDB, and raises the `stuck_outbox` alert when that stalls.

The newest rows go first, and a failed write is tried again for as long as it takes. Only a point that the
server refuses for its own fault is set aside, so that it cannot hold up the rest. That is a problem of health
until `harmd resend` sends it again or gives it up.
"""

import asyncio
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import structlog

from harmd.config import Settings
from harmd.config.outputs import InfluxSettings
from harmd.core.results import Alert, Results
from harmd.daemon.supervisor import Backoff, Worker, within
from harmd.redaction import redact
from harmd.sinks import influx
from harmd.sinks.influx import line
from harmd.store.cursors import Outbox, OutboxDepth, last_alert
from harmd.store.database import Store
from harmd.store.schema import PUBLISHED, Table

BATCH_LINES = 5000  # the size that InfluxDB's documentation advises
GIVE_WAY_S = 5.0  # the longest that a batch waits for an engine that is behind
KIND = "stuck_outbox"
REVIEW_S = 1.0  # between looks at whether that alert is due
MOST_BUSES_NAMED = 3  # enough to tell which process of a fleet it is
LOOK_S = 2.0  # between looks at whether a command has changed the store

log = structlog.get_logger()


class _Line(NamedTuple):
    seq: int
    time: float
    text: str


class _NotNowError(Exception):
    """The write failed through no fault of the points, so they are kept."""

    def __init__(self, reply: influx.Reply) -> None:
        self.reply = reply


class Delivery:
    """The task that sends. It gives way until the engine has `caught_up`, so windows are stored first."""

    def __init__(
        self, settings: InfluxSettings, store: Store, worker: Worker, caught_up: asyncio.Event | None = None
    ) -> None:
        self.backlog = OutboxDepth(0, 0)
        self._failure = ""  # why the last write failed
        self._failing_since = 0.0  # on the monotonic clock, while there is a failure
        self.emptied_at = -math.inf  # when nothing was last found pending, on the same clock
        self._trying_since: float | None = None
        self._settings = settings
        self._store = store
        self._outbox = Outbox(store, influx.destination(settings))
        self._worker = worker
        self._caught_up = caught_up
        self._batch_lines = BATCH_LINES
        self._data_version = 0
        self._news = asyncio.Event()
        self._resting = asyncio.Event()

    @property
    def problem(self) -> str:
        """Why points are not reaching InfluxDB, if any are not."""
        if not (count := self.backlog.set_aside):
            return self._failure
        return (
            f"{self._failure} Points refused and set aside: {count:,}. `harmd resend --list` says why, "
            "`harmd resend` sends them again, and `harmd resend --give-up` leaves them out for good."
        ).lstrip()

    @property
    def failing_s(self) -> float:
        """For how long writes have failed."""
        return time.monotonic() - self._failing_since if self._failure else 0.0

    @property
    def stalled_s(self) -> float:
        """For how long it has tried to deliver one batch of each table."""
        return 0.0 if self._trying_since is None else time.monotonic() - self._trying_since

    def wake(self) -> None:
        """There are new rows in the store."""
        self._news.set()
        if not self._failure:
            self._resting.clear()

    async def rested(self) -> None:
        """Wait until all is delivered, or the server has failed."""
        await self._resting.wait()

    async def run(self) -> None:
        backoff = Backoff()
        async with influx.connect(self._settings) as write:
            while True:
                await self._measure()
                if not self.backlog.pending:
                    self.emptied_at, self._trying_since = time.monotonic(), None
                    self._report("")
                if not self.backlog.pending and not self._news.is_set():
                    self._resting.set()
                    await self._wait_for_news()
                    continue
                if self._caught_up is not None:
                    await within(GIVE_WAY_S, self._caught_up.wait())
                self._trying_since = self._trying_since or time.monotonic()
                try:
                    await self._deliver_round(write)
                    self._report("")
                    self._trying_since = None
                    backoff.reset()
                except _NotNowError as failure:
                    self._report(failure.reply.explain(self._settings))
                    self._resting.set()
                    await within(max(backoff.next_s(), failure.reply.wait_s), self._hold_off())

    async def _hold_off(self) -> None:
        """Send nothing, but keep the outbox's depth up to date."""
        while True:
            await self._measure()
            await self._wait_for_news()

    async def _measure(self) -> None:
        self._news.clear()
        self._data_version = await self._read_data_version()
        self.backlog = await self._worker.call(self._outbox.depth)

    async def _wait_for_news(self) -> None:
        """From the daemon, or from another process that writes to the store."""
        while not await within(LOOK_S, self._news.wait()):
            if await self._read_data_version() != self._data_version:
                self.wake()

    async def _read_data_version(self) -> int:
        """SQLite changes it when another connection commits."""
        return await self._worker.call(self._store.number, "PRAGMA data_version")

    async def _deliver_round(self, write: influx.Write) -> None:
        """One batch of each table. A server that is full may still have room for the other tables' points."""
        await self._delete_superseded()
        full = None
        for table in PUBLISHED:
            try:
                await self._deliver_batch(write, table)
            except _NotNowError as failure:
                if not failure.reply.full:
                    raise
                full = full or failure
        if full:
            raise full

    async def _delete_superseded(self) -> None:
        """No write removes a point or empties a field. If the server will not delete, the rest goes on."""
        seq, spans = await self._worker.call(self._outbox.to_delete)
        refusal = ""
        for span in spans:
            reply = await influx.delete(self._settings, span)
            if reply.may_pass:
                raise _NotNowError(reply)
            if not reply.written:
                refusal = reply.explain(self._settings, "Allow these credentials to delete.")
                log.warning("InfluxDB keeps the points that a restatement superseded", cause=refusal)
                break
        if spans:
            await self._worker.call(self._outbox.settle_deleted, seq, spans, refusal)

    async def _deliver_batch(self, write: influx.Write, table: Table[Any]) -> None:
        lines, spans = await self._worker.call(self._next_lines, table)
        if not spans:
            return
        refused = await self._send(write, lines) if lines else {}
        await self._worker.call(self._outbox.settle, table, spans, refused)
        if refused:
            reason = next(iter(refused.values()))
            log.warning("points set aside", measurement=table.name, count=len(refused), reason=reason)

    def _next_lines(self, table: Table[Any]) -> tuple[list[_Line], list[tuple[int, int]]]:
        rows, spans = self._outbox.peek(table, self._batch_lines)
        return [_Line(seq, row.time, line(table, row)) for seq, row in rows], spans

    async def _send(self, write: influx.Write, lines: list[_Line]) -> dict[int, str]:
        """Returns the lines that were refused. If the reply does not tell which, halving finds them."""
        reply = await write("\n".join(each.text for each in lines))
        if reply.written:
            return {}
        if not reply.blames_points:
            raise _NotNowError(reply)
        if len(lines) == 1:
            if reply.too_large:  # the line was at fault, and not the size of the batches
                self._batch_lines = BATCH_LINES
            return {lines[0].seq: reply.explain(self._settings)}
        if dropped := reply.dropped([each.time for each in lines]):
            return dict.fromkeys((lines[at].seq for at in dropped), reply.explain(self._settings))
        half = len(lines) // 2
        if reply.too_large:
            self._batch_lines = min(self._batch_lines, half)
        return await self._send(write, lines[half:]) | await self._send(write, lines[:half])

    def _report(self, failure: str) -> None:
        if failure and failure != self._failure:
            log.warning("cannot write to InfluxDB; results are kept until it works", cause=failure)
        elif self._failure and not failure:
            log.info("writing to InfluxDB again")
        if not self._failure:
            self._failing_since = time.monotonic()
        self._failure = failure


async def watch_outbox(
    settings: Settings,
    shard: str,
    delivery: Delivery | None,
    store: Store,
    worker: Worker,
    wake: Callable[[], None],
) -> None:
    """Raise and clear `stuck_outbox`. The store says if it stands, so a restart repeats nothing.

    It clears once the outbox has been empty, so one write that gets through does not make it flap. It has no
    bus, as one outbox serves them all. `shard` stands in the party's place, or the shards' alerts would
    overwrite and clear one another.
    """

    async def record(alert: Alert, after: Alert | None) -> Alert:
        alert = alert._replace(time=max(round(time.time()), after.time + 1 if after else 0))
        await worker.call(store.write, Results(alerts=[alert]))
        wake()
        return alert

    last, raised_at = await worker.call(last_alert, store, "", KIND), -math.inf
    while True:
        if last is not None and last.state == "raised":
            if delivery is None or delivery.emptied_at > raised_at:
                why = "InfluxDB is no longer configured" if delivery is None else "InfluxDB has caught up"
                last = await record(last._replace(state="cleared", message=f"{why}: {last.message}"), last)
        elif delivery is not None and delivery.stalled_s >= settings.alerts.stuck_outbox_s:
            raised_at = time.monotonic()
            last = await record(
                Alert(0, "", shard, KIND, "", "raised", _stuck_message(settings, delivery)), last
            )
        if delivery is None:
            return
        await asyncio.sleep(REVIEW_S)


def _stuck_message(settings: Settings, delivery: Delivery) -> str:
    names = [bus.name for bus in settings.buses]
    more = f" and {len(names) - MOST_BUSES_NAMED} more" if len(names) > MOST_BUSES_NAMED else ""
    stalled_s = delivery.stalled_s
    span = f"{stalled_s / 60:.0f} min" if stalled_s >= 120 else f"{stalled_s:.0f} s"
    return (
        f"results for {', '.join(names[:MOST_BUSES_NAMED])}{more} have not reached InfluxDB for {span}; "
        f"points waiting in the store: {delivery.backlog.pending:,}. {redact(delivery.problem)}"
    ).rstrip()
