"""Where readings come from: the `[[meter]]` tables, and `[mqtt]` with its mappings.

Every meter has a name, an accuracy and a way of being connected. Its `source` chooses the other keys.
"""

import math
import re
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Discriminator,
    Field,
    PlainValidator,
    SecretStr,
    Tag,
    model_validator,
)

from harmd.clock import zone_named
from harmd.config.angles import AngleConvention
from harmd.core.frames import HIGHEST_ORDER
from harmd.core.site import Accuracy, Bus, Name, Section

PLACEHOLDER = re.compile(r"\{(?:phase|order(?P<offset>-[12])?(?::0(?P<width>[23]))?)\}")

Host = Annotated[str, Field(pattern=r"^[A-Za-z0-9_.:%-]+$", max_length=253)]
Port = Annotated[int, Field(ge=1, le=65535)]
Phase = Literal["L1", "L2", "L3"]
Order = Annotated[int, Field(ge=1, le=HIGHEST_ORDER)]


def _quotient(ratio: object) -> object:
    """A rating plate's "400/5" or "400:5" is as good as 80."""
    if not isinstance(ratio, str):
        return ratio
    parts = re.fullmatch(r"(\d+\.?\d*)(?: *[/:] *(\d+\.?\d*))?", ratio)
    if not parts or not float(parts[2] or 1):
        raise ValueError('give a number, or primary and secondary as in "400/5"')
    return float(parts[1]) / float(parts[2] or 1)


Ratio = Annotated[float, Field(gt=0, le=1e6), BeforeValidator(_quotient)]


def _zone_key(name: str) -> str:
    return zone_named(name).key


class Hookup(Section):
    """How a meter is connected and set. None is "not stated", so that a profile may state it instead."""

    ct_ratio: Ratio | None = None
    """It multiplies what the meter gives, as `80` or `"400/5"`. Leave it out for primary values."""
    vt_ratio: Ratio | None = None
    """It multiplies what the meter gives, as `80` or `"400/5"`. Leave it out for primary values."""
    reversed_cts: tuple[Phase, ...] | None = None
    """The phases whose current is reversed, as `["L2"]`."""
    missing_ct: Phase | None = None
    """The phase with no CT, on a `3-wire` bus. Without angles, that phase is a gap."""
    line_to_line: bool | None = None
    """The voltages are V12, V23 and V31, on a `3-wire` bus. Without angles, the meter's P and Q are
    dropped."""
    time_zone: Annotated[str, AfterValidator(_zone_key)] | None = None
    """For a meter that stamps its local time as if it were UTC. The second of the two equal hours in autumn
    is lost."""
    clock_offset_s: float | None = Field(default=None, ge=-1e10, le=1e10)
    """How far the meter's clock is ahead. Use it too for a clock that stays on winter time."""

    def voltage_read_v(self, bus: Bus, *, between_lines: bool = False) -> float:
        """What the meter itself gives on a bus at its nominal voltage."""
        across = math.sqrt(3) if between_lines or self.line_to_line else 1
        return bus.phase_voltage_v * across / (self.vt_ratio or 1)

    def stated(self) -> dict[str, object]:
        return {key: value for key in Hookup.model_fields if (value := getattr(self, key)) is not None}


class AnyMeter(Hookup, AngleConvention):
    """The keys of every meter. Its `source` adds more, and the meter of a recording has no `source`."""

    name: Name
    """What a party's `meter` refers to. Some party must read each meter."""
    accuracy: Accuracy = Accuracy()


class PlainMeter(AnyMeter):
    """A meter with no live source. It states the accuracy of a recording."""

    source: None = None


class SimulatorMeter(AnyMeter):
    """A meter of the simulated substation, run inside the daemon."""

    source: Literal["simulator"] = "simulator"


# Modbus


def name_or_path(profile: str) -> str | Path:
    """A shipped profile's name holds no dot or slash."""
    return Path(profile) if set(profile) & set("./\\") else profile


def _profile(profile: object) -> str | Path:
    """A path is kept as one, so that it is taken from the folder of the settings."""
    if not isinstance(profile, str | Path) or not profile:
        raise ValueError("give a shipped profile's name, or the path of a .toml file, in quotes")
    return profile if isinstance(profile, Path) else name_or_path(profile)


