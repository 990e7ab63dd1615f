"""Posts each alert as JSON. No explanation quotes the address or a reply, as either can hold a token."""

import asyncio
import os
import ssl
from collections.abc import Iterator
from contextlib import contextmanager

import aiohttp
from yarl import URL

from harmd.config.alerts import NotifySettings
from harmd.config.outputs import is_http_address
from harmd.core.errors import InputError
from harmd.sinks.notify.sender import AlertMessage, SendError, reveal


class WebhookSender:
    def __init__(self, settings: NotifySettings, url: str, place: str) -> None:
        try:
            self._url = URL(url if is_http_address(url) else "")
        except ValueError:
            self._url = URL()
        if not self._url.host:
            raise InputError(f'{place}, url: expected an address such as "https://example.org/alerts".')
        self._headers = {
            name.title(): reveal(value, f"{place}, headers.{name}")
            for name, value in settings.headers.items()
        }
        if "Authorization" in self._headers and "@" in self._url.raw_authority:
            raise InputError(f"{place}: give a login in the url or an Authorization header, not both.")
        try:
            self._tls = ssl.create_default_context(cafile=settings.ca_file)
        except OSError:
            raise InputError(f"{place}, ca_file: {settings.ca_file} is not a readable PEM file.") from None
        self._timeout_s = settings.timeout_s

    async def send(self, message: AlertMessage) -> None:
        headers = {"Content-Type": "application/json", "Idempotency-Key": message.id, **self._headers}
        with self._explained():
            async with (
                aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(self._timeout_s)) as http,
                http.post(
                    self._url, data=message.json, headers=headers, ssl=self._tls, allow_redirects=False
                ) as reply,
            ):
                status = reply.status
        if 300 <= status < 400:
            raise SendError(f"it redirects ({status}), which harmd does not follow. Give the final url.")
        if not 200 <= status < 300:
            raise SendError(f"it answers {status}. Check url and headers, and the receiver's log.")

    async def probe(self) -> str:
        with self._explained():
            async with asyncio.timeout(self._timeout_s):
                tls = self._tls if self._url.scheme == "https" else None
                _, writer = await asyncio.open_connection(self._url.raw_host, self._url.port, ssl=tls)
        writer.transport.abort()
        return "Its server takes a connection."

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except TimeoutError:
            raise SendError(f"no answer in {self._timeout_s:g} s. Check url, or raise timeout_s.") from None
        except ssl.CertificateError:
            raise SendError("its certificate is not accepted. Check ca_file, url and the clock.") from None
        except (aiohttp.ClientError, OSError, ValueError) as error:
            number = 0 if isinstance(error, ssl.SSLError) else getattr(error, "errno", None) or 0
            cause = os.strerror(number) if number > 0 else type(error).__name__
            raise SendError(f"it cannot be reached: {cause}. Check that it is running, and url.") from None
