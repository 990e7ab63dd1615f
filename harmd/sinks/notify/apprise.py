"""Mail and chat, through apprise.

apprise is large, so this module is imported only where it is configured. For a common address only its own
service is loaded: all of them take 11 MB more, in a daemon that aims to stay within 150 MB.
"""

import asyncio
import logging
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from importlib import import_module

import apprise

from harmd.config.alerts import NotifySettings
from harmd.core.errors import InputError
from harmd.sinks.notify.sender import AlertMessage, SendError, without_address

LONGEST_CAUSE = 300
# A space of no width after these keeps a name such as "@everyone" or "<!channel>" from calling anybody.
_MENTIONS = {"@": "@\u200b", "<!": "<\u200b!", "<#": "<\u200b#"}

COMMON = {  # by scheme: the module in apprise.plugins, and its class
    scheme: place
    for schemes, place in (
        ("mailto mailtos", ("email", "NotifyEmail")),
        ("discord", ("discord", "NotifyDiscord")),
        ("gchat", ("google_chat", "NotifyGoogleChat")),
        ("matrix matrixs", ("matrix", "NotifyMatrix")),
        ("mmost mmosts", ("mattermost", "NotifyMattermost")),
        ("ntfy ntfys", ("ntfy", "NotifyNtfy")),
        ("rocket rockets", ("rocketchat", "NotifyRocketChat")),
        ("slack", ("slack", "NotifySlack")),
        ("tgram", ("telegram", "NotifyTelegram")),
        ("workflow workflows", ("workflows", "NotifyWorkflows")),
    )
    for scheme in schemes.split()
}

logging.getLogger("apprise").propagate = False  # its lines can quote an address, and come at every retry
logging.getLogger("apprise").setLevel(logging.WARNING)  # they give a failure's cause, at any log.level


class AppriseSender:
    def __init__(self, settings: NotifySettings, url: str, place: str) -> None:
        self._url, self._place, self._timeout_s = url, place, settings.timeout_s
        self._asset = apprise.AppriseAsset(
            app_id="harmd", app_desc="harmd", async_mode=False, http_redirects=False, service_timeout=0
        )
        self._service_name = str(self._new_service().service_name)
        self._thread = ThreadPoolExecutor(1, "harmd-apprise")  # its own, so that it can hold up no other

    async def send(self, message: AlertMessage) -> None:
        await asyncio.get_running_loop().run_in_executor(self._thread, self._send, message)

    async def probe(self) -> str:
        return f"apprise takes the address, for {self._service_name}. No connection was tried."

    def _new_service(self) -> apprise.NotifyBase:
        """One for each message, as apprise's own command has it, because a service keeps state.

        Matrix's keeps one transaction id with an access token, so the server would drop every later message
        as a repeat.
        """
        service = service_for(self._url, self._asset)
        if service is None:
            raise InputError(
                f"{self._place}, url: apprise cannot use it. Give one address in the form that its manual "
                "has for the service, with special characters in a password percent-encoded."
            )
        service.redirects = False
        service.socket_connect_timeout = service.socket_read_timeout = self._timeout_s
        return service

    def _send(self, message: AlertMessage) -> None:
        text = message.text
        for mention, harmless in _MENTIONS.items():
            text = text.replace(mention, harmless)
        with apprise.Apprise(self._new_service(), asset=self._asset).notify(
            text,
            message.title,
            apprise.NotifyType.WARNING if message.alert.state == "raised" else apprise.NotifyType.SUCCESS,
            body_format=apprise.NotifyFormat.TEXT,  # so it is escaped for a service that takes markup
            log_level=logging.WARNING,
        ) as result:
            if not result:
                said = " ".join(dict.fromkeys(entry.message for entry in result.logs()))
                cause = " ".join(without_address(self._url, said).split())[:LONGEST_CAUSE].rstrip(".")
                raise SendError(f"apprise could not send it: {cause or 'no cause given'}. Check url.")


def service_for(url: str, asset: apprise.AppriseAsset) -> apprise.NotifyBase | None:
    """None if apprise cannot use the address. It has the last word wherever the short way fails."""
    with suppress(Exception):  # a scheme that is not common, a module that has moved, or a faulty address
        module, name = COMMON[url.partition("://")[0].lower()]
        kind = getattr(import_module(f"apprise.plugins.{module}"), name)
        parts = kind.parse_url(url.replace("/#", "/%23"))  # as apprise does, for a channel's name
        service: apprise.NotifyBase = kind(**parts | {"asset": asset})
        if service.enabled:
            return service
    return apprise.Apprise.instantiate(url, asset=asset)