class ModbusMeter(AnyMeter):
    """A meter polled over Modbus TCP, RTU over TCP or a serial line."""

    source: Literal["modbus"] = "modbus"
    host: Host | None = None
    """Meters at one host and port share a connection."""
    port: Port = 502
    """The TCP port."""
    framing: Literal["tcp", "rtu"] | None = None
    """By default it is RTU on a serial port, and TCP at a host."""
    serial_port: str | None = Field(default=None, pattern=r"^[^\x00-\x1f]+$")
    """In place of `host`, as `"/dev/ttyUSB0"`. Meters on one port take turns."""
    baud: int = Field(default=19200, ge=300, le=4_000_000)
    """The serial line's speed."""
    parity: Literal["even", "odd", "none"] = "even"
    """Its parity."""
    stop_bits: Literal[1, 2] = 1
    """Its stop bits."""
    device_id: int = Field(default=1, ge=0, le=255)
    """The meter's unit address."""
    profile: Annotated[str | Path, PlainValidator(_profile)]
    """The register map: a shipped name, or the path of a `.toml` file."""
    profile_options: tuple[str, ...] = ()
    """Variants that the profile offers."""
    address_base: int | None = None
    """It replaces the profile's value."""
    word_order: Literal["high-first", "low-first"] | None = None
    """It replaces the profile's value."""
    orders: tuple[Order, ...] = ()
    """The orders to read, with the fundamental. By default all are read, up to 50."""
    interval_s: float = Field(default=1, ge=0.001, le=60)
    """The time between polls."""
    timeout_s: float = Field(default=2, gt=0, le=60)
    """The wait for a connection, and for each reply."""
    pause_s: float = Field(default=0, ge=0, le=5)
    """The pause after a reply, for meters that ignore an early request."""
    clock: Literal["meter", "host"] | None = None
    """Whose time the readings carry. By default it is the meter's, if it gives one."""
    torn_pct: float = Field(default=3, gt=0, le=100)
    """How far a value may move while it is being read."""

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


# MQTT


def _one_topic(topic: str) -> str:
    if not topic or len(topic.encode()) > 1000 or not topic.isprintable():
        raise ValueError("a topic needs 1 to 1000 bytes of printable text")
    if "+" in topic or "#" in topic:
        raise ValueError("a topic names one meter's readings, so it may not hold the wildcards + or #")
    return topic


def _one_field(path: str) -> str:
    if not path or len(path) > 200 or not path.isprintable() or {"{", "}"} & set(path):
        raise ValueError('expected the path of one field, such as "tags.host"')
    return path


def _field_per_order(path: str) -> str:
    if "{order" not in path or {"{", "}"} & set(PLACEHOLDER.sub("", path)):
        raise ValueError(
            'expected a path such as "fields.u{phase}_h{order}"; '
            "the order is written {order}, {order-1} or {order:02}"
        )
    _one_field(PLACEHOLDER.sub("0", path))
    return path


FieldPath = Annotated[str, AfterValidator(_one_field)]
PathPattern = Annotated[str, AfterValidator(_field_per_order)]


class MqttMeter(AnyMeter):
    """A meter whose readings arrive on one topic of the broker."""

    source: Literal["mqtt"] = "mqtt"
    topic: Annotated[str, AfterValidator(_one_topic)]
    """The topic of the meter's messages."""
    mapping: Name | None = None
    """The name of an `[[mqtt.mapping]]`, if the messages are not in harmd's own form."""
    where: dict[FieldPath, str] = Field(default_factory=dict)
    """Only records whose fields have this text belong to the meter."""

    @model_validator(mode="after")
    def _where_has_a_mapping(self) -> Self:
        if self.where and self.mapping is None:
            raise ValueError("where picks among another publisher's records, so it needs a mapping")
        return self


