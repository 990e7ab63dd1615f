import os
import subprocess
from pathlib import Path

import pytest
from structlog.testing import capture_logs

from harmd.config import load_settings
from harmd.config.meters import MqttSettings
from harmd.core.errors import InputError
from harmd.sources.mqtt.client import BrokerError, connect
from tests import servers
from tests.sources.mqtt.test_source import messages, source_for
from tests.sources.support import START, running, until

PASSWORD = "correct horse"


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    folder = tmp_path_factory.mktemp("keys")

    def certify(name, *options):
        key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:prime256v1", "-keyout", f"{name}.key"]
        command = ["openssl", "req", "-x509", *key, "-subj", f"/CN={name}", "-out", f"{name}.pem", *options]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)

    signed = ["-CA", "ca.pem", "-CAkey", "ca.key", "-addext", "basicConstraints=CA:FALSE"]
    certify("ca", "-nodes", "-addext", "keyUsage=keyCertSign")
    certify("stranger", "-nodes")
    certify("broker", "-nodes", *signed, "-addext", f"subjectAltName=IP:{servers.HOST}")
    certify("client", "-passout", "pass:sesame", *signed)
    subprocess.run(["mosquitto_passwd", "-c", "-b", folder / "passwords", "harmd", PASSWORD], check=True)
    return folder


class GuardedMosquitto(servers.Mosquitto):
    """Wants TLS, a client certificate and a login."""

    def arguments(self):
        config = self.folder / "mosquitto.conf"
        config.write_text(
            f"listener {self.port} {self.host}\ncafile ca.pem\ncertfile broker.pem\nkeyfile broker.key\n"
            "require_certificate true\nallow_anonymous false\npassword_file passwords\n"
            + ("user root\n" if os.geteuid() == 0 else "")
        )
        return ["-c", config]


@pytest.fixture(scope="module")
def right(keys):
    with GuardedMosquitto(keys) as broker:
        files = {
            "ca_file": keys / "ca.pem",
            "cert_file": keys / "client.pem",
            "key_file": keys / "client.key",
        }
        login = {"username": "harmd", "password": PASSWORD, "key_password": "sesame"}
        yield {"port": broker.port, "tls": True, **files, **login}


@pytest.mark.parametrize("version", ["5", "3.1.1"])
async def test_readings_arrive_over_tls_with_a_certificate_and_a_login(right, version):
    source = source_for(**right, version=version)
    async with running(source) as inlet, connect(MqttSettings(**right)) as client:
        await until(source.subscribed.is_set)
        await client.publish("site/a", messages(1)[0] + b" " * 100_000, qos=1)  # several TLS records
        await until(lambda: inlet.batches)
    assert inlet.times("a") == [START]


NO_CERTIFICATE = {"cert_file": None, "key_file": None, "key_password": None}


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"password": "wrong horse"}, "refuses the login"),
        ({"password": "wrong horse", "version": "3.1.1"}, "refuses the login"),
        ({"password": None, "username": None}, "refuses the login"),
        ({"ca_file": None}, "certificate is not accepted"),
        ({"host": "localhost"}, "not valid for 'localhost'"),
        (NO_CERTIFICATE, "cert_file"),
        (NO_CERTIFICATE | {"tls": False, "ca_file": None}, "check host, port, tls"),
    ],
)
async def test_a_refusal_names_its_cause_and_no_secret(right, change, cause):
    source = source_for(**right | change)
    with capture_logs() as logs:
        async with running(source):
            await until(lambda: logs)
    assert cause in logs[0]["cause"]
    assert "horse" not in str(logs)
    assert "sesame" not in str(logs)


async def test_a_broker_signed_by_another_authority_is_refused(right, keys):
    with pytest.raises(BrokerError, match="certificate is not accepted"):
        async with connect(MqttSettings(**right | {"ca_file": keys / "stranger.pem"})):
            pass


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"ca_file": Path("absent.pem")}, r"ca_file \(absent.pem\) cannot be read"),
        ({"ca_file": Path(__file__)}, "ca_file .* Give PEM files"),
        ({"key_password": None}, "key_file .* needs the right key_password"),
    ],
)
def test_an_unusable_file_is_named_before_any_connection(right, change, cause):
    with pytest.raises(InputError, match=cause):
        source_for(**right | change)


def test_credentials_come_from_the_environment_and_stay_hidden(monkeypatch):
    path = Path(__file__).parents[3] / "config/pqopen.toml"
    monkeypatch.setenv("HARMD_MQTT__PASSWORD", PASSWORD)
    with pytest.raises(InputError, match="password needs username") as error:
        load_settings(path)
    monkeypatch.setenv("HARMD_MQTT__USERNAME", "harmd")
    settings = load_settings(path)
    assert settings.mqtt.password.get_secret_value() == PASSWORD
    assert PASSWORD not in f"{error.value} {settings!r} {settings.mqtt.model_dump_json()}"


def test_a_certificate_without_tls_is_an_error():
    with pytest.raises(ValueError, match="only with tls = true"):
        MqttSettings(ca_file="ca.pem")
