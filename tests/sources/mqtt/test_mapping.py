import gzip
import json
from pathlib import Path

import aiomqtt
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from harmd.config import load_settings
from harmd.config.meters import FieldMapping, MqttMeter, MqttSettings
from harmd.core.errors import InputError
from harmd.core.frames import Detail, Frames
from harmd.sources.mqtt.mapping import Mapper
from harmd.sources.mqtt.payload import encode
from harmd.sources.mqtt.source import DEEPEST_NESTING, MqttSource, RefusedError, TokenBucket, unwrap
from tests.servers import HOST
from tests.sources.support import START, decode_many, readings, running, until

BASE = {"name": "x", "time": "t", "phases": ["a"], "v_rms": "v{order}", "i_rms": "i{order}"}
RECORD = {"t": START, "v1": 230, "v5": 4, "i1": 10, "i5": 2}
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text('[]{}"\\a', max_size=4),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from([*RECORD, "[", '"']), inner),
    max_leaves=8,
)


def mapped(message, **keys):
    return decode_many("m", [json.dumps(message).encode()], Mapper(FieldMapping(**BASE | keys), {}).parse)


async def through_example(name, port, published, count):
    settings = load_settings(Path(__file__).parents[3] / f"config/{name}.toml")
    source = MqttSource(settings.mqtt.model_copy(update={"port": port}), settings.meters)
    async with running(source) as inlet, aiomqtt.Client(HOST, port, timeout=60) as client:
        await until(source.subscribed.is_set)
        for topic, payload in published:
            await client.publish(topic, payload, qos=2)
        await until(lambda: inlet.refused or sum(map(len, inlet.batches)) == count)
    assert not inlet.refused
    return [Frames.join([b for b in inlet.batches if b.meter == meter.name]) for meter in settings.meters]


async def test_the_telegraf_example_reads_single_records_and_batches(mosquitto):
    def record(name, time_ms, amperes):
        fields = {"u1_h1": 6350, "u1_h1_deg": 0, "u2_h5": 61.2, "u2_h5_deg": 90}
        fields |= {"i2_h5": amperes, "i2_h5_deg": -90}
        return {"name": "modbus", "tags": {"name": name}, "fields": fields, "timestamp": time_ms}

    batch = [record("stadium", 1772431200500, 3), record("pump", 1, 9), record("incomer", 1772431203500, 8)]
    sent = [record("incomer", 1772431200500, 7), {"metrics": batch}]
    published = [("telegraf/gw1/modbus", json.dumps(message)) for message in sent]
    incomer, feeder = await through_example("telegraf", mosquitto.port, published, 3)
    assert (incomer.time.tolist(), incomer.orders.tolist()) == ([START + 0.5, START + 3.5], [1, 5])
    np.testing.assert_allclose(incomer.current[:, 1, 1], [-7j, -8j])
    np.testing.assert_allclose([feeder.voltage[0, 1, 1], feeder.current[0, 1, 1]], [61.2j, -3j])
    assert np.isnan(feeder.voltage[0, 2]).all()


async def test_the_pqopen_example_reads_gzipped_lists_by_order(mosquitto):
    data = {
        f"{q}{n}_H_rms": [base * n + h for h in range(51)]
        for q, base in (("U", 1000), ("I", 100))
        for n in (1, 2, 3)
    }
    message = {"type": "aggregated_data", "interval_sec": 10, "timestamp": START, "data": data | {"Freq": 50}}
    payload = gzip.compress(json.dumps(message).encode())
    published = [(f"dt/pqopen/device-{n}/agg_data/gjson", payload) for n in (1, 2)]
    _, feeder = await through_example("pqopen", mosquitto.port, published, 2)
    assert (feeder.detail, feeder.orders.tolist()) == (Detail.MAGNITUDES, list(range(1, 51)))
    assert feeder.voltage[0, :, 4].tolist() == [1005, 2005, 3005]
    assert feeder.current[0, :, 0].tolist() == [101, 201, 301]


@pytest.mark.parametrize(
    ("unit", "stamp"),
    [
        ("s", START),
        ("ms", START * 1e3),
        ("us", START * 1e6),
        ("ns", int(START) * 10**9),
        ("s", "2026-03-02T06:00:00Z"),
    ],
)
def test_units_of_time(unit, stamp):
    assert mapped(RECORD | {"t": stamp}, time_unit=unit)[0][0].time.tolist() == [START]


def test_percentages_scales_powers_and_the_flag():
    keys = {
        "holds": "percent",
        "v_scale": 10,
        "i_scale": 3,
        "p_w": "p{order}",
        "q_var": "q{order}",
        "flag": "f",
    }
    (frames,), _ = mapped(RECORD | {"p5": 1, "q5": -2, "f": "dip"}, **keys)
    np.testing.assert_allclose([frames.voltage[0, 0], frames.current[0, 0]], [[2300, 92], [30, 0.6]])
    assert (frames.power[0, 0, 1], frames.flags[0]) == (30 - 60j, 1)


def test_offsets_padding_dots_and_chosen_orders():
    message = {"t": START, "v": [230, 1, 3], "i.01": 10, "i.02": 5, "i.03": 2}
    (frames,), _ = mapped(message, v_rms="v.{order-1}", i_rms=r"i\.{order:02}", orders=[3])
    assert (frames.voltage.tolist(), frames.current.tolist()) == ([[[230, 3]]], [[[10, 2]]])


