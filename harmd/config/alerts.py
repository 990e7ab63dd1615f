"""The `[alerts]` table."""

from pydantic import Field

from harmd.engine.alerts.thresholds import Thresholds


class AlertSettings(Thresholds):
    """The engine's thresholds, and those of the alerts that only the daemon can raise."""

    stuck_outbox_s: float = Field(default=900, ge=1)  # longer than a restart or an upgrade of InfluxDB
