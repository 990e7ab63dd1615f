"""The unit file, and what the daemon tells a socket that stands in for systemd's."""

import asyncio
import os
import re
import shutil
import socket
import subprocess
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

import pytest

from harmd.daemon.service import in_service
from harmd.daemon.supervisor import Worker
from harmd.simulator.export import site_toml
from harmd.simulator.substation import STADIUM
from tests.daemon.harness import HARMD, METERS, stop
from tests.waiting import until

UNIT = Path(__file__).parents[2] / "deploy" / "harmd.service"
LIMIT_S = 0.08


class Manager:
    def __init__(self, channel):
        self.channel, self._messages = channel, []

    def heard(self):
        with suppress(BlockingIOError):
            while True:
                self._messages.append(self.channel.recv(4096, socket.MSG_DONTWAIT).decode())
        return self._messages

    def pings(self):
        return self.heard().count("WATCHDOG=1")


@pytest.fixture
def manager(request, tmp_path_factory, monkeypatch):
    abstract = getattr(request, "param", "") == "abstract"
    path = str(tmp_path_factory.mktemp("n") / "s")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
        channel.bind("\0" + path if abstract else path)
        monkeypatch.setenv("NOTIFY_SOCKET", "@" + path if abstract else path)
        monkeypatch.setenv("WATCHDOG_USEC", f"{LIMIT_S * 1e6:.0f}")
        monkeypatch.delenv("WATCHDOG_PID", raising=False)
        yield Manager(channel)


@pytest.fixture
def worker():
    worker = Worker()
    yield worker
    worker.close()


@pytest.mark.parametrize("manager", ["path", "abstract"], indirect=True)
async def test_pings_stop_while_the_worker_hangs(manager, worker):
    freed = threading.Event()
    async with in_service(worker):
        await until(manager.pings)
        hanging = asyncio.create_task(worker.call(freed.wait, 60))
        await asyncio.sleep(0)
        before = manager.pings()
        await asyncio.sleep(4 * LIMIT_S)
        during = manager.pings()
        freed.set()
        await hanging
        assert during <= before + 1  # one may have been ahead in the queue
        await until(lambda: manager.pings() > during + 1)


async def test_pings_stop_while_the_event_loop_hangs(manager, worker):
    async with in_service(worker):
        before = await until(manager.pings)
        time.sleep(4 * LIMIT_S)  # noqa: ASYNC251
        assert manager.pings() == before
        await until(lambda: manager.pings() > before)


@pytest.mark.parametrize(("name", "value"), [("WATCHDOG_PID", "0"), ("WATCHDOG_USEC", "soon")])
async def test_no_pings_unless_this_process_is_watched(manager, worker, monkeypatch, name, value):
    monkeypatch.setenv(name, value)
    async with in_service(worker):
        await asyncio.sleep(LIMIT_S)
    assert manager.heard() == ["READY=1", "STOPPING=1"]


@pytest.mark.slow
async def test_harmd_run_is_ready_then_alive_then_stopping(manager, tmp_path):
    meters = [{"name": name, "source": "simulator"} for name in METERS]
    (tmp_path / "site.toml").write_text(site_toml(STADIUM, meters) + "[web]\nport = 0\n")
    command = [*HARMD, "run", "--config", tmp_path / "site.toml"]
    process = await asyncio.to_thread(subprocess.Popen, command, stderr=subprocess.PIPE, text=True)
    try:
        await until(lambda: manager.pings() > 2 or process.poll() is not None, every_s=0.01)
        stop(process)
    finally:
        process.kill()
    first, *between, last = manager.heard()
    assert (first, set(between), last) == ("READY=1", {"WATCHDOG=1"}, "STOPPING=1")


@pytest.mark.slow
async def test_the_units_reload_is_announced_and_so_is_its_refusal(manager, tmp_path):
    def heard():
        return [state for state in manager.heard() if state != "WATCHDOG=1"]

    config, meters = tmp_path / "site.toml", [{"name": name, "source": "simulator"} for name in METERS]
    config.write_text(good := site_toml(STADIUM, meters) + "[web]\nport = 0\n")
    command = [*HARMD, "run", "--config", config]
    process = await asyncio.to_thread(subprocess.Popen, command, stderr=subprocess.PIPE, text=True)
    (reload,) = re.findall("(?m)^ExecReload=(.*)", UNIT.read_text())
    try:
        await until(heard)
        began_us = time.monotonic_ns() // 1000
        for count, text in ((3, good + "[engine]\nno = 1\nnor = 2"), (5, good)):
            config.write_text(text)
            await asyncio.to_thread(subprocess.run, reload.replace("$MAINPID", str(process.pid)).split())
            await until(lambda count=count: len(heard()) == count)
        stop(process)
    finally:
        process.kill()
    _, reloading, refused, _, taken, _ = heard()
    assert int(re.fullmatch(r"RELOADING=1\nMONOTONIC_USEC=(\d+)", reloading)[1]) > began_us
    assert re.fullmatch("READY=1\nSTATUS=The reload was refused: .*nor.*", refused)
    assert taken == "READY=1\nSTATUS="


async def test_pings_go_on_after_the_socket_was_away(manager, worker):
    path = Path(os.environ["NOTIFY_SOCKET"])
    away = await asyncio.to_thread(path.rename, path.with_name("away"))
    async with in_service(worker):
        await asyncio.sleep(LIMIT_S)
        assert manager.heard() == []
        away.rename(path)
        await until(manager.pings)


def analyze(*arguments):
    if not shutil.which("systemd-analyze"):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("install the package systemd")
    done = subprocess.run(["systemd-analyze", *arguments], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def test_systemd_finds_no_fault_in_the_unit(tmp_path):
    unit = tmp_path / UNIT.name
    unit.write_text(UNIT.read_text().replace("/opt/harmd/bin", str(Path(sys.executable).parent)))
    assert UNIT.name not in analyze("verify", "--man=no", unit)  # an unknown key is only a warning


def test_the_unit_is_hardened_and_leaves_serial_ports_open():
    assert "OK" in analyze("security", "--offline=true", "--threshold=20", UNIT)  # an exposure of 2.0 in 10
    lines = UNIT.read_text().splitlines()
    assert {"SupplementaryGroups=dialout", "DeviceAllow=char-ttyUSB rw"} <= set(lines)
    assert not [line for line in lines if line.startswith(("PrivateDevices", "PrivateUsers"))]
