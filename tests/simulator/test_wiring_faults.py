from dataclasses import replace

import numpy as np
import pytest

from harmd.core.errors import InputError
from harmd.simulator.simulation import Simulation
from harmd.simulator.substation import STADIUM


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
