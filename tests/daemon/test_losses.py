"""/healthz is never ok while readings are being lost, and is ok again once they are not."""

import asyncio
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from structlog.testing import capture_logs

from harmd.simulator.export import site_toml
from harmd.simulator.substation import STADIUM
from harmd.sources.mqtt import source as mqtt_source
from tests.daemon.harness import METERS, SIMULATION, in_process
from tests.daemon.test_monitoring import metrics, page
from tests.servers import HOST, free_port
from tests.sources.mqtt.test_source import StockMosquitto, messages, publish
from tests.waiting import until

METER = METERS[0]


class Played:
    """A source that the test speaks for."""

    name, inlet = "played", None

    async def run(self, inlet):
        self.inlet = inlet
        await asyncio.Event().wait()

    async def play(self, start_s, end_s, without=()):
        """The simulated meters, at their own pace."""
        for at_s in range(start_s, end_s, 3):
            self.send(at_s, at_s + 3, without)
            await asyncio.sleep(3)

    def send(self, start_s, end_s, without=()):
        for frames in SIMULATION.frames(end_s, start_s):
            if frames.meter not in without:
                self.inlet.accept(frames)


def running(folder, source=None, meters=None, **mqtt):
    folder.mkdir(exist_ok=True)
    meters = meters or [{"name": name, "source": "mqtt", "topic": f"site/{name}"} for name in METERS]
    tables = site_toml(STADIUM) if source else site_toml(STADIUM, meters, mqtt)
    (folder / "site.toml").write_text(f'state_dir = "{folder}"\n{tables}[web]\nport = 0\n')
    return in_process(folder / "site.toml", source and [source])


def problems(daemon):
    health = daemon.health()
    assert health["status"] == ("degraded" if health["problems"] else "ok")
    return " ".join(health["problems"])


@pytest.mark.virtual_time
async def test_a_broker_that_never_answers_is_a_problem_from_the_first_failure(tmp_path):
    async def listen(reader, writer):
        await reader.read()
        writer.close()

    async with (
        await asyncio.start_server(listen, HOST, 0) as server,
        running(tmp_path, port=server.sockets[0].getsockname()[1], timeout_s=2) as daemon,
    ):
        await asyncio.sleep(2.5)
        for _ in range(20):
            assert "no answer in 2 s" in problems(daemon)
            await asyncio.sleep(0.7)


async def test_a_meter_with_no_value_has_lost_nothing_until_it_has_begun(tmp_path):
    source = Played()
    async with running(tmp_path, source) as daemon:
        await until(lambda: source.inlet)
        source.inlet.refuse(METER, "no-value", "no reading yet")
        assert "no-value" in problems(daemon)
        source.send(0, 3)
        assert not problems(daemon)
        source.inlet.refuse(METER, "no-value", "no reading yet")
        source.send(3, 6)
        assert "no-value" in problems(daemon)


async def test_a_broker_that_comes_back_is_no_problem(tmp_path, mosquitto):
    mosquitto.kill()
    async with running(tmp_path / "site", port=mosquitto.port) as daemon:
        await until(lambda: "mqtt: cannot reach" in problems(daemon), limit_s=20)
        mosquitto.start()
        await until(lambda: not problems(daemon), limit_s=20)


@pytest.mark.slow
async def test_each_subscription_is_logged_while_the_broker_keeps_restarting(tmp_path, mosquitto):
    def subscriptions():
        return sum(line["event"] == "subscribed" for line in logged)

    with capture_logs() as logged:
        async with running(tmp_path / "site", port=mosquitto.port):
            for count in (1, 2, 3):
                await until(lambda count=count: subscriptions() == count, limit_s=20)
                mosquitto.kill()
                mosquitto.start()


@pytest.mark.slow
@pytest.mark.parametrize("version", ["5", "3.1.1"])
async def test_two_daemons_with_one_client_id_back_off_and_say_so(tmp_path, mosquitto, monkeypatch, version):
    monkeypatch.setattr(mqtt_source, "LONGEST_TAKEOVER_RETRY_S", 1.6)
    monkeypatch.setattr(mqtt_source, "STEADY_S", 3.0)
    broker = {"port": mosquitto.port, "client_id": "twin", "version": version, "timeout_s": 1}
    async with running(tmp_path / "first", **broker) as first:
        async with running(tmp_path / "second", **broker) as second:
            began = time.monotonic()
            await until(lambda: all('client id "twin"' in problems(each) for each in (first, second)))
            for _ in range(30):  # one of the two is connected at each look
                assert all('client id "twin"' in problems(each) for each in (first, second))
                await asyncio.sleep(0.1)
            connections = (mosquitto.folder / "server.log").read_text().count(" as twin ")
            assert 4 <= connections <= 8 + (time.monotonic() - began) / 1.6
        await until(lambda: not problems(first))


