"""What users stored with the release opens whole. record.py says how the files were made."""

import csv
import re
import shutil
import tomllib

import numpy as np
import pytest

from harmd import Bus, Engine
from tests import servers
from tests.released.running import (
    NEXT_WINDOW,
    STOPPED,
    STORE,
    Site,
    harmd,
    later_messages,
    sql,
    unpack,
    wait_for,
)

LEARNT = ("angles", "powers", "bank")  # the buses whose meters never stopped
LAST_WINDOW = NEXT_WINDOW - 600
PUBLISHED = ("alert", "contribution", "contribution_live", "indices", "pair", "thevenin", "window")
RESULTS = (*PUBLISHED, "compliance", "survey", "provenance")


def result_rows(store):
    return {table: sql(store, f'SELECT * FROM "{table}" ORDER BY seq') for table in RESULTS}


def assert_kept(before, store):
    """Rows and columns may be added."""
    after = result_rows(store)
    for table, rows in before.items():
        for old, new in zip(rows, after[table][: len(rows)], strict=True):
            assert old.items() <= new.items(), table


def equivalents(rows, bus, time):
    return {(r["party"], r["component"], r["order"]): r for r in rows if (r["bus"], r["time"]) == (bus, time)}


def stadiums_share(rows):
    """Its weighted mean share of the 5th, as docs/report.md defines it."""
    wanted = {"bus": "angles", "party": "stadium", "phase": "all", "order": "5"}.items()
    fifth = [row for row in rows["contribution"] if wanted <= row.items() and row["share_pct"] is not None]
    weights = [row["level_pct"] ** 2 * row["coverage_pct"] for row in fifth]
    return np.average([row["share_pct"] for row in fifth], weights=weights)


@pytest.fixture(params=["replay", "daemon"])
def stored(request, tmp_path):
    """The store, the options that name it, and its rows as released."""
    place, options = {"replay": ("out", ["--store", "out"]), "daemon": ("state", ["-c", "site.toml"])}[
        request.param
    ]
    rows = result_rows(unpack(request.param, tmp_path / "copy") / place / STORE)
    return unpack(request.param, tmp_path) / place / STORE, options, rows


@pytest.mark.slow
def test_a_report_gives_the_stored_shares(stored, tmp_path):
    store, options, rows = stored
    harmd("report", *options, "--bus", "angles", cwd=tmp_path)
    text = " ".join(re.sub("<[^>]*>", " ", (tmp_path / "report.html").read_text()).split())
    (share,) = re.findall(r"5th harmonic: the share of stadium is (\d+) %", text)
    assert int(share) == pytest.approx(stadiums_share(rows), abs=0.6)
    harmd("report", *options, "--bus", "silent", cwd=tmp_path)
    assert "has given no new reading" in (tmp_path / "report.html").read_text()
    assert_kept(rows, store)


@pytest.mark.slow
def test_what_if_starts_from_the_stored_equivalents(stored, tmp_path):
    store, options, rows = stored
    harmd("what-if", *options, "--bus", "angles", "--scale", "stadium=2", cwd=tmp_path)
    with (tmp_path / "what-if.csv").open(encoding="utf-8-sig") as file:
        found = {(row["quantity"], row["order"], row["party"]): row for row in csv.DictReader(file)}
    share = found["share_mean", "5", "stadium"]
    assert float(share["before_pct"]) == pytest.approx(stadiums_share(rows), abs=2)
    assert float(share["after_pct"]) > float(share["before_pct"]) + 10
    assert_kept(rows, store)


def test_the_engine_restores_each_checkpoint(tmp_path):
    site = tomllib.loads((unpack("daemon", tmp_path) / "site.toml").read_text())
    engine = Engine([Bus(**bus) for bus in site["bus"]])
    store = tmp_path / "state" / STORE
    for row in sql(store, "SELECT * FROM checkpoint"):
        engine.restore(row["bus"], row["snapshot"])
    closed = engine.finish().thevenin
    for bus in LEARNT:
        before = equivalents(sql(store, "SELECT * FROM thevenin"), bus, STOPPED)
        assert_learnt(before, equivalents([row._asdict() for row in closed], bus, LAST_WINDOW))


