"""The engine, its checkpoints and the store together, with the host's clock in the test's hands."""

from collections import Counter
from dataclasses import replace
from itertools import pairwise

import pytest

from harmd.config import Settings
from harmd.config.shards import Shard
from harmd.core.errors import RunError
from harmd.core.results import Results
from harmd.daemon import journal
from harmd.daemon.scheduler import CHECKPOINT_GAP_S, CHECKPOINTS_AT_ONCE, COMMIT_S, Scheduler
from harmd.daemon.watermark import CATCH_UP_S
from harmd.engine.engine import Engine
from harmd.simulator.simulation import START, Simulation
from harmd.store.database import Checkpoint, Store
from harmd.store.schema import ALERT, CONTRIBUTION, THEVENIN, WINDOW

SIMULATION = Simulation()
BUS = SIMULATION.bus.name
SETTINGS = Settings(buses=[SIMULATION.bus])
UNKEPT = Settings(buses=[SIMULATION.bus], retention={"readings_days": 0})
TWINS = Settings(buses=[SIMULATION.bus.model_copy(update={"name": "twin"}), SIMULATION.bus])
YEARS_S = 3 * 365 * 86400


@pytest.fixture
def store(tmp_path):
    with Store(tmp_path / "store.sqlite") as opened:
        yield opened


def play(scheduler, until_s, after_s=0, now=0):
    progress = scheduler.step(SIMULATION.frames(until_s, after_s), now)
    scheduler.save()
    return progress


def windows(store):
    return [row.time - START for row in store.rows(WINDOW, BUS)]


def assert_same_as_one_run(store, until_s, within=1e-6):
    engine = Engine([SIMULATION.bus])
    for frames in SIMULATION.frames(until_s):
        engine.feed(frames)
    expected, stored = engine.advance().contributions, store.rows(CONTRIBUTION, BUS)
    assert len(stored) == len(expected) > 0
    for row, wanted in zip(stored, expected, strict=True):
        assert tuple(row) == pytest.approx(tuple(wanted), abs=within)


def test_a_restart_in_the_middle_of_a_window_changes_no_result(store):
    first = Scheduler(SETTINGS, store, now=0)
    play(first, 900)
    play(first, 921, 900)
    first.save(every_bus=True)
    play(Scheduler(SETTINGS, store, now=0), 1920, 921)
    assert_same_as_one_run(store, 1920)


def test_a_stop_checkpoints_every_bus_and_a_shard_carries_on_from_that_store(store):
    others = [SIMULATION.bus.model_copy(update={"name": f"bus-{n}"}) for n in range(2 * CHECKPOINTS_AT_ONCE)]
    settings = Settings(buses=[*others, SIMULATION.bus])
    whole = Scheduler(settings, store, now=0)
    whole.step(SIMULATION.frames(90), now=0)
    whole.save(every_bus=True)
    assert all(store.checkpoint(bus.name) and not store.journal(bus.name) for bus in settings.buses)
    parts = (Shard(number, 8).part_of(settings) for number in range(1, 9))
    play(Scheduler(next(part for part in parts if SIMULATION.bus in part.buses), store, now=0), 720, 90)
    assert_same_as_one_run(store, 720)


def test_a_backlog_that_arrives_meter_by_meter_is_not_late(store):
    scheduler = Scheduler(SETTINGS, store, now=0)
    for now, frames in enumerate(SIMULATION.frames(1920)):
        assert not scheduler.step([frames], now).dropped
    scheduler.save()
    assert_same_as_one_run(store, 1920)


def test_a_dead_meter_does_not_hold_up_the_bus(store):
    scheduler = Scheduler(SETTINGS, store, now=0)
    scheduler.step(SIMULATION.frames(1020)[:-1], now=0)
    scheduler.step([], now=CATCH_UP_S)
    scheduler.save()
    assert windows(store) == [600]


def test_old_readings_that_resume_after_a_pause_are_not_late(store):
    scheduler = Scheduler(SETTINGS, store, now=0)
    play(scheduler, 300)
    scheduler.step([], now=500)
    assert not play(scheduler, 720, 300, now=501).dropped
    assert_same_as_one_run(store, 720)


def test_a_silent_bus_closes_its_window_and_still_takes_a_later_backlog(store):
    scheduler = Scheduler(SETTINGS, store, now=0)
    play(scheduler, 450)
    for now in (460, 86400):
        scheduler.step([], now)
        scheduler.save()
        assert windows(store) == [600]
    assert not play(scheduler, 1320, 603, now=86401).dropped
    assert windows(store) == [600, 1200]


