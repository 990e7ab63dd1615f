"""Predictions against the simulator, with the change really made."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from harmd.advice import changes as to
from harmd.advice.curves import fit_curve
from harmd.advice.prediction import predict, scans
from harmd.core.errors import InputError
from harmd.core.frames import Detail
from harmd.simulator.simulation import START, Simulation
from harmd.simulator.substation import STADIUM, BackgroundChange, ShuntBank, SupplyChange
from tests.advice.studies import END_S, equivalents, record, true_thd, truly, with_banks

STADIUM_LOADS, FACTORY = STADIUM.customers[0].loads, STADIUM.customers[1]
BANKED = with_banks(ShuntBank(2400))


def quieter(factor):
    """The same loads and impedances, with their harmonic currents scaled."""

    def scaled(load):
        first, *rest = load.equipment.spectrum
        spectrum = (first, *((order, pct * factor, deg) for order, pct, deg in rest))
        return replace(load, equipment=replace(load.equipment, spectrum=spectrum))

    return replace(
        STADIUM, customers=(replace(STADIUM.customers[0], loads=tuple(map(scaled, STADIUM_LOADS))), FACTORY)
    )


def add_bank(kvar, **more):
    return to.Add(equipment=to.CapacitorBank(kvar=kvar, **more))


FILTER = to.Add(equipment=to.TunedFilter(kvar=2000, order=4.7))
WEAK = replace(STADIUM, events=(SupplyChange(-1, 2),))
WEAK_MVA = 11**2 / abs(Simulation(WEAK).truth(START + 600).impedance_ohm("utility", 1))
CASES = {
    "filter": ([FILTER], with_banks(ShuntBank(2000, tuned_order=4.7))),
    "resonance at the 5th": ([add_bank(7000)], with_banks(ShuntBank(7000))),
    "resonance at the 7th": ([add_bank(3600)], with_banks(ShuntBank(3600))),
    "resonance at the 11th": ([add_bank(1450)], with_banks(ShuntBank(1450))),
    "earthed, at the 9th": ([add_bank(2300, earthed=True)], with_banks(ShuntBank(2300, earthed=True))),
    "emission halved": ([to.ScaleEmission(party="stadium", factor=0.5)], quieter(0.5)),
    "background doubled": (
        [to.ScaleEmission(party="utility", factor=2)],
        replace(STADIUM, events=(BackgroundChange(-1, 2),)),
    ),
    "fault level": ([to.FaultLevel(mva=WEAK_MVA)], WEAK),
    "combined": (
        [FILTER, to.ScaleEmission(party="stadium", factor=2)],
        with_banks(ShuntBank(2000, tuned_order=4.7), site=quieter(2)),
    ),
}
# These peaks are so sharp that the meters' angle errors, which blur the damping, cost more than a tenth.
ON_THE_PEAK = {"resonance at the 5th": 0.15, "earthed, at the 9th": 0.35}


@pytest.fixture(scope="module")
def measured(tmp_path_factory):
    return cache(
        lambda site=STADIUM, seed=1: equivalents(record(tmp_path_factory.mktemp("store"), site, seed))
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2, 3])
@pytest.mark.parametrize("case", CASES)
def test_the_thd_is_close_and_the_interval_holds_it(measured, case, seed):
    changes, site = CASES[case]
    thd, truth = predict(measured(STADIUM, seed), changes).after.mean_pct(), true_thd(site, seed)
    assert thd.value == pytest.approx(truth, rel=ON_THE_PEAK.get(case, 0.1))
    assert thd.low <= truth <= thd.high
    assert thd.high < (3 if case in ON_THE_PEAK else 1.5) * thd.low


@pytest.mark.parametrize("case", ["filter", "emission halved", "fault level", "combined"])
@pytest.mark.slow
def test_the_shares_follow(measured, case):
    changes, site = CASES[case]
    after = predict(measured(STADIUM, 1), changes).after
    for at, party in enumerate(("utility", "stadium", "factory")):
        assert after.share_pct(at).value == pytest.approx(
            truly(site, 1, lambda t, p=party: t.share_pct(p)), abs=3
        )


def test_no_change_gives_what_was_measured_and_a_question_has_one_answer(measured):
    same = predict(measured(STADIUM, 1), [])
    assert same.after.mean_pct() == pytest.approx(same.before.mean_pct())
    assert same.before.mean_pct().value == pytest.approx(true_thd(STADIUM), rel=0.01)
    assert len({predict(measured(STADIUM, 1), [FILTER]).after.p95_pct() for _ in range(2)}) == 1


def test_a_bank_raises_the_fundamental_and_only_an_earthed_one_meets_the_zero_sequence(measured):
    bus, truth = measured(STADIUM, 1), [Simulation(site).truth(START + END_S) for site in (STADIUM, BANKED)]
    before_v, after_v = (np.sqrt(one.projection[:, :, 0].sum()) for one in truth)
    assert predict(bus, [add_bank(2400)]).rise_pct == pytest.approx(100 * (after_v / before_v - 1), rel=0.1)
    for earthed in (False, True):
        assert len(scans(bus, [add_bank(2400, earthed=earthed)])[1].after.resonances) == earthed


@pytest.mark.slow
def test_a_bank_that_is_there_shows_its_resonance_and_can_be_removed(measured):
    bus, removal = measured(BANKED, 1), to.Remove(equipment=to.CapacitorBank(kvar=2400), party="factory")
    scan = scans(bus, [removal])[0]
    [(order, _)] = scan.before.resonances
    assert order.value == pytest.approx(
        scans(measured(STADIUM, 1), [add_bank(2400)])[0].after.resonances[0].order.value, rel=0.03
    )
    assert predict(bus, [removal]).after.mean_pct().value == pytest.approx(true_thd(STADIUM), rel=0.1)
    for wrong in ([removal.model_copy(update={"party": "stadium"})], [removal, removal.model_copy()]):
        with pytest.raises(InputError, match="no such equipment"):
            predict(bus, wrong)


@pytest.mark.slow
def test_meters_with_powers_and_no_angles_will_do(measured):
    site = STADIUM
    for meter in STADIUM.meters:
        site = site.with_meter(meter.name, detail=Detail.POWERS)
    thd, truth = predict(measured(site, 1), [FILTER]).after.mean_pct(), true_thd(CASES["filter"][1])
    assert thd.value == pytest.approx(truth, rel=0.1)
    assert thd.low <= truth <= thd.high


def test_an_order_that_was_never_attributed_is_magnified_with_a_wide_interval(measured):
    bus = measured(STADIUM, 1)

    def without_high_orders(points):
        return type(points)(*(values[points.orders <= 7] for values in vars(points).values()))

    windows = [
        replace(w, points=[tuple(map(without_high_orders, paths)) for paths in w.points]) for w in bus.windows
    ]
    found = predict(replace(bus, windows=windows), [add_bank(1450)])
    level = found.after.mean_pct(11)
    assert level.value > 3 * found.before.mean_pct(11).value
    assert level.low <= truly(with_banks(ShuntBank(1450)), 1, lambda t: t.level_pct(11)) <= level.high
    assert level.high > 2 * level.low


def test_an_active_filter_takes_its_customers_share_as_far_as_its_rating_allows(measured):
    def after(**settings):
        active = to.ActiveFilter(party="stadium", cancel_pct=100, neutral=True, **settings)
        return predict(measured(STADIUM, 1), [to.Add(equipment=active)]).after

    assert after().share_pct(1).value == pytest.approx(0, abs=1e-6)
    assert after().mean_pct().value == pytest.approx(
        true_thd(replace(STADIUM, customers=(FACTORY,))), rel=0.1
    )
    assert after(rating_a=3).share_pct(1).value > 20


def test_a_curve_finds_an_upstream_resonance_between_its_points():
    def supply(h):
        return 1 / (0.04 * np.sqrt(h) + 0.5j * h + 1 / (1 / (0.02 + 0.2j * h) + 1j * h / (0.2 * 9**2)))

    orders, between = np.array([5, 7, 11, 13, 17, 19]), np.array([6, 8, 12, 15])
    value, radius = fit_curve(orders, supply(orders), 0.02 * abs(supply(orders))).at(between)
    assert (abs(value - supply(between)) <= radius).all()
    assert value == pytest.approx(supply(between), rel=0.1)
