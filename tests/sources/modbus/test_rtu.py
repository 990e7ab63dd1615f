"""Modbus RTU, through a TCP connection and on a serial port."""

import asyncio
import struct
import time

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from harmd.config.meters import ModbusMeter
from harmd.core.errors import InputError
from harmd.sources.modbus.link import find_reply, with_crc
from harmd.sources.modbus.profile import load_profile
from harmd.sources.modbus.reader import MeterReader
from harmd.sources.modbus.source import ModbusSource
from tests.sources.modbus.rtu_line import RtuLine, sealed
from tests.sources.support import encode_registers, readings, running, until

pytestmark = pytest.mark.virtual_time

PROFILE = load_profile("sicam-q100")  # its reads are all of one length, so replies cannot be told apart
FRAMES = readings(2)
IMAGES = {device: encode_registers(PROFILE, FRAMES, device - 1) for device in (1, 2)}
MEDIA = pytest.mark.parametrize("medium", ["tcp", "serial"])
WORDS = st.lists(st.integers(0, 0xFFFF), min_size=1, max_size=125)


def reader_at(place, device=1, **settings):
    settings = {"interval_s": 0.01, "timeout_s": 30, "orders": (5, 7), "profile": "given"} | place | settings
    return MeterReader(ModbusMeter(name=f"m{device}", device_id=device, **settings), PROFILE)


def polling(*readers):
    return running(ModbusSource(readers))


def assert_all_true(inlet):
    for frames in inlet.batches:
        index = int(frames.meter[1:]) - 1
        np.testing.assert_allclose(frames.voltage[0], FRAMES.voltage[index], rtol=1e-5)
        np.testing.assert_allclose(frames.current[0], FRAMES.current[index], rtol=1e-5)


def reply_of(device, words):
    return sealed(struct.pack(f">BBB{len(words)}H", device, 3, 2 * len(words), *words))


@MEDIA
async def test_two_meters_on_one_line(medium):
    line = RtuLine(IMAGES)
    async with line.over(medium) as place, polling(reader_at(place, 1), reader_at(place, 2)) as inlet:
        await until(lambda: len(inlet.times("m1")) > 1 and len(inlet.times("m2")) > 1)
    assert_all_true(inlet)
    assert inlet.refused == []
    assert line.connections <= 1


@MEDIA
async def test_an_echo_and_noise_before_a_reply_are_passed_over(medium):
    class Noisy(RtuLine):
        def on_the_wire(self, request, reply):
            return request + b"\x00\xff\x01\x03" + reply

    async with Noisy(IMAGES).over(medium) as place, polling(reader_at(place)) as inlet:
        await until(lambda: inlet.batches)
    assert_all_true(inlet)
    assert inlet.refused == []


@MEDIA
@pytest.mark.parametrize("late", [1, 2, 5])
async def test_a_reply_that_comes_after_the_next_request_is_not_taken_for_its_answer(medium, late):
    class Late(RtuLine):
        async def answer(self, *request):
            if len(self.requests) == late:
                await until(lambda: len(self.requests) > late)
            return await super().answer(*request)

    async with Late(IMAGES).over(medium) as place, polling(reader_at(place, timeout_s=0.2)) as inlet:
        await until(lambda: len(inlet.batches) > 1)
    assert_all_true(inlet)
    assert {reason for _, reason, _ in inlet.refused} == {"timeout"}


@MEDIA
async def test_a_damaged_reply_is_no_reading(medium):
    class Damaging(RtuLine):
        def on_the_wire(self, request, reply):
            return reply[:4] + bytes([reply[4] ^ 1]) + reply[5:] if len(self.requests) == 2 else reply

    async with Damaging(IMAGES).over(medium) as place, polling(reader_at(place, timeout_s=0.2)) as inlet:
        await until(lambda: inlet.batches)
    assert_all_true(inlet)
    assert inlet.refused[0][1] == "timeout"


