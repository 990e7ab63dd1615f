"""How the daemon's work is run: tasks that restart when they fail, and a thread for what blocks."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar, TypeVarTuple

import structlog

from harmd.core.errors import InputError, RunError

FIRST_DELAY_S = 0.25
LONGEST_DELAY_S = 15.0  # also how long a task must run to count as well again

Arguments = TypeVarTuple("Arguments")
Value = TypeVar("Value")

log = structlog.get_logger()


class Supervised:
    """Runs `job` until it returns or is stopped. If it raises, it is started again after a delay."""

    def __init__(self, name: str, job: Callable[[], Awaitable[None]]) -> None:
        self.name = name
        self.restarts = 0
        self._cause = ""
        self._well_from = 0.0
        self._task = asyncio.create_task(self._keep_running(job), name=name)

    @property
    def problem(self) -> str:
        """Why the task failed, if it did so lately."""
        return self._cause if time.monotonic() < self._well_from else ""

    async def stop(self) -> None:
        # A library can swallow a cancellation that races with its own timeout, so it is repeated.
        while self._task.cancel():
            await asyncio.wait([self._task], timeout=2)

    async def _keep_running(self, job: Callable[[], Awaitable[None]]) -> None:
        backoff = Backoff()
        while True:
            try:
                return await job()
            except Exception as error:
                if self._task.cancelling():
                    return None
                if not self.problem:
                    backoff.reset()
                delay_s = backoff.next_s()
                self._record(error, delay_s)
            await asyncio.sleep(delay_s)

    def _record(self, error: Exception, delay_s: float) -> None:
        explained = isinstance(error, InputError | RunError)
        cause = str(error) if explained else f"{type(error).__name__}: {error}"
        if cause != self.problem:
            unforeseen = not explained and not isinstance(error, OSError)
            log.error("task failed, and will be restarted", task=self.name, cause=cause, exc_info=unforeseen)
        self.restarts += 1
        self._cause = cause
        self._well_from = time.monotonic() + delay_s + LONGEST_DELAY_S


class Backoff:
    """Delays that double, up to a limit."""

    def __init__(self, longest_s: float = LONGEST_DELAY_S) -> None:
        self._longest_s = longest_s
        self.reset()

    def reset(self) -> None:
        self._delay_s = FIRST_DELAY_S

    def next_s(self) -> float:
        delay_s, self._delay_s = self._delay_s, min(2 * self._delay_s, self._longest_s)
        return delay_s


class Worker:
    """One thread, on which the engine and the store work without stalling the event loop.

    Jobs run in the order they were given, and to their end even if their caller is cancelled.
    """

    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1, "harmd-worker")

    async def call(self, job: Callable[[*Arguments], Value], *arguments: *Arguments) -> Value:
        return await asyncio.shield(asyncio.wrap_future(self._thread.submit(job, *arguments)))

    def close(self) -> None:
        self._thread.shutdown()


async def within(limit_s: float | None, awaited: Awaitable[object]) -> bool:
    """Whether it finished in time. If not, it is cancelled. None is no limit."""
    try:
        async with asyncio.timeout(limit_s):
            await awaited
    except TimeoutError:
        return False
    return True
