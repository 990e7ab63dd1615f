"""The engine on a core of its own, so that a replay reads and writes while the engine works."""

import gc
import multiprocessing
import signal
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, suppress
from itertools import chain
from multiprocessing.connection import Connection

from harmd.engine.engine import Engine
from harmd.engine.frames import Frames
from harmd.engine.results import Results
from harmd.errors import RunError

LISTS_AHEAD = 2  # so that the engine does not wait while results are written
Outcome = tuple[Results, Counter[str]]  # with the readings that were dropped, by reason


def work_through(new_engine: Callable[[], Engine], recording: Iterable[list[Frames]]) -> Iterator[Outcome]:
    """In this process. Each list has all meters' readings up to some time."""
    engine = new_engine()
    for batches in recording:
        dropped: Counter[str] = Counter()
        for frames in batches:
            dropped.update(engine.feed(frames))
        yield engine.advance(), dropped
    yield engine.finish(), Counter()


def work_through_apart(
    new_engine: Callable[[], Engine], recording: Iterable[list[Frames]]
) -> Iterator[Outcome]:
    """The same outcomes from a second process, which works on one list while the caller prepares the next."""
    context = multiprocessing.get_context("spawn")  # a fork is not safe beside the reader's threads
    near, far = context.Pipe()
    process = context.Process(target=_serve, args=(new_engine, far), daemon=True)
    with closing(far):
        process.start()
    sendings: deque[Future[None]] = deque()

    def receive() -> Outcome:
        try:
            sendings.popleft().result()
            outcome: Outcome = near.recv()
        except (EOFError, OSError):
            process.join()
            raise RunError(
                f"the engine's process ended early, with status {process.exitcode}. "
                "Check that the computer has memory to spare, and replay again."
            ) from None
        return outcome

    with closing(near), ThreadPoolExecutor(1) as sender:  # sending waits until the engine is free
        try:
            for batches in chain(recording, [None]):
                sendings.append(sender.submit(near.send, batches))
                if len(sendings) > LISTS_AHEAD:
                    yield receive()
            while sendings:
                yield receive()
        finally:
            process.kill()
            process.join()


def _serve(new_engine: Callable[[], Engine], pipe: Connection) -> None:
    """Answers each list with its outcome, and ends when the other process does."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    gc.freeze()
    with suppress(EOFError, OSError):
        for outcome in work_through(new_engine, iter(pipe.recv, None)):
            pipe.send(outcome)
