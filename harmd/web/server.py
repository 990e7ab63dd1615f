"""The web server. It only reads, and all work on the store happens off the event loop."""

import asyncio
import json
import time
from collections.abc import AsyncIterator, Callable, Mapping
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import asynccontextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any, TypeVar
from zoneinfo import ZoneInfo

import structlog
from aiohttp import web
from aiohttp.typedefs import Handler

from harmd.config import Settings
from harmd.config.meters import SimulatorMeter
from harmd.config.outputs import WebSettings
from harmd.core.errors import InputError, RunError
from harmd.core.site import Bus
from harmd.redaction import redact
from harmd.report.archive import Archive
from harmd.report.period import Period
from harmd.report.rendering import STYLE_FILE
from harmd.web import api, downloads, metrics, overview, pages
from harmd.web.access import Gate
from harmd.web.choice import read_choice
from harmd.web.views import BusView, read_view

HealthCheck = Callable[[], Mapping[str, Any]]
T = TypeVar("T")

READER_THREADS = 2  # few, so that no number of browsers can starve the engine
SHUTDOWN_S = 2  # for replies under way
REPORT_KEYS = ("bus", "from", "to", "hours", "customer")
HEADERS = {
    # Plotly styles what it draws inline. Scripts still come from harmd's files alone.
    "Content-Security-Policy": "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src data:; "
    "base-uri 'none'; form-action 'self'",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}

log = structlog.get_logger()


@asynccontextmanager
async def serve(
    settings: Settings,
    store_path: Path,
    health: HealthCheck | None,
    latest: Callable[[], Settings] | None = None,
) -> AsyncIterator[str]:
    """Serve until the block ends. Gives the page's address. `health` is called on the event loop.

    So is `latest`, which gives the settings as they are after any reload. The address stays.
    Without `health` there is no daemon, and the page shows only what is stored.
    """
    if settings.web.exposure:
        raise InputError(settings.web.exposure)
    threads = ThreadPoolExecutor(READER_THREADS, thread_name_prefix="web")
    routes = _Routes(latest or (lambda: settings), store_path, health, threads)
    app = web.Application(middlewares=[routes.guard, _explain_errors])
    app.add_routes(routes.table())
    app.on_response_prepare.append(_add_headers)
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=SHUTDOWN_S)
    await runner.setup()
    try:
        yield await _listen(runner, settings.web)
    finally:
        await runner.cleanup()
        threads.shutdown(wait=False, cancel_futures=True)


async def _listen(runner: web.AppRunner, settings: WebSettings) -> str:
    try:
        await web.TCPSite(runner, settings.host, settings.port).start()
    except (OSError, UnicodeError) as error:
        raise RunError(
            f"the page cannot be served on {settings.host}, port {settings.port}: "
            f"{getattr(error, 'strerror', None) or error}. "
            "Stop whatever uses that port, or choose another: under [web], or with --port for demo and view."
        ) from error
    host, port, *_ = runner.addresses[0]
    address = f"http://[{host}]:{port}/" if ":" in host else f"http://{host}:{port}/"
    log.info("serving the page", address=address)
    return address


