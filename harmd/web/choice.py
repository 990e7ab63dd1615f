"""What a page's address asks to see: an order, a phase and a period."""

from collections.abc import Mapping
from dataclasses import dataclass
from urllib.parse import urlencode
from zoneinfo import ZoneInfo

from harmd.core.errors import InputError
from harmd.core.frames import HIGHEST_ORDER, PHASES
from harmd.core.results import ALL_PHASES, THD, WINDOW_S
from harmd.report.archive import Archive
from harmd.report.period import Period, asked_period

SPANS = {6: "6 hours", 24: "24 hours", 168: "7 days", 720: "30 days", 8760: "Year"}
DEFAULT_HOURS = 24

_ORDERS = {THD, *map(str, range(2, HIGHEST_ORDER + 1))}


@dataclass(frozen=True, slots=True)
class PageChoice:
    order: str
    phase: str
    hours: int | None  # None if `from` or `to` gives the period
    period: Period | None  # None until the bus has a closed window


def read_choice(
    archive: Archive, bus: str, query: Mapping[str, str], zone: ZoneInfo, lead: str = THD, whole: bool = False
) -> PageChoice:
    """`lead` is the order if none is asked for. An empty key counts as absent, as a form sends those.

    If no period is asked for, it is the last day, or with `whole` all that is stored, up to the longest span.
    """
    usual = _span_holding(archive.stored_period(bus)) if whole else DEFAULT_HOURS
    order, phase = query.get("order") or lead, query.get("phase") or ALL_PHASES
    hours, start, end = query.get("hours") or str(usual), query.get("from"), query.get("to")
    if order not in _ORDERS:
        raise InputError(f'order is "{order}", but must be thd or a number from 2 to {HIGHEST_ORDER}.')
    if phase not in (ALL_PHASES, *PHASES):
        raise InputError(f'phase is "{phase}", but must be one of: {", ".join((ALL_PHASES, *PHASES))}.')
    if hours not in map(str, SPANS):
        raise InputError(
            f'hours is "{hours}", but must be one of: {", ".join(map(str, SPANS))}. '
            "For another period, give from and to."
        )
    if not (start or end):
        return PageChoice(order, phase, int(hours), _recent(archive, bus, int(hours)))
    stored = archive.stored_period(bus)
    period = asked_period(start or None, end or None, zone, stored or Period(0, 0), dashes="")
    if stored is not None and period.windows < 1:
        side = f"after from {start}. Give an earlier" if start else f"before to {end}. Give a later"
        raise InputError(f"No results are stored {side} time.")
    return PageChoice(order, phase, None, period if stored else None)


def _span_holding(stored: Period | None) -> int:
    needed_h = max((stored.end - stored.start) / 3600 if stored else 0, DEFAULT_HOURS)
    return min((hours for hours in SPANS if hours >= needed_h), default=max(SPANS))


def _recent(archive: Archive, bus: str, hours: int) -> Period | None:
    """Up to the window last written, and from no earlier than the first."""
    stored, window = archive.stored_period(bus), archive.latest_window(bus)
    if stored is None or window is None:
        return None
    return Period(min(max(stored.start, window.time - 3600 * hours), window.time - WINDOW_S), window.time)


def changed_address(query: Mapping[str, str], changes: Mapping[str, object]) -> str:
    """Such as "?bus=pcc&order=7". A key that is changed to None is left out."""
    keys = {**query, **changes}
    return "?" + urlencode({key: value for key, value in keys.items() if value not in (None, "")}, safe=":")