def test_results_outlast_a_full_disk(store):
    scheduler = Scheduler(SETTINGS, store, now=0)
    with store.transaction() as db:
        db.execute("PRAGMA max_page_count = 1")
    with pytest.raises(RunError, match="full"):
        play(scheduler, 720)
    with store.transaction() as db:
        db.execute("PRAGMA max_page_count = 1000000")
    assert scheduler.save()
    assert_same_as_one_run(store, 720)


def test_a_damaged_checkpoint_means_a_fresh_start(store):
    store.write(Results(), {BUS: Checkpoint(START + 1e6, b"damaged")})
    play(Scheduler(SETTINGS, store, now=0), 720)
    assert_same_as_one_run(store, 720)


def test_a_defect_on_one_bus_is_reported_and_spares_the_others(store, monkeypatch):
    def advance(engine, working=Engine.advance):
        results = working(engine)
        if any(window.bus == "twin" for window in results.windows):
            raise ZeroDivisionError("a defect")
        return results

    monkeypatch.setattr(Engine, "advance", advance)
    assert play(Scheduler(TWINS, store, now=0), 720).faults == {"twin": "ZeroDivisionError: a defect"}
    assert windows(store) == [600]


def stream(scheduler, after_s, until_s, change=lambda frames: frames):
    """In real time, half a minute to a step."""
    dropped = Counter()
    for now in range(after_s + 30, until_s + 1, 30):
        batches = map(change, SIMULATION.frames(now, now - 30))
        dropped += scheduler.step([frames for frames in batches if len(frames)], now).dropped
        scheduler.save()
    return {reason for _, reason in dropped}


def started(store, now=0, settings=SETTINGS):
    return Scheduler(settings, store, now, host_time=START + now)


def shifted(by_s, meter=None):
    return lambda frames: replace(frames, time=frames.time + by_s * (meter in (None, frames.meter)))


@pytest.mark.slow
@pytest.mark.parametrize("journal_bytes", [10_000, journal.JOURNAL_BYTES])
def test_crashes_change_no_result(store, monkeypatch, journal_bytes):
    monkeypatch.setattr(journal, "JOURNAL_BYTES", journal_bytes)
    for after_s, until_s in pairwise([0, 270, 600, 930, 1320]):
        stream(started(store, after_s), after_s, until_s)
        assert sum(map(len, store.journal(BUS))) < journal_bytes
    assert_same_as_one_run(store, 1320, within=0.01)


def test_readings_are_committed_in_time_though_they_bring_no_result(store):
    scheduler = started(store)
    play(scheduler, 3, now=COMMIT_S)
    assert store.checkpoint(BUS) is None
    assert {reason for _, reason in play(started(store), 3).dropped} == {"duplicate"}


@pytest.mark.parametrize(("settings", "coverage_pct"), [(UNKEPT, 95), (SETTINGS, 100)])
def test_a_damaged_journal_entry_costs_at_most_its_own_readings(store, settings, coverage_pct):
    stream(started(store, settings=settings), 0, 300)
    with store.transaction() as db:
        db.execute("UPDATE journal SET entry = substr(entry, 2) WHERE seq = 5")
    stream(started(store, 300), 300, 660)
    assert store.latest_window(BUS).coverage_pct == pytest.approx(coverage_pct, abs=1)


def test_a_crash_and_a_changed_configuration_keep_the_pairs_and_the_stored_windows(store):
    stream(started(store), 0, 1290)
    before = store.rows(CONTRIBUTION, BUS)
    learnt = max(row.pairs for row in store.latest(THEVENIN, BUS))
    parties = [party.model_copy(update={"name": f"new {party.name}"}) for party in SIMULATION.bus.parties]
    settings = Settings(buses=[SIMULATION.bus.model_copy(update={"parties": tuple(parties)})])
    stream(started(store, 1290, settings), 1290, 1830)
    assert store.rows(CONTRIBUTION, BUS, end=START + 1200) == before
    assert store.latest_window(BUS).coverage_pct == 100
    assert max(row.pairs for row in store.rows(THEVENIN, BUS, START + 1200)) >= learnt > 0


def test_buses_take_turns_at_the_engine_and_at_checkpoints(store):
    scheduler = started(store, settings=TWINS)
    scheduler.step(SIMULATION.frames(63), now=0, budget_s=0)
    scheduler.save()
    assert [bool(store.latest_live(bus)) for bus in ("twin", BUS)] == [True, False]
    assert scheduler.step([], now=journal.JOURNAL_S, budget_s=0).is_behind
    scheduler.save()
    assert not store.number("SELECT count(*) FROM checkpoint")  # they give way to a bus that waits
    for saved in (1, 2):
        scheduler.step([], now=journal.JOURNAL_S + saved * CHECKPOINT_GAP_S)
        scheduler.save()
        assert store.number("SELECT count(*) FROM checkpoint") == saved
    assert store.latest_live(BUS)


