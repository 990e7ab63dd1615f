import multiprocessing
import subprocess
import sys
from functools import partial

import pytest

from harmd.commands.replay.engine_process import EngineProcess, gains_by_two_cores, work_through
from harmd.commands.replay.files import replay_files
from harmd.config import load_settings
from harmd.core.errors import InputError, RunError
from harmd.engine.engine import Engine
from harmd.simulator.simulation import Simulation
from harmd.sources.files import input_file
from harmd.sources.files import recording as recording_module

SIMULATION = Simulation()
NEW_ENGINE = partial(Engine, [SIMULATION.bus])


def work_through_apart(new_engine, recording):
    with EngineProcess() as apart:
        return list(apart.work_through(new_engine, recording))


@pytest.mark.slow
@pytest.mark.parametrize("stray", [False, True])
def test_a_second_process_writes_the_same_files(recorded, tmp_path, monkeypatch, stray):
    """A stray row comes after its time was worked through, and so the replay starts again."""
    monkeypatch.setattr(input_file, "CHUNK_BYTES", 200_000)
    monkeypatch.setattr(recording_module, "BATCH_BUCKETS", 60)
    settings, lines = (
        load_settings(recorded / "site.toml"),
        (recorded / "frames.csv").read_text().splitlines(),
    )
    lines.append(lines.pop(1000) if stray else "")
    (tmp_path / "frames.csv").write_text("\n".join(lines))
    replay_files([recorded / "frames.csv"], settings, tmp_path / "one")
    with EngineProcess() as apart:
        replay_files([tmp_path / "frames.csv"], settings, tmp_path / "two", apart=apart)
    one, two = ({p.name: p.read_text() for p in (tmp_path / name).glob("*.csv")} for name in ("one", "two"))
    assert "measured" in one["contributions.csv"]
    assert one == two
    assert not multiprocessing.active_children()


def test_each_outcome_comes_back_in_order_with_its_drops():
    recording = [SIMULATION.frames(700), [], SIMULATION.frames(1300, 650)]
    outcomes = work_through_apart(NEW_ENGINE, recording)
    assert outcomes == list(work_through(NEW_ENGINE, recording))
    assert outcomes[0][0].windows[0].bus == SIMULATION.bus.name
    assert [len(results.windows) for results, _ in outcomes] == [1, 0, 1, 1]
    assert [dropped.total() for _, dropped in outcomes] == [0, 0, 3 * 17, 0]


def test_a_fault_in_the_recording_ends_the_process():
    def recording():
        yield SIMULATION.frames(60)
        raise InputError("cut short")

    with pytest.raises(InputError, match="cut short"):
        work_through_apart(NEW_ENGINE, recording())
    assert not multiprocessing.active_children()


def test_a_killed_engine_is_an_error_and_not_a_short_result():
    def recording():
        yield SIMULATION.frames(60)
        [process] = multiprocessing.active_children()
        process.kill()
        yield SIMULATION.frames(120, 60)

    with pytest.raises(RunError, match="ended early, with status -9"):
        work_through_apart(NEW_ENGINE, recording())


def test_a_missing_file_is_left_for_the_reader_to_name(tmp_path):
    assert not gains_by_two_cores([tmp_path / "missing.csv"])


def test_the_command_starts_the_process_before_it_loads_the_numerics():
    """Typer loads pydantic itself, when it parses the arguments."""
    code = """
import sys
from harmd.cli import app
from harmd.commands import replay

assert "pydantic" not in sys.modules

def started():
    print(sorted({"numpy", "pyarrow"} & set(sys.modules)))
    sys.exit()

replay.gains_by_two_cores, replay.EngineProcess = lambda paths: True, started
app(["replay", "frames.csv", "--config", "site.toml"])
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[]\n"


@pytest.mark.slow
def test_hindsight_is_the_same_in_a_second_process_and_is_reported(recorded, tmp_path, capsys):
    paths, settings = [recorded / "frames.csv"], load_settings(recorded / "site.toml")
    replay_files(paths, settings, tmp_path / "live")
    assert "--hindsight" in capsys.readouterr().out
    replay_files(paths, settings, tmp_path / "one", hindsight=True)
    with EngineProcess() as apart:
        replay_files(paths, settings, tmp_path / "two", apart=apart, hindsight=True)
    assert "--hindsight" not in capsys.readouterr().out
    live, one, two = (
        {path.name: path.read_text() for path in (tmp_path / name).glob("*.csv")}
        for name in ("live", "one", "two")
    )
    assert one == two
    assert one["contributions.csv"] != live["contributions.csv"]
    assert all(one[name] == live[name] for name in ("alerts.csv", "pairs.csv", "indices.csv"))
    assert "worked out with hindsight" in (tmp_path / "two" / "report.html").read_text()
    assert "worked out without hindsight" in (tmp_path / "live" / "report.html").read_text()
