"""A connection to a Modbus line, which gives either the registers asked for or an error.

The danger on any line is a late reply that is taken for the answer to the next request. Modbus TCP avoids it
by closing after a timeout. RTU, on a serial port or through a TCP connection, avoids it by probing.
"""

import asyncio
import os
import struct
import termios
import time
from abc import ABC, abstractmethod
from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np
import serial
from pymodbus.client import AsyncModbusTcpClient
from pymodbus.exceptions import ModbusException
from pymodbus.framer import FramerRTU
from pymodbus.pdu.register_message import ReadHoldingRegistersResponse

from harmd.config.meters import ModbusMeter
from harmd.sources.contract import honour_cancellation
from harmd.sources.modbus.codec import Registers

ILLEGAL_ADDRESS = 2
BUSY = (5, 6)  # the exception codes by which a device asks for the request to be repeated later
BUSY_PAUSES_S = (0.01, 0.02, 0.04, 0.08, 0.16)  # in all, longer than a meter's 0.2 s measuring window
RECONNECTIONS = 2  # for one request. Two, as each silent meter's own connection can displace the shared one
GATEWAY_SILENCE = (10, 11)  # the exception codes by which a gateway says that its meter did not answer
EXCEPTIONS = {
    1: "illegal function; check function_code in the profile",
    2: "illegal address; check the profile's addresses, address_base and ranges",
    3: "illegal value; lower largest_read in the profile",
    4: "the device failed",
    5: "the device is still at work; raise pause_s or interval_s",
    6: "the device is busy; raise pause_s or interval_s",
    10: "the gateway has no path to the meter; check device_id",
    11: "the meter did not answer the gateway; check device_id and the wiring",
}

Reply = Sequence[int] | Registers | int  # the registers, or the code of an exception

CHARACTER_BITS = 11
SILENCE_CHARACTERS, LEAST_SILENCE_S = 3.5, 0.00175  # between frames, by the specification
OVERHEAD_BYTES = 13  # a request, and what a reply has besides its registers
LONGEST_FRAME = 256


class PollError(Exception):
    """Why a poll gave no reading. `reason` is the word under which it is counted."""

    def __init__(self, reason: str, detail: str, exception: int | None = None) -> None:
        super().__init__(detail)
        self.reason, self.exception = reason, exception


class Link(ABC):
    """Connects when needed. Meters that share it take turns by holding `turn`."""

    def __init__(self, meter: ModbusMeter) -> None:
        """To the line that `meter` is on."""
        self.line = meter.line
        self.turn = asyncio.Lock()
        self._answered = 0.0  # on the monotonic clock

    @abstractmethod
    def close(self) -> None: ...

    async def fetch(self, meter: ModbusMeter, code: int, reads: Sequence[range], into: Registers) -> None:
        """Make `reads` with one function code. Raises PollError."""
        for read in reads:
            reply = await self._ask_until_free(meter, code, read)
            if isinstance(reply, int) or len(reply) != len(read):
                raise self._fault(meter, read, reply)
            into[read.start : read.stop] = reply

    @abstractmethod
    async def _ask(self, meter: ModbusMeter, code: int, read: range) -> Reply:
        """Raises PollError if no reply comes."""

    async def _ask_until_free(self, meter: ModbusMeter, code: int, read: range) -> Reply:
        reply = await self._ask_in_time(meter, code, read)
        for pause_s in BUSY_PAUSES_S:
            if not (isinstance(reply, int) and reply in BUSY):
                break
            await asyncio.sleep(pause_s)
            reply = await self._ask_in_time(meter, code, read)
        return reply

    async def _ask_in_time(self, meter: ModbusMeter, code: int, read: range) -> Reply:
        if meter.pause_s:
            await asyncio.sleep(self._answered + meter.pause_s - time.monotonic())
        try:
            return await self._ask(meter, code, read)
        finally:
            self._answered = time.monotonic()

    def _fault(self, meter: ModbusMeter, read: range, reply: Reply) -> PollError:
        place = f"{self._place(meter)}, asked for {len(read)} registers from wire address {read.start},"
        if not isinstance(reply, int):
            return PollError("malformed", f"{place} sent {len(reply)}; lower largest_read in the profile")
        detail = f"{place} sent exception {reply}: {EXCEPTIONS.get(reply, 'see its manual')}"
        return PollError("timeout" if reply in GATEWAY_SILENCE else "rejected", detail, reply)

    def _silence(self, meter: ModbusMeter, advice: str) -> PollError:
        detail = f"{self._place(meter)} gave no valid reply in {meter.timeout_s:g} s; check {advice}"
        return PollError("timeout", f"{detail}, or set pause_s if it ignores requests that come too soon")

    def _place(self, meter: ModbusMeter) -> str:
        return f"device {meter.device_id} at {self.line}"


