"""The soak's site: a simulated substation's gateway, Mosquitto, `harmd run` and InfluxDB, on loopback."""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

from paho.mqtt.publish import multiple

from benchmarks.processes import Harmd
from harmd.simulator.export import site_toml
from harmd.simulator.serving import topic
from harmd.simulator.simulation import Simulation
from harmd.simulator.substation import STADIUM
from harmd.sources.mqtt.payload import encode
from tests.servers import HOST, InfluxDB, Mosquitto

# Few readings and orders, so that a month takes minutes. There are as many windows as on any site.
SUBSTATION = replace(STADIUM, period_s=30.0, orders=(1, 5, 7))

Message = tuple[str, bytes, int, bool]  # topic, payload, QoS, retain

logging.getLogger("paho").setLevel(logging.CRITICAL)  # it reports its own orderly disconnection as an error


class Site:
    def __init__(self, folder: Path, seed: int) -> None:
        for name in ("broker", "influxdb", "daemon"):
            (folder / name).mkdir()
        self.broker, self.influxdb = Mosquitto(folder / "broker"), InfluxDB(folder / "influxdb")
        self.daemon = Harmd(folder / "daemon")
        self.simulation = Simulation(SUBSTATION, seed)
        meters = [{"name": m.name, "source": "mqtt", "topic": topic(m.name)} for m in SUBSTATION.meters]
        site = site_toml(SUBSTATION, meters, {"port": self.broker.port})
        self.daemon.configure(f'{site}[influx]\nurl = "{self.influxdb.url}"\n')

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
