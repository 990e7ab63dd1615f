"""Time zones, by their names in the IANA database."""

from typing import Annotated
from zoneinfo import ZoneInfo, available_timezones

from pydantic import AfterValidator

from harmd.spelling import did_you_mean


def zone_named(name: str) -> ZoneInfo:
    """Raises ValueError, with the way out."""
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        hint = did_you_mean(name, available_timezones()) or ' Use a name such as "Europe/Berlin" or "UTC".'
        raise ValueError(f'"{name}" is not a time zone.{hint}') from None


ZoneName = Annotated[str, AfterValidator(lambda name: zone_named(name).key)]
