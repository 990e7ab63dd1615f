"""Modbus RTU, on a serial port or through a TCP connection.

An RTU reply does not say which request it answers, and pymodbus's client takes the first that comes. So
the exchange is made here, where replies that are not the one awaited can be passed over.
"""

import asyncio
import os
import struct
import termios
import time
from collections import Counter, defaultdict
from collections.abc import Sequence

import serial
from pymodbus.framer import FramerRTU

from harmd.config.meters import ModbusMeter
from harmd.sources.modbus.cells import Registers
from harmd.sources.modbus.link import GATEWAY_SILENCE, Link, PollError

CHARACTER_BITS = 11
SILENCE_CHARACTERS, LEAST_SILENCE_S = 3.5, 0.00175  # between frames, by the specification
OVERHEAD_BYTES = 13  # a request, and what a reply has besides its registers
LONGEST_FRAME = 256


def with_crc(frame: bytes) -> bytes:
    return frame + FramerRTU.compute_CRC(frame).to_bytes(2, "big")


def find_reply(received: bytes, device: int, code: int, count: int) -> Sequence[int] | int | None:
    """The registers or exception code in a device's reply to a read, among whatever else was received."""
    for head, size in (
        (bytes([device, code, 2 * count]), 5 + 2 * count),
        (bytes([device, code | 0x80]), 5),
    ):
        start = -1
        while (start := received.find(head, start + 1)) >= 0:
            frame = received[start : start + size]
            if len(frame) < size:  # still coming, and its registers might spell an exception
                return None
            if with_crc(frame[:-2]) == frame:
                return struct.unpack(f">{count}H", frame[3:-2]) if frame[1] == code else frame[2]
    return None


class _Wire(asyncio.Protocol):
    """Keeps the last bytes that came, however many nobody asked for."""

    def __init__(self) -> None:
        self.received, self.lost, self.changed = b"", False, asyncio.Event()

    def data_received(self, data: bytes) -> None:
        self.received = self.received[-LONGEST_FRAME:] + data
        self.changed.set()

    def connection_lost(self, exc: Exception | None) -> None:
        self.lost = True
        self.changed.set()


class RtuLink(Link):
    """Trusts a device only once it has answered a probe: a read of a length that no other read has.

    A device answers in order, so by then any reply that it still owed has come and gone. It is probed at
    first, and again after each request that it left unanswered.
    """

    def __init__(self, meter: ModbusMeter) -> None:
        super().__init__(meter)
        self._wire = _Wire()
        self._transport: asyncio.BaseTransport | None = None
        self._in_step: set[int] = set()
        self._lengths: dict[int, set[int]] = defaultdict(set)  # of each device's reads
        self._probed: Counter[int] = Counter()

    def close(self) -> None:
        if self._transport is not None:
            self._transport.close()
            self._transport = None

    async def fetch(self, meter: ModbusMeter, code: int, reads: Sequence[range], into: Registers) -> None:
        device = meter.device_id
        self._lengths[device].update(map(len, reads))
        if device not in self._in_step and (probe := self._probe(device, reads)):
            reply = await self._ask_in_time(meter, code, probe)
            if isinstance(reply, int) and reply in GATEWAY_SILENCE:
                raise self._fault(meter, probe, reply)
            self._probed[device] += 1
            self._in_step.add(device)
        await super().fetch(meter, code, reads, into)

    def _probe(self, device: int, reads: Sequence[range]) -> range | None:
        """Part of a read. Its length changes each time, as a reply to an earlier probe may be owed too."""
        longest = max(reads, key=len, default=range(0))
        unused = [count for count in range(1, len(longest)) if count not in self._lengths[device]]
        counts = [count for count in unused if count % 2 == 0] or unused  # some meters refuse half a float
        return longest[: counts[self._probed[device] % len(counts)]] if counts else None

    async def _ask(self, meter: ModbusMeter, code: int, read: range) -> Sequence[int] | int:
        if self._transport is None or self._wire.lost:
            await self._connect(meter)
        character_s = CHARACTER_BITS / meter.baud if meter.serial_port else 0
        if character_s:
            silence_s = max(SILENCE_CHARACTERS * character_s, LEAST_SILENCE_S)
            await asyncio.sleep(self._answered + silence_s - time.monotonic())
        try:
            async with asyncio.timeout(meter.timeout_s + character_s * (OVERHEAD_BYTES + 2 * len(read))):
                return await self._exchange(meter.device_id, code, read)
        except OSError as error:  # TimeoutError is one
            self._in_step.discard(meter.device_id)
            if not (meter.serial_port and isinstance(error, TimeoutError)):
                self.close()
            if not isinstance(error, TimeoutError):
                raise PollError("unreachable", f"the connection to {self.line} was lost") from None
            line = "baud, parity and the wiring" if meter.serial_port else "framing"
            advice = f"{line}, and largest_read in the profile" if self._wire.received else line
            raise self._silence(meter, f"device_id, {advice}") from None

    async def _exchange(self, device: int, code: int, read: range) -> Sequence[int] | int:
        wire = self._wire
        wire.received = b""
        self._send(with_crc(struct.pack(">BBHH", device, code, read.start, len(read))))
        while (reply := find_reply(wire.received, device, code, len(read))) is None:
            if wire.lost:
                raise ConnectionError
            wire.changed.clear()
            await wire.changed.wait()
        return reply

    def _send(self, request: bytes) -> None:
        if self._transport is None or self._wire.lost:
            raise ConnectionError
        if isinstance(self._transport, asyncio.WriteTransport):
            self._transport.write(request)
        else:
            os.write(self._transport.get_extra_info("pipe").fileno(), request)

    async def _connect(self, meter: ModbusMeter) -> None:
        self.close()
        await asyncio.sleep(0)  # a transport lets go of its port on the loop's next round
        loop = asyncio.get_running_loop()
        if meter.serial_port:
            self._transport, self._wire = await loop.connect_read_pipe(_Wire, _open_port(meter))
            return
        try:
            async with asyncio.timeout(meter.timeout_s):
                self._transport, self._wire = await loop.create_connection(_Wire, str(meter.host), meter.port)
        except (OSError, UnicodeError):
            raise PollError("unreachable", f"no connection to {self.line}; check host and port") from None


def _open_port(meter: ModbusMeter) -> serial.Serial:
    try:
        return serial.Serial(
            meter.serial_port,
            meter.baud,
            parity=meter.parity[0].upper(),
            stopbits=meter.stop_bits,
            inter_byte_timeout=0,  # without it an empty read gives no bytes, which asyncio takes for the end
            exclusive=True,
        )
    except (OSError, ValueError, termios.error) as error:
        raise PollError(
            "unreachable",
            f"cannot open {meter.serial_port} ({error}); check serial_port, baud and parity, that no other "
            "program has the port, and that harmd's user may use it (often the group dialout)",
        ) from None
