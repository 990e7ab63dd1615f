"""The present state of each bus, read from the store. It blocks, so it is called from a worker thread."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from harmd.core.results import ALL_PHASES, WINDOW_S, Alert, Compliance, Window
from harmd.core.site import Bus
from harmd.core.wording import is_partial
from harmd.quality.limits.assessment import PART_WEEK
from harmd.report.archive import Archive
from harmd.report.findings import Finding, latest_finding
from harmd.store.schema import COMPLIANCE, CONTRIBUTION

STALE_S = 2 * WINDOW_S  # by then even ten-minute meters should have given a newer result


@dataclass(frozen=True, slots=True)
class BusView:
    """A bus's newest window, closed or rolling."""

    bus: Bus
    simulated: bool  # its figures are not measurements, and its time is not the wall clock's
    time: float | None = None  # None before the first result
    finding: Finding | None = None  # None if that window has no shares
    rolling: bool = False
    note: str = ""  # of the latest closed window
    alerts: tuple[Alert, ...] = ()  # that stand, the newest first
    restated: float | None = None  # when, if that window was
    partial_orders: str = ""  # in the latest closed window's THD, if those are only some
    live: bool = True  # not so in `harmd view`, where the past is what was asked for

    def is_stale(self, now: float) -> bool:
        return self.live and not self.simulated and self.time is not None and now - self.time > STALE_S


def read_view(store: Archive, bus: Bus, *, simulated: bool, live: bool = True) -> BusView:
    window = store.latest_window(bus.name)
    orders = window.thd_orders if window and is_partial(window.thd_orders) else ""
    alerts = tuple(store.standing_alerts(bus.name))
    newest = _newest(store, bus, window, simulated, live)
    return replace(newest, alerts=alerts, partial_orders=orders, live=live)


def _newest(store: Archive, bus: Bus, window: Window | None, simulated: bool, live: bool) -> BusView:
    """Older shares never stand in for a newer window that has none."""
    rolling = latest_finding(store.latest_live(bus.name), bus.called) if live else None
    if rolling is not None and (window is None or rolling.time > window.time):
        return BusView(
            bus, simulated, rolling.time, rolling, rolling=True, note=window.note if window else ""
        )
    if window is None:
        return BusView(bus, simulated)
    finding = closed_finding(store, window, bus.called)
    return BusView(bus, simulated, window.time, finding, note=window.note, restated=window.restated)


def latest_verdicts(store: Archive, bus: str) -> tuple[list[Compliance], list[Compliance]]:
    """The rows of the last whole week, and of any part week after it.

    A replay counts weeks from its start, so a short rest at its end would otherwise hide the week's verdict.
    """
    rows = store.latest(COMPLIANCE, bus)
    if rows and rows[0].statistic.startswith(PART_WEEK):
        return store.of_window(COMPLIANCE, bus, rows[0].start), rows
    return rows, []


def closed_finding(store: Archive, window: Window, called: Callable[[str], str] = str) -> Finding | None:
    return latest_finding(store.of_window(CONTRIBUTION, window.bus, window.time, phase=ALL_PHASES), called)
