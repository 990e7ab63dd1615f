"""Publishes simulated readings to an MQTT broker."""

from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager

import aiomqtt

from harmd.config.meters import MqttSettings
from harmd.engine.frames import Frames
from harmd.errors import RunError
from harmd.sources.cancellation import honour_cancellation
from harmd.sources.mqtt.payload import encode


def topic(meter: str) -> str:
    return f"harmd/{meter}/frame"


@asynccontextmanager
async def publish_to(broker: MqttSettings) -> AsyncIterator[Callable[[Frames], Awaitable[None]]]:
    """Gives a function that publishes a batch at QoS 1, and returns once the broker has it all."""
    password = broker.password.get_secret_value() if broker.password else None
    client = aiomqtt.Client(
        broker.host, broker.port, username=broker.username, password=password, timeout=broker.timeout_s
    )

    async def publish(frames: Frames) -> None:
        for reading in range(len(frames)):
            await client.publish(topic(frames.meter), encode(frames, reading), qos=1)
            honour_cancellation()

    failure = "cannot reach"
    try:
        async with client:
            failure = "lost"
            yield publish
    except (aiomqtt.MqttError, UnicodeError) as error:
        raise RunError(
            f"{failure} the MQTT broker at {broker.host}:{broker.port}: {error}. "
            "Check that it is running, and check --mqtt-host and --mqtt-port. "
            "If it wants a login, give --mqtt-username and HARMD_MQTT__PASSWORD."
        ) from None
