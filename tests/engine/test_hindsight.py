from dataclasses import replace

import numpy as np
import pytest

from harmd.commands.replay.scratch import scratch_file
from harmd.core.errors import RunError
from harmd.core.frames import Detail
from harmd.simulator.simulation import Simulation
from harmd.simulator.substation import SupplyChange
from tests.engine.running import SITE, attribute_with_hindsight, marks, run, with_meters


def with_hindsight(simulation, seconds, folder):
    return attribute_with_hindsight(simulation.bus, simulation.frames(seconds), folder)


def width(results, time):
    rows = [row for row in results.contributions if row.time == time and row.order == "5"]
    return np.mean([row.share_high_pct - row.share_low_pct for row in rows])


@pytest.mark.slow
def test_the_first_window_gains_and_alerts_and_pairs_stay(tmp_path):
    simulation = Simulation(SITE)
    live, late = run(simulation, 5400), with_hindsight(simulation, 5400, tmp_path)
    assert width(late, simulation.start + 600) < 0.8 * width(live, simulation.start + 600)
    assert marks(simulation, late)[1] > 0.9
    assert (late.alerts, late.pairs, late.surveys) == (live.alerts, live.pairs, live.surveys)
    assert [row[:5] for row in late.contributions] == [row[:5] for row in live.contributions]


@pytest.mark.slow
def test_windows_on_each_side_of_a_change_keep_their_own_impedance(tmp_path):
    simulation = Simulation(replace(SITE, events=(SupplyChange(3900, 2.0),)))
    results = with_hindsight(simulation, 7800, tmp_path)
    wanted = ("utility", "negative", 5)
    ohms = [row.x_ohm for row in results.thevenin if (row.party, row.component, row.order) == wanted]
    assert ohms[:6] == pytest.approx([ohms[0]] * 6, rel=0.02)
    assert ohms[7:] == pytest.approx([ohms[-1]] * 6, rel=0.02)
    assert ohms[-1] / ohms[0] == pytest.approx(1.93, rel=0.05)  # the grid's part does not double
    assert marks(simulation, results)[1] > 0.9


@pytest.mark.slow
@pytest.mark.parametrize(("detail", "seconds"), [(Detail.POWERS, 1200), (Detail.MAGNITUDES, 3600)])
def test_every_kind_of_meter_keeps_its_shares(tmp_path, detail, seconds):
    simulation = Simulation(with_meters(SITE, detail=detail))
    live, late = (
        [row[:5] for row in results.contributions if row.share_pct is not None]
        for results in (run(simulation, seconds), with_hindsight(simulation, seconds, tmp_path))
    )
    assert set(late) >= set(live) != set()  # from magnitudes, the first windows gain shares


def test_a_folder_that_cannot_hold_the_windows_is_named(tmp_path):
    with (
        pytest.raises(RunError, match="missing: cannot hold the windows"),
        scratch_file(tmp_path / "missing"),
    ):
        pass
