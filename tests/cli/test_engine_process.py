import multiprocessing
from functools import partial

import pytest

from harmd import replay
from harmd.config import load_settings
from harmd.engine.engine import Engine
from harmd.engine_process import work_through, work_through_apart
from harmd.errors import InputError, RunError
from harmd.simulator.simulation import Simulation
from harmd.sources.files import input_file, spool

SIMULATION = Simulation()
NEW_ENGINE = partial(Engine, [SIMULATION.bus])


@pytest.mark.parametrize("stray", [False, True])
def test_a_second_process_writes_the_same_files(recorded, tmp_path, monkeypatch, stray):
    """A stray row comes after its time was worked through, and so the replay starts again."""
    monkeypatch.setattr(input_file, "CHUNK_BYTES", 200_000)
    monkeypatch.setattr(spool, "STRETCH_SLOTS", 60)
    settings, lines = (
        load_settings(recorded / "site.toml"),
        (recorded / "frames.csv").read_text().splitlines(),
    )
    lines.append(lines.pop(1000) if stray else "")
    (tmp_path / "frames.csv").write_text("\n".join(lines))
    for name, folder in (("one", recorded), ("two", tmp_path)):
        monkeypatch.setattr(replay, "_gains_by_two_cores", lambda paths, name=name: name == "two")
        replay.replay_files([folder / "frames.csv"], settings, tmp_path / name)
    one, two = ({p.name: p.read_text() for p in (tmp_path / name).glob("*.csv")} for name in ("one", "two"))
    assert "measured" in one["contributions.csv"]
    assert one == two
    assert not multiprocessing.active_children()


def test_each_outcome_comes_back_in_order_with_its_drops():
    recording = [SIMULATION.frames(700), [], SIMULATION.frames(1300, 650)]
    outcomes = list(work_through_apart(NEW_ENGINE, recording))
    assert outcomes == list(work_through(NEW_ENGINE, recording))
    assert [len(results.windows) for results, _ in outcomes] == [1, 0, 1, 1]
    assert [dropped.total() for _, dropped in outcomes] == [0, 0, 3 * 17, 0]


def test_a_fault_in_the_recording_ends_the_process():
    def recording():
        yield SIMULATION.frames(60)
        raise InputError("cut short")

    with pytest.raises(InputError, match="cut short"):
        list(work_through_apart(NEW_ENGINE, recording()))
    assert not multiprocessing.active_children()


def test_a_killed_engine_is_an_error_and_not_a_short_result():
    def recording():
        yield SIMULATION.frames(60)
        [process] = multiprocessing.active_children()
        process.kill()
        yield SIMULATION.frames(120, 60)

    with pytest.raises(RunError, match="ended early, with status -9"):
        list(work_through_apart(NEW_ENGINE, recording()))
