"""`harmd view`, as a command, on what the first release stored."""

import json
import re
import subprocess
from contextlib import contextmanager
from urllib.request import urlopen

import pytest

from harmd.commands.view import recorded_site, run_view
from harmd.config.outputs import WebSettings
from harmd.core.errors import InputError
from harmd.store.database import STORE_FILE, Store
from harmd.web.server import serve
from tests.released.running import HARMD, unpack
from tests.servers import fetch
from tests.web import crowd
from tests.web.rows import words
from tests.web.test_server import get


@contextmanager
def viewing(folder):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen([*HARMD, "view", folder], **pipes) as process:
        try:
            line = process.stdout.readline()
            address = re.search(r"http://127\.0\.0\.1:\d+/", line)
            assert address, line
            yield address[0]
        finally:
            process.terminate()
            rest = process.communicate()[0]
    assert (process.returncode, rest) == (0, "")


@pytest.mark.slow
@pytest.mark.parametrize(("made_by", "name"), [("replay", "out"), ("daemon", "state")])
def test_a_released_folder_opens_unchanged_and_without_the_live_parts(tmp_path, made_by, name):
    folder = unpack(made_by, tmp_path) / name
    (tmp_path / "site.toml").unlink()
    before = (folder / STORE_FILE).read_bytes()
    with viewing(folder) as address:
        buses = json.loads(fetch(f"{address}api/v1/buses"))["buses"]
        page = words(fetch(f"{address}?bus=angles").decode())
        assert "angles" in words(fetch(address).decode())
        with urlopen(f"{address}report?bus=angles&customer=stadium", timeout=120) as reply:
            copy = words(reply.read().decode())
    assert ("stadium" in copy, "factory" in copy) == (True, False)
    assert not any(bus["stale"] or bus["rolling"] for bus in buses)
    assert "stadium" in next(bus["sentence"] for bus in buses if bus["bus"] == "angles")
    assert "stadium" in page
    assert not re.search("not heard|not the present state|Rolling|Muted", page)
    assert (folder / STORE_FILE).read_bytes() == before


async def test_the_page_opens_on_the_whole_recording_and_has_no_metrics(tmp_path):
    path = tmp_path / STORE_FILE
    with Store(path) as store:
        crowd.fill(store, windows=150)
    async with serve(recorded_site(path, WebSettings(port=0)), path, health=None) as address:
        assert "covers 2026-03-02 12:00 UTC to 2026-03-03 13:00 UTC" in words((await get(address))[1])
        assert "covers 2026-03-03 07:00 UTC" in words((await get(address, hours=6))[1])
        assert (await get(address + "metrics"))[0] == 404


def test_what_cannot_be_shown_is_explained(tmp_path, monkeypatch):
    monkeypatch.setattr("harmd.commands.view.configure_logs", lambda _: None)
    with pytest.raises(InputError, match="there is no store"):
        run_view(tmp_path, "127.0.0.1", 0, print)
    Store(tmp_path / STORE_FILE).close()
    with pytest.raises(InputError, match="records no bus"):
        run_view(tmp_path, "127.0.0.1", 0, print)
    with pytest.raises(InputError, match="beyond loopback, so the page needs a token"):
        run_view(tmp_path, "0.0.0.0", 0, print)
    monkeypatch.setenv("HARMD_WEB__TOKEN", "short")
    with pytest.raises(InputError, match="HARMD_WEB__TOKEN: a token needs at least"):
        run_view(tmp_path, "127.0.0.1", 0, print)
