"""Simulated weeks through real servers, with random kills. It needs `mosquitto` and `influxd`.

Three simulated meters publish orders 1, 5 and 7 every 30 s, in fast time and two hours at a go, through
Mosquitto to a `harmd run` that writes to InfluxDB. Each of the three gets `kill -9` about every other
simulated day, at a seeded point:

- The daemon is spared in the second half of the run, so that a leak can show.
- InfluxDB stays down for up to a tenth of the run.
- The broker forgets its sessions and queues, so those two hours are sent again once harmd has subscribed.

The status is 1, and the logs and data are kept, if a window is lost or lacks coverage or shares at order 5,
if InfluxDB's counts differ from the store's, if a published reading is not kept, if the log has a
traceback, or if the daemon's median memory grows by over 5 % from the first to the last third of the second
half.

python -m benchmarks.soak [--days 30] [--seed 1]
"""

import argparse
import logging
import random
import shutil
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np
from paho.mqtt.publish import multiple

from benchmarks.one_bus import WINDOW_S
from benchmarks.processes import Harmd, StuckError, memory_mb
from harmd.simulator.export import site_toml
from harmd.simulator.serving import topic
from harmd.simulator.simulation import Simulation
from harmd.simulator.substation import STADIUM
from harmd.sources.mqtt.payload import encode
from harmd.store.database import StoreReader
from harmd.store.readings import kept_readings
from harmd.store.schema import PUBLISHED
from tests.servers import HOST, InfluxDB, Mosquitto

STRETCH_S = 7200  # of readings, published at once; at most one kill falls in each
STRETCHES_A_DAY = 86400 // STRETCH_S
OVERLAP_S = 120  # past a stretch's end, so that its last window closes
LONGEST_PAUSE_S = 0.6  # before a kill, so that it can find the daemon at any step of its work
LONGEST_OUTAGE = 0.1  # of the run, for InfluxDB: three days in thirty
MOST_GROWTH_PCT = 5.0  # caches and the allocator move the resident size by less
FULL_COVERAGE_PCT = 99.9  # one lost reading costs a window 5 %
PAYLOAD_ERROR = 1e-4  # a message rounds its values


# Few readings and orders, so that a month takes minutes. There are as many windows as on any site.
SUBSTATION = replace(STADIUM, period_s=30.0, orders=(1, 5, 7))

Message = tuple[str, bytes, int, bool]  # topic, payload, QoS, retain

logging.getLogger("paho").setLevel(logging.CRITICAL)  # it reports its own orderly disconnection as an error


class Site:
    """A simulated substation's gateway, Mosquitto, `harmd run` and InfluxDB, on loopback."""

    def __init__(self, folder: Path, seed: int) -> None:
        for name in ("broker", "influxdb", "daemon"):
            (folder / name).mkdir()
        self.broker, self.influxdb = Mosquitto(folder / "broker"), InfluxDB(folder / "influxdb")
        self.daemon = Harmd(folder / "daemon")
        self.simulation = Simulation(SUBSTATION, seed)
        meters = [{"name": m.name, "source": "mqtt", "topic": topic(m.name)} for m in SUBSTATION.meters]
        site = site_toml(SUBSTATION, meters, {"port": self.broker.port})
        self.daemon.configure(
            f'{site}[retention]\nreadings_days = 36500\n[influx]\nurl = "{self.influxdb.url}"\n'
        )

    def messages(self, after_s: float, until_s: float) -> list[Message]:
        """In time order, with the meters taking turns."""
        batches = self.simulation.frames(until_s, after_s)
        return [(topic(f.meter), encode(f, n), 1, False) for n in range(len(batches[0])) for f in batches]

    def publish(self, messages: list[Message]) -> None:
        if messages:
            multiple(list(messages), HOST, self.broker.port)

    def subscribe_after(self, start: Callable[[], None]) -> None:
        """Start the broker or the daemon, and wait until the two have met."""
        before = self.daemon.logged('"subscribed"')
        start()
        self.daemon.wait("a subscription", lambda: self.daemon.logged('"subscribed"') > before)

    def wait_for_window(self, end_s: float) -> None:
        stored = partial(self.daemon.has_stored, SUBSTATION.name, self.simulation.start + end_s)
        self.daemon.wait(f"the window that ends {end_s / 3600:g} hours in", stored)