def test_what_waits_for_a_full_disk_is_bounded(store, monkeypatch):
    monkeypatch.setattr("harmd.daemon.scheduler.MOST_UNSAVED_ROWS", 100)
    scheduler = started(store)
    scheduler.step(SIMULATION.frames(720), now=0)
    assert scheduler.is_full()
    scheduler.save()
    assert not scheduler.is_full()


@pytest.mark.parametrize(("jump_s", "reason"), [(YEARS_S, "future"), (3000, "future"), (-YEARS_S, "late")])
def test_a_clock_that_jumps_and_comes_back_costs_only_the_readings_between(store, jump_s, reason):
    scheduler = started(store)
    stream(scheduler, 0, 180)
    reasons = stream(scheduler, 180, 300, shifted(jump_s))
    assert not windows(store)
    assert reasons | stream(scheduler, 300, 660) == {reason}
    assert windows(store) == [600]
    assert store.latest_window(BUS).coverage_pct == pytest.approx(80, abs=1)


@pytest.mark.slow
@pytest.mark.parametrize("jump_s", [YEARS_S, -YEARS_S])
def test_a_clock_that_jumps_for_good_is_followed_with_nothing_lost(store, jump_s):
    scheduler = started(store)
    stream(scheduler, 0, 600)
    stream(scheduler, 600, 1290, shifted(jump_s))
    assert set(windows(store)) == {600, jump_s + 1200}
    stream(started(store, 1290), 1290, 1830, shifted(jump_s))
    assert store.latest_window(BUS).time == START + jump_s + 1800
    assert [row.coverage_pct for row in store.rows(WINDOW, BUS)] == pytest.approx([100] * 3, abs=1)


def test_a_bus_that_followed_one_wrong_clock_returns_to_the_right_ones(store):
    scheduler, wrong = started(store), shifted(YEARS_S, "incomer")
    stream(scheduler, 0, 1200, lambda frames: wrong(frames) if frames.meter == "incomer" else frames[:0])
    assert store.latest_live(BUS)[0].time > START + YEARS_S
    stream(scheduler, 1200, 2430, wrong)
    assert store.latest_window(BUS).time == START + 2400


def test_old_readings_sent_again_do_not_put_the_bus_back(store):
    scheduler = started(store)
    play(scheduler, 2100)
    for now in (1, 2):
        play(scheduler, 900, now=now)
    play(scheduler, 2460, 2100, now=3)
    assert_same_as_one_run(store, 2460)


def test_a_removed_party_leaves_the_others_their_pairs(store):
    stream(started(store), 0, 1290)
    kept = SIMULATION.bus.parties[:-1]
    learnt = max(row.pairs for row in store.latest(THEVENIN, BUS) if row.party == kept[0].name)
    settings = Settings(buses=[SIMULATION.bus.model_copy(update={"parties": kept})])
    scheduler = started(store, 1290, settings)
    assert not scheduler.step(SIMULATION.frames(1830, 1290)[:-1], 1830).faults
    scheduler.save()
    assert windows(store) == [600, 1200, 1800]
    assert max(row.pairs for row in store.latest(THEVENIN, BUS) if row.party == kept[0].name) >= learnt > 0


def test_a_first_reading_years_ahead_closes_no_window(store):
    scheduler = started(store)
    scheduler.step(list(map(shifted(YEARS_S), SIMULATION.frames(3))), now=0)
    stream(scheduler, 0, 660)
    assert_same_as_one_run(store, 660)


def test_readings_held_after_a_jump_are_bounded_and_counted(store, monkeypatch):
    monkeypatch.setattr("harmd.daemon.watermark.MOST_HELD_BYTES", 1)
    scheduler = started(store)
    stream(scheduler, 0, 60)
    batches = list(map(shifted(YEARS_S), SIMULATION.frames(90, 60)))
    assert scheduler.step(batches, now=90).dropped.total() == sum(map(len, batches[:-1]))


def test_a_bus_that_falls_silent_raises_one_alert_across_a_restart(store):
    first = Scheduler(SETTINGS, store, now=0, host_time=START + 300)
    play(first, 300)
    for now in (599, 601, 700):
        first.step([], now)
        first.save()
    second = Scheduler(SETTINGS, store, now=0, host_time=START + 1000)
    second.step([], 800)
    play(second, 2000, after_s=1800, now=1000)
    alerts = [(row.time - START, row.kind, row.party, row.state) for row in store.rows(ALERT, BUS)]
    assert alerts == [(901, "silent_meter", "", "raised"), (1860, "silent_meter", "", "cleared")]
