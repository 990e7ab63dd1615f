from dataclasses import replace

import numpy as np
import pytest

from harmd.core.frames import Frames
from harmd.core.results import Results
from harmd.core.wording import ranges
from harmd.engine.engine import Engine
from harmd.simulator.simulation import Simulation
from harmd.simulator.substation import Dip
from tests.engine.running import SITE, attribute, marks, run, with_meters, without_angles


@pytest.mark.slow
def test_windows_follow_the_clock_and_the_end_of_a_recording_closes_the_last():
    simulation = Simulation(SITE)
    windows = attribute(simulation.bus, simulation.frames(1500, after_s=150)).windows
    assert [window.time - simulation.start for window in windows] == [600, 1200, 1800]
    assert [window.coverage_pct for window in windows] == [75, 100, 50]


@pytest.mark.slow
def test_the_rolling_window_is_refreshed_each_minute_and_leaves_the_aligned_ones_alone():
    simulation = Simulation(SITE)
    live, plain = run(simulation, 1800, live=True), run(simulation, 1800)
    assert sorted({row.time - simulation.start for row in live.live}) == list(range(60, 1801, 60))
    assert live.contributions == plain.contributions
    assert not plain.live
    row = next(
        r for r in live.live if (r.time - simulation.start, r.party, r.order) == (1500, "stadium", "5")
    )
    assert row.share_pct == pytest.approx(simulation.truth(row.time).share_pct("stadium", 5), abs=3)


@pytest.mark.slow
def test_results_do_not_depend_on_batching_or_on_restarts():
    simulation = Simulation(with_meters(SITE, lost_fraction=0.05, clock_offset_s=1.3))
    engine, pieces = Engine([simulation.bus], live=True), Results()
    for second in range(0, 1800, 21):
        for frames in simulation.frames(min(second + 21, 1800), after_s=second):
            engine.feed(frames)
            pieces.extend(engine.advance())
        saved, engine = engine.snapshot("pcc"), Engine([simulation.bus], live=True)
        engine.restore("pcc", saved)
    pieces.extend(engine.finish())
    assert pieces == run(simulation, 1800, live=True)


@pytest.mark.slow
@pytest.mark.parametrize("residual_pct", [0, 60, 95, 125])
def test_dips_swells_and_interruptions_are_left_out(residual_pct):
    site = replace(with_meters(SITE, flags_dips=False), events=(Dip(1521, 6, residual_pct),))
    simulation = Simulation(site)
    results = run(simulation, 1800)
    assert [window.flagged_s for window in results.windows] == [0, 0, 12]
    assert results.windows[2].coverage_pct == 98
    assert marks(simulation, results, after_s=1200)[0] < 1
    during = [pair for pair in results.pairs if 1516 < pair.time - simulation.start < 1531]
    assert all(not pair.accepted and "dip" in pair.reason for pair in during)


def test_a_wrong_nominal_voltage_gives_a_hint_and_no_shares():
    results = attribute(SITE.bus.model_copy(update={"nominal_kv": 22}), Simulation(SITE).frames(600))
    assert "nominal_kv" in results.windows[0].note
    assert {(row.share_pct, row.status) for row in results.contributions} == {(None, "unknown")}


def test_a_dead_meter_holds_the_others_only_for_the_lateness():
    simulation = Simulation(SITE)
    engine = Engine([simulation.bus])

    def windows_after(after_s, until_s):
        for frames in simulation.frames(until_s, after_s)[:2]:
            engine.feed(frames)
        return engine.advance()

    assert not windows_after(0, 300).windows
    results = windows_after(300, 600)
    assert "factory-feeder" in results.windows[0].note
    fifth = {row.party: row for row in results.contributions if (row.phase, row.order) == ("all", "5")}
    assert fifth["factory"].status == "unknown"
    truth = simulation.truth(simulation.start + 600).share_pct("factory", 5)
    assert fifth["unmetered"].share_low_pct < truth < fifth["unmetered"].share_high_pct


