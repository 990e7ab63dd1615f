import asyncio
import signal
import socket
import subprocess
import sys
import time
from contextlib import asynccontextmanager

import aiomqtt
import numpy as np
import pytest
from pymodbus.client import AsyncModbusTcpClient

from harmd.clock import iso
from harmd.commands.simulate import serve
from harmd.config import load_settings
from harmd.config.meters import MqttSettings
from harmd.config.simulator import ServingOptions, SimulatorSettings
from harmd.core.errors import InputError, RunError
from harmd.core.frames import Frames
from harmd.simulator.playback import Playback, SimulatorSource
from harmd.simulator.serving import PROFILE, publish_to, serve_meters
from harmd.simulator.simulation import START, Simulation
from harmd.simulator.substation import DEFAULT_SITE
from harmd.sources.build import build_sources
from harmd.sources.modbus.codec import Codec
from harmd.sources.modbus.profile import load_profile
from tests.servers import free_port
from tests.sources.support import decode
from tests.waiting import until

HOST = "127.0.0.1"
FAST = {"speed": 1e6, "start": iso(START)}


class Collector:
    def __init__(self):
        self.batches, self.has_room = [], asyncio.Event()

    def accept(self, frames):
        self.batches.append(frames)

    def refuse(self, meter, reason, detail):
        pass  # a poll that straddles a refresh

    def report(self, source, fault):
        assert not fault

    async def room(self):
        await self.has_room.wait()


@asynccontextmanager
async def running(*coroutines):
    tasks = [asyncio.create_task(coroutine) for coroutine in coroutines]
    try:
        yield
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)
        assert all(task.cancelled() for task in tasks)


def simulate(*arguments):
    command = [sys.executable, "-m", "harmd", "simulate", "--port", free_port(), *arguments]
    return subprocess.Popen(list(map(str, command)), stderr=subprocess.PIPE, text=True)


async def test_the_source_waits_for_room_and_carries_on_after_a_restart():
    source, inlet = SimulatorSource(SimulatorSettings(**FAST), ["incomer"]), Collector()
    async with running(source.run(inlet)):
        await until(lambda: inlet.batches)
        await asyncio.sleep(0.05)
    assert len(inlet.batches) == 1
    inlet.has_room.set()
    async with running(source.run(inlet)):
        await until(lambda: inlet.batches[-1].time[-1] > START + 700)
    got = Frames.join(inlet.batches)
    np.testing.assert_array_equal(
        got.current, Simulation(DEFAULT_SITE).frames(got.time[-1] - START)[0].current
    )


def test_the_source_names_the_meters_that_it_has():
    with pytest.raises(InputError, match=r'"feeder-9".*incomer, stadium-feeder, factory-feeder'):
        SimulatorSource(SimulatorSettings(), ["feeder-9"])


@pytest.mark.virtual_time
async def test_in_real_time_no_reading_comes_from_the_future():
    before = time.time()
    (frames, *_), *_ = [batches async for batches in Playback(SimulatorSettings()).play(3)]
    assert before < frames.time[0] <= time.time() + 0.01


async def test_each_device_id_serves_its_meter_read_only():
    port, codec, readings = (
        free_port(),
        Codec(load_profile(PROFILE), DEFAULT_SITE.orders),
        Simulation(DEFAULT_SITE).frames(6),
    )
    async with (
        serve_meters(DEFAULT_SITE, HOST, port) as show,
        AsyncModbusTcpClient(HOST, port=port) as client,
    ):
        assert (await client.read_holding_registers(0, count=4)).registers == [0] * 4
        for device_id, frames in enumerate(readings, 1):
            show(frames)
            assert (await client.write_register(8, 1, device_id=device_id)).isError()
            registers = np.zeros(codec.size, np.uint16)
            for read in codec.reads + codec.clock_reads:
                reply = await client.read_holding_registers(read.start, count=len(read), device_id=device_id)
                registers[read] = reply.registers
            assert codec.time(registers) == START + 6
            got = codec.decode(registers, frames.meter, START + 6).frames
            np.testing.assert_allclose(got.current[0], frames.current[1], rtol=1e-5)
        assert (await client.read_holding_registers(0, device_id=4)).isError()


