import asyncio
import logging
import random
import struct
import time
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

from harmd.config.meters import ModbusMeter
from harmd.core.frames import Flag
from harmd.logs import REPEAT_AFTER_S, configure_logs
from harmd.sources.modbus.link import link_to
from harmd.sources.modbus.profile import load_profile
from harmd.sources.modbus.reader import MeterReader
from harmd.sources.modbus.source import ModbusSource
from tests.servers import HOST, free_port
from tests.sources.modbus.rtu_line import RtuLine
from tests.sources.support import START, Gateway, encode_registers, readings, running, until

pytestmark = pytest.mark.virtual_time

PROFILE = load_profile("harmd-g4430")
CLOCKLESS = PROFILE.model_copy(update={"clock": None})
FRAMES = readings(8)
IMAGES = [encode_registers(PROFILE, FRAMES, index) for index in range(len(FRAMES))]


def reader_for(device=1, profile=PROFILE, **settings):
    defaults = {"interval_s": 0.01, "timeout_s": 30, "orders": (5, 7), "profile": "given"}
    return MeterReader(
        ModbusMeter(name=f"m{device}", host=HOST, device_id=device, **defaults | settings), profile
    )


def polling(port, *readers):
    readers = readers or [reader_for()]
    for reader in readers:
        reader.meter = reader.meter.model_copy(update={"port": port})
    return running(ModbusSource(readers))


def assert_is_reading(frames, index):
    np.testing.assert_allclose(frames.voltage[0], FRAMES.voltage[index], rtol=1e-6)
    np.testing.assert_allclose(frames.current[0], FRAMES.current[index], rtol=1e-6)


async def test_meters_share_a_connection_and_each_reading_comes_once_with_its_own_time():
    async with (
        Gateway({1: IMAGES[0], 2: IMAGES[1]}) as gateway,
        polling(gateway.port, reader_for(1), reader_for(2)) as inlet,
    ):
        await until(lambda: len(gateway.requests) > 30)
        gateway.devices[1] = IMAGES[2]
        await until(lambda: len(inlet.batches) == 3)
    assert (inlet.times("m1"), inlet.times("m2")) == ([START, START + 6], [START + 3])
    assert_is_reading(inlet.batches[-1], 2)
    assert (gateway.connections, inlet.refused) == (1, [])


@pytest.mark.parametrize(("refreshes", "flags"), [(1, 0), (3, Flag.TORN)])
async def test_reads_across_a_refresh_are_repeated_and_at_last_flagged(refreshes, flags):
    coming = IMAGES[1 : refreshes + 1]

    class Refreshing(Gateway):
        async def answer(self, device, code, address, count):
            if address > 100 and coming:
                self.devices[1] = coming.pop(0)
            return await super().answer(device, code, address, count)

    async with Refreshing({1: IMAGES[0]}) as gateway, polling(gateway.port) as inlet:
        await until(lambda: START + 3 * refreshes in inlet.times("m1"))
    assert (inlet.batches[0].flags[0], inlet.batches[-1].flags[0]) == (flags, 0)
    assert_is_reading(inlet.batches[-1], refreshes)


async def test_without_a_clock_readings_carry_the_hosts_ticks():
    profile, began = CLOCKLESS.model_copy(update={"function_code": 4}), time.time()
    async with (
        Gateway({1: IMAGES[0]}) as gateway,
        polling(gateway.port, reader_for(profile=profile, interval_s=0.125)) as inlet,
    ):
        await until(lambda: sum(stamp % 0.125 == 0 for stamp in inlet.times("m1")) >= 2)
    assert all(a < b for a, b in pairwise([began, *inlet.times("m1")]))
    assert {code for _, code, _, _ in gateway.requests} == {4}


async def test_a_meter_that_is_absent_at_first_or_restarts_is_found():
    port = free_port()
    async with polling(port, reader_for(timeout_s=1)) as inlet:
        await until(lambda: inlet.refused)
        for index in range(2):
            async with Gateway({1: IMAGES[index]}, port):
                await until(lambda index=index: len(inlet.batches) > index)
    assert inlet.refused[0][1] == "unreachable"
    assert inlet.times("m1") == [START, START + 3]


@pytest.mark.parametrize(
    ("reply", "reason", "advice"),
    [
        (b"\x83\x02", "rejected", "address_base"),
        (b"\x83\x0b", "timeout", "did not answer the gateway"),
        (b"\x03\x02\x00\x01", "malformed", "sent 1"),
        (b"\x03\x08" + bytes(8), "no-value", "no reading yet"),
    ],
)
async def test_a_bad_reply_is_refused_and_polling_goes_on(reply, reason, advice):
    class Faulty(Gateway):
        async def answer(self, *request):
            return reply if len(self.requests) == 1 else await super().answer(*request)

    async with Faulty({1: IMAGES[0]}) as gateway, polling(gateway.port) as inlet:
        await until(lambda: inlet.batches)
    ((_, given, detail),) = inlet.refused
    assert given == reason
    assert advice in detail
    assert_is_reading(inlet.batches[0], 0)