def plan_kills(stretches: int, chance: random.Random) -> dict[int, str]:
    """Each victim about every other day. The daemon is spared in the second half, to let a leak show."""
    each, half = max(2, stretches // (2 * STRETCHES_A_DAY)), stretches // 2
    kills = dict.fromkeys(chance.sample(range(half), each), "daemon")
    others = chance.sample([n for n in range(stretches) if n not in kills], 2 * each)
    return kills | dict.fromkeys(others[:each], "broker") | dict.fromkeys(others[each:], "influxdb")


class Soak:
    def __init__(self, site: Site, days: int, seed: int) -> None:
        self.site, self.stretches = site, days * STRETCHES_A_DAY
        self.kills: Counter[str] = Counter()
        self.resident_mb: list[float] = []  # after each stretch of the second half
        self.deepest_outbox = 0
        self._chance = random.Random(seed)
        self._influxdb_back_at: int | None = None

    def run(self) -> None:
        site, plan = self.site, plan_kills(self.stretches, self._chance)
        for stretch in range(self.stretches):
            if stretch == self._influxdb_back_at:
                self._revive_influxdb()
            self._play(stretch, plan.get(stretch))
            site.wait_for_window((stretch + 1) * STRETCH_S)
            self.deepest_outbox = max(self.deepest_outbox, site.daemon.health()["outbox"]["pending"])
            if stretch >= self.stretches // 2:
                self.resident_mb.append(memory_mb(site.daemon.process.pid))
            if (stretch + 1) % STRETCHES_A_DAY == 0:
                day, size_mb = (stretch + 1) // STRETCHES_A_DAY, memory_mb(site.daemon.process.pid)
                print(f"day {day}: {size_mb:.1f} MB, {self.kills.total()} kills", file=sys.stderr)
        self._revive_influxdb()
        site.daemon.wait("an empty outbox", lambda: not site.daemon.health()["outbox"]["pending"])
        site.daemon.stop()

    def _play(self, stretch: int, victim: str | None) -> None:
        site, start_s = self.site, stretch * STRETCH_S
        messages = site.messages(start_s + OVERLAP_S if stretch else 0, start_s + STRETCH_S + OVERLAP_S)
        if victim is None:
            site.publish(messages)
            return
        if victim == "influxdb":
            self._revive_influxdb()
        cut = self._chance.randrange(len(messages))
        site.publish(messages[:cut])
        time.sleep(self._chance.uniform(0, LONGEST_PAUSE_S))
        getattr(site, victim).kill()
        self.kills[victim] += 1
        if victim == "broker":  # it has forgotten what it held, so the gateway sends the stretch again
            site.subscribe_after(site.broker.start)
            site.publish(site.messages(start_s, start_s + STRETCH_S + OVERLAP_S))
            return
        site.publish(messages[cut:])  # nothing is sent twice: the rest is harmd's job
        if victim == "daemon":
            site.subscribe_after(site.daemon.start)
        else:
            longest = max(1, round(LONGEST_OUTAGE * self.stretches))
            self._influxdb_back_at = stretch + 1 + self._chance.randint(0, longest)

    def _revive_influxdb(self) -> None:
        if self._influxdb_back_at is not None:
            self._influxdb_back_at = None
            self.site.influxdb.start()


def surplus_points(site: Site) -> list[int]:
    """For each measurement, InfluxDB's points less the store's rows, over the time that the store keeps."""
    surplus = []
    with StoreReader(site.daemon.store_path) as store:
        for table in PUBLISHED:
            # Retention deletes in batches, so the oldest time may have only some of its rows left.
            since_s = store.number(f'SELECT min(time) FROM "{table.name}"')
            stored = store.number(f'SELECT count(*) FROM "{table.name}" WHERE time > ?', since_s)
            found = site.influxdb.query(f'SELECT count(*) FROM "{table.name}" WHERE time > {since_s}s')
            counts = [n for row in found for field, n in row.items() if field != "time"]
            surplus.append(max(counts, default=0) - stored)  # some field is in every point
    return surplus


def readings_lost(soak: Soak) -> int:
    """Those that were published and are not kept with their values. Over MQTT, a kill may cost none."""
    site, lost = soak.site, 0
    for after_s in range(0, soak.stretches * STRETCH_S, STRETCH_S):
        start = site.simulation.start + after_s
        kept = {
            (frames.meter, stamp): values
            for frames in kept_readings(
                site.daemon.store_path.parent, SUBSTATION.name, start, start + STRETCH_S
            )
            for stamp, values in zip(frames.time, abs(frames.current), strict=True)
        }
        for frames in site.simulation.frames(after_s + STRETCH_S, after_s):
            for stamp, values in zip(frames.time, abs(frames.current), strict=True):
                found = kept.get((frames.meter, stamp))
                lost += found is None or not np.allclose(
                    found, values, rtol=PAYLOAD_ERROR, atol=PAYLOAD_ERROR
                )
    return lost


def report(soak: Soak) -> bool:
    """Print the outcome, and say if it is a pass."""
    site, windows = soak.site, soak.stretches * STRETCH_S // WINDOW_S
    expected = {site.simulation.start + WINDOW_S * (n + 1) for n in range(windows)}
    found = site.influxdb.query('SELECT coverage_pct FROM "window"')
    shared = site.influxdb.query("SELECT share_pct FROM contribution WHERE phase='all' AND \"order\"='5'")
    surplus = surplus_points(site)
    faults = {
        "windows lost": len(expected - {row["time"] for row in found}),
        "windows short of readings": sum(row["coverage_pct"] < FULL_COVERAGE_PCT for row in found),
        "windows without shares": len(expected - {row["time"] for row in shared}),
        "points lost": sum(-n for n in surplus if n < 0),
        "duplicates": sum(n for n in surplus if n > 0) + sum(row["time"] not in expected for row in found),
        "kept readings lost": readings_lost(soak),
        "tracebacks in the log": site.daemon.logged("Traceback"),
    }
    third = len(soak.resident_mb) // 3
    early_mb, late_mb = median(soak.resident_mb[:third]), median(soak.resident_mb[-third:])
    growth_pct = 100 * (late_mb / early_mb - 1)
    print("kills:", ", ".join(f"{victim} {count}" for victim, count in sorted(soak.kills.items())))
    print(f"deepest outbox: {soak.deepest_outbox} points")
    print(f"windows: {windows} expected, {len(found)} in InfluxDB")
    print("\n".join(f"{name}: {count}" for name, count in faults.items()))
    print(f"memory: {early_mb:.1f} MB early, {late_mb:.1f} MB late ({growth_pct:+.1f} %)")
    return not any(faults.values()) and growth_pct <= MOST_GROWTH_PCT


def soak_in(folder: Path, days: int, seed: int) -> bool:
    site = Site(folder, seed)
    with site.broker, site.influxdb, site.daemon:
        soak = Soak(site, days, seed)
        try:
            site.daemon.wait("a subscription", lambda: site.daemon.logged('"subscribed"') > 0)
            soak.run()
        except (StuckError, OSError) as error:
            print(f"stuck: {error}")
            return False
        return report(soak)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.soak", description=__doc__.splitlines()[0])
    parser.add_argument("--days", type=int, default=30, help="simulated days (default: 30)")
    parser.add_argument("--seed", type=int, default=1, help="of the readings and the kills (default: 1)")
    options = parser.parse_args()
    if options.days < 1:
        parser.error("--days must be at least 1")
    if not shutil.which("influxd") or not (shutil.which("mosquitto") or Path("/usr/sbin/mosquitto").exists()):
        parser.error("the soak needs the packages influxdb and mosquitto")
    folder, began = Path(tempfile.mkdtemp(prefix="harmd-soak-")), time.monotonic()
    print(f"{options.days} days, seed {options.seed}, a reading every {SUBSTATION.period_s:g} s", flush=True)
    passed = soak_in(folder, options.days, options.seed)
    print(f"took {time.monotonic() - began:.0f} s")
    if passed:
        shutil.rmtree(folder)
    print("passed" if passed else f"FAILED; the logs and data are in {folder}")
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
