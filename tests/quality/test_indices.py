import math
from dataclasses import replace

import numpy as np
import pytest
from pydantic import ValidationError

from harmd.core.results import Survey
from harmd.core.site import Bus, Party
from harmd.core.spectrum import Spectrum
from harmd.quality.indices import index_rows

SIX_PULSE = np.array([1, 5, 7, 11, 13, 17, 19, 23, 25])
TURNS = np.exp(-2j * np.pi / 3 * np.arange(3))
VOLTS = 400 / math.sqrt(3)


def spectrum(orders, v, i):
    v, i, none = np.array(v, complex), np.array(i, complex), np.empty((0, 0, 0))
    power = v * i.conj()
    return Spectrum(
        600, 3, np.array(orders), abs(v), abs(i), power, 1.0 * (power.real < 0), v[:, 0], i[:, 0],
        abs(i.sum(axis=0)), none, none,
    )  # fmt: skip


def balanced(orders, v, i):
    turns = TURNS[:, None] ** np.array(orders)
    return spectrum(orders, turns * v, turns * i)


def rows(measured, wiring="4-wire", **settings):
    party = Party(name="works", role="customer", meter="m", **settings)
    bus = Bus(name="pcc", nominal_kv=0.4, wiring=wiring, parties=(party,))
    return {row.phase: row for row in index_rows([Survey(600, "pcc", "works", measured.pack())], [bus])}


def test_gradys_triac_sends_harmonic_power_back():
    i = np.array([6.99, 3.75, 1.25]) * np.exp(1j * np.radians([-32.5, -90, -90])) / math.sqrt(2)
    v = np.array([163.8, 3.75, 1.25]) * np.exp(1j * np.radians([1.3, 90, 90])) / math.sqrt(2)
    row = rows(spectrum([1, 3, 5], [v], [i]), "1-phase", demand_a=10)["all"]
    assert (row.p1_w, row.ph_w, row.p_w) == pytest.approx((475.7, -7.03 - 0.78, 467.9), abs=0.05)
    assert row.displacement_factor == pytest.approx(math.cos(math.radians(33.8)))
    assert row.power_factor == pytest.approx(row.p_w / np.linalg.norm(v) / np.linalg.norm(i))
    assert (row.thd_i_pct, row.tdd_pct) == pytest.approx((56.55, 27.95), abs=0.01)
    assert (row.harmonics, row.highest_order, row.neutral_a) == (2, 5, None)


@pytest.mark.parametrize(("thd", "current_pct"), [(0, 100), (0.05, 111.2), (0.1, 139.6)])
def test_gradys_capacitor_currents(thd, current_pct):
    v = np.r_[1, thd / SIX_PULSE[1:] / np.linalg.norm(1 / SIX_PULSE[1:])]
    row = rows(balanced(SIX_PULSE, VOLTS * v, 1), capacitor_kvar=50)["all"]
    assert row.capacitor_current_pct == pytest.approx(current_pct, abs=0.05)
    assert row.capacitor_voltage_pct == pytest.approx(100 * math.hypot(1, thd))
    assert row.capacitor_peak_pct == pytest.approx(100 * v.sum())


def test_a_detuned_bank_is_as_its_circuit_and_one_tuned_on_an_order_is_not_guessed():
    orders, v = np.array([1, 5]), np.array([VOLTS, 9])
    measured, rated_v = balanced(orders, v, 1), 440 / math.sqrt(3)
    current = v / abs(orders / 3.8**2 - 1 / orders)  # with a capacitor of one ohm
    row = rows(measured, capacitor_kvar=50, capacitor_tuned_order=3.8, capacitor_kv=0.44)["L2"]
    assert row.capacitor_current_pct == pytest.approx(100 * np.linalg.norm(current) / rated_v)
    assert row.capacitor_kvar_pct == pytest.approx(100 * (current**2 / orders).sum() / rated_v**2)
    clean = rows(balanced(orders, v * [1, 0], 1), capacitor_kvar=50, capacitor_tuned_order=3.8)["all"]
    assert clean.capacitor_voltage_pct == pytest.approx(100)
    assert rows(measured, capacitor_kvar=50, capacitor_tuned_order=5)["all"].capacitor_current_pct is None


@pytest.mark.parametrize(
    ("eddy_pu", "capability"),
    [(0, 0.960), (0.02, 0.898), (0.04, 0.849), (0.06, 0.808), (0.08, 0.774), (0.1, 0.745)],
)
def test_gradys_transformer_by_his_equation(eddy_pu, capability):
    measured = balanced(SIX_PULSE, VOLTS * (SIX_PULSE == 1), 100e3 / 3 / VOLTS / SIX_PULSE)
    row = rows(measured, transformer_kva=100, transformer_eddy_pu=eddy_pu)["all"]
    assert row.transformer_capability_pct == pytest.approx(100 * capability, abs=0.06)
    assert row.transformer_load_pct == pytest.approx(100 / capability, rel=1e-3)
    assert row.k_factor == pytest.approx(9 / (1 / SIX_PULSE**2).sum())


