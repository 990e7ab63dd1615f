"""The Compose file: its form, and its services' own commands and configurations, run on loopback."""

import asyncio
import json
import os
import re
import shutil
import stat
import subprocess
import sys
import urllib.error
from contextlib import ExitStack, suppress
from pathlib import Path

import aiomqtt
import pytest
from ruamel.yaml import YAML

from tests.daemon.harness import HARMD, METERS
from tests.deploy.grafana import BOARDS
from tests.servers import HOST, Mosquitto, fetch, free_port
from tests.waiting import until

DEPLOY = Path(__file__).parents[2] / "deploy"
COMPOSE = (DEPLOY / "compose.yaml").read_text()
REQUIRED = re.compile(r"\$\{(\w+):\?[^}]+\}")


def load(text):
    return YAML(typ="safe").load(text)


def make_secrets(folder):
    for name in ("compose.yaml", "make-secrets"):
        shutil.copy(DEPLOY / name, folder)
    subprocess.run([folder / "make-secrets"], check=True)
    return dict(line.split("=") for line in (folder / ".env").read_text().splitlines())


def test_it_fits_the_compose_schema():
    command = ["-m", "check_jsonschema", "--builtin-schema", "vendor.compose-spec", DEPLOY / "compose.yaml"]
    done = subprocess.run([sys.executable, *command], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout


@pytest.mark.parametrize("name", load(COMPOSE)["services"])
def test_tags_are_pinned_ports_on_loopback_and_secrets_required(name):
    service = load(COMPOSE)["services"][name]
    assert "build" in service or re.search(r":\d+\.\d+\.\d+$", service["image"])
    assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))
    secrets = [
        value for key, value in service["environment"].items() if re.search("PASSWORD|TOKEN|SECRET", key)
    ]
    assert secrets
    assert all(map(REQUIRED.fullmatch, secrets))
    mounted = [volume.split(":")[0] for volume in service.get("volumes", []) if volume.startswith(".")]
    assert all((DEPLOY / path).exists() for path in mounted)


def test_secrets_are_made_once_and_kept_private(tmp_path):
    secrets = make_secrets(tmp_path)
    assert set(secrets) == set(REQUIRED.findall(COMPOSE))
    assert len({value for value in secrets.values() if len(value) == 48}) == len(secrets)
    assert stat.S_IMODE((tmp_path / ".env").stat().st_mode) == 0o600
    assert make_secrets(tmp_path) == secrets


def data_source(grafana):
    text = (DEPLOY / "grafana/provisioning/datasources/harmd.yaml").read_text()
    (source,) = load(re.sub(r"\$(\w+)", lambda name: repr(grafana["environment"][name[1]]), text))[
        "datasources"
    ]
    return source


def test_grafana_is_given_the_dashboards_and_their_data_source():
    grafana = load(COMPOSE)["services"]["grafana"]
    (provider,) = load((DEPLOY / "grafana/provisioning/dashboards/harmd.yaml").read_text())["providers"]
    assert f"./grafana/dashboards:{provider['options']['path']}:ro" in grafana["volumes"]
    assert Path(grafana["environment"]["GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH"]).stem in BOARDS
    used = {panel["datasource"]["uid"] for board in BOARDS.values() for panel in board["panels"]}
    assert used == {data_source(grafana)["uid"]}


def secure_as_its_image_does(influxdb, environment):
    database = environment["INFLUXDB_DB"]
    influxdb.query(f"CREATE DATABASE {database}")
    admin = f"{environment['INFLUXDB_ADMIN_USER']} WITH PASSWORD '{environment['INFLUXDB_ADMIN_PASSWORD']}'"
    influxdb.query(f"CREATE USER {admin} WITH ALL PRIVILEGES")
    for right in ("READ", "WRITE"):
        user, password = (environment[f"INFLUXDB_{right}_USER{end}"] for end in ("", "_PASSWORD"))
        influxdb.query(f"CREATE USER {user} WITH PASSWORD '{password}'")
        influxdb.query(f"GRANT {right} ON {database} TO {user}")
    influxdb.stop()
    influxdb.http_settings = f"auth-enabled = {environment['INFLUXDB_HTTP_AUTH_ENABLED']}"
    influxdb.start()


