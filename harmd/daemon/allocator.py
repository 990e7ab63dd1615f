"""Keeps the process small under glibc's allocator."""

import ctypes
import platform

_M_ARENA_MAX = -8  # from malloc.h


def share_one_heap() -> None:
    """Call before any thread starts. Otherwise each gets a heap, whose freed memory no other can use."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)