@pytest.mark.parametrize("reply", [b"\x03", b"\x03\x08" + b"\x42" * 7, b"\x04\x08" + b"\x42" * 8])
async def test_a_reply_that_is_cut_short_or_of_another_function_gives_no_registers(reply):
    class Faulty(Gateway):
        async def answer(self, *request):
            return reply if len(self.requests) == 1 else await super().answer(*request)

    async with Faulty({1: IMAGES[0]}) as gateway, polling(gateway.port, reader_for(timeout_s=0.3)) as inlet:
        await until(lambda: inlet.batches)
    assert (gateway.requests[1], gateway.connections) == (gateway.requests[0], 2)
    assert_is_reading(inlet.batches[0], 0)


async def test_a_late_reply_lands_nowhere():
    class Late(Gateway):
        async def answer(self, *request):
            if len(self.requests) == 2:
                await until(lambda: inlet.refused)
                return bytes([3, 2 * request[3]]) + b"\x42" * 2 * request[3]
            return await super().answer(*request)

    async with Late({1: IMAGES[0]}) as gateway, polling(gateway.port, reader_for(timeout_s=0.5)) as inlet:
        await until(lambda: inlet.batches)
    assert inlet.refused[0][1] == "timeout"
    assert_is_reading(inlet.batches[0], 0)


async def test_others_are_read_while_a_dead_meter_is_tried_again():
    def read_during_a_retry():
        tries = [index for index, request in enumerate(gateway.requests) if request[0] == 2]
        timeouts = sum(meter == "m2" for meter, _, _ in inlet.refused)
        return len(tries) > timeouts >= 1 and len(gateway.requests) > tries[-1] + 4

    async with (
        Gateway({1: IMAGES[0]}) as gateway,
        polling(gateway.port, reader_for(1, CLOCKLESS), reader_for(2, timeout_s=0.4)) as inlet,
    ):
        await until(read_during_a_retry)
    assert {fault[:2] for fault in inlet.refused} == {("m2", "timeout")}


async def test_a_busy_meter_is_asked_again_and_loses_no_reading():
    chance, refusals = random.Random(1), []

    class Busy(Gateway):
        async def answer(self, *request):
            if chance.random() < 0.2:
                refusals.append(request)
                return b"\x83\x06"
            return await super().answer(*request)

    async with (
        Busy({1: IMAGES[0]}) as gateway,
        polling(gateway.port, reader_for(profile=CLOCKLESS, interval_s=1)) as inlet,
    ):
        await until(lambda: len(inlet.batches) >= 15)
    assert len(refusals) > 5
    assert (inlet.refused, set(np.diff(inlet.times("m1")))) == ([], {1})


class DropsItsOldest(Gateway):
    async def serve(self, reader, writer):
        for oldest in self.writers:
            oldest.transport.abort()
        self.writers.clear()
        await super().serve(reader, writer)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [DropsItsOldest, Gateway])
async def test_a_dead_meter_costs_the_others_no_poll_on_a_gateway_with_one_connection(kind):
    readers = [reader_for(device, CLOCKLESS, interval_s=1, timeout_s=2) for device in (1, 2, 3)]
    async with (
        kind({1: IMAGES[0], 3: IMAGES[1]}, most_connections=1) as gateway,
        polling(gateway.port, *readers) as inlet,
    ):
        await until(lambda: inlet.refused)
        since = time.time() + 1  # its first silence is waited out
        await until(lambda: len(inlet.refused) > 4)
        gateway.devices[2] = IMAGES[2]
        await until(lambda: inlet.times("m2"))
    assert {meter for meter, _, _ in inlet.refused} == {"m2"}
    for meter in ("m1", "m3"):
        assert set(np.diff([stamp for stamp in inlet.times(meter) if stamp > since])) == {1}


async def test_late_replies_take_one_line_of_the_log_and_then_a_count(capsys, monkeypatch):
    class Stale(Gateway):
        async def answer(self, *request):
            for writer in self.writers:  # the reply to a request that is long forgotten
                writer.write(struct.pack(">HHHB", 60_000 + len(self.requests), 0, 5, 1) + b"\x03\x02\0\0")
            return await super().answer(*request)

    monkeypatch.setattr(logging.getLogger(), "handlers", [])
    configure_logs()
    async with Stale({1: IMAGES[0]}) as gateway:
        for _ in range(2):
            async with polling(gateway.port):
                gateway.requests.clear()
                await until(lambda: len(gateway.requests) > 20)
            await asyncio.sleep(REPEAT_AFTER_S)
    first, second = capsys.readouterr().err.splitlines()
    assert "transaction_id" in first
    assert "0x" not in first + second
    assert "times so far" in second


async def test_a_dead_meter_comes_back_behind_a_gateway_that_allows_one_connection():
    async with Gateway({1: IMAGES[0]}, most_connections=1) as gateway:
        readers = reader_for(1, timeout_s=0.3), reader_for(2, timeout_s=0.3)
        async with polling(gateway.port, *readers) as inlet:
            await until(lambda: inlet.refused)
            gateway.devices[2] = IMAGES[1]
            await until(lambda: inlet.times("m2"))
    assert inlet.times("m2") == [START + 3]


