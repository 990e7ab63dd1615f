"""The active filter, checked on waveforms."""

import math

import numpy as np
import pytest

from harmd.advice.sizing.active_filter import (
    LINK_SAG,
    RIPPLE,
    SAMPLES,
    aligned,
    link_voltage_v,
    phasors_of,
    reference_current,
    size_converter,
    waveform,
)

ORDERS = np.array([1, 2, 3, 5, 7, 11, 13])
ANGLE = math.tau * (np.arange(SAMPLES) / SAMPLES - np.arange(3)[:, None] / 3)
CREST_V = 230 * math.sqrt(2)


def random_load(seed):
    chance = np.random.default_rng(seed)
    load = aligned(chance.uniform(50, 150, (3, len(ORDERS))) / ORDERS, ORDERS)
    return load * np.exp(1j * chance.uniform(-1, 1, load.shape) * np.where(ORDERS == 1, 0.8, math.pi))


@pytest.mark.parametrize("seed", range(4))
def test_the_supply_carries_a_sinusoid_with_the_loads_power_even_on_a_distorted_bus(seed):
    clean, load = CREST_V * np.cos(ANGLE), waveform(random_load(seed), ORDERS)
    distorted = clean + 0.08 * CREST_V * np.cos(5 * ANGLE + 1) + 0.02 * CREST_V * np.cos(ANGLE[[0, 2, 1]])
    supply = load - reference_current(distorted, load, reactive=True)
    assert supply == pytest.approx(clean * (clean * load).mean() / 230**2, abs=1e-9)


def test_a_six_pulse_bridge_keeps_its_lag_unless_asked():
    lagging = np.cos(ANGLE - 0.5)
    load = 100 * np.sign(lagging) * (np.abs(lagging) > 0.5)
    reference = reference_current(CREST_V * np.cos(ANGLE), load, reactive=False)
    assert load - reference == pytest.approx(100 * 2 * math.sqrt(3) / math.pi * lagging, abs=0.5)
    assert reference.std() / (load - reference).std() == pytest.approx(0.3108, abs=0.002)  # its known THD


def test_ojos_link_voltage():
    """He rounds this up to 800 V."""
    assert link_voltage_v(415 / math.sqrt(3), modulation=0.9) == pytest.approx(753, abs=0.5)


@pytest.mark.parametrize("seed", range(4))
def test_the_converter_can_make_the_waveform_whatever_its_angles(seed):
    voltage = CREST_V * np.cos(ANGLE)
    reference = reference_current(voltage, waveform(random_load(seed), ORDERS), reactive=bool(seed % 2))
    fundamental = phasors_of(voltage, ORDERS)[None, :, 0]
    sized = size_converter(fundamental, phasors_of(reference, ORDERS)[None], ORDERS, 50)
    step_s = 0.02 / SAMPLES
    assert sized.rms_a == pytest.approx(reference.std(axis=1).max())
    assert 0.5 < np.abs(reference).max() / sized.peak_a <= 1
    leg_v = voltage + sized.inductor_h * (np.roll(reference, -1, axis=1) - reference) / step_s
    assert np.abs(leg_v).max() <= sized.link_v / 2
    swing_j = np.ptp(np.cumsum((voltage * reference).sum(axis=0)) * step_s)
    lowest_v = math.sqrt(sized.link_v**2 - 2 * swing_j / sized.link_f)
    assert LINK_SAG / 10 < 1 - lowest_v / sized.link_v <= LINK_SAG


def test_aligned_angles_reach_the_peak_and_a_fast_converter_meets_the_ripple():
    injected = aligned(np.tile([0, 0, 0, 20.0, 14, 9, 7], (3, 1)), ORDERS)
    voltage = aligned(np.full((3, 1), 230.0), ORDERS[:1]).T
    sized = size_converter(voltage, injected[None], ORDERS, 50, switching_hz=50e3)
    assert sized.peak_a == pytest.approx(waveform(injected, ORDERS).max())
    assert sized.ripple_a == pytest.approx(RIPPLE * sized.peak_a)
    assert sized.rating_kva == pytest.approx(0.69 * math.hypot(20, 14, 9, 7))
