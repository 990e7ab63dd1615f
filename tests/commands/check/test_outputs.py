import socket
import sqlite3
from contextlib import closing

import pytest

from harmd.commands.check.outputs import check_influx, check_page, check_state, daemon_is_running
from harmd.commands.check.remarks import Grade, Subject, render, wrong
from harmd.config.outputs import InfluxSettings, WebSettings
from harmd.store.database import STORE_FILE, Store
from harmd.store.folders import claimed
from tests.servers import HOST, InfluxDB, fetch, free_port

SECRET = "sesame-4711"


async def tried(url, seconds=30, **settings):
    (remark,) = (await check_influx(InfluxSettings(url=url, **settings), seconds)).remarks
    assert SECRET not in remark.text
    return remark.grade.name, remark.text


def assert_found(found, grade, words):
    assert found[0] == grade, found
    assert words in found[1]


async def test_influxdb_is_tried_and_left_as_it_was(influxdb):
    assert_found(await tried(influxdb.url), "NOTE", "will create it")
    assert_found(await tried(influxdb.url, retention_policy="year"), "WRONG", 'policy "year"')
    assert influxdb.query("SHOW DATABASES") == []
    influxdb.query("CREATE DATABASE harmd")
    assert_found(await tried(influxdb.url), "OK", 'database "harmd"')
    assert_found(await tried(influxdb.url, retention_policy="year"), "WRONG", "retention policy")
    assert_found(
        await tried(influxdb.url, api="v2", org="o", bucket="b", token=SECRET), "WRONG", 'api = "v1"'
    )
    assert influxdb.query("SHOW MEASUREMENTS") == []


async def test_influxdb_credentials(tmp_path, monkeypatch):
    with InfluxDB(tmp_path) as server:
        for statement in (
            "CREATE DATABASE harmd",
            *(f"CREATE USER {user} WITH PASSWORD '{SECRET}'" for user in ("writer", "reader")),
            f"CREATE USER boss WITH PASSWORD '{SECRET}' WITH ALL PRIVILEGES",
            "GRANT WRITE ON harmd TO writer",
            "GRANT READ ON harmd TO reader",
        ):
            server.query(statement)
        server.stop()
        monkeypatch.setenv("INFLUXDB_HTTP_AUTH_ENABLED", "true")
        server.start()
        for user, password, database, grade, words in (
            ("writer", SECRET, "harmd", "OK", "accepts writes"),
            ("writer", SECRET + "x", "harmd", "WRONG", "credentials"),
            ("reader", SECRET, "harmd", "WRONG", "right to write"),
            ("writer", SECRET, "other", "WRONG", "may not create"),
            ("boss", SECRET, "other", "NOTE", "will create"),
        ):
            found = await tried(server.url, username=user, password=password, database=database)
            assert_found(found, grade, words)


async def test_the_second_api(victoria):
    assert_found(await tried(victoria.url, api="v2", org="o", bucket="b", token=SECRET), "OK", 'bucket "b"')
    assert victoria.export('{__name__!=""}') == []
    assert b'vm_rows_invalid_total{type="influx"} 0' in fetch(victoria.url + "/metrics")


@pytest.mark.virtual_time
async def test_influxdb_that_is_dead_or_mute():
    assert_found(await tried(f"http://{HOST}:{free_port()}"), "WRONG", "did not answer")
    with socket.create_server((HOST, 0)) as mute:
        assert_found(await tried(f"http://{HOST}:{mute.getsockname()[1]}", 0.2), "WRONG", "nothing within")


def state(folder, seconds=30):
    remark = check_state(folder, False, seconds).remarks[-1]
    return remark.grade.name, remark.text


def test_a_state_folder_that_is_new_or_cannot_be_made(tmp_path):
    assert_found(state(tmp_path / "a" / "b"), "OK", "will create")
    assert not list(tmp_path.iterdir())
    (tmp_path / "a").touch()
    assert_found(state(tmp_path / "a" / "b"), "WRONG", "cannot be written")


def test_a_store_is_verified_while_a_daemon_writes_to_it(tmp_path):
    with claimed(tmp_path), Store(tmp_path / STORE_FILE) as store, store.transaction():
        assert daemon_is_running(tmp_path)
        assert_found(state(tmp_path), "OK", "sound")
    assert not daemon_is_running(tmp_path)


@pytest.mark.parametrize("at", [0, 8192])
def test_a_damaged_store_is_reported_and_not_touched(tmp_path, at):
    path = tmp_path / STORE_FILE
    Store(path).close()
    with path.open("r+b") as file:
        file.seek(at)
        file.write(b"\xff" * 4096)
    before = path.read_bytes()
    assert_found(state(tmp_path), "WRONG", "damaged")
    assert path.read_bytes() == before


def test_a_store_too_large_for_the_time_is_not_called_sound(tmp_path):
    Store(tmp_path / STORE_FILE).close()
    with closing(sqlite3.connect(tmp_path / STORE_FILE)) as db, db:
        db.execute("CREATE TABLE bulk (n NOT NULL)")
        db.executemany("INSERT INTO bulk VALUES (?)", zip(range(50_000)))
    assert_found(state(tmp_path, 0), "NOTE", "too large")


async def test_a_port_in_use_is_wrong_unless_the_daemon_runs():
    with socket.create_server((HOST, 0)) as taken:
        settings = WebSettings(port=taken.getsockname()[1])
        assert (await check_page(settings, False, 30)).remarks[0].grade is Grade.WRONG
        assert (await check_page(settings, True, 30)).remarks[0].grade is Grade.OK
    assert (await check_page(settings, False, 30)).remarks[0].grade is Grade.OK


def test_a_servers_words_stay_on_their_line():
    text = render([Subject("Sink", [wrong("no\n  ok \x1b[2J")])])
    assert text.splitlines() == ["Sink", "  WRONG  no   ok  [2J", "", "1 thing looks wrong."]
