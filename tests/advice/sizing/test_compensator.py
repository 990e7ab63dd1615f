"""Ojo's compensator: his published values, and the compensated circuit solved by itself."""

import math

import numpy as np
import pytest

from harmd.advice.sizing.compensator import balance, magnification, size_compensator
from harmd.advice.sizing.demand import BALANCED

PHASE_V = 400 / math.sqrt(3)
VOLTS = np.full(3, PHASE_V)
OJO_VA = 1e3 * np.array([36 + 28j, 27 + 18j, 60 + 48j])
LINE_OHM = 0.025 + 0.04j  # his table 7-4


def nodal(compensator, order=1):
    """Stamped from the farads and henries that a user would order."""
    matrix, omega = np.zeros((4, 4), complex), math.tau * 50 * order
    ends = [(0, 3), (1, 3), (2, 3), (0, 1), (1, 2), (2, 0)]
    for (a, b), farad, henry in zip(ends, compensator.capacitance_f, compensator.inductance_h, strict=True):
        siemens = np.nansum([1j * omega * farad, -1j * (1 / (omega * henry))])
        matrix[[a, b, a, b], [a, b, b, a]] += siemens * np.array([1, 1, -1, -1])
    return matrix[:3, :3]


def behind_the_line(matrix):
    voltage = np.linalg.solve(np.eye(3) + LINE_OHM * matrix, PHASE_V * BALANCED)
    return balance(voltage, matrix @ voltage)


def test_ojos_unbalanced_load():
    sized = size_compensator(OJO_VA, VOLTS, 50, neutral=True)
    published_uf = [534.01, 1901.29, 3174.91, 206.75, np.nan, 551.33]
    assert 1e6 * sized.capacitance_f == pytest.approx(published_uf, rel=1e-4, nan_ok=True)
    assert 1e3 * sized.inductance_h[4] == pytest.approx(13.36, abs=0.01)
    assert sized.kvar(PHASE_V).sum() == pytest.approx(94)


def test_ojos_balanced_load():
    sized = size_compensator(np.full(3, 36e3 + 28e3j), VOLTS, 50, neutral=True)
    assert 1e6 * sized.capacitance_f[:3] == pytest.approx([1671.13] * 3, abs=0.01)
    assert not sized.susceptance_s[3:].any()


@pytest.mark.parametrize("seed", range(5))
def test_the_solved_circuit_is_balanced_and_resistive(seed):
    chance = np.random.default_rng(seed)
    power = OJO_VA if seed == 0 else chance.uniform(0, 60e3, 3) + 1j * chance.uniform(-30e3, 50e3, 3)
    load = np.diag(power.conj() / PHASE_V**2)
    before = behind_the_line(load)
    after = behind_the_line(load + nodal(size_compensator(power, VOLTS, 50, neutral=True)))
    assert before.negative_pct > 5
    assert before.neutral_a > 10
    assert (after.negative_pct, after.neutral_a, after.power_factor) == pytest.approx((0, 0, 1), abs=1e-9)


def test_without_a_neutral_it_is_steinmetzs_delta():
    """A resistor across two lines takes a capacitor and a reactor of its power over root three."""
    load = 30e3 / 400**2 * np.array([[1, -1, 0], [-1, 1, 0], [0, 0, 0]])
    voltage = PHASE_V * BALANCED
    sized = size_compensator(voltage * (load @ voltage).conj(), VOLTS, 50, neutral=False)
    assert sized.kvar(PHASE_V) == pytest.approx([0, 0, 0, 0, 30 / math.sqrt(3), -30 / math.sqrt(3)], abs=1e-9)


def test_without_a_neutral_the_delta_also_supplies_the_reactive_power():
    load = (30e3 - 20e3j) / 400**2 * np.array([[1, -1, 0], [-1, 1, 0], [0, 0, 0]])
    voltage = PHASE_V * BALANCED
    sized = size_compensator(voltage * (load @ voltage).conj(), VOLTS, 50, neutral=False)
    after = behind_the_line(load + nodal(sized))
    assert (after.negative_pct, after.power_factor) == pytest.approx((0, 1), abs=1e-9)


def test_magnification_is_that_of_the_solved_circuit():
    sized, orders = size_compensator(OJO_VA, VOLTS, 50, neutral=True), np.array([5.0, 7.0])
    supply_s = 1 / (LINE_OHM.real + 1j * LINE_OHM.imag * orders)
    matrices = magnification(sized, orders, supply_s, supply_s)
    for order, siemens, matrix in zip(orders, supply_s, matrices, strict=True):
        injected = BALANCED**order
        solved = np.linalg.solve(siemens * np.eye(3) + nodal(sized, order), injected)
        assert matrix @ (injected / siemens) == pytest.approx(solved)
    assert np.linalg.norm(matrices[0], 2) > 3
