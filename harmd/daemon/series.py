"""Finds the gaps in one meter's series of time stamps: readings that were lost before they reached harmd.

A broker that drops messages tells nobody, so the stamps are the only evidence. The meter's period and jitter
are learnt from its recent intervals. An interval that they cannot explain is a gap, unless readings that come
out of order fill it soon, or a short interval follows and shows that one stamp was merely late.

`now` is on the monotonic clock.
"""

import math
import time
from bisect import bisect_left
from collections import deque
from collections.abc import Iterable
from itertools import islice, pairwise
from statistics import median_low

INTERVALS, LEAST_INTERVALS = 63, 15  # from which period and jitter are taken, as medians
ORDINARY = 1.5  # periods: a longer interval is nearer to two of them than to one
JITTERS = 7.5  # median deviations, which is 5 standard deviations
NEW_PERIOD_GAPS = 4  # equal gaps in a row, after which the meter is taken to have slowed down
DISORDER_S = 5.0  # a gap waits this long to be filled, or for ORDINARY periods if that is longer
MOST_WAITING = 20_000  # stamps behind a gap, about 2 MB; beyond them it waits no longer
AHEAD_S = 60.0  # a lone stamp that is further ahead of the host's clock is garbled, and ends no gap
STUCK_S = 30.0  # of nothing but repeats. What a broker or a journal sends again comes at once


class StampSeries:
    """`gaps` and `missing`, the readings that they would have held, only grow."""

    def __init__(self) -> None:
        self.gaps = self.missing = 0
        self.gap_at = -math.inf  # when the last was found
        self.period_s = 0.0  # until it is known
        self.known_until = -math.inf  # an earlier run had the readings up to this stamp
        self._waiting: deque[tuple[float, float]] = deque()  # stamp and arrival, from the last one judged
        self._intervals: deque[float] = deque(maxlen=INTERVALS)
        self._equal_gaps = 0
        self._repeats_since, self._last_repeat = math.inf, math.nan

    def add(self, stamps: Iterable[float], now: float) -> int:
        """Returns how many of them are harmless repeats."""
        repeats = 0
        for stamp in filter(math.isfinite, stamps):
            if self._insert(stamp, now):
                self._repeats_since = math.inf
            elif not self.is_stuck(now):
                self._repeats_since, self._last_repeat = min(self._repeats_since, now), stamp
                repeats += 1
            elif stamp != self._last_repeat:  # the meter's clock was set back, and runs on from there
                self._waiting, self.known_until = deque([(stamp, now)]), -math.inf
        self.judge(now)
        return repeats

    def is_stuck(self, now: float) -> bool:
        """Whether old stamps have taken the place of new ones."""
        return now - self._repeats_since > STUCK_S + self.period_s

    def judge(self, now: float) -> None:
        """Count the gaps that have waited long enough."""
        waiting = self._waiting
        while len(waiting) > (1 if self.period_s else LEAST_INTERVALS):
            interval_s = waiting[1][0] - waiting[0][0]
            if self.period_s / ORDINARY <= interval_s <= self.period_s * ORDINARY:
                missing = 0
            elif (missing := self._missing_from(interval_s)) and self._may_yet_fill(now):
                return
            waiting.popleft()
            self._record(interval_s, missing, now)

    def _insert(self, stamp: float, now: float) -> bool:
        waiting = self._waiting
        if stamp <= self.known_until:
            return False
        if not waiting or stamp > waiting[-1][0]:
            waiting.append((stamp, now))
            return True
        place = bisect_left(waiting, (stamp, -math.inf))
        if is_new := place > 0 and waiting[place][0] != stamp:
            waiting.insert(place, (stamp, now))
        return is_new

    def _missing_from(self, interval_s: float) -> int:
        """How many readings the first waiting interval lacks. Measures the period anew."""
        ahead = [b[0] - a[0] for a, b in pairwise(islice(self._waiting, LEAST_INTERVALS + 1))]
        sample = [*self._intervals, *ahead]
        self.period_s = period_s = median_low(sample)
        jitter_s = median_low(abs(each - period_s) for each in sample)
        if interval_s <= max(ORDINARY * period_s, period_s + JITTERS * jitter_s):
            return 0
        missing = round(interval_s / period_s) - 1
        for neighbour_s in (*list(self._intervals)[-1:], *ahead[1:2]):  # a stamp off its time shortens one
            missing = min(missing, round((interval_s + neighbour_s) / period_s) - 2)
        return max(missing, 0)

    def _may_yet_fill(self, now: float) -> bool:
        waiting = self._waiting
        (_, start_came), (end, end_came) = waiting[0], waiting[1]
        if len(waiting) == 2 and end > time.time() + AHEAD_S:
            return True
        waited_s = now - max(start_came, end_came)
        return len(waiting) <= MOST_WAITING and waited_s < max(DISORDER_S, ORDINARY * self.period_s)

    def _record(self, interval_s: float, missing: int, now: float) -> None:
        if missing:
            is_equal = bool(self._intervals) and abs(interval_s - self._intervals[-1]) < self.period_s / 2
            self._equal_gaps = self._equal_gaps + 1 if is_equal else 1
            self.gaps, self.missing, self.gap_at = self.gaps + 1, self.missing + missing, now
        self._intervals.append(interval_s)
        if self._equal_gaps >= NEW_PERIOD_GAPS:
            self._intervals.clear()
            self.period_s, self._equal_gaps = 0.0, 0
