"""The [simulator] table, for meters whose source is "simulator"; and the options of `harmd simulate`."""

from datetime import UTC, datetime
from pathlib import Path
from typing import Self

from pydantic import AwareDatetime, Field, SecretStr, ValidationError

from harmd.config.meters import Host, Interface, MqttSettings, Port, name_or_path
from harmd.core.errors import InputError
from harmd.core.site import Name, Section


class SimulatorSettings(Section):
    """How the simulated substation is played."""

    seed: int = Field(default=1, ge=0)
    """The same seed gives the same readings."""
    speed: float = Field(default=1, gt=0)
    """Simulated seconds to each real second."""
    start: AwareDatetime | None = Field(
        default=None, ge=datetime(1970, 1, 1, tzinfo=UTC), lt=datetime(2100, 1, 1, tzinfo=UTC)
    )
    """When the first reading's period begins. By default it is now."""


class ServingOptions(SimulatorSettings):
    """The options of `harmd simulate`, by their names."""

    host: Host = "127.0.0.1"
    port: Port = 5020
    profile: str = Field(default="harmd-g4430", min_length=1)
    mms_port: Port | None = None
    mqtt_host: Host | None = None
    mqtt_port: Port | None = None
    mqtt_username: Name | None = None
    mqtt_password: SecretStr | None = None
    duration: float | None = Field(default=None, gt=0)  # in simulated seconds
    write_config: Path | None = None
    write_capture: Path | None = None
    interface: Interface | None = None

    @classmethod
    def checked(cls, **options: object) -> Self:
        """Raises InputError, naming the option that is wrong."""
        try:
            return cls.model_validate(options)
        except ValidationError as error:
            problem = error.errors()[0]
            name = str(problem["loc"][0]).replace("_", "-")
            cause = "give a host name or an address, with no port" if "host" in name else problem["msg"]
            example = ". Write it as in 2026-03-02T06:00:00Z" if name == "start" else ""
            raise InputError(f"--{name} {problem['input']}: {cause}{example}.") from None

    @property
    def profile_place(self) -> str | Path:
        """A shipped profile's name, or a path that holds wherever the configuration is written."""
        place = name_or_path(self.profile)
        return place.absolute() if isinstance(place, Path) else place

    @property
    def broker(self) -> MqttSettings | None:
        """Any of its options is enough to ask for one."""
        keys = ("host", "port", "username", "password")
        given = {key: value for key in keys if (value := getattr(self, f"mqtt_{key}"))}
        return MqttSettings.model_validate(given) if given else None
