from dataclasses import replace

import numpy as np
import pytest

from harmd.core.frames import Frames
from harmd.core.spectrum import Spectrum
from harmd.simulator.simulation import START, Simulation
from harmd.simulator.substation import Dip
from tests.engine.running import SITE, attribute

ALONE = SITE.bus.model_copy(update={"parties": SITE.bus.parties[1:2]})


def spectra(frames):
    return [Spectrum.unpack(row.spectrum) for row in attribute(ALONE, [frames]).surveys]


def rms(values):
    return np.sqrt((np.abs(values) ** 2).mean(axis=0))


@pytest.mark.slow
@pytest.mark.parametrize("period_s", [0.2, 1, 3, 60])
def test_a_spectrum_is_the_mean_of_its_windows_own_readings(period_s):
    frames = Simulation(replace(SITE, period_s=period_s)).frames(1200)[1]
    _, found = spectra(frames)
    own = frames[frames.time > START + 600.01]
    power = own.voltage * own.current.conj()
    assert (found.seconds, found.period_s) == pytest.approx((600, period_s), rel=1e-4)
    assert found.v_rms == pytest.approx(rms(own.voltage), rel=1e-6)
    assert found.i_rms == pytest.approx(rms(own.current), rel=1e-6)
    assert found.power == pytest.approx(power.mean(axis=0), rel=1e-6)
    assert found.outflow == pytest.approx((power.real < 0).mean(axis=0), abs=1e-3)
    assert found.i1 == pytest.approx(own.current[..., 0].mean(axis=0), rel=1e-6)
    assert found.neutral_a == pytest.approx(rms(own.current.sum(axis=1)), rel=1e-6)
    if period_s > 3:
        assert not len(found.short_i_a)
        return
    short = rms(own.current.reshape(200, -1, *own.current.shape[1:]).swapaxes(0, 1))
    assert found.short_i_a[-1, :, :-1] == pytest.approx(short.max(axis=0), rel=1e-3)
    together = np.linalg.norm(short[..., 1:], axis=2)
    assert found.short_i_a[2, :, -1] == pytest.approx(np.median(together, axis=0), rel=0.02)
    assert found.short_v_pct[:, :, 0] == pytest.approx(100)


def test_readings_off_the_grid_count_once_each():
    time, power = START + 37.8 + 4.186 * np.arange(59), np.random.default_rng(1).normal(0, 15, (59, 1, 1))
    ones = np.ones(power.shape)
    (found,) = spectra(Frames.from_magnitudes("stadium-feeder", time, [5], 20 * ones, 7 * ones, power + 99j))
    assert found.power[0, 0] == pytest.approx(power.mean() + 99j)
    assert np.isnan(found.v1).all()


def test_a_dip_is_left_out():
    (found,) = spectra(Simulation(replace(SITE, events=(Dip(200, 30, 50),))).frames(600)[1])
    assert 540 < found.seconds < 570
    assert (found.v_rms[:, 0] > 0.99 * SITE.bus.phase_voltage_v).all()


def test_a_damaged_spectrum_is_refused():
    (row,) = attribute(ALONE, [Simulation(SITE).frames(600)[1]]).surveys
    with pytest.raises(ValueError, match="cannot be read"):
        Spectrum.unpack(row.spectrum[:-9])
