import asyncio

import numpy as np
from structlog.testing import capture_logs

from harmd.core.frames import Frames
from harmd.daemon.queue import DROP_ABOVE_BYTES, ReadingQueue, batched


def reading(meter="a", time=0.0, orders=(1, 5)):
    values = np.ones((1, 3, len(orders)))
    return Frames.from_phasors(meter, [time], orders, values, values)


def test_readings_are_joined_by_meter_and_layout():
    queue = [reading("a", 1), reading("b", 1), reading("a", 2, (1, 7)), reading("a", 3)]
    assert [(f.meter, f.time.tolist()) for f in batched(queue)] == [("a", [1, 3]), ("b", [1]), ("a", [2])]


async def test_a_full_queue_makes_sources_wait_and_counts_what_it_drops():
    queue, frames = ReadingQueue(["a"]), reading(orders=range(1, 51))
    for _ in range(20_000):
        queue.accept(frames)
    waiting = asyncio.create_task(queue.room())
    await asyncio.sleep(0)
    assert not waiting.done()
    kept = len(queue.take())
    await waiting
    assert kept + queue.tallies["a"].dropped["overflow"] == 20_000
    assert kept * 2 * frames.voltage.nbytes < DROP_ABOVE_BYTES


def test_refusals_are_all_counted_but_seldom_logged():
    queue = ReadingQueue(["a"])
    with capture_logs() as logs:
        for _ in range(100):
            queue.refuse("a", "malformed", "not JSON")
        queue.accept(reading("stranger"))
    assert queue.tallies["a"].dropped == {"malformed": 100}
    assert [(entry["meter"], entry["reason"]) for entry in logs] == [
        ("a", "malformed"),
        ("stranger", "unused"),
    ]
    assert not queue.take()


def test_only_a_meters_new_minute_or_a_crowded_queue_is_urgent():
    queue, urgent = ReadingQueue(["a", "b"]), []
    for meter, time in (("a", 58), ("b", 58), ("a", 59), ("b", 59), ("a", 60), ("a", 61), ("b", 60.2)):
        queue.accept(reading(meter, time))
        urgent.append(queue.urgent.is_set())
        queue.take()
    assert urgent == [True, True, False, False, True, False, True]
    while not queue.crowded:
        assert not queue.urgent.is_set()
        queue.accept(reading("a", 62))
    assert queue.urgent.is_set()
