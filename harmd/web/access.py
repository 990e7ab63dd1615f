"""Who may read the page.

With a token, a program sends it as a bearer token, and a browser trades it once for a signed cookie.
Without one the server is on loopback, and refuses other host names: a web site could otherwise point its own
name at 127.0.0.1 and read the figures through its visitor's browser.
"""

import hmac
import time

from aiohttp import web
from aiohttp.typedefs import Handler

from harmd.config.outputs import WebSettings, is_loopback
from harmd.web import pages

LOGIN_S = 30 * 86400  # long enough for a screen on a control room's wall
CHALLENGE = {"WWW-Authenticate": 'Bearer realm="harmd"'}


class Gate:
    def __init__(self, settings: WebSettings) -> None:
        self._token = b"" if settings.token is None else settings.token.get_secret_value().encode()
        # A browser sends a host's cookies to all its ports, so two daemons need two names.
        self._cookie = f"harmd-{settings.port}"

    def admits(self, request: web.Request) -> bool:
        if not self._token:
            return True
        scheme, _, offered = request.headers.get("Authorization", "").partition(" ")
        if scheme.lower() == "bearer":
            return _same(offered.strip(), self._token)
        expiry, _, signature = request.cookies.get(self._cookie, "").partition(".")
        return _same(signature, self._sign(expiry).encode()) and int(expiry) > time.time()

    @web.middleware
    async def guard(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        """/healthz is let through, and itself tells a stranger no more than the status."""
        if not self._token and not _names_loopback(request.headers.get("Host", "localhost")):
            error = "Without [web] token, harmd answers only to localhost and loopback addresses."
            return web.json_response({"error": error}, status=403)
        if self._token and (request.method, request.path) == ("POST", "/"):
            return await self._log_in(request)
        if self.admits(request) or request.path == "/healthz" or request.path.startswith("/static/"):
            return await handler(request)
        if request.path == "/":
            return _login_form(refused=False)
        error = "This needs the token of [web]. Send the header Authorization: Bearer TOKEN."
        return web.json_response({"error": error}, status=401, headers=CHALLENGE)

    async def _log_in(self, request: web.Request) -> web.Response:
        try:
            is_form = request.content_type == "application/x-www-form-urlencoded"
            offered = (await request.post()).get("token") if is_form else None
        except (ValueError, LookupError):  # not text, or in an unknown encoding
            offered = None
        if not isinstance(offered, str) or not _same(offered.strip(), self._token):
            return _login_form(refused=True)
        expiry = str(int(time.time()) + LOGIN_S)
        query = request.rel_url.raw_query_string
        reply = web.Response(status=303, headers={"Location": f"./?{query}" if query else "./"})
        reply.set_cookie(
            self._cookie,
            f"{expiry}.{self._sign(expiry)}",
            max_age=LOGIN_S,
            httponly=True,
            samesite="Lax",
            secure=request.headers.get("X-Forwarded-Proto") == "https",
        )
        return reply

    def _sign(self, expiry: str) -> str:
        return hmac.new(self._token, f"login until {expiry}".encode(errors="replace"), "sha256").hexdigest()


def _same(offered: str, secret: bytes) -> bool:
    return hmac.compare_digest(offered.encode(errors="replace"), secret)


def _names_loopback(header: str) -> bool:
    return is_loopback(header[1:].partition("]")[0] if header.startswith("[") else header.partition(":")[0])


def _login_form(*, refused: bool) -> web.Response:
    page = pages.login_page(refused=refused)
    return web.Response(text=page, status=401, content_type="text/html", headers=CHALLENGE)
