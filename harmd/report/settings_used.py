"""The version and settings behind a period's results, as lines for a table."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from harmd.report.archive import Provenance
from harmd.report.audience import Audience
from harmd.report.period import Period


class Era(NamedTuple):
    """The first has all its settings. Later ones have what changed."""

    period: Period
    windows: int
    version: str | None
    lines: dict[str, str]


def eras(records: Sequence[Provenance], audience: Audience) -> list[Era]:
    found: list[Era] = []
    before: dict[str, str] = {}
    for record in records:
        lines = dict(_lines(record.settings, audience)) if record.settings else {}
        changed = {subject: text for subject, text in lines.items() if before.get(subject) != text}
        gone = dict.fromkeys((subject for subject in before if subject not in lines), "removed")
        found.append(Era(record.period, record.windows, record.version, changed | gone))
        before = lines
    return found


def _lines(settings: dict[str, Any], audience: Audience) -> Iterator[tuple[str, str]]:
    yield "bus", _assignments(settings["bus"], skip=("name", "parties"))
    for party in settings["bus"]["parties"]:
        if audience.sees(party["name"]):
            yield (
                f"party {party['name']}",
                _assignments(party | settings["meters"][party["meter"]], ("name",)),
            )
    for table in ("engine", "alerts"):
        yield table, _assignments(settings[table])
    yield "time_zone", settings["time_zone"]


def _assignments(table: dict[str, Any], skip: Sequence[str] = (), prefix: str = "") -> str:
    """No-break spaces keep each key with its value."""
    return ", ".join(
        _assignments(value, prefix=f"{key}.")
        if isinstance(value, dict)
        else f"{prefix}{key}\xa0=\xa0{_text(value)}"
        for key, value in table.items()
        if key not in skip
    )


def _text(value: object) -> str:
    if isinstance(value, list):
        return " ".join(map(_text, value))
    if isinstance(value, bool):
        return str(value).lower()
    return f"{value:.12g}" if isinstance(value, float) else str(value)
