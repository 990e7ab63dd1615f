"""The questions that the page and the report put to a store. No answer grows with the period.

A bus and its limits are as the store recorded them. A site file fills in, or overrules the limits.
"""

import json
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, cast

from harmd.config.standards import standards_for
from harmd.core.errors import InputError, RunError
from harmd.core.results import ALL_PHASES, WINDOW_S, Alert, ShareBasis, Survey, Thevenin, Window
from harmd.core.site import Bus
from harmd.core.spectrum import Spectrum
from harmd.engine.alerts.wiring import WIRING
from harmd.quality.limits.standard import Standard
from harmd.report.period import Period
from harmd.store.database import StoreReader
from harmd.store.schema import (
    ALERT,
    CONTRIBUTION,
    INDICES,
    THEVENIN,
    WINDOW,
    WITHIN,
    Row,
    Table,
    stored_columns,
)

BATCH_WINDOWS = 144  # a day
MOSTLY = 0.5  # of the weight: with no more than this measured, a mean is marked as assumed


class Provenance(NamedTuple):
    """A version and its settings, and the windows of a period that they made."""

    period: Period
    windows: int
    version: str | None  # None if it was not recorded
    settings: dict[str, Any]


class RestatedWindows(NamedTuple):
    """Those of a period that one restatement made."""

    time: float
    period: Period
    windows: int


class PairCount(NamedTuple):
    moved: str
    used_for: str
    accepted: bool
    reason: str
    number: int


class Extent(NamedTuple):
    mean: float
    lowest: float
    highest: float