@pytest.mark.parametrize("fault", [{"word_order": "low-first"}, {"address_base": -1}])
async def test_a_wrong_map_gives_a_likely_cause_and_no_reading(fault):
    async with (
        Gateway({1: IMAGES[0]}) as gateway,
        polling(gateway.port, reader_for(profile=CLOCKLESS.model_copy(update=fault))) as inlet,
    ):
        await until(lambda: len(inlet.refused) >= 2)
    assert not inlet.batches
    assert inlet.refused[0][1] == "implausible"
    assert next(iter(fault)) in inlet.refused[0][2]


async def test_an_outage_is_passed_on_once_the_map_is_proven():
    async with Gateway({1: IMAGES[0]}) as gateway, polling(gateway.port) as inlet:
        await until(lambda: inlet.batches)
        gateway.devices[1] = encode_registers(PROFILE, FRAMES, 1, frequency_hz=0)
        await until(lambda: len(inlet.batches) == 2)
    assert not inlet.refused


async def test_requests_keep_the_pause():
    asked = []

    class Timing(Gateway):
        async def answer(self, *request):
            asked.append(time.monotonic())
            return await super().answer(*request)

    async with Timing({1: IMAGES[0]}) as gateway:
        reader = reader_for(pause_s=0.05, port=gateway.port)
        link = link_to(reader.meter)
        await reader.read(link, 0)
        link.close()
        await asyncio.sleep(0)
    assert min(np.diff(asked)) > 0.045


async def test_a_slow_meter_moves_to_a_connection_of_its_own(monkeypatch):
    monkeypatch.setattr("harmd.sources.modbus.source.SLOW_S", 0.05)
    overtaken = []

    class Slow(Gateway):
        async def answer(self, device, *request):
            if device == 2 and not inlet.times("m2"):
                await asyncio.sleep(0.06)
            elif device == 2:  # now it answers only once the other meter has been read again
                seen = len(inlet.times("m1"))
                await until(lambda: len(inlet.times("m1")) > seen + 1)
                overtaken.append(request)
            return await super().answer(device, *request)

    async with (
        Slow({1: IMAGES[0], 2: IMAGES[1]}) as gateway,
        polling(gateway.port, reader_for(1, CLOCKLESS), reader_for(2)) as inlet,
    ):
        await until(lambda: overtaken)
    assert inlet.refused == []


async def test_frozen_values_are_refused_until_they_move_but_a_dead_bus_is_not(monkeypatch):
    monkeypatch.setattr("harmd.sources.modbus.reader.FROZEN_S", 0)
    dead = replace(FRAMES, voltage=0 * FRAMES.voltage, current=0 * FRAMES.current)
    async with (
        Gateway({1: IMAGES[0]}) as gateway,
        polling(gateway.port, reader_for(profile=CLOCKLESS)) as inlet,
    ):
        await until(lambda: inlet.refused)
        assert len(inlet.batches) == 1
        gateway.devices[1] = encode_registers(PROFILE, dead)
        await until(lambda: len(inlet.batches) > 4)
    assert {reason for _, reason, _ in inlet.refused} == {"frozen"}
    assert not inlet.batches[-1].voltage.any()


@pytest.mark.parametrize("framing", ["tcp", "rtu"])
async def test_a_meter_misses_no_poll_while_its_neighbours_come_change_and_go(framing):
    class Slow(RtuLine if framing == "rtu" else Gateway):
        async def answer(self, device, code, address, count):
            await asyncio.sleep(0.01)
            return await super().answer(device, code, address, count)

    def line(*devices, **settings):
        same = {"profile": CLOCKLESS, "port": gateway.port, "framing": framing, "interval_s": 1}
        return ModbusSource([reader_for(1, **same), *(reader_for(n, **same | settings) for n in devices)])

    gateway = Slow(dict.fromkeys((1, 2, 3), IMAGES[0]))
    async with gateway.over("tcp") if framing == "rtu" else gateway:
        source = line(2)
        async with running(source) as inlet:
            for number, wanted in enumerate([line(2, 3), line(2, interval_s=2), line(3), line()] * 3):
                await asyncio.sleep(4 - time.time() % 1 + 0.005 + 0.01 * number)  # in the midst of the polls
                assert source.adapt_to(wanted)
            removed_at = time.time()
            await asyncio.sleep(5)
    times = inlet.times("m1")
    assert len(times) > 45
    assert set(np.diff(times)) == {1}
    assert all(0 < len(inlet.times(meter)) < len(times) for meter in ("m2", "m3"))
    assert max(inlet.times("m3")) < removed_at
    assert (gateway.connections, inlet.refused) == (1, [])
    assert not source.adapt_to(ModbusSource([reader_for(framing="tcp" if framing == "rtu" else "rtu")]))
