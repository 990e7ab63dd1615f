"""Ten-minute values, as an archive holds them."""

from dataclasses import replace

import pytest

from benchmarks.marking import Score, Trial
from benchmarks.scenarios import SCENARIOS
from harmd.engine.impedance.circuit import Model


@pytest.mark.slow
def test_estimates_are_renewed_as_the_evidence_grows_and_not_at_every_window(monkeypatch):
    times, refit = [], Model.refit

    def counted(model, noise, window, due):
        times.extend([window.time] * (0 in due))
        refit(model, noise, window, due)

    monkeypatch.setattr(Model, "refit", counted)
    trial = Trial(replace(SCENARIOS["ten-minute-values"], hours=18), seed=1)
    found = Score.of(trial.marks(trial.run()))
    assert times[1] - times[0] == 600
    assert 2 <= sum(time > times[0] + 9 * 3600 for time in times) <= 18
    assert found.covered_pct >= 90