@pytest.mark.parametrize("source", ["modbus", "mqtt"])
async def test_the_written_configuration_reads_the_served_meters(source, tmp_path, request):
    path, inlet = tmp_path / "site.toml", Collector()
    broker_port = request.getfixturevalue("mosquitto").port if source == "mqtt" else None
    options = ServingOptions(
        port=free_port(), mqtt_port=broker_port, speed=10, start=iso(START), write_config=path
    )
    inlet.has_room.set()

    def clean():
        return {frames.meter: frames for frames in inlet.batches if not frames.flags.any()}

    async with running(serve(options)):
        await until(path.exists)
        settings = load_settings(path)
        async with running(*(each.run(inlet) for each in build_sources(settings))):
            await until(lambda: len(clean()) == 3)
    assert list(settings.buses) == [DEFAULT_SITE.bus]
    assert {meter.source for meter in settings.meters} == {source}
    for meter, got in clean().items():
        (sent,) = (
            each for each in Simulation(DEFAULT_SITE).frames(got.time[-1] - START) if each.meter == meter
        )
        np.testing.assert_allclose(got.current[-1], sent.current[-1], rtol=1e-5)


@pytest.mark.slow
async def test_every_reading_of_the_duration_is_published(mosquitto):
    async with aiomqtt.Client(HOST, mosquitto.port) as client:
        await client.subscribe("harmd/stadium-feeder/frame", qos=1)
        arguments = "--mqtt-port", mosquitto.port, "--speed", 1e6, "--seed", 7, "--start", iso(START)
        with simulate(*arguments, "--duration", 90) as process:
            assert await asyncio.to_thread(process.wait) == 0, process.stderr.read()
        await client.publish("harmd/stadium-feeder/frame", "end", qos=1)
        messages = []
        while (message := await anext(client.messages)).payload != b"end":
            messages.append(message)
    assert {message.qos for message in messages} == {1}
    got = Frames.join([decode("stadium-feeder", message.payload) for message in messages])
    np.testing.assert_allclose(got.current, Simulation(DEFAULT_SITE, seed=7).frames(90)[1].current)


@pytest.mark.slow
@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_stops_it_cleanly(stop, mosquitto):
    with simulate("--mqtt-port", mosquitto.port, "--speed", 1e6) as process:
        first_line = process.stderr.readline()
        process.send_signal(stop)
        rest = process.stderr.read()
    assert "serving" in first_line
    assert (process.returncode, "Traceback" in rest) == (0, False)


async def test_a_cancellation_is_never_lost_among_acknowledgements(mosquitto):
    readings = Simulation(DEFAULT_SITE).frames(3000)[0]

    async def flood():
        async with publish_to(MqttSettings(port=mosquitto.port)) as publish:
            connected.set()
            await publish(readings)

    for turns in range(12):
        connected = asyncio.Event()
        async with running(flood()):
            await connected.wait()
            for _ in range(turns):
                await asyncio.sleep(0)
                time.sleep(0.002)  # noqa: ASYNC251 (the broker answers between two turns of the loop)


async def test_a_port_in_use_is_named():
    with socket.create_server((HOST, 0)) as taken:
        port = taken.getsockname()[1]
        with pytest.raises(RunError, match=rf"{port}: Address already in use.*--port"):
            await serve(ServingOptions(port=port))


async def test_a_broker_that_stops_or_is_not_there_is_named(mosquitto, tmp_path):
    options = ServingOptions(
        port=free_port(), mqtt_port=mosquitto.port, speed=10, write_config=tmp_path / "a.toml"
    )
    serving = asyncio.create_task(serve(options))
    await until(options.write_config.exists)
    mosquitto.stop()
    with pytest.raises(RunError, match=f"lost the MQTT broker at {HOST}:{mosquitto.port}"):
        await serving
    with pytest.raises(RunError, match=f"cannot reach the MQTT broker at {HOST}:{mosquitto.port}"):
        await serve(options)


async def test_only_its_own_configuration_is_replaced(tmp_path):
    path = tmp_path / "site.toml"
    for port in (free_port(), free_port()):
        options = ServingOptions(port=port, duration=3, write_config=path, **FAST)
        await serve(options)
        assert f"port = {port}" in path.read_text()
    path.write_text("# mine")
    with pytest.raises(InputError, match="did not write it"):
        await serve(options)
    assert path.read_text() == "# mine"


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("speed", 0),
        ("speed", float("nan")),
        ("start", "noon"),
        ("start", "2026-03-02T06:00:00"),
        ("duration", 0),
        ("mqtt_host", ""),
        ("host", ""),
    ],
)
def test_a_bad_option_is_named(name, value):
    with pytest.raises(InputError, match=f"^--{name.replace('_', '-')} "):
        ServingOptions.checked(**{name: value})
