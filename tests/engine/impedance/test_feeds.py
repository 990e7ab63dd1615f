"""Buses with more than one feed, and breakers that open."""

from dataclasses import replace

import numpy as np
import pytest

from harmd.core.site import Party
from harmd.simulator.simulation import Simulation
from harmd.simulator.substation import Feeder, Load, Meter, SupplyChange, Timetable
from tests.engine.running import SITE, attribute, marks

OPENS_S, CLOSES_S = 3300, 6000


@pytest.fixture(scope="module")
def tied():
    """Two equal transformers. One is switched out for a while, and its meter then sees a dead winding."""
    stiff = replace(SITE.supply, grid_fault_mva=1e7)
    events = SupplyChange(OPENS_S, 2), SupplyChange(CLOSES_S, 0.5)
    simulation = Simulation(replace(SITE, supply=stiff, events=events))
    incomer, *feeders = simulation.frames(7200)
    since = incomer.time - simulation.start
    out = ((since > OPENS_S) & (since <= CLOSES_S))[:, None, None]
    first = replace(incomer, current=incomer.current * np.where(out, 1, 0.5))
    tie = replace(
        incomer, meter="tie", current=incomer.current - first.current, voltage=incomer.voltage * ~out
    )
    parties = (*SITE.bus.parties, Party(name="tie", role="utility", meter="tie"))
    return simulation, attribute(SITE.bus.model_copy(update={"parties": parties}), [first, tie, *feeders])


def test_shares_hold_while_a_tie_opens_and_closes(tied):
    simulation, results = tied
    shares = {
        (r.time, r.party): r.share_pct for r in results.contributions if (r.order, r.phase) == ("5", "all")
    }
    for window in results.windows[2:]:
        truth = simulation.truth(window.time)
        assert window.coverage_pct > 95
        assert shares[window.time, "stadium"] == pytest.approx(truth.share_pct("stadium", 5), abs=2)
        supply = shares[window.time, "utility"] + shares[window.time, "tie"]
        assert supply == pytest.approx(truth.share_pct("utility", 5), abs=2)
    assert shares[simulation.start + 4800, "tie"] == pytest.approx(0, abs=1e-6)
    assert not [alert for alert in results.alerts if alert.kind == "wiring"]


def test_each_feed_keeps_its_own_impedance(tied):
    simulation, results = tied
    whole = simulation.truth(simulation.start + 600).impedance_ohm("utility", 5)
    for row in results.thevenin:
        if (row.order, row.component) == (5, "negative") and row.party in ("utility", "tie"):
            if row.party == "tie" and OPENS_S < row.time - simulation.start - 600 < CLOSES_S - 599:
                assert row.r_ohm is None
            elif row.time > simulation.start + 1200 and row.r_ohm is not None:
                assert complex(row.r_ohm, row.x_ohm) == pytest.approx(2 * whole, rel=0.05)


def test_a_feeder_whose_meter_goes_dead_with_it_is_not_an_interruption():
    load = Load(SITE.customers[1].loads[0].equipment, 800, Timetable(((1500, 0),)))
    simulation = Simulation(
        replace(SITE, customers=(*SITE.customers, Feeder("mill", Meter("mill"), (load,))))
    )
    *others, mill = simulation.frames(3000)
    dead = replace(mill, voltage=mill.voltage * (mill.time <= simulation.start + 1500)[:, None, None])
    results = attribute(simulation.bus, [*others, dead])
    assert [window.coverage_pct for window in results.windows] == [100] * 5
    assert marks(simulation, results, after_s=1200)[0] < 1
