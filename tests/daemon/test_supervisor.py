import asyncio
from contextlib import suppress

import pytest

from harmd.daemon.supervisor import LONGEST_DELAY_S, Backoff, Supervised
from tests.waiting import until

pytestmark = pytest.mark.virtual_time


async def test_a_failed_task_is_started_again_and_reported():
    starts = []

    async def job():
        starts.append(None)
        if len(starts) < 3:
            raise ConnectionError("no route")
        await asyncio.Event().wait()

    task = Supervised("meter", job)
    await until(lambda: len(starts) == 3)
    await task.stop()
    assert (task.restarts, task.problem) == (2, "ConnectionError: no route")


async def test_a_task_that_fails_while_stopping_is_not_started_again():
    async def job():
        with suppress(asyncio.CancelledError):
            await asyncio.Event().wait()
        raise ConnectionError

    task = Supervised("meter", job)
    await asyncio.sleep(0)
    await task.stop()
    assert task.restarts == 0


def test_delays_grow_to_a_limit():
    backoff = Backoff()
    delays = [backoff.next_s() for _ in range(2000)]
    assert delays[0] < delays[1] < delays[-1] == LONGEST_DELAY_S
