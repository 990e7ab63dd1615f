import asyncio
import os
import sys

import aiomqtt
import pytest

from harmd.config import load_settings
from harmd.daemon import Daemon
from harmd.sources.mqtt.client import connect
from harmd.sources.mqtt.session import Journal
from tests.commands.check.checking import QUICK, check, edit, served
from tests.servers import free_port
from tests.waiting import until


async def harmd_check(config, seconds=60, **environment):
    command = [sys.executable, "-m", "harmd", "check", "--config", str(config), "--seconds", str(seconds)]
    process = await asyncio.create_subprocess_exec(
        *command, stdout=asyncio.subprocess.PIPE, stderr=asyncio.subprocess.PIPE, env=os.environ | environment
    )
    output, errors = await process.communicate()
    return process.returncode, output.decode(), errors.decode()


@pytest.mark.slow
async def test_status_0_when_all_is_well(tmp_path):
    async with served(tmp_path) as config:
        status, output, errors = await harmd_check(config)
    assert (status, errors) == (0, ""), output
    assert "WRONG" not in output


@pytest.mark.slow
async def test_status_1_and_no_secret_when_everything_is_dead(tmp_path):
    async with served(tmp_path) as config:
        config.write_text(
            config.read_text().split('[[meter]]\nname = "factory-feeder"')[0]
            + '[web]\nport = 0\n[[meter]]\nname = "factory-feeder"\nsource = "mqtt"\ntopic = "spare"\n'
            + f'[mqtt]\nport = {free_port()}\nusername = "u"\n'
            + f'[influx]\nurl = "http://127.0.0.1:{free_port()}"\nusername = "u"\n'
            + '[log]\nlevel = "debug"\n'
        )
    secrets = {"HARMD_MQTT__PASSWORD": "sesame", "HARMD_INFLUX__PASSWORD": "sesame"}
    status, output, errors = await harmd_check(config, **secrets)
    assert (status, errors) == (1, "")
    assert "cannot reach the MQTT broker" in output
    assert output.endswith("4 things look wrong.\n")
    assert "sesame" not in output


@pytest.mark.slow
@pytest.mark.parametrize(("seconds", "words"), [(5, "absent.toml"), ("nan", "--seconds")])
async def test_status_2_for_bad_input(tmp_path, seconds, words):
    status, output, errors = await harmd_check(tmp_path / "absent.toml", seconds)
    assert (status, output) == (2, "")
    assert words in errors


async def test_the_daemons_session_at_the_broker_is_left_alone(tmp_path, mosquitto):
    async with served(tmp_path, mqtt_port=mosquitto.port) as config:
        edit(config, "[mqtt]\n", '[mqtt]\nclient_id = "the-daemon"\n')
        async with connect(load_settings(config).mqtt, session="the-daemon") as daemon:
            await daemon.subscribe("proof", 1)
            assert (await check(config))[1] == []
            async with aiomqtt.Client(mosquitto.host, mosquitto.port) as other:
                await other.publish("proof", b"kept", 1)
            assert (await asyncio.wait_for(anext(daemon.messages), 60)).payload == b"kept"
    assert list(tmp_path.iterdir()) == [config]


async def test_the_daemons_journal_is_left_alone(tmp_path, mosquitto):
    async with served(tmp_path, mqtt_port=mosquitto.port) as config:
        folder = load_settings(config).state_dir / "mqtt"
        folder.mkdir(parents=True)
        journal = Journal(folder)
        journal.append("harmd/incomer/frame", b"not yet in a checkpoint", 0)
        journal.close()
        before = {file: file.read_bytes() for file in folder.iterdir()}
        assert (await check(config))[1] == []
    assert before
    assert {file: file.read_bytes() for file in folder.iterdir()} == before


@pytest.mark.slow
async def test_beside_a_running_daemon(tmp_path):
    async with served(tmp_path, QUICK) as config:
        edit(config, "port = 0", f"port = {free_port()}")
        daemon, stop = Daemon(load_settings(config)), asyncio.Event()
        running = asyncio.create_task(daemon.run(stop))
        try:
            await until(daemon.ready.is_set)
            text, faults = await check(config)
            assert daemon.health()["problems"] == []
        finally:
            stop.set()
            await running
    assert faults == []
    assert "A daemon is using it" in text
    assert "The store is sound" in text
