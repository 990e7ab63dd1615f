"""A pulse of a few seconds is two steps, unless the meters' clocks are so far apart that it cannot be."""

import numpy as np
import pytest

from harmd.core.frames import Frames
from harmd.simulator.simulation import START
from tests.engine.running import SITE, attribute

TIME = START + 0.2 * np.arange(1, 601)
ORDERS = np.array([1, 5])
SUPPLY_OHM = 0.2 + 0.6j * ORDERS
PULSES = 5


def readings(meter, delay_s):
    """The stadium draws a pulse of 3 s every 20 s."""
    second = TIME - START - delay_s
    on = (second > 15) & (second < 110) & (second % 20 > 0.1) & (second % 20 < 3.1)
    stadium, factory = np.outer(1 + on, [80 - 40j, 10]), np.outer(np.ones(len(on)), [60 - 20j, 5j])
    voltage = [6400, 60] - SUPPLY_OHM * (stadium + factory)
    current = {"incomer": stadium + factory, "stadium-feeder": stadium, "factory-feeder": factory}[meter]
    noise = 1 + 1e-5 * np.random.default_rng(len(meter)).normal(size=(2, len(on), 1, 2))
    return Frames.from_phasors(meter, TIME, ORDERS, voltage[:, None] * noise[0], current[:, None] * noise[1])


def utility_pairs(parties, delay_s):
    update = {"parties": parties, "wiring": "1-phase", "nominal_kv": 6.35}
    batches = [readings(party.meter, delay_s * (party.name == "stadium")) for party in parties]
    results = attribute(SITE.bus.model_copy(update=update), batches)
    return [pair for pair in results.pairs if pair.accepted and pair.used_for == "utility"]


@pytest.mark.parametrize("parties", [SITE.bus.parties, SITE.bus.parties[1:]], ids=["incomer", "no incomer"])
def test_both_edges_give_a_pair_where_the_clocks_agree(parties):
    assert [pair.moved for pair in utility_pairs(parties, 0)] == ["stadium"] * 2 * PULSES


def test_without_an_incomer_voltages_that_disagree_show_that_a_meter_is_behind():
    assert utility_pairs(SITE.bus.parties[1:], 1.6) == []


@pytest.mark.parametrize("delay_s", [-1.6, 1.6])
def test_an_edge_stays_one_step_until_the_last_meter_has_seen_it(delay_s):
    pairs = utility_pairs(SITE.bus.parties, delay_s)
    assert [pair.moved for pair in pairs] == ["stadium"] * 2 * PULSES
    assert [pair.step_a for pair in pairs] == pytest.approx([abs(80 - 40j)] * 2 * PULSES, rel=0.02)
