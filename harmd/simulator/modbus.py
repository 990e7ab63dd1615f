"""Serves simulated meters over Modbus TCP."""

import asyncio
import os
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from functools import partial

from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from harmd.engine.frames import Frames
from harmd.errors import RunError
from harmd.simulator.substation import Substation
from harmd.sources.modbus.codec import Codec
from harmd.sources.modbus.profile import ADDRESSES, Profile, load_profile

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
