"""Modbus TCP."""

import asyncio

import numpy as np
from pymodbus.client import AsyncModbusTcpClient
from pymodbus.exceptions import ModbusException
from pymodbus.pdu.register_message import ReadHoldingRegistersResponse

from harmd.config.meters import ModbusMeter
from harmd.sources.cancellation import honour_cancellation
from harmd.sources.modbus.link import Link, PollError, Reply


class _HoldingRegisters(ReadHoldingRegistersResponse):
    """A reply as an array. pymodbus would unpack each register by itself, and then print them all."""

    def x_decode(self, data: bytes) -> None:
        self.words = np.frombuffer(data, ">u2", count=data[0] // 2, offset=1)


class _InputRegisters(_HoldingRegisters):
    function_code = 4


class TcpLink(Link):
    """Closes after a timeout, so that a late reply cannot be taken for the answer to the next request."""

    _client: AsyncModbusTcpClient | None = None

    def close(self) -> None:
        if self._client is not None:
            self._client.close()
            self._client = None

    async def _connect(self, meter: ModbusMeter) -> AsyncModbusTcpClient:
        self.close()
        client = self._client = AsyncModbusTcpClient(
            str(meter.host),
            port=meter.port,
            timeout=None,  # type: ignore[arg-type]  # it would hold for every meter; each has its own
            retries=0,
            reconnect_delay=0,
        )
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

    async def _ask(self, meter: ModbusMeter, code: int, read: range) -> Reply:
        client = self._client
        if client is None or not client.connected:
            client = await self._connect(meter)
        ask = client.read_holding_registers if code == 3 else client.read_input_registers
        try:
            async with asyncio.timeout(meter.timeout_s):
                reply = await ask(read.start, count=len(read), device_id=meter.device_id)
        except (TimeoutError, ModbusException, OSError):
            dropped = not client.connected
            self.close()
            if dropped:
                raise PollError("unreachable", f"{self._place(meter)} closed the connection") from None
            raise self._silence(meter, "device_id and framing") from None
        finally:
            honour_cancellation()
        return reply.words if isinstance(reply, _HoldingRegisters) else reply.exception_code
