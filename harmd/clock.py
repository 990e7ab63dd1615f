"""Times as people and files see them. Inside harmd a time is seconds since 1970 UTC."""

from datetime import UTC, datetime, timedelta

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def iso(seconds: float) -> str:
    """UTC ISO 8601 with a Z, to the millisecond where the time is not a whole second."""
    moment = _EPOCH + timedelta(milliseconds=round(seconds * 1000))
    text = moment.isoformat(timespec="milliseconds" if moment.microsecond else "seconds")
    return text.replace("+00:00", "Z")
