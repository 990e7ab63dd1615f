"""A party's own emission leaving what is usual for it, and staying out. There are three ways to do so:

range    beyond all that it showed in the last week, for the hold       judged at every window
routine  above what like days showed at this hour                       at the end of each hour
trend    daily means beyond those of like days, up to three weeks ago   at the end of each day

Emission is used, and not the share, because one party's rise lowers every other's share.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, Self
from urllib.parse import urlencode

import numpy as np

from harmd.core.arrays import Ints, Mask, Reals
from harmd.core.frames import HIGHEST_ORDER
from harmd.core.results import ALL_PHASES, DAY_S, HOUR_S, MINUTE_S, THD, WINDOW_S, Alert, Contribution
from harmd.core.roster import Roster
from harmd.core.site import Thresholds
from harmd.engine.alerts.ledger import Ledger, figure
from harmd.engine.alerts.routine import KEPT_DAYS, Figures, Routine, Usual
from harmd.engine.shares.emission import Emission

CONTRIBUTION_SHIFT = "contribution_shift"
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
RISEN_DAYS = 2  # in a row, for a trend: one busy day is none
FALLEN_DAYS = 3  # likewise: holidays seldom take more than two workdays together


class OrderLimit(NamedTuple):
    """On the weekly 95th percentile of one order of the bus voltage."""

    pct: float
    of_nominal: bool  # or else of the fundamental
    standard: str


@dataclass(frozen=True)
class Criteria:
    """What one bus's alerts are judged by."""

    thresholds: Thresholds
    utc_offset_s: Callable[[float], float] | None  # of the site's clock at a time; without it, none
    limits: Mapping[str, OrderLimit]  # by order

    def offset_at(self, time: float) -> float:
        return self.utc_offset_s(time) if self.utc_offset_s else 0.0


@dataclass(frozen=True)
class ClosedWindow:
    time: float
    roster: Roster
    criteria: Criteria
    share_pct: Reals  # [party, order from 0], NaN where there is none
    bus_pct: Reals  # [order from 0]: the bus voltage, of the fundamental, whether the order is tracked or not

    @classmethod
    def of(
        cls, rows: Iterable[Contribution], bus_pct: Reals, roster: Roster, criteria: Criteria, time: float
    ) -> Self:
        share_pct = np.full((len(roster), HIGHEST_ORDER + 1), np.nan)
        for row in rows:
            if row.phase == ALL_PHASES and row.order != THD and row.share_pct is not None:
                share_pct[roster.names.index(row.party), int(row.order)] = row.share_pct
        return cls(time, roster, criteria, share_pct, bus_pct)


def _by_order(value: float) -> Reals:
    return np.full(HIGHEST_ORDER + 1, value)


@dataclass
class DailyRange:
    """Arrays are [order from 0]."""

    number: int
    minutes: Reals = field(default_factory=lambda: _by_order(0.0))
    low: Reals = field(default_factory=lambda: _by_order(np.inf))
    high: Reals = field(default_factory=lambda: _by_order(0.0))
    idle_pct: Reals = field(default_factory=lambda: _by_order(np.nan))  # the bus's highest, while not tracked


