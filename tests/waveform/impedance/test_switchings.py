"""What counts as a switching, and what does not."""

import numpy as np
import pytest

from harmd.waveform.impedance.study import SwitchingStudy
from harmd.waveform.samples import Samples
from tests.waveform.impedance.circuits import GROUND, STEPS_PER_CYCLE, Branch, record, solve, source, supply
from tests.waveform.impedance.sites import HZ, RATE_HZ, study_of, table_3_1


def only_reason(study):
    (event,) = study.events
    assert event.side is None
    assert study.by_order("supply") == study.by_order("load") == {}
    return event.reason


@pytest.mark.slow
@pytest.mark.parametrize("closed", [(5.2, 8.2), (5.2, np.inf), (-np.inf, 6.2)])
@pytest.mark.parametrize("nominal_v", [None, 120])
def test_a_fault_is_no_switching(closed, nominal_v):
    fault = Branch(0, GROUND, 0.15, closed=closed)
    v, i = solve([*supply(0.05 + 0.05j, source(120, 1, {})), Branch(0, GROUND, 10), fault], 15, HZ)
    assert "dip, fault" in only_reason(study_of("1-phase", (v, i[:1]), nominal_v=nominal_v))


def test_a_reversed_current_is_not_taken_for_the_load():
    v, i = table_3_1()
    assert "polarity" in only_reason(study_of("split-phase", (v, -i)))


def steady_wave(cycles=16):
    turns = np.arange(cycles * STEPS_PER_CYCLE) / STEPS_PER_CYCLE
    return turns, np.sqrt(2) * np.cos(2 * np.pi * turns)[None]


def test_a_load_of_constant_power_is_not_taken_for_the_supply():
    turns, wave = steady_wave()
    tap = np.where(turns > 7.25, 1.03, 1)
    assert "fits neither" in only_reason(study_of("1-phase", (120 * tap * wave, 20 / tap * wave)))


def test_a_steady_record_has_no_switching():
    _, wave = steady_wave(60)
    assert study_of("1-phase", (120 * wave, 5 * wave), noise_v=0.5, noise_a=0.2).events == []


def test_a_switching_at_the_edge_of_a_record_is_refused():
    v, i = table_3_1()
    late = np.s_[:, 3 * STEPS_PER_CYCLE :]
    assert "steady cycles" in only_reason(study_of("split-phase", (v[late], i[late])))


def test_a_clipped_transient_is_left_out_and_its_steady_states_are_kept():
    v, i = record(*table_3_1(), HZ, RATE_HZ)
    study = SwitchingStudy("meter", "split-phase", 60)
    study.add(Samples("meter", 0.0, RATE_HZ, v, np.clip(i, -130, 130)), "clipped")
    assert "clipped" in study.events[0].reason
    assert study.by_frequency("supply") == {}
    assert study.by_order("supply")["alpha"].z_ohm[0] == pytest.approx(0.027 + 0.055j, rel=0.02)
