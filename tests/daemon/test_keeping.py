"""The readings that the daemon keeps: what they hold, what they rescue, and how they are bounded."""

import asyncio
import csv
import shutil
import threading
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from harmd.commands.convert import convert_kept
from harmd.commands.replay.files import replay_files
from harmd.config import Settings
from harmd.core.errors import InputError, RunError
from harmd.daemon import journal
from harmd.daemon.daemon import Daemon
from harmd.daemon.keeper import Keeper
from harmd.daemon.scheduler import Scheduler
from harmd.simulator.simulation import START
from harmd.store.database import Store
from harmd.store.readings import Position, every_file, kept_period, kept_readings
from harmd.store.schema import CONTRIBUTION
from tests.daemon.test_scheduler import (
    BUS,
    SETTINGS,
    SIMULATION,
    UNKEPT,
    assert_same_as_one_run,
    play,
    started,
)
from tests.waiting import until

DAY_S = 86400


@pytest.fixture
def store(tmp_path):
    with Store(tmp_path / "store.sqlite") as opened:
        yield opened


def site(folder, **tables):
    return Settings(buses=[SIMULATION.bus], state_dir=folder, web={"port": 0}, **tables)


def test_readings_are_kept_before_their_correction_and_though_the_engine_refuses_them(store, tmp_path):
    scheduler = started(store, settings=site(tmp_path, meter=[{"name": "incomer", "ct_ratio": 2}]))
    play(scheduler, 126, 6)
    assert {reason for _, reason in play(scheduler, 6).dropped} == {"late"}
    (kept,) = (frames for frames in kept_readings(tmp_path, BUS) if frames.meter == "incomer")
    np.testing.assert_allclose(kept.current, SIMULATION.frames(126)[0].current, rtol=1e-6)
    assert sum(map(len, store.journal(BUS))) < 500  # it holds no copy


@pytest.mark.slow
@pytest.mark.parametrize("later", [SETTINGS, UNKEPT])
def test_results_that_a_full_store_and_a_crash_cost_are_worked_out_again(store, later, monkeypatch):
    monkeypatch.setattr(journal, "JOURNAL_BYTES", 3000)
    monkeypatch.setattr("harmd.daemon.live_bus.MOST_WAITING_BYTES", 100_000)
    scheduler = started(store)
    with store.transaction() as db:
        db.execute("PRAGMA max_page_count = 1")
    for after_s in (0, 330):
        with pytest.raises(RunError, match="full"):
            play(scheduler, after_s + 330, after_s)
    with store.transaction() as db:
        db.execute("PRAGMA max_page_count = 1000000")
    play(started(store, 660, later), 663, 660)
    assert_same_as_one_run(store, 663, within=0.01)


def test_a_failure_to_keep_is_told_and_costs_no_result_even_in_a_crash(store, tmp_path):
    (tmp_path / "readings").touch()
    scheduler = started(store)
    assert scheduler.step(SIMULATION.frames(30), now=5).secured_at < 5
    scheduler.save()
    assert scheduler.step([], now=6).secured_at == 6
    with pytest.raises(RunError, match="readings cannot be kept"):
        scheduler.tend_readings()
    (tmp_path / "readings").unlink()
    play(started(store), 630, 30)
    assert_same_as_one_run(store, 630, within=0.01)


def test_many_buses_have_shorter_journals_so_that_a_start_stays_quick():
    def seconds_until_due(buses):
        kept, frames = journal.BusJournal(0, Position(0, 0), buses), SIMULATION.frames(600)[0]
        kept.add(journal.FeedKept(Position(0, 0), 0), frames)
        return 600 / kept.overdue(0)

    assert seconds_until_due(1) == seconds_until_due(8) == pytest.approx(10 * seconds_until_due(80))


