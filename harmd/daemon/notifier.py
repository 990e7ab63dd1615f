"""The task that gives one receiver its alerts, in order."""

import asyncio
import time
from collections.abc import Awaitable, Callable

import structlog

from harmd.daemon.supervisor import Backoff
from harmd.daemon.waiting import within
from harmd.daemon.worker import Worker
from harmd.notify.message import Message
from harmd.notify.sender import SendError
from harmd.redaction import redact
from harmd.sinks.mailbox import Mailbox, Muted, Notice, Waiting

LONGEST_RETRY_S = 60.0  # mail and chat services lock out a client that knocks much more often
HELD_REVIEW_S = 1.0  # how soon the end of a mute is noticed

log = structlog.get_logger()


class Notifier:
    """`mutes` gives the mutes as they are now, and is called on the worker's thread."""

    def __init__(
        self,
        name: str,
        send: Callable[[Message], Awaitable[None]],
        mailbox: Mailbox,
        mutes: Callable[[], Muted],
        worker: Worker,
    ) -> None:
        self.name = name
        self.waiting = Waiting(0, 0)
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
        self.waiting = self._mailbox.waiting()
        return notice

    def _settle(self) -> None:
        if self._unsettled is not None:
            self._mailbox.settle(self._unsettled)
            self._unsettled = None

    async def _deliver(self, notice: Notice) -> bool:
        async with self._sending:
            try:
                await self._send(Message(notice.alert, notice.held))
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
