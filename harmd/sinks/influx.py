"""Writing to InfluxDB by either API, and what its replies mean."""

import re
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager, suppress
from email.utils import parsedate_to_datetime
from http import HTTPStatus
from typing import NamedTuple

import aiohttp
from pydantic import SecretStr

from harmd.config.outputs import InfluxSettings
from harmd.redaction import conceal, redact

LONGEST_REPLY = 300  # characters kept for the log
LONGEST_RETRY_AFTER_S = 3600  # so that a wrong header cannot stop the outbox for good

# A 400 that does not speak of the lines is about the request (a bucket's name, a proxy, a TLS port). To take
# it for a verdict on the points would set every one of them aside.
_ABOUT_POINTS = re.compile(
    r"partial write|\bpars(e|ing)|conflict|(beyond|outside)\b.{0,20}retention|line protocol|\bline(\(s\)| \d)"
    r"|(invalid|bad|missing) (field|tag|column|number|boolean|timestamp|measurement)",
    re.IGNORECASE,
)

_WAYS_OUT = {
    401: "Check the credentials in [influx].",
    403: "Give these credentials the right to write.",
    404: 'Check url, and that the database or bucket exists. InfluxDB before 1.8 needs api = "v1".',
    429: "The server is busy.",
    500: "If this lasts, check that the retention policy exists.",
    503: "The server is busy.",
}


class Reply(NamedTuple):
    status: int  # 0 if there was no answer
    text: str = ""
    retry_after: str | None = None

    @property
    def written(self) -> bool:
        return self.status == HTTPStatus.NO_CONTENT

    @property
    def too_large(self) -> bool:
        return self.status == HTTPStatus.REQUEST_ENTITY_TOO_LARGE

    @property
    def blames_points(self) -> bool:
        """Whether sending the same lines again would be of no use."""
        if self.status == HTTPStatus.BAD_REQUEST:
            return bool(_ABOUT_POINTS.search(self.text))
        return self.too_large or self.status == HTTPStatus.UNPROCESSABLE_ENTITY

    @property
    def wait_s(self) -> float:
        """What Retry-After asks for, as seconds or as a date."""
        header, wait_s = (self.retry_after or "").strip(), 0.0
        with suppress(ValueError, OverflowError):
            wait_s = (
                int(header) if header.isdigit() else parsedate_to_datetime(header).timestamp() - time.time()
            )
        return min(max(wait_s, 0), LONGEST_RETRY_AFTER_S)

    def explain(self, settings: InfluxSettings) -> str:
        """For a person. A server may echo what it was sent, so secrets are struck out."""
        conceal(_reveal(settings.password), settings.username)
        conceal(_reveal(settings.token))
        text = redact(self.text.strip())
        what = f"answered {self.status}" if self.status else "did not answer"
        way_out = "" if self.blames_points else _WAYS_OUT.get(self.status, "Check url, and the server.")
        return f"{settings.url} {what} ({text[:LONGEST_REPLY]}). {way_out}".strip()


Write = Callable[[str], Awaitable[Reply]]


def destination(settings: InfluxSettings) -> str:
    """Where the points end up. The outbox keeps its place for each destination."""
    place = (
        (settings.database, settings.retention_policy)
        if settings.api == "v1"
        else (settings.org, settings.bucket)
    )
    return " ".join([settings.url, *filter(None, place)])


@asynccontextmanager
async def connect(settings: InfluxSettings) -> AsyncIterator[Write]:
    """A function that sends lines once, and reports a network fault as a Reply."""
    connection: AbstractAsyncContextManager[Write] = (_v1 if settings.api == "v1" else _v2)(settings)
    async with connection as send:

        async def write(lines: str) -> Reply:
            try:
                return await send(lines)
            except (aiohttp.ClientError, OSError) as error:
                return Reply(0, str(error) or f"nothing within {settings.timeout_s:g} s")

        yield write


@asynccontextmanager
async def _v1(settings: InfluxSettings) -> AsyncIterator[Write]:
    target = {"db": settings.database} | (
        {"rp": settings.retention_policy} if settings.retention_policy else {}
    )
    name = settings.database.replace("\\", "\\\\").replace('"', '\\"')

    async with aiohttp.ClientSession(
        headers=settings.authorization, timeout=aiohttp.ClientTimeout(settings.timeout_s)
    ) as http:

        async def post(path: str, query: dict[str, str], body: str = "") -> Reply:
            async with http.post(
                settings.url + path, params=query, data=body, allow_redirects=False
            ) as reply:
                return Reply(
                    reply.status, await reply.text(errors="replace"), reply.headers.get("Retry-After")
                )

        async def write(lines: str) -> Reply:
            reply = await post("/write", target, lines)
            if reply.status == HTTPStatus.NOT_FOUND and "database not found" in reply.text:
                await post("/query", {"q": f'CREATE DATABASE "{name}"'})  # if refused, the 404 stands
                reply = await post("/write", target, lines)
            return reply

        yield write


@asynccontextmanager
async def _v2(settings: InfluxSettings) -> AsyncIterator[Write]:
    from influxdb_client.client.influxdb_client_async import InfluxDBClientAsync
    from influxdb_client.rest import ApiException

    token, org = _reveal(settings.token), str(settings.org)
    timeout_ms = round(settings.timeout_s * 1000)
    client = InfluxDBClientAsync(settings.url, token, org, timeout=timeout_ms, allow_redirects=False)

    async def write(lines: str) -> Reply:
        try:
            if await client.write_api().write(str(settings.bucket), record=lines):
                return Reply(HTTPStatus.NO_CONTENT)
        except ApiException as error:
            body = error.body.decode(errors="replace") if isinstance(error.body, bytes) else error.body
            return Reply(error.status or 0, body or "", error.retry_after)
        return Reply(HTTPStatus.OK, "which is not how InfluxDB confirms a write")

    async with client:
        yield write


def _reveal(secret: SecretStr | None) -> str:
    return secret.get_secret_value() if secret else ""
