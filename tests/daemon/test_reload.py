"""Settings that change while the daemon runs, or between two runs."""

import asyncio
import json
import re
import signal
import sqlite3
from contextlib import asynccontextmanager, closing
from functools import partial
from importlib.resources import files
from pathlib import Path
from types import SimpleNamespace
from urllib.error import HTTPError

import aiomqtt
import pytest

from harmd.config import load_settings
from harmd.core.errors import RunError
from harmd.daemon import Daemon
from harmd.daemon.conversions import conversions, converted_otherwise
from harmd.engine.engine import Engine
from harmd.simulator.export import site_toml
from harmd.simulator.serving import PROFILE, publish_to, serve_meters, topic
from harmd.simulator.simulation import START
from harmd.simulator.substation import STADIUM
from harmd.sources.mqtt.payload import encode
from harmd.store.database import STORE_FILE, Store
from harmd.store.provenance import record_restatement, record_settings
from tests.daemon.harness import METERS, SIMULATION, shares, stop
from tests.servers import HOST, Mosquitto, fetch, free_port
from tests.sinks.notify import receivers
from tests.waiting import until

pytestmark = pytest.mark.slow


def table(header, **keys):
    return header + "\n" + "".join(f"{key} = {json.dumps(value)}\n" for key, value in keys.items())


def bus_of(name, *meters, **keys):
    parties = (table("[[bus.party]]", name=m["name"], role="customer", meter=m["name"]) for m in meters)
    tables = (table("[[meter]]", **meter) for meter in meters)
    return "".join(
        [table("[[bus]]", name=name, nominal_kv=STADIUM.bus.nominal_kv, **keys), *parties, *tables]
    )


def replace_file(path, text):
    path.with_suffix(".new").write_text(text)
    path.with_suffix(".new").replace(path)


def stored(store, query):
    with closing(sqlite3.connect(store)) as db:
        db.row_factory = sqlite3.Row
        return [dict(row) for row in db.execute(query)]


async def hang_up(site, process):
    """Sends SIGHUP, and gives /healthz once the new settings hold."""
    before = site.health()["reloads"]
    process.send_signal(signal.SIGHUP)
    return await until(lambda: (health := site.health())["reloads"] > before and health)


# A real process, and real signals


async def test_no_reading_is_lost_while_neighbours_on_the_broker_and_the_line_change(site, replayed):
    """At QoS 0 the broker keeps nothing for a client that is away, however briefly."""
    polled, port = METERS[-1], free_port()
    line = {"source": "modbus", "host": HOST, "port": port, "profile": PROFILE, "timeout_s": 30}
    line["orders"] = STADIUM.orders
    site.configure(polled=[line | {"name": polled, "device_id": len(METERS), "interval_s": 0.002}])
    first = site.config.read_text()
    heard = {"name": "heard", "source": "mqtt", "topic": "spare/1"}
    asked = line | {"name": "asked", "device_id": len(METERS), "interval_s": 0.05}
    changes = [
        bus_of("spare", heard, asked),
        bus_of("spare", heard | {"ct_ratio": 2}, asked | {"interval_s": 0.1}),
        "",
        bus_of("spare", heard | {"topic": "spare/2"}, asked | {"vt_ratio": 1.01}),
    ]
    batches = {frames.meter: frames for frames in SIMULATION.frames(720)}
    registers = batches.pop(polled)

    async def has(count, *meters):
        for meter in meters:
            while (await site.ask_health())["meters"][meter]["readings"] < count:  # noqa: ASYNC110
                await asyncio.sleep(0.002)

    async def publish(client):
        for n in range(len(registers)):
            for meter, frames in batches.items():
                await client.publish(topic(meter), encode(frames, n), qos=0)
            await asyncio.sleep(0.02)

    async def refresh(show):
        for n in range(len(registers)):  # in step with the polls, so that a slow machine misses none
            show(registers[n : n + 1])
            await has(n + 1, polled)

    async with serve_meters(STADIUM, HOST, port) as show, aiomqtt.Client(HOST, site.broker.port) as client:
        show(registers[:1])
        process = site.launch()
        await site.subscribed()
        async with asyncio.timeout(90):
            flowing = asyncio.gather(publish(client), refresh(show))
            while not flowing.done():
                for change in changes:
                    replace_file(site.config, first + change)
                    reloads = (await site.ask_health())["reloads"]
                    process.send_signal(signal.SIGHUP)
                    while (health := await site.ask_health())["reloads"] == reloads:  # noqa: ASYNC110
                        await asyncio.sleep(0.02)
                    assert ("heard" in health["meters"]) == bool(change)
            await flowing
            await client.publish("spare/2", encode(batches[METERS[0]], 0))
            await has(len(registers), *METERS)
            await has(1, "heard", "asked")
        health = await site.ask_health()
        log = await asyncio.to_thread(stop, process)
    for meter in METERS:
        assert health["meters"][meter]["readings"] == len(registers)
        assert health["meters"][meter]["dropped"].keys() <= {"malformed"}  # those of `subscribed`
    assert log.count("subscribed") == 1
    measured = shares(stored(site.folder / STORE_FILE, "SELECT * FROM contribution WHERE bus != 'spare'"))
    assert measured == pytest.approx({k: v for k, v in replayed.items() if k[0] == START + 600}, abs=0.2)


