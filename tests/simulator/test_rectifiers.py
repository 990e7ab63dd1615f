from dataclasses import replace

import numpy as np
import pytest

from benchmarks.scenarios import with_meters
from harmd.core.bridge import response
from harmd.core.errors import InputError
from harmd.core.site import Accuracy
from harmd.simulator.circuit import to_components
from harmd.simulator.equipment import LINEAR
from harmd.simulator.rectifiers import POWER_SUPPLIES, REACTOR_DRIVES
from harmd.simulator.simulation import START, Simulation
from harmd.simulator.substation import Feeder, FeederFilter, Load, Meter, Substation, Supply

EXACT = {"accuracy": Accuracy(magnitude_pct=0, angle_deg=0), "voltage_noise_pct": 0, "current_noise_pct": 0}
STEADY = {"fluctuation_pct": 0, "harmonic_fluctuation_pct": 0, "unbalance_pct": 0}
GRID = Supply(unbalance_pct=0, background_unbalance_pct=0)
ORDERS = np.arange(3, 26, 2)


def simulated(kind, wiring="4-wire", supply=GRID, **feeder):
    """The mill's load is there to turn the bus's fundamental away from the grid's."""
    plant = Feeder("plant", Meter("plant"), (Load(kind, 2000, **STEADY),), **feeder)
    mill = Feeder("mill", Meter("mill"), (Load(LINEAR, 9000, **STEADY),))
    return Simulation(with_meters(Substation((plant, mill), supply, wiring=wiring), **EXACT))


def per_unit(frames):
    """The first reading's harmonics on L1, each against the size of its fundamental."""
    return (values[0, 0, 1:] / abs(values[0, 0, 0]) for values in (frames.voltage, frames.current))


@pytest.mark.parametrize(
    ("kind", "wiring"),
    [(REACTOR_DRIVES, "3-wire"), (POWER_SUPPLIES, "4-wire"), (POWER_SUPPLIES, "1-phase")],
)
def test_the_readings_obey_the_bridge_and_kirchhoff(kind, wiring):
    incomer, plant, mill = simulated(kind, wiring).frames(3)
    (voltage, current), model = per_unit(plant), response(kind.bridge, ORDERS)
    answer = model.direct @ voltage + model.mirrored @ voltage.conj()
    assert np.abs(answer).max() > 0.02
    np.testing.assert_allclose(current, model.current + answer, atol=1e-9)
    np.testing.assert_allclose(incomer.current, plant.current + mill.current, atol=1e-9)


def test_behind_a_dy_transformer_the_bridge_sees_each_sequence_shifted():
    voltage, current = per_unit(simulated(replace(REACTOR_DRIVES, behind_dy=1)).frames(3)[1])
    shift = np.exp(1j * np.radians(30) * (np.where(ORDERS % 3 == 1, 1, -1) - ORDERS))
    model, seen = response(REACTOR_DRIVES.bridge, ORDERS), voltage * shift
    drawn = model.current + model.direct @ seen + model.mirrored @ seen.conj()
    np.testing.assert_allclose(current * shift, drawn, atol=1e-9)


def test_twelve_pulses_emit_no_5th_or_7th_but_absorb_them():
    truth = simulated(replace(REACTOR_DRIVES, behind_dy=0.5)).truth(START + 600)
    assert truth.share_pct("plant", 5) == pytest.approx(0, abs=1e-6)
    assert truth.share_pct("plant", 11) > 50
    six_pulses = simulated(REACTOR_DRIVES).truth(START + 600)
    assert truth.impedance_ohm("plant", 5) == pytest.approx(six_pulses.impedance_ohm("plant", 5))


def test_a_partys_true_voltage_is_the_bus_with_the_other_sources_silent():
    truth = simulated(REACTOR_DRIVES).truth(START + 3, 3)
    alone = simulated(REACTOR_DRIVES, supply=replace(GRID, background=())).frames(3)[1]
    for order in (5, 7, 11):
        voltage, current = (abs(values[0, 0, order // 2]) for values in (alone.voltage, alone.current))
        assert truth.voltage_v("plant", order) == pytest.approx(voltage)
        assert truth.current_a("plant", order) == pytest.approx(current)


def test_the_grids_5th_has_a_share_of_the_7th():
    simulation = simulated(REACTOR_DRIVES, supply=replace(GRID, background=((5, 2.0, 140),)))
    truth, voltage = simulation.truth(START + 3, 3), to_components(simulation.frames(3)[0].voltage[0])
    assert truth.voltage_v("utility", 7) > 0.1 * abs(voltage[0, 3])
    assert truth.level_pct(7) == pytest.approx(100 * abs(voltage[0, 3] / voltage[0, 0]))


def test_an_active_filter_leaves_a_part_of_what_the_feeder_would_draw():
    active = FeederFilter(orders=(5, 7), removes_pct=80)
    voltage, current = per_unit(simulated(REACTOR_DRIVES, active_filter=active).frames(3)[1])
    model = response(REACTOR_DRIVES.bridge, ORDERS)
    drawn = model.current + model.direct @ voltage + model.mirrored @ voltage.conj()
    np.testing.assert_allclose(current, np.where(np.isin(ORDERS, (5, 7)), 0.2, 1) * drawn, atol=1e-9)


@pytest.mark.parametrize("load", [Load(REACTOR_DRIVES, -100), Load(REACTOR_DRIVES, 100, lag_deg=30)])
def test_what_diodes_cannot_do_is_refused(load):
    with pytest.raises(InputError, match="rectifier"):
        Simulation(Substation((Feeder("plant", None, (load,)),)))