@MEDIA
async def test_a_dead_meter_leaves_the_line_to_the_others_and_comes_back(medium):
    line = RtuLine({1: IMAGES[1]})
    async with (
        line.over(medium) as place,
        polling(reader_at(place, 1), reader_at(place, 2, timeout_s=0.2)) as inlet,
    ):
        await until(lambda: len(inlet.refused) >= 2 and len(inlet.times("m1")) > len(inlet.refused))
        line.devices[2] = IMAGES[2]
        await until(lambda: inlet.times("m2"))
    assert_all_true(inlet)
    assert {fault[:2] for fault in inlet.refused} == {("m2", "timeout")}


@MEDIA
async def test_an_exception_is_explained(medium):
    async with RtuLine({1: IMAGES[1][:2000]}).over(medium) as place, polling(reader_at(place)) as inlet:
        await until(lambda: inlet.refused)
    assert (inlet.refused[0][1], inlet.batches) == ("rejected", [])
    assert "illegal address" in inlet.refused[0][2]


@MEDIA
async def test_requests_keep_the_pause(medium):
    asked = []

    class Timing(RtuLine):
        async def answer(self, *request):
            asked.append(time.monotonic())
            return await super().answer(*request)

    async with Timing(IMAGES).over(medium) as place, polling(reader_at(place, pause_s=0.03)):
        await until(lambda: len(asked) > 4)
    assert min(np.diff(asked)) > 0.028


async def test_a_serial_port_that_is_missing_is_named(tmp_path):
    async with polling(reader_at({"serial_port": str(tmp_path / "ttyUSB0")})) as inlet:
        await until(lambda: inlet.refused)
    assert inlet.refused[0][1] == "unreachable"
    assert "ttyUSB0" in inlet.refused[0][2]


async def test_a_serial_server_that_drops_the_connection_is_found_again():
    line = RtuLine(IMAGES)
    async with line.over("tcp") as place, polling(reader_at(place)) as inlet:
        await until(lambda: inlet.batches)
        next(iter(line.writers)).close()
        await asyncio.sleep(0)
        seen = len(inlet.batches)
        await until(lambda: line.connections == 2 and len(inlet.batches) > seen + 1)
    assert_all_true(inlet)


def test_meters_on_one_line_need_one_baud_rate():
    place = {"serial_port": "unopened"}
    with pytest.raises(InputError, match="same baud"):
        ModbusSource([reader_at(place, 1, baud=9600), reader_at(place, 2)])


def test_the_crc_of_a_well_known_request():
    assert with_crc(bytes.fromhex("01030000000a")).hex() == "01030000000ac5cd"


@given(st.integers(1, 247), WORDS, st.binary(max_size=40), st.binary(max_size=40))
def test_a_reply_is_found_among_any_bytes(device, words, before, after):
    assert list(find_reply(before + reply_of(device, words) + after, device, 3, len(words))) == words


@given(WORDS, st.integers(0, 10**6))
def test_a_reply_that_is_cut_short_or_has_a_wrong_bit_is_not_found(words, where):
    reply = bytearray(reply_of(1, words))
    assert find_reply(bytes(reply[: where % len(reply)]), 1, 3, len(words)) is None
    reply[where // 8 % len(reply)] ^= 1 << where % 8
    assert find_reply(bytes(reply), 1, 3, len(words)) is None


@given(WORDS)
def test_a_reply_to_another_request_is_not_found(words):
    reply, count = reply_of(1, words), len(words)
    for asked in ((2, 3, count), (1, 4, count), (1, 3, count % 125 + 1)):
        assert find_reply(reply, *asked) is None


def test_registers_that_spell_an_exception_are_not_one_while_the_reply_is_still_coming():
    words = struct.unpack(">4H", sealed(b"\x01\x83\x02") + bytes(3))
    reply = reply_of(1, words)
    assert [find_reply(reply[:end], 1, 3, 4) for end in range(len(reply))] == [None] * len(reply)
    assert find_reply(reply, 1, 3, 4) == words
