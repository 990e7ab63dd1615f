"""All who are told of alerts: the log, which hears everything, and the notifiers, which can be muted."""

import asyncio
import time
from collections.abc import Sequence
from pathlib import Path

import structlog

from harmd.clock import iso
from harmd.config import Settings
from harmd.config.notify import Mute, NotifySettings
from harmd.daemon.notifier import Notifier
from harmd.daemon.worker import Worker
from harmd.errors import RunError
from harmd.notify.message import Message
from harmd.notify.sender import Sender
from harmd.sinks.mailbox import Mailbox, Muted, enrol
from harmd.sinks.mutes import read_mutes
from harmd.sinks.store import Store

LOG = ""  # its name in the store, which no notifier can have

log = structlog.get_logger()


class Notifying:
    """Make it on the worker's thread, before the engine can add an alert."""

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

    async def _log(self, message: Message) -> None:
        alert = message.alert
        fields = {name: value for name, value in alert._asdict().items() if value not in (None, "")}
        fields["time"] = iso(alert.time)
        if any(mute.covers(alert, time.time()) for mute in self._mutes):
            fields["muted"] = True
        (log.warning if alert.state == "raised" else log.info)("alert", **fields)