@pytest.mark.slow
def test_duplicate_late_and_shuffled_readings_do_no_harm():
    simulation = Simulation(SITE)
    engine = Engine([simulation.bus])
    for frames in simulation.frames(1200):
        assert engine.feed(frames[np.random.default_rng(1).permutation(len(frames))]) == {}
        assert engine.feed(frames[:7]) == {"duplicate": 7}
    results = engine.advance()
    assert engine.feed(frames[:3]) == {"late": 3}
    assert results == run(simulation, 1200)


def test_one_reading_without_angles_is_only_a_gap():
    simulation = Simulation(SITE)
    incomer, *feeders = simulation.frames(600)
    last = incomer[-1:]
    bare = Frames.from_magnitudes(last.meter, last.time, last.orders, abs(last.voltage), abs(last.current))
    assert attribute(simulation.bus, [incomer[:-1], bare, *feeders]).windows[0].coverage_pct == 99.5


@pytest.mark.slow
def test_buses_are_independent():
    first = Simulation(SITE, seed=1)
    parties = tuple(p.model_copy(update={"meter": f"other {p.meter}"}) for p in SITE.bus.parties)
    engine = Engine([first.bus, SITE.bus.model_copy(update={"name": "other", "parties": parties})])
    for own, other in zip(first.frames(600), Simulation(SITE, seed=2).frames(600), strict=True):
        engine.feed(own)
        engine.feed(replace(other, meter=f"other {other.meter}"))
    rows = engine.finish().contributions
    assert [row for row in rows if row.bus == "pcc"] == run(first, 600).contributions
    assert {row.bus for row in rows} == {"pcc", "other"}


@pytest.mark.parametrize(
    ("phases", "first_order", "with_current", "said"),
    [
        (1, 1, True, "gives no fundamental and only L1, so the harmonic levels can be told, but not whose"),
        (1, 0, True, 'wiring = "1-phase"'),
        (3, 0, False, "gives no current, so"),
    ],
)
def test_partial_readings_give_levels_and_say_what_they_lack(phases, first_order, with_current, said):
    simulation = Simulation(SITE)
    whole = simulation.frames(600)[1]
    voltage, current = (part[:, :phases, first_order:] for part in (whole.voltage, whole.current))
    current = current * (1 if with_current else np.nan)
    part = replace(whole, orders=whole.orders[first_order:], voltage=voltage, current=current)
    results = attribute(SITE.bus.model_copy(update={"parties": SITE.bus.parties[1:2]}), [part])
    assert said in results.windows[0].note
    assert {row.status for row in results.contributions} == {"unknown"}
    level = next(row.level_pct for row in results.contributions if (row.phase, row.order) == ("L1", "5"))
    assert level == pytest.approx(
        100 * np.abs(whole.voltage[:, 0, 2] / whole.voltage[:, 0, 0]).mean(), rel=0.04
    )


@pytest.mark.parametrize(("site", "basis"), [(SITE, "angles"), (without_angles(SITE), "powers")])
def test_a_share_says_what_it_rests_on(site, basis):
    rows = run(Simulation(site.with_meter("factory-feeder", outages=((0, 9000),))), 600).contributions
    assert {(row.share_pct is None, row.basis) for row in rows} == {(False, basis), (True, "")}


@pytest.mark.slow
def test_an_attributed_order_that_goes_blank_lowers_the_coverage():
    simulation, batches = Simulation(SITE), []
    for frames in simulation.frames(1800):
        blank = (frames.time > simulation.start + 1200)[:, None, None] & (frames.orders == 7)
        batches.append(replace(frames, voltage=np.where(blank, np.nan, frames.voltage)))
    *_, before, after = attribute(simulation.bus, batches).windows
    assert (before.coverage_pct, before.note, before.thd_orders) == (100, "", ranges(list(SITE.orders[1:])))
    assert after.coverage_pct < 100 and "THD lacks order 7" in after.note
