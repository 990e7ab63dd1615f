"""Views of buses, as HTML. It blocks on the store, so it is called from a worker thread."""

import threading
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

from harmd.config import Settings
from harmd.engine.frames import HIGHEST_ORDER
from harmd.engine.results import THD
from harmd.engine.windows import WINDOW_S
from harmd.errors import InputError
from harmd.report.archive import Archive
from harmd.report.audience import OPERATOR
from harmd.report.charts.bars import Axis
from harmd.report.digest import Digest, digest
from harmd.report.period import Period
from harmd.report.rendering import environment
from harmd.report.sections import fill, party_colours
from harmd.web.sections import SECTIONS, PageScope
from harmd.web.views import BusView

SPANS = {6: "6 hours", 24: "24 hours", 168: "7 days"}  # longer is a report's job
DEFAULT_HOURS = 24
KEPT_HISTORIES = 16

_ORDERS = {THD, *map(str, range(2, HIGHEST_ORDER + 1))}
_HEALTHY = {"status": "ok"}
_templates = environment(Path(__file__).with_name("templates"))


class Pages:
    """A browser asks every two seconds, but a history changes only with a new window, so it is kept."""

    def __init__(self, settings: Settings) -> None:
        self._zone = ZoneInfo(settings.time_zone)
        self._settings = settings
        self._histories: dict[tuple[str, Period, str], Digest] = {}
        self._lock = threading.Lock()

    def bus(
        self, archive: Archive, view: BusView, now: float, health: Mapping[str, Any], query: Mapping[str, str]
    ) -> str:
        bus, finding = view.bus, view.finding
        order, hours = _choices(query, finding.lead.order if finding else THD)
        period = _recent(archive, bus.name, hours)
        history = self._history(archive, bus.name, period, order) if period else None
        present = {row.party for each in (finding.orders if finding else ()) for row in each.shares}
        present |= {party for each in (history.orders.values() if history else ()) for party in each.parties}
        colours = party_colours([party.name for party in bus.parties], present)
        scope = PageScope(
            archive, bus, period or Period(0, 0), self._zone, OPERATOR, finding, colours,
            order, hours, history, health, self._settings, now,
        )  # fmt: skip
        charted = finding.beside_thd(order) if finding else []
        return _templates.get_template("bus.html").render(
            view=view,
            scope=scope,
            sections=fill(SECTIONS, scope),
            charted=charted,
            axis=Axis.holding(row for each in charted for row in each.shares),
            spans=SPANS,
            query={key: query[key] for key in ("bus", "order", "hours") if key in query},
            now=now,
            health=health,
            zone=self._zone,
        )

    def buses(self, views: Sequence[BusView], now: float, health: Mapping[str, Any]) -> str:
        return _templates.get_template("buses.html").render(
            views=views, now=now, health=health, zone=self._zone
        )

    def _history(self, archive: Archive, bus: str, period: Period, order: str) -> Digest:
        with self._lock:
            key = (bus, period, order)
            kept = self._histories.pop(key, None)
            self._histories[key] = kept or digest(archive, bus, period, order=order)
            if len(self._histories) > KEPT_HISTORIES:
                del self._histories[next(iter(self._histories))]
            return self._histories[key]


def problem_page(message: str) -> str:
    return _templates.get_template("problem.html").render(message=message, health=_HEALTHY)


def login_page(*, refused: bool) -> str:
    return _templates.get_template("login.html").render(refused=refused, health=_HEALTHY)


def _choices(query: Mapping[str, str], lead: str) -> tuple[str, int]:
    order, hours = query.get("order", lead), query.get("hours", str(DEFAULT_HOURS))
    if order not in _ORDERS:
        raise InputError(f'order is "{order}", but must be thd or a number from 2 to {HIGHEST_ORDER}.')
    if hours not in map(str, SPANS):
        raise InputError(f'hours is "{hours}", but must be one of: {", ".join(map(str, SPANS))}.')
    return order, int(hours)


def _recent(archive: Archive, bus: str, hours: int) -> Period | None:
    """Up to the window last written, and from no earlier than the first."""
    stored, window = archive.stored_period(bus), archive.latest_window(bus)
    if stored is None or window is None:
        return None
    return Period(min(max(stored.start, window.time - 3600 * hours), window.time - WINDOW_S), window.time)
