import tracemalloc
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

from harmd.core.errors import InputError
from harmd.core.frames import Detail, Flag, Frames
from harmd.core.site import Accuracy
from harmd.simulator.circuit import to_components
from harmd.simulator.equipment import LARGE_DRIVE, LINEAR
from harmd.simulator.simulation import START, Simulation
from harmd.simulator.substation import (
    STADIUM,
    BackgroundChange,
    Cycling,
    Dip,
    Feeder,
    Load,
    Meter,
    ShuntBank,
    SupplyChange,
    Timetable,
)

EXACT = {"accuracy": Accuracy(magnitude_pct=0, angle_deg=0), "voltage_noise_pct": 0, "current_noise_pct": 0}


def metered(site=STADIUM, **changes):
    supply, *customers = (replace(party, meter=replace(party.meter, **changes)) for party in site.parties)
    return replace(site, supply=supply, customers=tuple(customers))


def with_customer(*loads, banks=(), meter="new-feeder", site=STADIUM):
    return replace(site, customers=(*site.customers, Feeder("new", meter and Meter(meter), loads, banks)))


def power_kw(frames):
    return (frames.voltage * frames.current.conj())[:, :, 0].real.sum(axis=1) / 1e3


@pytest.mark.slow
@pytest.mark.parametrize("period_s", [0.2, 3, 10])
def test_readings_do_not_depend_on_how_they_are_asked_for(period_s):
    site = metered(replace(STADIUM, period_s=period_s, orders=(1, 5)), lost_fraction=0.1)
    pieces, other = [], Simulation(site)
    for after_s, until_s in reversed(list(pairwise([0, 0.6, 31, 599.9, 600, 1234.5, 1300]))):
        pieces = other.frames(until_s, after_s) + pieces
    for whole in Simulation(site).frames(1300):
        joined = Frames.join([piece for piece in pieces if piece.meter == whole.meter])
        for field in ("time", "voltage", "current"):
            np.testing.assert_array_equal(getattr(joined, field), getattr(whole, field))


def test_the_seed_decides_the_readings_and_the_start_only_dates_them():
    first, later, other = (Simulation(**how).frames(60)[0] for how in ({}, {"start": 0}, {"seed": 2}))
    np.testing.assert_array_equal(first.current, later.current)
    np.testing.assert_array_equal(first.time, later.time + START)
    assert not np.allclose(first.current, other.current, rtol=1e-3)


@pytest.mark.slow
def test_memory_does_not_grow_with_the_span():
    def peak(until_s):
        tracemalloc.start()
        assert sum(map(len, Simulation().stream(until_s))) == until_s
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    assert peak(18_000) < 1.2 * peak(3600)


def test_ten_years_on_the_bus_is_as_healthy():
    simulation = Simulation()
    assert 0.5 < simulation.truth(START + 315_360_000).level_pct() < 5


@pytest.mark.parametrize("wiring", ["4-wire", "3-wire", "1-phase"])
def test_truth_is_what_the_method_gives_for_exact_readings_and_known_impedances(wiring):
    steady = [
        Feeder(name, Meter(name), (Load(LARGE_DRIVE, kw, fluctuation_pct=0),))
        for name, kw in (("a", 900), ("b", 300))
    ]
    simulation = Simulation(metered(replace(STADIUM, wiring=wiring, customers=tuple(steady)), **EXACT))
    truth, readings = simulation.truth(START + 1200), simulation.frames(1200, 600)
    np.testing.assert_allclose(readings[0].current, readings[1].current + readings[2].current, atol=1e-9)
    admittance = np.array([1 / truth.impedance_ohm(party, 5) for party in truth.parties])
    for party, frames, own, sign in zip(truth.parties, readings, admittance, (-1, 1, 1), strict=True):
        voltage, current = frames.voltage[:, :, 2], sign * frames.current[:, :, 2]
        apparent = (current * voltage.conj()).sum() / (np.abs(voltage) ** 2).sum()
        share = 100 * ((own - apparent) / admittance.sum()).real
        assert truth.share_pct(party, 5) == pytest.approx(share, abs=0.05)


