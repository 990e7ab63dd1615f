"""A meter's address as the user types it: [NAME=]PLACE[@DEVICE_ID][,KEY=VALUE...]."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from pydantic import TypeAdapter, ValidationError

from harmd.config.meters import MeterSettings, name_or_path
from harmd.core.errors import InputError
from harmd.core.wording import did_you_mean

FORMS = """\
  192.0.2.7               a host, at the usual ports of Modbus TCP and IEC 61850
  192.0.2.7:5020@2        a host, a port and a Modbus device id
  /dev/ttyUSB0@3          a serial port and a device id
  stadium=192.0.2.7       any of those, with a name
  192.0.2.7,vt_ratio=100  any of those, with keys of its [[meter]]"""

SOURCES = ("modbus", "iec61850")
_LISTS = ("profile_options", "orders", "reversed_cts")  # their items are joined by +
_ADDRESS = re.compile(
    r"(?:(?P<name>[^=]+)=)?"
    r"(?:(?P<serial_port>/[^@=]+)|(?:\[(?P<ipv6>[^\]]+)\]|(?P<host>[\w.-]+))(?::(?P<port>\d{1,9}))?)"
    r"(?:@(?P<device_id>\d{1,9}))?"
)
_METER: TypeAdapter[MeterSettings] = TypeAdapter(MeterSettings)


@dataclass(frozen=True)
class MeterAddress:
    typed: str
    keys: dict[str, object]  # of its [[meter]], as far as they were given

    @property
    def name(self) -> str:
        return str(self.keys["name"])

    def meter(self, source: str, **found: object) -> MeterSettings:
        """The meter, were it of this source. Raises InputError for a key that does not suit."""
        try:
            return _METER.validate_python(found | self.keys | {"source": source})
        except ValidationError as error:
            problem = error.errors()[0]
            key, cause = "".join(map(str, problem["loc"][1:2])), problem["msg"].removeprefix("Value error, ")
            if problem["type"] == "extra_forbidden":
                cause = f'a meter with source "{source}" has no such key'
            raise InputError(f'"{self.typed}": {key}{": " if key else ""}{cause}.') from None


def parse_addresses(typed: Sequence[str]) -> list[MeterAddress]:
    """Raises InputError."""
    addresses: dict[str, MeterAddress] = {}
    for number, text in enumerate(typed, 1):
        address = _parse(text.strip(), f"meter-{number}")
        if addresses.setdefault(address.name, address) is not address:
            raise InputError(f'"{text}": another meter is called "{address.name}". Give each its own name.')
    return list(addresses.values())


def _parse(text: str, default_name: str) -> MeterAddress:
    place, *settings = (part.strip() for part in text.split(","))
    if not (match := _ADDRESS.fullmatch(place)) or not all("=" in setting for setting in settings):
        raise InputError(f'"{text}" is not an address. Write it in one of these ways:\n{FORMS}')
    keys: dict[str, object] = {"name": default_name}
    for key, value in match.groupdict().items():
        if value is not None:
            keys["host" if key == "ipv6" else key] = value.strip()
    for setting in settings:
        key, _, value = (part.strip() for part in setting.partition("="))
        keys[key] = [item for item in value.split("+") if item] if key in _LISTS else value
        if key == "stop_bits" and value in ("1", "2"):  # a choice among numbers is not read from text
            keys[key] = int(value)
        elif key == "scl" or (key == "profile" and isinstance(name_or_path(value), Path)):
            keys[key] = str(Path(value).absolute())  # so that it holds wherever the settings are written
        elif key == "source" and value not in SOURCES:
            raise InputError(
                f'"{text}": source is {" or ".join(SOURCES)}.{did_you_mean(value, SOURCES)} '
                "For meters on MQTT, start from `harmd init --example site`."
            )
    return MeterAddress(text, keys)
