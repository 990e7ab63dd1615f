"""The engine, its checkpoints and the store together, with the host's clock in the test's hands."""

import pytest

from harmd.config import Settings
from harmd.daemon.analysis import Analysis
from harmd.daemon.pacing import CATCH_UP_S
from harmd.engine.engine import Engine
from harmd.engine.results import Results
from harmd.errors import RunError
from harmd.simulator.simulation import START, Simulation
from harmd.sinks.store import Checkpoint, Store
from harmd.sinks.tables import CONTRIBUTION, WINDOW

SIMULATION = Simulation()
BUS = SIMULATION.bus.name
SETTINGS = Settings(buses=[SIMULATION.bus])


@pytest.fixture
def store(tmp_path):
    with Store(tmp_path / "store.sqlite") as opened:
        yield opened


def play(analysis, until_s, after_s=0, now=0):
    progress = analysis.step(SIMULATION.frames(until_s, after_s), now)
    analysis.save()
    return progress


def windows(store):
    return [row.time - START for row in store.rows(WINDOW, BUS)]


def assert_same_as_one_run(store, until_s):
    engine = Engine([SIMULATION.bus])
    for frames in SIMULATION.frames(until_s):
        engine.feed(frames)
    expected, stored = engine.advance().contributions, store.rows(CONTRIBUTION, BUS)
    assert len(stored) == len(expected) > 0
    for row, wanted in zip(stored, expected, strict=True):
        assert tuple(row) == pytest.approx(tuple(wanted), abs=1e-6)


def test_a_restart_in_the_middle_of_a_window_changes_no_result(store):
    first = Analysis(SETTINGS, store, now=0)
    play(first, 900)
    play(first, 921, 900)
    first.save(every_bus=True)
    play(Analysis(SETTINGS, store, now=0), 1920, 921)
    assert_same_as_one_run(store, 1920)


def test_a_backlog_that_arrives_meter_by_meter_is_not_late(store):
    analysis = Analysis(SETTINGS, store, now=0)
    for now, frames in enumerate(SIMULATION.frames(1920)):
        assert not analysis.step([frames], now).dropped
    analysis.save()
    assert_same_as_one_run(store, 1920)


def test_a_dead_meter_does_not_hold_up_the_bus(store):
    analysis = Analysis(SETTINGS, store, now=0)
    analysis.step(SIMULATION.frames(1020)[:-1], now=0)
    analysis.step([], now=CATCH_UP_S)
    analysis.save()
    assert windows(store) == [600]


def test_old_readings_that_resume_after_a_pause_are_not_late(store):
    analysis = Analysis(SETTINGS, store, now=0)
    play(analysis, 300)
    analysis.step([], now=500)
    assert not play(analysis, 720, 300, now=501).dropped
    assert_same_as_one_run(store, 720)


def test_a_silent_bus_closes_its_window_and_still_takes_a_later_backlog(store):
    analysis = Analysis(SETTINGS, store, now=0)
    play(analysis, 450)
    for now in (460, 86400):
        analysis.step([], now)
        analysis.save()
        assert windows(store) == [600]
    assert not play(analysis, 1320, 603, now=86401).dropped
    assert windows(store) == [600, 1200]


def test_results_outlast_a_full_disk(store):
    analysis = Analysis(SETTINGS, store, now=0)
    with store.transaction() as db:
        db.execute("PRAGMA max_page_count = 1")
    with pytest.raises(RunError, match="full"):
        play(analysis, 720)
    with store.transaction() as db:
        db.execute("PRAGMA max_page_count = 1000000")
    assert analysis.save()
    assert_same_as_one_run(store, 720)


def test_a_damaged_checkpoint_means_a_fresh_start(store):
    store.write(Results(), {BUS: Checkpoint(START + 1e6, b"damaged")})
    play(Analysis(SETTINGS, store, now=0), 720)
    assert_same_as_one_run(store, 720)


def test_a_defect_on_one_bus_is_reported_and_spares_the_others(store, monkeypatch):
    def advance(engine, bus, working=Engine.advance):
        if bus == "twin":
            raise ZeroDivisionError("a defect")
        return working(engine, bus)

    monkeypatch.setattr(Engine, "advance", advance)
    settings = Settings(buses=[SIMULATION.bus.model_copy(update={"name": "twin"}), SIMULATION.bus])
    assert play(Analysis(settings, store, now=0), 720).faults == {"twin": "ZeroDivisionError: a defect"}
    assert windows(store) == [600]