def test_orders_have_their_natural_sequence_and_three_wires_carry_no_zero_sequence():
    voltage = np.abs(to_components(Simulation().frames(3)[0].voltage[0]))
    assert list(voltage.argmax(axis=0)[:4]) == [0, 2, 1, 0]
    assert 1e-4 < voltage[1, 0] / voltage[0, 0] < 0.01
    for frames in Simulation(metered(replace(STADIUM, wiring="3-wire"), **EXACT)).frames(30):
        assert np.abs(frames.current.sum(axis=1)).max() < 1e-9


def test_a_switched_bank_changes_the_impedance_but_gets_no_share():
    simulation = Simulation(with_customer(banks=(ShuntBank(2000, Timetable(((900, 1),), first=0)),)))
    before, during = simulation.truth(START + 600), simulation.truth(START + 1200)
    assert before.impedance_ohm("new", 5) == complex("inf")
    assert during.impedance_ohm("new", 5, at_end=True).imag == pytest.approx(-(11**2) / 2 / 5)
    assert during.share_pct("new") == 0
    assert during.level_pct(7) > 1.3 * Simulation().truth(START + 1200).level_pct(7)


def test_what_has_no_meter_is_lumped():
    load = Load(LARGE_DRIVE, 700)
    seen = Simulation(with_customer(load)).truth(START + 600)
    site = with_customer(load, meter=None)
    assert Simulation(site).truth(START + 600).share_pct("unmetered") == pytest.approx(seen.share_pct("new"))
    blind = Simulation(replace(site, supply=replace(site.supply, meter=None)))
    assert [party.name for party in blind.bus.parties] == ["stadium", "factory"]
    both = seen.share_pct("new") + seen.share_pct("utility")
    assert blind.truth(START + 600).share_pct("utility") == pytest.approx(both)


def test_scheduled_events_take_effect_at_their_time():
    events = (SupplyChange(600, 2), BackgroundChange(1200, 3, orders=(5,)))
    plain, eventful = Simulation(), Simulation(replace(STADIUM, events=events))

    def ratio(end_s, measure):
        return abs(measure(eventful.truth(START + end_s)) / measure(plain.truth(START + end_s)))

    assert ratio(600, lambda truth: truth.impedance_ohm("utility", 5)) == 1
    assert ratio(1200, lambda truth: truth.impedance_ohm("utility", 5)) == pytest.approx(1.93, abs=0.01)
    assert ratio(1800, lambda truth: truth.voltage_v("utility", 5)) == pytest.approx(3, rel=0.1)
    assert ratio(1800, lambda truth: truth.voltage_v("utility", 7)) == pytest.approx(1, rel=0.1)


def test_a_dip_is_flagged_and_left_out_of_the_truth():
    simulation = Simulation(replace(STADIUM, events=(Dip(598, 1.5, 40, phases=(1,)),)))
    frames = simulation.frames(900)[0]
    assert list(frames.time[frames.flags == Flag.EVENT]) == [START + 600]
    assert np.abs(frames.voltage[199, :, 0] / frames.voltage[198, :, 0]) == pytest.approx(
        [1, 0.7, 1], abs=0.01
    )
    clean = Simulation().truth(START + 597, 597)
    assert simulation.truth(START + 600).share_pct("stadium") == pytest.approx(clean.share_pct("stadium"))
    with pytest.raises(InputError, match="dip"):
        simulation.truth(START + 600, 3)


def test_a_group_switches_together_a_ramp_is_gradual_and_a_generator_exports():
    def feeder(name, kw, schedule):
        return Feeder(name, Meter(name), (Load(LINEAR, kw, schedule),))

    shift = Cycling(200, group="shift")
    customers = feeder("a", 500, shift), feeder("b", -500, shift), feeder("c", 500, Cycling(200, ramp_s=60))
    _, a, b, c = map(power_kw, Simulation(replace(STADIUM, customers=customers)).frames(2000))
    assert 19 <= np.abs(np.diff(a > 250)).sum() <= 21
    np.testing.assert_allclose(a, -b, atol=30)
    assert np.ptp(c) > 450
    assert np.abs(np.diff(c)).max() < 50


@pytest.mark.parametrize("detail", Detail)
def test_long_readings_aggregate_short_ones(detail):
    site = metered(detail=detail)
    short, long = (Simulation(replace(site, period_s=period_s)).frames(600)[1] for period_s in (3, 600))
    assert (long.detail, list(long.time)) == (detail, [START + 600])
    np.testing.assert_allclose(np.abs(long.current[0]) ** 2, (np.abs(short.current) ** 2).mean(axis=0))
    if detail is Detail.POWERS:
        phasors = Simulation().frames(600)[1]
        np.testing.assert_allclose(long.power[0], (phasors.voltage * phasors.current.conj()).mean(axis=0))