class FieldMapping(AngleConvention):
    """Where another publisher's JSON keeps the parts of a reading."""

    name: Name
    """What a meter's `mapping` refers to."""
    records: FieldPath | None = None
    """The path of the list of records, if a message is a batch."""
    time: FieldPath
    """The path of the end of the reading's period."""
    time_unit: Literal["s", "ms", "us", "ns"] = "s"
    """The unit of a time that is counted from 1970."""
    phases: tuple[Name, ...] = ("1", "2", "3")
    """What `{phase}` stands for, from L1."""
    orders: tuple[Order, ...] = ()
    """The orders to read. By default all are read, up to 50."""
    v_rms: PathPattern
    """A path with `{phase}` and `{order}`. An absent field is a gap."""
    i_rms: PathPattern
    """A path with `{phase}` and `{order}`. An absent field is a gap."""
    v_deg: PathPattern | None = None
    """A path with `{phase}` and `{order}`."""
    i_deg: PathPattern | None = None
    """A path with `{phase}` and `{order}`."""
    p_w: PathPattern | None = None
    """A path with `{phase}` and `{order}`."""
    q_var: PathPattern | None = None
    """A path with `{phase}` and `{order}`."""
    flag: FieldPath | None = None
    """The path of the mark of a dip, swell or interruption."""
    holds: Literal["absolute", "percent"] = "absolute"
    """Whether rms values above order 1 are in percent of the fundamental."""
    v_scale: float = Field(default=1, gt=0, le=1e9)
    """The factor to primary volts or amperes. Powers take both."""
    i_scale: float = Field(default=1, gt=0, le=1e9)
    """The factor to primary volts or amperes. Powers take both."""

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        if not 1 <= len(set(self.phases)) == len(self.phases) <= 3:
            raise ValueError("phases needs 1 to 3 different labels")
        for first, second in (("v_deg", "i_deg"), ("p_w", "q_var")):
            spare = first == "v_deg" and self.angle_reference == "same-order" and self.v_deg is None
            if not spare and (getattr(self, first) is None) != (getattr(self, second) is None):
                raise ValueError(f"give both {first} and {second}, or neither")
        if len(set(self.patterns.values())) < len(self.patterns):
            raise ValueError("two quantities have the same path; each needs its own")
        for key, pattern in self.patterns.items():
            if len(self.phases) > 1 and "{phase}" not in pattern:
                raise ValueError(f"{key} needs {{phase}}, as phases has more than one label")
        return self

    @property
    def patterns(self) -> dict[str, str]:
        """By quantity, for those that are given."""
        keys = ("v_rms", "i_rms", "v_deg", "i_deg", "p_w", "q_var")
        return {key: pattern for key in keys if (pattern := getattr(self, key)) is not None}


class MqttSettings(Section):
    """The broker."""

    host: Host = "127.0.0.1"
    """The broker's address."""
    tls: bool = False
    """The broker's certificate is always verified, and must name `host`."""
    port: Port = 1883
    """With TLS it is usually 8883."""
    version: Literal["5", "3.1.1"] = "5"  # only 5 lets a subscriber ask for room for a long burst
    """Under 3.1.1 the broker sets the length of the session."""
    timeout_s: float = Field(default=10, gt=0, le=300)
    """The wait for the broker's answer."""
    username: Name | None = None
    """The login name."""
    password: SecretStr | None = None
    """Without TLS it crosses the network unencrypted."""
    ca_file: Path | None = None
    """The authorities, in PEM, in place of the system's."""
    cert_file: Path | None = None
    """A client certificate, in PEM."""
    key_file: Path | None = None
    """Its key, unless that is in `cert_file`."""
    key_password: SecretStr | None = None
    """For an encrypted key."""
    client_id: Name | None = None
    """By default it is random, and kept in the state folder."""
    session_days: float = Field(default=7, ge=0, le=3650)
    """How long the broker keeps messages for a stopped harmd."""
    backlog_mb: float = Field(default=256, gt=0, le=65536)
    """The most that waiting messages may take."""
    # Ten times three phases of 50 orders, indented and at full precision.
    max_message_kib: int = Field(default=256, ge=1, le=8192)
    """The largest message."""
    # For each topic. A broker hands over a backlog as fast as it is read, so this is above that speed.
    max_messages_per_s: float = Field(default=100_000, ge=1, le=1e9)
    """The highest rate on one topic."""
    mappings: tuple[FieldMapping, ...] = Field(alias="mapping", default=())

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        for key, needed in (
            ("password", "username"),
            ("key_file", "cert_file"),
            ("key_password", "cert_file"),
        ):
            if getattr(self, key) is not None and getattr(self, needed) is None:
                raise ValueError(f"{key} needs {needed}")
        if (self.ca_file or self.cert_file) and not self.tls:
            raise ValueError("certificates are used only with tls = true")
        if len({mapping.name for mapping in self.mappings}) < len(self.mappings):
            raise ValueError("two mappings have the same name; each needs its own")
        return self


# IEC 61850 over MMS


def _node_reference(reference: str) -> str:
    if not re.fullmatch(r"\w{1,64}/\w{1,32}", reference, re.ASCII):
        raise ValueError('give the logical device and the node, as in "PQLD0/MHAI1"')
    return reference


