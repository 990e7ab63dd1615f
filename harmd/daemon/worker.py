"""The one thread on which the engine and the store work, so that neither stalls the event loop."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar, TypeVarTuple

Arguments = TypeVarTuple("Arguments")
Value = TypeVar("Value")


class Worker:
    """Jobs run in the order they were given, and to their end even if their caller is cancelled."""

    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1, "harmd-worker")

    async def call(self, job: Callable[[*Arguments], Value], *arguments: *Arguments) -> Value:
        return await asyncio.shield(asyncio.wrap_future(self._thread.submit(job, *arguments)))

    def close(self) -> None:
        self._thread.shutdown()