def test_records_of_one_time_make_one_reading():
    (frames,), faults = mapped([{"t": START, "v1": 230}, {"t": START, "i1": 10}, {"t": START, "other": 1}])
    assert (frames.voltage.tolist(), frames.current.tolist(), faults) == ([[[230]]], [[[10]]], [])


@pytest.mark.parametrize(
    ("record", "cause"),
    [
        ([RECORD | {"t": START * 1000}], 'time_unit = "s"'),
        ([RECORD | {"t": None}], 'has no "t"'),
        ([RECORD | {"t": "2026-03-02T06:00:00"}], "no zone"),
        ([RECORD | {"v5": "4"}], '"v5" is not a number'),
        ([RECORD | {"v5": True}], '"v5" is not a number'),
        ([RECORD | {"v5": 10**400}], "absurdly large"),
        ([RECORD | {"i5": -1}], "negative"),
        ([{"t": START}], 'none of the fields of mapping "x", such as "v1"'),
        ([{"t": START, "v1": 230}], 'no i_rms, such as "i1"'),
        ([RECORD, RECORD | {"v5": 5}], 'disagree on "v5"'),
    ],
)
def test_a_wrong_record_is_named_and_spares_its_batch(record, cause):
    batches, (fault,) = mapped([*record, RECORD | {"t": START + 3}])
    assert cause in fault
    assert Frames.join(batches).time.tolist() == [START + 3]


def test_a_batch_has_a_limit():
    assert mapped([{}] * 1001) == ([], ["the message has 1001 records, and the limit is 1000"])


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"v_rms": "v"}, "expected a path"),
        ({"v_rms": "v{order}{phse}"}, "expected a path"),
        ({"v_rms": "i{order}"}, "same path"),
        ({"v_deg": "a{order}"}, "both v_deg and i_deg"),
        ({"phases": ["a", "b"]}, "v_rms needs {phase}"),
    ],
)
def test_a_wrong_mapping_is_refused(keys, cause):
    with pytest.raises(ValueError, match=cause):
        FieldMapping(**BASE | keys)


def test_an_unknown_mapping_and_meters_that_would_read_the_same_records():
    settings = MqttSettings(mapping=[BASE | {"name": "telegraf"}])
    with pytest.raises(InputError, match='Did you mean "telegraf"'):
        MqttSource(settings, [MqttMeter(name="a", topic="t", mapping="telegraph")])
    with pytest.raises(InputError, match="share the topic"):
        MqttSource(settings, [MqttMeter(name=n, topic="t", mapping="telegraf", where={n: "1"}) for n in "ab"])


@given(st.sets(st.integers(2, 50), max_size=5), st.integers(1, 3), st.integers(0, 99))
def test_both_parsers_give_back_any_reading(orders, phases, seed):
    frames = readings(2, sorted({1, *orders}), phases, seed)
    keys = {name: f"{name}.{{phase}}.{{order}}" for name in ("v_rms", "i_rms", "v_deg", "i_deg")}
    own, records = [encode(frames, index) for index in range(2)], []
    for message in map(json.loads, own):
        tables = {
            name: [dict(zip(message["orders"], row, strict=True)) for row in message[name]] for name in keys
        }
        records.append({"t": message["time"], **tables})
    for (back,), faults in (decode_many("m", own), mapped(records, phases=list("012")[:phases], **keys)):
        assert not faults
        for field in ("time", "orders", "voltage", "current"):
            np.testing.assert_allclose(getattr(back, field), getattr(frames, field), rtol=1e-12)


@given(st.dictionaries(st.sampled_from([*RECORD, "f"]), JSON, max_size=2), JSON)
def test_any_json_gives_sound_readings_or_faults(fields, anything):
    batches, faults = mapped(RECORD | fields, flag="f", records="v5")
    assert batches or faults or fields.get("v5") == []
    for frames in batches + mapped(anything)[0]:
        assert np.isfinite(frames.time).all()
        assert not (frames.voltage.real < 0).any()
        assert not np.isinf(frames.current).any()


def depth(value):
    if not isinstance(value, list | dict):
        return 0
    return 1 + max(map(depth, value.values() if isinstance(value, dict) else value), default=0)


@given(JSON, st.booleans())
def test_the_nesting_limit_is_exact_whatever_the_strings_hold(value, packed):
    spare = DEEPEST_NESTING - depth(value)
    text = b"[" * spare + json.dumps(value).encode() + b"]" * spare
    pack = gzip.compress if packed else bytes
    assert unwrap(pack(text), 9999) == text
    with pytest.raises(RefusedError, match="nested"):
        unwrap(pack(b"[" + text + b"]"), 9999)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_the_size_limit_is_exact(pack):
    assert len(unwrap(pack(b" " * 1024), 1024)) == 1024
    with pytest.raises(RefusedError, match="over 1 KiB"):
        unwrap(pack(b" " * 1025), 1024)


def test_the_rate_limit_allows_a_burst_and_recovers_but_saves_no_more():
    allowance = TokenBucket(2, 0)
    for now, allowed in ((0, 20), (1, 2), (1000, 20)):
        for _ in range(allowed):
            allowance.spend(now)
        with pytest.raises(RefusedError, match="over 2 messages a second"):
            allowance.spend(now)
