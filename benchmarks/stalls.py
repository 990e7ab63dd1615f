"""The longest that one bus's readings wait, while `harmd report` or the page works through the store.

python -m benchmarks.stalls [--weeks 1] [--seconds 20]

A minute of readings is published at once. It is timed until /healthz counts it, and until its results are
stored. The next follows straight away, so that no stall goes unseen.
"""

import argparse
import math
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import cycle
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks import one_bus, week
from benchmarks.one_bus import METERS, OVERLAP_S, SUBSTATION, WARM_S, mqtt_site, publish, simulate
from benchmarks.processes import Harmd, memory_mb
from harmd.simulator.simulation import START, Simulation
from harmd.store.database import StoreReader
from harmd.web.api import MOST_ROWS
from harmd.web.server import READER_THREADS
from tests.servers import Mosquitto, fetch

MINUTE_S = 60
MOST_WAIT_S = 1.0  # to be taken in: beyond it a meter that is polled each second would lose a reading


class Probe:
    def __init__(self, daemon: Harmd, broker_port: int) -> None:
        self._daemon, self._broker_port = daemon, broker_port
        self._simulation = Simulation(SUBSTATION)
        self.played_s = WARM_S

    def during(self, jobs: list[Callable[[], object]], seconds: float) -> tuple[float, float, int]:
        """The longest times until taken in and until stored, and how often the jobs were done meanwhile."""
        until, waits_s = time.monotonic() + seconds, []

        def repeat(job: Callable[[], object]) -> int:
            done = 0
            while time.monotonic() < until:
                job()
                done += 1
            return done

        with ThreadPoolExecutor() as threads:
            running = [threads.submit(repeat, job) for job in jobs]
            while time.monotonic() < until or not all(each.done() for each in running):
                waits_s.append(self._minute())
        taken_s, stored_s = map(max, zip(*waits_s, strict=True))
        return taken_s, stored_s, sum(each.result() for each in running)

    def _minute(self) -> tuple[float, float]:
        seconds = simulate(self._simulation, self.played_s, self.played_s + MINUTE_S)
        self.played_s += MINUTE_S
        began = time.monotonic()
        publish(self._broker_port, seconds, math.inf)
        self._daemon.wait("the readings", self._is_taken_in)
        taken_s = time.monotonic() - began
        self._daemon.wait("their results", self._is_stored)
        return taken_s, time.monotonic() - began

    def _is_taken_in(self) -> bool:
        meters = self._daemon.health()["meters"]
        return all(meters[name]["readings"] >= self.played_s for name in METERS)

    def _is_stored(self) -> bool:
        with StoreReader(self._daemon.store_path) as store:
            return store.latest_live(SUBSTATION.name)[0].time >= START + self.played_s - OVERLAP_S


def cases(daemon: Harmd) -> dict[str, list[Callable[[], object]]]:
    """The page keeps a history once it is drawn, so each visit asks for another order."""
    report, orders = [sys.executable, "-m", "harmd", "report", "--config", "site.toml"], cycle(range(2, 51))
    rows = f"{daemon.url}/api/v1/rows/contribution?limit={MOST_ROWS}"
    return {
        "nothing else": [],
        "harmd report": [lambda: subprocess.run(report, cwd=daemon.folder, check=True, capture_output=True)],
        "the page's 7 days": [lambda: fetch(f"{daemon.url}/?hours=168&order={next(orders)}")]
        * READER_THREADS,
        "the API's most rows": [lambda: fetch(rows)] * READER_THREADS,
    }


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.stalls", description=__doc__.splitlines()[0])
    parser.add_argument("--weeks", type=int, default=1, help="in the store (default: 1)")
    parser.add_argument("--seconds", type=float, default=20, help="for each case (default: 20)")
    arguments, met = parser.parse_args(), True
    if arguments.weeks < 1 or not arguments.seconds >= 1:
        parser.error("--weeks and --seconds must be at least 1")
    with TemporaryDirectory() as folder, Mosquitto(Path(folder)) as broker:
        daemon = Harmd(Path(folder) / "daemon")
        daemon.configure(mqtt_site(broker.port))
        with daemon:
            week.warm_up(daemon, broker.port, weeks=arguments.weeks)
            probe = Probe(daemon, broker.port)
            for name, jobs in cases(daemon).items():
                taken_s, stored_s, done = probe.during(jobs, arguments.seconds)
                peak_mb = memory_mb(daemon.process.pid, peak=True)
                print(
                    f"{name} (done {done} times): taken in within {taken_s:.2f} s (at most {MOST_WAIT_S}), "
                    f"stored within {stored_s:.2f} s, peak so far {peak_mb:.0f} MB",
                    flush=True,
                )
                met &= taken_s <= MOST_WAIT_S
            one_bus.check_nothing_lost(daemon, probe.played_s)
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
