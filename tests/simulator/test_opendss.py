"""The circuit against OpenDSS, which is given nameplates and waveforms, and works in phases."""

from dataclasses import replace

import numpy as np
import opendssdirect as dss
import pytest

from harmd.core.site import Accuracy
from harmd.simulator.equipment import COMPUTERS, DISCHARGE_LAMPS, LARGE_DRIVE
from harmd.simulator.simulation import Simulation
from harmd.simulator.substation import Feeder, Load, Meter, ShuntBank, Substation, Supply

ORDERS = (1, 3, 5, 7, 9, 11, 13, 23, 25, 49)
BACKGROUND = ((5, 0.9, 140), (7, 0.5, 70), (11, 0.2, -50))
CALM = {"fluctuation_pct": 0, "harmonic_fluctuation_pct": 0, "unbalance_pct": 0}


def perfect(name):
    return Meter(
        name, accuracy=Accuracy(magnitude_pct=0, angle_deg=0), voltage_noise_pct=0, current_noise_pct=0
    )


PLAIN = Substation(
    orders=ORDERS,
    supply=Supply(
        meter=perfect("utility"),
        skin_exponent=0,
        voltage_drift_pct=0,
        unbalance_pct=0,
        background=BACKGROUND,
        background_drift_pct=0,
        background_fluctuation_pct=0,
        background_unbalance_pct=0,
    ),
    customers=(
        Feeder(
            "a", perfect("a"), (Load(LARGE_DRIVE, 1500, lag_deg=15, **CALM), Load(COMPUTERS, 200, **CALM))
        ),
        Feeder("b", perfect("b"), (Load(replace(DISCHARGE_LAMPS, motor_fraction=0.4), 900, **CALM),)),
    ),
)
RESONANT = replace(
    PLAIN,
    frequency_hz=60,
    supply=replace(PLAIN.supply, grid_banks=(ShuntBank(30_000),)),
    customers=(
        replace(PLAIN.customers[0], banks=(ShuntBank(1200, tuned_order=4.7, earthed=True),)),
        replace(PLAIN.customers[1], banks=(ShuntBank(2000),)),
    ),
)


def supply_script(site):
    supply = site.supply
    x_ohm = 132**2 / supply.grid_fault_mva * np.sin(np.arctan(supply.grid_x_over_r))
    r_ohm = x_ohm / supply.grid_x_over_r
    # The delta-star transformer delays the positive sequence by 30 degrees, and advances the negative.
    entries = [(1, 100, 0)] + [
        (h, 100 * pct / supply.voltage_pct, deg + (30 if h % 3 == 1 else -30) - 30 * h)
        for h, pct, deg in BACKGROUND
    ]
    yield f"set defaultbasefrequency={site.frequency_hz}"
    yield f"new circuit.c bus1=hv basekv=132 pu={supply.voltage_pct / 100} angle=30"
    yield f"~ r1={r_ohm} x1={x_ohm} r0={r_ohm} x0={x_ohm}"
    yield spectrum_script("grid", entries)
    yield "edit vsource.source spectrum=grid scantype=none"
    yield "new transformer.t buses=[hv lv] conns=[delta wye] kvs=[132 11] ppm_antifloat=0"
    yield f"~ kvas=[{supply.transformer_mva * 1e3} {supply.transformer_mva * 1e3}]"
    yield f"~ xhl={supply.transformer_x_pct} %loadloss={supply.transformer_r_pct}"
    yield "new reactor.utility bus1=lv bus2=pcc r=1e-6 x=0"
    for number, bank in enumerate(supply.grid_banks):
        yield bank_script(f"grid{number}", "hv", 132, bank)


def spectrum_script(name, entries):
    orders, percents, angles = (" ".join(map(str, column)) for column in zip(*entries, strict=True))
    return (
        f"new spectrum.{name} numharm={len(entries)} harmonic=[{orders}] %mag=[{percents}] angle=[{angles}]"
    )


def bank_script(name, bus, kv, bank):
    x_ohm = kv**2 / bank.kvar * 1e3
    xl_ohm = x_ohm / (bank.tuned_order**2 - 1) if bank.tuned_order else 0
    r_ohm = xl_ohm * bank.tuned_order / bank.quality if bank.tuned_order else x_ohm * bank.loss_pct / 100
    star = "" if bank.earthed else f"bus2=star{name}.1.1.1"
    kvar = kv**2 / (x_ohm + xl_ohm) * 1e3
    return f"new capacitor.{name} bus1={bus} {star} kv={kv} kvar={kvar} r={r_ohm} xl={xl_ohm}"


