"""A stadium whose CT ratio was set ten times too high, and is then mended."""

import asyncio
import csv
import re
import shutil
import sqlite3
import subprocess
from contextlib import closing
from datetime import datetime
from pathlib import Path
from zoneinfo import ZoneInfo

import pytest

from harmd.clock import iso
from harmd.commands.restate import restate
from harmd.config import load_settings
from harmd.config.angles import AngleConvention
from harmd.config.standards import standards_for
from harmd.core.errors import InputError, RunError
from harmd.daemon.limits_watch import assess_if_due
from harmd.engine.engine import Engine
from harmd.quality.indices import index_rows
from harmd.report import document
from harmd.report.archive import Archive
from harmd.simulator.export import site_toml, write_frames
from harmd.simulator.serving import topic
from harmd.simulator.simulation import START
from harmd.simulator.substation import STADIUM
from harmd.sources.angles import to_convention
from harmd.sources.correction import correct, meter_hookups
from harmd.store import restatement
from harmd.store.database import STORE_FILE, Store
from harmd.store.folders import restating
from harmd.store.provenance import record_settings
from harmd.store.readings import ReadingsFolder
from harmd.store.retention import prune
from harmd.store.schema import ALERT, COMPLIANCE, CONTRIBUTION, LIVE, PUBLISHED, RESTATED, TABLES, WINDOW
from tests.daemon.conftest import site  # noqa: F401
from tests.daemon.harness import HARMD, METERS, SIMULATION, shares, stop
from tests.rows import one_of_each
from tests.servers import HOST, fetch
from tests.waiting import until

pytestmark = pytest.mark.slow

(WRONG_METER,) = (name for name in METERS if "stadium" in name)
WRONG = [{"name": WRONG_METER, "source": "mqtt", "topic": topic(WRONG_METER), "ct_ratio": 10}]
WINDOWS, END = 6, START + 3600


def configure(folder, meters=(), more=""):
    meters = ({name: {"name": name} for name in METERS} | {meter["name"]: meter for meter in meters}).values()
    (folder / "site.toml").write_text(f'state_dir = "state"\n{site_toml(STADIUM, meters)}{more}')
    return load_settings(folder / "site.toml")


def keep(state, batches):
    files = ReadingsFolder(state, "pcc")
    files.append([frames for frames in batches if len(frames)])
    files.close()


@pytest.fixture(scope="module")
def readings():
    return list(SIMULATION.frames(3600 + 120))


@pytest.fixture(scope="module")
def wrong_run(tmp_path_factory, readings):
    """The state folder of a daemon that has run for an hour."""
    folder = tmp_path_factory.mktemp("wrong")
    settings = configure(folder, WRONG)
    keep(settings.state_dir, readings)
    engine, hookups = Engine(settings.buses, live=True), meter_hookups(settings, live=True)
    for frames in readings:
        engine.feed(correct(frames, hookups.get(frames.meter)))
    results = engine.advance()
    results.indices += index_rows(results.surveys, settings.buses)
    with Store(settings.state_dir / STORE_FILE) as store, Archive(store.path) as archive:
        record_settings(store, settings)
        store.write(results)
        for _ in range(2):
            store.write(assess_if_due(archive, settings.buses[0], standards_for(settings.buses[0])))
    return settings.state_dir, results


@pytest.fixture
def mended(tmp_path, wrong_run):
    shutil.copytree(wrong_run[0], tmp_path / "state")
    return configure(tmp_path)


def run(settings, start=None, end=None, apply=True, bus=None):
    said = []
    period = (moment and iso(moment) for moment in (start, end))
    restate(settings, bus, *period, settings.state_dir.parent / "out", apply, said.append)
    return "\n".join(said)


def stored(settings):
    with Archive(settings.state_dir / STORE_FILE) as archive:
        return {table: archive.rows(table, "pcc") for table in TABLES}


