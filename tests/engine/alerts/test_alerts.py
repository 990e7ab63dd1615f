import re
from dataclasses import replace

import pytest

from benchmarks.alerts import CASES, DAY_S, EVENT_S, HOUR_S, SITE, alerts_of, with_drive
from harmd.config.alerts import quoted_limits
from harmd.core.site import Thresholds
from harmd.engine.engine import Engine
from harmd.simulator import equipment
from harmd.simulator.simulation import Simulation
from harmd.simulator.substation import (
    ALWAYS,
    BackgroundChange,
    Cycling,
    Feeder,
    Load,
    Meter,
    ShuntBank,
    SupplyChange,
    Timetable,
)


def story(site, hours, **limits):
    simulation = Simulation(replace(site, period_s=6))
    return alerts_of(simulation, hours, Engine([simulation.bus], thresholds=Thresholds(**limits)))


def brief(alerts):
    return [(alert.kind, alert.party, alert.state) for alert in alerts]


def mill(*banks):
    return Feeder("mill", Meter("mill-feeder"), (Load(equipment.LINEAR, 2000),), banks)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.due and case.at_s == EVENT_S])
def test_one_event_raises_one_alert_for_its_own_party(name):
    (alert,) = story(CASES[name].site, 5.5)
    assert (alert.kind, alert.party) == CASES[name].due
    assert 0 < alert.time - EVENT_S <= 1200
    assert alert.after / alert.before > 1.6
    assert f"{alert.party}: " in alert.message
    assert f"order {alert.order}" in alert.message


@pytest.mark.slow
def test_the_levels_before_and_after_are_the_true_ones():
    (alert,) = story(replace(SITE, events=(BackgroundChange(EVENT_S, 4, orders=(7,)),)), 5)
    background_v = 0.005 * SITE.bus.phase_voltage_v
    assert (alert.order, alert.unit) == ("7", "V")
    assert (alert.before, alert.after) == pytest.approx((background_v, 4 * background_v), rel=0.25)


@pytest.mark.slow
def test_a_shift_clears_when_it_ends_and_is_routine_when_it_comes_again():
    spells = [(EVENT_S + hour * HOUR_S, level) for hour, level in enumerate([1, 0, 1, 0])]
    alerts = story(with_drive(*spells), 8)
    assert brief(alerts) == [("contribution_shift", "factory", state) for state in ("raised", "cleared")]
    assert 0 < alerts[1].time - spells[1][0] <= 1200


@pytest.mark.slow
def test_a_short_run_is_no_shift():
    assert story(with_drive((EVENT_S, 1), (EVENT_S + 400, 0)), 5) == []


@pytest.mark.slow
def test_a_lasting_shift_becomes_the_usual():
    raised, cleared = story(CASES["a new drive"].site, 6.5, settle_s=HOUR_S)
    assert (cleared.state, cleared.time - raised.time) == ("cleared", HOUR_S)


@pytest.mark.slow
def test_the_hold_and_the_margin_are_settings():
    (alert,) = story(CASES["a new drive"].site, 5.5, shift_hold_s=2400)
    assert 2000 < alert.time - EVENT_S <= 3000
    assert story(CASES["a new drive"].site, 5, shift_pct=1000) == []


@pytest.mark.slow
def test_a_bank_that_draws_another_partys_harmonics_has_no_shift():
    site = CASES["a new drive"].site
    alerts = story(replace(site, customers=(*site.customers, mill(ShuntBank(1500)))), 5)
    assert [alert.party for alert in alerts if alert.kind == "contribution_shift"] == ["factory"]


@pytest.mark.slow
def test_an_impedance_change_clears_when_it_is_undone():
    events = SupplyChange(2 * HOUR_S + 250, 2), SupplyChange(3 * HOUR_S + 250, 0.5)
    alerts = story(replace(SITE, events=events), 4.5)
    assert brief(alerts) == [("impedance_change", "utility", state) for state in ("raised", "cleared")]
    assert alerts[0].after / alerts[0].before == pytest.approx(1.77, rel=0.1)  # the grid's part stays


@pytest.mark.slow
def test_a_restart_neither_repeats_nor_loses_an_alert():
    simulation = Simulation(replace(with_drive((EVENT_S, 1), (EVENT_S + HOUR_S, 0)), period_s=6))
    engine, alerts = Engine([SITE.bus]), []
    for after_h, hours in [(0, 4), (4, 4.5), (4.5, 5), (5, 6)]:
        alerts += alerts_of(simulation, hours, engine, after_h)
        saved, engine = engine.snapshot("pcc"), Engine([SITE.bus])
        engine.restore("pcc", saved)
    assert len(alerts) == 2
    assert alerts == alerts_of(simulation, 6)


@pytest.mark.slow
def test_a_resonance_is_placed_and_clears_after_the_bank_is_out():
    bank = ShuntBank(2700, Timetable(((2 * HOUR_S, 0),)))  # on 170 MVA, at order 7.9
    alerts = [
        a for a in story(replace(SITE, customers=(*SITE.customers, mill(bank))), 5) if a.kind == "resonance"
    ]
    assert [(alert.state, alert.order) for alert in alerts] == [("raised", "7"), ("cleared", "7")]
    assert float(alerts[0].message.split("near order ")[1].split(",")[0]) == pytest.approx(7.9, abs=0.5)


