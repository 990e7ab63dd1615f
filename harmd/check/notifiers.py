"""Tries a notifier. Nobody gets a message unless a test is asked for."""

import asyncio
import time

from harmd.check.report import Remark, Subject, note, ok, wrong
from harmd.config.alerts import NotifySettings
from harmd.redaction import redact
from harmd.sinks.notify.sender import Sender, SendError, trial_message


async def check_notifier(
    settings: NotifySettings, sender: Sender, send_test: bool, seconds: float
) -> Subject:
    return Subject(f'Notifier "{settings.name}" ({settings.type})', [await _try(sender, send_test, seconds)])


async def _try(sender: Sender, send_test: bool, seconds: float) -> Remark:
    try:
        async with asyncio.timeout(seconds):
            if not send_test:
                return note(f"{await sender.probe()} To send it a message, give --send-test.")
            await sender.send(trial_message(time.time()))
    except SendError as error:
        return wrong(f"It fails: {redact(str(error))}")
    except TimeoutError:
        return wrong(f"No answer came in {seconds:g} s. Check its address, or raise --seconds.")
    return ok("It took a test message.")
