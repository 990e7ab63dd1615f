"""`harmd mute`: sets, lists and lifts mutes. Each function gives the text to print."""

import re
import time
from collections.abc import Mapping
from datetime import UTC, datetime, timedelta

from pydantic import ValidationError

from harmd.clock import iso
from harmd.config import Settings
from harmd.config.alerts import Mute, unknown_in_mute
from harmd.config.validation import explain
from harmd.core.errors import InputError
from harmd.store.mutes import current_mutes, editing_mutes

_UNITS_S = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}
_AMOUNT = r"(\d{1,6}(?:\.\d+)?) *(min|[smhd]) *"


def set_mute(
    settings: Settings,
    scope: Mapping[str, object],
    start: str | None,
    until: str | None,
    duration: str | None,
) -> str:
    """`scope` has the bus, party, kind and reason."""
    now = time.time()
    fields = {**scope, **_period(start, until, duration, now)}
    try:
        mute = Mute.model_validate(fields)
    except ValidationError as error:
        address, cause = explain(error, Mute, fields)[0]
        raise InputError(f"--{address[0]}: {cause}" if address else cause) from None
    for key, cause in unknown_in_mute(mute, settings.buses):
        raise InputError(f"--{key}: {cause}")
    with editing_mutes(settings.state_dir, now) as mutes:
        number = max(mutes, default=0) + 1
        mutes[number] = mute
    return _line(number, mute, now)


def lift_mute(settings: Settings, number: int) -> str:
    now = time.time()
    with editing_mutes(settings.state_dir, now) as mutes:
        if number not in mutes or mutes[number].until.timestamp() <= now:
            raise InputError(f"--lift {number}: there is no such mute, or it has ended. See --list.")
        mute, moment = mutes[number], datetime.fromtimestamp(now, UTC)
        if mute.start is None or mute.start < moment:
            mutes[number] = mute.model_copy(update={"until": moment})
        else:
            del mutes[number]
    return f"Mute {number} is lifted."


def list_mutes(settings: Settings) -> str:
    now = time.time()
    lines = [_line(number, mute, now) for number, mute in current_mutes(settings, now)]
    return "\n".join(lines) or "Nothing is muted."


def _period(start: str | None, until: str | None, duration: str | None, now: float) -> dict[str, datetime]:
    begins = datetime.fromtimestamp(now, UTC) if start is None else _moment("--from", start)
    if until is not None and duration is None:
        ends = _moment("--until", until)
    elif duration is not None and until is None:
        ends = begins + _length(duration)
    else:
        raise InputError("a mute needs one end: give either --for or --until.")
    if ends.timestamp() <= now:
        raise InputError(f"the mute would end at {iso(ends.timestamp())}, which is past. Give a later end.")
    return {"from": begins, "until": ends}


def _line(number: int | None, mute: Mute, now: float) -> str:
    scope = [f'{key} "{name}"' for key in ("bus", "party", "kind") if (name := getattr(mute, key))]
    begins = "in force" if mute.start is None or mute.in_force(now) else f"from {_shown(mute.start)}"
    return (
        f"{'[[mute]]' if number is None else f'Mute {number}'}: {', '.join(scope) or 'all alerts'}, "
        f"{begins} until {_shown(mute.until)}{f' ({mute.reason})' if mute.reason else ''}"
    )


def _shown(moment: datetime) -> str:
    return moment.isoformat(timespec="seconds").replace("+00:00", "Z")


def _moment(flag: str, text: str) -> datetime:
    """A substation's computer often keeps UTC while its user thinks in local time, so no zone is guessed."""
    try:
        moment = datetime.fromisoformat(text)
        if moment.tzinfo is not None and 1970 < moment.year < 3000:
            return moment
    except ValueError:
        pass
    raise InputError(f"{flag} {text!r}: give a time with its zone, such as 2030-05-04T16:00+02:00, or Z.")


def _length(text: str) -> timedelta:
    seconds = sum(float(amount) * _UNITS_S[unit] for amount, unit in re.findall(_AMOUNT, text))
    if not re.fullmatch(f"(?:{_AMOUNT})+", text) or not 1 <= seconds <= 366 * 86400:
        raise InputError(f"--for {text!r}: give up to a year, with a unit: such as 90m, 1h30m or 2d.")
    return timedelta(seconds=seconds)
