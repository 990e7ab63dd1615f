import asyncio
import json
import random
import time
from contextlib import asynccontextmanager
from email.utils import formatdate

import pytest
from aiohttp import web
from pydantic import ValidationError
from structlog.testing import capture_logs

from harmd.config.outputs import InfluxSettings
from harmd.core.results import Results
from harmd.daemon.delivery import Delivery
from harmd.daemon.supervisor import Supervised, Worker
from harmd.simulator.export import site_toml
from harmd.simulator.substation import STADIUM
from harmd.sinks.influx import Reply, destination
from harmd.store.cursors import Outbox
from harmd.store.database import STORE_FILE, Store
from harmd.store.schema import CONTRIBUTION, PUBLISHED
from tests.released.running import harmd
from tests.rows import TIME, contribution, one_of_each
from tests.servers import HOST, fetch, free_port
from tests.waiting import until

V1 = {"username": "harmd", "password": "s3cret"}
V2 = {"api": "v2", "org": "grid", "bucket": "harmd", "token": "s3cret"}
either_api = pytest.mark.parametrize("api", [V1, V2], ids=["v1", "v2"])


@pytest.fixture
def store(tmp_path):
    with Store(tmp_path / STORE_FILE) as opened:
        yield opened


@asynccontextmanager
async def delivering(store, url, **settings):
    worker = Worker()
    delivery = Delivery(InfluxSettings(url=url, **settings), store, worker)
    task = Supervised("influx", delivery.run)
    try:
        yield delivery
    finally:
        await task.stop()
        worker.close()
    assert task.restarts == 0


async def deliver(store, url, **settings):
    async with delivering(store, url, **settings) as delivery:
        await delivery.rested()
    return delivery


@asynccontextmanager
async def scripted(answer):
    """A server for the replies that the real ones cannot be made to give. `answer` gets the lines."""

    async def handle(request):
        return answer((await request.text()).splitlines(), request)

    app = web.Application()
    app.router.add_post("/{path:.*}", handle)
    runner, port = web.AppRunner(app), free_port()
    await runner.setup()
    await web.TCPSite(runner, HOST, port).start()
    try:
        yield f"http://{HOST}:{port}"
    finally:
        await runner.cleanup()


def series(count, start=TIME):
    return Results(contributions=[contribution(start + 600 * window) for window in range(count)])


async def test_every_kind_of_row_arrives_with_its_text_unchanged(store, influxdb):
    party, database = '<b>A&B "x", =1+1</b> \\n é\\,', 'a "b"; DROP DATABASE c'
    results = one_of_each(party=party)
    results.pairs.append(results.pairs[0]._replace(used_for="utility"))
    store.write(results)
    assert (await deliver(store, influxdb.url, database=database)).backlog == (0, 0)
    for table in PUBLISHED:
        points = influxdb.query(f'SELECT * FROM "{table.name}"', database)
        for point, row in zip(points, table.rows_in(results), strict=True):
            sent = {name: value for name, value in row._asdict().items() if value not in (None, "")}
            sent |= {"order": str(sent["order"])} if "order" in sent else {}
            assert {name: point[name] for name in sent} == sent


async def test_nothing_is_lost_while_the_server_is_down_or_harmd_restarts(store, influxdb):
    store.write(series(3))
    await deliver(store, influxdb.url)
    influxdb.kill()
    store.write(series(6000, TIME + 1800))
    failed = await deliver(store, influxdb.url)
    assert "did not answer" in failed.problem
    assert failed.backlog.pending == 6000
    async with delivering(store, influxdb.url) as delivery:
        await until(lambda: delivery.problem)
        influxdb.start()
        await until(lambda: not delivery.backlog.pending)
    assert not delivery.problem
    assert influxdb.query("SELECT count(share_pct) FROM contribution")[0]["count"] == 6003