def customer_script(customer):
    yield f"new reactor.{customer.name} bus1=pcc bus2={customer.name} r=1e-6 x=0"
    for number, bank in enumerate(customer.banks):
        yield bank_script(f"{customer.name}{number}", customer.name, 11, bank)
    for number, load in enumerate(customer.loads):
        name, spectrum = f"{customer.name}{number}", load.equipment.spectrum
        lag = np.radians(-spectrum[0][2] if load.lag_deg is None else load.lag_deg)
        yield spectrum_script(name, [(h, pct, deg - 90) for h, pct, deg in spectrum])  # sin x = cos(x - 90)
        yield f"new load.{name} bus1={customer.name} kv=11 kw={load.kw} kvar={load.kw * np.tan(lag)}"
        yield f"~ model=2 spectrum={name}"


def damping_script(customer):
    """Above the fundamental a load is a resistor beside a motor, in place of OpenDSS's own model."""
    for number, load in enumerate(customer.loads):
        name, kind, ohm = f"{customer.name}{number}", load.equipment, 11**2 / load.kw * 1e3
        yield f"new reactor.r{name} bus1={customer.name} r={ohm / kind.resistive_fraction} x=0 enabled=no"
        if kind.motor_fraction:
            ohm /= kind.motor_fraction
            yield f"new reactor.m{name} bus1={customer.name} r={0.03 * ohm} x={0.2 * ohm} enabled=no"


def measure(names):
    dss.Circuit.SetActiveBus("pcc")
    rows = [np.array(dss.Bus.Voltages()).view(complex)[:3]]
    for name in names:
        dss.Circuit.SetActiveElement(f"reactor.{name}")
        rows.append(np.array(dss.CktElement.Currents()).view(complex)[:3])
    return np.array(rows)


def solve(site, silenced=()):
    """[voltage then each meter's current, phase, order], against the L1 fundamental."""
    script = ["clear", *supply_script(site)]
    for customer in site.customers:
        script += [*customer_script(customer), *damping_script(customer)]
    script += [spectrum_script("none", [(1, 100, 0)])]
    script += [f"edit {element} spectrum=none" for element in silenced]
    script += ["set voltagebases=[132 11]", "calcv", "set tolerance=1e-10", "solve"]
    dss.Text.Commands(script)
    names = [party.name for party in site.parties]
    solved = [measure(names)]
    dss.Text.Commands(["set neglectloady=yes", "set mode=harmonics", "batchedit reactor..* enabled=yes"])
    for order in ORDERS[1:]:
        dss.Text.Commands([f"set harmonics=[{order}]", "solve"])
        solved.append(measure(names))
    return np.stack(solved, axis=-1) * np.exp(-1j * np.angle(solved[0][0, 0]) * np.array(ORDERS))


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    """OpenDSS writes files, and moves the working directory."""
    monkeypatch.chdir(tmp_path)
    dss.Basic.DataPath(str(tmp_path))


@pytest.mark.parametrize("site", [PLAIN, RESONANT], ids=["plain", "resonant"])
def test_readings_match(site):
    voltage, *currents = solve(site)
    for frames, current in zip(Simulation(site).frames(3), currents, strict=True):
        np.testing.assert_allclose(frames.voltage[0], voltage, rtol=1e-4, atol=1e-4)
        np.testing.assert_allclose(frames.current[0], current, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("site", [PLAIN, RESONANT], ids=["plain", "resonant"])
def test_truth_matches_one_party_at_a_time(site):
    sources = {"utility": ["vsource.source"], "a": ["load.a0", "load.a1"], "b": ["load.b0"]}
    simulation = Simulation(site)
    truth, whole = simulation.truth(simulation.start + 600), solve(site)[0, :, 1:]
    for row, party in enumerate(sources, 1):
        alone = solve(site, [name for other in sources if other != party for name in sources[other]])[
            :, :, 1:
        ]
        projection, squared = (alone[0] * whole.conj()).real, np.abs(whole) ** 2
        assert truth.share_pct(party) == pytest.approx(100 * projection.sum() / squared.sum(), abs=0.01)
        for k, order in enumerate(ORDERS[1:]):
            assert truth.share_pct(party, order, "L2") == pytest.approx(
                100 * projection[1, k] / squared[1, k], abs=0.01
            )
            assert truth.voltage_v(party, order) == pytest.approx(abs(alone[0, 0, k]), rel=1e-4, abs=1e-4)
            assert truth.current_a(party, order) == pytest.approx(abs(alone[row, 0, k]), rel=1e-4, abs=1e-4)
