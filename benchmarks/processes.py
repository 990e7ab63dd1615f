"""`harmd run` as a process of its own, and what a process has used. Linux only."""

import ctypes
import json
import sys
import time
from collections.abc import Callable
from pathlib import Path

from harmd.store.database import STORE_FILE, StoreReader
from tests.servers import HttpServer, fetch

PATIENCE_S = 180


class StuckError(Exception):
    """The daemon died unasked, or stopped making progress."""


def cpu_s(pid: int) -> float:
    """User and system time of all its threads. /proc would give it only in steps of 10 ms."""
    clock = ctypes.c_int()
    if ctypes.CDLL(None).clock_getcpuclockid(pid, ctypes.byref(clock)):
        raise StuckError(f"process {pid} has ended")
    return time.clock_gettime(clock.value)


def memory_mb(pid: int, *, peak: bool = False) -> float:
    """Its resident size, now or at its highest so far."""
    status = dict(line.split(":", 1) for line in Path(f"/proc/{pid}/status").read_text().splitlines())
    return int(status["VmHWM" if peak else "VmRSS"].split()[0]) * 1024 / 1e6


def written_bytes(pid: int) -> int:
    """What it has put into files. Some is deleted or overwritten before it reaches the disk."""
    counts = dict(line.split(":") for line in Path(f"/proc/{pid}/io").read_text().splitlines())
    return int(counts["write_bytes"])


class Harmd(HttpServer):
    """`harmd run`, with site.toml, its state and its log in one folder."""

    program, health_path = sys.executable, "/healthz"

    def arguments(self) -> list[str]:
        return ["-m", "harmd", "run", "--config", "site.toml"]

    def configure(self, site_toml: str) -> None:
        """Write site.toml, adding the tables [web] and [log]."""
        self.folder.mkdir(parents=True, exist_ok=True)
        (self.folder / "site.toml").write_text(
            f'{site_toml}\n[web]\nport = {self.port}\n[log]\nformat = "json"\n'
        )

    @property
    def store_path(self) -> Path:
        return self.folder / "state" / STORE_FILE

    def health(self) -> dict:
        return json.loads(fetch(self.url + self.health_path))

    def logged(self, text: str) -> int:
        log = self.folder / "server.log"
        return log.read_text().count(text) if log.exists() else 0

    def has_stored(self, bus: str, time: float) -> bool:
        """Whether the bus's windows up to `time` are in the store. Asking costs the daemon nothing."""
        with StoreReader(self.store_path) as store:
            window = store.latest_window(bus)
        return window is not None and window.time >= time

    def wait(self, what: str, condition: Callable[[], bool]) -> None:
        deadline = time.monotonic() + PATIENCE_S
        while not condition():
            if (status := self.process.poll()) is not None:
                raise StuckError(f"the daemon ended with status {status}")
            if time.monotonic() > deadline:
                raise StuckError(f"waited {PATIENCE_S} s for {what}")
            time.sleep(0.05)
