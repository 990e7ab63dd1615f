"""Settings for the meters, and for the broker that some of them publish to."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import AfterValidator, Discriminator, Field, PlainValidator, Tag

from harmd.engine.site import Accuracy, Name, Section

Host = Annotated[str, Field(pattern=r"^[A-Za-z0-9_.:%-]+$", max_length=253)]
Port = Annotated[int, Field(ge=1, le=65535)]


def _one_topic(topic: str) -> str:
    if not topic or len(topic.encode()) > 1000 or not topic.isprintable():
        raise ValueError("a topic needs 1 to 1000 bytes of printable text")
    if "+" in topic or "#" in topic:
        raise ValueError("a topic names one meter's readings, so it may not hold the wildcards + or #")
    return topic


def _name_or_path(profile: object) -> str | Path:
    """A path is kept as one, so that it is taken from the folder of the settings."""
    if not isinstance(profile, str | Path) or not profile:
        raise ValueError("give a shipped profile's name, or the path of a .toml file, in quotes")
    return Path(profile) if set(str(profile)) & set("./\\") else profile


class PlainMeter(Section):
    """A meter with no live source. It states the accuracy of a recording."""

    name: Name
    source: None = None
    accuracy: Accuracy = Accuracy()


class MqttMeter(Section):
    """A meter whose readings arrive on one topic of the broker."""

    name: Name
    source: Literal["mqtt"] = "mqtt"
    accuracy: Accuracy = Accuracy()
    topic: Annotated[str, AfterValidator(_one_topic)]


class ModbusMeter(Section):
    """A meter polled over Modbus TCP."""

    name: Name
    source: Literal["modbus"] = "modbus"
    accuracy: Accuracy = Accuracy()
    host: Host
    port: Port = 502
    device_id: int = Field(default=1, ge=0, le=255)
    profile: Annotated[str | Path, PlainValidator(_name_or_path)]
    orders: tuple[Annotated[int, Field(ge=1, le=50)], ...] = ()  # none: all that the profile has, up to 50
    interval_s: float = Field(default=1, ge=0.001, le=60)  # from one poll to the next
    timeout_s: float = Field(default=2, gt=0, le=60)  # for a connection, and for each reply
    pause_s: float = Field(default=0, ge=0, le=5)  # for meters that ignore a request soon after the last
    clock: Literal["meter", "host"] | None = None  # by default the meter's, if it gives its readings' time


class SimulatorMeter(Section):
    """A meter of the simulated substation, run inside the daemon."""

    name: Name
    source: Literal["simulator"] = "simulator"
    accuracy: Accuracy = Accuracy()


def _source_of(meter: object) -> str:
    source = meter.get("source") if isinstance(meter, dict) else getattr(meter, "source", None)
    return "no source" if source is None else str(source)


Meter = Annotated[
    Annotated[MqttMeter, Tag("mqtt")]
    | Annotated[ModbusMeter, Tag("modbus")]
    | Annotated[SimulatorMeter, Tag("simulator")]
    | Annotated[PlainMeter, Tag("no source")],
    Discriminator(
        _source_of,
        custom_error_type="unknown_source",
        custom_error_message='source must be "mqtt", "modbus" or "simulator"',
    ),
]


class MqttSettings(Section):
    """The broker."""

    host: Host = "127.0.0.1"
    port: Port = 1883
    version: Literal["5", "3.1.1"] = "5"  # only 5 lets a subscriber ask for room for a long burst
    timeout_s: float = Field(default=10, gt=0, le=300)  # for the broker to answer
    backlog_mb: float = Field(default=256, gt=0, le=65536)  # messages held while the engine is behind
