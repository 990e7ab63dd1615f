"""What a running daemon outlasts: kills, a failing disk, a bad store and wrong clocks."""

import asyncio
import resource
import shutil
import signal
import sqlite3
import sys
import time
from contextlib import closing
from dataclasses import replace

import pytest

from harmd.core.results import Results
from harmd.simulator.serving import PROFILE, device_ids, publish_to, serve_meters
from harmd.simulator.simulation import START
from harmd.simulator.substation import STADIUM
from harmd.store.database import STORE_FILE, Store, StoreReader
from harmd.store.readings import kept_readings
from harmd.store.retention import WINDOWS_A_DAY
from harmd.store.schema import CONTRIBUTION, FORMAT_VERSION, LIVE, WINDOW
from tests.daemon.harness import LAST_WINDOW, LENGTH_S, METERS, SIMULATION, in_process, shares, stop
from tests.rows import one_of_each
from tests.servers import HOST, free_port
from tests.waiting import until

pytestmark = pytest.mark.slow

BUS = STADIUM.bus.name
YEARS_S = 3 * 365 * 86400


def stored_shares(site):
    with StoreReader(site.folder / STORE_FILE) as store:
        return shares(row._asdict() for row in store.rows(CONTRIBUTION, BUS))


def tallied(daemon, key):
    return [daemon.health()["meters"][meter][key] for meter in METERS]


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
    await until(lambda: any(end == LAST_WINDOW for end, *_ in stored_shares(site)))
    assert all(dropped["late"] for dropped in tallied(site, "dropped"))
    stop(process, signal.SIGINT)
    assert stored_shares(site) == pytest.approx(replayed, abs=0.1)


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
    await until(lambda: readings_kept(site.folder) == sent)
    process.kill()
    process.wait()
    journals = list(site.folder.rglob("*.journal"))
    assert journals
    for path in journals:  # the MQTT source's own, which a Modbus meter does not have
        path.unlink()
    process = site.launch()
    await site.burst(LENGTH_S, after_s=930)
    stop(process)
    assert stored_shares(site) == pytest.approx(replayed, abs=0.1)


def readings_kept(folder):
    return sum(map(len, kept_readings(folder, STADIUM.bus.name)))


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


async def test_a_kill_and_a_changed_configuration_keep_the_open_window(site, replayed):
    site.configure()
    process = site.launch()
    await site.burst(930)
    await until(lambda: readings_kept(site.folder) == sum(map(len, SIMULATION.frames(930))))
    await until(lambda: stored_shares(site))  # the first window, under the old name
    process.kill()
    process.wait()
    shutil.rmtree(site.folder / "mqtt")
    site.configure("[engine]\nlateness_s = 200")
    site.config.write_text(site.config.read_text().replace('name = "stadium"', 'name = "arena"'))
    process = site.launch()
    await site.burst(1320, after_s=930)
    stop(process)
    expected = {
        (end, "arena" if party == "stadium" and end > START + 600 else party, *rest): share
        for (end, party, *rest), share in replayed.items()
        if end <= START + 1200
    }
    assert stored_shares(site) == pytest.approx(expected, abs=0.1)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux can change a running process's limits")
async def test_a_stop_on_a_disk_that_takes_no_more_says_so_and_keeps_what_was_stored(site):
    site.configure()
    process = site.launch()
    await site.burst(720)
    before = await until(lambda: stored_shares(site))
    resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (4096, 4096))
    process.terminate()
    _, log = process.communicate(timeout=60)
    assert process.returncode == 1
    assert "the store cannot be used" in log.splitlines()[-1]
    assert "Traceback" not in log
    Store(site.folder / STORE_FILE).close()  # which verifies it
    assert stored_shares(site) == before


def overwrite_a_page(path):
    with path.open("r+b") as file:
        file.seek(4096)
        file.write(b"\xff" * 4096)


