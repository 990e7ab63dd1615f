"""The makers' register maps, against registers that are written out here and not by harmd's encoder."""

import asyncio
import re
import shutil
import struct

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from harmd.config.meters import ModbusMeter
from harmd.core.errors import InputError
from harmd.core.frames import Detail
from harmd.sources.modbus.codec import Codec
from harmd.sources.modbus.profile import load_profile, meter_profile, shipped_profiles
from harmd.sources.modbus.reader import MeterReader
from harmd.sources.modbus.source import ModbusSource
from tests.servers import HOST
from tests.sources.support import Gateway, readings, running, until

# By phase: the fundamental, then the 5th order. Angles are against the L1 fundamental voltage.
V_RMS = np.array([[6351.3, 95.27], [6342.9, 91.13], [6360.7, 99.41]])
I_RMS = np.array([[210.37, 31.71], [205.11, 29.93], [198.53, 33.19]])
V_DEG = np.array([[0, 40.3], [-120, 161.7], [120, -78.9]])
I_DEG = np.array([[-20.1, -65.3], [-141.3, 57.1], [99.7, 172.9]])
VOLTAGE, CURRENT = V_RMS * np.exp(1j * np.radians(V_DEG)), I_RMS * np.exp(1j * np.radians(I_DEG))
POWER = VOLTAGE * CURRENT.conj()
OWN_DEG = np.outer([0, -120, 120], [1, 5])
# Each value's number in its maker's list, laid out likewise; and what the list calls wire address 0.
LISTS = {
    "sicam-q100": [
        (V_RMS, [[1001, 1009], [1127, 1135], [1253, 1261]]),
        (I_RMS, [[1379, 1387], [1505, 1513], [1631, 1639]]),
        ((V_DEG - OWN_DEG + 180) % 360 - 180, [[4001, 4009], [4127, 4135], [4253, 4261]]),
        ((I_DEG - OWN_DEG + 180) % 360 - 180, [[4379, 4387], [4505, 4513], [4631, 4639]]),
        (np.linalg.norm(VOLTAGE - np.roll(VOLTAGE, -1, axis=0), axis=1), [217, 219, 221]),
    ],
    "pm8000": [
        (V_RMS, [[22878, 22902], [23266, 23290], [23654, 23678]]),
        (V_DEG, [[22880, 22904], [23268, 23292], [23656, 23680]]),
        (I_RMS, [[24430, 24454], [24818, 24842], [25206, 25230]]),
        (I_DEG, [[24432, 24456], [24820, 24844], [25208, 25232]]),
        (49.987, 3110),
    ],
    "umg-512": [
        (V_RMS, [[391, 399], [517, 525], [643, 651]]),
        (I_RMS, [[895, 903], [1021, 1029], [1147, 1155]]),
        (POWER.real, [[1399, 1407], [1525, 1533], [1651, 1659]]),
        (POWER.imag, [[1903, 1911], [2029, 2037], [2155, 2163]]),
        (49.987, 19050),
    ],
}
FIRST = {"sicam-q100": 1, "pm8000": 1, "umg-512": 0}
MAKES = pytest.mark.parametrize("name", LISTS)


def image(name, *more, shift=0, step=1):
    registers = np.zeros(26000, np.uint16)
    for values, numbers in [*LISTS[name], *more]:
        for value, number in zip(np.ravel(values), np.ravel(numbers), strict=True):
            at = number - FIRST[name] + shift
            registers[at : at + 2] = struct.unpack(">HH", struct.pack(">f", value))[::step]
    return registers


async def polled(name, registers, outcomes=1, **settings):
    async with Gateway({1: registers}) as gateway:
        settings = {"orders": (5,), "interval_s": 0.01, "timeout_s": 30, "port": gateway.port} | settings
        meter = ModbusMeter(name="m", host=HOST, profile=name, **settings)
        async with running(ModbusSource([MeterReader(meter, meter_profile(meter))])) as inlet:
            await until(lambda: len(inlet.batches) + len(inlet.refused) >= outcomes)
    return inlet, gateway.requests


