"""Polls the meters on one line: a serial port, or a host and port."""

import asyncio
import math
import time
from collections.abc import AsyncIterator, Sequence
from contextlib import closing

from harmd.core.errors import InputError
from harmd.core.frames import Frames
from harmd.sources.contract import Inlet
from harmd.sources.modbus.link import Link, PollError, link_to
from harmd.sources.modbus.reader import MeterReader

FIRST_RETRY_S, LONGEST_RETRY_S = 0.1, 10.0  # the rest after a failed poll, which doubles each time
REST_PER_WAIT = 15  # in the end a dead meter rests this many times as long as it makes others wait
SLOW_S = 1.0  # a poll that takes longer than both this and its interval is in the others' way


class ModbusSource:
    """Each meter has a task of its own, and all share one connection."""

    def __init__(self, readers: Sequence[MeterReader]) -> None:
        first, *others = (reader.meter for reader in readers)
        for other in others:
            for key in ("baud", "parity", "stop_bits") if first.serial_port else ("rtu",):
                if getattr(other, key) != getattr(first, key):
                    raise InputError(
                        f'meters "{first.name}" and "{other.name}" share {first.line}, so they need the '
                        f"same {'framing' if key == 'rtu' else key}"
                    )
        self.name = f"modbus {first.line}"
        self._readers = readers

    async def run(self, inlet: Inlet) -> None:
        with closing(link_to(self._readers[0].meter)) as link:
            async with asyncio.TaskGroup() as tasks:
                for reader in self._readers:
                    tasks.create_task(_Poller(reader, link, len(self._readers) > 1).run(inlet))


class _Poller:
    """Polls one meter, and keeps it out of the others' way while it is silent or slow."""

    def __init__(self, reader: MeterReader, link: Link, shared: bool) -> None:
        self._reader, self._meter, self._link, self._shared = reader, reader.meter, link, shared
        self._spare = link_to(reader.meter)
        self._hinders = False
        self._took_s = 0.0  # of the last poll
        self._held_s = 0.0  # how long the last poll kept the others waiting

    async def run(self, inlet: Inlet) -> None:
        retry_s = FIRST_RETRY_S
        with closing(self._spare):
            async for tick in _ticks(self._meter.interval_s):
                await inlet.room()
                try:
                    frames = await self._poll(tick)
                except PollError as error:
                    inlet.refuse(self._meter.name, error.reason, str(error))
                    self._hinders = error.reason == "timeout"
                    retry_s = max(retry_s, self._took_s if self._meter.rtu else self._held_s)
                    await asyncio.sleep(retry_s)
                    retry_s = min(2 * retry_s, max(LONGEST_RETRY_S, REST_PER_WAIT * self._held_s))
                    continue
                if frames is not None:
                    inlet.accept(frames)
                retry_s = FIRST_RETRY_S
                self._hinders = self._took_s > max(SLOW_S, self._meter.interval_s)
                if self._hinders:
                    await asyncio.sleep(self._held_s)  # it gets at most half of the line's time

    async def _poll(self, tick: float) -> Frames | None:
        """Only Modbus TCP allows a spare connection: on RTU two requests at once would collide."""
        if self._hinders and self._shared and not self._meter.rtu:
            try:
                return await self._read(self._spare, tick)
            except PollError as error:
                if error.reason != "unreachable":  # as it is where a gateway allows only one connection
                    raise
        self._spare.close()
        return await self._read(self._link, tick)

    async def _read(self, link: Link, tick: float) -> Frames | None:
        """Meters polled at one tick carry its time, unless one had to wait too long for that to be true."""
        async with link.turn:
            now, began = time.time(), time.monotonic()
            stamp = tick if abs(now - tick) < self._meter.interval_s / 2 else now
            try:
                return await self._reader.read(link, stamp)
            finally:
                self._took_s = time.monotonic() - began
                self._held_s = self._took_s if self._shared and link is self._link else 0


async def _ticks(interval_s: float) -> AsyncIterator[float]:
    """Whole multiples of the interval on the host's clock, as they come. Missed ones are skipped."""
    last = None
    while True:
        now = time.time()
        count = math.floor(now / interval_s) + 1
        last = count + 1 if count == last else count  # a sleep can end a moment early
        await asyncio.sleep(last * interval_s - now)
        yield last * interval_s
