"""Saves memory and the garbage collector's time, in a process that is harmd's own."""

import ctypes
import gc
import platform
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module

YOUNG_OBJECTS = 10_000  # between collections. At Python's 700, rows in passing would set off full ones.
_M_ARENA_MAX = -8  # from malloc.h


@contextmanager
def loading_for_good() -> Iterator[None]:
    """For a process's imports. They leave no garbage, so the collector need not search them, now or later."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def collect_seldom() -> None:
    """For a replay. In a daemon, the garbage that lingers would add some megabytes to the peak."""
    gc.set_threshold(YOUNG_OBJECTS)


def share_one_heap() -> None:
    """Saves about 10 MB. Call it before any thread starts, or each gets a heap that no other can use."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)


def load_plain_structlog() -> None:
    """Left alone, structlog loads 2 MB of rich, for a kind of traceback that harmd never prints."""
    if "rich" not in sys.modules:
        sys.modules["rich"] = None  # type: ignore[assignment]  # Python's way to make an import fail
        try:
            import_module("structlog")
        finally:
            del sys.modules["rich"]
