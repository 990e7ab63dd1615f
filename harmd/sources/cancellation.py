"""Keeps a stop request from getting lost inside a library."""

import asyncio


def honour_cancellation() -> None:
    """Raise a cancellation that was asked for but never arrived.

    aiomqtt and pymodbus wait with `asyncio.wait_for`, which on Python 3.11 swallows a cancellation that
    comes at the same moment as the result. A source would then run for ever.
    """
    task = asyncio.current_task()
    if task is not None and task.cancelling():
        raise asyncio.CancelledError
