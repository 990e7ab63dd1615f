"""The engine takes many minutes together where it can. Every row must be as if each had come alone."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.scenarios import SCENARIOS
from harmd.core.results import Results
from harmd.engine import minutes
from harmd.engine.engine import Engine
from harmd.simulator.simulation import Simulation
from harmd.simulator.substation import Dip, SupplyChange
from tests.engine.running import SITE, attribute, with_meters, without_angles

SECONDS = 2700


def readings(site, change=lambda frames, second: frames):
    """`change` is made to the last meter's, and is given each reading's time from the start."""
    simulation = Simulation(site, seed=3)
    *others, last = simulation.frames(SECONDS)
    return simulation.bus, [*others, change(last, last.time - simulation.start)]


def between(second, start, end):
    return (second > start) & (second <= end)


def frozen(frames, second):
    source = np.where(between(second, 790, 1000), second.searchsorted(790), np.arange(len(frames)))
    return replace(frames[source], time=frames.time)


def jittery(frames, second):
    return replace(frames, time=frames.time + np.random.default_rng(1).uniform(-0.3, 0.3, len(frames)))


def slower_for_a_while(frames, second):
    return frames[~between(second, 930, 1650) | (second % 15 == 0)]


def reversed_for_a_while(frames, second):
    return replace(
        frames, current=frames.current * np.where(between(second, 850, 1500), -1, 1)[:, None, None]
    )


def without_an_order_for_a_while(frames, second):
    voltage = frames.voltage.copy()
    voltage[between(second, 745, 1010), :, 2] = np.nan
    return replace(frames, voltage=voltage)


def with_a_new_order(frames, second):
    voltage = frames.voltage.copy()
    voltage[second > 1400, :, -1] *= 300
    return replace(frames, voltage=voltage)


def garbled(frames, second):
    """Single values and runs, some across the end of a minute, and a register that sticks."""
    voltage, current = frames.voltage.copy(), frames.current.copy()
    current[(second % 420 <= 6) | (second % 420 >= 417), 0, 2] *= 10
    voltage[second % 333 == 0, 1, 3] = 0
    current[between(second, 1000, 1300), 2, 1] = 777
    return replace(frames, voltage=voltage, current=current)


def scenario(name):
    return replace(SCENARIOS[name].substation, orders=SITE.orders)


CASES = {
    "plain": lambda: readings(SITE),
    "no angles": lambda: readings(without_angles(SITE)),
    "one phase": lambda: readings(replace(SITE, wiring="1-phase")),
    "every second": lambda: readings(replace(SITE, period_s=1)),
    "every minute": lambda: readings(replace(SITE, period_s=60)),
    "poor meters": lambda: readings(scenario("poor-meters")),
    "ramps": lambda: readings(scenario("ramps")),
    "a switched bank": lambda: readings(scenario("switched-bank")),
    "an export": lambda: readings(scenario("exporting-feeder")),
    "a supply change": lambda: readings(replace(SITE, events=(SupplyChange(1400, 2),))),
    "dips at the edges of minutes": lambda: readings(
        replace(
            with_meters(SITE, flags_dips=False),
            events=(Dip(837, 3, 95), Dip(900, 3, 60), Dip(1315, 130, 0), Dip(1975, 8, 96)),
        )
    ),
    "an outage": lambda: readings(with_meters(SITE, outages=((700, 950), (1500, 1561)))),
    "a silent meter": lambda: readings(SITE, lambda frames, second: frames[~between(second, 700, 1900)]),
    "a frozen meter": lambda: readings(SITE, frozen),
    "wild values": lambda: readings(SITE, garbled),
    "jitter": lambda: readings(SITE, jittery),
    "a change of rate": lambda: readings(SITE, slower_for_a_while),
    "a wiring fault": lambda: readings(SITE, reversed_for_a_while),
    "a missing order": lambda: readings(SITE, without_an_order_for_a_while),
    "a new order": lambda: readings(replace(SITE, orders=(1, 5, 7, 20)), with_a_new_order),
}


def minute_by_minute(bus, batches):
    engine, results = Engine([bus], live=True), Results()
    start = min(frames.time[0] for frames in batches)
    for second in range(-1, SECONDS + 60, 30):
        for frames in batches:
            engine.feed(frames[between(frames.time - start, second, second + 30)])
        results.extend(engine.advance())
    results.extend(engine.finish())
    return results


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_many_minutes_at_once_give_exactly_the_rows_of_one_at_a_time(case, monkeypatch):
    bus, batches = CASES[case]()
    take, taken = minutes.summarise, []
    monkeypatch.setattr(
        "harmd.engine.engine.summarise", lambda *given: taken.append(take(*given)) or taken[-1]
    )
    together = attribute(bus, batches, live=True)
    assert max(map(len, taken)) > 5

    monkeypatch.setattr(minutes, "MOST_VALUES", 0)
    assert len(together.windows) >= 5
    assert attribute(bus, batches, live=True) == together
    assert minute_by_minute(bus, batches) == together
