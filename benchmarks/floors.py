"""The least that a program can do to get the readings. Each runs in a process of its own, without harmd."""

import asyncio
import json
from ctypes import c_long

import aiomqtt
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from pymodbus.client import AsyncModbusTcpClient


def subscribe(host: str, port: int, topics: list[str], in_flight: int, count: c_long) -> None:
    """Runs `json.loads` on each message, on harmd's terms with the broker. Subscribing sets `count` to 0."""
    properties = Properties(PacketTypes.CONNECT)
    properties.ReceiveMaximum = in_flight

    async def listen() -> None:
        async with aiomqtt.Client(
            host, port, protocol=aiomqtt.ProtocolVersion.V5, properties=properties
        ) as client:
            await client.subscribe([(topic, 1) for topic in topics])
            count.value = 0
            async for message in client.messages:
                json.loads(message.payload)
                count.value += 1

    asyncio.run(listen())


def poll(host: str, port: int, devices: list[int], reads: list[range], interval_s: float) -> None:
    """Makes the reads of each device in turn, once in each interval, and does nothing with the replies."""

    async def ask() -> None:
        loop = asyncio.get_running_loop()
        async with AsyncModbusTcpClient(host, port=port) as client:
            while True:
                await asyncio.sleep(-loop.time() % interval_s)
                for device in devices:
                    for read in reads:
                        await client.read_holding_registers(read.start, count=len(read), device_id=device)

    asyncio.run(ask())
