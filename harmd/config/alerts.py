"""The `[alerts]` table."""

from harmd.engine.alerts.thresholds import Thresholds


class AlertSettings(Thresholds):
    """The engine's thresholds, and those of the alerts that only the daemon can raise."""
