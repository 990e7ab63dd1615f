"""Waiting for a condition, so that tests hold on a loaded machine."""

import asyncio
import time


async def until(condition, limit_s=90, every_s=0.05):
    """The first true value of `condition()`."""
    deadline = time.monotonic() + limit_s
    while not (value := condition()):
        assert time.monotonic() < deadline, f"still false after {limit_s} s"
        await asyncio.sleep(every_s)
    return value