class _Routes:
    def __init__(
        self, latest: Callable[[], Settings], store_path: Path, health: HealthCheck | None, threads: Executor
    ) -> None:
        self._latest = latest
        self._store_path = store_path
        self._live = health is not None
        self._health: HealthCheck = health or (lambda: pages.NO_DAEMON)
        self._threads = threads
        self._reports = downloads.ReportMaker()
        self._configure(latest())

    def _configure(self, settings: Settings) -> None:
        self._settings = settings
        self._gate = Gate(settings.web)
        self._pages = pages.Pages(settings)
        self._buses = {bus.name: bus for bus in settings.buses}
        self._simulated = {meter.name for meter in settings.meters if isinstance(meter, SimulatorMeter)}

    @web.middleware
    async def guard(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        if (settings := self._latest()) is not self._settings:
            self._configure(settings)
        return await self._gate.guard(request, handler)

    def table(self) -> list[web.AbstractRouteDef]:
        return [
            web.get("/", self._page),
            web.get("/report", self._report, allow_head=False),
            web.get("/healthz", self._healthz),
            web.get("/metrics", self._metrics),
            web.get("/api/v1/buses", self._summaries),
            web.get("/api/v1/shares", self._shares),
            web.get("/api/v1/rows/{table}", self._rows),
            web.get("/static/harmd.css", _style),
            web.get("/static/plotly.min.js", _chart_library),
            web.static("/static", Path(__file__).with_name("static")),
        ]

    async def _page(self, request: web.Request) -> web.Response:
        health, query = self._health(), dict(request.query)
        bus = self._bus(request) if "bus" in request.query or len(self._buses) == 1 else None

        def render(store: Archive) -> str:
            if bus is not None:
                return self._pages.bus(store, self._view(store, bus), time.time(), health, query)
            sort = query.get("sort", overview.DEFAULT_SORT)
            return self._pages.buses(self._lines(store, health, sort), sort, health)

        return web.Response(text=await self._read(render), content_type="text/html")

    async def _healthz(self, request: web.Request) -> web.Response:
        """200 even when degraded, unless asked: restarting harmd cures no silent meter or absent InfluxDB."""
        health = self._health()
        failing = "strict" in request.query and health["status"] != "ok"
        shown = health if self._gate.admits(request) else {"status": health["status"]}
        return web.json_response(shown, status=503 if failing else 200)

    async def _metrics(self, _: web.Request) -> web.Response:
        if not self._live:
            raise api.NotFoundError("There are no metrics, as this is `harmd view`. `harmd run` has them.")
        body = await asyncio.to_thread(metrics.exposition, self._health())
        return web.Response(body=body, headers={"Content-Type": metrics.CONTENT_TYPE})

    async def _summaries(self, request: web.Request) -> web.Response:
        buses, now, health = self._buses.values(), time.time(), self._health()
        if api.wants_csv(request.query):
            sort = request.query.get("sort", overview.DEFAULT_SORT)
            text = await self._read(lambda store: api.buses_csv(self._lines(store, health, sort)))
            return _csv_file(text, "buses")
        return await self._json(
            lambda store: {"buses": [api.summary(self._view(store, b), now) for b in buses]}
        )

    async def _shares(self, request: web.Request) -> web.Response:
        bus = self._bus(request)
        if api.wants_csv(request.query):
            text = await self._read(lambda store: api.shares_csv(self._view(store, bus)))
            return _csv_file(text, bus.name, "shares")
        return await self._json(lambda store: api.shares(self._view(store, bus), time.time()))

    async def _rows(self, request: web.Request) -> web.Response:
        """If the store fails midway, the connection is cut, so that no client takes a part for the whole."""
        query = api.row_query(request.match_info["table"], self._bus(request).name, request.query)
        stream = await self._read(lambda store: api.RowStream(store, query))

        async def pieces() -> AsyncIterator[bytes]:
            yield stream.opening
            while piece := await self._read(stream.next_piece):
                yield piece
            yield stream.closing

        if not query.as_csv:
            return web.Response(body=pieces(), content_type="application/json", charset="utf-8")
        period = downloads.period_in_name(query.start, query.end, ZoneInfo(self._settings.time_zone))
        filters = (f"{column} {value}" for column, value in query.equal.items())
        return _csv_file(pieces(), query.bus, query.table.name, period, *filters)

    async def _report(self, request: web.Request) -> web.Response:
        """A misspelt `customer` must not give the full report, so no unknown key is let through."""
        settings, bus, query = self._settings, self._bus(request), dict(request.query)
        if unknown := sorted(query.keys() - set(REPORT_KEYS)):
            known = ", ".join(REPORT_KEYS)
            raise InputError(f'"{unknown[0]}" is not a parameter of a report. Use any of: {known}.')
        zone, customer = ZoneInfo(settings.time_zone), query.get("customer")

        def asked(store: Archive) -> Period:
            period = read_choice(store, bus.name, query, zone, whole=not self._live).period
            if period is None or not store.window_count(bus.name, period):
                raise InputError(f'Bus "{bus.name}" has no results in that period. Choose another.')
            return period

        period, configured = await self._read(asked), bus if self._live else None
        job = downloads.ReportJob(self._store_path, settings, bus.name, period, customer, configured)
        report = await self._reports.make(job, is_wanted=lambda: request.transport is not None)
        when = downloads.period_in_name(period.start, period.end, zone)
        headers = downloads.attachment(
            "html", bus.name, "report", when, f"for {customer}" if customer else ""
        )
        return web.Response(body=report, content_type="text/html", charset="utf-8", headers=headers)

    def _lines(self, store: Archive, health: Mapping[str, Any], sort: str) -> list[overview.BusLine]:
        now, silent_s = time.time(), self._settings.alerts.silent_s
        views = (self._view(store, bus) for bus in self._buses.values())
        return overview.sorted_lines(
            [overview.read_line(store, v, now, health, silent_s) for v in views], sort
        )

    def _view(self, store: Archive, bus: Bus) -> BusView:
        simulated = any(party.meter in self._simulated for party in bus.parties)
        return read_view(store, bus, simulated=simulated, live=self._live)

    def _bus(self, request: web.Request) -> Bus:
        name = request.query.get("bus")
        if name is None and len(self._buses) == 1:
            return next(iter(self._buses.values()))
        choices = ", ".join(f'"{known}"' for known in self._buses)
        if name is None:
            raise InputError(f"There are several buses. Name one with ?bus=, from: {choices}.")
        if name not in self._buses:
            raise api.NotFoundError(f'There is no bus "{name}". Use one of: {choices}.')
        return self._buses[name]

    async def _json(self, answer: Callable[[Archive], api.Json]) -> web.Response:
        return web.json_response(text=await self._read(lambda store: json.dumps(answer(store))))

    async def _read(self, work: Callable[[Archive], T]) -> T:
        def read() -> T:
            with Archive(self._store_path) as store:
                return work(store)

        return await asyncio.get_running_loop().run_in_executor(self._threads, read)


def _csv_file(body: str | AsyncIterator[bytes], *name: str) -> web.Response:
    return web.Response(
        body=body, content_type="text/csv", charset="utf-8", headers=downloads.attachment("csv", *name)
    )


async def _style(_: web.Request) -> web.FileResponse:
    return web.FileResponse(STYLE_FILE)


async def _chart_library(_: web.Request) -> web.FileResponse:
    """From plotly's wheel, which is not imported: the daemon needs none of its Python."""
    package = find_spec("plotly")
    if package is None or package.origin is None:
        raise RunError("plotly is not installed, so the charts cannot be explored. Install harmd again.")
    return web.FileResponse(Path(package.origin).with_name("package_data") / "plotly.min.js")


@web.middleware
async def _explain_errors(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except (InputError, RunError) as error:
        status = 503 if isinstance(error, RunError) else 404 if isinstance(error, api.NotFoundError) else 400
        if request.path not in ("/", "/report"):
            return web.json_response({"error": redact(str(error))}, status=status)
        page = await asyncio.to_thread(pages.problem_page, redact(str(error)), retrying=request.path == "/")
        return web.Response(text=page, status=status, content_type="text/html")


async def _add_headers(_: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(HEADERS)
