import tracemalloc

import numpy as np
import pytest

from harmd.core.frames import Detail, Flag, Frames
from harmd.waveform.phasors import actual_frequency_hz, phasors_over
from harmd.waveform.readings import EventThresholds, Framer, mains_hz
from harmd.waveform.samples import Connection, SampleBlock, Samples, Tap, UnevenError, pieces
from tests.waveform.records import CURRENT, VOLTAGE, assert_true, six, wave

SIX = Connection("m", (Tap(0), Tap(1), Tap(2)), (Tap(3), Tap(4), Tap(5)))


def framed(values, rate_hz=3200, nominal_hz=50, declared_v=230):
    half = len(values) // 2
    return Framer(nominal_hz, EventThresholds(declared_v)).frames(
        Samples("m", 1000, rate_hz, values[:half], values[half:])
    )


def streamed(blocks, size):
    framer = Framer(50, EventThresholds(230))
    return (framer.frames(SIX.samples(piece, 0), piece.opens, piece.closes) for piece in pieces(blocks, size))


def from_stamps(time_s, values, size=10_000):
    blocks = (
        SampleBlock(time_s[at : at + 999], values[:, at : at + 999]) for at in range(0, len(time_s), 999)
    )
    return Frames.join([frames for frames in streamed(blocks, size) if frames])


@pytest.mark.parametrize(
    ("nominal_hz", "frequency_hz", "drift_hz_s"),
    [
        (50, 49.5, 0),
        (50, 49.93, 0),
        (50, 50, 0),
        (50, 50.5, 0),
        (50, 49.5, 0.05),
        (50, 50.5, -0.05),
        (60, 59.4, 0),
        (50, 43, 0),
        (50, 57, 0),
    ],
)
def test_every_order_is_within_half_a_percent_and_a_degree(nominal_hz, frequency_hz, drift_hz_s):
    truth = {
        h: (230 if h == 1 else 23 / h if h % 2 else 0.23) * np.exp(1j * (h - 1) ** 2) for h in range(1, 50)
    }
    time_s = np.arange(12_800) / 12_800
    voltage = wave(truth, frequency_hz * time_s + drift_hz_s * time_s**2 / 2, phases=1)
    frames = framed(np.concatenate([voltage, -voltage / 10]), 12_800, nominal_hz)
    assert len(frames) == int(frequency_hz / (nominal_hz / 5))
    for values in (frames.voltage, frames.current * -10):
        ratio = values[:, 0, :49] / list(truth.values())
        assert np.abs(np.abs(ratio) - 1).max() < 0.005
        assert np.abs(np.angle(ratio, deg=True)).max() < 1
    assert not frames.flags.any()


def test_noise_and_an_interharmonic_do_not_break_the_lock():
    time_s = np.arange(25_600) / 12_800
    voltage = wave({1: 230, 49: 2.3}, 49.7 * time_s) + wave({1: 2.3}, 183 * time_s)
    voltage += np.random.default_rng(1).normal(0, 0.05, voltage.shape)
    frames = framed(np.concatenate([voltage, voltage]), 12_800)
    assert np.abs(np.abs(frames.voltage[:, :, 48]) / 2.3 - 1).max() < 0.005


def test_a_reading_is_stamped_at_the_end_of_ten_actual_cycles():
    frames = framed(six(np.arange(3200) / 3200, 50.4))
    assert frames.time == pytest.approx(1000 + np.arange(1, 6) * 10 / 50.4, abs=2e-6)
    assert frames.orders.tolist() == list(range(1, 29))
    assert_true(frames)


def test_phasors_are_cosines_from_the_start_of_their_window():
    values = six(np.arange(1000) / 3200, 49.2)
    samples = Samples("m", 0, 3200, values[:3], values[3:])
    assert actual_frequency_hz(samples, 50) == pytest.approx(49.2, abs=1e-4)
    voltage, current = phasors_over(samples, 0.1, 49.2, 3, 7)
    turn = np.exp(2j * np.pi * (0.13 + 4.92))
    assert (voltage[0, 0, 0], current[0, 0, 4]) == pytest.approx((230 * turn, CURRENT[5] * turn**5), rel=1e-4)


@pytest.mark.parametrize(("cycles", "whole"), [(1.4, 1), (2, 2), (4, 4), (9.6, 9)])
def test_a_short_record_uses_its_whole_cycles(cycles, whole):
    frames = framed(six(np.arange(round(cycles * 12_800 / 49.6)) / 12_800, 49.6), 12_800)
    assert frames.time == pytest.approx([1000 + whole / 49.6], abs=1e-5)
    assert_true(frames, within=5e-3)


