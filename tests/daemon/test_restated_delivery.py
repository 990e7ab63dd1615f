"""How a restatement reaches InfluxDB: its spans are deleted, and their rows go again."""

import asyncio
import json

import pytest
from aiohttp import web

from harmd.config.outputs import InfluxSettings
from harmd.core.results import Results
from harmd.sinks.influx import destination
from harmd.store.cursors import Outbox
from harmd.store.database import Store
from harmd.store.restatement import Restatement
from tests.daemon.test_delivery import V1, V2, deliver, delivering, scripted
from tests.rows import TIME, contribution, one_of_each
from tests.waiting import until

BUS = "a 'b' \"c\", d=e"
RESTATED = 1.8e9


@pytest.fixture
def store(tmp_path):
    with Store(tmp_path / "store.sqlite") as opened:
        for time in (TIME - 600, TIME, TIME + 600):
            opened.write(one_of_each(time, bus=BUS))
            opened.write(one_of_each(time, bus="other"))
        yield opened


def restate(store):
    """In the middle window the stadium loses its share, and every other row goes."""
    with Store(store.path.with_name("fresh.sqlite")) as fresh, Store(store.path) as beside:
        fresh.write(Results(contributions=[contribution(bus=BUS, share_pct=None, status="unknown")]))
        Restatement(beside, BUS, RESTATED).replace_windows(fresh, [TIME], {})


async def test_a_user_who_may_only_write_replaces_one_window_of_one_bus(store, influxdb):
    influxdb.query("CREATE USER admin WITH PASSWORD 'admin' WITH ALL PRIVILEGES")
    for statement in ("CREATE DATABASE harmd", "CREATE USER harmd WITH PASSWORD 's3cret'"):
        influxdb.query(statement)
    influxdb.query("GRANT WRITE ON harmd TO harmd")
    influxdb.kill()
    influxdb.http_settings, influxdb.login = "auth-enabled = true", {"u": "admin", "p": "admin"}
    influxdb.start()
    async with delivering(store, influxdb.url, **V1) as delivery:
        await delivery.rested()
        await asyncio.to_thread(restate, store)
        await until(lambda: influxdb.query("SELECT restated FROM contribution"))
    assert Outbox(store, destination(InfluxSettings(url=influxdb.url, **V1))).refusal_to_delete() == ""
    points = influxdb.query("SELECT * FROM contribution")
    changed = [(p["bus"], p["time"], p["share_pct"], p["restated"]) for p in points if p["share_pct"] != 61.5]
    assert (len(points), changed) == (6, [(BUS, TIME, None, RESTATED)])
    assert len(influxdb.query("SELECT * FROM contribution_live")) == 5
    assert len(influxdb.query("SELECT * FROM alert")) == 6


async def test_the_v2_api_deletes_before_it_writes_and_waits_for_a_busy_server(store):
    requests, statuses = [], []

    def answer(lines, request):
        requests.append((request.path, lines))
        assert (request.query["org"], request.query["bucket"]) == ("grid", "harmd")
        assert request.headers["Authorization"] == "Token s3cret"
        return web.Response(status=statuses.pop() if statuses else 204)

    async with scripted(answer) as url:
        await deliver(store, url, **V2)
        restate(store)
        requests.clear()
        statuses.append(503)
        assert (await deliver(store, url, **V2)).backlog.pending
        assert (await deliver(store, url, **V2)).backlog == (0, 0)
    assert [path for path, _ in requests] == ["/api/v2/delete"] * 7 + ["/api/v2/write"]
    assert json.loads(requests[1][1][0]) == {
        "start": "2026-03-02T06:00:00.000000500Z",
        "stop": "2026-03-02T06:10:00.000000500Z",
        "predicate": '_measurement="contribution" AND bus="a \'b\' \\"c\\", d=e"',
    }


async def test_a_row_that_went_before_its_span_was_deleted_goes_again(store):
    """The restatement commits while a round of writes is under way."""
    requests = []

    def answer(lines, request):
        if not requests:
            restate(store)
        requests.append("delete" if "delete" in request.path else "restated=" in "".join(lines))
        return web.Response(status=204)

    async with scripted(answer) as url:
        await deliver(store, url, **V2)
    assert [each for each in requests if each] == [True, *["delete"] * 6, True]
