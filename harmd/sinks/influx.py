"""Sends results to InfluxDB: rows as line protocol, a write by either API, and what the reply means.

Nothing is kept or tried again here. `daemon/delivery.py` does that, from the store's outbox.
"""

import json
import math
import re
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping, Sequence
from contextlib import AbstractAsyncContextManager, asynccontextmanager, suppress
from email.utils import parsedate_to_datetime
from functools import cache
from http import HTTPStatus
from typing import Any, NamedTuple

import aiohttp
from pydantic import SecretStr

from harmd.clock import iso
from harmd.config.outputs import InfluxSettings
from harmd.redaction import conceal, redact
from harmd.store.cursors import RestatedSpan
from harmd.store.schema import ALERT, COMPLIANCE, PAIR, Table

TAGS = ("bus", "component", "kind", "order", "party", "phase")  # sorted, as InfluxDB prefers
LONGEST_REPLY = 300  # characters kept for the log
LONGEST_RETRY_AFTER_S = 3600  # so that a wrong header cannot stop the outbox for good

# The protocol has no way to carry a line break, so one becomes a space.
_TAG_ESCAPES = str.maketrans({",": r"\,", "=": r"\=", " ": r"\ ", "\n": r"\ ", "\r": r"\ "})
_TEXT_ESCAPES = str.maketrans({"\\": r"\\", '"': r"\"", "\n": " ", "\r": " "})

# A 400 or 422 that does not speak of the lines is about the request (a bucket's name, a proxy, a TLS port).
# To take it for a verdict on the points would set every one of them aside.
_ABOUT_POINTS = re.compile(
    r"partial write|\bpars(e|ing)|conflict|(beyond|outside)\b.{0,20}retention|line protocol|\bline(\(s\)| \d)"
    r"|(invalid|bad|missing) (field|tag|column|number|boolean|timestamp|measurement)",
    re.IGNORECASE,
)

# A limit of the server's, which its owner can raise: series and tag values on InfluxDB 1, and databases,
# tables and columns on 3. These come as a 400 or 422, some as a "partial write", but the points are sound.
_FULL = re.compile(
    r"max.(series.per.database|values.per.tag)( limit)? exceeded"
    r"|would exceed (limit of \d+ databases|number of [a-z ]+ limit)"
)
# Text in quotes is a line of ours that the server could not parse, and may say anything.
_DROPPED = re.compile(r"[^']*partial write: [^']*dropped=(\d+)")
_TOO_OLD = re.compile(r"(beyond|outside) retention policy(?!.*Upper Bound)")

# InfluxQL answers 200 to a statement that failed, too. A database that is not there has nothing to delete.
_DELETED = re.compile(r'"statement_id":\s*0\s*(\}|,\s*"error":\s*"database not found)')

_WAYS_OUT = {
    401: "Check the credentials in [influx].",
    403: "Give these credentials the right to write.",
    404: 'Check url, and that the database or bucket exists. InfluxDB before 1.8 needs api = "v1".',
    429: "The server is busy.",
    500: "If this lasts, check that the retention policy exists.",
    503: "The server is busy.",
}

Spelling = Callable[[Any], str]


# Line protocol


def line(table: Table[Any], row: Any) -> str:
    """A result row as a point."""
    tags, fields = _layout(table)
    series = "".join([_tag(name, row[at]) for name, at in tags])
    values = [
        f"{name}={text}" for name, at, spell in fields if row[at] is not None and (text := spell(row[at]))
    ]
    if table is ALERT:  # Grafana drops an annotation with an empty column, which party and order can be
        values.append("subject=" + _text((row.party or row.bus) + (row.order and f",order {row.order}")))
    return _joined(table.name + series, values, row.time)


def point(
    measurement: str, tags: Mapping[str, str], fields: Mapping[str, tuple[type, Any]], time: float
) -> str:
    """Stamped in nanoseconds. A field is its type and value. Empty tags and missing numbers are left out."""
    series = "".join(_tag(name, text) for name, text in tags.items())
    values = [
        f"{name}={text}"
        for name, (kind, value) in fields.items()
        if value is not None and (text := _SPELLINGS[kind](value))
    ]
    return _joined(measurement + series, values, time)


@cache
def _layout(table: Table[Any]) -> tuple[list[tuple[str, int]], list[tuple[str, int, Spelling]]]:
    """Where a table's rows hold each tag, and each field."""
    places = {name: at for at, name in enumerate(table.columns) if name != "time"}
    # The worst order of a compliance row changes, so it is a field.
    names = ("bus", *table.key) if table is COMPLIANCE else TAGS
    tags = {name: places.pop(name) for name in names if name in places}
    if table is PAIR:
        tags["party"] = places["used_for"]  # or the rows of one step would overwrite one another
    return sorted(tags.items()), [(name, at, _SPELLINGS[table.columns[name]]) for name, at in places.items()]


def _tag(name: str, value: str | int) -> str:
    return f",{name}={str(value).translate(_TAG_ESCAPES)}" if value != "" else ""


