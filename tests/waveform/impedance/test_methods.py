"""Each method against circuits that are solved in the time domain, at 59.8 Hz and with noise."""

from functools import cache

import numpy as np
import pytest

from harmd.waveform.impedance.transient import frequency_grid_hz
from tests.waveform.impedance.circuits import GROUND, STEPS_PER_CYCLE, Branch, solve, source, supply
from tests.waveform.impedance.sites import (
    BACKGROUND,
    HZ,
    LOADS,
    at_order,
    capacitor,
    study_of,
    table_3_1,
    table_4_1,
)

ODD = np.array([1, 3, 5, 7, 9, 11])
GRID_HZ = frequency_grid_hz(60, 25)
UNEVEN = np.array(
    [
        [0.050 + 0.080j, 0.012 + 0.030j, 0.008 + 0.018j],
        [0.012 + 0.030j, 0.060 + 0.095j, 0.010 + 0.026j],
        [0.008 + 0.018j, 0.010 + 0.026j, 0.045 + 0.070j],
    ]
)


def assert_near(found, points, truth, within=0.02):
    miss = abs(found.z_ohm[points] - truth)
    print(f"worst {100 * np.max(miss / abs(truth)):.2f} %")
    assert (miss <= within * abs(truth)).all()
    assert (miss <= found.error_ohm[points]).all()


def test_table_3_1():
    study = study_of("split-phase", table_3_1())
    found = study.by_order("supply")
    assert [event.side for event in study.events] == ["supply"]
    assert study.events[0].step.frequency_hz == pytest.approx(HZ, abs=0.002)
    assert_near(found["self"], ODD - 1, at_order(0.027 + 0.033j, ODD))
    assert_near(found["mutual"], ODD - 1, at_order(-0.022j, ODD))
    assert not found["alpha"].known[[1, 3, 12]].any()  # orders that nothing excites
    assert study.by_order("load") == {}


def test_a_line_to_line_switching_says_nothing_of_the_zero_component():
    v, i = table_3_1(end=1)
    mismatch = np.array([[1.005], [0.995]])
    found = study_of("split-phase", (v * mismatch, i * mismatch)).by_order("supply")
    assert_near(found["alpha"], ODD - 1, at_order(0.027 + 0.055j, ODD))
    assert not any(found[name].known.any() for name in ("zero", "self", "mutual"))


def test_table_4_1():
    v, _, load = table_4_1()
    study = study_of("split-phase", (v, load), noise_v=0.005, noise_a=0.002)
    found = study.by_order("load")
    assert [event.side for event in study.events] == ["load"]
    assert_near(found["L1"], [0, 4], np.array([0.8115 + 0.4403j, 0.8491 + 2.1150j]))
    assert_near(found["L2"], [0, 4], np.array([0.7439 + 0.8158j, 1.0229 + 3.0206j]))


def test_the_shares_are_those_of_superposition():
    zs, emfs = 0.062 + 0.03j, source(120, 2, {5: 0.02})
    ends = (0, GROUND), (1, GROUND), (0, 1)
    loads = [Branch(*pair, z) for pair, z in zip(ends, LOADS, strict=True)]
    fifth = Branch(0, 1, forced={5: 12 * np.exp(2j)})
    v, i = solve([*supply(zs, emfs), *loads, fifth, capacitor(0, 1)], 15, HZ)
    alone, _ = solve([*supply(zs, emfs), *loads], 1, HZ)
    both_5, alone_5 = (np.fft.rfft((x[0] - x[1])[: alone.shape[1]])[5] for x in (v, alone))
    truth_pct = 100 * (alone_5 / both_5).real
    upstream = v, i[:2] - np.array([[1], [-1]]) * i[-1]

    def share(*waves):
        rows = study_of("split-phase", *waves).contributions()
        return {state: row for _, state, row in rows if row.component == "alpha"}

    measured, assumed = share((v, i[:2]), upstream), share((v, i[:2]))["before"]
    found = measured["before"]
    assert (found.status, assumed.status) == ("measured", "unknown")
    assert abs(found.supply_pct - truth_pct) < min(1, found.error_pct)
    assert found.supply_source_v == pytest.approx(2.4, rel=0.02)
    assert found.load_source_a == pytest.approx(12, rel=0.02)
    assert measured["after"].status != "measured"  # the load with the capacitor was never measured


@cache
def three_phase(*phases, matrix=True):
    coupling = UNEVEN if matrix else (0.04 + 0.05j) * np.eye(3) + (0.01 + 0.02j)
    loads = [Branch(n, GROUND, 8 + n + 3j) for n in range(3)]
    banks = [capacitor(n) for n in phases]
    v, i = solve(
        [*supply(0, source(120, 3, dict.fromkeys(BACKGROUND, 0.02))), *loads, *banks], 15, HZ, coupling
    )
    return v, i[:3]


@pytest.mark.slow
def test_the_full_matrix_from_each_phase_in_turn():
    found = study_of("4-wire", *map(three_phase, range(3)), three_phase(0, 1, 2)).matrix("supply")
    for a, b in np.ndindex(3, 3):
        assert_near(found[a][b], ODD - 1, at_order(UNEVEN[a, b], ODD))