def ask(settings, query):
    with closing(sqlite3.connect(settings.state_dir / STORE_FILE)) as db:
        return db.execute(query).fetchall()


def written_shares(out, until_time):
    with (out / "contributions.csv").open() as file:
        rows = [
            row | {"time": datetime.fromisoformat(row["time"]).timestamp()} for row in csv.DictReader(file)
        ]
    return shares(row for row in rows if row["time"] <= until_time)


def assert_influx_equals_the_store(influxdb, path):
    """No point and no field beyond the store's, and none less."""
    with Archive(path) as archive:
        for table in (table for table in PUBLISHED if table is not ALERT):

            def plain(row, table=table):
                filled = {name: row.get(name) for name in table.columns if row.get(name) not in (None, "")}
                filled["time"] = round(filled["time"], 2)
                return [(k, v if isinstance(v, str) else f"{v:.12g}") for k, v in filled.items()]

            points = influxdb.query(f"SELECT * FROM \"{table.name}\" WHERE bus = 'pcc'")
            rows = [row._asdict() for row in archive.rows(table, "pcc")]
            assert sorted(map(plain, points)) == sorted(map(plain, rows)), table.name


def test_a_meters_angle_convention_mends_the_kept_readings(tmp_path, readings):
    keys, found = {"angle_positive": "lagging", "angle_convention": "sine"}, []
    for name, stated in (("sound", {}), ("mended", keys)):
        (folder := tmp_path / name).mkdir()
        settings = configure(folder, [{"name": WRONG_METER, **stated}])
        convention = AngleConvention(**stated)
        keep(
            settings.state_dir,
            [to_convention(f, convention) if f.meter == WRONG_METER else f for f in readings],
        )
        run(settings, apply=False)
        with (folder / "out/contributions.csv").open() as file:
            found.append([float(row["share_pct"]) for row in csv.DictReader(file) if row["share_pct"]])
    assert found[0]
    assert found[1] == pytest.approx(found[0], abs=0.1)


async def test_two_hours_with_a_wrong_ratio_become_a_sound_replays_shares_in_influxdb(site, influxdb):  # noqa: F811
    length_s, last, folder = 7200 + 120, START + 7200, site.folder

    def harmd(*arguments):
        done = subprocess.run([*HARMD, *arguments], cwd=folder, capture_output=True, text=True, check=False)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def get(path):
        return fetch(f"http://{HOST}:{site.web_port}{path}").decode()

    def sent():
        return shares({"share_pct": None} | row for row in influxdb.query("SELECT * FROM contribution"))

    outputs = f'[influx]\nurl = "{influxdb.url}"\n'
    site.configure(outputs, WRONG)
    daemon = site.launch()
    await site.burst(length_s)
    await until(lambda: len(influxdb.query('SELECT * FROM "window"')) == 12)
    stop(daemon)
    site.configure(outputs)
    daemon = site.launch()
    await until(lambda: (health := site.health()) and not health["outbox"]["pending"])
    wrong, page = sent(), get("/")

    write_frames(folder / "frames.csv", SIMULATION.frames(length_s))
    await asyncio.to_thread(harmd, "replay", "frames.csv", "-c", "site.toml", "--hindsight", "--out", "sound")
    said = await asyncio.to_thread(harmd, "restate", "-c", "site.toml", "--out", "restated", "--apply")

    sound = written_shares(folder / "sound", last)
    assert len({time for time, *_ in sound}) == 12
    assert wrong != pytest.approx(sound, abs=5)
    assert sent() == pytest.approx(sound, abs=0.01)
    assert "restated 12 windows" in said
    assert "InfluxDB has the new figures" in said
    assert "has not taken up" not in said
    assert "Restated on" not in page
    assert re.search(r"Restated on .* 12 windows", get("/"))
    assert re.search(r'"restated": "20\d\d-', get("/api/v1/rows/contribution?limit=1"))
    stop(daemon)
    assert_influx_equals_the_store(influxdb, folder / STORE_FILE)