class Archive(StoreReader):
    def of_window(self, table: Table[Row], bus: str, time: float, **equal: str) -> list[Row]:
        return self.rows(table, bus, time - 1, time, last=None, **equal)

    def row_key(
        self, table: Table[Row], bus: str, start: float, end: float, equal: Mapping[str, str], back: int
    ) -> tuple[float, float] | None:
        """The time and sequence number of the row that lies `back` rows before a period's newest."""
        where = f"{WITHIN}{_equalities(equal)} ORDER BY time DESC, seq DESC LIMIT 1 OFFSET ?"
        found = self._select(table, where, (bus, start, end, *equal.values(), back))
        return next(((cast(Any, row).time, seq) for seq, row in found), None)

    def rows_after(
        self,
        table: Table[Row],
        bus: str,
        key: tuple[float, float],
        end: float,
        equal: Mapping[str, str],
        most: int,
    ) -> list[tuple[int, Row]]:
        """The next few after a `row_key`, each with its sequence number."""
        where = f"bus = ? AND time BETWEEN ? AND ? AND (time > ? OR +seq > ?){_equalities(equal)}"
        values = (bus, key[0], end, *key, *equal.values(), most)
        return self._select(table, f"{where} ORDER BY time, seq LIMIT ?", values)

    def hourly_thd(self, bus: str, hours: int) -> list[tuple[int, float, int]]:
        """For each hour before the end of the window last written: which, its mean THD, and of how many."""
        query = """SELECT CAST((newest.time - w.time) / 3600 AS INTEGER) AS ago, avg(thd_pct), count(*)
            FROM newest JOIN "window" AS w USING (bus) WHERE bus = ? AND source = 'window'
                AND w.time > newest.time - 3600 * ? AND w.time <= newest.time AND thd_pct IS NOT NULL
            GROUP BY ago"""
        return self.records(query, bus, hours)

    def spectrum(self, survey: Survey) -> Spectrum:
        try:
            return Spectrum.unpack(survey.spectrum)
        except ValueError as error:
            raise RunError(f"{self.path}: {error}. Upgrade harmd, or choose another period.") from None

    def buses(self) -> list[str]:
        return [bus for (bus,) in self.records("SELECT DISTINCT bus FROM newest ORDER BY bus")]

    def stored_period(self, bus: str) -> Period | None:
        ends = (f'(SELECT {end}(time) FROM "window" WHERE bus = ?1)' for end in ("min", "max"))
        [(first, last)] = self.records(f"SELECT {', '.join(ends)}", bus)
        return None if first is None else Period(first - WINDOW_S, last)

    def window_count(self, bus: str, period: Period) -> int:
        return self.number(f'SELECT count(*) FROM "window" WHERE {WITHIN}', bus, period.start, period.end)

    def measured_windows(self, bus: str, period: Period) -> int:
        """How many have a measured share."""
        query = f"SELECT count(DISTINCT time) FROM contribution WHERE {WITHIN} AND status = 'measured'"
        return self.number(query, bus, period.start, period.end)

    def window_batches(self, bus: str, period: Period) -> Iterator[list[Window]]:
        where, after = f"{WITHIN} ORDER BY time LIMIT {BATCH_WINDOWS}", period.start
        while batch := [row for _, row in self._select(WINDOW, where, (bus, after, period.end))]:
            yield batch
            after = batch[-1].time

    def overall_shares(self, bus: str, times: list[float], order: str | None) -> list[tuple[Any, ...]]:
        """Plain tuples, for all phases together, as a year has millions."""
        return self.records(
            f"""SELECT "order", party, time, status, share_pct, share_low_pct, share_high_pct, voltage_v,
                current_a, level_pct, coverage_pct FROM contribution
            WHERE bus = ?1 AND time BETWEEN ?2 AND ?3 AND phase = '{ALL_PHASES}'
                AND (?4 IS NULL OR "order" = ?4)""",
            *(bus, times[0], times[-1], order),
        )

    def mean_shares(
        self, bus: str, period: Period, phase: str, order: str, least_pct: float
    ) -> list[tuple[str, float, float, float, bool]]:
        """By party, over the windows above a level: share, interval, and whether it is mostly measured."""
        share, low, high, measured = (
            f"total({term} * level_pct * level_pct) / sum(level_pct * level_pct)"
            for term in ("share_pct", "share_low_pct", "share_high_pct", "(status = 'measured')")
        )
        query = f"""SELECT party, {share}, {low}, {high}, {measured} > {MOSTLY} FROM contribution
            WHERE {WITHIN} AND phase = ? AND "order" = ? AND level_pct > ? AND share_pct IS NOT NULL
            GROUP BY party"""
        return self.records(query, bus, period.start, period.end, phase, order, least_pct)

    def bases(self, bus: str, period: Period, order: str) -> set[tuple[str, ShareBasis]]:
        """Each party with each basis that its share of this order had. An older store records none."""
        with self._explained():
            if "basis" not in stored_columns(self._db, CONTRIBUTION):
                return set()
        query = f"""SELECT DISTINCT party, basis FROM contribution
            WHERE {WITHIN} AND phase = '{ALL_PHASES}' AND "order" = ? AND length(basis)"""
        return set(self.records(query, bus, period.start, period.end, order))

    def last_impedances(self, bus: str, period: Period) -> list[Thevenin]:
        """Those of the period's last window that has any."""
        last = f"SELECT time FROM thevenin WHERE {WITHIN} AND r_ohm IS NOT NULL ORDER BY time DESC LIMIT 1"
        values = (bus, bus, period.start, period.end)
        return [row for _, row in self._select(THEVENIN, f"bus = ? AND time = ({last})", values)]

    def impedances(self, bus: str, times: list[float], component: str, order: int) -> list[tuple[Any, ...]]:
        """Plain tuples, of the parties whose impedance is known."""
        return self.records(
            """SELECT time, party, r_ohm, x_ohm, z_err_ohm FROM thevenin
            WHERE bus = ? AND time BETWEEN ? AND ? AND component = ? AND "order" = ? AND r_ohm IS NOT NULL""",
            *(bus, times[0], times[-1], component, order),
        )

    def index_extents(
        self, bus: str, period: Period, columns: list[str]
    ) -> dict[tuple[str, str], dict[str, Extent]]:
        """By party and phase, of those columns that have a number."""
        with self._explained():
            if not (stored := [name for name in stored_columns(self._db, INDICES) if name in columns]):
                return {}
        figures = ", ".join(f"avg({name}), min({name}), max({name})" for name in stored)
        query = f"SELECT party, phase, {figures} FROM indices WHERE {WITHIN} GROUP BY party, phase"
        found = {}
        for party, phase, *values in self.records(query, bus, period.start, period.end):
            extents = zip(stored, map(Extent, values[::3], values[1::3], values[2::3]), strict=True)
            found[party, phase] = {name: extent for name, extent in extents if extent.mean is not None}
        return found

    def pair_counts(self, bus: str, period: Period) -> list[PairCount]:
        groups = "moved, used_for, accepted, reason"
        query = f"SELECT {groups}, count(*) FROM pair WHERE {WITHIN} GROUP BY {groups}"
        return [PairCount(*found) for found in self.records(query, bus, period.start, period.end)]

    def step_counts(self, bus: str, period: Period) -> tuple[int, int]:
        """The load steps, and those of them that gave a pair."""
        query = f"SELECT count(DISTINCT time) FROM pair WHERE {WITHIN} AND accepted >= ?"
        steps, useful = (self.number(query, bus, period.start, period.end, least) for least in (0, 1))
        return steps, useful

    def raised_counts(self, bus: str, period: Period) -> dict[str, int]:
        """By party."""
        query = f"SELECT party, count(*) FROM alert WHERE {WITHIN} AND state = 'raised' GROUP BY party"
        return dict(self.records(query, bus, period.start, period.end))

    def last_alerts(self, bus: str, period: Period, parties: list[str] | None, most: int) -> list[Alert]:
        """The newest first."""
        among = "" if parties is None else f" AND party IN ({', '.join('?' * len(parties))})"
        values = (bus, period.start, period.end, *(parties or ()), most)
        found = self._select(ALERT, f"{WITHIN}{among} ORDER BY time DESC, seq DESC LIMIT ?", values)
        return [row for _, row in found]

    def standing_alerts(self, bus: str, at: float = math.inf) -> list[Alert]:
        """Raised and not yet cleared, the newest first."""
        last = 'SELECT max(seq) FROM alert WHERE bus = ? AND time <= ? GROUP BY party, kind, "order"'
        found = self._select(ALERT, f"seq IN ({last}) AND state = 'raised' ORDER BY time DESC", (bus, at))
        return [row for _, row in found]

    def miswired_s(self, bus: str, period: Period) -> dict[str, float]:
        """How long a wiring alert stood within the period, for each party that had one.

        In a restated window, what counts is the alert that the restatement would have raised.
        """
        seconds: defaultdict[str, float] = defaultdict(float)
        for party, stood in self.wiring_faults(bus, period):
            seconds[party] += stood.end - stood.start - self._restated_s(bus, stood)
        if self._can_be_restated():
            query = f"SELECT party, seconds FROM restated_wiring WHERE {WITHIN}"
            for party, stood_s in self.records(query, bus, period.start, period.end):
                seconds[party] += stood_s
        return {party: stood_s for party, stood_s in seconds.items() if stood_s > 0}

    def wiring_faults(self, bus: str, period: Period) -> list[tuple[str, Period]]:
        """Each party with each part of the period in which its wiring alert stood."""
        since: dict[str, float] = {}
        found = []
        for alert in self.rows(ALERT, bus, end=period.end, kind=WIRING):
            if alert.state == "raised":
                since.setdefault(alert.party, max(alert.time, period.start))
            elif alert.party in since:
                found.append((alert.party, Period(since.pop(alert.party), alert.time)))
        found += [(party, Period(start, period.end)) for party, start in since.items()]
        return [(party, stood) for party, stood in found if stood.end > stood.start]

    def restatements(self, bus: str, period: Period) -> list[RestatedWindows]:
        """Those that made the period's windows, the latest last."""
        if not self._can_be_restated():
            return []
        query = f"""SELECT restated, min(time), max(time), count(*) FROM "window"
            WHERE {WITHIN} AND restated IS NOT NULL GROUP BY restated ORDER BY restated"""
        return [
            RestatedWindows(restated, Period(first - WINDOW_S, last), count)
            for restated, first, last, count in self.records(query, bus, period.start, period.end)
        ]

    def provenance(self, bus: str, period: Period) -> list[Provenance]:
        """In the order in which the settings were taken up."""
        query = "SELECT after_window, version, settings FROM provenance WHERE bus = ? ORDER BY seq"
        kept = self.number("SELECT count(*) FROM sqlite_master WHERE name = 'provenance'")
        records = [(0, None, "{}"), *(self.records(query, bus) if kept else ())]
        made = f"""SELECT min(time), max(time), count(*) FROM "window" WHERE {WITHIN}
            AND +seq > ? AND +seq <= ? {"AND restated IS NULL" if self._can_be_restated() else ""}"""
        ends = iter([*(after for after, _, _ in records[1:] if after is not None), math.inf])
        restated, found = {each.time: each for each in self.restatements(bus, period)}, []
        for after, version, text in records:
            if after is not None:
                [(first, last, count)] = self.records(made, bus, period.start, period.end, after, next(ends))
                if count:
                    found.append(Provenance(Period(first - WINDOW_S, last), count, version, json.loads(text)))
            elif own := restated.get((settings := json.loads(text))["restated"]):
                found.append(Provenance(own.period, own.windows, version, settings))
        return found

    def _restated_s(self, bus: str, period: Period) -> float:
        """How much of any stretch of time lies in restated windows."""
        if not self._can_be_restated():
            return 0
        query = f"""SELECT total(min(time, ?3) - max(time - {WINDOW_S}, ?2)) FROM "window"
            WHERE bus = ?1 AND time > ?2 AND time < ?3 + {WINDOW_S} AND restated IS NOT NULL"""
        return float(self.records(query, bus, period.start, period.end)[0][0])

    def _can_be_restated(self) -> bool:
        """Not so for the store of an earlier release."""
        with self._explained():
            return "restated" in stored_columns(self._db, WINDOW)


def _equalities(columns: Mapping[str, str]) -> str:
    return "".join(f' AND "{name}" = ?' for name in columns)


def recorded_buses(
    archive: Archive, name: str, records: Sequence[Provenance], configured: Bus | None
) -> list[Bus]:
    """One bus as it was set up at different times, the latest last."""
    if buses := [Bus.model_validate(record.settings["bus"]) for record in records if record.settings]:
        return buses
    if configured is None:
        raise InputError(f'{archive.path}: the settings of bus "{name}" were not recorded. Give --config.')
    return [configured]


def standards_to_apply(records: Sequence[Provenance], configured: Bus | None) -> list[Standard]:
    """The store has the tables themselves, so a user's own file need not be at hand."""
    if configured is not None:
        return standards_for(configured)
    return [Standard.model_validate(table) for table in records[-1].settings.get("limits", ())]
