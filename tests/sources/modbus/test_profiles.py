"""The maps here follow real meters' layouts, and their registers are written by address, not encoded."""

import struct
import tomllib
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from harmd.core.errors import InputError
from harmd.core.frames import Flag
from harmd.sources.modbus.codec import Cells, Codec, plan_reads
from harmd.sources.modbus.profile import Cell, Coding, Profile, load_profile
from tests.sources.support import START, encode_registers, readings

JANITZA = """
address_base = 0
clock = { address = 4, type = "int32", holds = "present-time" }
event = { address = 19712, type = "int64" }
frequency = { address = 19050 }
v_rms = [{ orders = [1, 63], addresses = [391, 517, 643] }]
i_rms = [{ orders = [1, 63], addresses = [895, 1021, 1147] }]
p_w = [{ orders = [1, 63], addresses = [1399, 1525, 1651] }]
q_var = [{ orders = [1, 63], addresses = [1903, 2029, 2155] }]
"""
PM8000 = """
address_base = 1
ranges = [[22876, 25581]]
angle_reference = "L1"
v_rms = [{ orders = [1, 63], addresses = [22878, 23266, 23654], stride = 6 }]
v_angle = [{ orders = [1, 63], addresses = [22880, 23268, 23656], stride = 6 }]
i_rms = [{ orders = [1, 63], addresses = [24430, 24818, 25206], stride = 6 }]
i_angle = [{ orders = [1, 63], addresses = [24432, 24820, 25208], stride = 6 }]
"""
ACUVIM = """
address_base = 0
type = "uint16"
no_value = [0xFFFF]
v_rms = [
  { orders = [1, 1], addresses = [0x4002, 0x4004, 0x4006], type = "float32", holds = "total-rms" },
  { orders = [2, 31], addresses = [0x4062, 0x4084, 0x40A6], scale = 0.01, holds = "percent" },
  { orders = [32, 63], addresses = [0x4500, 0x4520, 0x4540], scale = 0.01, holds = "percent" },
]
i_rms = [
  { orders = [1, 1], addresses = [0x4012, 0x4014, 0x4016], type = "float32", holds = "total-rms" },
  { orders = [2, 31], addresses = [0x40C8, 0x40E9, 0x410A], scale = 0.01, holds = "percent" },
]
"""
SICAM = """
address_base = 1
ranges = [[1001, 1756], [4001, 4756]]
angle_reference = "own-phase"
v_rms = [
  { orders = [1, 1], addresses = [1001, 1127, 1253] },
  { orders = [2, 63], addresses = [1003, 1129, 1255], holds = "percent" },
]
i_rms = [{ orders = [1, 63], addresses = [1379, 1505, 1631] }]
v_angle = [{ orders = [1, 63], addresses = [4001, 4127, 4253] }]
i_angle = [{ orders = [1, 63], addresses = [4379, 4505, 4631] }]
"""


def profile_of(text, **changes):
    return Profile.model_validate(tomllib.loads(text) | changes)


def read(profile, floats, words=(), orders=(5,)):
    """Decodes a meter holding these values by wire address, from the planned reads alone."""
    meter, codec = np.zeros(65536, np.uint16), Codec(profile, orders)
    for address, value in floats.items():
        meter[address : address + 2] = struct.unpack(">HH", struct.pack(">f", value))
    for address, word in dict(words).items():
        meter[address] = word
    fetched = np.full(codec.size, 0xBEEF, np.uint16)
    for span in codec.reads:
        fetched[span.start : span.stop] = meter[span.start : span.stop]
    return codec.decode(fetched, "m", START).frames


def test_powers_and_the_event_register():
    frames = read(profile_of(JANITZA), {399: 60, 903: 7, 1407: -300, 1911: 200}, {19715: 4})
    assert (frames.voltage[0, 0, 1], frames.current[0, 0, 1], frames.power[0, 0, 1]) == (60, 7, -300 + 200j)
    assert frames.flags[0] == Flag.EVENT


def test_interleaved_angles_listed_from_one():
    frames = read(profile_of(PM8000), {22901: 60, 22903: 90, 24453: 7, 24455: 180})
    np.testing.assert_allclose([frames.voltage[0, 0, 1], frames.current[0, 0, 1]], [60j, -7])


def test_percentages_of_a_fundamental_found_from_the_total_rms():
    frames = read(profile_of(ACUVIM), {0x4012: 130}, {0x40C8 + 3: 2500, 0x40C8 + 5: 3333, 0x4062 + 3: 0xFFFF})
    np.testing.assert_allclose(frames.current[0, 0], [120, 30], rtol=1e-4)
    assert np.isnan(frames.voltage[0, 0, 1])


def test_angles_against_each_phase_and_a_signalling_nan():
    frames = read(profile_of(SICAM), {1126: 6000, 1134: 1, 4134: 10}, {1386: 0x7F80, 1387: 1})
    np.testing.assert_allclose(abs(frames.voltage[0, 1]), [6000, 60])
    np.testing.assert_allclose(np.angle(frames.voltage[0, 1], deg=True), [-120, 130])  # 10 - 5 * 120
    assert np.isnan(frames.current[0, 0, 1])


