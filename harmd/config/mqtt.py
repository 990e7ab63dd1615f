"""Settings for the broker, and for the meters that publish to it."""

import re
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, SecretStr, model_validator

from harmd.config.common import AnyMeter, Host, Order, Port
from harmd.engine.site import Name, Section

PLACEHOLDER = re.compile(r"\{(?:phase|order(?P<offset>-[12])?(?::0(?P<width>[23]))?)\}")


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
    mapping: Name | None = None  # of an [[mqtt.mapping]]; without it, messages are harmd's own
    where: dict[FieldPath, str] = Field(default_factory=dict)  # picks this meter's records

    @model_validator(mode="after")
    def _where_has_a_mapping(self) -> Self:
        if self.where and self.mapping is None:
            raise ValueError("where picks among another publisher's records, so it needs a mapping")
        return self


class FieldMapping(Section):
    """Where another publisher's JSON keeps the parts of a reading."""

    name: Name
    records: FieldPath | None = None  # a list of records, in a message that is a batch
    time: FieldPath
    time_unit: Literal["s", "ms", "us", "ns"] = "s"
    phases: tuple[Name, ...] = ("1", "2", "3")  # what {phase} stands for, from L1
    orders: tuple[Order, ...] = ()  # none: all that are there, up to 50
    v_rms: PathPattern
    i_rms: PathPattern
    v_deg: PathPattern | None = None
    i_deg: PathPattern | None = None
    p_w: PathPattern | None = None
    q_var: PathPattern | None = None
    flag: FieldPath | None = None
    holds: Literal["absolute", "percent"] = "absolute"  # of the fundamental, for rms values above order 1
    v_scale: float = Field(default=1, gt=0, le=1e9)  # to primary volts
    i_scale: float = Field(default=1, gt=0, le=1e9)  # to primary amperes

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        if not 1 <= len(set(self.phases)) == len(self.phases) <= 3:
            raise ValueError("phases needs 1 to 3 different labels")
        for first, second in (("v_deg", "i_deg"), ("p_w", "q_var")):
            if (getattr(self, first) is None) != (getattr(self, second) is None):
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
    tls: bool = False
    port: Port = 1883
    version: Literal["5", "3.1.1"] = "5"  # only 5 lets a subscriber ask for room for a long burst
    timeout_s: float = Field(default=10, gt=0, le=300)  # for the broker to answer
    username: Name | None = None
    password: SecretStr | None = None
    ca_file: Path | None = None  # without it, the system's authorities
    cert_file: Path | None = None
    key_file: Path | None = None  # without it, the key is in cert_file
    key_password: SecretStr | None = None
    client_id: Name | None = None  # without it, a random one that is kept in the state folder
    session_days: float = Field(default=7, ge=0, le=3650)  # that the broker keeps a stopped harmd's messages
    backlog_mb: float = Field(default=256, gt=0, le=65536)  # messages held while the engine is behind
    # Ten times three phases of 50 orders, indented and at full precision.
    max_message_kib: int = Field(default=256, ge=1, le=8192)
    # For each topic. A broker hands over a backlog as fast as it is read, so this is above that speed.
    max_messages_per_s: float = Field(default=100_000, ge=1, le=1e9)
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
