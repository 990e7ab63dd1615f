"""A party's own emission leaving its usual range, and staying out.

The usual range runs from the lowest to the highest that the party showed in the last week, so whatever it
switches in the course of a week is routine. Emission is used, and not the share, because one party's rise
lowers every other's share.
"""

from dataclasses import dataclass, field

import numpy as np

from harmd.core.arrays import Ints, Reals
from harmd.core.frames import HIGHEST_ORDER
from harmd.core.results import MINUTE_S, WINDOW_S, Alert
from harmd.core.roster import Roster
from harmd.core.site import Thresholds
from harmd.engine.alerts.ledger import Ledger, figure
from harmd.engine.shares.emission import Emission

CONTRIBUTION_SHIFT = "contribution_shift"
DAY_S = 86400.0
DAYS = 8  # with today, so that the same day of last week is in
SETTLING_S = 1200.0  # beyond the hold: minutes so recent may be part of the shift, and are not yet usual
# In the usual range, before anything is outside it. A judgement: most loads cycle within an hour.
LEAST_MINUTES = 60
SURE_MINUTES = 180  # with fewer the margin is wider. A judgement: by then slower cycles have shown too
BREADTH = 0.75  # of the range's width: loads that switch may yet meet in a combination not seen so far
HELD = 0.85  # of the hold's minutes must be outside: of ten, one may be lost or odd
ERRORS = 3.0  # standard deviations of the level: chance gives that in 1 minute of 700
AFTERMATH_S = 3600.0  # a further move within this time is the same event. A judgement: plant starts in stages
ODD_MINUTE_IN = 6  # of so many minutes the highest and lowest are dropped: one odd minute is not a habit


@dataclass
class DailyRange:
    """Arrays are [order from 0]."""

    number: int
    minutes: int = 0
    low: Reals = field(default_factory=lambda: np.full(HIGHEST_ORDER + 1, np.inf))
    high: Reals = field(default_factory=lambda: np.zeros(HIGHEST_ORDER + 1))


@dataclass
class Recent:
    """One window's minutes."""

    time: Reals
    orders: Ints
    level: Reals  # [minute, order], NaN where the order was not given
    error: Reals

    def over(self, orders: Ints) -> Reals:
        """[level and error, minute, order], with zero for an order that was idle."""
        both = np.zeros((2, len(self.time), HIGHEST_ORDER + 1))
        both[:, :, self.orders] = self.level, self.error
        return both[:, :, orders]