@dataclass
class Recent:
    """One window's minutes."""

    time: Reals
    orders: Ints
    level: Reals  # [minute, order], NaN where the order was not given
    error: Reals
    share_pct: Reals  # [order from 0]
    bus_pct: Reals

    def over(self, orders: Ints) -> Reals:
        """[level and error, minute, order], NaN for an order that was not tracked."""
        both = np.full((2, len(self.time), HIGHEST_ORDER + 1), np.nan)
        both[:, :, self.orders] = self.level, self.error
        return both[:, :, orders]

    def ranked(self) -> Reals:
        """[low, median and high, order], without the odd minutes."""
        ranked = np.sort(self.level, axis=0)
        given = np.isfinite(ranked).sum(axis=0)
        skipped = given // ODD_MINUTE_IN
        return ranked[[skipped, given // 2, given - 1 - skipped], np.arange(len(given))]


class _Shift(NamedTuple):
    """Arrays are [order]."""

    rose: Mask
    fell: Mask
    before: Figures
    after: Figures
    low: Reals  # of what is usual
    high: Reals
    clears_at: Reals
    usually: str  # when it is so
    is_trend: bool = False


@dataclass(frozen=True)
class _Case:
    """One party at one window."""

    window: ClosedWindow
    party: int
    orders: Ints
    effect_pct: Reals  # [order]
    level: Reals  # [minute, order], of the recent windows
    error: Reals
    held: Mask  # [minute]: within the hold
    spell_s: float

    @property
    def thresholds(self) -> Thresholds:
        return self.window.criteria.thresholds

    def margins(self, low: Reals, high: Reals) -> tuple[Reals, Reals, Reals]:
        """By `shift_pct` below and above a range, and by `shift_level_pct`."""
        part = self.thresholds.shift_pct / 100
        return part / (1 + part) * low, part * high, self.thresholds.shift_level_pct / self.effect_pct

    def beyond(self, usual: Usual, part: float = 1.0) -> tuple[Reals, Reals]:
        """The levels below and above what like days did, by a `part` of the margin."""
        below, above, least = self.margins(usual.low, usual.high)
        return (
            usual.low - part * np.maximum(below + usual.scatter, least),
            usual.high + part * np.maximum(above + usual.scatter, least),
        )

    def now(self, level: Reals) -> Figures:
        window = self.window
        return Figures(level, level, window.share_pct[self.party, self.orders], window.bus_pct[self.orders])


@dataclass
class ShiftWatch:
    """For one party."""

    days: list[DailyRange] = field(default_factory=list)
    recent: list[Recent] = field(default_factory=list)
    routine: Routine = field(default_factory=Routine)
    clock: tuple[float, float] | None = None  # the routine's latest time, and the site's offset from UTC then
    clears_at: float = 0.0  # the level at which a standing alert's order is back
    is_trend: bool = False  # of a standing alert
    changed_at: float = -math.inf  # the last alert, or change of impedance. What came before is no baseline
    excused_at: float = -math.inf  # when a supply's impedance last moved, and its E with it
    has_states: bool = False  # a supply that alternates between them keeps no hours of its own

    def review(self, emission: Emission, party: int, window: ClosedWindow, ledger: Ledger) -> None:
        time, limits, orders = window.time, window.criteria.thresholds, emission.orders
        seen = np.isfinite(emission.level[:, party]).any(axis=1)
        share_pct, bus_pct = window.share_pct[party], window.bus_pct
        if not seen.any():
            if party in emission.switched_out:
                none = np.zeros(len(orders))
                self._add_to_routine(window, orders, Figures(none, none, none, bus_pct[orders]))
            return
        level, error = emission.level[seen, party], emission.error[seen, party]
        self.recent = [each for each in self.recent if each.time[-1] < time]
        self.recent.append(Recent(emission.time[seen], orders, level, error, share_pct, bus_pct))
        _, median, high = self.recent[-1].ranked()
        figures = Figures(high, median, share_pct[orders], bus_pct[orders])
        ends_hour = self._add_to_routine(window, orders, figures)
        start = time - limits.shift_hold_s
        while self.recent[0].time[-1] <= start - SETTLING_S:
            self._remember(self.recent.pop(0))
        held = np.concatenate([each.time for each in self.recent]) > start
        if held.sum() * emission.spell_s >= HELD * limits.shift_hold_s:
            level, error = np.concatenate([each.over(orders) for each in self.recent], axis=1)
            case = _Case(
                window, party, orders, emission.effect_pct[party], level, error, held, emission.spell_s
            )
            self._judge(case, ends_hour, ledger)

    def _judge(self, case: _Case, ends_hour: bool, ledger: Ledger) -> None:
        time, limits = case.window.time, case.thresholds
        alert = ledger.find(CONTRIBUTION_SHIFT, case.window.roster.names[case.party])
        if alert and self._is_back(alert, case):
            ledger.clear(alert, time, "back in its usual range")
        elif alert and time >= alert.time + limits.settle_s:
            ledger.clear(alert, time, "now taken as usual")
        elif (
            time
            > max(alert.time if alert else -math.inf, self.excused_at) + AFTERMATH_S + limits.shift_hold_s
        ):
            shift = self._out_of_range(case, alert)
            if not shift and not alert and ends_hour and time >= self.changed_at + DAY_S:
                shift = self._off_routine(case) or self._off_trend(case)
            if shift:
                change = np.abs(shift.after.mean - np.nan_to_num(shift.before.mean)) * case.effect_pct
                at = int(np.where(shift.rose | shift.fell, change, -1).argmax())
                self.clears_at, self.is_trend, self.changed_at = (
                    float(shift.clears_at[at]),
                    shift.is_trend,
                    time,
                )
                ledger.raise_(_alert(shift, at, case))

    def _add_to_routine(self, window: ClosedWindow, orders: Ints, figures: Figures) -> bool:
        """Returns whether the window ends an hour of the site's clock."""
        middle, offset_at = window.time - WINDOW_S / 2, window.criteria.offset_at
        if self.clock:  # the setting of the zone may have been mended since
            self.routine.last += round((offset_at(self.clock[0]) - self.clock[1]) / HOUR_S)
            if middle < self.clock[0]:  # a clock was put back
                self.changed_at, self.excused_at = min(self.changed_at, middle), -math.inf
        self.clock = middle, offset_at(middle)
        hour, into_s = divmod(sum(self.clock), HOUR_S)
        self.routine.add(int(hour), orders, figures)
        return into_s + WINDOW_S >= HOUR_S

    def _remember(self, window: Recent) -> None:
        number = int(window.time[-1] // DAY_S)
        if not self.days or self.days[-1].number != number:
            self.days = [*self.days, DailyRange(number)][-DAYS:]
        day, orders = self.days[-1], window.orders
        low, _, high = window.ranked()
        day.low[orders], day.high[orders] = np.fmin(day.low[orders], low), np.fmax(day.high[orders], high)
        day.minutes[orders] += np.isfinite(high) * WINDOW_S / MINUTE_S
        idle_pct = window.bus_pct.copy()
        idle_pct[orders] = np.nan
        day.idle_pct = np.fmax(day.idle_pct, idle_pct)

    def _is_back(self, alert: Alert, case: _Case) -> bool:
        own, rose = case.orders == int(alert.order), (alert.after or 0) > self.clears_at
        if not own.any():  # the order has become idle
            return rose
        if self.is_trend:
            return False  # it is about days, and so stands until it is taken as usual
        level, clears_at = case.level[case.held][:, own], self.clears_at
        if rose and not self.has_states:
            usual = float(case.beyond(self.routine.at_this_hour(case.orders), 0.5)[1][own][0])
            clears_at = clears_at if math.isnan(usual) else usual
        return bool((level < clears_at if rose else level >= clears_at).mean() >= HELD)

    def _out_of_range(self, case: _Case, standing: Alert | None) -> _Shift | None:
        if not self.days:
            return None
        days = np.array([(day.low, day.high, day.minutes) for day in self.days])
        orders, every = case.orders, days[:, 2].sum(axis=0)
        high, minutes = days[:, 1].max(axis=0)[orders], every[orders]
        low = np.minimum(days[:, 0].min(axis=0)[orders], high)
        level, error = case.level[case.held], case.error[case.held]
        if every.max() < LEAST_MINUTES or not ((level > high) | (level < low)).any():
            return None
        caution = np.maximum(SURE_MINUTES / np.maximum(minutes, LEAST_MINUTES), 1) ** 0.5
        below, above, least = case.margins(low, high)
        below, above = np.maximum(caution * np.maximum([below, above], BREADTH * (high - low)), least)
        rose = (level - ERRORS * error > high + above).mean(axis=0) >= HELD
        fell = (level + ERRORS * error < low - below).mean(axis=0) >= HELD
        fell &= minutes >= SURE_MINUTES  # a fall harms nobody, so it can wait for a surer range
        if not (rose | fell).any():
            return None

        after, first = case.now(_median(level)), self.recent[0]
        is_new = minutes < LEAST_MINUTES
        rose &= ~is_new | self._has_raised_the_bus(case, after)
        if standing and (told := (standing.after or 0) - (standing.before or 0)) > 0:
            # A load that was told of at night makes a new peak by day, and is still the same load.
            rose &= (after.mean > high + above + told)[orders == int(standing.order)].all()
        rose &= ~(after.mean <= self.routine.at_this_hour(orders).high)  # as on that day two weeks ago
        rose &= self.routine.is_first_day or self.routine.expects_no_rise()
        fell &= self.routine.expects_no_fall()
        if not (rose | fell).any():
            return None
        earlier = case.level[~case.held]
        before = _median(earlier[: len(earlier) // 2 + 1])
        before = np.where(np.isnan(before), (low + high) / 2, before.clip(low, high))
        before[minutes == 0] = np.nan
        shares = first.share_pct[orders], first.bus_pct[orders]
        was = Figures(before, before, *(part if len(earlier) else part * np.nan for part in shares))
        clears_at = np.where(rose, high + above / 2, low - below / 2)
        return _Shift(rose, fell, was, after, low, high, clears_at, "usually")

    def _has_raised_the_bus(self, case: _Case, now: Figures) -> Mask:
        """[order]. Of one that was not tracked, only the bus voltage is known, and no party's emission."""
        idle_pct = np.fmax.reduce([day.idle_pct[case.orders] for day in self.days])
        above = np.maximum(case.thresholds.shift_pct / 100 * idle_pct, case.thresholds.shift_level_pct)
        # Parties whose large emissions cancel have shares far above 100 %, and raise nothing.
        return np.asarray(np.minimum(now.share_pct / 100, 1) * now.bus_pct > idle_pct + above)

    def _off_routine(self, case: _Case) -> _Shift | None:
        """Only a rise, as any workday may be a holiday."""
        usual = self.routine.at_this_hour(case.orders)
        ceiling = case.beyond(usual)[1]
        outside = case.level - ERRORS * case.error > ceiling
        rose = outside.sum(axis=0) * case.spell_s >= HELD * case.thresholds.shift_hold_s
        rose &= self.routine.latest(case.orders).mean > ceiling
        if self.has_states or not rose.any():
            return None
        after = case.now(_median(np.where(outside, case.level, np.nan)))
        clears_at, usually = case.beyond(usual, 0.5)[1], "at this hour of such a day, usually"
        return _Shift(rose, rose & False, usual.typical, after, usual.low, usual.high, clears_at, usually)

    def _off_trend(self, case: _Case) -> _Shift | None:
        """The day that ends must lie beyond the margin, and those before it beyond half of it."""
        if not self.routine.ends_day:
            return None
        days = int(min((case.window.time - self.changed_at) / DAY_S, KEPT_DAYS))
        means, error = self.routine.daily_means(case.orders), ERRORS * _median(case.error)
        usual, today = self.routine.weeks_ago(means, days, 0), Figures(*means[0])
        floor, ceiling = case.beyond(usual)
        rose = today.mean > np.maximum(ceiling, usual.high + error)
        fell = today.mean < np.minimum(floor, usual.low - error)
        for ago in range(1, FALLEN_DAYS):
            below, above = case.beyond(self.routine.weeks_ago(means, days, ago), 0.5)
            fell &= Figures(*means[ago]).mean < below
            rose &= (Figures(*means[ago]).mean > above) | (ago >= RISEN_DAYS)
        if not (rose | fell).any():
            return None
        edge, usually = np.where(rose, ceiling, floor), "as a day's mean; on such days before,"
        return _Shift(rose, fell, usual.typical, today, usual.low, usual.high, edge, usually, is_trend=True)


def _alert(shift: _Shift, at: int, case: _Case) -> Alert:
    roster, order = case.window.roster, str(case.orders[at])
    name, unit = roster.names[case.party], "V" if roster.is_utility[case.party] else "A"
    _, before, share_was, bus_was = (float(part[at]) for part in shift.before)
    _, after, share, bus = (float(part[at]) for part in shift.after)
    moved = f"{'rose' if shift.rose[at] else 'fell'} from {figure(before)} to {figure(after)} {unit}"
    moved += f" ({shift.usually} {figure(shift.low[at])} to {figure(shift.high[at])})"
    if math.isnan(before):
        moved = f"rose to {figure(after)} {unit} (that order was too small to track before)"
    if others := [str(other) for other in case.orders[shift.rose | shift.fell] if str(other) != order]:
        moved += f"; order{'s' * (len(others) > 1)} {', '.join(others)} moved too"
    sentences = [f"{roster.bus.called(name)}: its emission at order {order} {moved}"]
    if math.isfinite(bus):
        level = f"The bus voltage at that order {_went(bus_was, bus, '.2f')} % of the fundamental"
        if limit := case.window.criteria.limits.get(order):
            pct = f"{limit.pct:.3g} %{' of the nominal voltage' * limit.of_nominal}"
            level += f"; {limit.standard} limits its weekly 95th percentile to {pct}"
        sentences.append(level)
    if math.isfinite(share):
        sentences.append(f"This party's share {_went(share_was, share, 'z.0f')} % of that voltage")
    query = urlencode({"bus": roster.bus.name, "order": order, "hours": 168 if shift.is_trend else 24})
    sentences.append(f'See "Over time" on the page, at /?{query}')
    levels = None if math.isnan(before) else before, after
    time, message = case.window.time, ". ".join(sentences)
    return Alert(time, roster.bus.name, name, CONTRIBUTION_SHIFT, order, "raised", message, *levels, unit)


def _went(before: float, after: float, form: str) -> str:
    return f"is {after:{form}}" if math.isnan(before) else f"went from {before:{form}} to {after:{form}}"


def _median(levels: Reals) -> Reals:
    """[order]: of the [minute, order] levels that were given, or NaN."""
    given = (level[np.isfinite(level)] for level in levels.T)
    return np.array([np.median(own) if len(own) else np.nan for own in given])
