"""Settings for the meters."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Discriminator, Field, PlainValidator, Tag, model_validator

from harmd.config.common import AnyMeter, Host, Order, Port, name_or_path
from harmd.config.mqtt import MqttMeter


def _profile(profile: object) -> str | Path:
    """A path is kept as one, so that it is taken from the folder of the settings."""
    if not isinstance(profile, str | Path) or not profile:
        raise ValueError("give a shipped profile's name, or the path of a .toml file, in quotes")
    return profile if isinstance(profile, Path) else name_or_path(profile)


class PlainMeter(AnyMeter):
    """A meter with no live source. It states the accuracy of a recording."""

    source: None = None


class ModbusMeter(AnyMeter):
    """A meter polled over Modbus TCP, RTU over TCP or a serial line."""

    source: Literal["modbus"] = "modbus"
    host: Host | None = None
    port: Port = 502
    framing: Literal["tcp", "rtu"] | None = None  # by default RTU on a serial port, and TCP at a host
    serial_port: str | None = Field(default=None, pattern=r"^[^\x00-\x1f]+$")
    baud: int = Field(default=19200, ge=300, le=4_000_000)
    parity: Literal["even", "odd", "none"] = "even"
    stop_bits: Literal[1, 2] = 1
    device_id: int = Field(default=1, ge=0, le=255)
    profile: Annotated[str | Path, PlainValidator(_profile)]
    profile_options: tuple[str, ...] = ()
    address_base: int | None = None  # in place of the profile's
    word_order: Literal["high-first", "low-first"] | None = None  # likewise
    orders: tuple[Order, ...] = ()  # none: all that the profile has, up to 50
    interval_s: float = Field(default=1, ge=0.001, le=60)  # from one poll to the next
    timeout_s: float = Field(default=2, gt=0, le=60)  # for a connection, and for each reply
    pause_s: float = Field(default=0, ge=0, le=5)  # for meters that ignore a request soon after the last
    clock: Literal["meter", "host"] | None = None  # by default the meter's, if it gives its readings' time
    torn_pct: float = Field(default=3, gt=0, le=100)  # a value may move this much while it is being read

    @property
    def rtu(self) -> bool:
        return self.framing == "rtu" or self.serial_port is not None

    @property
    def line(self) -> str:
        """Equal for meters that take turns."""
        return self.serial_port or f"{self.host}:{self.port}"

    @model_validator(mode="after")
    def _is_reachable_one_way(self) -> Self:
        if (self.host is None) == (self.serial_port is None):
            raise ValueError("give either a host or a serial_port")
        if self.serial_port and self.framing == "tcp":
            raise ValueError("a serial_port carries RTU; leave framing out")
        if self.rtu and self.device_id == 0:
            raise ValueError("device_id 0 is RTU's broadcast, which no meter answers; give the meter's own")
        return self


class SimulatorMeter(AnyMeter):
    """A meter of the simulated substation, run inside the daemon."""

    source: Literal["simulator"] = "simulator"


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
