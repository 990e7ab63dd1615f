"""The peak memory of `harmd run` for one bus with three meters, with InfluxDB output and the page in use.

python -m benchmarks.memory [--hours 1] [--api v2] [--notifiers]

The store holds a week. The page and the API are visited after each window. VictoriaMetrics stands in for
InfluxDB 2. The notifiers are one for mail and one for Mattermost, and each sends an alert to a mock.
"""

import argparse
import asyncio
import sys
from contextlib import AsyncExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks import one_bus, week
from benchmarks.one_bus import SUBSTATION, WARM_S, WINDOW_S, mqtt_site, publish, simulate
from benchmarks.processes import Harmd, StuckError, memory_mb
from harmd.core.results import Results
from harmd.simulator.simulation import Simulation
from harmd.store.database import Store
from tests.servers import HOST, InfluxDB, Mosquitto, VictoriaMetrics, fetch
from tests.sinks.notify.receivers import Hook, MailServer, alert, notify

TARGET_MB = 150
SPEED = 150  # times real time; faster, and the readings that wait for the engine would add to the peak
VISITS = ("/", "/?order=5&hours=168", "/api/v1/shares", "/api/v1/rows/contribution", "/metrics")
V2 = 'api = "v2"\norg = "grid"\nbucket = "harmd"\ntoken = "benchmark"\n'


def peak_mb(daemon: Harmd, broker: Mosquitto, database: InfluxDB | VictoriaMetrics, hours: int) -> float:
    week.warm_up(daemon, broker.port, SPEED)
    with Store(daemon.store_path) as store:
        store.write(Results(alerts=[alert()]))
    simulation, until_s = Simulation(SUBSTATION), WARM_S + 3600 * hours
    for after_s in range(WARM_S, until_s, WINDOW_S):
        publish(broker.port, simulate(simulation, after_s, after_s + WINDOW_S), SPEED)
        one_bus.wait_for_results(daemon, after_s + WINDOW_S)
        for path in VISITS:
            fetch(daemon.url + path)
    daemon.wait("the assessment of a whole week", lambda: week.assessments(daemon) > 1)
    one_bus.check_nothing_lost(daemon, until_s)
    daemon.wait("an empty outbox", lambda: not daemon.health()["outbox"]["pending"])
    daemon.wait("the alert", lambda: all(each["sent"] for each in daemon.health()["notifiers"].values()))
    if (found := delivered_windows(database)) != until_s // WINDOW_S:
        raise StuckError(f"the database has {found} of {until_s // WINDOW_S} windows")
    print(f"at the end: {memory_mb(daemon.process.pid):.0f} MB")
    return memory_mb(daemon.process.pid, peak=True)


def delivered_windows(database: InfluxDB | VictoriaMetrics) -> int:
    if isinstance(database, InfluxDB):
        return len(database.query('SELECT coverage_pct FROM "window"'))
    return sum(len(series["values"]) for series in database.export("window_coverage_pct"))


async def measure(folder: Path, hours: int, api: str, notifiers: bool) -> float:
    for part in ("broker", "database"):
        (folder / part).mkdir()
    broker, daemon = Mosquitto(folder / "broker"), Harmd(folder / "daemon")
    database = (InfluxDB if api == "v1" else VictoriaMetrics)(folder / "database")
    tables = f'{mqtt_site(broker.port)}[influx]\nurl = "{database.url}"\n{V2 if api == "v2" else ""}'
    async with AsyncExitStack() as stack:
        if notifiers:
            mail, chat = [await stack.enter_async_context(mock) for mock in (MailServer(), Hook())]
            tables += notify("mail", "apprise", mail.url)
            tables += notify("chat", "apprise", f"mmost://{HOST}:{chat.port}/benchmark")
        daemon.configure(tables)
        with broker, database, daemon:
            return await asyncio.to_thread(peak_mb, daemon, broker, database, hours)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.memory", description=__doc__.splitlines()[0])
    parser.add_argument("--hours", type=int, default=1, help="of readings (default: 1)")
    parser.add_argument("--api", choices=("v1", "v2"), default="v1", help="of InfluxDB (default: v1)")
    parser.add_argument("--notifiers", action="store_true", help="also send mail and chat")
    arguments = parser.parse_args()
    if arguments.hours < 1:
        parser.error("--hours must be at least 1")
    with TemporaryDirectory() as folder:
        peak = asyncio.run(measure(Path(folder), arguments.hours, arguments.api, arguments.notifiers))
    print(f"peak: {peak:.0f} MB (target {TARGET_MB})")
    return 0 if peak <= TARGET_MB else 1


if __name__ == "__main__":
    sys.exit(main())
