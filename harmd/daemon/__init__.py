"""The always-on process: sources, the engine, the store, InfluxDB and the page, wired and supervised.

A reading goes this way:

    queue      takes it from a source, on the event loop
    scheduler  gives each bus its turn on the worker's thread, and commits what comes of it
    live_bus   gives it to the bus's engine, by the `watermark`, and notes it in the `journal`
    delivery   sends the stored results to InfluxDB, as `notifiers` sends the stored alerts

`daemon` starts and stops these tasks, and `supervisor` keeps them running. `readers` runs the sources,
and `reloading` leads from one set of settings to the next.
"""

from harmd.daemon.daemon import Daemon

__all__ = ["Daemon"]
