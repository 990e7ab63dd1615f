"""A party with an awkward name, from site.toml to everything that shows it."""

import asyncio
import csv
import json

import pytest
from typer.testing import CliRunner

from harmd.cli import app
from harmd.commands.replay.files import replay_files
from harmd.config import load_settings
from harmd.core.errors import InputError
from harmd.core.results import Results
from harmd.daemon import Daemon
from harmd.report.archive import Archive
from harmd.simulator.export import site_toml, write_frames
from harmd.simulator.simulation import START, Simulation
from harmd.store.database import STORE_FILE, Checkpoint, Store
from harmd.store.schema import CONTRIBUTION, THEVENIN
from tests.waiting import until
from tests.web.rows import AWKWARD, words
from tests.web.test_server import get

SIMULATION = Simulation()
SPARE = '[[bus]]\nname = "spare"\nnominal_kv = 11\n[[bus.party]]\nname = "u"\nrole = "utility"\nmeter = "m"\n'


def configure(folder, more=""):
    site = site_toml(SIMULATION.substation).replace('name = "stadium"', f"name = {json.dumps(AWKWARD)}")
    (folder / "site.toml").write_text(site + more)
    return load_settings(folder / "site.toml")


def replay(folder, seconds):
    write_frames(folder / "frames.csv", SIMULATION.frames(seconds))
    replay_files([folder / "frames.csv"], configure(folder, SPARE), folder / "out")
    return folder / "out"


def is_text_in(html):
    return AWKWARD in words(html) and "<b>A&" not in html


@pytest.mark.slow
def test_a_replay_keeps_the_name_as_text_and_a_second_replaces_the_first(tmp_path, capsys):
    out = replay(tmp_path, 1800)
    for table, column in (("contributions", "party"), ("thevenin", "party"), ("pairs", "used_for")):
        with (out / f"{table}.csv").open() as file:
            rows = list(csv.DictReader(file))
        assert AWKWARD in {row[column] for row in rows}
        assert all(None not in row for row in rows)
    html = (out / "report.html").read_text()
    assert is_text_in(html) and "Bus spare has no results" in words(html)
    assert "Windows: 3," in capsys.readouterr().out

    arguments = ["report", "--store", str(out), "--customer", AWKWARD, "--out", str(tmp_path / "copy.html")]
    assert CliRunner().invoke(app, arguments).exit_code == 0
    copy = (tmp_path / "copy.html").read_text()
    assert is_text_in(copy) and "factory" in html and "factory" not in copy

    replay(tmp_path, 600)
    with Archive(out / STORE_FILE) as archive:
        assert archive.stored_period("pcc").end == START + 600
        for table in (CONTRIBUTION, THEVENIN):
            rows = archive.latest(table, "pcc")
            assert len(rows) == len((out / f"{table.attribute}.csv").read_text().splitlines()) - 1
            assert not any(isinstance(value, bytes) for row in rows for value in row)


def test_a_replay_never_replaces_a_daemons_store(tmp_path):
    (tmp_path / "out").mkdir()
    with Store(tmp_path / "out" / STORE_FILE) as store:
        store.write(Results(), {"pcc": Checkpoint(None, b"state")})
    with pytest.raises(InputError, match="a daemon's store"):
        replay(tmp_path, 60)
    with Store(tmp_path / "out" / STORE_FILE) as store:
        assert store.checkpoint("pcc").snapshot == b"state"


async def test_a_daemon_keeps_the_name_as_text_in_influxdb_its_page_and_its_report(tmp_path, influxdb):
    class Recorded:
        name = "recorded"

        async def run(self, inlet):
            for minute in range(0, 1320, 60):
                for batch in SIMULATION.frames(minute + 60, minute):
                    inlet.accept(batch)
            await asyncio.Event().wait()

    settings = configure(tmp_path, f'[web]\nport = 0\n[influx]\nurl = "{influxdb.url}"\n')
    daemon, stop = Daemon(settings, [Recorded()]), asyncio.Event()
    running = asyncio.create_task(daemon.run(stop))
    try:
        for table, column in (("contribution", "party"), ("thevenin", "party"), ("pair", "used_for")):
            query = f"SELECT * FROM {table} WHERE {column} = '{AWKWARD}' LIMIT 1"
            await until(lambda query=query: influxdb.query(query))
        assert is_text_in((await get(daemon.address))[1])
        arguments = ["report", "--config", str(tmp_path / "site.toml"), "--out", str(tmp_path / "r.html")]
        assert CliRunner().invoke(app, arguments).exit_code == 0
    finally:
        stop.set()
        await running
    html = (tmp_path / "r.html").read_text()
    assert is_text_in(html) and "dip threshold: 90" in words(html)


@pytest.mark.slow
def test_wild_values_are_counted_in_the_files_the_summary_and_the_report(tmp_path, capsys):
    batches = SIMULATION.frames(1200)
    batches[1].current[[30, 250, 300], 0, 2] = 32767
    write_frames(tmp_path / "frames.csv", batches)
    replay_files([tmp_path / "frames.csv"], configure(tmp_path), tmp_path / "out")
    with (tmp_path / "out" / "windows.csv").open() as file:
        assert [row["wild_readings"] for row in csv.DictReader(file)] == ["1", "2"]
    printed = " ".join(capsys.readouterr().out.split())
    assert printed.count("gave wild values") == 1
    assert 'meter "stadium-feeder" gave wild values, which were left out, in 3 readings' in printed
    report = words((tmp_path / "out" / "report.html").read_text())
    assert 'left out of 3 readings meter "stadium-feeder": 3' in report
