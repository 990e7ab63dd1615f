"""Polls the meters on one line: a serial port, or a host and port."""

import asyncio
import math
import time
from collections.abc import Sequence
from contextlib import closing

from harmd.config.meters import ModbusMeter
from harmd.core.errors import InputError
from harmd.core.frames import Frames
from harmd.sources.contract import Inlet, ticks
from harmd.sources.modbus.link import Link, PollError, TcpLink, link_to
from harmd.sources.modbus.reader import MeterReader

FIRST_RETRY_S, LONGEST_RETRY_S = 0.1, 10.0  # the rest after a failed poll, which doubles each time
REST_PER_WAIT = 15  # in the end a dead meter rests this many times as long as it makes others wait
SLOW_S = 1.0  # a poll that takes longer than both this and its interval is in the others' way
BRIEF_PART = 0.3  # of the others' interval: a poll that is this late still carries its tick's time
LEAST_BRIEF_S = 0.05  # a meter on a local network answers within this
SECOND_CHANCE_S = 600.0  # until a refused connection, or a whole timeout on the shared one, is tried again


class ModbusSource:
    """Each meter has a task of its own, and all share one connection."""

    def __init__(self, readers: Sequence[MeterReader]) -> None:
        first, *others = (reader.meter for reader in readers)
        for other in others:
            if key := _conflict(first, other):
                raise InputError(
                    f'meters "{first.name}" and "{other.name}" share {first.line}, so they need the '
                    f"same {'framing' if key == 'rtu' else key}"
                )
        self.name = f"modbus {first.line}"
        self._readers = readers
        self._pollers: dict[MeterReader, _Poller] = {}
        self._changed = asyncio.Event()

    def adapt_to(self, wanted: "ModbusSource") -> bool:
        """The connection stays, and so does the task of each meter that is as it was."""
        if _conflict(self._readers[0].meter, wanted._readers[0].meter):
            return False
        self._readers = [next(filter(new.reads_like, self._readers), new) for new in wanted._readers]
        for reader in self._pollers.keys() - self._readers:
            self._pollers.pop(reader).is_wanted = False
        self._changed.set()
        return True

    async def run(self, inlet: Inlet) -> None:
        self._pollers = {}
        with closing(link_to(self._readers[0].meter)) as link:
            async with asyncio.TaskGroup() as tasks:
                while True:
                    self._changed.clear()
                    for reader in self._readers:
                        if reader not in self._pollers:
                            self._pollers[reader] = _Poller(reader, link)
                            tasks.create_task(self._pollers[reader].run(inlet))
                        others = [other.meter.interval_s for other in self._readers if other is not reader]
                        self._pollers[reader].share_with(others)
                    await self._changed.wait()


def _conflict(one: ModbusMeter, other: ModbusMeter) -> str | None:
    """A setting of their line in which they differ."""
    keys = ("baud", "parity", "stop_bits") if one.serial_port else ("rtu",)
    return next((key for key in keys if getattr(one, key) != getattr(other, key)), None)


class _Poller:
    """Polls one meter, and keeps it out of the others' way while it is silent or slow."""

    def __init__(self, reader: MeterReader, link: Link) -> None:
        self.is_wanted = True  # it ends by itself, as a cancelled request would leave its reply on the line
        self._reader, self._meter, self._link = reader, reader.meter, link
        self._spare = TcpLink(reader.meter, reconnections=0)  # or it would displace the shared one in turn
        self._spare_due = self._whole_timeout_due = -math.inf  # on the monotonic clock
        self._hinders = self._is_silent = False
        self._took_s = 0.0  # of the last poll
        self._held_s = 0.0  # how long the last poll kept the others waiting

    def share_with(self, others_intervals_s: Sequence[float]) -> None:
        self._shared = bool(others_intervals_s)
        self._can_give_way = self._shared and not self._meter.rtu  # on RTU two requests at once would collide
        self._brief_s = max(BRIEF_PART * min(others_intervals_s, default=0), LEAST_BRIEF_S)

    async def run(self, inlet: Inlet) -> None:
        retry_s = FIRST_RETRY_S
        with closing(self._spare):
            async for tick in ticks(self._meter.interval_s):
                await inlet.room()
                if not self.is_wanted:
                    return
                try:
                    frames = await self._poll(tick)
                except PollError as error:
                    if self.is_wanted:
                        inlet.refuse(self._meter.name, error.reason, str(error))
                    self._hinders = self._is_silent = error.reason == "timeout"
                    retry_s = max(retry_s, self._took_s if self._meter.rtu else self._held_s)
                    await asyncio.sleep(retry_s)
                    retry_s = min(2 * retry_s, max(LONGEST_RETRY_S, REST_PER_WAIT * self._held_s))
                    continue
                if frames is not None and self.is_wanted:
                    inlet.accept(frames)
                retry_s, self._is_silent = FIRST_RETRY_S, False
                self._hinders = self._took_s > max(SLOW_S, self._meter.interval_s)
                if self._hinders:
                    await asyncio.sleep(self._held_s)  # it gets at most half of the line's time

    async def _poll(self, tick: float) -> Frames | None:
        """A gateway with no room for a spare connection refuses it, or closes its oldest."""
        if self._hinders and self._can_give_way and time.monotonic() >= self._spare_due:
            try:
                return await self._read(self._spare, tick)
            except PollError as error:
                if error.reason != "unreachable":
                    raise
                self._spare_due = time.monotonic() + SECOND_CHANCE_S
        self._spare.close()
        return await self._read(self._link, tick)

    async def _read(self, link: Link, tick: float) -> Frames | None:
        """Meters polled at one tick carry its time, unless one had to wait too long for that to be true."""
        async with link.turn:
            now, began = time.time(), time.monotonic()
            stamp = tick if abs(now - tick) < self._meter.interval_s / 2 else now
            try:
                if link is self._link and self._can_give_way:
                    await self._probe_if_silent()
                return await self._reader.read(link, stamp)
            finally:
                self._took_s = time.monotonic() - began
                self._held_s = self._took_s if self._shared and link is self._link else 0

    async def _probe_if_silent(self) -> None:
        """Briefly, so that the others miss no poll. It may have come back slow, so not every time."""
        if self._is_silent and time.monotonic() < self._whole_timeout_due:
            await self._reader.probe(self._link, min(self._brief_s, self._meter.timeout_s))
        else:
            self._whole_timeout_due = time.monotonic() + SECOND_CHANCE_S
