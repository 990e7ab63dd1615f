"""The always-on process: sources, the engine, the store, InfluxDB and the page, wired and supervised."""

from harmd.daemon.daemon import Daemon

__all__ = ["Daemon"]
