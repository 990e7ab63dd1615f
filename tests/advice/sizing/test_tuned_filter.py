"""Grady's filter, and sized devices against the simulator with the device really there."""

import csv
from dataclasses import replace

import numpy as np
import pytest
from typer.testing import CliRunner

from harmd.advice import changes
from harmd.advice.sizing.tuned_filter import size_branch
from harmd.cli import app
from harmd.commands.replay.files import replay_files
from harmd.commands.stored_period import PeriodRequest
from harmd.commands.what_if import measure, size_devices
from harmd.config import load_settings
from harmd.core.errors import InputError
from harmd.simulator.circuit import CircuitSolver, to_phases
from harmd.simulator.export import site_toml, write_frames
from harmd.simulator.random_streams import RandomStream
from harmd.simulator.simulation import Simulation
from harmd.simulator.substation import STADIUM, Feeder, ShuntBank

WINDOWS = 6
ORDERS = np.array(STADIUM.orders)


def replayed(folder, site):
    (folder / "site.toml").write_text(site_toml(site))
    write_frames(folder / "frames.csv", Simulation(site).frames(600 * WINDOWS))
    replay_files([folder / "frames.csv"], load_settings(folder / "site.toml"), folder / "out")
    return folder / "out"


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return replayed(tmp_path_factory.mktemp("sizing"), STADIUM)


@pytest.fixture(scope="module")
def measured(store):
    return measure(PeriodRequest(store=store)).equivalents


def figures(sheet):
    return {(figure.part, figure.quantity): figure.value for figure in sheet.figures}


def solved_with(*banks):
    """The first bank is the last party."""
    added = (Feeder(f"new {at}", None, banks=(bank,)) for at, bank in enumerate(reversed(banks)))
    site = replace(STADIUM, customers=(*STADIUM.customers, *added))
    return CircuitSolver(site, RandomStream("1")).solve(np.arange(1, 200 * WINDOWS + 1))


def by_window(components):
    """[window, phase, order]: the rms."""
    return np.sqrt((np.abs(to_phases(components)) ** 2).reshape(WINDOWS, 200, 3, -1).mean(axis=1))


def simulated_duties(found, *banks):
    amperes = by_window(solved_with(*banks).current(-1))
    ohms = 1e6 / (2 * np.pi * 50 * found["filter", "capacitance"] * ORDERS)
    rated_v = 1e3 * found["capacitor", "rated voltage"] / np.sqrt(3)
    volts, rms_a = amperes * ohms / rated_v, np.linalg.norm(amperes, axis=2)
    return {
        ("capacitor as sized", "rms voltage"): 100 * np.linalg.norm(volts, axis=2).max(),
        ("capacitor as sized", "peak voltage"): 100 * volts.sum(axis=2).max(),
        ("capacitor as sized", "rms current"): 100 * rms_a.max() * ohms[0] / rated_v,
        ("capacitor as sized", "reactive power"): 100 * (volts**2 @ ORDERS).max(),
        ("reactor as sized", "fundamental current"): amperes[..., 0].max(),
        ("reactor as sized", "harmonic current"): np.linalg.norm(amperes[..., 1:], axis=2).max(),
        ("reactor as sized", "losses"): (rms_a**2).sum(axis=1).max() * found["filter", "resistance"] / 1e3,
    }


def test_gradys_filter():
    """His 1800 kvar is the capacitor's alone."""
    branch = size_branch(1800 / (1 - 4.7**-2), 4.7, 12_500 / np.sqrt(3), 60)
    assert branch.capacitor_ohm == pytest.approx(12.5**2 / 1.8)
    assert 1e3 * branch.inductance_h == pytest.approx(10.4, abs=0.05)
    assert branch.r_ohm == pytest.approx(0.0784, rel=0.003)  # he rounds the reactance to 0.251 pu
    assert branch.impedance_ohm(np.array(4.7)) == pytest.approx(branch.r_ohm)


@pytest.mark.parametrize(
    ("kvar", "order", "earthed"),
    [(600, 4.7, False), (2000, 4.7, False), (1500, 2.82, True), (1000, 6.58, False)],
)
def test_duties_are_those_of_the_simulator(measured, kvar, order, earthed):
    (sheet,) = size_devices(measured, tuned=f"kvar={kvar},order={order},earthed={earthed}")
    found = figures(sheet)
    truth = simulated_duties(found, ShuntBank(kvar, tuned_order=order, quality=50 * order, earthed=earthed))
    assert {key: found[key] for key in truth} == pytest.approx(truth, rel=0.03)


