"""What /healthz, /metrics and the log of a running daemon tell, and what they never do."""

import asyncio
import json
import subprocess
import sys
from types import SimpleNamespace

import pytest
from prometheus_client.parser import text_string_to_metric_families

from harmd.redaction import conceal, redact
from harmd.simulator.export import site_toml
from harmd.simulator.simulation import Simulation
from harmd.simulator.substation import STADIUM
from tests.daemon.harness import in_process
from tests.servers import fetch
from tests.waiting import until

ODD_METER = 'a "b" \\n {c}'
PASSWORD = 'hunter"2 é/&\\x'


def running(folder, job, tables=""):
    config = folder / "site.toml"
    party = f'{{name = "works", role = "customer", meter = {json.dumps(ODD_METER)}}}'
    buses = site_toml(STADIUM) + f'[[bus]]\nname = "quiet"\nnominal_kv = 11\nparty = [{party}]\n'
    config.write_text(buses + "[web]\nport = 0\n" + tables)
    return in_process(config, [SimpleNamespace(name="made-up", run=job)])


async def page(daemon, path):
    return (await asyncio.to_thread(fetch, daemon.address + path)).decode()


async def metrics(daemon):
    families = text_string_to_metric_families(await page(daemon, "metrics"))
    return {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}


async def test_ages_drops_and_the_outbox_are_shown(tmp_path, influxdb):
    async def one_bus_of_two(inlet):
        for frames in Simulation().frames(1260):
            frames.current[50, 0, 2] = 32767 if frames.meter == "incomer" else frames.current[50, 0, 2]
            inlet.accept(frames)
        inlet.refuse(ODD_METER, "malformed", "not JSON", 3)

    influxdb.kill()
    async with running(tmp_path, one_bus_of_two, f'[influx]\nurl = "{influxdb.url}"') as daemon:
        await until(lambda: (outbox := daemon.health()["outbox"])["pending"] and outbox["failing_s"])
        health, shown = json.loads(await page(daemon, "healthz")), await metrics(daemon)
        odd = {"readings": 0, "age_s": None, "dropped": {"malformed": 3}, "gaps": 0, "missing": 0}
        assert health["meters"][ODD_METER] == odd
        assert shown["harmd_readings_dropped_total", ODD_METER, "malformed"] == 3
        assert shown["harmd_readings_total", "incomer"] == health["meters"]["incomer"]["readings"] == 420
        assert shown["harmd_meter_age_seconds", "incomer"] >= health["meters"]["incomer"]["age_s"] > 0
        assert shown["harmd_meter_age_seconds", ODD_METER] >= health["uptime_s"]
        assert shown["harmd_outbox_pending_points",] >= health["outbox"]["pending"] > 0
        assert shown["harmd_outbox_failing_seconds",] > 0
        assert shown["harmd_problems",] == 2  # InfluxDB, and the malformed readings
        assert health["wild_readings"] == {"pcc": 1, "quiet": 0}
        assert (shown["harmd_wild_readings_total", "pcc"], shown["harmd_wild_readings_total", "quiet"]) == (
            1,
            0,
        )
        await asyncio.to_thread(influxdb.start)
        await until(lambda: not daemon.health()["outbox"]["pending"])
        shown = await metrics(daemon)
        assert shown["harmd_outbox_pending_points",] == shown["harmd_outbox_failing_seconds",] == 0


async def test_a_secret_in_an_exception_reaches_no_page(tmp_path, monkeypatch):
    async def careless(_):
        raise OSError("the broker refused only-in-a-page")

    monkeypatch.setenv("HARMD_MQTT__PASSWORD", "only-in-a-page")
    async with running(tmp_path, careless, '[mqtt]\nusername = "me"') as daemon:
        await until(lambda: daemon.health()["problems"])
        for path in ("", "healthz"):
            assert "the broker refused ***" in await page(daemon, path)
        shown = await metrics(daemon)
    assert shown["harmd_task_restarts_total", "made-up"] >= 1
    assert ("harmd_outbox_pending_points",) not in shown


CARELESS = """
import logging, sys, structlog
from pathlib import Path
from harmd.config import load_settings
from harmd.logs import configure_logs

secret = load_settings(Path("site.toml")).mqtt.password.get_secret_value()
configure_logs("debug", sys.argv[1])
logging.getLogger("library").warning("sent %r", secret)
structlog.get_logger().info("sent", text=secret, nested={"as": [secret.encode()]}, error=OSError(secret))
try:
    raise ValueError(secret)
except ValueError:
    structlog.get_logger().exception("caught")
raise KeyError(secret)
"""


@pytest.mark.slow
@pytest.mark.parametrize("format", ["text", "json"])
def test_a_secret_reaches_no_log(tmp_path, format):
    (tmp_path / "site.toml").write_text(site_toml(STADIUM, mqtt={"username": "me", "password": PASSWORD}))
    done = subprocess.run(
        [sys.executable, "-c", CARELESS, format], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 1
    assert "hunter" not in done.stderr
    assert done.stderr.count("***") == 6
    assert "ValueError: ***" in done.stderr


@pytest.mark.parametrize(
    ("text", "clean"),
    [
        ("at mqtt://me:p/w@rd@127.0.0.1:1883/a", "at mqtt://***@127.0.0.1:1883/a"),
        ("GET /write?db=harmd&u=me&p=abc&rp=long", "GET /write?db=harmd&u=me&p=***&rp=long"),
        ("{'Authorization': 'Token abc=='}", "{'Authorization': 'Token ***'}"),
        ("sent hunter%222%20%C3%A9%2F%26%5Cx", "sent ***"),
        ("zq is short, as in zqx", "*** is short, as in zqx"),
        ("http://127.0.0.1:8086 answered 401", "http://127.0.0.1:8086 answered 401"),
    ],
)
def test_credentials_are_struck_out_and_the_rest_stays(text, clean, monkeypatch):
    monkeypatch.setattr("harmd.redaction._spellings", set())  # without what other tests have concealed
    conceal(PASSWORD)
    conceal("zq")
    assert redact(text) == clean
