"""Wild values are left out and counted, and real changes stay."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from benchmarks.scenarios import SCENARIOS
from harmd.core.frames import Detail, Flag, Frames
from harmd.core.roster import Roster
from harmd.core.spectrum import Spectrum
from harmd.engine.align.buffering import MeterBuffer
from harmd.engine.align.screening import LONGEST_RUN, screen
from harmd.simulator.simulation import START, Simulation
from tests.engine.running import SITE, attribute, with_meters

FEEDER = "stadium-feeder"
LAYOUTS = {"all": slice(None), "no incomer": slice(1, None), "lone": slice(1, 2)}
AT = [0, 19, 20, 21, 70, 99]  # a record's ends, and a run over the end of a minute
FIFTH, FUNDAMENTAL, FIFTHS, WHOLE = np.s_[0, 2], np.s_[1, 0], np.s_[:, 2], np.s_[:, :]


@cache
def recording(period_s=3, detail=Detail.PHASORS, readings=100, seed=2):
    site = with_meters(replace(SITE, period_s=period_s), detail=detail)
    return Simulation(site, seed=seed).frames(readings * period_s)


def garbled(batches, quantities, place, change, at=AT):
    def changed(frames):
        parts = {name: getattr(frames, name).copy() for name in quantities.split()}
        for part in parts.values():
            part[at, *place] = change(part[at, *place])
        return replace(frames, **parts)

    return [changed(frames) if frames.meter == FEEDER else frames for frames in batches]


def wild_readings(batches, layout="all", bus=SITE.bus):
    """By meter, for those that have any."""
    bus = bus.model_copy(update={"parties": bus.parties[LAYOUTS[layout]]})
    time = batches[0].time
    period_s = round(float(np.median(np.diff(time))), 1)
    buffers = [MeterBuffer(frames, period_s=period_s) for frames in batches[LAYOUTS[layout]]]
    step_s = max(period_s, 60)
    screen(buffers, np.arange(START + step_s, time[-1] + step_s, step_s), Roster(bus, {}))
    found = {b.readings.meter: np.flatnonzero(b.readings.flags & Flag.WILD).tolist() for b in buffers}
    return {meter: readings for meter, readings in found.items() if readings}


GARBLES = {
    "a current at a marker": ("current", FIFTH, lambda x: 32767),
    "a voltage at a marker": ("voltage", FIFTH, lambda x: 655.35),
    "a current too large": ("current", FIFTH, lambda x: x + 4000),
    "a voltage times ten": ("voltage", FIFTH, lambda x: 10 * x),
    "a fundamental voltage times ten": ("voltage", FUNDAMENTAL, lambda x: 10 * x),
    "a fundamental current times ten": ("current", FUNDAMENTAL, lambda x: 10 * x),
    "three currents times ten": ("current", FIFTHS, lambda x: 10 * x),
    "a reading times ten": ("voltage current", WHOLE, lambda x: 10 * x),
    "infinity": ("current", FIFTH, lambda x: np.inf),
}
SUBTLE = {
    "a current times ten": ("current", FIFTH, lambda x: 10 * x),
    "a current at zero": ("current", FIFTH, lambda x: 0),
    "a voltage at zero": ("voltage", FIFTH, lambda x: 0),
    "a fundamental current at zero": ("current", FUNDAMENTAL, lambda x: 0),
    "a fundamental voltage at zero": ("voltage", FUNDAMENTAL, lambda x: 0),
    "all currents at zero": ("current", WHOLE, lambda x: 0),
    "a current's angle": ("current", FIFTH, lambda x: 1j * x),
    "a voltage's angle": ("voltage", FIFTH, lambda x: 1j * x),
}


@pytest.mark.parametrize("detail", Detail)
@pytest.mark.parametrize("period_s", [0.2, 3, 600])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_gross_errors_are_found_with_any_meters(layout, period_s, detail):
    batches = recording(period_s, detail)
    assert wild_readings(batches, layout) == {}
    found = {name: wild_readings(garbled(batches, *how), layout) for name, how in GARBLES.items()}
    assert found == dict.fromkeys(GARBLES, {FEEDER: AT})  # noqa: RUF024


@pytest.mark.parametrize("garble", SUBTLE)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_errors_of_a_plausible_size_are_found_between_steps(layout, garble):
    assert wild_readings(garbled(recording(), *SUBTLE[garble]), layout) == {FEEDER: AT}


@pytest.mark.parametrize("change", [lambda x: 0, lambda x: -x, lambda x: 10 * x])
def test_a_power_that_moves_without_its_voltage_and_current_is_wild(change):
    assert wild_readings(garbled(recording(3, Detail.POWERS), "power", FIFTH, change), "lone") == {FEEDER: AT}


def test_the_other_meters_expose_a_reading_of_zeros_and_one_of_turned_angles():
    assert wild_readings(garbled(recording(), "voltage current", WHOLE, lambda x: 0)) == {FEEDER: AT}
    for quantity in ("voltage", "current"):
        turned = garbled(recording(), quantity, np.s_[:, 1:], lambda x: 1j * x, [70])
        assert wild_readings(turned) == {FEEDER: [70]}


def test_a_load_step_does_not_hide_a_wild_value():
    step = int(np.abs(np.diff(recording()[1].current[:, 0, 0])).argmax()) + 1
    for quantity, place in (("voltage", FIFTH), ("current", FIFTH), ("current", FIFTHS)):
        batches = garbled(recording(), quantity, place, lambda x: 10 * x, [step])
        assert wild_readings(batches, "lone") == {FEEDER: [step]}


@pytest.mark.parametrize(("value", "first"), [(777, 30), (327.67, 0)])
def test_a_stuck_register_stays_out_for_as_long_as_it_sticks(value, first):
    stuck = list(range(first, 80))
    assert wild_readings(garbled(recording(), "current", FIFTH, lambda x: value, stuck)) == {FEEDER: stuck}


def test_a_lasting_change_with_no_witness_becomes_the_new_level():
    batches = garbled(recording(), "current", WHOLE, lambda x: -x, list(range(65, 100)))
    assert wild_readings(batches) == {FEEDER: list(range(65, 65 + LONGEST_RUN))}


def socket(level, time=None):
    """A small load on a supply so stiff that the voltage shows nothing of it."""
    noise = 1 + 0.002 * np.random.default_rng(1).normal(size=(2, len(level), 1, 3))
    voltage, current = noise[0] * [230, 2, 4], noise[1] * np.array(level)[:, None, None] * [2, 0.3, 0.1]
    time = START + 3 * np.arange(1, len(level) + 1) if time is None else time
    bus = SITE.bus.model_copy(update={"nominal_kv": 0.23, "wiring": "1-phase"})
    return [Frames.from_phasors(FEEDER, time, [1, 3, 5], voltage, current)] * 2, "lone", bus


def test_a_small_load_keeps_its_pulses_but_not_a_slipped_decimal():
    assert wild_readings(*socket([1] * 30 + [6] + [1] * 30 + [0] * 3 + [1] * 10)) == {}
    assert wild_readings(*socket([1] * 30 + [10] + [1] * 30)) == {FEEDER: [30]}


def test_readings_after_a_gap_are_not_judged_by_those_before_it():
    time = START + 3 * np.arange(1, 61) + np.repeat([0, 600], 30)
    assert wild_readings(*socket([1] * 30 + [10] * 30, time)) == {}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_furnaces_leaps_stay(layout):
    incomer, feeder, works = recording()
    rng = np.random.default_rng(1)
    leap = np.zeros(feeder.current.shape, complex)
    leap[AT, :, 1:] = 25 * rng.normal(size=(len(AT), 3, 4, 2)) @ [1, 1j]
    drop = 0.7j * feeder.orders * leap
    batches = [replace(f, voltage=f.voltage - drop, current=f.current + leap) for f in (incomer, feeder)]
    assert wild_readings([*batches, replace(works, voltage=works.voltage - drop)], layout) == {}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["poor-meters", "ramps", "switched-bank", "exporting-feeder"])
@pytest.mark.parametrize("detail", [Detail.PHASORS, Detail.MAGNITUDES])
def test_sound_meters_lose_nothing(name, detail):
    simulation = Simulation(with_meters(SCENARIOS[name].substation, detail=detail), seed=1)
    assert wild_readings(simulation.frames(7200), bus=simulation.bus) == {}


@pytest.mark.slow
@pytest.mark.parametrize(("period_s", "readings"), [(3, 1200), (60, 240)])
def test_wild_values_reach_no_share_level_spectrum_or_alert(period_s, readings):
    sound = recording(period_s, readings=readings)
    at = [readings // 2 + 5, readings - 3, readings - 1]
    batches = garbled(sound, "current", FIFTH, lambda x: 32767, at)
    batches = garbled(batches, "voltage", np.s_[2, 3], lambda x: 10 * x, [readings // 3])
    clean, found = attribute(SITE.bus, sound), attribute(SITE.bus, batches)
    assert abs(batches[1].current[-1, 0, 2]) == 32767  # the caller's arrays are left alone
    assert sum(window.wild_readings for window in found.windows) == 4
    assert found.windows[-1].note == f'meter "{FEEDER}" gave wild values, which were left out, in 2 readings'
    assert found.alerts == clean.alerts
    tolerance = 0.02 if period_s == 3 else 0.2  # a window of ten readings misses two of them
    for ours, theirs in zip(found.contributions, clean.contributions, strict=True):
        assert ours.level_pct == pytest.approx(theirs.level_pct, rel=tolerance)
        if ours.order == "5" and period_s == 3:
            assert ours.share_pct == pytest.approx(
                theirs.share_pct, abs=0.1 if ours.party == "unmetered" else 1
            )
    for ours, theirs in zip(found.surveys, clean.surveys, strict=True):
        ours, theirs = Spectrum.unpack(ours.spectrum), Spectrum.unpack(theirs.spectrum)
        assert ours.i_rms == pytest.approx(theirs.i_rms, rel=tolerance)
        assert ours.v_rms == pytest.approx(theirs.v_rms, rel=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("detail", Detail)
@pytest.mark.parametrize("value", [32767, np.nan])
def test_a_ten_minute_value_that_is_wild_or_lost_raises_no_alert(detail, value):
    batches = garbled(recording(600, detail, 33), "current", FIFTH, lambda x: value, [30])
    found = attribute(SITE.bus, batches)
    assert found.alerts == []
    assert sum(window.wild_readings for window in found.windows) == (value == 32767)
    assert max(np.nanmax(Spectrum.unpack(row.spectrum).i_rms[:, 1:]) for row in found.surveys) < 100


@pytest.mark.slow
def test_an_order_that_a_meter_starts_to_give_is_no_rise():
    batches = garbled(recording(600, readings=33), "current", FIFTH, lambda x: np.nan, list(range(25)))
    assert attribute(SITE.bus, batches).alerts == []
