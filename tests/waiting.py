"""Waiting for a condition, and virtual time, so that tests hold on a loaded machine."""

import asyncio
import select
import selectors
import threading
import time
from contextlib import contextmanager

import pytest

SETTLE_S = 0.0005  # of real time before the clock moves, for the kernel to deliver what was sent
READ_S = 1e-6  # passes at each look at a clock, so that a rounded deadline never stays just ahead


async def until(condition, limit_s=90, every_s=0.05):
    """The first true value of `condition()`."""
    deadline = time.monotonic() + limit_s
    while not (value := condition()):
        assert time.monotonic() < deadline, f"still false after {limit_s} s"
        await asyncio.sleep(every_s)
    return value


@contextmanager
def virtual_time():
    """The clocks stand still while the event loop or its threads have work, and then jump to the next timer.

    Sockets and threads stay real. Another process keeps its own time, so the test may not wait for one.
    The libraries for this move only the loop's clock, and harmd also reads `time.monotonic` and `time.time`.
    """
    monotonic, wall, passed_s, jobs = time.monotonic(), time.time(), 0.0, set()
    real_select, real_wrap = selectors.DefaultSelector.select, asyncio.wrap_future

    def read(origin):
        nonlocal passed_s
        passed_s += READ_S
        return origin + passed_s

    def wrap_future(job, *, loop=None):
        jobs.add(future := real_wrap(job, loop=loop))
        future.add_done_callback(jobs.discard)
        return future

    def select_or_jump(selector, timeout=None):
        nonlocal passed_s
        if not timeout or threading.current_thread() is not threading.main_thread():
            return real_select(selector, timeout)
        if jobs:
            return real_select(selector, None)
        select.select(list(selector.get_map()), [], [], 0)  # makes a pseudo-terminal hand over its bytes
        if not (events := real_select(selector, SETTLE_S)):
            passed_s += timeout
        return events

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(time, "monotonic", lambda: read(monotonic))
        patch.setattr(time, "time", lambda: read(wall))
        patch.setattr(selectors.DefaultSelector, "select", select_or_jump)
        for module in (asyncio, asyncio.futures):
            patch.setattr(module, "wrap_future", wrap_future)
        yield
