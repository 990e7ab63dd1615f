"""`harmd run` on one core with 100 buses of five meters, in real time, between Mosquitto and InfluxDB.

The buses start from a checkpoint with over two hours of learning. All meters publish on the same tick, so all
windows close together. A browser reloads the list of buses and one bus's page throughout. Linux only.
"""

import argparse
import os
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path
from threading import Event

from paho.mqtt.client import CallbackAPIVersion, Client

from benchmarks import fleet_needs
from benchmarks.fleet_site import METERS, SUBSTATION, bus_names, copy_for, fleet_toml, learn, meter_names
from benchmarks.one_bus import WINDOW_S, simulate
from benchmarks.processes import Harmd, cpu_s, memory_mb, written_bytes
from harmd.core.results import Results
from harmd.daemon.journal import JOURNAL_S, length_part
from harmd.simulator.serving import topic
from harmd.simulator.simulation import Simulation
from harmd.sources.mqtt.source import SESSION_FOLDER
from harmd.store.database import Store, StoreReader
from harmd.store.readings import READINGS_FOLDER
from tests.servers import HOST, InfluxDB, Mosquitto, fetch

LAST_CLOSE_S = 15 * WINDOW_S
AFTER_CLOSE_S = 20
ASK_EVERY_S, RELOAD_EVERY_S = 0.25, 10
MOST_MEMORY_MB, MOST_DELAY_S = 1000, 5
MOST_WRITTEN_GB = 1.5  # by a bus in a day
WRITE_BACK_S = 30  # Linux's default age at which a changed page goes to the disk