@pytest.mark.slow
@pytest.mark.parametrize(("switched", "spanned"), [([(0, 1, 2)] * 4, 1), ([(0,), (1,), (0,)], 2)])
def test_the_matrix_is_refused_when_the_switchings_do_not_span_the_phases(switched, spanned):
    found = study_of("4-wire", *(three_phase(*phases) for phases in switched)).matrix("supply")
    assert not any(entry.known.any() for row in found for entry in row)
    assert f"span {spanned} of the 3" in found[0][0].reason[0]


def test_sequence_impedances():
    found = study_of("4-wire", three_phase(0, matrix=False)).by_order("supply")
    for name, z in (("positive", 0.04 + 0.05j), ("negative", 0.04 + 0.05j), ("zero", 0.07 + 0.11j)):
        assert_near(found[name], ODD - 1, at_order(z, ODD))


@pytest.mark.parametrize("name", ["positive", "negative"])
def test_one_switching_on_an_unsymmetrical_supply_has_a_wide_error(name):
    found = study_of("4-wire", three_phase(0)).by_order("supply")[name]
    truth = at_order((3 * UNEVEN.trace() - UNEVEN.sum()) / 6, ODD)
    known = found.known[ODD - 1]
    assert known.sum() >= 3
    assert (abs(found.z_ohm[ODD - 1] - truth) < found.error_ohm[ODD - 1])[known].all()


@cache
def resonant(at):
    """A bank upstream of the meter resonates with the supply near 510 Hz."""
    bank, test = Branch(0, GROUND, 0.03, 450e-6), capacitor(0, farad=300e-6, closed=(at, np.inf))
    v, i = solve(
        [*supply(0.05 + 0.08j, source(120, 1, {5: 0.02})), bank, Branch(0, GROUND, 20), test], 16, HZ
    )
    return v, i[2:].sum(axis=0, keepdims=True)


RESONANT_OHM = 1 / (
    1 / at_order(0.05 + 0.08j, GRID_HZ / HZ) + 1 / (0.03 + 1 / (2j * np.pi * GRID_HZ * 450e-6))
)


def test_one_transient_gives_the_resonance_and_no_coherence():
    found = study_of("1-phase", resonant(5.0)).by_frequency("supply")["L1"]
    band = (GRID_HZ <= 1200) & found.known
    assert band.sum() >= 70  # of 77; a transient has next to nothing at some of the harmonics
    assert_near(found, band, RESONANT_OHM[band], 0.03)
    assert np.nanargmax(abs(found.z_ohm)) == np.argmax(abs(RESONANT_OHM))
    assert np.isnan(found.coherence).all()


@pytest.mark.slow
def test_several_transients_give_a_coherence_that_falls_with_noise():
    waves = [resonant(at) for at in (5.0, 5.05, 5.5, 5.55)]
    clean = study_of("1-phase", *waves).by_frequency("supply")["L1"]
    noisy = study_of("1-phase", *waves, noise_v=1.5).by_frequency("supply")["L1"]
    assert np.nanmin(clean.coherence) > 0.99
    assert np.nanmin(noisy.coherence) < 0.8
    assert not noisy.known[noisy.coherence < 0.8].any()


@pytest.mark.slow
@pytest.mark.parametrize("noise_v", [0.05, 0.5])
def test_the_intervals_hold_the_truth(noise_v):
    inside = []
    for seed in range(6):
        study = study_of("1-phase", resonant(5.0), seed=seed, noise_v=noise_v, noise_a=noise_v / 2)
        for found, truth in (
            (study.by_frequency("supply")["L1"], RESONANT_OHM),
            (study.by_order("supply")["L1"], RESONANT_OHM[::4]),
        ):
            inside += list((abs(found.z_ohm - truth) <= found.error_ohm)[found.known])
    print(len(inside), np.mean(inside))
    assert len(inside) > 300
    assert np.mean(inside) >= 0.95


@pytest.mark.slow
def test_the_intervals_allow_for_a_background_that_wanders():
    (v, i), chance, inside = resonant(5.0), np.random.default_rng(1), []
    turns = np.arange(v.shape[1]) / STEPS_PER_CYCLE
    for _ in range(10):
        walks = chance.normal(0, 0.05, (2, 17, 2)).cumsum(axis=1) @ [1, 1j]
        wander = sum(
            (np.interp(turns, np.arange(17), walk) * np.exp(2j * np.pi * order * turns)).real
            for order, walk in zip((1, 5), walks, strict=True)
        )
        found = study_of("1-phase", (v + wander, i)).by_order("supply")["L1"]
        inside += list((abs(found.z_ohm - RESONANT_OHM[::4]) <= found.error_ohm)[[0, 4]])
    assert sum(inside) >= 19


@pytest.mark.slow
def test_switchings_that_saw_different_supplies_are_not_averaged_into_a_confident_value():
    v, i = table_3_1()
    found = study_of("split-phase", *[(v, i), (v, 0.7 * i)] * 4).by_order("supply")["alpha"]
    for truth in (0.027 + 0.055j, (0.027 + 0.055j) / 0.7):
        assert abs(found.z_ohm[0] - truth) < found.error_ohm[0]