def assert_learnt(before, after):
    """A bus that began afresh would have a few pairs at most."""
    assert max(row["pairs"] for row in before.values()) >= 20
    for key, old in before.items():
        assert after[key]["pairs"] >= old["pairs"], key
    supply = {key: row for key, row in before.items() if key[0] == "utility" and row["status"] == "measured"}
    assert supply
    for key, old in supply.items():
        assert after[key]["status"] == "measured", key
        z_ohm = [complex(row["r_ohm"], row["x_ohm"]) for row in (old, after[key])]
        assert abs(z_ohm[1] - z_ohm[0]) <= old["z_err_ohm"] + after[key]["z_err_ohm"], key


@pytest.fixture(scope="module")
def resumed(tmp_path_factory):
    """The killed daemon's folder, run on until the open window has closed and InfluxDB has every row."""
    new = tmp_path_factory.mktemp
    with servers.Mosquitto(new("mosquitto")) as broker, servers.InfluxDB(new("influxdb")) as influxdb:
        site = Site(unpack("daemon", new("site")), broker, influxdb)
        site.released = shutil.copytree(site.folder / "state", new("copy") / "state")
        site.before, site.influxdb = result_rows(site.store), influxdb
        with site.running() as process:
            site.publish(later_messages())
            last = f'SELECT * FROM "window" WHERE time = {NEXT_WINDOW}s'
            wait_for(lambda: len(influxdb.query(last)) == 4 and not site.health()["outbox"]["pending"])
            site.stop(process)
        yield site


def test_a_daemon_keeps_every_row(resumed):
    assert_kept(resumed.before, resumed.store)
    log = resumed.log.read_text()
    assert not [sign for sign in ("damaged", "afresh", "Traceback") if sign in log], log


@pytest.mark.parametrize("bus", LEARNT)
def test_a_daemon_keeps_every_learnt_pair(resumed, bus):
    rows = sql(resumed.store, "SELECT * FROM thevenin")
    assert_learnt(equivalents(rows, bus, LAST_WINDOW), equivalents(rows, bus, NEXT_WINDOW))


@pytest.mark.parametrize("bus", LEARNT)
def test_the_readings_of_both_journals_fill_the_open_window(resumed, bus):
    (window,) = sql(resumed.store, 'SELECT * FROM "window" WHERE bus = ? AND time = ?', bus, NEXT_WINDOW)
    assert window["coverage_pct"] == pytest.approx(100, abs=1)


def test_the_standing_alert_is_cleared_and_not_raised_again(resumed):
    query = "SELECT state FROM alert WHERE bus = 'silent' AND kind = 'silent_meter' ORDER BY seq"
    assert sql(resumed.released / STORE, query) == [{"state": "raised"}]
    assert sql(resumed.store, query) == [{"state": "raised"}, {"state": "cleared"}]


def test_undelivered_points_go_to_influxdb_and_delivered_ones_do_not(resumed):
    cursors = {row["source"]: row["seq"] for row in sql(resumed.released / STORE, "SELECT * FROM outbox")}
    assert 0 < cursors["contribution"] < resumed.before["contribution"][-1]["seq"]
    for table in PUBLISHED:
        due = sql(resumed.store, f'SELECT time, bus FROM "{table}" WHERE seq > ?', cursors.get(table, 0))
        points = resumed.influxdb.query(f'SELECT * FROM "{table}"')
        assert sorted((p["time"], p["bus"]) for p in points) == sorted((r["time"], r["bus"]) for r in due)


def test_the_mute_and_the_client_id_stay(resumed):
    assert "new bank on test" in harmd("mute", "-c", "site.toml", "--list", cwd=resumed.folder)
    identity = (resumed.released / "mqtt/client-id").read_text().strip()
    assert f" as {identity} " in (resumed.broker.folder / "server.log").read_text()
