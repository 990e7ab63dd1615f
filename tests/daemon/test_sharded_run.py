"""Real shards that share one site.toml, host, broker and InfluxDB."""

import asyncio
import json
import os
import subprocess
from contextlib import suppress
from dataclasses import replace

import pytest

from harmd.simulator.export import site_toml
from harmd.simulator.serving import publish_to, topic
from harmd.simulator.simulation import START
from harmd.simulator.substation import STADIUM
from harmd.store.database import STORE_FILE, StoreReader
from harmd.store.schema import ALERT, PUBLISHED
from tests.daemon.harness import HARMD, METERS, SIMULATION, stop
from tests.servers import HOST, fetch, free_port
from tests.waiting import until

pytestmark = pytest.mark.slow

# "south" falls to shard 1 of 2 and the others to shard 2. It shares its incomer with "east".
FEEDS = {
    "north": [f"north-{meter}" for meter in METERS],
    "south": ["tie", *(f"south-{meter}" for meter in METERS[1:])],
    "east": ["tie", *(f"east-{meter}" for meter in METERS[1:])],
}
COPIES = {name: meter for own in FEEDS.values() for name, meter in zip(own, METERS, strict=True)}
LENGTH_S = 1230


def write_site(site, buses, tables):
    text = ""
    for bus in buses:
        substation = replace(STADIUM, name=bus)
        text += site_toml(substation)
        for meter, name in zip(METERS, FEEDS[bus], strict=True):
            text = text.replace(f'meter = "{meter}"', f'meter = "{name}"')
    for name in {name for bus in buses for name in FEEDS[bus]}:
        text += f'[[meter]]\nname = "{name}"\nsource = "mqtt"\ntopic = "{topic(name)}"\n'
    site.config.write_text(f'{text}[mqtt]\nport = {site.broker.port}\nclient_id = "grid"\n{tables}')


def launch(site, *arguments, **variables):
    """Returns once it has subscribed or found nothing to do, with its page's address."""
    command = [*HARMD, "run", "--config", site.config, *arguments]
    environment = os.environ | {"HARMD_LOG__FORMAT": "json"} | variables
    site.processes.append(
        process := subprocess.Popen(command, stderr=subprocess.PIPE, text=True, env=environment)
    )
    address, lines = None, []
    for line in process.stderr:
        lines.append(line)
        with suppress(ValueError):
            address = json.loads(line).get("address", address)
        if '"subscribed"' in line or "idles" in line:
            return process, address
    pytest.fail("".join(lines))


def health(address):
    return json.loads(fetch(f"{address}healthz"))


async def test_two_shards_together_write_exactly_what_one_process_writes(site, influxdb):
    write_site(site, FEEDS, f'[web]\nport = 0\n[influx]\nurl = "{influxdb.url}"\ninstance = "grid"\n')
    running = [
        launch(site, HARMD_INFLUX__DATABASE="whole"),
        launch(site, "--shard", "1/2"),
        launch(site, HARMD_SHARD="harmd-1/2"),
    ]
    async with publish_to(site.broker) as publish:
        for start in range(0, LENGTH_S, 30):
            batches = {frames.meter: frames for frames in SIMULATION.frames(start + 30, start)}
            await asyncio.gather(*(publish(replace(batches[of], meter=name)) for name, of in COPIES.items()))
    last = f'SELECT * FROM "window" WHERE time = {START + 1200:.0f}s'
    await until(lambda: all(len(influxdb.query(last, database)) == 3 for database in ("whole", "harmd")))
    judged = f"SELECT count(verdict) FROM compliance WHERE time = {START + 600:.0f}s GROUP BY bus"
    await until(lambda: all(len(influxdb.query(judged, database)) == 3 for database in ("whole", "harmd")))
    await until(lambda: all(health(address)["outbox"]["pending"] == 0 for _, address in running))
    read = [set(health(address)["meters"]) for _, address in running]
    assert read == [set(COPIES), set(FEEDS["south"]), {*FEEDS["north"], *FEEDS["east"]}]
    for process, _ in running:
        assert "no MQTT connection" not in stop(process)

    filled = set()
    for table in PUBLISHED:
        query = f'SELECT * FROM "{table.name}" GROUP BY *'
        rows = influxdb.query(query)
        assert rows == influxdb.query(query, "whole"), table.name
        filled |= {table.name} if {row["bus"] for row in rows} == set(FEEDS) else set()
    assert filled >= {
        "compliance",
        "contribution",
        "contribution_live",
        "thevenin",
        "pair",
        "window",
        "indices",
    }
    instances = {row["instance"] for row in influxdb.query("SELECT * FROM daemon")}
    assert instances == {"grid-shard-1", "grid-shard-2"}


async def test_a_shards_stuck_outbox_is_told_apart_from_the_others(site):
    absent = f'[influx]\nurl = "http://{HOST}:{free_port()}"\n[alerts]\nstuck_outbox_s = 1\n'
    write_site(site, ["south"], f"[web]\nport = 0\n{absent}")
    launch(site, "--shard", "1/2")
    async with publish_to(site.broker) as publish:
        for frames, name in zip(SIMULATION.frames(150), FEEDS["south"], strict=True):
            await publish(replace(frames, meter=name))
    with StoreReader(site.folder / "state" / "shard-1" / STORE_FILE) as store:
        (alert,) = await until(lambda: store.rows(ALERT, "", kind="stuck_outbox"))
    assert alert.party == "shard-1"


def test_an_empty_shard_idles_on_its_own_port_and_reads_the_sites_mutes(site):
    port = free_port()
    write_site(site, ["south"], f"[web]\nport = {port - 1}\n")
    (site.folder / "state").mkdir()
    (site.folder / "state" / "mutes.json").write_text("damaged")
    process, address = launch(site, "--shard", "2/2")
    assert address == f"http://{HOST}:{port}/"
    assert json.loads(fetch(f"{address}api/v1/buses")) == {"buses": []}
    assert b"</html>" in fetch(address)
    (problem,) = asyncio.run(until(lambda: health(address)["problems"]))
    assert "state/mutes.json" in problem
    stop(process)
    assert (site.folder / "state" / "shard-2" / "harmd.sqlite").exists()
