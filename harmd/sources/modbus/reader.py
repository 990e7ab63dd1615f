"""Takes one reading from one meter."""

import math

import numpy as np

from harmd.config.meters import ModbusMeter
from harmd.engine.frames import Flag, Frames
from harmd.errors import InputError
from harmd.sources.modbus.codec import Codec
from harmd.sources.modbus.link import Link, PollError
from harmd.sources.modbus.profile import Profile

LOWEST_HZ, HIGHEST_HZ = 45, 65  # a frequency register that reads otherwise shows a wrong map
TRIES = 3  # at reading between two refreshes; a meter that is faster than that gives torn readings
WRONG_MAP = "the map may be off by one register (address_base), or its words swapped (word_order)"


class Reader:
    """Knows a meter's map, and which of its readings was seen last."""

    def __init__(self, meter: ModbusMeter, profile: Profile, phases: int | None = None) -> None:
        if meter.clock == "meter" and profile.clock is None:
            raise InputError('clock = "meter" needs a profile with a clock register; use "host"')
        self.meter = meter
        self._codec = Codec(profile, meter.orders, phases)
        self._registers = np.zeros(self._codec.size, np.uint16)
        self._marks_readings = profile.clock is not None and profile.clock.holds == "reading-time"
        self._stamps = meter.clock == "meter" or (meter.clock is None and self._marks_readings)
        self._map_is_proven = profile.frequency is None
        self._last_mark = math.nan

    async def read(self, link: Link, host_time: float) -> Frames | None:
        """None if the meter has nothing new. Raises PollError."""
        mark = await self._clock(link) if self._marks_readings or self._stamps else host_time
        if mark == self._last_mark:
            return None
        flags = 0
        if self._marks_readings:
            mark, flags = await self._fetch_between_refreshes(link, mark)
        else:
            await self._fetch(link, self._codec.reads)
        frames = self._decode(mark if self._stamps else host_time, flags)
        self._last_mark = mark
        return frames

    async def _fetch_between_refreshes(self, link: Link, mark: float) -> tuple[float, int]:
        for _ in range(TRIES):
            before = mark
            await self._fetch(link, self._codec.reads)
            if (mark := await self._clock(link)) == before:
                return before, 0
        return before, Flag.TORN

    async def _fetch(self, link: Link, reads: list[range]) -> None:
        await link.fetch(self.meter, self._codec.profile.function_code, reads, self._registers)

    async def _clock(self, link: Link) -> float:
        await self._fetch(link, self._codec.clock_reads)
        if math.isnan(time := self._codec.time(self._registers)):
            raise PollError("no-value", "the clock register is empty: the meter has no reading yet")
        return time

    def _decode(self, time: float, flags: int) -> Frames:
        try:
            decoded = self._codec.decode(self._registers, self.meter.name, time, flags)
        except InputError as error:
            raise PollError("implausible", f"{error}: {WRONG_MAP}") from None
        # Once the map is proven, an odd frequency is an outage, and the engine has to see those.
        if not self._map_is_proven and not LOWEST_HZ <= decoded.frequency_hz <= HIGHEST_HZ:
            detail = f"the frequency reads {decoded.frequency_hz:g} Hz: unless the bus is dead, {WRONG_MAP}"
            raise PollError("implausible", detail)
        self._map_is_proven = True
        return decoded.frames
