"""Puts each bus's last seven days to the limits, once in each hour of its readings.

It reads on a thread and a connection of its own, so the engine never waits for it. The store says what is
due and which alerts stand, so a restart repeats nothing.
"""

import asyncio
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from itertools import cycle, islice
from pathlib import Path

from harmd.core.results import Results
from harmd.core.site import Bus
from harmd.daemon.supervisor import Worker
from harmd.quality.limits.standard import Standard
from harmd.report import compliance
from harmd.report.archive import Archive
from harmd.report.period import Period
from harmd.store.database import Store
from harmd.store.schema import COMPLIANCE

HOUR_S = 3600
CATCH_UP_S = 3 * HOUR_S  # a bus further behind skips to its newest window, so that verdicts stay fresh
LOOK_EVERY_S = 2.0  # at one bus, in turn
REST = 20  # times as long as a bus took, which staggers the buses and caps the work at 5 % of a core

_FIRST_WINDOW = 'SELECT min(time) FROM "window" WHERE bus = ? AND time BETWEEN ? AND ?'


class LimitsWatch:
    """Goes round the buses whenever the store has new rows. `wake` is told of those that it adds itself."""

    def __init__(
        self,
        buses: Sequence[Bus],
        standards: Mapping[str, Sequence[Standard]],
        store: Store,
        worker: Worker,
        wake: Callable[[], None],
    ) -> None:
        self._turns = cycle(buses)  # keeps its place if `run` is restarted, so a fault starves no other bus
        self._count = len(buses)
        self._standards = standards
        self._store = store
        self._worker = worker
        self._wake = wake
        self._news = asyncio.Event()

    def wake(self) -> None:
        """There are new rows in the store."""
        self._news.set()

    async def run(self) -> None:
        with closing(Worker()) as reader:
            while True:
                self._news.clear()
                for bus in islice(self._turns, self._count):
                    await self._look_at(bus, reader)
                await self._news.wait()

    async def _look_at(self, bus: Bus, reader: Worker) -> None:
        await asyncio.sleep(LOOK_EVERY_S)
        results, cpu_s = await reader.call(_timed, self._store.path, bus, self._standards[bus.name])
        if results:
            await self._worker.call(self._store.write, results)
            self._wake()
        await asyncio.sleep(REST * cpu_s)


def _timed(path: Path, bus: Bus, standards: Sequence[Standard]) -> tuple[Results, float]:
    began = time.thread_time()
    with Archive(path) as archive:
        return assess_if_due(archive, bus, standards), time.thread_time() - began


def assess_if_due(archive: Archive, bus: Bus, standards: Sequence[Standard]) -> Results:
    if (end := _due_window(archive, bus.name)) is None:
        return Results()
    rows = compliance.assessed(archive, bus, standards, Period(end - compliance.WEEK_S, end))
    return compliance.to_keep(archive, bus, rows, end)


def _due_window(archive: Archive, bus: str) -> float | None:
    """The end of the bus's first window, then of the first in each hour: the same whenever it is asked."""
    if (newest := archive.latest_window(bus)) is None:
        return None
    judged = archive.latest(COMPLIANCE, bus)
    last = judged[0].time if judged else 0
    if last > newest.time:  # a clock was put back
        return newest.time
    first = archive.number(_FIRST_WINDOW, bus, (last // HOUR_S + 1) * HOUR_S, newest.time)
    if not first:
        return None
    return float(first) if newest.time - first < CATCH_UP_S else newest.time
