"""Meters in and shares out, through real servers."""

import asyncio

import pytest

from harmd.config import load_settings
from harmd.daemon import Daemon
from harmd.simulator.serving import PROFILE, publish_to, serve_meters
from harmd.simulator.simulation import START
from harmd.simulator.substation import STADIUM
from tests.daemon.harness import LAST_WINDOW, LENGTH_S, METERS, SIMULATION, shares, stop
from tests.servers import HOST, free_port
from tests.waiting import until


async def shares_in(influxdb):
    last = f"SELECT * FROM contribution WHERE time = {LAST_WINDOW:.0f}s"
    await until(lambda: influxdb.query(last) and influxdb.query(last.replace("contribution", '"window"')))
    return shares(influxdb.query("SELECT * FROM contribution"))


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
    assert [problem for problem in site.health()["problems"] if "(malformed" not in problem] == []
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
