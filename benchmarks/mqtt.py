"""MQTT to stored results, through Mosquitto, beside an aiomqtt subscriber that only runs `json.loads`.

python -m benchmarks.mqtt [--speed 100]
"""

import argparse
import math
import os
import signal
import sys
from collections.abc import Callable
from ctypes import c_long
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks import floors, one_bus
from benchmarks.one_bus import (
    SPAWN,
    SUBSTATION,
    TOPICS,
    WARM_S,
    WINDOW_S,
    Second,
    mqtt_site,
    publish,
    simulate,
    spawned,
    wait_until,
)
from benchmarks.processes import Harmd
from harmd.simulator.simulation import Simulation
from harmd.sources.mqtt.client import IN_FLIGHT
from tests.servers import HOST, Mosquitto

TARGET = 0.5
BACKLOG_S, PACED_S = WARM_S + 6 * WINDOW_S, WARM_S + 2 * WINDOW_S


class Case:
    """A backlog has infinite `speed`: it gathers at the broker while the subscriber is suspended."""

    def __init__(self, seconds: list[Second], speed: float) -> None:
        self._seconds, self._until_s, self._speed = seconds, len(seconds), speed

    def harmd_rate(self) -> float:
        with TemporaryDirectory() as folder, Mosquitto(Path(folder)) as broker:
            daemon = Harmd(Path(folder) / "daemon")
            daemon.configure(mqtt_site(broker.port))
            with daemon:
                daemon.wait("a subscription", lambda: daemon.logged('"subscribed"') > 0)
                rate = self._rate(daemon.process.pid, broker, partial(one_bus.wait_for_results, daemon))
                one_bus.check_nothing_lost(daemon, self._until_s)
                return rate

    def floor_rate(self) -> float:
        count = SPAWN.RawValue(c_long, -1)
        with (
            TemporaryDirectory() as folder,
            Mosquitto(Path(folder)) as broker,
            spawned(floors.subscribe, HOST, broker.port, TOPICS, IN_FLIGHT, count) as pid,
        ):
            wait_until(lambda: count.value == 0)
            return self._rate(pid, broker, lambda s: wait_until(lambda: count.value == s * len(TOPICS)))

    def _rate(self, pid: int, broker: Mosquitto, wait: Callable[[int], None]) -> float:
        def work(after_s: int, until_s: int) -> None:
            speed = self._speed if after_s else math.inf
            if speed == math.inf:
                os.kill(pid, signal.SIGSTOP)
            publish(broker.port, self._seconds[after_s:until_s], speed)
            os.kill(pid, signal.SIGCONT)
            wait(until_s)

        return one_bus.rate(pid, work, self._until_s)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.mqtt", description=__doc__.splitlines()[0])
    parser.add_argument(
        "--speed", type=float, default=100, help="of the paced case, in times real time (default: 100)"
    )
    speed = parser.parse_args().speed
    if not speed >= 1:
        parser.error("--speed must be at least 1")
    seconds, met = simulate(Simulation(SUBSTATION), 0, BACKLOG_S), True
    for name, until_s, pace in (
        ("backlog", BACKLOG_S, math.inf),
        (f"{speed:g} times real time", PACED_S, speed),
    ):
        case = Case(seconds[:until_s], pace)
        met &= one_bus.report(name, until_s, case.harmd_rate(), case.floor_rate(), TARGET)
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
