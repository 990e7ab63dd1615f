"""Settings for the broker, and for the meters that publish to it."""

from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from harmd.config.common import AnyMeter, Host, Port
from harmd.engine.site import Section


def _one_topic(topic: str) -> str:
    if not topic or len(topic.encode()) > 1000 or not topic.isprintable():
        raise ValueError("a topic needs 1 to 1000 bytes of printable text")
    if "+" in topic or "#" in topic:
        raise ValueError("a topic names one meter's readings, so it may not hold the wildcards + or #")
    return topic


class MqttMeter(AnyMeter):
    """A meter whose readings arrive on one topic of the broker."""

    source: Literal["mqtt"] = "mqtt"
    topic: Annotated[str, AfterValidator(_one_topic)]


class MqttSettings(Section):
    """The broker."""

    host: Host = "127.0.0.1"
    port: Port = 1883
    version: Literal["5", "3.1.1"] = "5"  # only 5 lets a subscriber ask for room for a long burst
    timeout_s: float = Field(default=10, gt=0, le=300)  # for the broker to answer
    backlog_mb: float = Field(default=256, gt=0, le=65536)  # messages held while the engine is behind