def keep_days(settings, days):
    """One reading every six hours, and so a file for every two."""
    keeper, frames = Keeper(settings, settings.state_dir), SIMULATION.frames(3)[0]
    for day in days:
        keeper.keep(BUS, [replace(frames, time=np.array([START + day * DAY_S]))])
        keeper.prune({BUS: keeper.folders[BUS].end}, now=0)
    keeper.check()
    return [(time - START) / DAY_S for time in kept_period(settings.state_dir, BUS)]


def test_old_readings_go_but_a_clock_that_jumps_deletes_next_to_none(tmp_path):
    settings = site(tmp_path, retention={"readings_days": 2})
    first, last = keep_days(settings, np.arange(0, 5, 1 / 16))
    assert 2 <= last - first < 3
    assert keep_days(settings, [9000, 9000.3, 9000.31])[0] - first < 1


def test_the_kept_readings_stay_within_their_size_and_leave_room_on_the_disk(tmp_path, monkeypatch):
    settings = site(tmp_path, retention={"readings_gb": 2e-5})
    assert keep_days(settings, np.arange(100) / 1000)[1] == pytest.approx(0.099)
    assert 15_000 < sum(path.stat().st_size for path in every_file(tmp_path)) < 23_000
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(total=1e9, free=0))
    assert keep_days(settings, [0.2]) == pytest.approx([0.2, 0.2])


def test_a_checkpoint_frees_the_files_that_hold_the_readings_over_their_size(store, tmp_path):
    scheduler = started(store, settings=site(tmp_path, retention={"readings_gb": 1e-5}))
    for now in range(3, 40, 3):
        play(scheduler, now, now - 3, now)
        scheduler.tend_readings()
    assert store.checkpoint(BUS)
    assert kept_period(tmp_path, BUS)[0] > START + 15


async def test_health_names_a_failure_to_keep_and_a_stop_counts_the_drops_of_its_step(tmp_path, monkeypatch):
    at_work, may_go_on, step = threading.Event(), threading.Event(), Scheduler.step

    def slow_step(scheduler, queue, *rest):
        if len(queue) == 2:
            at_work.set()
            may_go_on.wait(30)
        return step(scheduler, queue, *rest)

    async def run(inlet):
        inlet.accept(frames := SIMULATION.frames(3)[0])
        await until(lambda: any("cannot be kept" in problem for problem in daemon.health()["problems"]))
        inlet.accept(frames)
        inlet.accept(frames)
        await until(at_work.is_set)
        stop.set()
        asyncio.get_running_loop().call_later(0.2, may_go_on.set)

    monkeypatch.setattr(Scheduler, "step", slow_step)
    (tmp_path / "readings").touch()
    daemon, stop = Daemon(site(tmp_path), [SimpleNamespace(name="made-up", run=run)]), asyncio.Event()
    await asyncio.wait_for(daemon.run(stop), 60)
    assert daemon.health()["meters"]["incomer"]["dropped"] == {"duplicate": 2}


@pytest.mark.slow
def test_a_converted_period_replays_to_the_daemons_shares(store, tmp_path):
    settings, out = site(tmp_path), tmp_path / "kept.csv"
    with pytest.raises(InputError, match="no readings are kept"):
        convert_kept(settings, out)
    play(started(store), 720)
    with pytest.raises(InputError, match="readings run from"):
        convert_kept(settings, out, start="2100-01-01")
    assert not out.exists()
    convert_kept(settings, out, BUS, end=str(np.datetime64(int(START) + 630, "s")))
    assert out.read_text().splitlines()[-1].startswith(str(np.datetime64(int(START) + 630, "s")))
    replay_files([out], settings, tmp_path / "replay")
    with (tmp_path / "replay" / "contributions.csv").open() as file:
        replayed = [float(row["share_pct"] or "nan") for row in csv.DictReader(file)]
    stored = [np.nan if row.share_pct is None else row.share_pct for row in store.rows(CONTRIBUTION, BUS)]
    assert np.isfinite(stored).any()
    np.testing.assert_allclose(replayed[: len(stored)], stored, atol=0.01)