def link_to(meter: ModbusMeter) -> Link:
    return RtuLink(meter) if meter.rtu else TcpLink(meter)


class TcpLink(Link):
    """Closes after a timeout, so that a late reply cannot be taken for the answer to the next request."""

    def __init__(self, meter: ModbusMeter, reconnections: int = RECONNECTIONS) -> None:
        """A request is repeated on a new connection, `reconnections` times, if the far end closes the old."""
        super().__init__(meter)
        self._reconnections = reconnections
        self._client: AsyncModbusTcpClient | None = None
        self._wait: asyncio.Timeout | None = None  # for a reply

    def close(self) -> None:
        if self._client is not None:
            self._client.close()
            self._client = None

    async def _connect(self, meter: ModbusMeter) -> AsyncModbusTcpClient:
        self.close()
        client: AsyncModbusTcpClient = AsyncModbusTcpClient(
            str(meter.host),
            port=meter.port,
            timeout=None,  # type: ignore[arg-type]  # it would hold for every meter; each has its own
            retries=0,
            reconnect_delay=0,
            trace_connect=lambda connected: None if connected else self._stop_waiting(client),
        )
        self._client = client
        client.register(_HoldingRegisters)
        client.register(_InputRegisters)
        try:
            async with asyncio.timeout(meter.timeout_s):
                connected = await client.connect()
        except (TimeoutError, UnicodeError):  # the second comes from a host name such as "a..b"
            connected = False
        honour_cancellation()
        if not connected:
            raise PollError("unreachable", f"no connection to {self.line}; check host and port")
        return client

    def _stop_waiting(self, closed: AsyncModbusTcpClient) -> None:
        """pymodbus would go on waiting for a reply on a connection that it knows to be closed."""
        if closed is self._client and self._wait is not None and not self._wait.expired():
            self._wait.reschedule(0)

    async def _ask(self, meter: ModbusMeter, code: int, read: range) -> Reply:
        for _ in range(1 + self._reconnections):
            if (reply := await self._exchange(meter, code, read)) is not None:
                return reply
        raise PollError("unreachable", f"{self._place(meter)} closed the connection")

    async def _exchange(self, meter: ModbusMeter, code: int, read: range) -> Reply | None:
        """None if the far end closed the connection."""
        client = self._client
        if client is None or not client.connected:
            client = await self._connect(meter)
        ask = client.read_holding_registers if code == 3 else client.read_input_registers
        try:
            async with asyncio.timeout(meter.timeout_s) as self._wait:
                reply = await ask(read.start, count=len(read), device_id=meter.device_id)
        except (TimeoutError, ModbusException, OSError):
            dropped = not client.connected
            self.close()
            if dropped:
                return None
            raise self._silence(meter, "device_id and framing") from None
        finally:
            self._wait = None
            honour_cancellation()
        return reply.words if isinstance(reply, _HoldingRegisters) else reply.exception_code


class _HoldingRegisters(ReadHoldingRegistersResponse):
    """A reply as an array. pymodbus would unpack and print each register, which takes ten times as long."""

    def x_decode(self, data: bytes) -> None:
        self.words = np.frombuffer(data, ">u2", count=data[0] // 2, offset=1)


class _InputRegisters(_HoldingRegisters):
    function_code = 4


class RtuLink(Link):
    """Trusts a device only once it has answered a probe: a read of a length that no other read has.

    A device answers in order, so by then any reply that it still owed has come and gone. It is probed at
    first, and again after each request that it left unanswered.

    An RTU reply does not say which request it answers, and pymodbus's client takes the first that comes. So
    the exchange is made here, where replies that are not the one awaited can be passed over.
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
