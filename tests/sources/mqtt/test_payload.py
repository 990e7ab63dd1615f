import json
import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from harmd.core.errors import InputError
from harmd.core.frames import Detail, Flag, Frames
from harmd.sources.mqtt import payload as mqtt_payload
from harmd.sources.mqtt.payload import encode, parse_own
from tests.sources.support import START, decode, decode_many, readings

BASE = {"time": "2026-03-02T06:00:00Z", "orders": [1, 5], "v_rms": [[230, 4]], "i_rms": [[10, 2]]}
ANGLES = {"v_deg": [[0, 90]], "i_deg": [[180, -90]]}
POWERS = {"p_w": [[2000, -3]], "q_var": [[100, 5]]}


def message(**fields):
    return json.dumps(BASE | fields).encode()


def test_the_three_forms():
    phasors, powers, magnitudes = (decode("m", message(**form)) for form in (ANGLES, POWERS, {}))
    assert [f.detail for f in (phasors, powers, magnitudes)] == [
        Detail.PHASORS,
        Detail.POWERS,
        Detail.MAGNITUDES,
    ]
    np.testing.assert_allclose([phasors.voltage[0, 0], phasors.current[0, 0]], [[230, 4j], [-10, -2j]])
    assert powers.power.tolist() == [[[2000 + 100j, -3 + 5j]]]
    assert (magnitudes.current.tolist(), magnitudes.time.tolist()) == ([[[10, 2]]], [START])


@pytest.mark.parametrize("gap", [None, float("nan")])
def test_what_was_not_measured_is_a_gap_but_zero_needs_no_angle(gap):
    frames = decode("m", message(v_rms=[[230, gap]], v_deg=[[0, 9]], i_rms=[[0, 2]], i_deg=[[gap, gap]]))
    np.testing.assert_equal(abs(frames.voltage[0, 0]), [230, np.nan])
    np.testing.assert_equal(abs(frames.current[0, 0]), [0, np.nan])


def test_angles_that_are_all_null_leave_the_powers():
    assert decode("m", message(v_deg=[[None, None]], i_deg=[None], **POWERS)).detail is Detail.POWERS


@pytest.mark.parametrize(
    ("flag", "bits"), [(1, 1), (2, 1), (True, 1), ("dip", 1), (0, 0), ("0", 0), (None, 0)]
)
def test_the_instruments_flag(flag, bits):
    assert decode("m", message(flag=flag)).flags[0] == bits


@pytest.mark.parametrize("time", [START, int(START), "2026-03-02T07:00:00+01:00"])
def test_times(time):
    assert decode("m", message(time=time)).time[0] == START


def test_orders_are_sorted_and_those_out_of_range_left_out():
    frames = decode("m", message(orders=[5, 0, 63, 1], v_rms=[[4, -1, 1, 230]], i_rms=[[2, 0, 0, 10]]))
    assert (frames.orders.tolist(), frames.voltage.tolist()) == ([1, 5], [[[230, 4]]])


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"time": "2026-03-02T06:00:00"}, "no zone"),
        ({"time": START * 1000}, "unit of time"),
        ({"time": 86400}, "outside 1971 to 2199"),
        ({"orders": [5, 5]}, "none repeated"),
        ({"orders": [], "v_rms": [[]], "i_rms": [[]]}, "orders must"),
        ({"v_rms": [[230]]}, "v_rms has 1 values for 2 orders"),
        ({"v_rms": [[230, 4]] * 4}, "1 to 3 phases"),
        ({"v_rms": [[230, "4"]]}, "v_rms"),
        ({"v_deg": [[0, 0]]}, "i_deg needs"),
        ({"i_rms": [[10, -2]]}, "negative"),
        ({"i_rms": [[10, 1e300]]}, "absurdly large"),
    ],
)
def test_a_malformed_message_is_named_and_spares_its_neighbours(fields, cause):
    batches, (fault,) = decode_many("m", [message(), message(**fields), message()])
    assert cause in fault
    assert len(Frames.join(batches)) == 2


@pytest.mark.parametrize("extra", [{}, ANGLES, POWERS])
def test_meters_that_are_decoded_together_get_their_own_readings_and_faults(extra):
    def sent(volts, **fields):
        return message(**extra, time=START + abs(volts), v_rms=[[volts, 4]], flag=volts == 4, **fields)

    waiting = {
        "a": [sent(1), sent(2)],
        "b": [sent(-1)],
        "c": [sent(3), sent(-2), b"{", sent(4)],
        "d": [sent(5, orders=[1, 7]), sent(6, orders=[7, 7])],
        "e": [sent(7)],
    }
    batches, faults = mqtt_payload.decode(mqtt_payload.Messages(*each, parse_own) for each in waiting.items())
    assert sorted(fault.meter for fault in faults) == ["b", "c", "c", "d"]
    assert [(f.meter, (f.time - START).tolist()) for f in batches] == [
        ("a", [1, 2]),
        ("c", [3, 4]),
        ("d", [5]),
        ("e", [7]),
    ]
    for frames in batches:
        (alone,), _ = decode_many(frames.meter, waiting[frames.meter])
        np.testing.assert_allclose(np.abs(frames.voltage[:, 0, 0]), frames.time - START)
        for field in ("orders", "voltage", "current", "flags", "power"):
            np.testing.assert_array_equal(getattr(frames, field), getattr(alone, field))


def test_deep_nesting_is_refused():
    with pytest.raises(InputError):
        decode("m", b'{"other":' + b"[" * 100_000)


def test_a_round_trip_in_one_batch():
    frames = readings(4)
    frames.flags[2], frames.voltage[1, 2, 1] = Flag.EVENT, np.nan
    (back,), faults = decode_many("m", [encode(frames, index) for index in range(4)])
    for field in ("time", "orders", "voltage", "current", "flags"):
        np.testing.assert_allclose(getattr(back, field), getattr(frames, field), rtol=1e-12)
    assert not faults


VALUES = st.recursive(st.none() | st.integers() | st.floats() | st.text(max_size=3), st.lists, max_leaves=6)


@given(st.dictionaries(st.sampled_from([*BASE, *ANGLES, *POWERS, "flag"]), VALUES, max_size=2), st.binary())
def test_every_message_is_either_a_reading_or_a_fault(fields, noise):
    batches, faults = decode_many("m", [message(**fields), noise, message()[:40] + noise])
    assert sum(map(len, batches)) + len(faults) == 3


def test_the_manuals_message_is_a_reading():
    manual = (Path(__file__).parents[3] / "docs/mqtt.md").read_text()
    frames = decode("m", re.search(r"```json\n(.*?)```", manual, re.S)[1].encode())
    assert (frames.detail, frames.voltage.shape) == (Detail.PHASORS, (1, 3, 2))
