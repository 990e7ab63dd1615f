"""What one party did in each hour of the last three weeks, by the site's clock, and what follows from that.

An hour is compared with the same hour of like days. Monday to Friday are alike. Saturday and Sunday are each
a kind of their own, so that a six-day week needs no setting.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from harmd.core.arrays import Array, Ints, Mask, Reals

DAY_H = 24
KEPT_DAYS = 22  # a growth of 3 % a day shows against the oldest of them
ROUTINE_DAYS = 14  # each day of the week twice, so that one holiday does not make the routine
LEAST_WORKDAYS = 3  # for a routine, unless the same day of the week was seen: two have no scatter to speak of
LEAST_HOURS = 20  # of a day, for its mean: a gap of a few hours does not move it by the margin
TREND_LAG_DAYS = 2  # the days since then may be part of the trend
RANGE_OF_CHANGES = 3.0  # of a week of normal values, over the median change from one to the next
MONDAY, FRIDAY = 0, 4
_LARGEST = float(np.finfo(np.float16).max)


class Figures(NamedTuple):
    """Of one span of time. Arrays are [order], and NaN where it was not tracked."""

    high: Reals  # the party's emission
    mean: Reals
    share_pct: Reals
    bus_pct: Reals  # the bus voltage, of the fundamental


class Usual(NamedTuple):
    """What like days did. Arrays are [order], and NaN where too few were seen."""

    low: Reals
    high: Reals
    scatter: Reals  # from one day to another
    typical: Figures


def weekday(hour: int | Ints) -> Ints:
    """From 0 for Monday. 1 January 1970 was a Thursday."""
    return np.asarray((hour // DAY_H + 3) % 7)


@dataclass
class Routine:
    """Hours count from 1970 by the site's clock."""

    orders: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    # [hour, figure, order], up to the `last`. Three digits are enough, and keep the checkpoint small.
    table: Array = field(default_factory=lambda: np.empty((0, len(Figures._fields), 0), np.float16))
    last: int = 0
    windows: Ints = field(default_factory=lambda: np.empty(0, np.int64))  # [order], in the last hour

    def add(self, hour: int, orders: Ints, window: Figures) -> None:
        if hour != self.last or not set(orders.tolist()) <= set(self.orders.tolist()):
            self._make_room(hour, orders)
        at, new = self.orders.searchsorted(orders), np.array(window).clip(-_LARGEST, _LARGEST)
        self.windows[at] += np.isfinite(window.mean)
        old = self.table[-1][:, at].astype(float)
        merged = old + (new - old) / np.maximum(self.windows[at], 1)
        merged[0] = np.maximum(old[0], new[0])
        self.table[-1][:, at] = np.where(np.isnan(merged), np.fmax(old, new), merged)

    def _make_room(self, hour: int, orders: Ints) -> None:
        """Hours after it go, as when a clock was put back."""
        first = (
            max(self.last + 1 - len(self.table), hour + 1 - KEPT_DAYS * DAY_H) if len(self.table) else hour
        )
        wanted = np.union1d(self.orders[np.isfinite(self.table[:, 1]).any(axis=0)], orders)
        windows = np.zeros(len(wanted), np.int64)
        if hour == self.last:
            windows[np.isin(wanted, self.orders)] = self.windows[np.isin(self.orders, wanted)]
        self.table = self._at(np.arange(min(first, hour), hour + 1), wanted).astype(np.float16)
        self.orders, self.last, self.windows = wanted, hour, windows

    def _at(self, hours: Ints, orders: Ints) -> Reals:
        """[..., figure, order], NaN for what is not held."""
        rows = hours - (self.last + 1 - len(self.table))
        held = (rows >= 0) & (rows < len(self.table))
        columns = {order: column for column, order in enumerate(self.orders.tolist())}
        padded = np.full((*hours.shape, len(Figures._fields), len(columns) + 1), np.nan)
        padded[held, :, :-1] = self.table[rows[held]]
        return padded[..., [columns.get(order, -1) for order in orders.tolist()]]

    @property
    def is_first_day(self) -> bool:
        return len(self.table) <= DAY_H

    def latest(self, orders: Ints) -> Figures:
        return Figures(*self._at(np.array([self.last]), orders)[0])

    def _days_seen(self) -> Ints:
        """How many days ago this hour of the day was seen."""
        back = np.arange(1, (len(self.table) - 1) // DAY_H + 1)
        return np.flatnonzero(np.isfinite(self.table[-1 - DAY_H * back, 1]).any(axis=1)) + 1

    def expects_no_rise(self) -> bool:
        """Whether this hour was seen on a like day. Until then a new peak may be routine."""
        return bool(_are_alike(self.last, self._days_seen()).any())

    def expects_no_fall(self) -> bool:
        """Likewise, but the weekend may begin on a Friday and last into Monday."""
        back = self._days_seen()
        is_midweek = MONDAY < weekday(self.last) < FRIDAY
        return bool((back % 7 == 0).any() or (is_midweek and _are_alike(self.last, back).any()))

    def at_this_hour(self, orders: Ints) -> Usual:
        """With the hours on either side, as a shift starts early or late."""
        back = np.arange(1, ROUTINE_DAYS + 1)
        hours = self._at(self.last - DAY_H * back[:, None] + np.array([-1, 0, 1]), orders)
        is_alike, means = _are_alike(self.last, back), hours[:, :, 1]
        scatter = np.fmax(_scatter(means[is_alike]), _scatter(means[_is_workday(self.last - DAY_H * back)]))
        is_known = _are_enough(back[is_alike], means[is_alike, 1])
        return Usual(
            np.where(is_known, np.fmin.reduce(means[is_alike, 1]), np.nan),
            np.where(is_known, np.fmax.reduce(hours[is_alike, :, 0], axis=(0, 1)), np.nan),
            np.fmax.reduce(scatter),
            Figures(*_mean(hours[is_alike, 1])),
        )

    @property
    def ends_day(self) -> bool:
        return self.last % DAY_H == DAY_H - 1

    def daily_means(self, orders: Ints) -> Reals:
        """[days ago, figure, order], in the last hour of a day."""
        hours = self.last - np.arange(KEPT_DAYS * DAY_H).reshape(KEPT_DAYS, DAY_H)
        return _mean(self._at(hours.T, orders), LEAST_HOURS)

    def weeks_ago(self, means: Reals, days: int, ago: int) -> Usual:
        """What the older half of so many `days` of `daily_means` did, on those like the one `ago`."""
        days = min(days, math.ceil(len(self.table) / DAY_H))
        back = np.arange(max(TREND_LAG_DAYS, ago + 1, min(days - 7, days // 2)), days)
        is_alike, older = _are_alike(self.last - DAY_H * ago, back - ago), means[back]
        levels = np.where(_are_enough(back[is_alike] - ago, older[is_alike, 1]), older[is_alike, 1], np.nan)
        is_work = _is_workday(self.last - DAY_H * np.arange(KEPT_DAYS))
        # The weather may hold for the older days, and show only in the changes from one day to the next.
        changes = np.abs(np.diff(means[is_work, 1], axis=0))
        fickle = [np.median(own[own >= 0]) if (own >= 0).any() else 0 for own in changes.T]
        return Usual(
            np.fmin.reduce(levels, initial=np.nan),
            np.fmax.reduce(levels, initial=np.nan),
            np.max(
                [_scatter(levels), _scatter(older[is_work[back], 1]), RANGE_OF_CHANGES * np.array(fickle)],
                axis=0,
            ),
            Figures(*_mean(older[is_alike])),
        )


def _is_workday(hour: int | Ints) -> Mask:
    return weekday(hour) <= FRIDAY


def _are_alike(hour: int, back: Ints) -> Mask:
    """[day]: whether the days so many `back` are of the same kind as that of this hour."""
    return np.asarray((back % 7 == 0) | (_is_workday(hour) & _is_workday(hour - DAY_H * back)))


def _are_enough(back: Ints, levels: Reals) -> Mask:
    """[order]: whether the [day, order] levels of like days make a routine."""
    seen = np.isfinite(levels)
    return np.asarray(seen[back % 7 == 0].any(axis=0) | (seen.sum(axis=0) >= LEAST_WORKDAYS))


def _scatter(levels: Reals) -> Reals:
    """The range over the first axis, without the lowest of many, which may be a holiday."""
    if not len(levels):
        return np.zeros(levels.shape[1:])
    ranked = np.sort(levels, axis=0)
    is_many = np.isfinite(ranked).sum(axis=0) > LEAST_WORKDAYS
    lowest = np.where(is_many, ranked[min(1, len(ranked) - 1)], ranked[0])
    return np.asarray(np.nan_to_num(np.fmax.reduce(ranked) - lowest))


def _mean(values: Reals, least: int = 1) -> Reals:
    """Over the first axis, where at `least` so many are given."""
    count = np.isfinite(values).sum(axis=0)
    return np.asarray(np.nansum(values, axis=0) / np.where(count >= least, count, np.nan))
