import numpy as np
import pytest

from harmd.daemon.series import StampSeries

START = 1_700_000_000.0


def followed(stamps, arrivals=None):
    """A series that got each stamp at its own time, unless `arrivals` says otherwise."""
    series = StampSeries()
    for stamp, now in zip(stamps, stamps if arrivals is None else arrivals, strict=True):
        series.add([START + stamp], now)
    series.judge(now + 3600)
    return series


@pytest.mark.parametrize("period_s", [0.2, 3, 600])
@pytest.mark.parametrize("jitter", [0, 0.1, 0.25, 0.45])
def test_jitter_is_no_gap(period_s, jitter):
    ticks = np.arange(3000) + np.random.default_rng(1).uniform(-jitter, jitter, 3000)
    assert followed((period_s * ticks).tolist()).gaps == 0


def test_one_stamp_off_its_time_is_no_gap():
    stamps = list(range(200))
    stamps[50], stamps[100] = 50.9, 99.1
    assert followed(stamps).gaps == 0


@pytest.mark.parametrize("period_s", [0.2, 3, 600])
@pytest.mark.parametrize("lost_part", [0.01, 0.2])
def test_every_lost_reading_is_counted_through_jitter(period_s, lost_part):
    rng = np.random.default_rng(2)
    ticks = np.flatnonzero(rng.random(2000) > lost_part)
    series = followed((period_s * (ticks + rng.uniform(-0.02, 0.02, len(ticks)))).tolist())
    assert (series.gaps, series.missing) == ((np.diff(ticks) > 1).sum(), (np.diff(ticks) - 1).sum())


def test_readings_out_of_order_and_repeats_leave_no_gap():
    stamps = [*range(50), 52, 53, 50, 51, 51, 40, *range(54, 100)]
    assert followed(stamps, range(len(stamps))).gaps == 0


def test_a_garbled_stamp_hides_no_gap_and_makes_none():
    stamps = [*range(50), 5e9, *range(50, 80), *range(83, 100)]
    series = followed(stamps, range(len(stamps)))
    assert (series.gaps, series.missing) == (1, 3)


def test_a_meter_that_slows_down_is_followed():
    series = followed([*range(100), *range(100, 1000, 10), *range(1010, 1100, 10)])
    assert series.gaps == 4 + 1


def test_a_clock_that_was_set_back_is_followed():
    stamps = [*range(5000, 5100), *range(100), *range(102, 150)]
    series = followed(stamps, range(len(stamps)))
    assert (series.gaps, series.missing) == (1, 2)
    assert not series.is_stuck(len(stamps))
