"""Offers simulated readings as real meters do: in registers over Modbus TCP, or published to a broker."""

import asyncio
import os
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from functools import partial

import aiomqtt
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from harmd.config.meters import MqttSettings
from harmd.core.errors import RunError
from harmd.core.frames import Frames
from harmd.simulator.substation import Substation
from harmd.sources.contract import honour_cancellation
from harmd.sources.modbus.codec import Codec
from harmd.sources.modbus.profile import ADDRESSES, Profile, load_profile
from harmd.sources.mqtt.payload import encode

PROFILE = "harmd-g4430"


def device_ids(substation: Substation) -> dict[str, int]:
    return {meter.name: number for number, meter in enumerate(substation.meters, 1)}


@asynccontextmanager
async def serve_meters(
    substation: Substation, host: str, port: int, profile: Profile | None = None
) -> AsyncIterator[Callable[[Frames], None]]:
    """Gives a function that shows a batch's last reading in its meter's registers. They are read-only."""
    profile = profile or load_profile(PROFILE)
    codec, ids = Codec(profile), device_ids(substation)
    size = min(max([codec.size, *(span.stop for span in profile.wire_ranges)]), ADDRESSES)
    shown = {meter: [0] * size for meter in ids}

    def show(frames: Frames) -> None:
        registers = codec.encode(frames, -1, substation.frequency_hz).tolist()
        shown[frames.meter][: len(registers)] = registers

    async def refresh(
        meter: str, function: int, first: int, address: int, count: int, registers: list[int], values: object
    ) -> None:
        registers[address : address + count] = shown[meter][address : address + count]

    block = SimData(0, count=size, datatype=DataType.REGISTERS, readonly=True)
    devices = [SimDevice(number, [block], action=partial(refresh, meter)) for meter, number in ids.items()]
    server = ModbusTcpServer(devices, address=(host, port))
    await _listen(server, host, port)
    try:
        yield show
    finally:
        await server.shutdown()  # type: ignore[no-untyped-call]


async def _listen(server: ModbusTcpServer, host: str, port: int) -> None:
    """pymodbus does not say why it cannot listen, so the address is tried first."""
    try:
        (await asyncio.get_running_loop().create_server(asyncio.Protocol, host, port)).close()
        await server.serve_forever(background=True)
    except (OSError, RuntimeError, UnicodeError) as error:
        number = getattr(error, "errno", None) or 0  # negative for a name that does not resolve
        cause = os.strerror(number) if number > 0 else str(error)
        raise RunError(
            f"cannot serve Modbus on {host}:{port}: {cause}. Choose another --port or --host."
        ) from None


def topic(meter: str) -> str:
    return f"harmd/{meter}/frame"


@asynccontextmanager
async def publish_to(broker: MqttSettings) -> AsyncIterator[Callable[[Frames], Awaitable[None]]]:
    """Gives a function that publishes a batch at QoS 1, and returns once the broker has it all."""
    password = broker.password.get_secret_value() if broker.password else None
    client = aiomqtt.Client(
        broker.host, broker.port, username=broker.username, password=password, timeout=broker.timeout_s
    )

    async def publish(frames: Frames) -> None:
        for reading in range(len(frames)):
            await client.publish(topic(frames.meter), encode(frames, reading), qos=1)
            honour_cancellation()

    failure = "cannot reach"
    try:
        async with client:
            failure = "lost"
            yield publish
    except (aiomqtt.MqttError, UnicodeError) as error:
        raise RunError(
            f"{failure} the MQTT broker at {broker.host}:{broker.port}: {error}. "
            "Check that it is running, and check --mqtt-host and --mqtt-port. "
            "If it wants a login, give --mqtt-username and HARMD_MQTT__PASSWORD."
        ) from None