async def test_bad_settings_are_refused_until_they_are_mended(site):
    site.configure()
    good, process = site.config.read_text(), site.launch()
    await site.subscribed()
    for text, cause in [
        (good + "[engine]\nlatenes_s = 60", r"site\.toml.*latenes_s"),
        (good + "[[[", r"site\.toml"),
        (good.replace(f'"{site.folder}"', f'"{site.folder}/other"'), "state_dir .*other.* restart harmd"),
        (good.replace(f"port = {site.web_port}", f"port = {free_port()}"), "web.port .* restart harmd"),
        (
            good + bus_of("b", {"name": "m", "source": "modbus", "host": HOST, "profile": "no.toml"}),
            "no.toml",
        ),
        (good + bus_of("b", {"name": "m", "source": "simulator"}, standards=["none.toml"]), "none.toml"),
    ]:
        site.config.write_text(text)
        process.send_signal(signal.SIGHUP)
        await until(lambda cause=cause: re.search(f"refused.*{cause}", str(site.health()["problems"])))
        assert (site.health()["status"], site.health()["reloads"]) == ("degraded", 0)
    await site.burst(60)
    site.config.write_text(good)
    assert "refused" not in str((await hang_up(site, process))["problems"])
    assert stop(process).count("reload refused; the old settings stay") == 6
    assert not (site.folder / "other").exists()


async def test_signals_from_the_start_to_the_stop_do_no_harm(site):
    site.configure()
    process = site.launch()
    status = Path(f"/proc/{process.pid}/status")

    def handles_sighup():
        return int(re.search(r"SigCgt:\s*(\w+)", status.read_text())[1], 16) >> (signal.SIGHUP - 1) & 1

    await until(handles_sighup, every_s=0.001)
    assert site.health() is None
    process.send_signal(signal.SIGHUP)
    await until(lambda: process.poll() is not None or (site.health() or {}).get("reloads"))
    for number in range(50):
        replace_file(
            site.config,
            site.config.read_text().partition("[alerts]")[0] + f"[alerts]\nshift_pct = {number + 1}",
        )
        process.send_signal(signal.SIGHUP)
        await asyncio.sleep(0.002)
    last = "SELECT settings FROM provenance ORDER BY seq DESC LIMIT 1"
    await until(lambda: '"shift_pct": 50' in stored(site.folder / STORE_FILE, last)[0]["settings"])
    process.send_signal(signal.SIGTERM)
    while process.poll() is None:
        process.send_signal(signal.SIGHUP)
        await asyncio.sleep(0.002)
    assert "stopped" in stop(process)


async def test_influxdb_the_token_and_the_log_level_come_and_go(site, influxdb):
    site.configure()
    process = site.launch()
    await site.burst(720)
    site.configure(f'[influx]\nurl = "{influxdb.url}"\n[log]\nlevel = "error"')
    await hang_up(site, process)
    await until(lambda: influxdb.query('SELECT * FROM "window"'))
    site.configure()
    assert (await hang_up(site, process))["outbox"] is None
    site.configure('token = "a-token-of-some-length"\n[log]\nlevel = "error"')
    process.send_signal(signal.SIGHUP)
    await until(lambda: site.health().keys() == {"status"})
    with pytest.raises(HTTPError, match="401"):
        fetch(f"http://{HOST}:{site.web_port}/api/v1/buses")
    log = stop(process)
    assert re.findall(r"reloaded +changed='(.*)'", log) == ["influx, log"]  # the one at "info"
    assert "stopped" not in log


async def test_a_kill_after_a_reload_of_the_outputs_loses_nothing(site, replayed):
    """Such a reload saves the engine as for a stop, and then carries on with it."""
    site.configure()
    process = site.launch()
    await site.burst(240)
    site.configure('[log]\nlevel = "warning"')
    await hang_up(site, process)
    async with publish_to(site.broker) as publish:
        await asyncio.gather(*map(publish, SIMULATION.frames(720, 240)))
    await until(lambda: stored(site.folder / STORE_FILE, "SELECT * FROM contribution"))
    process.kill()
    process.wait()
    process = site.launch()
    await site.burst(1320, after_s=720)
    await until(lambda: len(stored(site.folder / STORE_FILE, 'SELECT * FROM "window"')) == 2)
    stop(process)
    measured = shares(stored(site.folder / STORE_FILE, "SELECT * FROM contribution"))
    assert measured == pytest.approx({k: v for k, v in replayed.items() if k[0] <= START + 1200}, abs=0.1)