def test_duties_follow_the_other_changes(measured):
    text, other = "kvar=1000,order=6.58", changes.Add(equipment=changes.TunedFilter(kvar=2000, order=4.7))
    found, alone = (figures(size_devices(measured, given, tuned=text)[0]) for given in ([other], []))
    truth = simulated_duties(
        found, ShuntBank(1000, tuned_order=6.58, quality=329), ShuntBank(2000, tuned_order=4.7)
    )
    assert {key: found[key] for key in truth} == pytest.approx(truth, rel=0.03)
    key = "reactor as sized", "harmonic current"
    assert alone[key] > 1.2 * found[key]


@pytest.mark.slow
def test_a_resonant_bank_is_turned_into_a_filter(tmp_path):
    stadium, factory = STADIUM.customers
    site = replace(STADIUM, customers=(stadium, replace(factory, banks=(ShuntBank(1500),))))
    resonant = measure(PeriodRequest(store=replayed(tmp_path, site))).equivalents
    removal = changes.Remove(equipment=changes.CapacitorBank(kvar=1500), party="factory")
    found = figures(size_devices(resonant, [removal], tuned="kvar=1500")[0])
    assert found["filter", "tuned order"] == 4.7  # the 11th is larger, but goes with the bank
    truth = simulated_duties(found, ShuntBank(1500, tuned_order=4.7, quality=235))
    assert {key: found[key] for key in truth} == pytest.approx(truth, rel=0.05)


def test_the_worst_tolerance_the_resonance_and_the_sources_are_those_of_the_simulator(measured):
    found = figures(size_devices(measured, tuned="kvar=2000")[0])
    order = 4.7 / np.sqrt(0.95 * 0.97)
    off = ShuntBank(
        2000 * 0.95 * (1 - 4.7**-2) / (1 - order**-2), tuned_order=order, quality=50 * 0.97 * order
    )
    amperes = np.linalg.norm(by_window(solved_with(off).current(-1))[..., 1:], axis=2).max()
    assert found["reactor at the worst tolerance", "harmonic current"] == pytest.approx(amperes, rel=0.05)

    solution = solved_with(ShuntBank(2000, tuned_order=4.7, quality=235))
    for at, party in enumerate(("utility", "stadium", "factory")):
        alone = by_window(solution.source[at] * solution.admittance[-1] / solution.admittance.sum(axis=0))
        amperes = np.sqrt((alone[..., 1:] ** 2).sum(axis=2).mean(axis=1)).max()
        assert found["harmonic current driven by one party alone", party] == pytest.approx(amperes, rel=0.15)

    capacitor_ohm = 1e6 / (2 * np.pi * 50 * found["filter", "capacitance"])
    supply_ohm = (1 / solution.admittance[0, 0, 0, 0]).imag
    resonance = np.sqrt(capacitor_ohm / (capacitor_ohm / 4.7**2 + supply_ohm))
    assert found["new parallel resonance", "order"] == pytest.approx(resonance, abs=0.05)


def test_a_capacitor_of_the_bus_voltage_fails_and_a_tuning_on_the_order_is_warned_of(measured):
    (sheet,) = size_devices(measured, tuned="kvar=300,order=4.9,capacitor_kv=11")
    assert ("capacitor at the worst tolerance", "rms current") in {
        (figure.part, figure.quantity) for figure in sheet.figures if figure.verdict == "fail"
    }
    assert all(word in " ".join(sheet.warnings) for word in ("overloaded", "Tune it lower", "beside order 5"))


def test_a_filter_for_a_party_supplies_its_reactive_power(measured):
    solution = solved_with()
    kvar = 3e-3 * (solution.voltage * solution.current(1).conj())[..., 0].sum(axis=1).imag
    nominal = (kvar * (11e3 / np.sqrt(3) / np.abs(solution.voltage[:, 0, 0])) ** 2).mean()
    found = figures(size_devices(measured, tuned="party=stadium")[0])
    assert found["filter", "output at nominal voltage"] == pytest.approx(nominal, rel=0.03)
    assert found["filter", "tuned order"] == 4.7