def assert_true(frames):
    if frames.detail is Detail.PHASORS:
        np.testing.assert_allclose([frames.voltage[0], frames.current[0]], [VOLTAGE, CURRENT], rtol=1e-5)
    else:
        found = [frames.voltage[0], frames.current[0], frames.power[0]]
        np.testing.assert_allclose(found, [V_RMS, I_RMS, POWER], rtol=1e-5)


@MAKES
async def test_the_listed_registers_give_the_reading(name):
    inlet, requests = await polled(name, image(name))
    assert_true(inlet.batches[0])
    assert (inlet.batches[0].flags[0], {code for _, code, _, _ in requests}) == (0, {3})
    assert "not yet tried on hardware" in load_profile(name).description


@pytest.mark.skipif(not shutil.which("mbpoll"), reason="mbpoll is missing: install the package mbpoll")
@MAKES
async def test_mbpoll_reads_the_same_values_by_the_listed_numbers(name):
    values, numbers = LISTS[name][0]
    async with Gateway({1: image(name)}) as gateway:
        base = "" if FIRST[name] else "-0"
        options = f"-1 {base} -B -t 4:float -o 10 -r {numbers[2][1]} -p {gateway.port} {HOST}".split()
        mbpoll = await asyncio.create_subprocess_exec("mbpoll", *options, stdout=asyncio.subprocess.PIPE)
        theirs = float(re.search(rb"\]:\s+(\S+)", (await mbpoll.communicate())[0])[1])
    ours = abs((await polled(name, image(name)))[0].batches[0].voltage[0, 2, 1])
    assert [theirs, ours] == pytest.approx([values[2, 1]] * 2, rel=1e-5)


@pytest.mark.parametrize(
    ("name", "option", "registers"),
    [
        ("sicam-q100", "percent-voltages", [(100 * V_RMS[:, 1] / V_RMS[:, 0], [1009, 1135, 1261])]),
        ("umg-512", "reversed-harmonic-q", [(-POWER.imag[:, 1], [1911, 2037, 2163])]),
        ("pm8000", "listed-registers-only", []),
    ],
)
async def test_options(name, option, registers):
    inlet, _ = await polled(name, image(name, *registers), profile_options=(option,))
    assert_true(inlet.batches[0])


@pytest.mark.parametrize(
    ("name", "number", "marker"),
    [
        *(("sicam-q100", 1387, marker) for marker in (0x7F800000, 0x7F800001, 0x7F800002)),
        ("sicam-q100", 4387, 0x7F800002),
        ("pm8000", 24454, 0xFFC00000),
    ],
)
async def test_a_no_value_marker_is_a_gap_and_spoils_nothing_else(name, number, marker):
    registers = image(name)
    registers[number - 1 : number + 1] = divmod(marker, 0x10000)
    expected = CURRENT.copy()
    expected[0, 1] = np.nan
    inlet, _ = await polled(name, registers)
    np.testing.assert_allclose(inlet.batches[0].current[0], expected, rtol=1e-5)


async def test_a_meter_with_no_value_anywhere_gives_no_reading():
    inlet, _ = await polled("pm8000", np.full(26000, 0xFFC0, np.uint16))
    assert (inlet.batches, inlet.refused[0][1]) == ([], "no-value")


@MAKES
@pytest.mark.parametrize("fault", [{"shift": 1}, {"shift": -1}, {"step": -1}])
async def test_a_wrong_map_gives_no_reading_and_the_setting_that_mends_it(name, fault):
    inlet, _ = await polled(name, image(name, **fault), 2)
    key, value = (
        ("word_order", "low-first") if "step" in fault else ("address_base", FIRST[name] - fault["shift"])
    )
    assert inlet.batches == []
    assert f"set {key} = {value}" in inlet.refused[0][2].replace('"', "")
    assert_true((await polled(name, image(name, **fault), **{key: value}))[0].batches[0])


async def test_reads_are_merged_and_end_at_the_last_configured_order():
    _, requests = await polled("sicam-q100", image("sicam-q100"), orders=(3, 5))
    firsts = [number - 1 for _, numbers in LISTS["sicam-q100"][:4] for number, _ in numbers]
    assert {request[2:] for request in requests} == {(216, 6), *((first, 10) for first in firsts)}