def mark_as_newer(path):
    with closing(sqlite3.connect(path)) as db:
        db.execute(f"PRAGMA user_version = {FORMAT_VERSION + 1}")


@pytest.mark.parametrize(
    ("spoil", "way_out"), [(overwrite_a_page, "backup"), (mark_as_newer, "Upgrade harmd")]
)
def test_a_store_that_cannot_be_used_is_named_and_left_as_it_is(site, spoil, way_out):
    path = site.folder / STORE_FILE
    with Store(path) as store:
        store.write(one_of_each(START, BUS))
    spoil(path)
    before = path.read_bytes()
    site.configure()
    process = site.launch()
    _, log = process.communicate(timeout=60)
    (message,) = log.splitlines()
    assert (process.returncode, str(path) in message, way_out in message) == (1, True, True)
    assert path.read_bytes() == before


async def test_the_daemon_deletes_what_is_older_than_its_retention(site):
    results = Results()
    for window in range(3 * WINDOWS_A_DAY):
        results.extend(one_of_each(START + 600 * window, BUS))
    site.configure("[retention]\ndays = 2\nlive_days = 1")
    with Store(site.folder / STORE_FILE) as store:
        store.write(results)
        async with in_process(site.config):
            await until(lambda: len(store.rows(WINDOW, BUS)) < 3 * WINDOWS_A_DAY)
        assert [len(store.rows(table, BUS)) / WINDOWS_A_DAY for table in (WINDOW, LIVE)] == [2, 1]


async def test_stamps_years_ahead_from_every_meter_change_no_share(site, replayed):
    site.configure()
    process = site.launch()
    await site.burst(900)
    await until(lambda: stored_shares(site))
    async with publish_to(site.broker) as publish:
        for frames in SIMULATION.frames(915, 900):
            await publish(replace(frames, time=frames.time - START + time.time() + YEARS_S))
        await until(lambda: tallied(site, "readings") == [305] * len(METERS))
        for minute in range(900, LENGTH_S, 60):
            await asyncio.gather(*map(publish, SIMULATION.frames(minute + 60, minute)))
        await until(lambda: tallied(site, "readings") == [5 + LENGTH_S // 3] * len(METERS))
    await until(lambda: [dropped.get("future") for dropped in tallied(site, "dropped")] == [5] * len(METERS))
    stop(process)
    assert stored_shares(site) == pytest.approx(replayed, abs=0.1)


async def test_a_jump_of_the_hosts_clock_closes_no_window_and_stops_no_poll(site, monkeypatch):
    port, began = free_port(), time.monotonic()
    origin = [START]
    monkeypatch.setattr(time, "time", lambda: origin[0] + time.monotonic() - began)
    meter = {"source": "modbus", "host": HOST, "port": port, "profile": PROFILE, "clock": "host"}
    meter |= {"orders": STADIUM.orders, "interval_s": 0.01, "timeout_s": 30}
    site.configure(polled=[meter | {"name": name, "device_id": n} for name, n in device_ids(STADIUM).items()])
    async with serve_meters(STADIUM, HOST, port) as show, in_process(site.config) as daemon:

        async def poll(readings):
            for n in readings:
                for frames in SIMULATION.frames(3 * n + 3, 3 * n):
                    show(frames)
                await until(lambda n=n: min(tallied(daemon, "readings")) > n)

        await poll(range(5))
        await until(lambda: readings_kept(site.folder))
        origin[0] = START + YEARS_S
        await poll(range(5, 10))
        origin[0] = START
        await poll(range(10, 15))
        await until(lambda: all("future" in dropped for dropped in tallied(daemon, "dropped")))
    for dropped in tallied(daemon, "dropped"):
        assert dropped["future"] == pytest.approx(5, abs=1)  # a poll can straddle a jump
    with StoreReader(site.folder / STORE_FILE) as store:
        assert not store.rows(WINDOW, BUS)
        assert START < store.number("SELECT reading_time FROM checkpoint") < START + 600
