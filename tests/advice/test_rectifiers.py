"""Predictions for buses with rectifiers, whose coupling across orders the stored equivalents leave out."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from harmd.advice.prediction import predict
from harmd.simulator import rectifiers
from harmd.simulator.equipment import LARGE_DRIVE
from harmd.simulator.simulation import START, Simulation
from harmd.simulator.substation import BUILDS, STADIUM, with_rectifiers
from tests.advice.studies import END_S, LEARNING_S, equivalents, record
from tests.advice.test_prediction import CASES

pytestmark = pytest.mark.slow

CHILLERS = {
    "DC choke": rectifiers.CHOKE_DRIVES,
    "AC reactor": rectifiers.REACTOR_DRIVES,
    "delta-star": replace(rectifiers.CHOKE_DRIVES, behind_dy=1),
    "slim link": rectifiers.SLIM_DRIVES,
}
# The largest error allowed, of the true THD.
CHANGES = {
    "filter": 0.04,
    "background doubled": 0.03,
    "fault level": 0.1,
    "resonance at the 5th": 0.35,
    "resonance at the 7th": 0.35,
    "resonance at the 11th": 0.35,
}


def built(site, build):
    return with_rectifiers(site, {**BUILDS, LARGE_DRIVE: CHILLERS[build]})


@pytest.fixture(scope="module")
def outcome(tmp_path_factory):
    """A prediction, and the truth in each of its windows."""
    measured = cache(
        lambda build: equivalents(record(tmp_path_factory.mktemp("store"), built(STADIUM, build)))
    )

    @cache
    def of(build, case=None):
        changes, site = CASES[case] if case else ([], STADIUM)
        simulation = Simulation(built(site, build))
        truths = [simulation.truth(START + end) for end in range(LEARNING_S + 600, END_S + 1, 600)]
        return measured(build), predict(measured(build), changes).after, truths

    return of


def test_no_change_gives_the_measured_levels_and_the_stored_shares(outcome):
    measured, same, truths = outcome("AC reactor")
    stored = np.mean([window.shares_pct for window in measured.windows], axis=0)
    for order in (5, 7, 11, 13):
        level = np.mean([truth.level_pct(order) for truth in truths])
        assert same.mean_pct(order) == pytest.approx([level] * 3, rel=0.01)
        shares = [same.share_pct(party, order).value for party in range(3)]
        assert shares == pytest.approx(stored[:3, order // 2 - 1], abs=0.1)


@pytest.mark.parametrize("build", CHILLERS)
@pytest.mark.parametrize("case", CHANGES)
def test_the_thd_is_close(outcome, build, case):
    _, after, truths = outcome(build, case)
    assert after.mean_pct().value == pytest.approx(
        np.mean([t.level_pct() for t in truths]), rel=CHANGES[case]
    )


def test_the_intervals_of_single_orders_and_of_shares_allow_for_the_coupling(outcome):
    levels, shares = [], []
    for _, after, truths in (outcome(build, case) for build in CHILLERS for case in CHANGES):
        for order in (5, 7, 11, 13):
            _, low, high = after.mean_pct(order)
            levels.append(low <= np.mean([truth.level_pct(order) for truth in truths]) <= high)
        for at, party in enumerate(truths[0].parties):
            _, low, high = after.share_pct(at)
            shares.append(low <= np.mean([truth.share_pct(party) for truth in truths]) <= high)
    assert np.mean(levels) >= 0.88
    assert np.mean(shares) >= 0.88
