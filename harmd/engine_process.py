"""The engine on a core of its own, so that a replay reads and writes while the engine works."""

import gc
import multiprocessing
import signal
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, suppress
from multiprocessing.connection import Connection

from harmd.engine.engine import Engine
from harmd.engine.frames import Frames
from harmd.engine.results import Results
from harmd.errors import RunError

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

    def exchange(batches: list[Frames] | None, *, is_last: bool = False) -> Outcome | None:
        try:
            outcome: Outcome | None = near.recv()
            if not is_last:
                near.send(batches)
        except (EOFError, OSError):
            process.join()
            raise RunError(
                f"the engine's process ended early, with status {process.exitcode}. "
                "Check that the computer has memory to spare, and replay again."
            ) from None
        return outcome

    try:
        yield from filter(None, map(exchange, recording))
        yield from filter(None, (exchange(None), exchange(None, is_last=True)))
    finally:
        process.kill()
        process.join()
        near.close()


def _serve(new_engine: Callable[[], Engine], pipe: Connection) -> None:
    """Answers each list with its outcome, and ends when the other process does."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    gc.freeze()
    with suppress(EOFError, OSError):
        pipe.send(None)  # ready
        for outcome in work_through(new_engine, iter(pipe.recv, None)):
            pipe.send(outcome)
