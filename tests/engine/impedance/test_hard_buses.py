from dataclasses import replace

import pytest

from benchmarks.marking import Score, Trial
from benchmarks.scenarios import IDEAL_SCENARIOS, SCENARIOS, SITE, fault_level_mva
from harmd.core.site import Accuracy

MOST_ERROR_POINTS = 4
LEAST_COVERED_PCT = 85
# The most error in points, with ideal sources and with rectifiers, where it is not 1 and 1.5.
HARDER = {
    "fixed-bank": (1, 2.5),
    "switched-bank": (1.5, 2),
    "customer-resonance": (1, 2.6),  # at its peak the bus magnifies any error in the coupling
    "supply-resonance": (1, 3),
    "simultaneous": (1.5, 1.8),
    "nothing-switches": (2.5, 2.5),
    "resistive-steps": (1.5, 2.2),
}
# So short a run says little about these. Their intervals must own up to that.
UNSEEN = "ten-minute-values", "lone-bank", "lone-filter"


def shortened(name, scenarios=IDEAL_SCENARIOS):
    """One hour, judged on its second half, unless the case takes longer to arise."""
    scenario = scenarios[name]
    if scenario.substation.events or scenario.substation.period_s > 60:
        return Trial(replace(scenario, hours=2), seed=1)
    return Trial(replace(scenario, hours=1, settled_s=min(scenario.settled_s, 1800)), seed=1)


def score(trial, **options):
    return Score.of(trial.marks(trial.run(**options)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "rectifiers"),
    [*((name, False) for name in IDEAL_SCENARIOS), *((name, True) for name in SCENARIOS)],
)
def test_shares_are_near_the_truth_and_their_intervals_hold_it(name, rectifiers):
    found = score(shortened(name, SCENARIOS if rectifiers else IDEAL_SCENARIOS))
    assert found.covered_pct >= (LEAST_COVERED_PCT if rectifiers else 92)
    assert found.error <= (found.width / 4 if name in UNSEEN else HARDER.get(name, (1, 1.5))[rectifiers])


@pytest.mark.parametrize("seed", [3, 21])
def test_a_meters_own_noise_does_not_draw_the_supply_to_zero(seed):
    found = score(Trial(replace(IDEAL_SCENARIOS["nothing-switches"], hours=2), seed))
    assert found.covered_pct >= LEAST_COVERED_PCT
    assert found.z_error_pct < 50


def test_ten_minute_values_with_a_fault_level_give_useful_shares():
    scenario = replace(
        IDEAL_SCENARIOS["ten-minute-values"], hours=2, fault_level_mva=fault_level_mva(SITE.supply)
    )
    found = score(Trial(scenario, seed=1))
    assert found.covered_pct >= LEAST_COVERED_PCT
    assert found.error <= 2 * MOST_ERROR_POINTS


def test_a_worse_accuracy_widens_the_intervals():
    trial = shortened("first-hour")
    poor = dict.fromkeys(SITE.accuracy, Accuracy(magnitude_pct=5, angle_deg=1))
    assert score(trial, accuracy=poor).width > 1.5 * score(trial).width


@pytest.mark.parametrize("factor", [0.3, 3])
def test_pairs_overrule_a_wrong_fault_level(factor):
    trial = shortened("stadium")
    wrong = replace(trial.scenario, fault_level_mva=factor * fault_level_mva(SITE.supply))
    found = score(trial, bus=wrong.bus)
    assert found.z_error_pct < 5
    assert found.covered_pct >= LEAST_COVERED_PCT


@pytest.mark.slow
@pytest.mark.parametrize(("party", "kvar"), [("mill", 600), ("mill", 5000), ("factory", 2000)])
def test_pairs_overrule_a_wrong_capacitor_bank(party, kvar):
    """The mill has 2000 kvar, and the factory none."""
    trial = shortened("fixed-bank")
    bus = trial.scenario.bus
    parties = [p.model_copy(update={"capacitor_kvar": kvar}) if p.name == party else p for p in bus.parties]
    marks = trial.marks(trial.run(bus.model_copy(update={"parties": tuple(parties)})))
    found = Score.of(mark for mark in marks if mark.party == party)
    assert found.error <= MOST_ERROR_POINTS
    assert found.covered_pct >= LEAST_COVERED_PCT