@pytest.mark.parametrize(
    ("changes", "first", "third", "degrees"),
    [
        ({"angle_reference": "common"}, 20, 70, 10),
        ({"angle_convention": "sine"}, 0, 10, -170),
        ({"angle_unit": "radians"}, 0, np.pi / 2, 90),
    ],
)
def test_angle_conventions(changes, first, third, degrees):
    frames = read(profile_of(PM8000, **changes), {22877: 1, 22879: first, 22889: 1, 22891: third}, orders=[3])
    np.testing.assert_allclose(np.angle(frames.voltage[0, 0], deg=True), [0, degrees], atol=1e-4)


@pytest.mark.parametrize(
    ("coding", "words", "value"),
    [
        (("float32", "high-first", False, ()), [0x4248, 0], 50),
        (("float32", "low-first", False, ()), [0, 0x4248], 50),
        (("float32", "low-first", True, ()), [0, 0x4842], 50),
        (("float64", "high-first", False, ()), [0x4049, 0, 0, 0], 50),
        (("int32", "low-first", False, ()), [0xFFFE, 0xFFFF], -2),
        (("uint16", "high-first", False, ()), [0xFFFF], 65535),
        (("uint16", "high-first", False, (0xFFFF,)), [0xFFFF], np.nan),
        (("int16", "high-first", False, (-32768,)), [0x8000], np.nan),
        (("int32", "high-first", False, (0x80000000,)), [0x8000, 0], np.nan),
    ],
)
def test_codings_both_ways(coding, words, value):
    cells, written = Cells([Cell(0, Coding(*coding), 1)]), np.zeros(len(words), np.uint16)
    np.testing.assert_equal(cells.read(np.array(words, np.uint16)), [value])
    cells.write(written, np.array([value]))
    assert written.tolist() == words


@pytest.mark.parametrize("phases", [1, 2, 3])
@pytest.mark.parametrize("text", [JANITZA, PM8000, ACUVIM, SICAM], ids=["powers", "angles", "totals", "own"])
def test_encode_is_the_inverse_of_decode(text, phases):
    profile, frames = profile_of(text), readings(phases=phases)
    frames.current[..., 0] = 200
    back = Codec(profile, [5, 7], phases).decode(encode_registers(profile, frames), "m", START).frames
    expected = np.array([frames.voltage, frames.current])
    tolerance = 0.4 if text is ACUVIM else 0.01  # its steps are 0.01 % of the fundamental
    np.testing.assert_allclose(
        [back.voltage, back.current], expected if profile.v_angle else abs(expected), atol=tolerance
    )
    if profile.p_w:
        np.testing.assert_allclose(back.power, frames.voltage * frames.current.conj(), rtol=1e-6)


def test_harmds_own_map_is_as_documented():
    frames, profile = readings(), load_profile("harmd-g4430")
    image = encode_registers(profile, frames, frequency_hz=60).astype(">u2").tobytes()
    assert struct.unpack_from(">QIf", image) == (START * 1000, 0, 60)
    current = frames.current[0, 1, 1]
    assert struct.unpack_from(">ff", image, 2 * (24 + 24 * 4)) == pytest.approx(
        (abs(current), np.angle(current, True))
    )
    assert (len(image), len(Codec(profile).reads), len(Codec(profile, [5]).reads)) == (2 * 1208, 10, 1)


@given(st.sets(st.integers(0, 299), min_size=1), st.integers(4, 125), st.booleans())
def test_reads_cover_each_number_whole_and_stay_in_bounds(slots, largest, documented):
    cells = [Cell(2 * slot, Coding("float32", "high-first", False, ()), 1) for slot in slots]
    reads = plan_reads(cells, largest, [range(200), range(200, 600)] if documented else [])
    assert all(any(cell.address in span and cell.end - 1 in span for span in reads) for cell in cells)
    assert all(len(span) <= largest for span in reads)
    if documented:
        assert not any(199 in span and 200 in span for span in reads)
        assert all(b.stop - a.start > largest or a.start < 200 <= b.start for a, b in pairwise(reads))
    else:
        assert sum(map(len, reads)) == 2 * len(cells)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("address_base = 1", "address_base = 1\nword_ordr = 1", "word_ordr: unknown key"),
        ("address_base = 1", "", "address_base: missing"),
        ("address_base = 1", "address_base = 40001", "check address_base"),
        ("address_base = 1", "address_base =", "line 2"),
        ('angle_reference = "own-phase"', "", "need an angle_reference"),
        ("[1379, 1505, 1631]", "[1379, 1504, 1631]", "i_rms L1 order 63 and i_rms L2 order 1 overlap"),
        ("[1379, 1505, 1631]", "[1379, 1505]", "i_rms needs 3 addresses"),
        ("4631", "4633", "outside the ranges"),
        ("[2, 63]", "[1, 63]", "v_rms #2: percentages start at order 2"),
        ("i_angle", "p_w", "give both or neither"),
    ],
)
def test_a_wrong_profile_names_its_file_and_fault(tmp_path, old, new, cause):
    (path := tmp_path / "mine.toml").write_text(SICAM.replace(old, new))
    with pytest.raises(InputError, match=f"mine.toml.*{cause}"):
        load_profile(path)


def test_a_misspelt_name_gets_a_suggestion():
    with pytest.raises(InputError, match='Did you mean "harmd-g4430"'):
        load_profile("harmd-g4403")
