"""Meters whose clocks are wrong, with the host's clock in the test's hands."""

import asyncio
import time
from collections import Counter
from dataclasses import replace

import pytest

from harmd.config import Settings
from harmd.daemon.clocks import ClockWatch
from harmd.daemon.scheduler import Scheduler
from harmd.simulator.serving import publish_to
from harmd.simulator.simulation import START, Simulation
from harmd.store.database import Store
from harmd.store.schema import ALERT, WINDOW
from tests.daemon.harness import stop
from tests.sources.support import readings
from tests.waiting import until

SIMULATION = Simulation()
BUS = SIMULATION.bus
PARTY, METER = BUS.parties[1].name, BUS.parties[1].meter
READING = readings()


@pytest.fixture
def store(tmp_path):
    with Store(tmp_path / "store.sqlite") as opened:
        yield opened


def run(store, after_s, until_s, offset_s):
    """A daemon's life in real time, in which one meter's clock is off, and is heard first."""
    scheduler = Scheduler(Settings(buses=[BUS]), store, after_s, host_time=START + after_s)
    dropped = Counter()
    for now in range(after_s + 30, until_s + 1, 30):
        batches = {frames.meter: frames for frames in SIMULATION.frames(now, now - 30)}
        wrong = batches.pop(METER)
        dropped += scheduler.step([replace(wrong, time=wrong.time + offset_s)], now).dropped
        dropped += scheduler.step(list(batches.values()), now).dropped
        scheduler.save()
    return {meter for meter, _ in dropped}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("offset_s", "words"), [(3600, "1 hour ahead"), (-3600, "1 hour behind"), (-86400, "1 day behind")]
)
def test_one_wrong_clock_is_named_and_costs_the_others_nothing_until_it_is_mended(store, offset_s, words):
    assert run(store, 0, 990, offset_s) | run(store, 990, 1560, offset_s) == {METER}
    assert [row.time - START for row in store.rows(WINDOW, BUS.name, START)] == [600, 1200]
    (alert,) = store.rows(ALERT, BUS.name)
    assert (alert.kind, alert.party, alert.state) == ("clock", PARTY, "raised")
    assert words in alert.message
    assert not run(store, 1560, 1620, 0)
    assert [(row.kind, row.state) for row in store.rows(ALERT, BUS.name)][1:] == [("clock", "cleared")]


def watch_over(offsets_s, speed=1, until_s=120, step_date=lambda now: 0):
    """The alerts, and the number of readings passed on, by meter. An offset of None is a dead meter."""
    meters = dict(zip("abcde", offsets_s, strict=False))
    watch, alerts, passed = ClockWatch({meter: meter for meter in meters}, 300, 0), {}, Counter()
    for now in range(3, until_s + 1, 3):
        step_date(now)
        for meter, offset_s in meters.items():
            if offset_s is not None:
                frames = replace(READING, meter=meter, time=READING.time + speed * now + offset_s)
                screened = watch.screen([frames], now, READING.time[0] + now)
                passed[meter] += len(screened.passed[0])
                passed.update(frames.meter for frames in screened.released)
                for party, message in watch.news():
                    assert party not in alerts
                    alerts |= {party: message} if message else {}
    return alerts, [passed[meter] for meter in meters]


@pytest.mark.parametrize(
    ("offsets_s", "named", "passed"),
    [
        ([3600, 0, 0], {"a": "1 hour ahead"}, [0, 40, 40]),
        ([120, 0], {"a": "2 minutes ahead"}, [0, 40]),
        ([3600, 3600, 0], {"a": "1 hour ahead", "b": "1 hour ahead"}, [0, 0, 40]),
        ([3600, None, None], {"a": "1 hour ahead"}, [0, 0, 0]),
        ([-180, -180, 0], {"a": "3 minutes behind", "b": "3 minutes behind"}, [40, 40, 40]),
        ([7200, 7200, 7200], {"": "2 hours ahead"}, [40, 40, 40]),
        ([7200], {"": "2 hours ahead"}, [40]),
        ([600, 600, 600, 600, 0], {"": "10 minutes ahead", "e": "10 minutes behind"}, [40] * 5),
        ([-1e7, -1e7, -1e7 + 3600], {"c": "1 hour ahead of the other"}, [40, 40, 5]),
        ([-1e7, -1e7, -1e7], {}, [40, 40, 40]),
        ([4, -2.5, 0], {}, [40, 40, 40]),
    ],
)
def test_the_majority_and_the_host_decide(offsets_s, named, passed):
    alerts, counts = watch_over(offsets_s)
    assert (set(alerts), counts) == (set(named), passed)
    assert all(words in alerts[party] for party, words in named.items())


@pytest.mark.parametrize("speed", [2, 60])
@pytest.mark.parametrize("offsets_s", [[0, 0, 0], [-3000] * 3, [0, 0, None]])
def test_fast_time_is_no_wrong_clock(offsets_s, speed):
    assert watch_over(offsets_s, speed) == ({}, [0 if offset_s is None else 40 for offset_s in offsets_s])


def test_meters_are_held_against_the_hosts_date_as_it_is_now(monkeypatch):
    def set_right(_now, wrong=time.time):
        monkeypatch.setattr(time, "time", lambda: wrong() + 3600)

    assert watch_over([3600] * 3, step_date=set_right) == ({}, [40] * 3)


@pytest.mark.slow
async def test_a_daemon_on_a_broker_is_degraded_by_a_clock_ahead(site):
    def problems():
        return [problem for problem in site.health()["problems"] if "(clock" in problem]

    site.configure()
    process = site.launch()
    await site.subscribed()

    async def publish_in_real_time():
        async with publish_to(site.broker) as publish:
            while True:
                for frames in SIMULATION.frames(3):
                    ahead_s = time.time() - frames.time[-1] + 3600 * (frames.meter == METER)
                    await publish(replace(frames, time=frames.time + ahead_s))
                await asyncio.sleep(1)

    publishing = asyncio.create_task(publish_in_real_time())
    await until(problems)
    publishing.cancel()
    assert METER in problems()[0]
    stop(process)
    with Store(site.folder / "harmd.sqlite") as store:
        assert [(row.kind, row.party) for row in store.rows(ALERT, BUS.name)] == [("clock", PARTY)]