def test_without_apply_it_writes_the_period_and_leaves_the_store(mended):
    before = (mended.state_dir / STORE_FILE).read_bytes()
    run(mended, START + 600, START + 3000, apply=False)
    times = {time for time, *_ in written_shares(mended.state_dir.parent / "out", END + 600)}
    assert times == {START + 600 * number for number in (2, 3, 4, 5)}
    assert (mended.state_dir / STORE_FILE).read_bytes() == before


def test_the_earlier_rows_stay_on_record_and_alerts_and_other_windows_stay_put(mended):
    before = stored(mended)
    said = run(mended, START + 600, START + 3000)
    after = stored(mended)
    assert "has not taken up these settings" in said
    assert after[ALERT] == before[ALERT] != []
    for table in (table for table in RESTATED if table is not COMPLIANCE):
        replaced = [row for row in before[table] if START + 600 < row.time <= START + 3000]
        on_record = ask(mended, f'SELECT * FROM "{table.superseded}" ORDER BY time, seq')
        assert [record[2:] for record in on_record] == replaced, table.name
        outside = [row for row in before[table] if not START + 600 < row.time <= START + 3000]
        assert [row for row in after[table] if not START + 600 < row.time <= START + 3000] == outside
    assert [bool(row.restated) for row in after[WINDOW]] == [False, True, True, True, True, False]
    manual = (Path(__file__).parents[2] / "docs/operations.md").read_text()
    compared = ask(mended, re.search(r"```sql\n(.*?)```", manual, re.S)[1])
    assert any(earlier != now for _, party, earlier, now, _ in compared if party == "stadium")

    with Archive(mended.state_dir / STORE_FILE) as archive:
        period, zone = archive.stored_period("pcc"), ZoneInfo("UTC")
        part = document.gather(archive, "pcc", period, zone, "factory", None)
        report = document.render([part], zone)
    eras = [(era.windows, era.settings["meters"][WRONG_METER].get("ct_ratio")) for era in part.provenance]
    assert eras == [(2, 10), (4, None)]
    assert re.search(r"Restated on .* 4 windows", report)
    assert "The restated windows were worked out with hindsight" in report


def test_verdicts_follow_and_a_mended_wiring_fault_no_longer_counts(mended):
    def faults():
        with Archive(mended.state_dir / STORE_FILE) as archive:
            return archive.miswired_s("pcc", archive.stored_period("pcc"))

    def current(rows):
        return [row for row in rows[COMPLIANCE] if (row.party, row.quantity) == ("stadium", "current")][-1]

    before, was_faulty = stored(mended), faults()
    run(mended)
    after = stored(mended)
    assert was_faulty
    assert faults() == {}
    assert {row.time for row in after[COMPLIANCE]} == {row.time for row in before[COMPLIANCE]}
    assert all(row.restated for row in after[COMPLIANCE])
    assert current(after)._replace(restated=None) != current(before)

    run(configure(mended.state_dir.parent, WRONG))
    assert faults() == pytest.approx(was_faulty)


def test_windows_that_the_kept_readings_do_not_cover_are_left(mended, readings):
    def with_holes(frames):
        since = frames.time - START
        lost = (since < 300) | ((since >= 2400) & (since < 2410))  # to retention, and to a kill
        return frames[~(lost | ((frames.meter == WRONG_METER) & (since > 1300) & (since < 1400)))]

    shutil.rmtree(mended.state_dir / "readings")
    keep(mended.state_dir, map(with_holes, readings))
    assert "do not cover them: 2 windows" in run(mended)
    assert [bool(row.restated) for row in stored(mended)[WINDOW]] == [False, True, False, True, True, True]


