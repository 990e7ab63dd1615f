"""Shares from meters without harmonic angles, alone and beside better ones."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.marking import Score, Trial
from benchmarks.scenarios import MAGNITUDE_SCENARIOS, SITE, Scenario, fault_level_mva, with_meters
from harmd.core.frames import Detail
from harmd.engine.engine import Engine
from harmd.simulator import equipment
from harmd.simulator.substation import Cycling, Feeder, Load, Meter, ShuntBank, Timetable
from tests.engine.running import attribute, attribute_with_hindsight

pytestmark = pytest.mark.slow

MVA = fault_level_mva(SITE.supply)


def feeder(name, kind, kw, schedule, *banks):
    loads = Load(equipment.LINEAR, 800, earthed=False), Load(kind, kw, schedule, earthed=False)
    return Feeder(name, Meter(name), loads, banks)


WORKS = feeder("works", equipment.LARGE_DRIVE, 1500, Cycling(1700, low=0.4))
SHOPS = feeder("shops", equipment.DISCHARGE_LAMPS, 1200, Cycling(2900, low=0.3))
PLAIN = replace(SITE, customers=(WORKS, SHOPS), wiring="3-wire", orders=(1, 5, 7, 11))
PANEL = with_meters(PLAIN, detail=Detail.MAGNITUDES)


def trial(site=PANEL, hours=4, **more):
    return Trial(Scenario(site, hours, hours * 1800, **{"fault_level_mva": MVA} | more), seed=1)


def score(one, *parties, results=None):
    marks = one.marks(results or one.run())
    return Score.of(m for m in marks if m.settled and (m.party in parties or not parties))


def rows_of(results, party, order="5"):
    rows = (r for r in results.contributions if (r.party, r.phase, r.order) == (party, "all", order))
    return [row for row in rows if row.share_pct is not None]


@pytest.fixture(scope="module")
def panel():
    one = trial()
    return one, one.run()


def test_magnitudes_give_shares_near_the_truth_on_every_phase(panel):
    one, results = panel
    found = score(one, results=results)
    assert found.error < 4
    assert found.covered_pct > 90
    assert found.width < 40
    last = [row for row in results.contributions if row.time == results.windows[-1].time]
    assert {row.basis for row in last} == {"magnitudes"}
    for phase in ("L1", "L2", "L3", "all"):
        for order in ("5", "thd"):
            shares = [row.share_pct for row in last if (row.phase, row.order) == (phase, order)]
            assert sum(shares) == pytest.approx(100)
    assert results.windows[-1].coverage_pct == 100
    assert not results.alerts


def test_the_first_windows_say_what_they_wait_for(panel):
    _, results = panel
    assert "the first need 30 minutes" in results.windows[0].note
    assert rows_of(results, "works")[0].time == results.windows[2].time


def test_a_restart_and_other_batches_change_nothing(panel):
    one, whole = panel
    bus, engine = one.scenario.bus, Engine([one.scenario.bus], one.scenario.substation.accuracy)
    rows, start = [], one.batches[0].time[0] - 1
    for edge in np.arange(start, start + 4 * 3600 + 2345, 2345):
        for frames in one.batches:
            engine.feed(frames[(frames.time > edge) & (frames.time <= edge + 2345)])
        rows += engine.advance().contributions
        saved, engine = engine.snapshot(bus.name), Engine([bus], one.scenario.substation.accuracy)
        engine.restore(bus.name, saved)
    rows += engine.finish().contributions
    assert [row.share_pct for row in rows] == pytest.approx(
        [r.share_pct for r in whole.contributions], abs=1e-3
    )


@pytest.mark.parametrize(("period_s", "hours"), [(1, 3), (60, 4), (600, 24)])
def test_any_period_will_do(period_s, hours):
    found = score(trial(replace(PANEL, period_s=period_s), hours))
    assert found.error < 6
    assert found.covered_pct > 90


@pytest.mark.parametrize("metered", [("works", "shops"), ("works",), ("utility", "works")])
def test_any_of_the_meters_and_no_fault_level_will_do(metered):
    supply, *customers = (p if p.name in metered else replace(p, meter=None) for p in PANEL.parties)
    one = trial(replace(PANEL, supply=supply, customers=tuple(customers)), fault_level_mva=None)
    found = score(one, "works")
    assert found.error < 9
    assert found.covered_pct > 90


def test_an_incomer_alone_parts_the_utility_from_its_customers():
    site = replace(PANEL, customers=(replace(WORKS, meter=None),))
    found = score(trial(site), "utility")
    assert found.error < 9
    assert found.covered_pct > 90


@pytest.mark.parametrize(
    "bank",
    [ShuntBank(2000), ShuntBank(3400), ShuntBank(2000, Cycling(1800)), ShuntBank(2000, tuned_order=4.7)],
)
def test_a_capacitor_bank_is_never_accused(bank):
    mill = Feeder(
        "mill", Meter("mill", Detail.MAGNITUDES), (Load(equipment.LINEAR, 1200, earthed=False),), (bank,)
    )
    results = trial(replace(PANEL, customers=(*PANEL.customers, mill)), hours=2).run()
    rows = [row for row in results.contributions if row.party == "mill" and row.share_pct is not None]
    assert len(rows) > 100
    assert all(row.share_low_pct <= 0 for row in rows)
    assert "mill has no share, as its current only follows the voltage" in results.windows[-1].note


def test_a_bank_beside_a_customers_own_drives_is_found():
    works = replace(PANEL.customers[0], banks=(ShuntBank(1000),))
    one = trial(replace(PANEL, customers=(works, PANEL.customers[1])))
    marks = [mark for mark in one.marks(one.run()) if mark.settled]
    assert Score.of(marks).covered_pct > 90
    assert Score.of(mark for mark in marks if mark.order == 5).error < 3


def test_a_drive_that_seldom_runs_is_not_cleared_with_its_bank():
    drive = Load(equipment.LARGE_DRIVE, 2000, Timetable(((9600, 1),), 0), earthed=False)
    mill = Feeder("mill", Meter("mill", Detail.MAGNITUDES), (WORKS.loads[0], drive), (ShuntBank(600),))
    one = trial(replace(PANEL, customers=(*PANEL.customers, mill)), hours=3)
    assert all(mark.covered for mark in one.marks(one.run())[-24:] if mark.party == "mill")


def test_hindsight_gives_the_first_windows_what_the_last_taught(panel, tmp_path):
    one, live = panel
    late = attribute_with_hindsight(one.scenario.bus, one.batches, tmp_path)
    first, last = (rows_of(late, "works")[at] for at in (0, -1))
    assert first.time == live.windows[0].time
    assert first.share_high_pct - first.share_low_pct < 1.5 * (last.share_high_pct - last.share_low_pct)
    assert Score.of(one.marks(late)).covered_pct > 90


def test_a_feeder_that_keeps_the_backgrounds_hours_is_not_accused():
    """Both rise through the same hours, though it causes next to nothing. Plain regression gives it most."""
    one = trial(replace(PANEL, supply=replace(PANEL.supply, meter=None), customers=PANEL.customers[1:]), 6)
    frames = one.batches[0]
    rise = 1 + 1.5 * np.sin(np.pi * (frames.time - frames.time[0]) / (12 * 3600))[:, None, None] ** 2
    noise = np.random.default_rng(1).normal(1, 0.01, (2, len(rise), 1, 1))
    voltage, current = frames.voltage.copy(), 0.02 * frames.current[:1] * rise * noise[0]
    voltage[..., 1:] = voltage[:1, :, 1:] * rise * noise[1]
    results = attribute(one.scenario.bus, [replace(frames, voltage=voltage, current=current)])
    assert len(rows := rows_of(results, "shops")) > 30
    assert max(row.share_high_pct for row in rows) < 10


def test_where_nothing_varies_the_interval_is_wide_and_the_note_says_why():
    still = replace(
        PANEL.customers[0],
        loads=(Load(equipment.LARGE_DRIVE, 1500, fluctuation_pct=0, harmonic_fluctuation_pct=0),),
    )
    one = trial(replace(PANEL, customers=(still,)), hours=2)
    results = one.run()
    assert score(one, results=results).covered_pct > 90
    assert {row.status for row in rows_of(results, "works")} == {"assumed"}
    assert "works has not varied enough" in results.windows[-1].note


def test_a_new_emission_raises_one_alert():
    new = Load(equipment.LARGE_DRIVE, 3000, Timetable(((4 * 3600, 1),), 0), earthed=False)
    works = replace(PANEL.customers[0], loads=(*WORKS.loads, new))
    one = trial(replace(PANEL, customers=(works, PANEL.customers[1])), hours=5)
    assert [(alert.kind, alert.party) for alert in one.run().alerts] == [("contribution_shift", "works")]


def test_a_silent_meters_party_gets_no_share(panel):
    one, _ = panel
    cut = one.batches[0].time[-1] - 1200
    results = attribute(one.scenario.bus, [f[f.time < cut] if f.meter == "shops" else f for f in one.batches])
    last = {r.party: r for r in results.contributions if (r.phase, r.order) == ("all", "5")}
    assert (last["shops"].status, last["shops"].basis) == ("unknown", "")
    assert sum(row.share_pct or 0 for row in last.values()) == pytest.approx(100)
    assert 'meter "shops"' in results.windows[-1].note


def test_an_order_that_one_meter_lacks_is_anyones_and_leaves_the_thd_its_shares(panel):
    one, _ = panel
    *others, shops = (frames[: 2 * 1200] for frames in one.batches)
    fewer = replace(
        shops, orders=shops.orders[:3], voltage=shops.voltage[..., :3], current=shops.current[..., :3]
    )
    results = attribute(one.scenario.bus, [*others, fewer])
    eleventh, thd = (rows_of(results, "shops", order)[-1] for order in ("11", "thd"))
    assert (eleventh.share_low_pct < 0 < 100 < eleventh.share_high_pct, eleventh.status) == (True, "assumed")
    assert thd.time == results.windows[-1].time


def test_a_long_dip_is_named_and_costs_the_sound_windows_nothing(panel):
    one, _ = panel
    dips = [np.where(f.time < f.time[0] + 9000, 0.85, 1)[:, None, None] for f in one.batches]
    dipped = [replace(f, voltage=f.voltage * dip) for f, dip in zip(one.batches, dips, strict=True)]
    results = attribute(one.scenario.bus, dipped)
    assert "flagged as a dip" in results.windows[5].note
    assert len(rows_of(results, "works")) >= 6


def mixed(**details):
    site = PLAIN
    for name, detail in details.items():
        site = site.with_meter(PLAIN.supply.meter.name if name == "utility" else name, detail=detail)
    return site


@pytest.mark.parametrize("panel_s", [None, 60, 600])
def test_panel_meters_leave_an_analysers_shares_as_they_are(panel_s):
    one = trial(
        mixed(works=Detail.MAGNITUDES, shops=Detail.MAGNITUDES), 12 if panel_s == 600 else 3, panel_s=panel_s
    )
    results = one.run()
    alone = replace(
        one.scenario,
        substation=replace(PLAIN, customers=tuple(replace(c, meter=None) for c in PLAIN.customers)),
    )
    without = attribute(alone.bus, one.batches[:1], accuracy=PLAIN.accuracy)
    for with_panel, lone in zip(
        rows_of(results, "utility")[3:], rows_of(without, "utility")[3:], strict=True
    ):
        assert with_panel.share_pct == pytest.approx(lone.share_pct, abs=0.5)
    found = score(one, "works", "shops", results=results)
    assert found.error < 4
    assert found.covered_pct > 90
    assert [rows_of(results, name)[-1].basis for name in ("utility", "works")] == ["angles", "magnitudes"]
    assert not results.alerts


def test_a_panel_meter_on_the_incomer_leaves_a_feeders_analyser_as_good():
    one = trial(mixed(utility=Detail.MAGNITUDES, shops=Detail.MAGNITUDES), 3, panel_s=60)
    results = one.run()
    assert score(one, "works", results=results).error < 1.5
    assert score(one, results=results).error < 3
    assert Score.of(m for m in one.marks(results) if m.error < 50).covered_pct > 90
    assert not results.alerts


def test_a_meter_with_p_and_q_takes_the_voltages_angle_from_an_analyser():
    one = trial(mixed(works=Detail.POWERS, shops=Detail.POWERS), 2)
    results = one.run()
    found = score(one, results=results)
    assert found.error < 1
    assert found.covered_pct > 90
    assert found.width < 1.5 * score(trial(PLAIN, 2)).width
    assert [rows_of(results, name)[-1].basis for name in ("utility", "works")] == ["angles", "powers"]


def test_a_slow_analyser_does_not_coarsen_the_fast_ones():
    one = trial(PLAIN, 2)
    one.batches = [f[np.flatnonzero(f.time % 600 < 3)] if f.meter == "shops" else f for f in one.batches]
    results = one.run()
    assert score(one, "utility", "works", results=results).error < 1.5
    assert not results.alerts


def test_the_fundamentals_p_and_q_tell_of_a_bank():
    site = replace(
        PLAIN, supply=replace(PLAIN.supply, meter=None), customers=(replace(WORKS, banks=(ShuntBank(1200),)),)
    )
    one = trial(site, 3)
    frames = one.batches[0]
    power = np.where(frames.orders == 1, frames.voltage * frames.current.conj(), np.nan)
    plain = replace(
        frames,
        voltage=np.abs(frames.voltage) + 0j,
        current=np.abs(frames.current) + 0j,
        detail=Detail.MAGNITUDES,
    )
    widths = []
    for one.batches in ([plain], [replace(plain, power=power)]):
        found = score(one)
        assert found.covered_pct > 90
        widths.append((found.error, found.width))
    assert widths[1] < widths[0], widths


def test_the_benchmarks_buses_hold_their_intervals():
    for name in ("magnitudes-bank", "mixed-meters"):
        one = Trial(replace(MAGNITUDE_SCENARIOS[name], hours=3), seed=1)
        found = score(one)
        assert found.covered_pct > 90
        assert found.error < np.mean(one.regression_errors())
