"""A webhook and a mail server on loopback, and a daemon whose alerts the test writes."""

import asyncio
import email
import email.policy
import itertools
import time
from contextlib import asynccontextmanager

from aiohttp import web
from aiosmtpd.smtp import SMTP

from harmd.config import load_settings
from harmd.core.results import Alert, Results
from harmd.daemon import Daemon
from harmd.store.database import Store
from tests.servers import HOST, free_port
from tests.waiting import until

ODD = '<b>A&B "x", =1+1</b> */#_ @everyone'
_ticks = itertools.count()


def alert(state="raised", kind="contribution_shift", bus="pcc", party="stadium", at=None):
    at = time.time() + next(_ticks) / 1000 if at is None else at
    return Alert(at, bus, party, kind, "5", state, f"{party} rose", 4.0, 9.5, "A")


def configure(folder, tables=""):
    buses = "".join(
        f"[[bus]]\nname = '{bus}'\nnominal_kv = 11\n"
        f"[[bus.party]]\nname = 'utility'\nrole = 'utility'\nmeter = 'in{at}'\n"
        f"[[bus.party]]\nname = 'stadium'\nrole = 'customer'\nmeter = 'out{at}'\n"
        for at, bus in enumerate(("pcc", ODD))
    )
    (folder / "site.toml").write_text(f"{buses}[web]\nport = 0\n{tables}")
    return folder / "site.toml"


def notify(name, kind, url=None, more=""):
    return f"[[notify]]\nname = '{name}'\ntype = '{kind}'\n" + (f"url = '{url}'\n" if url else "") + more


@asynccontextmanager
async def running(config):
    """Gives the daemon, and a function that stores alerts as its engine would."""
    daemon, stop = Daemon(load_settings(config), sources=[]), asyncio.Event()
    task = asyncio.create_task(daemon.run(stop))
    await until(lambda: daemon.ready.is_set() or task.done(), every_s=0.01)

    def store(*alerts):
        with Store(daemon.store_path) as opened:
            opened.write(Results(alerts=list(alerts)))
        daemon._wake()

    try:
        yield daemon, store
    finally:
        stop.set()
        await task
    assert not any(task["restarts"] for task in daemon.health()["tasks"].values())


class Hook:
    def __init__(self, tls=None):
        self.port, self._tls = free_port(), tls
        self.url = f"{'https' if tls else 'http'}://{HOST}:{self.port}"
        self.status, self.headers = 200, {}
        self.requests, self.bodies = [], []  # all that came, and the bodies of those it took
        self.open = asyncio.Event()
        self.open.set()

    @property
    def seen(self):
        return [(body["kind"], body["state"]) for body in self.bodies]

    async def _handle(self, request):
        body = await request.json()
        self.requests.append(request)
        await self.open.wait()
        if self.status == 200:
            self.bodies.append(body)
        return web.Response(status=self.status, headers=self.headers, text=f"{request.url} {request.headers}")

    async def __aenter__(self):
        app = web.Application()
        app.router.add_post("/{path:.*}", self._handle)
        self._runner = web.AppRunner(app, access_log=None)
        await self._runner.setup()
        await web.TCPSite(self._runner, HOST, self.port, ssl_context=self._tls).start()
        return self

    async def __aexit__(self, *_):
        self.open.set()
        await self._runner.cleanup()


class MailServer:
    def __init__(self):
        self.port, self.mails = free_port(), []
        self.url = f"mailto://{HOST}:{self.port}?from=harmd@example.org&to=duty@example.org"

    async def handle_DATA(self, server, session, envelope):
        self.mails.append(email.message_from_bytes(envelope.content, policy=email.policy.default))
        return "250 OK"

    async def __aenter__(self):
        loop = asyncio.get_running_loop()
        self._server = await loop.create_server(lambda: SMTP(self, hostname="localhost"), HOST, self.port)
        return self

    async def __aexit__(self, *_):
        self._server.close()
