"""Ten-minute values, as an archive holds them."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.marking import Score, Trial
from benchmarks.scenarios import SCENARIOS
from harmd.engine.impedance.circuit import Model
from harmd.engine.shares import attribution

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def trial():
    return Trial(replace(SCENARIOS["ten-minute-values"], hours=8, settled_s=3 * 3600), seed=1)


def test_estimates_are_renewed_as_the_evidence_grows_and_not_at_every_window(trial, monkeypatch):
    times, refit = [], Model.refit

    def counted(model, noise, window, due):
        times.extend([window.time] * (0 in due))
        refit(model, noise, window, due)

    monkeypatch.setattr(Model, "refit", counted)
    trial.run()
    assert times[1] - times[0] == 600
    assert 1 <= sum(time > times[0] + 5 * 3600 for time in times) <= 6


def test_three_hours_measure_the_supply_with_no_fault_level(trial):
    marks = trial.marks(trial.run())
    assert max(mark.z_error_pct for mark in marks if mark.settled and mark.party == "utility") < 15
    assert Score.of(marks).covered_pct >= 90


def test_a_small_party_loses_less_to_the_mean_than_a_large_one(trial, monkeypatch):
    def variances():
        marks = [mark for mark in trial.marks(trial.run()) if mark.settled and mark.order == 11]
        return np.array(
            [sum(m.width**2 for m in marks if m.party == name) for name in ("factory", "stadium")]
        )

    whole = variances()
    monkeypatch.setattr(attribution, "AVERAGING_ERROR", 0)
    small, large = whole - variances()
    assert 0 < small < 0.5 * large
