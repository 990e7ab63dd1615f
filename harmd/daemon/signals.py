"""Turns SIGTERM and SIGINT into a request to stop."""

import asyncio
import signal


def stop_on_signals() -> asyncio.Event:
    """An event that either signal sets, for as long as the running loop lasts."""
    stop = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    return stop