async def test_points_in_conflict_or_beyond_retention_are_set_aside(store, influxdb):
    now = time.time() // 600 * 600
    influxdb.query("CREATE DATABASE harmd WITH DURATION 30d SHARD DURATION 7d")
    fetch(f"{influxdb.url}/write?db=harmd&precision=s", body=f'contribution current_a="text" {now:.0f}')
    store.write(series(5, now - 6000))
    store.write(Results(contributions=[contribution(now, current_a=1.0), contribution(now - 365 * 86400)]))
    store.write(series(5, now - 3000))
    assert (await deliver(store, influxdb.url)).backlog == (0, 2)
    assert influxdb.query("SELECT count(share_pct) FROM contribution")[0]["count"] == 10


@pytest.mark.slow
@pytest.mark.parametrize("limit", ["MAX_SERIES_PER_DATABASE", "MAX_VALUES_PER_TAG"])
async def test_points_wait_while_the_server_is_full(store, influxdb, monkeypatch, limit):
    store.write(Results(windows=one_of_each().windows))
    with monkeypatch.context() as patch:
        patch.setenv(f"INFLUXDB_DATA_{limit}", "4")
        influxdb.kill()
        influxdb.start()
    await deliver(store, influxdb.url)
    for number in range(10):
        store.write(Results(contributions=[contribution(party=f"p{number}")]))
        if number < 4:  # one by one, as InfluxDB checks its limits for a batch as a whole
            await deliver(store, influxdb.url)
    store.write(Results(windows=one_of_each(TIME + 600).windows))
    store.write(Results(contributions=[contribution(TIME + 600, party="p0")]))
    full = await deliver(store, influxdb.url)
    assert "The server is full" in full.problem
    assert full.backlog.set_aside == 0
    assert len(influxdb.query('SELECT * FROM "window"')) == 2  # the series that it has go on
    assert len(influxdb.query("SELECT * FROM contribution WHERE party = 'p0'")) == 2
    influxdb.kill()
    influxdb.start()
    assert (await deliver(store, influxdb.url)).backlog == (0, 0)
    assert len(influxdb.query("SELECT * FROM contribution")) == 11


@either_api
@pytest.mark.parametrize("text", ["Adding a new database would exceed limit of 5 databases", "unheard of"])
async def test_a_422_that_is_not_about_the_points_keeps_them(store, api, text):
    store.write(series(3))
    async with scripted(lambda *_: web.json_response({"error": text}, status=422)) as url:
        assert (await deliver(store, url, **api)).backlog == (3, 0)