def _joined(series: str, values: list[str], time: float) -> str:
    return f"{series} {','.join(values)} {round(time * 1e6) * 1000}"


def _text(value: str) -> str:
    return f'"{value.translate(_TEXT_ESCAPES)}"'


# By the column's type, not the value's: InfluxDB refuses a field that changes its type.
_SPELLINGS: dict[type, Spelling] = {
    float: lambda value: repr(float(value)) if math.isfinite(value) else "",
    bool: lambda value: "true" if value else "false",
    int: lambda value: f"{int(value)}i",
    str: _text,
}


# Writing


class Reply(NamedTuple):
    """The server's answer to one write."""

    status: int  # 0 if there was no answer
    text: str = ""
    retry_after: str | None = None

    @property
    def written(self) -> bool:
        return self.status == HTTPStatus.NO_CONTENT

    @property
    def may_pass(self) -> bool:
        """Whether the server is away or busy, or takes no request at all with these credentials."""
        return self.status in (0, 401, 408, 429, 500, 502, 503, 504)

    @property
    def too_large(self) -> bool:
        return self.status == HTTPStatus.REQUEST_ENTITY_TOO_LARGE

    @property
    def blames_points(self) -> bool:
        """Whether sending the same lines again would be of no use."""
        if self.status in (HTTPStatus.BAD_REQUEST, HTTPStatus.UNPROCESSABLE_ENTITY):
            return bool(_ABOUT_POINTS.search(self.text)) and not self.full
        return self.too_large

    @property
    def full(self) -> bool:
        """Whether the server has no room for a new series, though it may take points of those it has."""
        return bool(_FULL.search(self.text))

    def dropped(self, times: Sequence[float]) -> list[int] | None:
        """Which of the points with these times were refused, by place, if the reply's count tells."""
        if not (found := _DROPPED.match(self.text)):
            return None
        count, oldest_first = int(found[1]), sorted(range(len(times)), key=times.__getitem__)
        if count == len(times) or (0 < count < len(times) and _TOO_OLD.search(self.text)):
            return oldest_first[:count]
        return None

    @property
    def wait_s(self) -> float:
        """What Retry-After asks for, as seconds or as a date."""
        header, wait_s = (self.retry_after or "").strip(), 0.0
        with suppress(ValueError, OverflowError):
            wait_s = (
                int(header) if header.isdigit() else parsedate_to_datetime(header).timestamp() - time.time()
            )
        return min(max(wait_s, 0), LONGEST_RETRY_AFTER_S)

    def explain(self, settings: InfluxSettings, way_out: str = "") -> str:
        """For a person. A server may echo what it was sent, so secrets are struck out."""
        conceal(_reveal(settings.password), settings.username)
        conceal(_reveal(settings.token))
        text = redact(self.text.strip())
        what = f"answered {self.status}" if self.status else "did not answer"
        if not way_out and not self.blames_points:
            way_out = _WAYS_OUT.get(self.status, "Check url, and the server.")
        if self.full:
            way_out = "The server is full. Raise the limit that it names, or drop what it no longer needs."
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


async def delete(settings: InfluxSettings, span: RestatedSpan) -> Reply:
    """It counts as `written` once the span has no point left."""
    # Points are stamped to the microsecond, so it does not matter whether an end is included.
    start_ns, end_ns = (round(edge) * 10**9 + 500 for edge in (span.start, span.end))
    request: dict[str, Any]
    if settings.api == "v1":
        statement = (
            f'DELETE FROM "{span.table.name}" WHERE bus = $bus AND time > {start_ns} AND time < {end_ns}'
        )
        form = {"db": settings.database, "q": statement, "params": json.dumps({"bus": span.bus})}
        path, request = "/query", {"data": form}
    else:
        start, stop = (iso(round(edge)).replace("Z", ".000000500Z") for edge in (span.start, span.end))
        predicate = f'_measurement="{span.table.name}" AND bus={_text(span.bus)}'
        target = {"org": settings.org, "bucket": settings.bucket}
        body = {"start": start, "stop": stop, "predicate": predicate}
        path, request = "/api/v2/delete", {"params": target, "json": body}
    timeout = aiohttp.ClientTimeout(settings.timeout_s)
    try:
        async with (
            aiohttp.ClientSession(headers=settings.authorization, timeout=timeout) as http,
            http.post(settings.url + path, allow_redirects=False, **request) as answer,
        ):
            reply = Reply(
                answer.status, await answer.text(errors="replace"), answer.headers.get("Retry-After")
            )
    except (aiohttp.ClientError, OSError) as error:
        return Reply(0, str(error) or f"nothing within {settings.timeout_s:g} s")
    is_deleted = reply.status == HTTPStatus.OK and _DELETED.search(reply.text)
    return Reply(HTTPStatus.NO_CONTENT) if is_deleted else reply


def _reveal(secret: SecretStr | None) -> str:
    return secret.get_secret_value() if secret else ""
