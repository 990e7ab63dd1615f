import io
import struct
from datetime import UTC, datetime

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from harmd.sources.files.pqdif import logical, physical
from harmd.sources.files.pqdif.ids import PqdifTag as T
from harmd.sources.files.pqdif.logical import observations
from harmd.sources.files.pqdif.physical import PqdifError
from tests.sources.files.pqdif.writer import TYPES, VOLTAGE, Channel, Series, V, body, chain, records, steps


def parsed(data):
    return observations(io.BytesIO(data))


def holding(*series):
    return records([Channel("U", VOLTAGE, 1, list(series))])


SMALL = holding(steps(3, 600), Series(np.arange(3.0), V), Series(None, V, share=(0, 1)))


@given(
    raw=st.sampled_from(list(TYPES)).flatmap(
        lambda t: arrays(t, st.integers(1, 9), elements=st.integers(0, 127))
    ),
    scale=st.floats(-1e3, 1e3),
    offset=st.floats(-1e3, 1e3),
    start=st.datetimes(datetime(1972, 1, 1), datetime(2190, 1, 1)),
    name=st.text("abcé電1", min_size=1),
    compress=st.booleans(),
    embed=st.booleans(),
    random=st.randoms(use_true_random=True),
)
def test_what_is_written_is_read(raw, scale, offset, start, name, compress, embed, random):
    own = Channel(name, VOLTAGE, 5, [Series(raw, V, storage=3, scale=scale, offset=offset)])
    shared = [Series(None, V, storage=3, share=(1, 0), scale=own_scale) for own_scale in (None, 2.0)]
    channels = [Channel("shared", VOLTAGE, 1, shared), own]
    data = chain(records([own], (start, channels), shuffle=random.shuffle, embed=embed), compress)
    observation = parsed(data)[1]
    sharing, channel = observation.channels
    assert observation.start_s == pytest.approx(start.replace(tzinfo=UTC).timestamp(), abs=2e-6, rel=0)
    assert (channel.name, channel.quantity, channel.phase) == (name, "voltage", "L12")
    for series, gain in zip((*channel.series, *sharing.series), (scale, scale, 2), strict=True):
        np.testing.assert_array_equal(series.values(), raw.astype(float) * gain + offset)


@given(st.lists(st.tuples(st.integers(1, 5), st.integers(1, 900)), min_size=1, max_size=4))
def test_increments_add_up(rates):
    series = Series(np.array([len(rates), *np.ravel(rates)], "f4"), V, storage=6, scale=0.5, offset=7.0)
    each = [step for count, step in rates for _ in range(count)]
    values = parsed(chain(holding(series)))[0].channels[0].series[0].values()
    assert values.tolist() == [7 + sum(each[:n]) / 2 for n in range(len(each))]


@given(st.booleans(), st.floats(0, 1, exclude_max=True))
def test_a_file_that_is_cut_anywhere_is_refused(compress, part):
    data = chain(SMALL, compress)
    with pytest.raises(PqdifError, match="cut off"):
        parsed(data[: int(part * len(data))])


@settings(max_examples=300)
@given(st.randoms(use_true_random=True))
def test_damage_gives_a_refusal_or_series_of_their_stated_length(random):
    data = bytearray(chain(SMALL, compress=False))
    for _ in range(random.randint(1, 3)):
        at = 4 * random.randrange(len(data) // 4)
        data[at : at + 4] = random.choice([random.randbytes(4), struct.pack("<i", random.randint(-2, 300))])
    try:
        found = parsed(data)
    except PqdifError as error:
        outcomes = [str(error).startswith("record ")]
    else:
        outcomes = [len(s.values()) == s.length for o in found for c in o.channels for s in c.series]
    assert all(outcomes)


def linked(kind, offset):
    return struct.pack("<i16sBBBxii", 1, T.ChannelInstances.value, kind, 41, 0, offset, 0)


def nested(depth):
    return [(T.ChannelInstances, nested(depth - 1))] if depth else []


@pytest.mark.parametrize(
    ("written", "cause"),
    [
        ([(T.RecObservation, struct.pack("<i", 2**31 - 1))], "a count of 2,147,483,647"),
        ([(T.RecObservation, linked(3, 32) + struct.pack("<i", -1))], "a count of"),
        ([(T.RecObservation, linked(3, -8))], "points outside"),
        ([(T.RecObservation, linked(2, 30))], "lies outside"),
        ([(T.RecObservation, linked(1, 0))], "in a loop"),
        ([(T.RecObservation, body(nested(40)))], "nested over 16 deep"),
        ([(T.RecObservation, body([(T.TimeStart, "2026-03-02")]))], "not a time stamp"),
        (SMALL[2:], "refers to channel 0, but 0 channels"),
        (holding(steps(2e9, 1)), "over 4,000,000 values"),
        (holding(*[steps(4e6, 1)] * 26), "over 100,000,000 values"),
        (holding(steps(-1, 1)), "not counts and steps"),
        (holding(Series(None, V, share=(0, 0))), "in a loop"),
        (holding(Series(None, V, share=(0, 4))), "does not exist"),
    ],
)
def test_refusals_name_the_record_and_the_cause(written, cause):
    with pytest.raises(PqdifError, match=rf"^record \d: .*{cause}"):
        parsed(chain(written))


@pytest.mark.parametrize(
    ("module", "limit", "value", "cause"),
    [
        (physical, "MOST_RECORDS", 3, "over 3 records"),
        (physical, "MOST_BODY_BYTES", 500, "inflates to over"),
        (physical, "MOST_INFLATED_BYTES", 1000, "brings the inflated file"),
        (physical, "MOST_ELEMENTS", 30, "over 30 elements"),
        (logical, "MOST_FILE_VALUES", 8, "over 8 values"),
    ],
)
def test_sizes_are_bounded(monkeypatch, module, limit, value, cause):
    monkeypatch.setattr(module, limit, value)
    with pytest.raises(PqdifError, match=cause):
        parsed(chain(SMALL))


def test_a_loop_of_records_and_other_compression_are_refused():
    data = bytearray(chain(SMALL))
    second = data[40:44]
    at = int.from_bytes(second, "little") + 40
    data[at : at + 4] = second
    with pytest.raises(PqdifError, match="record 2: links back"):
        parsed(data)
    with pytest.raises(PqdifError, match="compression style 1"):
        parsed(chain(SMALL, style=1))
