"""Tries InfluxDB with a write that holds no point. Unlike the daemon, it creates no database."""

from http import HTTPStatus

import aiohttp

from harmd.check.report import Remark, Subject, note, ok, wrong
from harmd.config.outputs import InfluxSettings
from harmd.sinks.influx import Reply

NO_POINTS = "# harmd check\n"  # a comment, in the line protocol
LONGEST_REPLY_BYTES = 4096


async def check_influx(settings: InfluxSettings, seconds: float) -> Subject:
    async with aiohttp.ClientSession(
        headers=settings.authorization, timeout=aiohttp.ClientTimeout(min(seconds, settings.timeout_s))
    ) as http:
        return Subject(f"InfluxDB at {settings.url}", [await _try(http, settings)])


async def _try(http: aiohttp.ClientSession, settings: InfluxSettings) -> Remark:
    if settings.api == "v1":
        path, query = "/write", {"db": settings.database, "rp": settings.retention_policy}
        target = f'database "{settings.database}"'
    else:
        path, query = "/api/v2/write", {"org": settings.org, "bucket": settings.bucket}
        target = f'bucket "{settings.bucket}"'
    reply = await _post(http, settings.url + path, {k: v for k, v in query.items() if v}, NO_POINTS)
    if reply.written or _only_lacks_points(reply):
        return ok(f"It accepts writes to {target}, by API {settings.api}.")
    if settings.api == "v1" and reply.status == HTTPStatus.NOT_FOUND and "database not found" in reply.text:
        # Listing users takes the same right as creating a database, and changes nothing.
        listing = await _post(http, settings.url + "/query", {"q": "SHOW USERS"})
        if listing.status != HTTPStatus.OK:
            return wrong(f"There is no {target}, and this user may not create it. Have it created.")
        if settings.retention_policy not in (None, "autogen"):
            return wrong(f'There is no {target}. Create it, with the policy "{settings.retention_policy}".')
        return note(f"It answers, but has no {target} yet. `harmd run` will create it.")
    return wrong(reply.explain(settings))


def _only_lacks_points(reply: Reply) -> bool:
    """Versions 2 and 3 may refuse an empty write, once the credentials and the bucket have passed."""
    words = reply.text.lower()
    return reply.status == HTTPStatus.BAD_REQUEST and ("requires points" in words or "empty" in words)


async def _post(http: aiohttp.ClientSession, url: str, query: dict[str, str], body: str = "") -> Reply:
    try:
        async with http.post(url, params=query, data=body, allow_redirects=False) as reply:
            text = await reply.content.read(LONGEST_REPLY_BYTES)
            return Reply(reply.status, text.decode(errors="replace"))
    except (aiohttp.ClientError, OSError, UnicodeError) as error:
        return Reply(0, str(error) or f"nothing within {http.timeout.total:g} s")
