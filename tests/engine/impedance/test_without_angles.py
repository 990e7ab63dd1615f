"""What P and Q tell of a customer."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.scenarios import SCENARIOS
from harmd.core.bridge import Bridge, response
from harmd.core.components import basis_for
from harmd.engine.impedance.rectifiers import family_without_angles
from harmd.engine.impedance.terms import behind_dy, terms_for
from harmd.engine.pairs.noise import FluctuationSums
from harmd.simulator.simulation import Simulation
from tests.engine.running import marks, run, without_angles

ORDERS = np.array([5, 7, 11, 13])


@pytest.mark.parametrize("dy", [False, True])
def test_a_drives_answer_is_found_from_its_own_emission(dy):
    """The build is none of the prior's, and nothing tells its delay or the voltages' angles."""
    rng, terms = np.random.default_rng(1), terms_for(basis_for("3-wire", angles=False), ORDERS)
    current, direct, mirrored, _ = response(Bridge(3, reactance=0.045, choke=0, susceptance=4.5), ORDERS)
    turn = np.exp(0.3j * ORDERS) * (behind_dy(ORDERS) if dy else 1)
    voltage = np.array([0.012, 0.008, 0.003, 0.002]) * np.exp(2j * np.pi * rng.random((50, 4)))
    answer = turn * ((voltage / turn) @ direct.T + (voltage / turn).conj() @ mirrored.T)
    to_voltage = np.abs(voltage) / voltage
    drawn, answer = (turn * current + answer) * to_voltage, answer * to_voltage

    unknowns = family_without_angles(terms, current, neutral=False).mean
    levels = np.zeros((50, unknowns.shape[1]))
    found = drawn - terms.sources(unknowns, levels, np.abs(voltage) + 0j, drawn, np.ones(50))
    assert (np.linalg.norm(found - answer, axis=0) < 0.6 * np.linalg.norm(answer, axis=0)).all()


def test_a_customers_fluctuation_pairs_hold_nothing_that_follows_its_own_load():
    rng = np.random.default_rng(1)
    currents = rng.normal(size=(60, 4))
    currents[:, 2:] += currents[:, :2]  # its neighbour keeps the same hours
    changes = np.stack([currents[:, 0] - currents[:, 1], currents[:, 2]], axis=1)[:, None]
    sums = FluctuationSums(
        0, 0, 60, 1.6, currents.T @ currents, np.tensordot(currents.T, changes, 1), np.zeros(4, complex), 230,
        np.ones((1, 2)), own=0,
    )  # fmt: skip
    by_itself, by_neighbour = np.linalg.norm(sums.as_pairs().change[:, 0], axis=0)
    assert by_itself < 1e-6
    assert by_neighbour == pytest.approx(np.sqrt(60), rel=0.3)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("name", ["poor-meters", "garbled-values"])
def test_a_meter_that_misses_a_minutes_last_reading_keeps_its_operating_point(name):
    site = without_angles(SCENARIOS[name].substation)
    simulation = Simulation(replace(site, orders=tuple(h for h in site.orders if h <= 13)), seed=1)
    assert marks(simulation, run(simulation, 3 * 3600), after_s=3600)[0] < 5
