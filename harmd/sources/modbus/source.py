"""Polls the meters behind one host and port."""

import asyncio
import math
import time
from collections.abc import AsyncIterator, Sequence
from contextlib import closing

from harmd.engine.frames import Frames
from harmd.sources.inlet import Inlet
from harmd.sources.modbus.link import Link, PollError
from harmd.sources.modbus.reader import Reader

FIRST_RETRY_S, LONGEST_RETRY_S = 0.1, 10.0  # the rest after a failed poll, which doubles each time


class ModbusSource:
    """Each meter has a task of its own, and all share one connection."""

    def __init__(self, host: str, port: int, readers: Sequence[Reader]) -> None:
        self.name = f"modbus {host}:{port}"
        self._host, self._port, self._readers = host, port, readers

    async def run(self, inlet: Inlet) -> None:
        with closing(Link(self._host, self._port)) as link:
            async with asyncio.TaskGroup() as tasks:
                for reader in self._readers:
                    tasks.create_task(self._poll(reader, link, inlet))

    async def _poll(self, reader: Reader, link: Link, inlet: Inlet) -> None:
        rest_s, silent = FIRST_RETRY_S, False
        async for tick in _ticks(reader.meter.interval_s):
            await inlet.room()
            try:
                aside = silent and len(self._readers) > 1
                frames = await (_read_aside if aside else _read)(reader, link, tick)
            except PollError as error:
                inlet.refuse(reader.meter.name, error.reason, str(error))
                silent = error.reason == "timeout"
                await asyncio.sleep(rest_s)
                rest_s = min(2 * rest_s, LONGEST_RETRY_S)
            else:
                rest_s, silent = FIRST_RETRY_S, False
                if frames is not None:
                    inlet.accept(frames)


async def _read(reader: Reader, link: Link, tick: float) -> Frames | None:
    """Meters polled at one tick carry its time, unless one had to wait too long for that to be true."""
    async with link.turn:
        now = time.time()
        return await reader.read(link, tick if abs(now - tick) < reader.meter.interval_s / 2 else now)


async def _read_aside(reader: Reader, shared: Link, tick: float) -> Frames | None:
    """Try a silent meter on a spare connection, where the others need not wait out its timeout."""
    with closing(Link(shared.host, shared.port)) as spare:
        try:
            return await _read(reader, spare, tick)
        except PollError as error:
            if error.reason != "unreachable":
                raise
    return await _read(reader, shared, tick)  # the gateway allows only one connection


async def _ticks(interval_s: float) -> AsyncIterator[float]:
    """Whole multiples of the interval on the host's clock, as they come. Missed ones are skipped."""
    last = None
    while True:
        now = time.time()
        count = math.floor(now / interval_s) + 1
        last = count + 1 if count == last else count  # a sleep can end a moment early
        await asyncio.sleep(last * interval_s - now)
        yield last * interval_s
