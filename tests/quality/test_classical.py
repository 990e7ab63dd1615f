import csv

import numpy as np
import pytest

from harmd.commands.replay.files import replay_files
from harmd.commands.report import write_report
from harmd.commands.stored_period import PeriodRequest
from harmd.config import load_settings
from harmd.core.site import Bus, Party
from harmd.quality.classical import ClassicalMethods, MeterSpectra, SideImpedances
from harmd.report.archive import Archive
from harmd.report.directions import period_directions
from harmd.simulator.export import site_toml, write_frames
from harmd.simulator.simulation import Simulation
from harmd.store.database import STORE_FILE
from tests.engine.running import SITE
from tests.quality.test_indices import VOLTS, balanced
from tests.web.rows import words

PARTY = Party(name="works", role="customer", meter="m")
BUS = Bus(name="pcc", nominal_kv=0.4, fault_level_mva=0.8, parties=(PARTY,))  # 1j ohm at the 5th


def verdicts(network_v, customer_v, customer_ohm, err_ohm=0.0, known=1.0):
    i = (network_v - customer_v) / (1j + customer_ohm)
    v = network_v - 1j * i
    comparison, power = ClassicalMethods(BUS, 5), v * i.conjugate()
    sides = SideImpedances(np.array([1j * known]), np.array([customer_ohm * known + 0j]), np.array([err_ohm]))
    comparison.add(MeterSpectra.of([balanced([1, 5], [VOLTS, v], [VOLTS / 10, i])]), sides)
    return comparison.verdicts(power.real, power.imag)


def test_active_power_follows_the_angle_and_not_the_size():
    ahead, behind = (verdicts(10, np.exp(1j * angle), 4j) for angle in (0.5, -0.5))
    assert (ahead.active.side, behind.active.side) == ("customer", "network")
    assert {found.side for each in (ahead, behind) for found in each[1:5]} == {"network"}


@pytest.mark.parametrize("angle", [0, 1, 2, 3])
@pytest.mark.parametrize(("customer_v", "side"), [(9.9, "network"), (10.1, "customer"), (50, "customer")])
def test_in_a_reactive_circuit_the_critical_impedance_finds_the_larger_source(customer_v, side, angle):
    found = verdicts(10, customer_v * np.exp(1j * angle), 4j)
    assert found.critical.side == found.voltage_ratio.side == side
    assert (found.voltage_ratio.figure, found.current_ratio.figure) == pytest.approx(
        (10 / customer_v, 40 / customer_v)
    )


def test_a_critical_impedance_within_the_range_decides_nothing():
    assert verdicts(10, 9.9j, 4j, err_ohm=1).critical.side == "undecided"


def test_the_vector_method_is_exact_for_its_references_and_blames_a_mere_capacitor():
    own, other = 30j * 1j / (10 + 1j), 2 * 10 / (10 + 1j)
    assert verdicts(2, 30j, 10).vector.figure == pytest.approx(100 * (own / (own + other)).real)
    bank = verdicts(10, 0, -1.25j)
    assert (bank.vector.side, bank.reactive.side, bank.current_ratio.side) == (
        "customer",
        "customer",
        "network",
    )
    assert bank.emission_v == pytest.approx(40)
    assert verdicts(10, 0, 4j).emission_v == 0


def test_without_impedances_only_the_methods_that_need_none_speak():
    found = verdicts(10, 3j, 4j, known=np.nan)
    assert (found.critical, found.voltage_ratio, found.current_ratio) == (None,) * 3
    assert found.active.side == "customer"


def replay(folder, site):
    (folder / "site.toml").write_text(site)
    settings = load_settings(folder / "site.toml")
    replay_files([folder / "frames.csv"], settings, folder)
    return settings.buses[0]


def table(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def section(html, name):
    return words(html.partition(f'id="{name}-1"')[2].partition("</section>")[0])


def test_a_feeder_without_a_fundamental_still_gives_levels_and_directions(tmp_path, capsys):
    lines = ["time,meter,phase,order,v_rms,i_rms,p_w,q_var"]
    for minute in range(1, 16):  # a whole window and half of one
        p = -30 if minute <= 10 else 15
        lines.append(f"2026-03-02T06:{minute:02}:00Z,m,L1,5,63.51,7,{p},160")
    (tmp_path / "frames.csv").write_text("\n".join(lines))
    replay(tmp_path, '[[bus]]\nname="b"\nnominal_kv=11\n[[bus.party]]\nname="c"\nrole="customer"\nmeter="m"')
    (row,) = table(tmp_path / "directions.csv")
    assert (row["phase"], row["p_direction"], row["q_direction"]) == ("L1", "to_bus", "from_bus")
    figures = [float(row[name]) for name in ("p_w", "q_var", "p_negative_pct", "i_rms", "level_pct")]
    assert figures == pytest.approx([-15, 160, 200 / 3, 7, 1], rel=1e-3)
    html = (tmp_path / "report.html").read_text()
    assert "-15.0 to bus" in capsys.readouterr().out
    assert "160 from bus" in section(html, "directions")
    assert "no share customer -15.0 W network 160 var" in section(html, "classical")


@pytest.mark.slow
def test_a_replay_sets_the_methods_beside_the_shares_and_a_copy_has_one_meter(tmp_path):
    simulation = Simulation(SITE)
    write_frames(tmp_path / "frames.csv", simulation.frames(1800))
    bus = replay(tmp_path, site_toml(SITE))
    with Archive(tmp_path / STORE_FILE) as archive:
        period = archive.stored_period(bus.name)
        found = period_directions(archive, bus, period, [5])
    (flow,) = found.main_flows(["stadium"], [5])
    truths = [simulation.truth(period.end - 600 * back) for back in range(3)]
    own_v = np.linalg.norm([truth.voltage_v("stadium", 5) for truth in truths])
    rest_v = np.linalg.norm(
        [truth.voltage_v(p, 5) for truth in truths for p in truth.parties if p != "stadium"]
    )
    assert found.verdicts(flow).current_ratio.figure == pytest.approx(rest_v / own_v, rel=0.15)

    indices = table(tmp_path / "indices.csv")
    assert len(indices) == 3 * len(bus.parties) * 4
    assert float(indices[-1]["thd_v_pct"]) == pytest.approx(truths[0].level_pct(), rel=0.02)
    write_report(PeriodRequest(store=tmp_path, customer="stadium"), tmp_path / "copy.html")
    whole, copy = ((tmp_path / name).read_text() for name in ("report.html", "copy.html"))
    for name in ("indices", "directions", "classical"):
        assert "factory" in section(whole, name)
        assert "stadium" in section(copy, name) and "factory" not in section(copy, name)
    assert "utility" not in section(copy, "indices") + section(copy, "directions")
