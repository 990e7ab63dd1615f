"""A wait that may run out without that being a fault."""

import asyncio
from collections.abc import Awaitable


async def within(limit_s: float | None, awaited: Awaitable[object]) -> bool:
    """Whether it finished in time. If not, it is cancelled. None is no limit."""
    try:
        async with asyncio.timeout(limit_s):
            await awaited
    except TimeoutError:
        return False
    return True