async def test_another_broker_is_taken_up(site, tmp_path_factory):
    site.configure()
    process = site.launch()
    await site.burst(60)
    with Mosquitto(tmp_path_factory.mktemp("other")) as other:
        site.broker = site.broker.model_copy(update={"port": other.port})
        site.configure()
        await hang_up(site, process)
        frames = SIMULATION.frames(120, 60)[0]
        async with publish_to(site.broker) as publish, asyncio.timeout(60):
            before = site.health()["meters"][frames.meter]["readings"]
            while site.health()["meters"][frames.meter]["readings"] == before:
                await publish(frames[:1])
                await asyncio.sleep(0.05)
        stop(process)


# In this process


@asynccontextmanager
async def running(config):
    """Gives the daemon, a function that plays the simulation to it, and one that reloads."""
    inlets = []

    async def run(inlet):
        inlets.append(inlet)

    daemon, stopping = (
        Daemon(load_settings(config), [SimpleNamespace(name="played", run=run)]),
        asyncio.Event(),
    )

    async def play(until_s, after_s=0):
        for frames in SIMULATION.frames(until_s, after_s):
            inlets[0].accept(frames)
        await until(lambda: not inlets[0].urgent.is_set())

    async def reload():
        before = daemon.health()["reloads"]
        daemon.reload(partial(load_settings, config))
        await until(
            lambda: daemon.health()["reloads"] > before or "refused" in str(daemon.health()["problems"])
        )

    task = asyncio.create_task(daemon.run(stopping))
    await until(lambda: inlets or task.done())
    try:
        yield daemon, play, reload
    finally:
        stopping.set()
        await task


def configure(folder, more="", **feeder):
    meters = [{"name": name} | (feeder if name == METERS[1] else {}) for name in METERS]
    folder.mkdir(exist_ok=True)
    (folder / "site.toml").write_text(f"{site_toml(STADIUM, meters)}[web]\nport = 0\n{more}")
    return folder / "site.toml"


@pytest.mark.virtual_time
async def test_a_new_notifier_hears_of_the_alert_that_a_new_threshold_raises(tmp_path):
    async with receivers.Hook() as hook, running(configure(tmp_path)) as (daemon, play, reload):
        await play(120)
        configure(tmp_path, "[alerts]\nsilent_s = 60\n" + receivers.notify("desk", "webhook", hook.url))
        await reload()
        await until(lambda: hook.seen, every_s=1)  # within 90 s, where the default takes 600
        assert hook.seen == [("silent_meter", "raised")]
        configure(tmp_path)
        await reload()
        await play(300, 120)
        await until(lambda: stored(daemon.store_path, "SELECT * FROM alert WHERE state = 'cleared'"))
        assert daemon.health()["notifiers"] == {}
    assert len(hook.seen) == 1


async def test_a_reload_that_cannot_save_is_refused_and_loses_nothing(tmp_path, monkeypatch, replayed):
    def fail(*_):
        raise RunError("the disk is full")

    async with running(configure(tmp_path)) as (daemon, play, reload):
        with monkeypatch.context() as patch:
            patch.setattr(Store, "write", fail)
            await play(720)
            configure(tmp_path, "[alerts]\nshift_pct = 40")
            await reload()
            assert re.search("refused.*the disk is full", str(daemon.health()["problems"]))
        await play(1320, 720)
    measured = shares(stored(daemon.store_path, "SELECT * FROM contribution"))
    assert measured == pytest.approx({k: v for k, v in replayed.items() if k[0] <= START + 1200}, abs=0.1)
    assert len(stored(daemon.store_path, "SELECT * FROM provenance")) == 1


async def test_a_changed_table_of_limits_and_a_changed_profile_are_recorded(tmp_path):
    limits = (files("harmd.config.standards") / "en50160.toml").read_text()
    profile = (files("harmd.sources.modbus") / "profiles" / f"{PROFILE}.toml").read_text()
    meter = {"name": "m", "source": "modbus", "host": HOST, "profile": "meter.toml"}
    (tmp_path / "site.toml").write_text(bus_of("b", meter, standards=["own.toml"]) + "[web]\nport = 0")
    (tmp_path / "own.toml").write_text(limits)
    (tmp_path / "meter.toml").write_text(profile)
    async with running(tmp_path / "site.toml") as (daemon, _, reload):
        await reload()
        (tmp_path / "own.toml").write_text(re.sub(r'(?m)^name = ".*"', 'name = "ours"', limits, count=1))
        await reload()
        (tmp_path / "meter.toml").write_text("ct_ratio = 80\n" + profile)
        await reload()
    records = [json.loads(row["settings"]) for row in stored(daemon.store_path, "SELECT * FROM provenance")]
    assert [record["limits"][0]["name"] == "ours" for record in records] == [False, True, True]
    assert [record["meters"]["m"].get("ct_ratio") for record in records] == [None, None, 80]