def test_clocks_and_losses():
    site = metered(clock_offset_s=1.5, clock_drift_ppm=1000, lost_fraction=0.2, outages=((0, 600),))
    frames = Simulation(site).frames(3600)[0]
    ticks = (frames.time - START - 1.5) / 3.003
    np.testing.assert_allclose(ticks, ticks.round(), atol=1e-3)
    assert ticks.min() > 200
    assert 750 < len(frames) < 850


def test_sensor_errors_keep_to_the_data_sheet_95_times_in_100():
    site = replace(STADIUM, orders=(1,))
    poor = metered(site, **EXACT | {"accuracy": Accuracy(magnitude_pct=3)})
    errors = [
        np.abs(read.current[0] / exact.current[0]) - 1
        for seed in range(30)
        for read, exact in zip(
            Simulation(poor, seed).frames(3), Simulation(metered(site, **EXACT), seed).frames(3), strict=True
        )
    ]
    assert 0.9 < np.mean(np.abs(errors) < 0.03) < 0.99


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"orders": (3, 5)}, "orders"),
        ({"orders": (1, 51)}, "orders"),
        ({"period_s": 0.1}, "period_s"),
        ({"customers": STADIUM.customers * 2}, "name of its own"),
    ],
)
def test_an_impossible_substation_is_refused(changes, cause):
    with pytest.raises(InputError, match=cause):
        replace(STADIUM, **changes)


def read(site=STADIUM, **fault):
    return Simulation(site.with_meter("stadium-feeder", **fault)).frames(30)[1]


def test_a_reversed_ct_turns_only_its_own_current():
    sound, faulty = read(), read(reversed_cts=(1,))
    assert np.allclose(faulty.current, sound.current * np.array([[1], [-1], [1]]))
    assert np.array_equal(faulty.voltage, sound.voltage)


def test_swapped_currents_and_wrong_ratios():
    sound, faulty = read(), read(current_phases=(0, 2, 1), ct_factor=2, vt_factor=0.5)
    assert np.allclose(faulty.current, 2 * sound.current[:, [0, 2, 1]])
    assert np.allclose(faulty.voltage, 0.5 * sound.voltage)


def test_angles_are_against_whatever_is_wired_to_the_first_input():
    faulty = read(voltage_phases=(1, 0, 2))
    assert np.angle(faulty.voltage[0, :, 0], deg=True) == pytest.approx([0, 120, -120], abs=1)


def test_phases_that_the_bus_lacks_are_ignored():
    site = replace(STADIUM, wiring="1-phase")
    assert np.allclose(read(site, reversed_cts=(0, 1, 2)).current, -read(site).current)


def test_a_fault_on_an_unknown_meter_is_refused():
    with pytest.raises(InputError, match='no meter "mill"'):
        STADIUM.with_meter("mill", ct_factor=2)


@pytest.mark.parametrize("detail", [Detail.PHASORS, Detail.MAGNITUDES])
def test_a_coarse_meter_rounds_each_harmonic_to_its_steps(detail):
    exact, coarse = (np.abs(read(detail=detail, step_pct=step).current) for step in (0, 0.5))
    steps = coarse[..., 1:] / coarse[..., :1] / 0.005
    np.testing.assert_allclose(steps, np.round(exact[..., 1:] / exact[..., :1] / 0.005), atol=1e-9)


def test_a_coarse_meter_rounds_angles():
    exact, coarse = (read(step_deg=step).current[..., 1:] for step in (0, 10))
    np.testing.assert_allclose(np.exp(36j * np.angle(coarse)), 1)
    assert np.abs(np.angle(coarse / exact, deg=True)).max() <= 5


def test_a_garbled_reading_has_one_wild_value():
    sound, faulty = (np.abs([f.voltage, f.current]) for f in (read(), read(garbled_fraction=1)))
    wild = ~np.isclose(sound, faulty)
    assert list(wild.sum(axis=(0, 2, 3))) == [1] * 10
    np.testing.assert_allclose(faulty[wild], 32767)
