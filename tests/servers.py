"""Real servers for the tests, each on a free loopback port with its data in a temporary folder."""

import json
import os
import shutil
import socket
import subprocess
import time
import urllib.parse
import urllib.request

import pytest

HOST = "127.0.0.1"
START_LIMIT_S = 60
PORTS = range(12_000, 32_000)  # below those that the system gives to outgoing connections
BLOCK = 1000  # more than the whole suite takes

_opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def _own_ports():
    """A process claims a block of ports by holding its first, so that tests in other processes keep out."""
    for first in PORTS[::BLOCK]:
        with socket.socket() as claim:
            if _binds(claim, first):
                yield from range(first + 1, first + BLOCK)


def _binds(channel, port):
    try:
        channel.bind((HOST, port))
    except OSError:
        return False
    return True


_ports = _own_ports()


def free_port():
    """A loopback port that is free now, and that no other test is given."""
    for port in _ports:
        with socket.socket() as probe:
            if _binds(probe, port):
                return port
    raise RuntimeError(f"no port is free in {PORTS}")


def fetch(url, form=None, body=""):
    """The reply to a GET, or to a POST if there is a form or a body."""
    data = (urllib.parse.urlencode(form) if form else body).encode() or None
    with _opener.open(url, data, timeout=30) as reply:
        return reply.read()


def installed(program, package):
    """Its path. Without it a test is skipped, or in CI fails."""
    path = shutil.which(program) or shutil.which(program, path="/usr/sbin")
    if not path:
        give_up = pytest.fail if os.environ.get("CI") else pytest.skip
        give_up(f"{program} is missing: install the package {package}")
    return path


class Server:
    """A process that can be stopped or killed, and started again on the same port and data."""

    program = package = ""
    host = HOST

    def __init__(self, folder):
        self.executable = installed(self.program, self.package)
        self.folder = folder
        self.port = free_port()
        self.process = None

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.kill()

    def arguments(self):
        raise NotImplementedError

    def probe(self):
        socket.create_connection((HOST, self.port), timeout=5).close()

    def start(self):
        log = self.folder / "server.log"
        with log.open("ab") as output:
            command = [self.executable, *self.arguments()]
            self.process = subprocess.Popen(command, stdout=output, stderr=output, cwd=self.folder)
        deadline = time.monotonic() + START_LIMIT_S
        while self.process.poll() is None and time.monotonic() < deadline:
            try:
                return self.probe()
            except OSError:
                time.sleep(0.03)
        self.kill()
        raise RuntimeError(f"{self.program} did not start:\n{log.read_text()[-2000:]}")

    def stop(self):
        self.process.terminate()
        self.process.wait(START_LIMIT_S)

    def kill(self):
        self.process.kill()
        self.process.wait()


class Mosquitto(Server):
    program = package = "mosquitto"

    def arguments(self):
        config = self.folder / "mosquitto.conf"
        config.write_text(
            f"listener {self.port} {HOST}\nallow_anonymous true\nmax_queued_messages 0\n"
            f"persistence true\npersistence_location {self.folder}/\n"
            + ("user root\n" if os.geteuid() == 0 else "")  # or it drops to a user who cannot write here
        )
        return ["-c", config]


class HttpServer(Server):
    health_path = ""

    @property
    def url(self):
        return f"http://{HOST}:{self.port}"

    def probe(self):
        fetch(self.url + self.health_path)


class InfluxDB(HttpServer):
    program, package, health_path = "influxd", "influxdb", "/ping"
    http_settings = ""  # more lines for [http], from the next start
    login = None  # of `query`, as {"u": ..., "p": ...}

    def arguments(self):
        config = self.folder / "influxdb.conf"
        config.write_text(
            f'reporting-disabled = true\nreporting-enabled = false\nbind-address = "{HOST}:{free_port()}"\n'
            f'[meta]\ndir = "{self.folder}/meta"\n'
            f'[data]\ndir = "{self.folder}/data"\nwal-dir = "{self.folder}/wal"\nquery-log-enabled = false\n'
            "[monitor]\nstore-enabled = false\n"
            f'[http]\nbind-address = "{HOST}:{self.port}"\nlog-enabled = false\n{self.http_settings}\n'
        )
        return ["run", "-config", config]

    def query(self, influxql, database="harmd"):
        """Rows as dicts, with times in seconds. A database that is not there yet has none."""
        form = {"q": influxql, "db": database, "epoch": "ms"}
        address = f"{self.url}/query?{urllib.parse.urlencode(self.login or {})}"
        (result,) = json.loads(fetch(address, form))["results"]
        if "error" in result and "database not found" not in result["error"]:
            raise RuntimeError(result["error"])
        rows = [
            dict(zip(series["columns"], values, strict=True)) | series.get("tags", {})
            for series in result.get("series", [])
            for values in series.get("values", [])
        ]
        return [row | {"time": row["time"] / 1000} if "time" in row else row for row in rows]


class VictoriaMetrics(HttpServer):
    program, package, health_path = "victoria-metrics", "victoria-metrics", "/health"

    def arguments(self):
        return [
            f"-httpListenAddr={HOST}:{self.port}",
            f"-storageDataPath={self.folder}/data",
            "-retentionPeriod=100y",
        ]

    def export(self, metric):
        """The series of one metric, which is named measurement_field."""
        fetch(self.url + "/internal/force_flush")
        lines = fetch(self.url + "/api/v1/export", {"match[]": metric, "start": 0, "end": 4e9}).splitlines()
        return [json.loads(line) for line in lines]