def test_a_silent_meter_is_named_once_and_a_short_outage_is_not():
    site = SITE.with_meter("stadium-feeder", outages=((600, 900), (1800, 4200)))
    alerts = story(site, 1.5)
    assert brief(alerts) == [("silent_meter", "stadium", state) for state in ("raised", "cleared")]
    assert [alert.time for alert in alerts] == pytest.approx([2400, 4380], abs=60)
    assert '"stadium-feeder"' in alerts[0].message


def test_an_estimate_is_stale_until_a_load_steps():
    schedules = ALWAYS, Timetable(((2 * HOUR_S + 100, 0.5),))
    loads = tuple(Load(equipment.LARGE_DRIVE, 900, schedule) for schedule in schedules)
    alerts = story(replace(SITE, customers=(Feeder("works", Meter("w"), loads),)), 2.5, stale_s=HOUR_S)
    assert brief(alerts) == [("stale_estimate", "utility", state) for state in ("raised", "cleared")]
    assert [alert.time for alert in alerts] == [HOUR_S + 600, 2 * HOUR_S + 600]


def test_the_alert_of_a_party_that_is_no_longer_configured_clears():
    simulation, engine = (
        Simulation(SITE.with_meter("factory-feeder", outages=((0, 9000),))),
        Engine([SITE.bus]),
    )
    assert brief(alerts_of(simulation, 0.5, engine)) == [("silent_meter", "factory", "raised")]
    smaller = Engine([SITE.bus.model_copy(update={"parties": SITE.bus.parties[:2]})])
    smaller.restore("pcc", engine.snapshot("pcc"))
    for frames in simulation.frames(2400, after_s=1800)[:2]:
        smaller.feed(frames)
    assert brief(smaller.advance().alerts) == [("silent_meter", "factory", "cleared")]


@pytest.mark.slow
def test_with_no_incomer_a_message_names_the_upstream_network():
    works = Feeder("works", Meter("w"), (Load(equipment.LARGE_DRIVE, 900, ALWAYS),))
    site = replace(SITE, supply=replace(SITE.supply, meter=None), customers=(works,))
    (alert,) = story(site, 0.5, stale_s=600)
    assert (alert.party, alert.message.partition(":")[0]) == ("utility", "the upstream network")


def with_eleventh(background_pct, *changes):
    """The 11th is idle, until the supply's background changes."""
    supply = replace(SITE.supply, background=((5, 0.9, 140), (11, background_pct, 0)), background_drift_pct=1)
    loads = (Load(equipment.LINEAR, 2000), Load(equipment.LINEAR, 800, Cycling(900)))
    customers = (Feeder("mill", Meter("mill-feeder"), loads),)
    return replace(SITE, supply=supply, customers=customers, events=changes, orders=(1, 5, 11))


@pytest.mark.slow
def test_an_order_that_just_comes_to_be_tracked_did_not_rise_from_zero():
    site = with_eleventh(0.045, BackgroundChange(2 * HOUR_S, 1.3, orders=(11,)))
    assert story(site, 3, shift_level_pct=0.03) == []


@pytest.mark.slow
def test_a_new_order_is_told_with_no_level_before():
    (alert,) = story(with_eleventh(0.02, BackgroundChange(2 * HOUR_S, 30, orders=(11,))), 3)
    assert (alert.party, alert.order, alert.before) == ("utility", "11", None)
    assert alert.after == pytest.approx(0.006 * SITE.bus.phase_voltage_v, rel=0.15)
    assert "too small to track" in alert.message
    assert "went from 0.02 to 0." in alert.message


@pytest.mark.slow
def test_an_upstream_bank_is_one_alert_and_none_when_it_comes_again():
    spells = tuple((2 * HOUR_S + 250 + 1.5 * HOUR_S * at, level) for at, level in enumerate([1, 0, 1]))
    bank = ShuntBank(2400, Timetable(spells, first=0))
    alerts = story(replace(SITE, supply=replace(SITE.supply, bus_banks=(bank,))), 6.5)
    assert [told for told in brief(alerts) if told[0] != "resonance"] == [
        ("impedance_change", "utility", state) for state in ("raised", "cleared")
    ]


@pytest.mark.slow
def test_a_day_load_that_runs_at_night_is_told_from_ten_minute_values():
    case = CASES["a day load runs at night"]
    simulation = Simulation(replace(case.site, orders=(1, 5)))
    engine = Engine([simulation.bus], voltage_limits=quoted_limits([simulation.bus]))
    (alert,) = [a for a in shifts(alerts_of(simulation, case.hours, engine)) if a.time > DAY_S]
    assert alert.party == "factory"
    assert 0 < alert.time - case.at_s <= 2 * HOUR_S
    assert "IEEE 519-2022 limits its weekly 95th percentile to 3 %" in alert.message
    shares = re.search(r"share went from (-?\d+) to (\d+) %", alert.message).groups()
    assert int(shares[1]) == pytest.approx(
        simulation.truth(simulation.start + alert.time).share_pct("factory", "5", "all"), abs=10
    )


def shifts(alerts):
    return [a for a in alerts if (a.kind, a.state) == ("contribution_shift", "raised")]