def test_effective_power_is_as_defined_from_line_and_neutral_values():
    orders = np.array([1, 3, 5])
    v = TURNS[:, None] ** orders * [230, 9, 12] * [[1, 1, 1], [0.9j**0.05, 1, 1], [1.04, 1, 1]]
    i = TURNS[:, None] ** orders * [80 - 30j, 25j, -10] * [[1], [0.5], [0.1]]

    def apparent_va(v, i):
        lines = v - np.roll(v, 1, axis=0)
        ve2 = (3 * (abs(v) ** 2).sum() + (abs(lines) ** 2).sum()) / 18
        return 3 * math.sqrt(ve2 * ((abs(i) ** 2).sum() + (abs(i.sum(axis=0)) ** 2).sum()) / 3)

    row = rows(spectrum(orders, v, i))["all"]
    assert (row.s_va, row.s1_va) == pytest.approx((apparent_va(v, i), apparent_va(v[:, :1], i[:, :1])))
    assert row.sh_va == pytest.approx(apparent_va(v[:, 1:], i[:, 1:]))
    assert math.hypot(row.p1_positive_w, row.q1_positive_var, row.su1_va) == pytest.approx(row.s1_va)
    assert math.hypot(row.p_w, row.n_var) == pytest.approx(row.s_va)
    assert row.neutral_a == pytest.approx(np.linalg.norm(i.sum(axis=0)))


@pytest.mark.parametrize("turning", [1, -1])
def test_the_four_unbalances_whichever_way_the_bus_turns(turning):
    v = (200 * TURNS + 4 * TURNS.conj() + 6)[::turning, None]
    row = rows(spectrum([1], v, v / 10))["all"]
    assert (row.v_positive_v, row.v_negative_v, row.v_zero_v) == pytest.approx((200, 4, 6), rel=1e-4)
    assert (row.unbalance_iec_pct, row.unbalance_cigre_pct, row.unbalance_i_pct) == pytest.approx(
        [2] * 3, rel=1e-4
    )
    assert (row.unbalance_nema_pct, row.unbalance_ieee_pct) == pytest.approx((2.01, 5.0), abs=0.01)
    assert row.thd_v_pct is None


def test_what_a_meter_does_not_give_has_no_number():
    whole = balanced([1, 5], [230, 6.9], [50, 10])
    blank = {name: getattr(whole, name) * np.nan for name in ("v1", "i1", "neutral_a")}
    found = rows(replace(whole, **blank))
    assert found["L1"].power_factor > 0.9
    row = found["all"]
    assert (row.s_va, row.unbalance_iec_pct, row.unbalance_cigre_pct) == (None,) * 3
    row = rows(replace(whole, **blank, power=whole.power * np.nan), "3-wire")["all"]
    assert (row.thd_v_pct, row.thd_i_pct) == pytest.approx((3, 20))
    assert (row.p_w, row.power_factor, row.tdd_pct) == (None,) * 3
    row = rows(balanced([5], 6.9, 10), demand_a=100, capacitor_kvar=5)["L1"]
    assert (row.tdd_pct, row.thd_i_pct, row.k_factor, row.capacitor_peak_pct) == (10, None, None, None)


@pytest.mark.parametrize(
    ("wiring", "phases"), [("4-wire", 3), ("3-wire", 3), ("split-phase", 2), ("1-phase", 1)]
)
def test_zeros_gaps_and_extremes_never_give_nan(wiring, phases):
    random, seen = np.random.default_rng(1), 0
    for _ in range(100):
        v, i = random.choice([0, np.nan, 1e-30, 1e7, 230j, -5], (2, phases, 3))
        equipment = {"capacitor_kvar": 5, "transformer_kva": 5, "transformer_eddy_pu": 0.1}
        for row in rows(spectrum([1, 3, 5], v, i), wiring, **equipment).values():
            seen += 1
            assert all(value is None or math.isfinite(value) for value in row[4:])
    assert seen > 100


@pytest.mark.parametrize(
    "half", [{"transformer_kva": 500}, {"transformer_eddy_pu": 0.05}, {"capacitor_kv": 12}]
)
def test_half_a_nameplate_is_refused(half):
    with pytest.raises(ValidationError, match="give"):
        Party(name="works", role="customer", meter="m", **half)
