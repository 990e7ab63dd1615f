"""Times as people and files see them. Inside harmd a time is seconds since 1970 UTC."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo, available_timezones

from harmd.core.wording import did_you_mean

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def iso(seconds: float) -> str:
    """UTC ISO 8601 with a Z, to the millisecond where the time is not a whole second."""
    moment = _EPOCH + timedelta(milliseconds=round(seconds * 1000))
    text = moment.isoformat(timespec="milliseconds" if moment.microsecond else "seconds")
    return text.replace("+00:00", "Z")


def zone_named(name: str) -> ZoneInfo:
    """A time zone by its IANA name. Raises ValueError, with the way out."""
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        hint = did_you_mean(name, available_timezones()) or ' Use a name such as "Europe/Berlin" or "UTC".'
        raise ValueError(f'"{name}" is not a time zone.{hint}') from None


def utc_offset_s(zone: str, seconds: float) -> float:
    """How far a zone's clocks are ahead of UTC at that time, with daylight saving."""
    offset = (_EPOCH + timedelta(seconds=seconds)).astimezone(ZoneInfo(zone)).utcoffset()
    return offset.total_seconds() if offset else 0.0
