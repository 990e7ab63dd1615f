"""Tells the log and each notifier of the alerts in the store, in order.

Each receiver has its own task and its own mailbox, so one that is down holds up no other. The log hears
everything. The notifiers can be muted.
"""

import asyncio
import time
from collections.abc import Awaitable, Callable, Sequence
from pathlib import Path

import structlog

from harmd.clock import iso
from harmd.config import Settings
from harmd.config.alerts import Mute, NotifySettings
from harmd.core.errors import RunError
from harmd.daemon.supervisor import Backoff, Worker, within
from harmd.redaction import redact
from harmd.sinks.notify.sender import AlertMessage, Sender, SendError
from harmd.store.cursors import Mailbox, MailboxDepth, Muted, Notice, enrol
from harmd.store.database import Store
from harmd.store.mutes import read_mutes

LOG = ""  # the log's name in the store, which no notifier can have
LONGEST_RETRY_S = 60.0  # mail and chat services lock out a client that knocks much more often
HELD_REVIEW_S = 1.0  # how soon the end of a mute is noticed

log = structlog.get_logger()


class Notifier:
    """One receiver's task. `mutes` gives the mutes as they are now, on the worker's thread."""

    def __init__(
        self,
        name: str,
        send: Callable[[AlertMessage], Awaitable[None]],
        mailbox: Mailbox,
        mutes: Callable[[], Muted],
        worker: Worker,
    ) -> None:
        self.name = name
        self.waiting = MailboxDepth(0, 0)
        self.sent = 0
        self.problem = ""  # why the last message failed
        self.failing_since = 0.0  # on the monotonic clock, while there is a problem
        self._send = send
        self._mailbox = mailbox
        self._mutes = mutes
        self._worker = worker
        self._unsettled: Notice | None = None  # sent, but the store could not yet note that
        self._sending = asyncio.Lock()
        self._news = asyncio.Event()
        self._resting = asyncio.Event()

    def wake(self) -> None:
        """There may be new alerts in the store."""
        self._news.set()
        if not self.problem:
            self._resting.clear()

    async def finish(self, backlog_s: float, message_s: float) -> None:
        """Go on sending for a while, then see the message in hand through, so that it is not sent twice."""
        await within(backlog_s, self._resting.wait())
        await within(message_s, self._sending.acquire())

    async def run(self) -> None:
        backoff, retry_at = Backoff(LONGEST_RETRY_S), 0.0
        while True:
            self._news.clear()
            notice = await self._worker.call(self._next)
            if notice is None:
                self._report("")
                backoff.reset()
                await self._rest(HELD_REVIEW_S if self.waiting.held else None)
            elif (delay_s := retry_at - time.monotonic()) > 0:
                await self._rest(delay_s)
            elif await self._deliver(notice):
                backoff.reset()
            else:
                retry_at = time.monotonic() + backoff.next_s()

    def _next(self) -> Notice | None:
        self._settle()
        notice = self._mailbox.next(self._mutes(), time.time())
        self.waiting = self._mailbox.depth()
        return notice

    def _settle(self) -> None:
        if self._unsettled is not None:
            self._mailbox.settle(self._unsettled)
            self._unsettled = None

    async def _deliver(self, notice: Notice) -> bool:
        async with self._sending:
            try:
                await self._send(AlertMessage(notice.alert, notice.held))
            except SendError as error:
                self._report(redact(str(error)))
                return False
            self._unsettled = notice
            self.sent += 1
            if self.problem:
                log.info("notifying again", notifier=self.name)
            self._report("")
            await self._worker.call(self._settle)
            return True

    async def _rest(self, limit_s: float | None) -> None:
        if self.problem or not self._news.is_set():
            self._resting.set()
        await within(limit_s, self._news.wait())

    def _report(self, problem: str) -> None:
        if problem and problem != self.problem:
            log.warning("cannot notify; alerts are kept until it works", notifier=self.name, cause=problem)
        if not self.problem:
            self.failing_since = time.monotonic()
        self.problem = problem


class AlertDispatcher:
    """All the receivers. Make it on the worker's thread, before the engine can add an alert."""

    def __init__(
        self,
        settings: Settings,
        mutes_folder: Path,
        senders: Sequence[tuple[NotifySettings, Sender]],
        store: Store,
        worker: Worker,
    ) -> None:
        self.problem = ""  # with the file of mutes
        self._settings = settings
        self._mutes_folder = mutes_folder
        self._mutes: list[Mute] = []
        enrol(store, [LOG, *(each.name for each, _ in senders)], [bus.name for bus in settings.buses])
        self.notifiers = [
            Notifier(each.name, sender.send, Mailbox(store, each.name, each.wants), self._muted, worker)
            for each, sender in senders
        ]
        self.log = Notifier(LOG, self._log, Mailbox(store, LOG, lambda _: True), self._never_muted, worker)

    def wake(self) -> None:
        for notifier in (self.log, *self.notifiers):
            notifier.wake()

    async def finish(self, backlog_s: float) -> None:
        message_s = max((each.timeout_s for each in self._settings.notifiers), default=backlog_s)
        await asyncio.gather(*(each.finish(backlog_s, message_s) for each in (self.log, *self.notifiers)))

    def _muted(self) -> Muted:
        mutes = self._read_mutes()
        return lambda alert, time: any(mute.covers(alert, time) for mute in mutes)

    def _never_muted(self) -> Muted:
        self._read_mutes()  # a line says whether its alert is muted
        return lambda alert, time: False

    def _read_mutes(self) -> list[Mute]:
        """A file that cannot be read mutes nothing: an alert too many does less harm than one too few."""
        try:
            ordered, self.problem = list(read_mutes(self._mutes_folder).values()), ""
        except RunError as error:
            if str(error) != self.problem:
                log.warning("the mutes set by `harmd mute` are ignored", cause=str(error))
            ordered, self.problem = [], str(error)
        self._mutes = [*self._settings.mutes, *ordered]
        return self._mutes

    async def _log(self, message: AlertMessage) -> None:
        alert = message.alert
        fields = {name: value for name, value in alert._asdict().items() if value not in (None, "")}
        fields["time"] = iso(alert.time)
        if any(mute.covers(alert, time.time()) for mute in self._mutes):
            fields["muted"] = True
        (log.warning if alert.state == "raised" else log.info)("alert", **fields)
