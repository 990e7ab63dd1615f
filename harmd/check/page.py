"""Tries the port on which the page will be served."""

import asyncio
import errno
import os

from harmd.check.report import Remark, Subject, note, ok, wrong
from harmd.config.outputs import WebSettings


async def check_page(settings: WebSettings, running: bool, seconds: float) -> Subject:
    return Subject(f"Page on {settings.host}, port {settings.port}", [await _try(settings, running, seconds)])


async def _try(settings: WebSettings, running: bool, seconds: float) -> Remark:
    if settings.exposure:
        return wrong(settings.exposure)
    try:
        async with asyncio.timeout(seconds):
            server = await asyncio.get_running_loop().create_server(
                asyncio.Protocol, settings.host, settings.port, start_serving=False
            )
        server.close()
    except (OSError, UnicodeError) as error:
        number = getattr(error, "errno", None) or 0  # negative for a name that does not resolve
        if running and number == errno.EADDRINUSE:
            return ok("The port is in use, as it should be while the daemon runs.")
        cause = os.strerror(number) if number > 0 else str(error) or "its name does not resolve"
        return wrong(f"It cannot be served: {cause}. Free the port, or change host or port under [web].")
    if running and settings.port:
        return note("The port is free, so the running daemon was started with other settings.")
    return ok("The port is free.")
