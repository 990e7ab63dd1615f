import asyncio
from concurrent.futures import ThreadPoolExecutor

import aiomqtt
import pytest

from harmd.config.mqtt import MqttMeter, MqttSettings
from harmd.errors import InputError
from harmd.sources.mqtt.payload import encode
from harmd.sources.mqtt.source import MqttSource
from tests import servers
from tests.sources.support import START, readings, running, until


class StockMosquitto(servers.Mosquitto):
    """With the limits on queues that it is shipped with."""

    def arguments(self):
        config = self.folder / "mosquitto.conf"
        config.write_text(f"listener {self.port} {self.host}\nallow_anonymous true\n")
        return ["-c", config]


def source_for(port, **settings):
    meters = [MqttMeter(name=name, topic=f"site/{name}") for name in "ab"]
    return MqttSource(MqttSettings(port=port, **settings), meters)


def messages(count):
    frames = readings(count)
    return [encode(frames, index) for index in range(count)]


async def publish(port, meter, payloads):
    async with aiomqtt.Client(servers.HOST, port, timeout=60) as client:
        for payload in payloads:
            await client.publish(f"site/{meter}", payload, qos=1)


@pytest.mark.parametrize("version", ["5", "3.1.1"])
async def test_readings_reach_their_meters_past_malformed_ones(mosquitto, version):
    source, (first, second) = source_for(mosquitto.port, version=version), messages(2)
    async with running(source) as inlet:
        await until(source.subscribed.is_set)
        await publish(mosquitto.port, "a", [first, b"{", b"", b"\xff", second])
        await publish(mosquitto.port, "b", [second])
        await until(lambda: inlet.times("b"))
    assert inlet.times("a") == [START, START + 3]
    assert inlet.times("b") == [START + 3]
    assert [fault[:2] for fault in inlet.refused] == [("a", "malformed")] * 3


async def test_a_burst_past_the_brokers_queue_is_whole_though_the_daemon_was_busy(tmp_path):
    payloads = messages(2500)
    with StockMosquitto(tmp_path) as broker:
        source = source_for(broker.port)
        async with running(source) as inlet:
            await until(source.subscribed.is_set)
            with ThreadPoolExecutor() as thread:  # blocks this loop: nothing is read or acknowledged
                thread.submit(asyncio.run, publish(broker.port, "a", payloads)).result()
            await until(lambda: len(inlet.times("a")) == len(payloads))
    assert inlet.times("a") == [START + 3 * index for index in range(len(payloads))]


async def test_a_full_backlog_is_counted_and_a_stop_hands_over_the_rest(mosquitto):
    source = source_for(mosquitto.port, backlog_mb=0.01)
    async with running(source) as inlet:
        inlet.open.clear()
        await until(source.subscribed.is_set)
        await publish(mosquitto.port, "a", messages(30))
        await publish(mosquitto.port, "b", [b" " * 10_000])
        await until(lambda: inlet.refused and inlet.refused[-1][0] == "b")
        assert not inlet.batches
    assert {reason for _, reason, _ in inlet.refused} == {"overflow"}
    assert len(inlet.times("a")) == 31 - len(inlet.refused) > 0


async def test_it_waits_for_the_broker_and_subscribes_again_after_a_restart(mosquitto):
    source = source_for(mosquitto.port)
    mosquitto.kill()
    async with running(source) as inlet:
        for count, payload in enumerate(messages(2), 1):
            await asyncio.sleep(0.05)
            mosquitto.start()
            await until(source.subscribed.is_set)
            await publish(mosquitto.port, "a", [payload])
            await until(lambda count=count: len(inlet.times("a")) == count)
            mosquitto.kill()
            await until(lambda: not source.subscribed.is_set())
    assert inlet.times("a") == [START, START + 3]


async def test_a_broker_that_never_answers_is_hung_up_on_and_tried_again():
    heard = []

    async def listen(reader, writer):
        heard.append(await reader.read())
        writer.close()

    async with (
        await asyncio.start_server(listen, servers.HOST, 0) as server,
        running(source_for(server.sockets[0].getsockname()[1], timeout_s=0.1)),
    ):
        await until(lambda: len(heard) >= 2)
    assert b"MQTT" in heard[0]


def test_two_meters_cannot_share_a_topic():
    with pytest.raises(InputError, match='"a" and "b" share the topic'):
        MqttSource(MqttSettings(), [MqttMeter(name=name, topic="t") for name in "ab"])
