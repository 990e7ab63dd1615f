"""An inlet that keeps what it is given, and a Modbus server that can misbehave."""

import asyncio
import contextlib
import struct
import time
from functools import lru_cache

import numpy as np

from harmd.core.errors import InputError
from harmd.core.frames import Frames
from harmd.sources.modbus.codec import Codec
from harmd.sources.mqtt import payload as mqtt_payload
from harmd.sources.mqtt.payload import parse_own

START = 1_772_431_200.0


class Collector:
    def __init__(self):
        self.batches, self.refused, self.faults = [], [], {}
        self.open = asyncio.Event()
        self.open.set()

    def accept(self, frames):
        self.batches.append(frames)

    def refuse(self, meter, reason, detail):
        self.refused.append((meter, reason, detail))

    def report(self, source, fault):
        self.faults[source] = fault

    async def room(self):
        await self.open.wait()

    def times(self, meter):
        return [time for batch in self.batches if batch.meter == meter for time in batch.time.tolist()]


@contextlib.asynccontextmanager
async def running(source):
    inlet = Collector()
    task = asyncio.create_task(source.run(inlet))
    try:
        yield inlet
    finally:
        task.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await task


async def until(condition, limit_s=60):
    deadline = time.monotonic() + limit_s
    while not condition():
        assert time.monotonic() < deadline, "the condition never came true"
        await asyncio.sleep(0.005)


def readings(count=1, orders=(1, 5, 7), phases=3, seed=0):
    """Random harmonics on a balanced fundamental, three seconds apart."""
    rng, shape = np.random.default_rng(seed), (2, count, phases, len(orders))
    voltage, current = rng.uniform(1, 60, shape) * np.exp(2j * np.pi * rng.random(shape))
    voltage[..., 0] = 6350 * np.exp(-2j * np.pi * np.arange(phases) / phases)
    return Frames.from_phasors("m", START + 3 * np.arange(count), orders, voltage, current)


class Gateway:
    """Modbus TCP written from the specification. `devices` holds registers by id; other ids are silent."""

    def __init__(self, devices, port=0, most_connections=99):
        self.devices, self.port, self.most_connections = devices, port, most_connections
        self.requests, self.connections, self.writers = [], 0, set()

    async def __aenter__(self):
        self.server = await asyncio.start_server(self.serve, "127.0.0.1", self.port)
        self.port = self.server.sockets[0].getsockname()[1]
        return self

    async def __aexit__(self, *_):
        self.server.close()
        for writer in self.writers:
            writer.close()

    async def answer(self, device, code, address, count):
        if device not in self.devices:
            return None
        words = self.devices[device][address : address + count]
        if len(words) < count:
            return bytes([code | 0x80, 2])
        return bytes([code, 2 * count]) + words.astype(">u2").tobytes()

    async def serve(self, reader, writer):
        self.connections += 1
        self.writers.add(writer)
        admitted = len(self.writers) <= self.most_connections
        with contextlib.closing(writer), contextlib.suppress(asyncio.IncompleteReadError, OSError):
            while admitted:
                transaction, _, _, *request = struct.unpack(">HHHBBHH", await reader.readexactly(12))
                self.requests.append(tuple(request))
                if reply := await self.answer(*request):
                    writer.write(struct.pack(">HHHB", transaction, 0, len(reply) + 1, request[0]) + reply)
        self.writers.discard(writer)


def decode_many(meter, payloads, parse=parse_own):
    batches, faults = mqtt_payload.decode([mqtt_payload.Messages(meter, payloads, parse)])
    return batches, [fault.detail for fault in faults]


def decode(meter, payload):
    batches, faults = decode_many(meter, [payload])
    if faults:
        raise InputError(faults[0])
    return batches[0]


def encode_registers(profile, frames, reading=0, frequency_hz=50):
    """One reading as a meter with this profile would serve it, indexed by wire address from 0."""
    return _codec(profile, min(frames.voltage.shape[1], profile.phases)).encode(frames, reading, frequency_hz)


@lru_cache(maxsize=32)
def _codec(profile, phases):
    return Codec(profile, phases=phases)
