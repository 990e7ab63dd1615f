"""All that a site's file can say."""

from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, Field
from pydantic_settings import BaseSettings, PydanticBaseSettingsSource, SettingsConfigDict

from harmd.clock import zone_named
from harmd.config.alerts import AlertSettings, Mute, NotifySettings
from harmd.config.letterhead import ReportSettings
from harmd.config.meters import MeterSettings, MqttSettings
from harmd.config.outputs import InfluxSettings, WebSettings
from harmd.config.simulator import SimulatorSettings
from harmd.core.site import Accuracy, Bus, Section, Tuning
from harmd.logs import Format, Level

ENV_PREFIX = "HARMD_"
ENV_NESTING = "__"

ZoneName = Annotated[str, AfterValidator(lambda name: zone_named(name).key)]


class LogSettings(Section):
    """What goes to standard error."""

    level: Level = "info"
    """The least important messages that are shown."""
    format: Format = "text"
    """`json` gives one object on each line."""


class RetentionSettings(Section):
    """How long the store keeps results and readings, in days of readings."""

    days: int = Field(default=400, ge=1, le=36500)  # a year's evidence, and time to dispute it
    """For results."""
    live_days: int = Field(default=2, ge=1, le=36500)  # the rolling window, which only live panels need
    """For the rolling window of each minute."""
    readings_days: int = Field(default=35, ge=0, le=36500)  # a month, and time to look at it; 0 keeps none
    """For the kept readings. With 0 none are kept."""
    readings_gb: float = Field(default=10, gt=0, allow_inf_nan=False)  # over a week of a bus at full rate
    """The most that the kept readings of one process may take."""


class Settings(BaseSettings):
    """One process's buses, meters and outputs."""

    model_config = SettingsConfigDict(
        env_prefix=ENV_PREFIX,
        env_nested_delimiter=ENV_NESTING,
        extra="forbid",
        frozen=True,
        populate_by_name=True,
        hide_input_in_errors=True,
    )

    state_dir: Path = Path("state")
    """The folder of the daemon's store."""
    time_zone: ZoneName = "UTC"
    """The site's zone, as `"Europe/Berlin"`. The page, reports and alerts use it, and so does a recording
    that names no zone."""
    buses: tuple[Bus, ...] = Field(alias="bus", min_length=1)
    meters: tuple[MeterSettings, ...] = Field(alias="meter", default=())
    mqtt: MqttSettings = Field(default_factory=MqttSettings)
    influx: InfluxSettings | None = None
    web: WebSettings = Field(default_factory=WebSettings)
    simulator: SimulatorSettings = Field(default_factory=SimulatorSettings)
    engine: Tuning = Field(default_factory=Tuning)
    alerts: AlertSettings = Field(default_factory=AlertSettings)
    notifiers: tuple[NotifySettings, ...] = Field(alias="notify", default=())
    mutes: tuple[Mute, ...] = Field(alias="mute", default=())
    report: ReportSettings = Field(default_factory=ReportSettings)
    retention: RetentionSettings = Field(default_factory=RetentionSettings)
    log: LogSettings = Field(default_factory=LogSettings)

    @classmethod
    def settings_customise_sources(
        cls,
        settings_cls: type[BaseSettings],
        init_settings: PydanticBaseSettingsSource,
        env_settings: PydanticBaseSettingsSource,
        dotenv_settings: PydanticBaseSettingsSource,
        file_secret_settings: PydanticBaseSettingsSource,
    ) -> tuple[PydanticBaseSettingsSource, ...]:
        """`load_settings` lays the environment over the file itself, so as to say which of them is wrong."""
        return (init_settings,)

    @property
    def accuracy(self) -> dict[str, Accuracy]:
        """By meter name."""
        return {meter.name: meter.accuracy for meter in self.meters}

    @property
    def party_meters(self) -> list[str]:
        """The names of the meters that parties read, each once."""
        return list(dict.fromkeys(party.meter for bus in self.buses for party in bus.parties))
