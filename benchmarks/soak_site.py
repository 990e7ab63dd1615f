"""The soak's site: a simulated substation's gateway, Mosquitto, `harmd run` and InfluxDB, on loopback."""

import json
import logging
import sys
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from paho.mqtt.publish import multiple

from harmd.simulator.export import site_toml
from harmd.simulator.mqtt import topic
from harmd.simulator.simulation import Simulation
from harmd.simulator.stadium import STADIUM
from harmd.sinks.store import STORE_FILE, StoreReader
from harmd.sources.mqtt.payload import encode
from tests.servers import HOST, HttpServer, InfluxDB, Mosquitto, fetch

# Few readings and orders, so that a month takes minutes. There are as many windows as on any site.
SUBSTATION = replace(STADIUM, period_s=30.0, orders=(1, 5, 7))
PATIENCE_S = 180

Message = tuple[str, bytes, int, bool]  # topic, payload, QoS, retain

logging.getLogger("paho").setLevel(logging.CRITICAL)  # it reports its own orderly disconnection as an error


class StuckError(Exception):
    """The daemon died unasked, or stopped making progress."""


class Harmd(HttpServer):
    """`harmd run`, with site.toml, its state and its log in one folder."""

    program, health_path = sys.executable, "/healthz"

    def arguments(self) -> list[str]:
        return ["-m", "harmd", "run", "--config", "site.toml"]

    def health(self) -> dict:
        return json.loads(fetch(self.url + self.health_path))

    def resident_mb(self) -> float:
        samples = fetch(self.url + "/metrics").decode().splitlines()
        return next(float(s.split()[1]) for s in samples if s.startswith("process_resident_memory")) / 1e6

    def logged(self, text: str) -> int:
        log = self.folder / "server.log"
        return log.read_text().count(text) if log.exists() else 0


class Site:
    def __init__(self, folder: Path, seed: int) -> None:
        for name in ("broker", "influxdb", "daemon"):
            (folder / name).mkdir()
        self.broker, self.influxdb = Mosquitto(folder / "broker"), InfluxDB(folder / "influxdb")
        self.daemon = Harmd(folder / "daemon")
        self.store_path = self.daemon.folder / "state" / STORE_FILE
        self.simulation = Simulation(SUBSTATION, seed)
        meters = [{"name": m.name, "source": "mqtt", "topic": topic(m.name)} for m in SUBSTATION.meters]
        (self.daemon.folder / "site.toml").write_text(
            site_toml(SUBSTATION, meters, {"port": self.broker.port})
            + f'[web]\nport = {self.daemon.port}\n[influx]\nurl = "{self.influxdb.url}"\n'
            + '[log]\nformat = "json"\n'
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
        self.wait("a subscription", lambda: self.daemon.logged('"subscribed"') > before)

    def wait_for_window(self, end_s: float) -> None:
        def stored() -> bool:
            with StoreReader(self.store_path) as store:
                window = store.latest_window(SUBSTATION.name)
            return window is not None and window.time >= self.simulation.start + end_s

        self.wait(f"the window that ends {end_s / 3600:g} hours in", stored)

    def wait(self, what: str, condition: Callable[[], bool]) -> None:
        deadline = time.monotonic() + PATIENCE_S
        while not condition():
            if (status := self.daemon.process.poll()) is not None:
                raise StuckError(f"the daemon ended with status {status}")
            if time.monotonic() > deadline:
                raise StuckError(f"waited {PATIENCE_S} s for {what}")
            time.sleep(0.05)
