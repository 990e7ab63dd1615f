"""A failed check widens the intervals, takes away `measured` and says why."""

import math
from dataclasses import replace

import pytest

from harmd.core.frames import Frames
from harmd.core.site import Accuracy
from harmd.engine.impedance import loads
from harmd.simulator.simulation import Simulation
from harmd.simulator.substation import Feeder, Meter, ShuntBank, Supply
from tests.engine.impedance import sites
from tests.engine.running import SITE, attribute, run

pytestmark = pytest.mark.slow


def last(results, order):
    end = results.windows[-1].time
    rows = (r for r in results.contributions if (r.time, r.phase, r.order) == (end, "all", order))
    return {row.party: row for row in rows}


def test_a_lone_filter_that_no_prior_expects_may_still_have_no_share(monkeypatch):
    monkeypatch.setattr(loads, "TUNINGS", {math.inf: 1.0})
    monkeypatch.setattr(loads, "PATTERNLESS", {0.5: 1e-9})
    still = Supply(meter=None, background_fluctuation_pct=0, background_drift_pct=0)
    branch = Feeder("filter", Meter("filter"), (), (ShuntBank(3000, tuned_order=3.8),))
    simulation = Simulation(sites.bus_of(branch, supply=still))
    results = attribute(simulation.bus.model_copy(update={"fault_level_mva": 170}), simulation.frames(600))
    for row in (last(results, order)["filter"] for order in ("5", "7", "11", "13")):
        assert row.share_low_pct <= 0 <= row.share_high_pct
        assert row.status == "assumed"
    assert "filter may have no source at all" in results.windows[-1].note


def test_a_remainder_with_harmonics_and_no_load_blames_the_meters():
    def low_at_the_fifth(frames: Frames):
        if frames.meter != SITE.customers[0].meter.name:
            return frames
        current = frames.current.copy()
        current[..., frames.orders == 5] *= 0.8
        return replace(frames, current=current)

    simulation = Simulation(SITE)
    results = attribute(simulation.bus, map(low_at_the_fifth, simulation.frames(3600)))
    fifth, truth = last(results, "5"), simulation.truth(results.windows[-1].time)
    assert "but not at order 5" in results.windows[-1].note
    assert {row.status for row in fifth.values()} == {"assumed"}
    assert fifth["unmetered"].share_low_pct <= 0 <= fifth["unmetered"].share_high_pct
    assert (
        fifth["stadium"].share_low_pct <= truth.share_pct("stadium", "5") <= fifth["stadium"].share_high_pct
    )


def test_a_sound_bus_fails_no_check():
    assert {window.note for window in run(Simulation(sites.with_drives()), 7200).windows} == {""}


def test_an_interval_too_wide_to_mean_anything_is_not_measured():
    rough = Accuracy(magnitude_pct=20, angle_deg=5)
    results = run(Simulation(SITE), 3600, accuracy=dict.fromkeys((m.name for m in SITE.meters), rough))
    rows = [row for row in results.contributions if row.share_pct is not None]
    widths = {
        status: max(row.share_high_pct - row.share_low_pct for row in rows if row.status == status)
        for status in ("measured", "assumed")
    }
    assert widths["measured"] <= 40 < widths["assumed"]
