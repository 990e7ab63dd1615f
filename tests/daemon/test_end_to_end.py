"""Meters in and shares out, through real servers."""

import asyncio
import csv
import json
import resource
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing, suppress
from datetime import datetime

import aiomqtt
import pytest

from harmd.config import load_settings
from harmd.config.mqtt import MqttSettings
from harmd.daemon import Daemon, journal
from harmd.simulator.export import site_toml, write_frames
from harmd.simulator.modbus import PROFILE, device_ids, serve_meters
from harmd.simulator.mqtt import publish_to, topic
from harmd.simulator.simulation import START, Simulation
from harmd.simulator.stadium import STADIUM
from harmd.sinks.store import STORE_FILE, StoreReader
from harmd.sinks.tables import CONTRIBUTION
from tests.servers import HOST, fetch, free_port
from tests.waiting import until

HARMD = [sys.executable, "-m", "harmd"]
SIMULATION = Simulation()
METERS = list(device_ids(STADIUM))
WINDOWS = 4
LAST_WINDOW = START + 600 * WINDOWS
LENGTH_S = 600 * WINDOWS + 120


class Site:
    """A configuration file for the simulated substation, and `harmd run` on it."""

    def __init__(self, folder, broker):
        self.folder, self.config = folder, folder / "site.toml"
        self.broker = MqttSettings(port=broker.port)
        self.web_port = free_port()
        self.processes = []

    def configure(self, outputs="", polled=()):
        meters = {name: {"name": name, "source": "mqtt", "topic": topic(name)} for name in METERS}
        meters |= {meter["name"]: meter for meter in polled}
        tables = site_toml(STADIUM, meters.values(), {"port": self.broker.port})
        self.config.write_text(
            f'state_dir = "{self.folder}"\n{tables}[web]\nport = {self.web_port}\n{outputs}'
        )

    def launch(self):
        command = [*HARMD, "run", "--config", self.config]
        self.processes.append(subprocess.Popen(command, stderr=subprocess.PIPE, text=True))
        return self.processes[-1]

    def health(self):
        with suppress(OSError):
            return json.loads(fetch(f"http://{HOST}:{self.web_port}/healthz"))

    async def ask_health(self):
        return await asyncio.to_thread(self.health)

    async def subscribed(self):
        """Sends a malformed message until the daemon counts one."""
        async with aiomqtt.Client(HOST, self.broker.port) as client, asyncio.timeout(90):
            while not (health := await self.ask_health()) or not health["meters"][METERS[0]]["dropped"]:
                assert not self.processes or self.processes[-1].poll() is None, self.processes[
                    -1
                ].stderr.read()
                await client.publish(topic(METERS[0]), b"{not json")
                await asyncio.sleep(0.05)

    async def burst(self, until_s, after_s=0):
        """Publishes in time order, as fast as the broker takes it, until a fresh daemon has it all."""
        await self.subscribed()
        async with publish_to(self.broker) as publish:
            for minute in range(after_s, until_s, 60):
                await asyncio.gather(*map(publish, SIMULATION.frames(minute + 60, minute)))
        sent = sum(map(len, SIMULATION.frames(until_s, after_s)))
        await until(lambda: sum(meter["readings"] for meter in self.health()["meters"].values()) == sent)


@pytest.fixture
def site(tmp_path, mosquitto):
    site = Site(tmp_path, mosquitto)
    yield site
    for process in site.processes:
        process.kill()
        process.communicate()


@pytest.fixture(scope="module")
def replayed(tmp_path_factory):
    """The shares that `harmd replay` gives for the whole windows."""
    folder = tmp_path_factory.mktemp("replay")
    write_frames(folder / "frames.csv", SIMULATION.frames(LENGTH_S))
    (folder / "site.toml").write_text(site_toml(STADIUM))
    subprocess.run(
        [*HARMD, "replay", "frames.csv", "--config", "site.toml", "--out", "out"], cwd=folder, check=True
    )
    with (folder / "out" / "contributions.csv").open(encoding="utf-8-sig") as file:
        rows = [
            row | {"time": datetime.fromisoformat(row["time"]).timestamp()} for row in csv.DictReader(file)
        ]
    found = shares(row for row in rows if row["time"] <= LAST_WINDOW)
    assert len({time for time, *_ in found}) == WINDOWS
    return found


def shares(rows):
    return {
        (row["time"], row["party"], row["phase"], row["order"]): float(row["share_pct"])
        for row in rows
        if row["share_pct"] not in (None, "")
    }


async def shares_in(influxdb):
    last = f"SELECT * FROM contribution WHERE time = {LAST_WINDOW:.0f}s"
    await until(lambda: influxdb.query(last) and influxdb.query(last.replace("contribution", '"window"')))
    return shares(influxdb.query("SELECT * FROM contribution"))


def stop(process, number=signal.SIGTERM):
    process.send_signal(number)
    _, log = process.communicate(timeout=60)
    assert process.returncode == 0, log
    assert "Traceback" not in log
    return log


