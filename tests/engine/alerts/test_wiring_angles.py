"""Meters whose angles are taken in the wrong convention."""

import re
from dataclasses import replace

import numpy as np
import pytest

from harmd.config.angles import AngleConvention
from harmd.core.frames import Frames
from harmd.engine.alerts.wiring_angles import looks_capacitive
from harmd.engine.alerts.wiring_means import diagnose, doubts_voltage, unproven_conventions
from harmd.simulator.simulation import Simulation
from harmd.sources.angles import to_convention
from tests.engine.alerts.test_wiring import UNMETERED, assert_raised, miswired
from tests.engine.running import SITE, attribute, without_angles

PARTIES = ("utility", "stadium", "factory")
LAGGING, Q_LEADING = 'angle_positive = "lagging"', 'q_positive = "leading"'
REFERENCES = [f'angle_reference = "{name}"' for name in ("own-phase", "own-channel", "same-order")]


def misread(site, seconds, setting, parties=PARTIES):
    """The bus, and readings that these parties' meters would need the `setting` for."""
    simulation = Simulation(site)
    convention = AngleConvention(**dict(re.findall(r'(\w+) = "(.+?)"', setting)))
    return simulation.bus, [
        to_convention(frames, convention) if party in parties else frames
        for party, frames in zip(PARTIES, simulation.frames(seconds), strict=True)
    ]


@pytest.mark.parametrize("party", PARTIES)
@pytest.mark.parametrize(
    "setting", [LAGGING, 'angle_convention = "sine"', f'{LAGGING} and angle_convention = "sine"', *REFERENCES]
)
def test_a_few_readings_name_one_meters_setting(setting, party):
    (found,) = diagnose(*misread(UNMETERED, 12, setting, [party]))
    assert found.party == party
    assert setting in found.message
    assert not doubts_voltage(found.message)


@pytest.mark.parametrize("setting", REFERENCES)
def test_a_reference_that_all_share_shows_at_once(setting):
    bus, readings = misread(SITE, 600, setting)
    assert [setting in found.message for found in diagnose(bus, readings)] == [True] * 3
    results = attribute(bus, readings)
    assert {row.share_pct for row in results.contributions} == {None}
    assert len(results.surveys) == 3


@pytest.mark.parametrize("party", PARTIES)
@pytest.mark.parametrize("site", [SITE, UNMETERED], ids=["all metered", "some not"])
def test_one_meters_sign_of_q(site, party):
    assert_raised(attribute(*misread(without_angles(site), 1200, Q_LEADING, [party])), party, Q_LEADING)


@pytest.mark.parametrize(("site", "setting"), [(SITE, LAGGING), (without_angles(SITE), Q_LEADING)])
def test_a_sign_that_all_share_is_left_open_and_then_found_by_load_steps(site, setting):
    short = misread(site, 12, setting)
    assert not diagnose(*short)
    assert setting.split()[0] in unproven_conventions(*short)[0]
    assert_raised(attribute(*misread(site, 3600, setting)), "utility", setting)


def test_sound_angles_leave_nothing_open():
    assert unproven_conventions(*misread(SITE, 12, "")) == []


def test_a_bus_that_truly_rotates_backwards_raises_nothing():
    site = SITE
    for party in PARTIES:
        site = miswired(site, party, voltage_phases=(0, 2, 1), current_phases=(0, 2, 1))
    assert not [alert for alert in attribute(*misread(site, 7200, "")).alerts if alert.kind == "wiring"]


def test_one_phase_against_a_time_stamp():
    bus, readings = misread(SITE, 30, "")
    bus = bus.model_copy(update={"wiring": "1-phase", "nominal_kv": bus.phase_voltage_v / 1000})
    single = [replace(f, voltage=f.voltage[:, :1], current=f.current[:, :1]) for f in readings]
    assert not diagnose(bus, single)
    last = single[2]
    turn = np.exp(0.5j * np.outer(np.arange(len(last)), last.orders))[:, None]
    single[2] = Frames.from_phasors(
        last.meter, last.time, last.orders, last.voltage * turn, last.current * turn
    )
    (found,) = diagnose(bus, single)
    assert found.party == "factory"
    assert 'angle_reference = "common"' in found.message


def test_a_compensator_that_follows_the_voltage_is_no_wrong_sign():
    random = np.random.default_rng(1)
    rise = random.normal(0, 0.005, 100)
    absorbed = -2000j * rise + random.normal(0, 0.2, 100)
    assert not looks_capacitive(np.column_stack([absorbed, rise]), 100 + 20j, backwards=False, proof=1)
