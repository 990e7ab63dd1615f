"""The peak memory of `harmd run` for one bus with three meters, with InfluxDB output and the page in use.

python -m benchmarks.memory [--hours 1]

The store holds a week, as the page and the hourly check of the limits read that much. The page and the API
are visited after each window.
"""

import argparse
import sqlite3
import sys
from contextlib import closing
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks import one_bus
from benchmarks.gateway import mqtt_site, publish, simulate
from benchmarks.one_bus import SUBSTATION, WARM_S, WINDOW_S
from benchmarks.processes import Harmd, StuckError, memory_mb
from harmd.quality.limits.percentiles import WEEK_WINDOWS
from harmd.simulator.simulation import START, Simulation
from harmd.sinks.schema import quoted
from harmd.sinks.store import StoreReader
from harmd.sinks.tables import CONTRIBUTION, INDICES, SURVEY, THEVENIN, WINDOW
from tests.servers import InfluxDB, Mosquitto, fetch

TARGET_MB = 150
SPEED = 150  # times real time; faster, and the readings that wait for the engine would add to the peak
MOST_ROWS = 10**6  # of one window in one table
VISITS = ("/", "/?order=5&hours=168", "/api/v1/shares", "/api/v1/rows/contribution", "/metrics")


def peak_mb(daemon: Harmd, broker: Mosquitto, influxdb: InfluxDB, hours: int) -> float:
    simulation = Simulation(SUBSTATION)

    def play(after_s: int, until_s: int) -> None:
        publish(broker.port, simulate(simulation, after_s, until_s), SPEED)
        one_bus.wait_for_results(daemon, until_s)

    daemon.wait("a subscription", lambda: daemon.logged('"subscribed"') > 0)
    play(0, WARM_S)
    daemon.wait("the first assessment", lambda: assessments(daemon) > 0)
    add_a_week(daemon.store_path)
    until_s = WARM_S + 3600 * hours
    for after_s in range(WARM_S, until_s, WINDOW_S):
        play(after_s, after_s + WINDOW_S)
        for path in VISITS:
            fetch(daemon.url + path)
    daemon.wait("the assessment of a whole week", lambda: assessments(daemon) > 1)
    one_bus.check_nothing_lost(daemon, until_s)
    daemon.wait("an empty outbox", lambda: not daemon.health()["outbox"]["pending"])
    if (found := len(influxdb.query('SELECT coverage_pct FROM "window"'))) != until_s // WINDOW_S:
        raise StuckError(f"InfluxDB has {found} of {until_s // WINDOW_S} windows")
    print(f"at the end: {memory_mb(daemon.process.pid):.0f} MB")
    return memory_mb(daemon.process.pid, peak=True)


def assessments(daemon: Harmd) -> int:
    with StoreReader(daemon.store_path) as store:
        return store.number("SELECT count(DISTINCT time) FROM compliance")


def add_a_week(store_path: Path) -> None:
    """Copies the first window back in time. Negative sequence numbers keep the copies out of the outbox."""
    with closing(sqlite3.connect(store_path, isolation_level=None)) as db:
        db.execute("PRAGMA synchronous = OFF")
        for table, back in product(
            (WINDOW, CONTRIBUTION, THEVENIN, INDICES, SURVEY), range(WEEK_WINDOWS, 0, -1)
        ):
            others = quoted(name for name in table.columns if name != "time")
            db.execute(
                f'INSERT INTO "{table.name}" (seq, time, {others}) SELECT seq - ?, time - ?, {others} '
                f'FROM "{table.name}" WHERE bus = ? AND time = ?',
                (back * MOST_ROWS, back * WINDOW_S, SUBSTATION.name, START + WINDOW_S),
            )


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.memory", description=__doc__.splitlines()[0])
    parser.add_argument("--hours", type=int, default=1, help="of readings (default: 1)")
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
            peak = peak_mb(daemon, broker, influxdb, hours)
    print(f"peak: {peak:.0f} MB (target {TARGET_MB})")
    return 0 if peak <= TARGET_MB else 1


if __name__ == "__main__":
    sys.exit(main())