def test_an_apply_that_is_cut_short_leaves_whole_windows_and_can_be_repeated(mended, monkeypatch):
    before, insert = stored(mended), restatement.insert

    def failing(db, table, rows):
        if table is WINDOW and rows[0].time == START + 1800:
            raise KeyboardInterrupt
        insert(db, table, rows)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(restatement, "HOLD_S", 0)
        patch.setattr(restatement, "insert", failing)
        run(mended)
    for table in (WINDOW, CONTRIBUTION):
        old = [row for row in stored(mended)[table] if not row.restated]
        assert old == [row for row in before[table] if row.time >= START + 1800]
    run(mended)
    (restated,) = {row.restated for table in (WINDOW, CONTRIBUTION) for row in stored(mended)[table]}
    assert restated
    assert ask(mended, "SELECT count(*) FROM superseded_window WHERE restated IS NULL") == [(WINDOWS,)]


def test_a_journal_that_is_repeated_brings_no_superseded_row_back(mended, wrong_run):
    run(mended)
    before = stored(mended)
    with Store(mended.state_dir / STORE_FILE) as store:
        store.write(wrong_run[1])
    assert stored(mended) == before
    assert min(row.time for row in before[LIVE]) > END


def test_superseded_rows_go_with_their_windows(mended):
    run(mended)
    with Store(mended.state_dir / STORE_FILE) as store:
        for number in range(1, 143):
            store.write(one_of_each(END + 600 * number))
        prune(store, "pcc", 1, 1)
    assert ask(mended, "SELECT time FROM superseded_window ORDER BY time") == [(END - 600,), (END,)]


def test_with_no_daemon_it_sends_and_what_a_stopped_server_missed_is_not_lost(mended, influxdb):
    output = f'[influx]\nurl = "{influxdb.url}"\n'
    folder = mended.state_dir.parent
    with Store(mended.state_dir / STORE_FILE) as store:
        store.write(one_of_each(START + 600, bus="pcc'; --"))
    assert "has the new figures" in run(configure(folder, WRONG, output), START, START + 600)
    assert_influx_equals_the_store(influxdb, mended.state_dir / STORE_FILE)
    influxdb.stop()
    assert "has yet to take" in run(configure(folder, more=output), START, START + 1800)
    influxdb.start()
    # Fields become empty: with this ratio every reading is a swell.
    run(configure(folder, [{"name": name, "vt_ratio": 2} for name in METERS], output), START + 1800)
    assert_influx_equals_the_store(influxdb, mended.state_dir / STORE_FILE)
    assert influxdb.query("SELECT thd_pct FROM \"window\" WHERE bus = 'pcc'")[-1]["time"] == START + 1800
    assert len(influxdb.query("SELECT * FROM contribution WHERE bus != 'pcc'")) == 1


def test_a_server_that_will_not_delete_is_an_error(mended, victoria):
    output = f'[influx]\nurl = "{victoria.url}"\napi = "v2"\norg = "grid"\nbucket = "harmd"\n'
    with pytest.raises(RunError, match="store is restated, but InfluxDB did not delete"):
        run(configure(mended.state_dir.parent, more=output), START, START + 600)


def test_bad_requests_are_explained_and_change_nothing(mended):
    before = stored(mended)
    with pytest.raises(InputError, match=r'no bus "pc".*"pcc"'):
        run(mended, bus="pc")
    with pytest.raises(InputError, match=f"run from {iso(START)[:16]}"):
        run(mended, END + 3600)
    with pytest.raises(InputError, match="cover no closed one"):
        run(mended, END)
    with pytest.raises(InputError, match="a daemon's store"):
        (mended.state_dir / "harmd.lock").touch()
        restate(mended, None, None, None, mended.state_dir, False, print)
    with restating(mended.state_dir), pytest.raises(RunError, match="another restatement"):
        run(mended)
    shutil.rmtree(mended.state_dir / "readings")
    with pytest.raises(InputError, match='No readings of bus "pcc" are kept'):
        run(mended)
    assert stored(mended) == before
