"""What every kind of Modbus connection does: give either the registers asked for or an error."""

import asyncio
import time
from abc import ABC, abstractmethod
from collections.abc import Sequence

from harmd.config.meters import ModbusMeter
from harmd.sources.modbus.cells import Registers

ILLEGAL_ADDRESS = 2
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

Reply = Sequence[int] | Registers | int  # the registers, or the code of an exception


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
            reply = await self._ask_in_time(meter, code, read)
            if isinstance(reply, int) or len(reply) != len(read):
                raise self._fault(meter, read, reply)
            into[read.start : read.stop] = reply

    @abstractmethod
    async def _ask(self, meter: ModbusMeter, code: int, read: range) -> Reply:
        """Raises PollError if no reply comes."""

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
