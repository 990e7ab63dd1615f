import asyncio
import gzip
from concurrent.futures import ThreadPoolExecutor

import aiomqtt
import pytest

from harmd.config.meters import MqttMeter, MqttSettings
from harmd.core.errors import InputError
from harmd.sources.mqtt import source as source_module
from harmd.sources.mqtt.client import BrokerError, connect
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


def source_for(port, state_dir=None, **settings):
    meters = [MqttMeter(name=name, topic=f"site/{name}") for name in "ab"]
    return MqttSource(MqttSettings(port=port, **settings), meters, state_dir)


def messages(count):
    frames = readings(count)
    return [encode(frames, index) for index in range(count)]


async def publish(port, meter, payloads, retain=False):
    async with aiomqtt.Client(servers.HOST, port, timeout=60) as client:
        for payload in payloads:
            await client.publish(f"site/{meter}", payload, qos=1, retain=retain)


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


@pytest.mark.slow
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


@pytest.mark.virtual_time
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
        with pytest.raises(BrokerError, match=r"no answer in 0\.1 s"):
            async with connect(MqttSettings(port=server.sockets[0].getsockname()[1], timeout_s=0.1)):
                pass
    assert b"MQTT" in heard[0]


def test_two_meters_cannot_share_a_topic():
    with pytest.raises(InputError, match='"a" and "b" share the topic'):
        MqttSource(MqttSettings(), [MqttMeter(name=name, topic="t") for name in "ab"])


@pytest.mark.parametrize("version", ["5", "3.1.1"])
async def test_a_retained_message_is_a_reading_only_when_it_is_published(mosquitto, version):
    source, (stale, live, last) = source_for(mosquitto.port, version=version), messages(3)
    await publish(mosquitto.port, "a", [stale], retain=True)
    for payload, time in ((live, START + 3), (last, START + 6)):
        async with running(source) as inlet:
            await until(source.subscribed.is_set)
            await publish(mosquitto.port, "a", [payload], retain=True)
            await until(lambda inlet=inlet: inlet.batches)
        assert inlet.times("a") == [time]
        assert [fault[:2] for fault in inlet.refused] == [("a", "retained")]


async def test_messages_past_the_limits_are_counted_and_spare_the_rest(mosquitto):
    source, (first, second) = source_for(mosquitto.port), messages(2)
    wrong = [b" " * 300_000, gzip.compress(b" " * 20_000_000), b"[" * 100_000, gzip.compress(first)[:-4]]
    async with running(source) as inlet:
        await until(source.subscribed.is_set)
        await publish(mosquitto.port, "a", [first, *wrong, gzip.compress(second)])
        await until(lambda: len(inlet.times("a")) == 2)
    assert [reason for _, reason, _ in inlet.refused] == ["too-large", "too-large", "too-deep", "malformed"]


async def test_a_flood_is_counted_and_spares_other_meters(mosquitto):
    source = source_for(mosquitto.port, max_messages_per_s=1)
    async with running(source) as inlet:
        await until(source.subscribed.is_set)
        await publish(mosquitto.port, "a", messages(200))
        await publish(mosquitto.port, "b", messages(1))
        await until(lambda: inlet.times("b"))
    assert {fault[:2] for fault in inlet.refused} == {("a", "too-fast")}
    assert len(inlet.times("a")) == 200 - len(inlet.refused) >= 10


async def test_a_refused_subscription_is_named_and_asked_for_again(monkeypatch):
    """Mosquitto's access list grants every subscription, so this broker is written from the specification."""
    monkeypatch.setattr(source_module, "RESUBSCRIBE_S", 0.01)
    requests = []

    async def serve(reader, writer):
        await reader.read(1000)
        writer.write(b"\x20\x02\x00\x00")
        while (packet := await reader.read(1000)).startswith(b"\x82"):
            codes = b"\x01" if requests else b"\x01\x80"
            writer.write(bytes([0x90, 2 + len(codes)]) + packet[2:4] + codes)
            requests.append(packet)
        writer.close()

    async with (
        await asyncio.start_server(serve, servers.HOST, 0) as server,
        running(source_for(server.sockets[0].getsockname()[1], version="3.1.1")) as inlet,
    ):
        await until(lambda: len(requests) == 2)
    ((meter, reason, detail),) = inlet.refused
    assert (meter, reason) == ("b", "rejected")
    assert 'refuses the subscription to "site/b"' in detail
    assert (b"site/a" in requests[1], b"site/b" in requests[1]) == (False, True)
