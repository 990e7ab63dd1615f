"""A Modbus TCP connection that gives either the registers asked for or an error."""

import asyncio
import time
from collections.abc import Sequence

from pymodbus.client import AsyncModbusTcpClient
from pymodbus.exceptions import ModbusException
from pymodbus.pdu import ModbusPDU

from harmd.config.meters import ModbusMeter
from harmd.sources.cancellation import honour_cancellation
from harmd.sources.modbus.cells import Registers

NEVER_S = 3600  # pymodbus has one timeout for a connection; each meter's own is applied around it
GATEWAY_SILENCE = (10, 11)  # the exception codes by which a gateway says that its meter did not answer
EXCEPTIONS = {
    1: "illegal function; check function_code in the profile",
    2: "illegal address; check the profile's addresses, address_base and ranges",
    3: "illegal value; lower largest_read in the profile",
    4: "the device failed",
    6: "the device is busy; raise pause_s or interval_s",
    10: "the gateway has no path to the meter; check device_id",
    11: "the meter did not answer the gateway; check device_id and the wiring",
}


class PollError(Exception):
    """Why a poll gave no reading. `reason` is the word under which it is counted."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason


class Link:
    """Connects when needed. Meters that share it take turns by holding `turn`."""

    def __init__(self, host: str, port: int) -> None:
        self.host, self.port = host, port
        self.turn = asyncio.Lock()
        self._client: AsyncModbusTcpClient | None = None
        self._answered = 0.0  # on the monotonic clock

    def close(self) -> None:
        if self._client is not None:
            self._client.close()
            self._client = None

    async def fetch(self, meter: ModbusMeter, code: int, reads: Sequence[range], into: Registers) -> None:
        """Make `reads` with one function code. Raises PollError."""
        for read in reads:
            if meter.pause_s:
                await asyncio.sleep(self._answered + meter.pause_s - time.monotonic())
            reply = await self._ask(meter, code, read)
            if reply.isError() or len(reply.registers) != len(read):
                raise self._fault(meter, read, reply)
            into[read.start : read.stop] = reply.registers

    async def _connect(self, timeout_s: float) -> AsyncModbusTcpClient:
        self.close()
        client = self._client = AsyncModbusTcpClient(
            self.host, port=self.port, timeout=NEVER_S, retries=0, reconnect_delay=0
        )
        try:
            async with asyncio.timeout(timeout_s):
                connected = await client.connect()
        except (TimeoutError, UnicodeError):  # the second comes from a host name such as "a..b"
            connected = False
        honour_cancellation()
        if not connected:
            raise PollError("unreachable", f"no connection to {self.host}:{self.port}; check host and port")
        return client

    async def _ask(self, meter: ModbusMeter, code: int, read: range) -> ModbusPDU:
        client = self._client
        if client is None or not client.connected:
            client = await self._connect(meter.timeout_s)
        ask = client.read_holding_registers if code == 3 else client.read_input_registers
        try:
            async with asyncio.timeout(meter.timeout_s):
                return await ask(read.start, count=len(read), device_id=meter.device_id)
        except (TimeoutError, ModbusException, OSError):
            dropped = not client.connected
            self.close()  # so that a late reply cannot be taken for the answer to the next request
            if dropped:
                raise PollError("unreachable", f"{self._place(meter)} closed the connection") from None
            detail = f"{self._place(meter)} gave no valid reply in {meter.timeout_s:g} s; check device_id"
            raise PollError("timeout", detail) from None
        finally:
            self._answered = time.monotonic()
            honour_cancellation()

    def _fault(self, meter: ModbusMeter, read: range, reply: ModbusPDU) -> PollError:
        place = f"{self._place(meter)}, asked for {len(read)} registers from wire address {read.start},"
        if not reply.isError():
            detail = f"{place} sent {len(reply.registers)}; lower largest_read in the profile"
            return PollError("malformed", detail)
        code = reply.exception_code
        detail = f"{place} sent exception {code}: {EXCEPTIONS.get(code, 'see its manual')}"
        return PollError("timeout" if code in GATEWAY_SILENCE else "rejected", detail)

    def _place(self, meter: ModbusMeter) -> str:
        return f"device {meter.device_id} at {self.host}:{self.port}"
