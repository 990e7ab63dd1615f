from dataclasses import replace

import pytest

from harmd.core.site import Tuning
from harmd.simulator.simulation import Simulation
from harmd.simulator.substation import ShuntBank
from tests.engine.running import SITE, marks, run

STADIUM, FACTORY = SITE.customers


@pytest.fixture(scope="module")
def hour():
    simulation = Simulation(SITE)
    return simulation, run(simulation, 3600)


@pytest.mark.parametrize("phase", ["all", "L1", "L3"])
def test_shares_are_near_the_truth(hour, phase):
    error, covered = marks(*hour, after_s=1200, phase=phase)
    assert error < 1
    assert covered > 0.9


def test_voltage_and_current_contributions_are_near_the_truth(hour):
    simulation, results = hour
    truth = simulation.truth(simulation.start + 3600)
    rows = [r for r in results.contributions if r.time == truth.time and r.party != "unmetered"]
    for row in (r for r in rows if r.order in ("5", "7", "thd")):
        assert row.voltage_v == pytest.approx(truth.voltage_v(row.party, row.order, row.phase), rel=0.06)
        assert row.status == "measured"
        if row.party != "utility":
            assert row.current_a == pytest.approx(truth.current_a(row.party, row.order, row.phase), rel=0.06)


def test_the_supply_impedance_is_within_its_error(hour):
    simulation, results = hour
    truth = simulation.truth(simulation.start + 3600)
    rows = {
        (r.order, r.component): r for r in results.thevenin if (r.time, r.party) == (truth.time, "utility")
    }
    for order, component in ((3, "zero"), (5, "negative"), (7, "positive")):
        row, true = rows[order, component], truth.impedance_ohm("utility", order)
        assert abs(complex(row.r_ohm, row.x_ohm) - true) < row.z_err_ohm < 0.1 * abs(true)


def test_a_pair_measures_everyone_but_its_maker(hour):
    accepted = [pair for pair in hour[1].pairs if pair.accepted]
    assert {pair.moved for pair in accepted} >= {"stadium", "factory"}
    assert all(pair.used_for not in pair.moved and not pair.reason for pair in accepted)
    assert {pair.used_for for pair in accepted if pair.moved == "stadium"} == {
        "utility",
        "factory",
        "unmetered",
    }


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "seconds"),
    [
        ({"frequency_hz": 60, "wiring": "3-wire"}, 3600),
        ({"wiring": "1-phase"}, 3600),
        ({"period_s": 0.2, "orders": (1, 5, 7)}, 1800),
        ({"period_s": 1}, 1800),
        ({"period_s": 60}, 4 * 3600),
        ({"customers": (STADIUM, replace(FACTORY, meter=None))}, 3600),
        ({"supply": replace(SITE.supply, meter=None)}, 3600),
    ],
    ids=["60 Hz", "one phase", "0.2 s", "1 s", "60 s", "unmetered feeder", "no incomer meter"],
)
def test_other_kinds_of_bus(changes, seconds):
    simulation = Simulation(replace(SITE, **changes))
    error, covered = marks(simulation, run(simulation, seconds), after_s=seconds / 2)
    assert error < 2.5
    assert covered > 0.88


def test_only_the_dominant_orders_are_attributed():
    simulation = Simulation(replace(SITE, orders=tuple(range(1, 51))))
    orders = {row.order for row in run(simulation, 600).contributions}
    assert {"5", "7", "11", "thd"} <= orders
    assert not orders & {"2", "4", "50"}
    assert {row.order for row in run(simulation, 600, tuning=Tuning(most_orders=1)).contributions} == {
        "5",
        "thd",
    }


@pytest.mark.slow
def test_an_order_without_pairs_follows_a_low_loss_bank_seen_at_the_others():
    customers = STADIUM, replace(FACTORY, banks=(ShuntBank(2400),))
    simulation = Simulation(replace(SITE, customers=customers, orders=tuple(range(1, 26, 2))))
    rows = [r for r in run(simulation, 5400).thevenin if (r.party, r.component) == ("factory", "positive")]
    reactance_ohm = {row.order: row.x_ohm for row in rows}
    assert reactance_ohm[21] == pytest.approx(-(11**2) / 2.4 / 21, rel=0.05)
