"""`harmd run`: the daemon in a process of its own, until SIGTERM or Ctrl-C. SIGHUP reloads its settings.

The daemon is imported only once the signals are handled and the heap is prepared for it.
"""

import signal
import sys
from functools import partial
from pathlib import Path

from harmd.heap import load_plain_structlog, loading_for_good, share_one_heap

# The sources give up the interpreter at each read of a socket. At Python's 5 ms, getting it back from a busy
# engine would take longer than the reading itself.
SWITCH_INTERVAL_S = 0.0005


def run_daemon(config: Path, shard: str | None) -> None:
    for number in (signal.SIGTERM, signal.SIGINT):  # until the daemon is up, there is nothing to save
        signal.signal(number, lambda *_: sys.exit(0))
    early: list[int] = []  # the file may change after it is read, so these count once the daemon is up
    signal.signal(signal.SIGHUP, lambda number, _: early.append(number))

    with loading_for_good():
        load_plain_structlog()
        import asyncio

        from harmd.config import load_settings
        from harmd.config.shards import Shard
        from harmd.daemon import Daemon
        from harmd.daemon.service import stop_on_signals
        from harmd.logs import configure_logs

    part = None if shard is None else Shard.parse(shard)
    settings = load_settings(config)
    configure_logs(settings.log.level, settings.log.format)

    async def work() -> None:
        daemon = Daemon(settings, shard=part)
        reload = partial(daemon.reload, partial(load_settings, config))
        loop, stop = asyncio.get_running_loop(), stop_on_signals()
        # Not by the loop's own handler: its end would bring back the default, which kills.
        signal.signal(signal.SIGHUP, lambda *_: loop.call_soon_threadsafe(reload))
        if early:
            reload()
        try:
            await daemon.run(stop)
        finally:
            signal.signal(signal.SIGHUP, signal.SIG_IGN)

    sys.setswitchinterval(SWITCH_INTERVAL_S)
    share_one_heap()
    asyncio.run(work())