def unbalanced_q100(zero_pct=0, unread_pct=0):
    """A bus with 2 % of negative sequence: its voltages, and the registers that differ from the list's."""
    turns = np.exp(-2j * np.pi * np.arange(3) / 3)
    first = 6350 * (turns + 0.02 * np.exp(0.7j) * turns.conj() + zero_pct / 100)
    voltage = np.stack([first * np.exp(-1j * np.angle(first[0])), VOLTAGE[:, 1]], axis=1)
    own_deg = np.outer(np.angle(voltage[:, 0], deg=True), [1, 5])
    values = abs(voltage), I_RMS, np.angle(voltage, deg=True) - own_deg, I_DEG - own_deg
    line_v = np.hypot(np.linalg.norm(voltage - np.roll(voltage, -1, axis=0), axis=1), 110 * unread_pct)
    numbers = (numbers for _, numbers in LISTS["sicam-q100"])
    return voltage, list(zip([*values, line_v], numbers, strict=True))


@pytest.mark.parametrize(("zero_pct", "unread_pct"), [(0, 0), (3, 0), (0, 5)])
async def test_the_angles_between_phases_are_solved_from_the_line_voltages(zero_pct, unread_pct):
    voltage, registers = unbalanced_q100(zero_pct, unread_pct)
    frames = (await polled("sicam-q100", image("sicam-q100", *registers)))[0].batches[0]
    zero, negative, positive = abs(np.fft.fft(frames.voltage[0, :, 0]))
    assert [100 * negative / positive, 100 * zero / positive] == pytest.approx([2, zero_pct], abs=0.02)
    np.testing.assert_allclose([frames.voltage[0], frames.current[0]], [voltage, CURRENT], rtol=2e-3)


@pytest.mark.parametrize("line_v", [[0, 0, 0], [np.nan] * 3, [11000, 11000, 6350], [10700] * 3])
async def test_without_line_voltages_that_fit_no_angle_between_phases_is_made_up(line_v):
    voltage, registers = unbalanced_q100()
    inlet, _ = await polled("sicam-q100", image("sicam-q100", *registers, (line_v, [217, 219, 221])))
    assert inlet.batches[0].detail is Detail.POWERS
    np.testing.assert_allclose(inlet.batches[0].power[0], voltage * CURRENT.conj(), rtol=1e-4)


WITH_POWERS = [name for name in shipped_profiles() if load_profile(name).detail is not Detail.MAGNITUDES]


@given(st.sampled_from(WITH_POWERS), st.sets(st.integers(2, 50), min_size=1), st.integers(0, 999))
def test_any_orders_come_back_from_the_planned_reads_alone(name, orders, seed):
    codec, frames = Codec(load_profile(name), sorted(orders)), readings(1, (1, *sorted(orders)), seed=seed)
    served, fetched = codec.encode(frames), np.zeros(codec.size, np.uint16)
    for read in codec.reads:
        assert len(read) <= 125
        assert any(read.start in span and read[-1] in span for span in codec.profile.wire_ranges)
        fetched[read.start : read.stop] = served[read.start : read.stop]
    got = codec.decode(fetched, "m", 0).frames
    power = got.voltage * got.current.conj() if got.power is None else got.power
    np.testing.assert_allclose(abs(got.voltage), abs(frames.voltage), rtol=1e-5)
    np.testing.assert_allclose(power, frames.voltage * frames.current.conj(), rtol=1e-4)


@given(st.sampled_from(shipped_profiles()), st.integers(0, 2**32 - 1), st.integers(1, 6))
def test_damaged_registers_are_refused_or_give_values_that_a_grid_could_have(name, seed, count):
    codec, rng = Codec(load_profile(name), [5, 7]), np.random.default_rng(seed)
    registers = codec.encode(readings())
    registers[rng.choice(np.concatenate(codec.reads), count)] = rng.integers(0, 0x10000, count)
    try:
        frames = codec.decode(registers, "m", 0).frames
    except InputError:
        return
    assert not (np.abs([frames.voltage, frames.current]) > 2.1e6).any()