def test_less_than_a_cycle_gives_nothing():
    assert framed(six(np.arange(50) / 3200)) is None


@pytest.mark.parametrize(
    ("level", "flagged"), [(0.5, True), (0, True), (1.3, True), (0.85, True), (0.96, False)]
)
def test_an_event_of_half_a_cycle_flags_its_window(level, flagged):
    values = six(np.arange(3200) / 3200, 50)
    values[1, 1500:1532] *= level
    assert framed(values).flags.tolist() == [0, 0, Flag.EVENT * flagged, 0, 0]


@pytest.mark.parametrize("declared_v", [230, None])
def test_a_trip_is_flagged_to_the_end(declared_v):
    values = six(np.arange(6400) / 3200, 50)
    values[:, 1500:] = np.random.default_rng(2).normal(0, 0.1, (6, 4900))
    frames = framed(values, declared_v=declared_v)
    assert frames.flags.tolist() == [0, 0] + [Flag.EVENT] * (len(frames) - 2)
    assert_true(frames[:2])


def test_a_load_step_is_no_event():
    values = six(np.arange(3200) / 3200)
    values[:3, 1500:] *= 0.97
    values[3:, 1500:] *= 30
    assert not framed(values).flags.any()


def test_a_missing_sample_is_a_gap_in_its_channel_and_window_alone():
    values = six(np.arange(3200) / 3200)
    values[0, 1500] = np.nan
    frames = framed(values)
    assert np.argwhere(np.isnan(frames.voltage[:, :, 0])).tolist() == [[2, 0]]
    assert frames.current[:, 0, 4] == pytest.approx([CURRENT[5]] * 5, rel=1e-3)


def test_currents_alone_have_no_angles():
    values = six(np.arange(1500) / 3200)
    values[:3] = np.nan
    frames = framed(values)
    assert frames.detail is Detail.MAGNITUDES
    assert frames.current[:, :, 4] == pytest.approx(np.full((2, 3), 8), rel=1e-3)


@pytest.mark.parametrize(("frequency_hz", "found"), [(49, 50), (60.5, 60), (55, None), (0, None)])
def test_the_mains_frequency_is_told_from_the_samples(frequency_hz, found):
    voltage = wave(VOLTAGE, frequency_hz * np.arange(300) / 3200) * bool(frequency_hz)
    assert mains_hz(Samples("m", 0, 3200, voltage, voltage)) == found


def test_windows_run_on_without_a_seam_from_piece_to_piece():
    time_s = np.arange(40_000) / 3200
    frames = from_stamps(time_s, six(time_s))
    assert frames.time == pytest.approx(np.arange(1, 63) * 10 / 50.1, abs=5e-6)
    assert_true(frames, within=1e-4)


@pytest.mark.parametrize("digits", [6, 4, 3])
def test_rounded_stamps_are_taken_as_even(digits):
    time_s = np.arange(20_000) / 3200
    assert_true(from_stamps(np.round(time_s, digits), six(time_s)), within=1e-3)


@pytest.mark.parametrize("lost", [1, 700])
def test_no_window_spans_lost_samples(lost):
    time_s = np.delete(np.arange(20_000) / 3200, np.arange(9000, 9000 + lost))
    frames = from_stamps(time_s, six(time_s))
    assert len(frames) == 14 + int((11_000 - lost) / 3200 * 5.01)
    assert_true(frames, within=1e-3)


def test_a_wandering_rate_is_resampled():
    time_s = np.cumsum(1 + 0.004 * np.sin(np.arange(4000) / 150)) / 3200
    assert_true(from_stamps(time_s, six(time_s)), within=1e-3)


def test_stamps_too_rough_to_use_are_refused():
    time_s = np.cumsum(np.random.default_rng(3).uniform(0, 2, 4000)) / 3200
    with pytest.raises(UnevenError, match="too uneven"):
        from_stamps(time_s, six(time_s))


def test_memory_does_not_grow_with_the_record():
    second = six(np.arange(3200) / 3200, 50)

    def peak(seconds):
        tracemalloc.start()
        blocks = (SampleBlock(at + np.arange(3200) / 3200, second) for at in range(seconds))
        assert sum(len(frames) for frames in streamed(blocks, 10_000)) == 5 * seconds
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert peak(100) < 1.3 * peak(20)
