from contextlib import AsyncExitStack

import pytest

from harmd.config import Settings
from harmd.store.database import STORE_FILE, Store
from harmd.web.server import serve
from tests.web.rows import bus


@pytest.fixture
def store(tmp_path):
    with Store(tmp_path / STORE_FILE) as opened:
        yield opened


@pytest.fixture
def health():
    return {"status": "ok"}


@pytest.fixture
async def servers():
    async with AsyncExitStack() as stack:
        yield stack


@pytest.fixture
def start(servers, store, health):
    """Starts a server for some buses, and gives its address."""

    async def start(*buses, port=0, path=store.path, meters=(), site=None, **web):
        settings = Settings(bus=buses or [bus()], meter=meters, web={"port": port, **web}, **site or {})
        return await servers.enter_async_context(serve(settings, path, lambda: health))

    return start