MENDED_S, END_S = 3600, 6060


def last_shares(rows):
    return shares(row for row in rows if row["phase"] == "all" and row["time"] > START + MENDED_S + 600)


@pytest.fixture(scope="module")
def sound():
    """The last shares of an engine that never saw the mistake."""
    engine = Engine([STADIUM.bus])
    for frames in SIMULATION.frames(END_S, MENDED_S):
        engine.feed(frames)
    return last_shares(row._asdict() for row in engine.advance().contributions)


@pytest.mark.parametrize(
    ("mistake", "how"), [({"ct_ratio": 1.03}, "reload"), ({"reversed_cts": ["L2"]}, "restart")], ids=str
)
async def test_what_was_learnt_under_a_mistake_is_forgotten_once_it_is_mended(tmp_path, sound, mistake, how):
    """The first is too small for the wiring check. If the bus kept its pairs, shares would be a point off."""
    async with running(configure(tmp_path, **mistake)) as (daemon, play, reload):
        await play(MENDED_S)
        configure(tmp_path)
        if how == "reload":
            await reload()
            await play(END_S, MENDED_S)
    if how == "restart":
        async with running(tmp_path / "site.toml") as (daemon, play, _):
            await play(END_S, MENDED_S)
    assert len(sound) > 100
    assert last_shares(stored(daemon.store_path, "SELECT * FROM contribution")) == pytest.approx(
        sound, abs=0.1
    )
    alerts = stored(daemon.store_path, "SELECT state FROM alert WHERE kind = 'wiring'")
    assert [row["state"] for row in alerts] == ["raised", "cleared"] * ("reversed_cts" in mistake)


MAPPING = {"name": "theirs", "time": "t", "v_rms": "u{phase}_{order}", "i_rms": "i{phase}_{order}"}
MAPPED = {"source": "mqtt", "topic": "a", "mapping": "theirs"}
POLLED = {"source": "modbus", "host": HOST, "profile": PROFILE}


@pytest.mark.parametrize(
    ("before", "after", "mapping", "is_other"),
    [
        ({}, {"ct_ratio": "5/5", "reversed_cts": []}, {}, False),
        ({"reversed_cts": ["L1", "L2"]}, {"reversed_cts": ["L2", "L1"]}, {}, False),
        ({"ct_ratio": 80}, {}, {}, True),
        ({}, {"missing_ct": "L2"}, {}, True),
        ({}, {"line_to_line": True}, {}, True),
        (MAPPED, MAPPED | {"topic": "b"}, {"time_unit": "ms"}, False),
        (MAPPED, MAPPED, {"i_scale": 80}, True),
        (POLLED, POLLED | {"port": 503, "interval_s": 3}, {}, False),
        (POLLED, POLLED | {"word_order": "low-first"}, {}, True),
    ],
)
def test_only_what_changes_a_meters_values_counts(tmp_path, before, after, mapping, is_other):
    def load(meter, mapping):
        text = bus_of("b", {"name": "m"} | meter, wiring="3-wire") + table("[[mqtt.mapping]]", **mapping)
        (tmp_path / "site.toml").write_text(text)
        return load_settings(tmp_path / "site.toml")

    old, new = load(before, MAPPING), load(after, MAPPING | mapping)
    with Store(tmp_path / STORE_FILE) as store:
        record_settings(store, old, converted=conversions(old))
        record_restatement(store, new.buses[0], new, conversions(new), 0)  # the daemon has not taken these up
        assert converted_otherwise(store, new.buses[0], conversions(new)) == ["m"] * is_other


def test_a_record_of_the_first_release_is_no_change(tmp_path):
    profile = (files("harmd.sources.modbus") / "profiles" / f"{PROFILE}.toml").read_text()
    (tmp_path / "meter.toml").write_text("ct_ratio = 80\n" + profile)
    (tmp_path / "site.toml").write_text(bus_of("b", POLLED | {"name": "m", "profile": "meter.toml"}))
    settings = load_settings(tmp_path / "site.toml")
    with Store(tmp_path / STORE_FILE) as store:
        record_settings(store, settings)
        assert converted_otherwise(store, settings.buses[0], conversions(settings)) == []