class Run:
    """The readings of the seconds `stamps`, which count from the simulation's start. Clocks are monotonic."""

    def __init__(self, daemon: Harmd, buses: list[str], simulation: Simulation, stamps: range) -> None:
        self._daemon, self._buses, self._stamps, self._start = daemon, buses, stamps, simulation.start
        seconds = simulate(simulation, stamps[0] - 1, stamps[-1])
        self.payloads = [[payload for _, payload in second] for second in seconds]
        self.total = len(stamps) * len(buses) * len(METERS)
        self.closing_cpu_s = 0.0  # the most that the daemon used between a window's end and its storing
        self._began = 0.0
        self._over = Event()

    def play(self, broker_port: int) -> tuple[float, list[float], float]:
        """The longest wait of a reading, each close's delay, and the longest load of a page."""
        self._began = time.monotonic()
        with ThreadPoolExecutor() as threads:
            watches = [threads.submit(w) for w in (self._watch_intake, self._watch_store, self._browse)]
            try:
                self._publish(broker_port)
                return tuple(watch.result() for watch in watches)
            finally:
                self._over.set()

    def _due(self, stamp: int) -> float:
        return self._began + stamp - self._stamps[0]

    def _publish(self, port: int) -> None:
        topics = [[topic(meter) for meter in meter_names(bus)] for bus in self._buses]
        client = Client(CallbackAPIVersion.VERSION2)
        client.max_inflight_messages_set(0)
        client.connect(HOST, port)
        for stamp, payloads in zip(self._stamps, self.payloads, strict=True):
            for own in topics:
                for name, payload in zip(own, payloads, strict=True):
                    client.publish(name, payload, qos=1)
            while (left_s := self._due(stamp + 1) - time.monotonic()) > 0:
                client.loop(left_s)
        client.disconnect()

    def _watch_intake(self) -> float:
        """From the stamp of the oldest reading that one answer of /healthz lacks, to the next answer."""
        longest_s, taken = 0.0, 0
        while taken < self.total and not self._over.wait(ASK_EVERY_S):
            oldest = self._stamps[taken * len(self._stamps) // self.total]
            before, taken = (
                taken,
                sum(meter["readings"] for meter in self._daemon.health()["meters"].values()),
            )
            waited_s = time.monotonic() - self._due(oldest)
            longest_s = max(longest_s, waited_s)
            if taken == before and waited_s > AFTER_CLOSE_S:
                break
        return longest_s

    def _watch_store(self) -> list[float]:
        delays_s, pid = [], self._daemon.process.pid
        with StoreReader(self._daemon.store_path) as store:
            for end in (stamp for stamp in self._stamps if stamp % WINDOW_S == 0):
                query = 'SELECT count(*) FROM "window" WHERE time = ?', self._start + end
                self._over.wait(self._due(end) - time.monotonic())
                before_s = cpu_s(pid)
                self._daemon.wait("every bus's window", lambda q=query: store.number(*q) == len(self._buses))
                delays_s.append(time.monotonic() - self._due(end))
                self.closing_cpu_s = max(self.closing_cpu_s, cpu_s(pid) - before_s)
        return delays_s

    def _browse(self) -> float:
        """One reload falls a second after each close."""
        longest_s = 0.0
        for stamp in (stamp for stamp in self._stamps if stamp % RELOAD_EVERY_S == 1):
            if self._over.wait(self._due(stamp) - time.monotonic()):
                break
            for path in ("/", f"/?bus={self._buses[0]}"):
                began = time.monotonic()
                fetch(self._daemon.url + path)
                longest_s = max(longest_s, time.monotonic() - began)
        return longest_s


def size_bytes(folder: Path) -> int:
    """A file may be renamed meanwhile."""
    sizes = 0
    for path in folder.rglob("*.*"):
        with suppress(FileNotFoundError):
            sizes += path.stat().st_size
    return sizes


def measure(folder: Path, count: int, minutes: float) -> bool:
    stamps = range(LAST_CLOSE_S + AFTER_CLOSE_S - round(60 * minutes), LAST_CLOSE_S + AFTER_CLOSE_S)
    simulation, buses = Simulation(SUBSTATION), bus_names(count)
    checkpoint = learn(simulation, folder / "one-bus.sqlite", stamps[0] - 1)
    for name in ("broker", "influxdb"):
        (folder / name).mkdir()
    broker, influxdb = Mosquitto(folder / "broker"), InfluxDB(folder / "influxdb")
    daemon = Harmd(folder / "daemon")
    daemon.configure(f'{fleet_toml(buses)}[mqtt]\nport = {broker.port}\n[influx]\nurl = "{influxdb.url}"\n')
    daemon.store_path.parent.mkdir()
    with Store(daemon.store_path) as store:
        store.write(Results(), {bus: copy_for(bus, checkpoint) for bus in buses})
    run = Run(daemon, buses, simulation, stamps)

    *others, own = sorted(os.sched_getaffinity(0))
    with ExitStack() as stack:
        for server, cores in ((broker, others), (influxdb, others), (daemon, [own])):
            os.sched_setaffinity(0, cores or [own])  # which the server inherits
            stack.enter_context(server)
        os.sched_setaffinity(0, others or [own])
        daemon.wait("a subscription", lambda: daemon.logged('"subscribed"') > 0)
        pid, began = daemon.process.pid, time.monotonic()
        before = cpu_s(pid), written_bytes(pid)
        wait_s, delays_s, page_s = run.play(broker.port)
        elapsed_s = time.monotonic() - began
        core, written = (cpu_s(pid) - before[0]) / elapsed_s, (written_bytes(pid) - before[1]) / elapsed_s
        health = daemon.health()
        kept_bytes, journal_bytes = (
            size_bytes(daemon.store_path.with_name(n)) for n in (READINGS_FOLDER, SESSION_FOLDER)
        )
        daemon.wait("an empty outbox", lambda: not daemon.health()["outbox"]["pending"])
        (delivered,) = influxdb.query('SELECT count(coverage_pct) FROM "window"')
        peak_mb = memory_mb(pid, peak=True)

    meters = health["meters"].values()
    lost = run.total - sum(meter["readings"] - sum(meter["dropped"].values()) for meter in meters)
    missing = count * len(delays_s) - delivered["count"]
    print(f"{count} buses, {len(meters)} meters, {run.total:,} readings in {elapsed_s:.0f} s")
    print(f"CPU                        {core:.2f} of one core")
    print(f"peak memory                {peak_mb:.0f} MB (at most {MOST_MEMORY_MB})")
    print(f"readings dropped or lost   {lost} (none)")
    print(f"window's end to all stored {', '.join(f'{s:.1f}' for s in delays_s)} s (at most {MOST_DELAY_S})")
    print(f"  CPU time within that     {run.closing_cpu_s:.1f} s")
    print(f"windows not in InfluxDB    {missing} (none)")
    print(f"longest wait of a reading  {wait_s:.1f} s, to within {ASK_EVERY_S} s")
    print(f"longest load of a page     {page_s:.1f} s")
    to_gb = fleet_needs.DAY_S / count / 1e9  # from bytes a second to a bus's day
    between_s = JOURNAL_S * length_part(count)
    # Each passes through SQLite's log. A run that is long enough to hold them has counted them.
    checkpoints = 2 * len(checkpoint.snapshot) * count / between_s if elapsed_s < between_s else 0
    written += checkpoints
    print(f"written by a bus in a day  {written * to_gb:.2f} GB (at most {MOST_WRITTEN_GB})")
    print(f"  checkpoints, added       {checkpoints * to_gb:.2f} GB")
    print(f"  the kept readings' size  {kept_bytes / len(stamps) * to_gb:.2f} GB")
    print(
        f"  the MQTT journal's files {journal_bytes / WRITE_BACK_S * to_gb:.2f} GB"
        f", if written back every {WRITE_BACK_S} s\n"
    )
    message_bytes = sum(map(len, run.payloads[0])) / len(METERS)
    fleet_needs.report(folder / "one-bus.sqlite", count, core, peak_mb, message_bytes, written)
    is_sparing = written * to_gb <= MOST_WRITTEN_GB
    return (
        is_sparing
        and peak_mb <= MOST_MEMORY_MB
        and not lost
        and not missing
        and max(delays_s) <= MOST_DELAY_S
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--buses", type=int, default=100)
    parser.add_argument("--minutes", type=float, default=10, help="under 10 overstates what is written")
    arguments = parser.parse_args()
    if arguments.buses < 1 or not 0.5 <= arguments.minutes <= 30:
        parser.error("give at least one bus, and 0.5 to 30 minutes")
    with tempfile.TemporaryDirectory() as folder:
        sys.exit(0 if measure(Path(folder), arguments.buses, arguments.minutes) else 1)


if __name__ == "__main__":
    main()