@pytest.mark.slow
async def test_what_a_broker_drops_of_a_burst_is_counted_and_shown(tmp_path):
    *burst, last = messages(1500)
    with StockMosquitto(tmp_path) as broker, capture_logs() as logged:
        async with running(tmp_path / "site", port=broker.port, version="3.1.1") as daemon:
            await until(lambda: any(line["event"] == "subscribed" for line in logged))
            with ThreadPoolExecutor() as thread:  # blocks this loop: nothing is read or acknowledged
                thread.submit(asyncio.run, publish(broker.port, METER, burst)).result()
            await until(lambda: daemon.health()["meters"][METER]["readings"] >= 1000)
            await publish(broker.port, METER, [last])
            await until(lambda: "max_queued_messages" in problems(daemon))
            meter, shown = daemon.health()["meters"][METER], await metrics(daemon)
            assert meter["missing"] == 1500 - meter["readings"] > 400
            assert shown["harmd_readings_missing_total", METER] == meter["missing"]
            assert shown["harmd_meter_gaps_total", METER] == meter["gaps"] == 1
            assert f"1 ({meter['missing']} missing)" in await page(daemon, "")


@pytest.mark.virtual_time
async def test_a_modbus_line_that_cannot_be_reached_is_a_problem_from_the_first_poll(tmp_path):
    line = {"source": "modbus", "host": HOST, "port": free_port(), "profile": "umg-512", "interval_s": 60}
    meters = [{"name": name, "device_id": number, **line} for number, name in enumerate(METERS, 1)]
    async with running(tmp_path, meters=meters) as daemon:
        await until(lambda: daemon.health()["meters"][METER]["dropped"], every_s=1)
        for _ in range(20):
            assert f"no connection to {HOST}" in problems(daemon)
            await asyncio.sleep(7)


@pytest.mark.slow
@pytest.mark.virtual_time
@pytest.mark.parametrize("reason", ["malformed", "late"])
async def test_a_drop_is_a_problem_until_a_minute_has_passed_without_one(tmp_path, reason):
    async with running(tmp_path, source := Played()) as daemon:
        await source.play(0, 6)
        assert not problems(daemon)
        source.inlet.refuse(METER, reason, "the cause")
        await source.play(6, 60)
        assert problems(daemon) == f'meter "{METER}": readings are dropped ({reason}, 1 so far): the cause'
        await source.play(60, 69)
        assert not problems(daemon)


@pytest.mark.slow
@pytest.mark.virtual_time
async def test_a_gap_is_a_problem_for_a_minute_and_stays_counted(tmp_path):
    async with running(tmp_path, source := Played()) as daemon:
        source.send(0, 60)
        await source.play(60, 66, without=[METER])
        await source.play(66, 75)
        assert "its series has gaps (2 readings missing" in problems(daemon)
        await source.play(75, 141)
        assert not problems(daemon)
        assert [meter["missing"] for meter in daemon.health()["meters"].values()].count(2) == 1


@pytest.mark.slow
@pytest.mark.virtual_time
async def test_repeats_are_no_problem_even_after_a_restart_until_they_are_all_that_comes(tmp_path):
    for first_run in (True, False):
        async with running(tmp_path, source := Played()) as daemon:
            for _ in range(1 + first_run):
                source.send(0, 210)
                await asyncio.sleep(3)
            source.inlet.refuse(METER, "retained", "a copy")
            assert {"late", "duplicate"} <= daemon.health()["meters"][METER]["dropped"].keys()
            assert not problems(daemon)
            for _ in range(15):
                source.send(207, 210)
                await asyncio.sleep(3)
            assert "readings are dropped (duplicate" in problems(daemon)


@pytest.mark.slow
@pytest.mark.virtual_time
async def test_readings_that_come_after_their_minute_are_a_problem(tmp_path):
    async with running(tmp_path, source := Played()) as daemon:
        source.send(0, 30)
        source.send(30, 480, without=[METER])
        await until(lambda: "no reading for" in problems(daemon), limit_s=400, every_s=10)
        await asyncio.sleep(10)
        source.send(30, 60, without=METERS[1:])
        await asyncio.sleep(3)
        assert "readings are dropped (late, 10 so far)" in problems(daemon)
