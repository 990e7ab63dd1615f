"""What the benchmarks of one live bus share: its readings, their gateway, the timing and the verdict."""

import logging
import multiprocessing
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain

import msgspec
import numpy as np
from paho.mqtt.client import CallbackAPIVersion, Client

from benchmarks.processes import PATIENCE_S, Harmd, StuckError, cpu_s
from harmd.core.frames import HIGHEST_ORDER
from harmd.simulator.export import site_toml
from harmd.simulator.serving import topic
from harmd.simulator.simulation import START, Simulation
from harmd.simulator.substation import STADIUM
from harmd.sources.mqtt.payload import encode
from harmd.store.database import StoreReader
from harmd.store.schema import WINDOW
from tests.servers import HOST

SUBSTATION = replace(STADIUM, period_s=1.0, orders=tuple(range(1, HIGHEST_ORDER + 1)))
METERS = [meter.name for meter in SUBSTATION.meters]
WINDOW_S = 600
OVERLAP_S = 5  # of readings past a window's end, so that it closes
WARM_S = WINDOW_S + OVERLAP_S  # the readings of the start-up, which are not timed
FULL_COVERAGE_PCT = 99.9  # one lost reading costs a window 0.17 %

SPAWN = multiprocessing.get_context("spawn")

DECIMALS = 4  # about a meter's digits. With all 17, `json.loads` is far slower, which would flatter harmd
TOPICS = [topic(meter) for meter in METERS]

Second = list[tuple[str, bytes]]  # each meter's topic and payload

logging.getLogger("paho").setLevel(logging.CRITICAL)  # it reports its own orderly disconnection as an error


@contextmanager
def spawned(job: Callable[..., None], *arguments: object) -> Iterator[int]:
    """Runs `job` in a new process, and gives its id."""
    process = SPAWN.Process(target=job, args=arguments)
    process.start()
    try:
        yield process.pid
    finally:
        process.kill()
        process.join()


def wait_until(condition: Callable[[], bool]) -> None:
    deadline = time.monotonic() + PATIENCE_S
    while not condition():
        if time.monotonic() > deadline:
            raise StuckError(f"waited {PATIENCE_S} s for a process beside the daemon")
        time.sleep(0.02)


def wait_for_results(daemon: Harmd, until_s: int) -> None:
    end = START + until_s // WINDOW_S * WINDOW_S
    daemon.wait(f"the results of {until_s} s", lambda: daemon.has_stored(SUBSTATION.name, end))


def rate(pid: int, work: Callable[[int, int], None], until_s: int) -> float:
    """Readings per CPU second after the start-up. `work` sees a span's readings through the process."""
    work(0, WARM_S)
    before_s = cpu_s(pid)
    work(WARM_S, until_s)
    return (until_s - WARM_S) * len(METERS) / (cpu_s(pid) - before_s)


def check_nothing_lost(daemon: Harmd, until_s: int) -> None:
    """Raises StuckError unless every reading was taken, and every window is stored whole."""

    def tallies() -> list[dict]:
        return list(daemon.health()["meters"].values())

    daemon.wait("the last readings", lambda: all(tally["readings"] >= until_s for tally in tallies()))
    with StoreReader(daemon.store_path) as store:
        whole = sum(
            row.coverage_pct >= FULL_COVERAGE_PCT for row in store.rows(WINDOW, SUBSTATION.name, START)
        )
    if whole != until_s // WINDOW_S or any(tally["dropped"] for tally in tallies()):
        raise StuckError(f"{whole} of {until_s // WINDOW_S} windows are whole; the meters: {tallies()}")


def report(case: str, until_s: int, harmd_rate: float, floor_rate: float, target: float) -> bool:
    """Print one line, and say if the target is met."""
    ratio, readings = harmd_rate / floor_rate, (until_s - WARM_S) * len(METERS)
    print(
        f"{case}, {readings} readings: harmd {harmd_rate:.0f} and the floor {floor_rate:.0f} "
        f"per CPU second, ratio {ratio:.2f} (target {target})",
        flush=True,
    )
    return ratio >= target


def mqtt_site(port: int) -> str:
    meters = [{"name": meter, "source": "mqtt", "topic": topic(meter)} for meter in METERS]
    return site_toml(SUBSTATION, meters, {"port": port})


def simulate(simulation: Simulation, after_s: int, until_s: int) -> list[Second]:
    batches = simulation.frames(until_s, after_s)
    return [[(topic(f.meter), _rounded(encode(f, n))) for f in batches] for n in range(until_s - after_s)]


def publish(port: int, seconds: list[Second], speed: float) -> None:
    """At QoS 1 and `speed` times real time, evenly spaced. Returns once the broker has them all."""
    client = Client(CallbackAPIVersion.VERSION2)
    client.connect(HOST, port)
    client.loop_start()
    began = time.monotonic()
    for number, (name, payload) in enumerate(chain.from_iterable(seconds)):
        time.sleep(max(0, began + number / len(METERS) / speed - time.monotonic()))
        receipt = client.publish(name, payload, qos=1)
    receipt.wait_for_publish()
    client.disconnect()
    client.loop_stop()


def _rounded(payload: bytes) -> bytes:
    message = msgspec.json.decode(payload)
    for name in ("v_rms", "i_rms", "v_deg", "i_deg"):
        message[name] = np.round(message[name], DECIMALS).tolist()
    return msgspec.json.encode(message)