@pytest.mark.slow
async def test_a_shorter_retention_costs_one_request_a_batch(store, influxdb, monkeypatch):
    monkeypatch.setattr("harmd.daemon.delivery.BATCH_LINES", 500)
    influxdb.query("CREATE DATABASE harmd WITH DURATION 2d")
    rows = series(2000, time.time() // 600 * 600 - 600 * 1999).contributions
    random.Random(1).shuffle(rows)
    store.write(Results(contributions=rows))
    delivery = await deliver(store, influxdb.url)
    assert (
        json.loads(fetch(f"{influxdb.url}/debug/vars"))[f"httpd:{HOST}:{influxdb.port}"]["values"]["writeReq"]
        == 4
    )
    arrived = len(influxdb.query("SELECT * FROM contribution"))
    assert arrived >= 287
    assert delivery.backlog == (0, 2000 - arrived)
    influxdb.query("ALTER RETENTION POLICY autogen ON harmd DURATION INF")
    Outbox(store, destination(InfluxSettings(url=influxdb.url))).resend()
    assert (await deliver(store, influxdb.url)).backlog == (0, 0)
    assert len(influxdb.query("SELECT * FROM contribution")) == 2000  # so the right ones were set aside


async def test_the_newest_windows_go_first_and_each_goes_once_through_restarts(store, monkeypatch):
    monkeypatch.setattr("harmd.daemon.delivery.BATCH_LINES", 4)
    batches, answers = [], iter([204, 503, 204, 204, 503])

    def fitful(lines, _):
        if (status := next(answers, 204)) == 204:
            batches.append([(int(text.split()[-1]) // 10**9 - TIME) // 600 for text in lines])
        return web.Response(status=status)

    store.write(series(14))
    async with scripted(fitful) as url:
        assert (await deliver(store, url)).backlog == (10, 0)
        store.write(series(2, TIME + 600 * 14))
        assert (await deliver(store, url)).backlog == (6, 0)
        assert (await deliver(store, url)).backlog == (0, 0)
    assert batches == [[10, 11, 12, 13], [14, 15], [6, 7, 8, 9], [2, 3, 4, 5], [0, 1]]


@pytest.mark.slow
async def test_points_set_aside_are_a_problem_until_resent_or_given_up(store, influxdb, tmp_path):
    (tmp_path / "site.toml").write_text(
        f'state_dir = "."\n{site_toml(STADIUM)}[influx]\nurl = "{influxdb.url}"\n'
    )

    async def resend(*options):
        return await asyncio.to_thread(harmd, "resend", "-c", "site.toml", *options, cwd=tmp_path)

    def start_with(*points):
        influxdb.query("DROP DATABASE harmd")
        influxdb.query("CREATE DATABASE harmd")
        for point in points:
            fetch(f"{influxdb.url}/write?db=harmd&precision=s", body=f"{point} {TIME:.0f}")

    start_with('contribution share_pct="text"', 'window coverage_pct="text"')
    store.write(one_of_each())
    async with delivering(store, influxdb.url) as delivery:
        await delivery.rested()
        assert "set aside: 2" in delivery.problem
        assert "`harmd resend`" in delivery.problem
        assert delivery.failing_s == 0
        assert (await resend("--list")).count("field type conflict") == 2
        start_with('window coverage_pct="text"')
        assert "to go again: 2" in await resend()
        await until(lambda: delivery.backlog == (0, 1))
        assert [point["share_pct"] for point in influxdb.query("SELECT * FROM contribution")] == [61.5]
        assert "given up: 1" in await resend("--give-up")
        await until(lambda: not delivery.problem)


async def test_what_the_first_release_set_aside_can_be_sent_again(store, influxdb):
    place = destination(InfluxSettings(url=influxdb.url))
    store.write(series(6))
    with store.transaction() as db:
        db.execute("INSERT INTO outbox VALUES (?, 'contribution', 6)", (place,))
        db.executemany(
            "INSERT INTO set_aside VALUES (?, 'contribution', ?, 'full')", [(place, n) for n in (1, 2, 5)]
        )
    with Store(store.path) as upgraded:
        assert "set aside: 3" in (await deliver(upgraded, influxdb.url)).problem
        Outbox(upgraded, place).resend()
        assert not (await deliver(upgraded, influxdb.url)).problem
    arrived = [point["time"] for point in influxdb.query("SELECT * FROM contribution")]
    assert arrived == [TIME, TIME + 600, TIME + 2400]


@pytest.mark.parametrize("seed", range(10))
def test_the_last_row_for_each_point_prevails_whatever_happens_between(store, seed):
    chance, outbox, server = random.Random(seed), Outbox(store, "influx"), {}
    store.records("PRAGMA synchronous = OFF")

    def replace_a_few():
        for window in chance.sample(range(40), chance.randrange(5)):
            row = contribution(TIME + 600 * window, share_pct=chance.random())
            with store.transaction() as db:
                db.execute("DELETE FROM contribution WHERE time = ?", (row.time,))
            store.write(Results(contributions=[row]))

    for _ in range(60):
        replace_a_few()
        rows, spans = outbox.peek(CONTRIBUTION, chance.randint(1, 4))
        chance.choice([replace_a_few, outbox.resend, outbox.depth])()  # while the batch is on its way
        refused = {seq: "no" for seq, _ in rows if chance.random() < 0.3}
        server |= {row.time: row for seq, row in rows if seq not in refused}
        if chance.random() < 0.8:  # or harmd was killed
            outbox.settle(CONTRIBUTION, spans, refused)
    outbox.resend()
    while outbox.depth().pending:
        rows, spans = outbox.peek(CONTRIBUTION, 4)
        server |= {row.time: row for _, row in rows}
        outbox.settle(CONTRIBUTION, spans, {})
    assert sorted(server.values()) == store.rows(CONTRIBUTION, "pcc")
    assert outbox.depth() == (0, 0)


async def test_points_wait_for_a_missing_retention_policy(store, influxdb):
    store.write(series(2))
    failed = await deliver(store, influxdb.url, retention_policy="long")
    assert "retention policy" in failed.problem
    influxdb.query("CREATE RETENTION POLICY long ON harmd DURATION INF REPLICATION 1")
    assert (await deliver(store, influxdb.url, retention_policy="long")).backlog == (0, 0)
    assert len(influxdb.query("SELECT * FROM long.contribution")) == 2


async def test_days_of_results_wait_for_the_server_and_arrive_once(store, influxdb):
    times = [TIME + 600 * window for window in range(5 * 144)]
    influxdb.kill()
    async with delivering(store, influxdb.url) as delivery:
        for day in range(5):
            results = Results()
            for end in times[144 * day : 144 * (day + 1)]:
                results.extend(one_of_each(end))
            store.write(results)
            delivery.wake()
        await until(lambda: delivery.problem and delivery.backlog.pending == len(PUBLISHED) * len(times))
        await asyncio.to_thread(influxdb.start)
        await until(lambda: not delivery.backlog.pending)
    with store.transaction() as db:  # as if harmd had died before it noted the confirmations
        db.execute("DELETE FROM outbox")
    assert (await deliver(store, influxdb.url)).backlog == (0, 0)
    for table in PUBLISHED:
        arrived = [point["time"] for point in influxdb.query(f'SELECT * FROM "{table.name}"')]
        assert arrived == pytest.approx([row.time for row in store.rows(table, "pcc")], abs=0.002, rel=0)


async def test_points_wait_while_the_login_is_disabled(store, influxdb):
    influxdb.query("CREATE USER admin WITH PASSWORD 'admin' WITH ALL PRIVILEGES")
    influxdb.query("CREATE DATABASE harmd")
    influxdb.kill()
    influxdb.http_settings, influxdb.login = "auth-enabled = true", {"u": "admin", "p": "admin"}
    influxdb.start()
    store.write(series(7))
    async with delivering(store, influxdb.url, **V1) as delivery:
        await until(lambda: "answered 401" in delivery.problem)
        influxdb.query("CREATE USER harmd WITH PASSWORD 's3cret'")
        await until(lambda: "answered 403" in delivery.problem)
        assert delivery.backlog == (7, 0)
        influxdb.query("GRANT WRITE ON harmd TO harmd")
        await until(lambda: delivery.backlog == (0, 0))
    assert len(influxdb.query("SELECT * FROM contribution")) == 7


async def test_batches_shrink_to_what_the_server_takes(store, influxdb):
    influxdb.kill()
    influxdb.http_settings = "max-body-size = 4000"
    influxdb.start()
    influxdb.query("CREATE DATABASE harmd")
    with pytest.raises(OSError, match="413"):
        fetch(f"{influxdb.url}/write?db=harmd", body="#" * 4001)
    store.write(series(200))
    assert (await deliver(store, influxdb.url)).backlog == (0, 0)
    assert len(influxdb.query("SELECT * FROM contribution")) == 200


async def test_a_stop_in_the_middle_of_a_write_loses_nothing(store, influxdb):
    store.write(series(3))
    await deliver(store, influxdb.url)
    influxdb.kill()
    store.write(series(4, TIME + 1800))
    held = asyncio.Queue()  # in the server's place, something that takes the request and never confirms
    async with await asyncio.start_server(lambda *ends: held.put_nowait(ends), HOST, influxdb.port):
        async with delivering(store, influxdb.url):
            reader, writer = await held.get()
            await reader.readuntil(b"share_pct")
        writer.close()
    influxdb.start()
    assert (await deliver(store, influxdb.url)).backlog == (0, 0)
    assert len(influxdb.query("SELECT * FROM contribution")) == 7


async def test_v2_on_an_old_influxdb_names_the_way_out(store, influxdb):
    store.write(series(2))
    failed = await deliver(store, influxdb.url, **V2)
    assert 'api = "v1"' in failed.problem
    assert failed.backlog == (2, 0)


async def test_v2_writes_to_victoria_metrics(store, victoria):
    store.write(one_of_each(party="the works, east"))
    assert (await deliver(store, victoria.url, **V2)).backlog == (0, 0)
    (found,) = await until(lambda: victoria.export("contribution_share_pct"))
    assert found["metric"]["party"] == "the works, east"
    assert (found["timestamps"], found["values"]) == ([TIME * 1000], [61.5])


@either_api
@pytest.mark.parametrize("status", [200, 302, 400, 401, 403, 404, 429, 500, 503])
async def test_a_reply_that_does_not_blame_the_points_keeps_them(store, api, status):
    def echo(_, request):
        text = f"<html>No: {request.headers['Authorization']}</html>"
        return web.Response(status=status, text=text, headers={"Location": "/elsewhere"})

    store.write(series(3))
    with capture_logs() as logs:
        async with scripted(echo) as url:
            failed = await deliver(store, url, **api)
    assert failed.backlog == (3, 0)
    assert f"answered {status}" in failed.problem
    assert failed.problem in [entry.get("cause") for entry in logs]
    assert "s3cret" not in failed.problem
    assert "aGFybWQ6czNjcmV0" not in failed.problem  # harmd:s3cret


@either_api
@pytest.mark.parametrize("status", [400, 413, 422])
async def test_one_refused_point_does_not_hold_up_the_rest(store, api, status):
    written = []

    def all_or_nothing(lines, _):
        if any("party=odd" in text for text in lines):
            return web.json_response({"message": "unable to parse"}, status=status)
        written.extend(lines)
        return web.Response(status=204)

    for results in (series(4), Results(contributions=[contribution(party="odd")]), series(5, TIME + 6000)):
        store.write(results)
    async with scripted(all_or_nothing) as url:
        assert (await deliver(store, url, **api)).backlog == (0, 1)
        await deliver(store, url, **api)  # a restart sends nothing again
    assert len(written) == len(set(written)) == 9


@either_api
@pytest.mark.virtual_time
async def test_retry_after_is_honoured(store, api):
    asked_at = []

    def busy_once(*_):
        asked_at.append(time.monotonic())
        return web.Response(status=204 if asked_at[1:] else 429, headers={"Retry-After": "1"})

    store.write(series(1))
    async with scripted(busy_once) as url, delivering(store, url, **api):
        await until(lambda: len(asked_at) == 2)
    assert asked_at[1] - asked_at[0] >= 0.99


@either_api
async def test_a_400_about_the_request_sets_no_point_aside(store, api):
    store.write(series(3))
    async with scripted(lambda *_: web.json_response({"message": "invalid org"}, status=400)) as url:
        assert (await deliver(store, url, **api)).backlog == (3, 0)


async def test_the_depth_stays_current_during_a_long_retry_after(store):
    asked = []

    def busy(lines, _):
        asked.append(lines)
        return web.Response(status=503, headers={"Retry-After": "3600"})

    store.write(series(1))
    async with scripted(busy) as url, delivering(store, url) as delivery:
        await delivery.rested()
        store.write(series(4, TIME + 600))
        delivery.wake()
        await until(lambda: delivery.backlog.pending == 5)
    assert len(asked) == 1


def test_retry_after_may_be_a_date_or_nonsense():
    assert Reply(503, "", formatdate(time.time() + 1000, usegmt=True)).wait_s == pytest.approx(1000, abs=100)
    assert [Reply(503, "", header).wait_s for header in (None, "soon", "-1", "9" * 30)] == [0, 0, 0, 3600]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"url": "127.0.0.1:8086"}, "an address such as"),
        ({"url": "http://me:pw@127.0.0.1"}, "give credentials as"),
        ({"api": "v2", "org": "grid"}, "needs bucket"),
        ({"token": "t"}, "does not use token"),
        (V2 | {"token": "a\nb"}, "line break"),
    ],
)
def test_settings_that_cannot_work_are_refused(settings, message):
    with pytest.raises(ValidationError, match=message):
        InfluxSettings(**settings)
