from harmd.daemon.watermark import CATCH_UP_S, BusWatermark
from tests.rows import TIME


def watermark_at(reading_time):
    return BusWatermark(["a", "b"], 300, reading_time, now=0)


def test_a_silent_bus_closes_its_open_window_once_the_lateness_is_over():
    watermark = watermark_at(TIME - 100)
    assert [watermark.expiry(now) for now in (5, 399, 400, 401, 86400)] == [None, None, TIME, None, None]


def test_a_reading_starts_the_wait_again():
    watermark = watermark_at(TIME - 100)
    watermark.expiry(400)
    watermark.heard("a", TIME + 500, now=1000)
    assert [watermark.expiry(now) for now in (1399, 1400)] == [None, TIME + 600]


def test_a_bus_that_was_never_heard_has_nothing_to_close():
    assert watermark_at(None).expiry(1e9) is None


def test_a_meter_far_behind_is_waited_for_only_briefly():
    watermark = watermark_at(TIME)
    watermark.heard("a", TIME + 200, now=0)
    assert not watermark.should_wait(0)
    watermark.heard("a", TIME + 3600, now=1)
    assert [watermark.should_wait(now) for now in (1, 2, 1 + CATCH_UP_S, 100)] == [True, True, False, False]


def test_the_wait_ends_when_the_meter_catches_up():
    watermark = watermark_at(None)
    watermark.heard("a", TIME, now=0)
    assert watermark.should_wait(0)
    watermark.heard("b", TIME, now=1)
    assert not watermark.should_wait(1)


def test_a_stamp_years_ahead_closes_no_future_window():
    watermark = watermark_at(TIME - 100)
    watermark.heard("a", TIME + 1e8, now=0)
    assert watermark.expiry(86400) == TIME


def test_a_long_dead_meter_does_not_keep_the_last_window_open():
    watermark = watermark_at(TIME)
    watermark.heard("a", TIME + 86400 - 100, now=86400)
    assert watermark.expiry(86400 + 400) == TIME + 86400
