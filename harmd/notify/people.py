"""Mail and chat, through apprise. It is large, so this module is imported only where it is configured."""

import asyncio
import logging
from concurrent.futures import ThreadPoolExecutor

import apprise

from harmd.config.notify import NotifySettings
from harmd.errors import InputError
from harmd.notify.message import Message
from harmd.notify.secrets import without
from harmd.notify.sender import SendError
from harmd.notify.services import service_for

LONGEST_CAUSE = 300
# A space of no width after these keeps a name such as "@everyone" or "<!channel>" from calling anybody.
_MENTIONS = {"@": "@\u200b", "<!": "<\u200b!", "<#": "<\u200b#"}

logging.getLogger("apprise").propagate = False  # its lines can quote an address, and come at every retry
logging.getLogger("apprise").setLevel(logging.WARNING)  # they give a failure's cause, at any log.level


class Apprise:
    def __init__(self, settings: NotifySettings, url: str, place: str) -> None:
        asset = apprise.AppriseAsset(
            app_id="harmd", app_desc="harmd", async_mode=False, http_redirects=False, service_timeout=0
        )
        service = service_for(url, asset)
        if service is None:
            raise InputError(
                f"{place}, url: apprise cannot use it. Give one address in the form that its manual has "
                "for the service, with special characters in a password percent-encoded."
            )
        service.redirects = False
        service.socket_connect_timeout = service.socket_read_timeout = settings.timeout_s
        self._url, self._service_name = url, str(service.service_name)
        self._apprise = apprise.Apprise(service, asset=asset)
        self._thread = ThreadPoolExecutor(1, "harmd-apprise")  # its own, so that it can hold up no other

    async def send(self, message: Message) -> None:
        await asyncio.get_running_loop().run_in_executor(self._thread, self._send, message)

    async def probe(self) -> str:
        return f"apprise takes the address, for {self._service_name}. No connection was tried."

    def _send(self, message: Message) -> None:
        text = message.text
        for mention, harmless in _MENTIONS.items():
            text = text.replace(mention, harmless)
        with self._apprise.notify(
            text,
            message.title,
            apprise.NotifyType.WARNING if message.alert.state == "raised" else apprise.NotifyType.SUCCESS,
            body_format=apprise.NotifyFormat.TEXT,  # so it is escaped for a service that takes markup
            log_level=logging.WARNING,
        ) as result:
            if not result:
                said = " ".join(dict.fromkeys(entry.message for entry in result.logs()))
                cause = " ".join(without(self._url, said).split())[:LONGEST_CAUSE].rstrip(".")
                raise SendError(f"apprise could not send it: {cause or 'no cause given'}. Check url.")
