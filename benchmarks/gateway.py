"""A gateway that publishes the one bus's readings to Mosquitto."""

import logging
import time
from itertools import chain

import msgspec
import numpy as np
from paho.mqtt.client import CallbackAPIVersion, Client

from benchmarks.one_bus import METERS, SUBSTATION
from harmd.simulator.export import site_toml
from harmd.simulator.serving import topic
from harmd.simulator.simulation import Simulation
from harmd.sources.mqtt.payload import encode
from tests.servers import HOST

DECIMALS = 4  # about a meter's digits. With all 17, `json.loads` is far slower, which would flatter harmd
TOPICS = [topic(meter) for meter in METERS]

Second = list[tuple[str, bytes]]  # each meter's topic and payload

logging.getLogger("paho").setLevel(logging.CRITICAL)  # it reports its own orderly disconnection as an error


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
