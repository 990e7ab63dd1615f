"""A real `harmd run` on the simulated substation."""

import asyncio
import json
import signal
import subprocess
import sys
from contextlib import asynccontextmanager, suppress

import aiomqtt

from harmd.config import load_settings
from harmd.config.meters import MqttSettings
from harmd.daemon import Daemon
from harmd.simulator.export import site_toml
from harmd.simulator.serving import device_ids, publish_to, topic
from harmd.simulator.simulation import START, Simulation
from harmd.simulator.substation import STADIUM
from tests.servers import HOST, fetch, free_port
from tests.waiting import until

HARMD = [sys.executable, "-m", "harmd"]
SIMULATION = Simulation()
METERS = list(device_ids(STADIUM))
WINDOWS = 4
LAST_WINDOW = START + 600 * WINDOWS
LENGTH_S = 600 * WINDOWS + 120


class Site:
    """A configuration file for the simulated substation, and `harmd run` on it."""

    def __init__(self, folder, broker):
        self.folder, self.config = folder, folder / "site.toml"
        self.broker = MqttSettings(port=broker.port)
        self.web_port = free_port()
        self.processes = []

    def configure(self, outputs="", polled=()):
        meters = {name: {"name": name, "source": "mqtt", "topic": topic(name)} for name in METERS}
        meters |= {meter["name"]: meter for meter in polled}
        tables = site_toml(STADIUM, meters.values(), {"port": self.broker.port})
        self.config.write_text(
            f'state_dir = "{self.folder}"\n{tables}[web]\nport = {self.web_port}\n{outputs}'
        )

    def launch(self):
        command = [*HARMD, "run", "--config", self.config]
        self.processes.append(subprocess.Popen(command, stderr=subprocess.PIPE, text=True))
        return self.processes[-1]

    def health(self):
        with suppress(OSError):
            return json.loads(fetch(f"http://{HOST}:{self.web_port}/healthz"))

    async def ask_health(self):
        return await asyncio.to_thread(self.health)

    async def subscribed(self):
        """Sends a malformed message until the daemon counts one."""
        async with aiomqtt.Client(HOST, self.broker.port) as client, asyncio.timeout(90):
            while not (health := await self.ask_health()) or not health["meters"][METERS[0]]["dropped"]:
                assert not self.processes or self.processes[-1].poll() is None, self.processes[
                    -1
                ].stderr.read()
                await client.publish(topic(METERS[0]), b"{not json")
                await asyncio.sleep(0.05)

    async def burst(self, until_s, after_s=0):
        """Publishes in time order, as fast as the broker takes it, until a fresh daemon has as many.

        After a kill, the daemon also counts the messages that it reads again from its own journal.
        """
        await self.subscribed()
        async with publish_to(self.broker) as publish:
            for minute in range(after_s, until_s, 60):
                await asyncio.gather(*map(publish, SIMULATION.frames(min(minute + 60, until_s), minute)))
        sent = sum(map(len, SIMULATION.frames(until_s, after_s)))
        await until(lambda: sum(meter["readings"] for meter in self.health()["meters"].values()) >= sent)


def shares(rows):
    return {
        (row["time"], row["party"], row["phase"], row["order"]): float(row["share_pct"])
        for row in rows
        if row["share_pct"] not in (None, "")
    }


def stop(process, number=signal.SIGTERM):
    process.send_signal(number)
    _, log = process.communicate(timeout=60)
    assert process.returncode == 0, log
    assert "Traceback" not in log
    return log


@asynccontextmanager
async def in_process(config, sources=None):
    """A daemon on the test's own event loop."""
    daemon, stop = Daemon(load_settings(config), sources), asyncio.Event()
    task = asyncio.create_task(daemon.run(stop))
    try:
        await until(lambda: daemon.ready.is_set() or task.done())
        yield daemon
    finally:
        stop.set()
        await task
