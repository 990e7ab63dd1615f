"""The peak memory of `harmd run` for one bus with three meters, with InfluxDB output and the page in use.

python -m benchmarks.memory [--hours 2]
"""

import argparse
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks import one_bus
from benchmarks.gateway import mqtt_site, publish, simulate
from benchmarks.one_bus import OVERLAP_S, SUBSTATION, WINDOW_S
from benchmarks.processes import Harmd, StuckError, memory_mb
from harmd.simulator.simulation import Simulation
from tests.servers import InfluxDB, Mosquitto, fetch

TARGET_MB = 150
SPEED = 600  # times real time, which the daemon keeps up with, so that no backlog adds to its size
VISITS = ("/", "/?order=5&hours=168", "/api/v1/shares", "/api/v1/rows/contribution", "/metrics")


def peak_mb(daemon: Harmd, broker: Mosquitto, influxdb: InfluxDB, windows: int) -> float:
    """The page and the API are visited after each window."""
    simulation, reached_s = Simulation(SUBSTATION), 0
    daemon.wait("a subscription", lambda: daemon.logged('"subscribed"') > 0)
    for window in range(1, windows + 1):
        after_s, reached_s = reached_s, window * WINDOW_S + OVERLAP_S
        publish(broker.port, simulate(simulation, after_s, reached_s), SPEED)
        one_bus.wait_for_results(daemon, reached_s)
        for path in VISITS:
            fetch(daemon.url + path)
        if reached_s % 3600 == OVERLAP_S:
            print(f"hour {reached_s // 3600}: {memory_mb(daemon.process.pid):.0f} MB", flush=True)
    one_bus.check_nothing_lost(daemon, reached_s)
    daemon.wait("an empty outbox", lambda: not daemon.health()["outbox"]["pending"])
    if (found := len(influxdb.query('SELECT coverage_pct FROM "window"'))) != windows:
        raise StuckError(f"InfluxDB has {found} of {windows} windows")
    return memory_mb(daemon.process.pid, peak=True)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.memory", description=__doc__.splitlines()[0])
    parser.add_argument("--hours", type=int, default=2, help="of readings (default: 2)")
    hours = parser.parse_args().hours
    if hours < 1:
        parser.error("--hours must be at least 1")
    with TemporaryDirectory() as name:
        folders = [Path(name) / part for part in ("broker", "influxdb", "daemon")]
        for folder in folders:
            folder.mkdir()
        broker, influxdb, daemon = Mosquitto(folders[0]), InfluxDB(folders[1]), Harmd(folders[2])
        daemon.configure(f'{mqtt_site(broker.port)}[influx]\nurl = "{influxdb.url}"\n')
        with broker, influxdb, daemon:
            peak = peak_mb(daemon, broker, influxdb, hours * 3600 // WINDOW_S)
    print(f"peak: {peak:.0f} MB (target {TARGET_MB})")
    return 0 if peak <= TARGET_MB else 1


if __name__ == "__main__":
    sys.exit(main())