NodeReference = Annotated[str, AfterValidator(_node_reference)]


class MmsMeter(AnyMeter):
    """An MHAI or MHAN node of an IEC 61850 device, polled over MMS."""

    source: Literal["iec61850"] = "iec61850"
    host: Host
    """Meters at one address share a connection."""
    port: Port = 102
    """The TCP port."""
    node: NodeReference | None = None
    """The logical device and node, if several have harmonics."""
    scl: Path | None = None
    """An SCL file in which to find the node, in place of browsing."""
    holds: Literal["absolute", "percent", "per-unit"] | None = None
    """The unit of the magnitudes, if the device does not show it."""
    rms_node: NodeReference | None = None
    """The MMXU or MMXN that turns ratios into volts and amperes."""
    orders: tuple[Order, ...] = ()
    """The orders to keep. By default all are kept, up to 50."""
    interval_s: float = Field(default=1, ge=0.01, le=60)
    """The time between polls."""
    timeout_s: float = Field(default=5, gt=0, le=60)
    """The wait for a connection, and for each reply."""
    clock: Literal["meter", "host"] | None = None
    """Whose time the readings carry. By default it is the meter's, while that is synchronised."""

    @property
    def line(self) -> str:
        """Equal for meters that share a connection."""
        return f"{self.host}:{self.port}"

    @property
    def keeps_own_time(self) -> bool:
        """Whether its readings carry the device's time even when that is not synchronised."""
        return self.clock == "meter" or bool(self.time_zone or self.clock_offset_s)

    @model_validator(mode="after")
    def _has_one_clock(self) -> Self:
        if self.clock == "host" and self.keeps_own_time:
            raise ValueError('clock = "host" needs no time_zone or clock_offset_s; remove those')
        return self


# Sampled Values

StreamId = Annotated[str, Field(pattern=r"^[ -~]{1,129}$")]
Interface = Annotated[str, Field(pattern=r"^[A-Za-z0-9_.@-]{1,15}$")]
ChannelNumbers = Annotated[tuple[Annotated[int, Field(ge=1, le=180)], ...], Field(max_length=3)]


class SampledValuesMeter(AnyMeter):
    """A merging unit's stream, on an interface or in a capture."""

    source: Literal["sampled-values"] = "sampled-values"
    interface: Interface | None = None
    """The port on the process bus. A capture needs none."""
    sv_id: StreamId
    """The stream's svID."""
    voltage_from: StreamId | None = None
    """Another stream, for the voltages. Both need one rate and the same smpSynch, other than 0."""
    scl: Path | None = None
    """An SCL file that describes the streams. Without it they are 9-2LE."""
    currents: ChannelNumbers = ()
    """The channels of L1, L2 and L3, counted from 1."""
    voltages: ChannelNumbers = ()
    """The channels of L1, L2 and L3, counted from 1."""
    sample_rate_hz: int | None = Field(default=None, ge=1000, le=65536)  # smpCnt has 16 bits
    """For a rate that no file states, other than 4000, 4800, 5760, 12800, 14400 or 15360."""
    simulated: bool = False
    """Take the frames that are marked as simulated, in place of the real ones."""
    interval_s: float = Field(default=1, ge=0.2, le=60)
    """A live reading is the mean over this time."""

    @model_validator(mode="after")
    def _channels_differ(self) -> Self:
        for numbers in (
            self.currents,
            self.voltages,
            () if self.voltage_from else self.currents + self.voltages,
        ):
            if len(set(numbers)) < len(numbers):
                raise ValueError("currents and voltages name one channel twice; each phase needs its own")
        return self


# Any of them, by its `source`


def _source_of(meter: object) -> str:
    source = meter.get("source") if isinstance(meter, dict) else getattr(meter, "source", None)
    return "no source" if source is None else str(source)


MeterSettings = Annotated[
    Annotated[MqttMeter, Tag("mqtt")]
    | Annotated[ModbusMeter, Tag("modbus")]
    | Annotated[MmsMeter, Tag("iec61850")]
    | Annotated[SampledValuesMeter, Tag("sampled-values")]
    | Annotated[SimulatorMeter, Tag("simulator")]
    | Annotated[PlainMeter, Tag("no source")],
    Discriminator(
        _source_of,
        custom_error_type="unknown_source",
        custom_error_message='source must be "mqtt", "modbus", "iec61850", "sampled-values" or "simulator"',
    ),
]