@dataclass
class ShiftWatch:
    """For one party."""

    days: list[DailyRange] = field(default_factory=list)
    recent: list[Recent] = field(default_factory=list)
    clears_at: float = 0.0  # the level at which a standing alert's order is back

    def review(
        self, emission: Emission, party: int, roster: Roster, limits: Thresholds, time: float, ledger: Ledger
    ) -> None:
        seen = np.isfinite(emission.level[:, party]).any(axis=1) | (not len(emission.orders))
        if not seen.any():
            return
        level, error = emission.level[seen, party], emission.error[seen, party]
        self.recent = [window for window in self.recent if window.time[-1] < time]
        self.recent.append(Recent(emission.time[seen], emission.orders, level, error))
        start = time - limits.shift_hold_s
        while self.recent[0].time[-1] <= start - SETTLING_S:
            self._remember(self.recent.pop(0))
        held = np.concatenate([window.time for window in self.recent]) > start
        both = np.concatenate([window.over(emission.orders) for window in self.recent], axis=1)
        if held.sum() * emission.spell_s < HELD * limits.shift_hold_s:
            return

        alert = ledger.find(CONTRIBUTION_SHIFT, roster.names[party])
        if alert and self._is_back(alert, emission.orders, both[0, held]):
            ledger.clear(alert, time, "back in its usual range")
        elif alert and time >= alert.time + limits.settle_s:
            ledger.clear(alert, time, "now taken as usual")
        elif not alert or time > alert.time + AFTERMATH_S + limits.shift_hold_s:
            found = self._find(emission, party, both[:, held], both[0, ~held], roster, limits, time)
            if found:
                ledger.raise_(found)

    def _remember(self, window: Recent) -> None:
        number = int(window.time[-1] // DAY_S)
        if not self.days or self.days[-1].number != number:
            self.days = [*self.days, DailyRange(number)][-DAYS:]
        day = self.days[-1]
        ranked = np.sort(window.over(np.arange(HIGHEST_ORDER + 1))[0], axis=0)
        given = np.isfinite(ranked).sum(axis=0)
        skipped = given // ODD_MINUTE_IN
        low, high = np.take_along_axis(ranked, np.stack([skipped, given - 1 - skipped]), axis=0)
        day.low, day.high = np.fmin(day.low, low), np.fmax(day.high, high)
        day.minutes += round(WINDOW_S / MINUTE_S)

    def _is_back(self, alert: Alert, orders: Ints, level: Reals) -> bool:
        own = level[:, orders == int(alert.order)].sum(axis=1)
        rose = (alert.after or 0) > self.clears_at
        return bool((own < self.clears_at if rose else own >= self.clears_at).mean() >= HELD)

    def _find(
        self,
        emission: Emission,
        party: int,
        held: Reals,
        earlier: Reals,
        roster: Roster,
        limits: Thresholds,
        time: float,
    ) -> Alert | None:
        minutes = sum(day.minutes for day in self.days)
        if minutes < LEAST_MINUTES:
            return None
        orders, effect_pct = emission.orders, emission.effect_pct[party]
        low = np.min([day.low[orders] for day in self.days], axis=0)
        high = np.max([day.high[orders] for day in self.days], axis=0)
        has_range = low <= high
        low = np.where(has_range, low, 0)
        caution = max(SURE_MINUTES / minutes, 1) ** 0.5
        breadth, part = BREADTH * (high - low), limits.shift_pct / 100
        least = limits.shift_level_pct / effect_pct
        above = np.maximum(caution * np.maximum(part * high, breadth), least)
        below = np.maximum(caution * np.maximum(part / (1 + part) * low, breadth), least)
        level, error = held
        rose = ((level - ERRORS * error > high + above).mean(axis=0) >= HELD) & has_range
        fell = (level + ERRORS * error < low - below).mean(axis=0) >= HELD
        fell &= minutes >= SURE_MINUTES  # a fall harms nobody, so it can wait for a surer range
        if not (rose | fell).any():
            return None

        middle = (low + high) / 2
        after, before = _median(level, middle), _median(earlier[: len(earlier) // 2 + 1], middle)
        before = before.clip(low, high)
        at = int(((rose | fell) * np.abs(after - before) * effect_pct).argmax())
        self.clears_at = float((high + above / 2 if rose[at] else low - below / 2)[at])
        name, unit = roster.names[party], "V" if roster.is_utility[party] else "A"
        message = (
            f"{roster.bus.called(name)}: its emission at order {orders[at]} "
            f"{'rose' if rose[at] else 'fell'} from {figure(before[at])} to {figure(after[at])} {unit} "
            f"(usually {figure(low[at])} to {figure(high[at])})"
        )
        if others := [str(order) for order in orders[rose | fell] if order != orders[at]]:
            message += f"; order{'s' * (len(others) > 1)} {', '.join(others)} moved too"
        levels = float(before[at]), float(after[at])
        return Alert(
            time, roster.bus.name, name, CONTRIBUTION_SHIFT, str(orders[at]), "raised", message, *levels, unit
        )


def _median(levels: Reals, otherwise: Reals) -> Reals:
    """[order]: of the [minute, order] levels that were given."""
    given = (level[np.isfinite(level)] for level in levels.T)
    return np.array(
        [np.median(own) if len(own) else other for own, other in zip(given, otherwise, strict=True)]
    )
