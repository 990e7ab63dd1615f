"""The engine on a core of its own, so that a replay reads and writes while the engine works.

This module loads no numerics, so the second process can be started first, and load them beside its parent.
"""

from __future__ import annotations

import multiprocessing
import os
import signal
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, suppress
from importlib import import_module
from itertools import chain, islice
from multiprocessing.connection import Connection
from pathlib import Path
from typing import TYPE_CHECKING, Self

from harmd.commands.replay.scratch import scratch_file
from harmd.core.errors import RunError
from harmd.heap import collect_seldom, loading_for_good

if TYPE_CHECKING:
    from harmd.core.frames import Frames
    from harmd.core.results import Results
    from harmd.engine.engine import Engine

LARGE_BYTES = 20 << 20  # smaller recordings do not repay the start of a second process
LISTS_AHEAD = 3  # so that the engine does not wait while results are written
WINDOWS_TOGETHER = 36  # with hindsight, in one transaction: few enough to hold, and commits no longer count
Outcome = tuple["Results", Counter[str]]  # with the readings that were dropped, by reason


def gains_by_two_cores(paths: Sequence[Path]) -> bool:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    try:
        return cores > 1 and sum(path.stat().st_size for path in paths) >= LARGE_BYTES
    except OSError:  # the reader will say what is wrong with the file
        return False


def work_through(
    new_engine: Callable[[], Engine], recording: Iterable[list[Frames]], scratch_dir: Path | None = None
) -> Iterator[Outcome]:
    """In this process. Each list has all meters' readings up to some time.

    With a `scratch_dir` the windows wait there, and come last, with hindsight.
    """
    engine = new_engine()
    if scratch_dir is None:
        yield from _outcomes(engine, recording)
        return
    with scratch_file(scratch_dir) as scratch:
        engine.hold_windows(scratch)
        yield from _outcomes(engine, recording)
        windows = engine.with_hindsight()
        for results in windows:
            for more in islice(windows, WINDOWS_TOGETHER - 1):
                results.extend(more)
            yield results, Counter()


def _outcomes(engine: Engine, recording: Iterable[list[Frames]]) -> Iterator[Outcome]:
    for batches in recording:
        dropped: Counter[str] = Counter()
        for frames in batches:
            dropped.update(engine.feed(frames))
        yield engine.advance(), dropped
    yield engine.finish(), Counter()


class EngineProcess:
    """A second process, for one recording. It starts at once, and ends with the `with` block."""

    def __init__(self) -> None:
        context = multiprocessing.get_context("spawn")  # a fork is not safe beside the reader's threads
        self._pipe, far = context.Pipe()
        self._process = context.Process(target=_serve, args=(far,), daemon=True)
        self._sender = ThreadPoolExecutor(1)  # sending waits until the engine is free
        with closing(far):
            self._process.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._process.kill()
        self._process.join()
        self._sender.shutdown()
        self._pipe.close()

    def work_through(
        self,
        new_engine: Callable[[], Engine],
        recording: Iterable[list[Frames]],
        scratch_dir: Path | None = None,
    ) -> Iterator[Outcome]:
        """The function's outcomes. The process works on one list while the caller prepares the next."""
        started = self._sender.submit(self._pipe.send, (new_engine, scratch_dir))
        sendings: deque[Future[None]] = deque()
        for batches in chain(recording, [None]):
            sendings.append(self._sender.submit(self._pipe.send, batches))
            if len(sendings) > LISTS_AHEAD and (outcome := self._answer(started, sendings.popleft())):
                yield outcome
        while outcome := self._answer(started, sendings.popleft() if sendings else started):
            yield outcome

    def _answer(self, *sendings: Future[None]) -> Outcome | None:
        """None follows the last."""
        try:
            for sending in sendings:
                sending.result()
            outcome: Outcome | RunError | None = self._pipe.recv()
        except (EOFError, OSError):
            self._process.join()
            raise RunError(
                f"the process that runs the analysis ended early, with status {self._process.exitcode}. "
                "Check that the computer has memory to spare, and replay again."
            ) from None
        if isinstance(outcome, RunError):
            raise outcome
        return outcome


def _serve(pipe: Connection) -> None:
    """Answers each list with its outcome, and ends when the other process does."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    collect_seldom()
    with loading_for_good():
        import_module("harmd.engine.engine")
    with suppress(EOFError, OSError):
        new_engine, scratch_dir = pipe.recv()
        try:
            for outcome in work_through(new_engine, iter(pipe.recv, None), scratch_dir):
                pipe.send(outcome)
            pipe.send(None)
        except RunError as error:
            pipe.send(error)
