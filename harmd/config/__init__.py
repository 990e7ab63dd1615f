"""site.toml and the environment, as checked settings."""

from harmd.config.loading import load_settings
from harmd.config.settings import Settings

__all__ = ["Settings", "load_settings"]
