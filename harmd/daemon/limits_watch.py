"""Puts each bus's last seven days to the limits, once in each hour of its readings.

It reads on a thread and a connection of its own, so the engine never waits for it. The store says what is
due and which alerts stand, so a restart repeats nothing.
"""

import asyncio
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path

from harmd.daemon.worker import Worker
from harmd.engine.results import Results
from harmd.engine.site import Bus
from harmd.quality.limits.standard import Standard
from harmd.report import compliance
from harmd.report.archive import Archive
from harmd.report.period import Period
from harmd.sinks.store import Store
from harmd.sinks.tables import COMPLIANCE

EVERY_S = 3600
LOOK_EVERY_S = 2.0  # at one bus, in turn
REST = 20  # times as long as a bus took, which staggers the buses and caps the work at 5 % of a core


async def watch_limits(
    buses: Iterator[Bus],
    standards: Mapping[str, Sequence[Standard]],
    store: Store,
    worker: Worker,
    wake: Callable[[], None],
) -> None:
    """`buses` go round for ever. They keep their place if this is restarted, so a fault starves no other."""
    reader = Worker()
    try:
        for bus in buses:
            await asyncio.sleep(LOOK_EVERY_S)
            results, cpu_s = await reader.call(_timed, store.path, bus, standards[bus.name])
            if results:
                await worker.call(store.write, results)
                wake()
            await asyncio.sleep(REST * cpu_s)
    finally:
        reader.close()


def _timed(path: Path, bus: Bus, standards: Sequence[Standard]) -> tuple[Results, float]:
    began = time.thread_time()
    with Archive(path) as archive:
        return assess_if_due(archive, bus, standards), time.thread_time() - began


def assess_if_due(archive: Archive, bus: Bus, standards: Sequence[Standard]) -> Results:
    window, last = archive.latest_window(bus.name), archive.latest(COMPLIANCE, bus.name)
    if window is None or (last and 0 <= window.time - last[0].time < EVERY_S):
        return Results()
    rows = compliance.assessed(archive, bus, standards, Period(window.time - compliance.WEEK_S, window.time))
    return compliance.to_keep(archive, bus.name, rows, window.time)