async def test_modbus_and_mqtt_meters_give_true_shares_in_influxdb(site, influxdb):
    polled, port = METERS[-1], free_port()
    meter = {"name": polled, "source": "modbus", "host": HOST, "port": port, "profile": PROFILE}
    meter |= {"device_id": len(METERS), "orders": STADIUM.orders, "interval_s": 0.001, "timeout_s": 30}
    site.configure(f'[influx]\nurl = "{influxdb.url}"', [meter])
    daemon, stopping = Daemon(load_settings(site.config)), asyncio.Event()
    async with serve_meters(STADIUM, HOST, port) as show, publish_to(site.broker) as publish:
        running = asyncio.create_task(daemon.run(stopping))
        try:
            await site.subscribed()
            batches = {frames.meter: frames for frames in SIMULATION.frames(LENGTH_S)}
            registers = batches.pop(polled)
            for n in range(len(registers)):  # in step with the polls, so that a slow machine misses none
                show(registers[n : n + 1])
                await asyncio.gather(*(publish(frames[n : n + 1]) for frames in batches.values()))
                await until(lambda n=n: daemon.health()["meters"][polled]["readings"] > n, every_s=0.001)
            measured = await shares_in(influxdb)
        finally:
            stopping.set()
            await running
    truth = SIMULATION.truth(LAST_WINDOW)
    for party in truth.parties:
        for order in ("thd", "5", "7"):
            share = measured[LAST_WINDOW, party, "all", order]
            assert share == pytest.approx(truth.share_pct(party, order), abs=5), (party, order)
    for measurement in ("contribution_live", "thevenin", "pair"):
        assert influxdb.query(f"SELECT * FROM {measurement} LIMIT 1")


async def test_a_burst_of_past_readings_gives_the_shares_of_replay(site, influxdb, replayed):
    site.configure(f'[influx]\nurl = "{influxdb.url}"')
    process = site.launch()
    await site.burst(LENGTH_S)
    assert await shares_in(influxdb) == pytest.approx(replayed, abs=0.1)
    assert site.health()["status"] == "ok"
    assert "malformed" in stop(process)


async def test_a_stop_with_points_pending_and_a_window_open_loses_nothing(site, influxdb, replayed):
    site.configure(f'[influx]\nurl = "{influxdb.url}"')
    influxdb.kill()
    process = site.launch()
    await site.burst(900)
    await until(lambda: site.health()["status"] == "degraded" and site.health()["outbox"]["pending"])
    stop(process)
    influxdb.start()
    site.launch()
    await site.burst(LENGTH_S, after_s=900)
    assert await shares_in(influxdb) == pytest.approx(replayed, abs=0.1)


async def test_after_a_kill_readings_sent_again_do_no_harm(site, replayed):
    site.configure()
    process = site.launch()
    await site.burst(900)
    with StoreReader(site.folder / STORE_FILE) as store:
        await until(lambda: store.latest_window(STADIUM.bus.name))
    process.kill()
    process.wait()
    process = site.launch()
    await site.burst(LENGTH_S)
    stop(process, signal.SIGINT)
    with StoreReader(site.folder / STORE_FILE) as store:
        stored = shares(row._asdict() for row in store.rows(CONTRIBUTION, STADIUM.bus.name))
    assert stored == pytest.approx(replayed, abs=0.1)


async def test_the_v2_api_carries_shares_to_victoria_metrics(site, victoria, replayed, monkeypatch):
    monkeypatch.setenv("HARMD_INFLUX__TOKEN", "s3cret")
    site.configure(f'[influx]\nurl = "{victoria.url}"\napi = "v2"\norg = "grid"\nbucket = "harmd"')
    process = site.launch()
    await site.burst(720)
    (found,) = await until(
        lambda: victoria.export('contribution_share_pct{party="stadium",phase="all",order="5"}')
    )
    assert found["values"] == pytest.approx([replayed[START + 600, "stadium", "all", "5"]], abs=0.1)
    assert "s3cret" not in stop(process)


async def test_a_second_daemon_on_the_same_folder_is_refused(site):
    site.configure()
    first = site.launch()
    await site.subscribed()
    second = site.launch()
    _, message = second.communicate(timeout=60)
    assert second.returncode == 1
    assert "another harmd is using this state folder" in message
    stop(first)


async def test_after_a_kill_the_open_window_and_the_impedances_carry_on(site, replayed):
    site.configure()
    process = site.launch()
    await site.burst(930)
    sent = sum(map(len, SIMULATION.frames(930)))
    await until(lambda: journaled_readings(site.folder) == sent)
    process.kill()
    process.wait()
    journals = list(site.folder.rglob("*.journal"))
    assert journals
    for path in journals:  # the MQTT source's own, which a Modbus meter does not have
        path.unlink()
    process = site.launch()
    await site.burst(LENGTH_S, after_s=930)
    stop(process)
    with StoreReader(site.folder / STORE_FILE) as store:
        stored = shares(row._asdict() for row in store.rows(CONTRIBUTION, STADIUM.bus.name))
    assert stored == pytest.approx(replayed, abs=0.1)


def journaled_readings(folder):
    with closing(sqlite3.connect(folder / STORE_FILE)) as db:
        entries = db.execute("SELECT entry FROM journal").fetchall()
    actions = [action for (entry,) in entries for action in journal.decode(entry)]
    return sum(len(action.frames()) for action in actions if isinstance(action, journal.Feed))


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux can change a running process's limits")
async def test_a_disk_that_takes_no_more_is_reported_and_outlasted(site, replayed):
    site.configure()
    process = site.launch()
    await site.subscribed()
    _, most = resource.prlimit(process.pid, resource.RLIMIT_FSIZE)
    resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (4096, most))
    await site.burst(LENGTH_S)
    await until(lambda: any("the store cannot be used" in text for text in site.health()["problems"]))
    resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (most, most))
    with StoreReader(site.folder / STORE_FILE) as store:
        await until(lambda: store.rows(CONTRIBUTION, STADIUM.bus.name, LAST_WINDOW - 1))
        stored = shares(row._asdict() for row in store.rows(CONTRIBUTION, STADIUM.bus.name))
    assert stored == pytest.approx(replayed, abs=0.1)
    stop(process)
