"""Modbus TCP."""

import asyncio
from collections.abc import Sequence

from pymodbus.client import AsyncModbusTcpClient
from pymodbus.exceptions import ModbusException

from harmd.config.meters import ModbusMeter
from harmd.sources.cancellation import honour_cancellation
from harmd.sources.modbus.link import Link, PollError

NEVER_S = 3600  # pymodbus has one timeout for a connection; each meter's own is applied around it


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
            str(meter.host), port=meter.port, timeout=NEVER_S, retries=0, reconnect_delay=0
        )
        try:
            async with asyncio.timeout(meter.timeout_s):
                connected = await client.connect()
        except (TimeoutError, UnicodeError):  # the second comes from a host name such as "a..b"
            connected = False
        honour_cancellation()
        if not connected:
            raise PollError("unreachable", f"no connection to {self.line}; check host and port")
        return client

    async def _ask(self, meter: ModbusMeter, code: int, read: range) -> Sequence[int] | int:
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
        return reply.exception_code if reply.isError() else reply.registers
