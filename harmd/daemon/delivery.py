"""Empties the store's outbox into InfluxDB, and raises the `stuck_outbox` alert when that stalls.

A failed write is tried again for as long as it takes. Only a point that the server refuses for good is set
aside, so that it cannot hold up the rest.
"""

import asyncio
import math
import time
from collections.abc import Callable
from typing import Any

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

Lines = list[tuple[int, str]]  # each with its row's sequence number

log = structlog.get_logger()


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
        self.problem = ""  # why the last write failed
        self.failing_since = 0.0  # on the monotonic clock, while there is a problem
        self.emptied_at = -math.inf  # when nothing was last found pending, on the same clock
        self._trying_since: float | None = None
        self._settings = settings
        self._outbox = Outbox(store, influx.destination(settings))
        self._worker = worker
        self._caught_up = caught_up
        self._batch_lines = BATCH_LINES
        self._news = asyncio.Event()
        self._resting = asyncio.Event()

    @property
    def stalled_s(self) -> float:
        """For how long it has tried to deliver one batch of each table."""
        return 0.0 if self._trying_since is None else time.monotonic() - self._trying_since

    def wake(self) -> None:
        """There are new rows in the store."""
        self._news.set()
        if not self.problem:
            self._resting.clear()

    async def rested(self) -> None:
        """Wait until all is delivered, or the server has failed."""
        await self._resting.wait()

    async def run(self) -> None:
        backoff = Backoff()
        async with influx.connect(self._settings) as write:
            while True:
                self._news.clear()
                self.backlog = await self._worker.call(self._outbox.depth)
                if not self.backlog.pending:
                    self.emptied_at = time.monotonic()
                if not self.backlog.pending and not self._news.is_set():
                    self._resting.set()
                    await self._news.wait()
                    continue
                if self._caught_up is not None:
                    await within(GIVE_WAY_S, self._caught_up.wait())
                self._trying_since = self._trying_since or time.monotonic()
                try:
                    for table in PUBLISHED:
                        await self._deliver_batch(write, table)
                    self._trying_since = None
                    backoff.reset()
                except _NotNowError as failure:
                    self._report(failure.reply.explain(self._settings))
                    self._resting.set()
                    await within(max(backoff.next_s(), failure.reply.wait_s), self._hold_off())

    async def _hold_off(self) -> None:
        """Send nothing, but keep the outbox's depth up to date."""
        while True:
            self._news.clear()
            self.backlog = await self._worker.call(self._outbox.depth)
            await self._news.wait()

    async def _deliver_batch(self, write: influx.Write, table: Table[Any]) -> None:
        if not (lines := await self._worker.call(self._next_lines, table)):
            return
        refused = await self._send(write, lines)
        await self._worker.call(self._outbox.settle, table, lines[-1][0], refused)
        self._report("")
        if refused:
            reason = next(iter(refused.values()))
            log.warning("points set aside", measurement=table.name, count=len(refused), reason=reason)

    def _next_lines(self, table: Table[Any]) -> Lines:
        return [(seq, line(table, row)) for seq, row in self._outbox.peek(table, self._batch_lines)]

    async def _send(self, write: influx.Write, lines: Lines) -> dict[int, str]:
        """Returns the lines that were refused. Replies do not say which those are, so halving finds them."""
        reply = await write("\n".join(text for _, text in lines))
        if reply.written:
            return {}
        if not reply.blames_points:
            raise _NotNowError(reply)
        if len(lines) == 1:
            if reply.too_large:  # the line was at fault, and not the size of the batches
                self._batch_lines = BATCH_LINES
            return {lines[0][0]: reply.explain(self._settings)}
        half = len(lines) // 2
        if reply.too_large:
            self._batch_lines = min(self._batch_lines, half)
        return await self._send(write, lines[:half]) | await self._send(write, lines[half:])

    def _report(self, problem: str) -> None:
        if problem and problem != self.problem:
            log.warning("cannot write to InfluxDB; results are kept until it works", cause=problem)
        elif self.problem and not problem:
            log.info("writing to InfluxDB again")
        if not self.problem:
            self.failing_since = time.monotonic()
        self.problem = problem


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
