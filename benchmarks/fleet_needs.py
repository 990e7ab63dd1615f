"""What one bus stores and sends in a day, and from that and a measured process, what a large fleet needs."""

import re
import sqlite3
from collections import Counter
from contextlib import closing
from itertools import count
from pathlib import Path

from benchmarks.fleet_site import METERS, bus_names
from harmd.config.settings import RetentionSettings
from harmd.config.shards import shard_of
from harmd.sinks.influx import line
from harmd.store.database import StoreReader
from harmd.store.schema import LIVE, PUBLISHED, TABLES

FLEET = 10_000
DAY_S, WINDOWS_A_DAY = 86400, 144


def stored_a_day(path: Path) -> dict[str, float]:
    """Bytes by table, with its index, scaled from the windows in a store of one bus."""
    pages = "SELECT sum(pgsize) FROM dbstat WHERE name IN (?, ?)"
    with closing(sqlite3.connect(path)) as db:
        (windows,) = db.execute('SELECT count(*) FROM "window"').fetchone()
        sizes = {t.name: db.execute(pages, (t.name, f"{t.name}_key")).fetchone()[0] for t in TABLES}
    return {name: size * WINDOWS_A_DAY / windows for name, size in sizes.items()}


def sent_a_day(path: Path) -> tuple[int, float, float]:
    """The series, and the points and bytes of line protocol in a day, likewise."""
    with StoreReader(path) as store:
        days = store.number('SELECT count(*) FROM "window"') / WINDOWS_A_DAY
        lines = [line(table, row) for table in PUBLISHED for _, row in store.after(table, 0, -1)]
    series = {re.split(r"(?<!\\) ", text, maxsplit=1)[0] for text in lines}
    return len(series), len(lines) / days, sum(len(text.encode()) + 1 for text in lines) / days


def shards_for(buses: int, most: int) -> int:
    """The fewest with which none gets over `most` buses. A hash does not deal them out evenly."""
    names = bus_names(buses)
    return next(
        shards
        for shards in count(buses // most)
        if max(Counter(shard_of(name, shards) for name in names).values()) <= most
    )


def report(path: Path, buses: int, core: float, peak_mb: float, message_bytes: float, written: float) -> None:
    """One process took `core` and `peak_mb` for its `buses`, and wrote `written` bytes a second."""
    stored, kept = stored_a_day(path), RetentionSettings()
    live = stored.pop(LIVE.name)
    closed = sum(stored.values())
    series, points, sent = sent_a_day(path)
    print(f"{'':<36}{'one bus':>12}{f'{FLEET:,} buses':>16}")
    for name, each, unit in (
        ("cores", core / buses, ""),
        ("MQTT, a day", message_bytes * len(METERS) * DAY_S, "B"),
        ("written to disk, a day", written / buses * DAY_S, "B"),
        ("store, closed windows, a day", closed, "B"),
        ("  of which spectra", stored["survey"], "B"),
        ("store, rolling windows, a day", live, "B"),
        ("store, at the default retention", closed * kept.days + live * kept.live_days, "B"),
        ("InfluxDB series", series, ""),
        ("InfluxDB points, a day", points, ""),
        ("InfluxDB line protocol, a day", sent, "B"),
    ):
        print(f"{name:<36}{_figure(each, unit):>12}{_figure(each * FLEET, unit):>16}")
    if buses >= 50:  # with fewer, the search is long and the answer of no use
        shards = shards_for(FLEET, buses)
        print(f"{f'shards of at most {buses} buses':<48}{shards:>16}")
        print(f"{'memory, if each is that full':<48}{_figure(shards * peak_mb * 1e6, 'B'):>16}")


def _figure(value: float, unit: str) -> str:
    power = next((power for power in (4, 3, 2, 1) if value >= 999.5 * 1000 ** (power - 1)), 0)
    return f"{value / 1000**power:.3g} {' kMGT'[power].strip()}{unit}".strip()
