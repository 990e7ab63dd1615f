"""Which version and settings made the results in a store.

A record holds for the windows written after it, so no clock enters into it. A restatement's record has no
`after_window`, and holds for the rows that carry its `restated`. Only the settings that bear on the figures
are kept: no address, user name or secret.
"""

import json
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

from harmd.config import Settings
from harmd.config.standards import standards_for
from harmd.core.site import Accuracy, Bus, Thresholds
from harmd.store.database import Store, StoreReader

Converted = Mapping[str, dict[str, Any]]  # by meter, what profiles and mappings do to live readings

ORIGIN_FORMAT = 1

_LAST = """SELECT version, settings FROM provenance WHERE bus = ? AND after_window IS NOT NULL
    ORDER BY seq DESC LIMIT 1"""


class FileChecksum(NamedTuple):
    name: str
    sha256: str


class Origin(NamedTuple):
    """What a replay read, and its arguments but for --hindsight and --out. Empty for the kept readings."""

    files: Sequence[FileChecksum] = ()
    arguments: Sequence[str] = ()


def record_origin(store: Store, origin: Origin) -> None:
    """Adds it to every record of a replay's store."""
    added = {"origin": {"format": ORIGIN_FORMAT, **origin._asdict()}}
    with store.transaction() as db:
        for seq, text in db.execute("SELECT seq, settings FROM provenance").fetchall():
            record = json.dumps(json.loads(text) | added)
            db.execute("UPDATE provenance SET settings = ? WHERE seq = ?", (record, seq))


def recorded_origin(settings: Mapping[str, Any]) -> Origin | None:
    """None in a daemon's store, and in that of another release's replay."""
    origin = settings.get("origin", {})
    if origin.get("format") != ORIGIN_FORMAT:
        return None
    return Origin([FileChecksum(*file) for file in origin["files"]], origin["arguments"])


def record_settings(
    store: Store,
    settings: Settings,
    hindsight: bool = False,
    converted: Converted | None = None,
) -> None:
    """Call it before any result is written. Unchanged settings add no record."""
    add = """INSERT INTO provenance (bus, version, settings, after_window)
        SELECT ?, ?, ?, coalesce(max(seq), 0) FROM "window" """
    release = version("harmd")
    how = {"hindsight": True} if hindsight else {}  # a record without the key was made as the readings came
    with store.transaction() as db:
        for bus in settings.buses:
            record = (release, json.dumps(_bearing_on(bus, settings, converted or {}) | how))
            if db.execute(_LAST, (bus.name,)).fetchone() != record:
                db.execute(add, (bus.name, *record))


def record_restatement(store: Store, bus: Bus, settings: Settings, converted: Converted, now: float) -> float:
    """Gives the restatement's time: `now`, unless the bus has one that is as late."""
    query = "SELECT settings FROM provenance WHERE bus = ? AND after_window IS NULL"
    with store.transaction() as db:
        earlier = [json.loads(text)["restated"] for (text,) in db.execute(query, (bus.name,))]
        restated = float(max(int(now), max(earlier, default=0) + 1))
        how = json.dumps(_bearing_on(bus, settings, converted) | {"hindsight": True, "restated": restated})
        add = "INSERT INTO provenance (bus, version, settings) VALUES (?, ?, ?)"
        db.execute(add, (bus.name, version("harmd"), how))
    return restated


def has_other_settings(store: StoreReader, bus: Bus, settings: Settings, converted: Converted) -> bool:
    """Whether the daemon last took up other settings for the bus than these."""
    today = json.loads(json.dumps(_bearing_on(bus, settings, converted)))
    return any(json.loads(text) != today for _, text in store.records(_LAST, bus.name))


def recorded_meters(store: StoreReader, bus: str) -> dict[str, dict[str, Any]]:
    """By name, as the daemon last took them up for the bus."""
    return next((json.loads(text)["meters"] for _, text in store.records(_LAST, bus)), {})


def latest_settings(store: StoreReader) -> list[dict[str, Any]]:
    """Each bus's, as they were last taken up, in the order in which the buses first came."""
    if not store.number("SELECT count(*) FROM sqlite_master WHERE name = 'provenance'"):
        return []
    buses = store.records("SELECT bus FROM provenance GROUP BY bus ORDER BY min(seq)")
    return [json.loads(text) for (bus,) in buses for _, text in store.records(_LAST, bus)]


def _bearing_on(bus: Bus, settings: Settings, converted: Converted) -> dict[str, Any]:
    return {
        "bus": bus.model_dump(mode="json", exclude_none=True)
        | {"standards": [Path(name).name for name in bus.standards]},
        "limits": [each.model_dump(mode="json", exclude_defaults=True) for each in standards_for(bus)],
        "meters": {p.meter: _meter(p.meter, settings) | converted.get(p.meter, {}) for p in bus.parties},
        "engine": settings.engine.model_dump(mode="json"),
        "alerts": settings.alerts.model_dump(mode="json", include=set(Thresholds.model_fields)),
        "time_zone": settings.time_zone,
    }


def _meter(name: str, settings: Settings) -> dict[str, Any]:
    meter = next((meter for meter in settings.meters if meter.name == name), None)
    if meter is None:
        return {"accuracy": Accuracy().model_dump()}
    kind = {key: Path(value).name for key in ("source", "profile") if (value := getattr(meter, key, None))}
    return {**kind, **meter.stated(), "accuracy": meter.accuracy.model_dump()}