def test_a_compensators_resonance_is_that_of_a_bank_of_its_size(measured):
    (sheet,) = size_devices(measured, compensator="party=factory")
    found = figures(sheet)
    kvar = sum(value for (_, name), value in found.items() if name == "output at nominal voltage")
    volts = by_window(solved_with(ShuntBank(kvar, earthed=True)).voltage)
    thd_pct = 100 * np.median(np.linalg.norm(volts[..., 1:], axis=2) / volts[..., 0])
    assert found["bus, in the median window", "THD after"] == pytest.approx(thd_pct, rel=0.2)
    assert found["that load, after", "displacement power factor"] > 0.9999
    assert "resonate" in sheet.warnings[0]


def test_an_active_filter_carries_the_partys_harmonics(measured):
    found = figures(size_devices(measured, active="party=stadium")[0])
    amperes = np.linalg.norm(by_window(solved_with().current(1))[..., 1:], axis=2).max()
    assert 1 <= found["reference current", "rms"] / amperes < 1.1
    assert (
        found["feeder current", "THD with ideal control"]
        < 1e-6
        < 10
        < found["feeder current", "THD without it"]
    )
    assert found["converter", "rms current"] == pytest.approx(found["reference current", "rms"] * 11 / 0.4)


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"tuned": "order=4.7"}, "--size-filter order=4.7: give its size as kvar"),
        ({"tuned": "kvar=nan"}, "kvar should be"),
        ({"tuned": "kvar=500,harmonic=4"}, "order 4 was not measured"),
        ({"tuned": "party=stadium,power_factor=0.9"}, "needs no capacitor"),
        ({"compensator": "party=stadum"}, 'Did you mean "stadium"'),
        ({"compensator": "party=utility"}, "not a metered customer"),
        ({"active": "party=stadium,highest_order=2"}, "no harmonic current"),
        ({"active": ""}, "give KEY=VALUE"),
    ],
)
def test_bad_requests(measured, asked, message):
    with pytest.raises(InputError, match=message):
        size_devices(measured, **asked)


def test_the_command_shows_each_device_everywhere_and_predicts_with_the_filters(store, tmp_path):
    devices = ("filter", "compensator", "active-filter")
    sized = [word for device in devices for word in (f"--size-{device}", "party=stadium")]
    arguments = ["what-if", "--store", str(store), *sized, "--out", str(tmp_path / "a.html")]
    result = CliRunner().invoke(app, arguments)
    assert result.exit_code == 0, result.output
    with (tmp_path / "a-sizing.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert {row["device"] for row in rows if row["quantity"] == "capacitance"} == set(devices)
    assert {row["verdict"] for row in rows if row["limit"]} == {"pass"}
    for text in (" ".join(result.output.split()), (tmp_path / "a.html").read_text()):
        assert text.count("first sizing and not a design") == len(devices)
        assert all(words in text for words in ("UNCHECKED", "Add an active filter", "tuned to order 4.7"))

    (tmp_path / "a-sizing.csv").write_text("a recording")
    assert CliRunner().invoke(app, arguments).exit_code != 0
    assert (tmp_path / "a-sizing.csv").read_text() == "a recording"


def test_a_bus_that_turns_the_other_way_gets_the_mirrored_compensator(measured):
    def metered(phases):
        """The same unbalanced load, with the meters' inputs in that order."""

        def seen(spectrum):
            power = spectrum.power * np.array([[1], [0.5], [1.6]])
            values = {name: getattr(spectrum, name)[phases] for name in ("v_rms", "i_rms", "v1", "i1")}
            return replace(spectrum, power=power[phases], **values)

        windows = (replace(one, spectra=tuple(map(seen, one.spectra))) for one in measured.windows)
        (sheet,) = size_devices(replace(measured, windows=tuple(windows)), compensator="party=factory")
        return {part: value for (part, name), value in figures(sheet).items() if name.startswith("output")}

    plain, turned = metered([0, 1, 2]), metered([0, 2, 1])
    assert len(plain) == 6
    assert turned == pytest.approx({part.translate(str.maketrans("23", "32")): plain[part] for part in plain})
