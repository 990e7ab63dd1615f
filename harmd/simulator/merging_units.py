"""Offers a simulation as merging units do: a 9-2LE stream for each meter, in a capture or on an interface.

Every frame is marked as simulated, so that a relay which heeds that mark does not act on it.
"""

import asyncio
import math
import socket
import struct
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from harmd.core.arrays import Ints, Reals
from harmd.core.errors import RunError
from harmd.core.frames import Frames
from harmd.simulator.simulation import Simulation
from harmd.simulator.substation import Substation
from harmd.sources.iec61850.library import packet_fault
from harmd.sources.iec61850.sampled import decoding as sv
from harmd.sources.iec61850.sampled.data_sets import USUAL_SCALES

SAMPLES_PER_CYCLE = 80
GLOBAL_CLOCK = 2  # smpSynch
FIRST_APPID = 0x4000
BURST_S = 0.01  # of frames that are sent together
_PCAP_HEADER = struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 1)  # microseconds, Ethernet

Octets = NDArray[np.uint8]


def merging_simulation(substation: Substation, seed: int, start: float) -> Simulation:
    """Its loads move once a second, and it starts on a whole one, as smpCnt does."""
    return Simulation(replace(substation, period_s=1.0), seed, math.floor(start))


def stream_frames(sv_id: str, unit: int, counts: Ints, data: Ints, *, simulated: bool = True) -> Octets:
    """[sample, byte]: a frame for each sample of `data`, which is [sample, channel, value or quality]."""
    size = data[0].size * 4
    tail = _element(sv.REVISION, (1).to_bytes(4)) + _element(sv.SYNCH, bytes([GLOBAL_CLOCK]))
    tail += _element(sv.DATA, bytes(size))
    asdu = _element(sv.ASDU, _element(sv.SV_ID, sv_id.encode()) + _element(sv.COUNT, bytes(2)) + tail)
    pdu = _element(sv.PDU, _element(sv.ASDU_COUNT, b"\1") + _element(sv.ASDU_LIST, asdu))
    addresses = bytes.fromhex(f"010ccd04{unit:04x} 02000000{unit:04x}")  # 9-2's multicast, and a local one
    header = struct.pack(">HHB3x", FIRST_APPID + unit, 8 + len(pdu), sv.SIMULATE * simulated)
    frames = np.tile(np.frombuffer(addresses + sv.ETHERTYPE + header + pdu, np.uint8), (len(counts), 1))
    frames[:, -len(tail) - 2 : -len(tail)] = counts.astype(">u2")[:, None].view(np.uint8)
    frames[:, -size:] = data.astype(">i4").reshape(len(counts), -1).view(np.uint8)
    return frames


def write_capture(path: Path, simulation: Simulation, seconds: int) -> None:
    with path.open("wb") as file:
        file.write(_PCAP_HEADER)
        for second in range(seconds):
            columns = []
            for frames in _second(simulation, second):
                heads = np.empty((len(frames), 4), "<u4")
                heads[:, 0], heads[:, 2:] = simulation.start + second, frames.shape[1]
                heads[:, 1] = np.arange(len(frames)) * 1_000_000 // len(frames)
                columns += [heads.view(np.uint8), frames]
            file.write(np.hstack(columns).tobytes())


@contextmanager
def sending_port(interface: str) -> Iterator[socket.socket]:
    """Raises RunError."""
    try:
        with socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0) as port:
            port.bind((interface, 0))
            yield port
    except (OSError, AttributeError) as error:  # the second, where there is no AF_PACKET
        raise RunError(f"cannot send on {interface}: {packet_fault(error)}") from None


async def send_streams(port: socket.socket, simulation: Simulation, seconds: float) -> None:
    """In real time, from the simulation's start."""
    began, second = time.monotonic() + simulation.start - time.time(), 0
    while second < seconds:
        units = _second(simulation, second)
        rate_hz = len(units[0])
        for first in range(0, rate_hz, burst := round(BURST_S * rate_hz)):
            await asyncio.sleep(max(0, began + second + (first + burst) / rate_hz - time.monotonic()))
            for sample in range(first, first + burst):
                for frames in units:
                    port.send(frames[sample].data)
        second += 1


def _second(simulation: Simulation, second: int) -> list[Octets]:
    units = []
    for unit, reading in enumerate(simulation.frames(second + 1, second)):
        cycle = np.zeros((SAMPLES_PER_CYCLE, 8, 2), np.int64)
        cycle[..., 0] = np.round(_cycle(reading)).T
        data = np.tile(cycle, (simulation.substation.frequency_hz, 1, 1))
        units.append(stream_frames(reading.meter, unit, np.arange(len(data)), data))
    return units


def _cycle(reading: Frames) -> Reals:
    """[channel, sample], in counts. Orders that the rate cannot hold are filtered out."""
    kept = reading.orders < SAMPLES_PER_CYCLE / 2
    turns = np.exp(
        2j * np.pi * np.outer(reading.orders[kept], np.arange(SAMPLES_PER_CYCLE)) / SAMPLES_PER_CYCLE
    )
    channels = np.zeros((2, 4, SAMPLES_PER_CYCLE))
    for own, phasors, scale in zip(
        channels, (reading.current, reading.voltage), USUAL_SCALES.values(), strict=True
    ):
        own[: phasors.shape[1]] = math.sqrt(2) * (phasors[0][:, kept] @ turns).real / scale
        own[3] = own.sum(axis=0)
    return channels.reshape(8, -1)


def _element(tag: int, content: bytes) -> bytes:
    """In BER."""
    size = len(content)
    return bytes([tag]) + (bytes([size]) if size < 0x80 else b"\x82" + size.to_bytes(2)) + content
