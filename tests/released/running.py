"""harmd as its users meet it: a command, a broker, a web port and files. Nothing here imports harmd."""

import asyncio
import json
import lzma
import re
import sqlite3
import subprocess
import sys
import tarfile
import time
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import aiomqtt

from tests.servers import HOST, fetch, free_port

HERE = Path(__file__).parent
HARMD = [sys.executable, "-m", "harmd"]
STORE = "harmd.sqlite"

START = 1_767_592_800  # of the readings
STOPPED = START + 3600  # the daemon was stopped in good order, and InfluxDB had every row
JOURNALED = START + 4380  # the store's journal reaches this far, and InfluxDB was down
KILLED = START + 4500  # the MQTT journal reaches this far
NEXT_WINDOW = START + 4800  # the end of the window that was open
END = START + 4860


def harmd(*arguments, cwd):
    done = subprocess.run([*HARMD, *map(str, arguments)], cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def unpack(name, folder):
    with tarfile.open(HERE / f"{name}.tar.xz") as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)  # Debian 12's Python has none
        archive.extractall(folder)
    return folder


def later_messages():
    """The topic and payload of each reading from KILLED to END."""
    return [
        line.split(" ", 1) for line in lzma.decompress((HERE / "later.xz").read_bytes()).decode().splitlines()
    ]


def sql(store, statement, *values):
    with closing(sqlite3.connect(store, timeout=30)) as db, db:
        db.row_factory = sqlite3.Row
        return [dict(row) for row in db.execute(statement, values)]


def wait_for(condition, limit_s=90):
    deadline = time.monotonic() + limit_s
    while not (value := condition()):
        assert time.monotonic() < deadline, f"still false after {limit_s} s"
        time.sleep(0.1)
    return value


class Site:
    """A folder with site.toml and state/, pointed at servers that run now."""

    def __init__(self, folder, broker, influxdb):
        self.folder, self.broker, self.store = folder, broker, folder / "state" / STORE
        self.log = folder / "log.txt"
        ports = {"mqtt": broker.port, "web": free_port()}
        self.url = f"http://{HOST}:{ports['web']}"
        text = (folder / "site.toml").read_text()
        for table, port in ports.items():
            text = re.sub(rf"(?<=\[{table}\]\nport = )\d+", str(port), text)
        (old_url,) = re.findall(r'\[influx\]\nurl = "(.*)"', text)
        (folder / "site.toml").write_text(text.replace(old_url, influxdb.url))
        if self.store.exists():  # the outbox keeps its place by the server's address
            sql(
                self.store,
                "UPDATE outbox SET destination = replace(destination, ?, ?)",
                old_url,
                influxdb.url,
            )

    @contextmanager
    def running(self):
        """Yields `harmd run` once it hears the broker."""
        with self.log.open("w") as log:
            process = subprocess.Popen([*HARMD, "run", "-c", "site.toml"], cwd=self.folder, stderr=log)
        try:
            wait_for(lambda: process.poll() is not None or self._counts_a_malformed_message())
            assert process.poll() is None, self.log.read_text()
            yield process
        finally:
            process.kill()
            process.wait()

    def stop(self, process):
        process.terminate()
        assert process.wait(60) == 0, self.log.read_text()

    def health(self):
        with suppress(OSError):
            return json.loads(fetch(f"{self.url}/healthz"))

    def publish(self, messages):
        """Returns once the daemon has counted them."""
        wanted = self._readings() + len(messages)
        asyncio.run(self._send(messages))
        wait_for(lambda: self._readings() >= wanted)

    def _readings(self):
        return sum(meter["readings"] for meter in self.health()["meters"].values())

    def _counts_a_malformed_message(self):
        asyncio.run(self._send([("harmd/angles-incomer/frame", "{")]))
        health = self.health()
        return health and "malformed" in health["meters"]["angles-incomer"]["dropped"]

    async def _send(self, messages):
        async with aiomqtt.Client(HOST, self.broker.port) as client:
            for topic, payload in messages:
                await client.publish(topic, payload, qos=1)