class Stack(ExitStack):
    """The services as processes, with hosts, ports and paths moved to loopback and a temporary folder."""

    def __init__(self, folder, influxdb):
        super().__init__()
        secrets = make_secrets(folder)
        self.services = load(REQUIRED.sub(lambda name: repr(secrets[name[1]]), COMPOSE))["services"]
        self.folder, self.broker, self.web_port = folder, Mosquitto(folder), free_port()
        self.moves = {"0.0.0.0": HOST, '"simulator"': f'"{HOST}"', '"mosquitto"': f'"{HOST}"'}
        self.moves |= {"1883": self.broker.port, "5020": free_port(), "8430": self.web_port}
        self.moves |= {"/mosquitto/data": folder, "/mosquitto/config": folder, "$$": "$"}
        self.moves |= {"http://influxdb:8086": influxdb.url}
        self.processes = []

    def moved(self, text):
        return re.sub("|".join(map(re.escape, self.moves)), lambda old: str(self.moves[old[0]]), text)

    def start(self, name, *program):
        service = self.services[name]
        command = json.loads(self.moved(json.dumps(service.get("command", []))))
        environment = os.environ | {"PATH": os.environ["PATH"] + ":/usr/sbin"} | service["environment"]
        self.processes.append(self.enter_context(subprocess.Popen([*program, *command], env=environment)))
        self.callback(self.processes[-1].kill)

    async def until(self, condition):
        def met():
            assert [process.poll() for process in self.processes] == [None] * len(self.processes)
            with suppress(OSError):
                return condition()

        return await until(met, every_s=0.2)

    def is_healthy(self):
        """By the image's own check."""
        _, *check = json.loads(re.search(r"HEALTHCHECK[^\[]+(.+)", (DEPLOY / "Dockerfile").read_text())[1])
        environment = os.environ | {"HARMD_WEB__PORT": str(self.web_port)}
        return not subprocess.run([sys.executable, *check], env=environment, capture_output=True).returncode


async def test_readings_pass_through_every_login_to_grafana_s_user(tmp_path, influxdb):
    with Stack(tmp_path, influxdb) as stack:
        secure_as_its_image_does(influxdb, stack.services["influxdb"]["environment"])
        as_root = "user root\n" if os.geteuid() == 0 else ""
        (tmp_path / "mosquitto.conf").write_text(
            stack.moved((DEPLOY / "mosquitto.conf").read_text()) + as_root
        )
        site = stack.moved((DEPLOY / "site.toml").read_text())
        (tmp_path / "site.toml").write_text(site.replace("[influx]", "[influx]\nhealth_interval_s = 1"))
        stack.start("mosquitto")
        await stack.until(lambda: not stack.broker.probe())
        assert not stack.is_healthy()
        stack.start("simulator", *HARMD)
        stack.start("harmd", *HARMD, "run", "--config", tmp_path / "site.toml")

        source = data_source(stack.services["grafana"])
        influxdb.login = {"u": source["user"], "p": source["secureJsonData"]["password"]}
        heard = "SELECT last(readings) FROM meter WHERE readings > 0 GROUP BY meter"
        await stack.until(lambda: len(influxdb.query(heard, source["jsonData"]["dbName"])) == len(METERS))
        assert stack.is_healthy()
        with pytest.raises(urllib.error.HTTPError, match="401"):
            await asyncio.to_thread(fetch, f"http://{HOST}:{stack.web_port}/metrics")
        with pytest.raises(aiomqtt.MqttError, match="authorized"):
            async with aiomqtt.Client(HOST, stack.broker.port):
                pass
