"""How far a live bus's time has got, and what is done when a clock jumps.

The engine closes a window by the readings' stamps alone. Live, two things also need the host's clock:

- The watermark is the time that the bus's readings have reached. It says how long to wait for a meter that
  lags, and when to close the open window of a bus that has fallen silent.
- A clock that jumps and comes back must leave no trace. One that was set right must be followed. Only
  waiting tells them apart, so such readings are held in quarantine, and any new reading on the bus's own
  time rules against them.

`now` is on the monotonic clock, in seconds.
"""

import math
from collections import Counter, deque
from collections.abc import Collection, Iterable
from statistics import median_low

import numpy as np

from harmd.core.arrays import Mask, Reals
from harmd.core.frames import Frames
from harmd.core.results import WINDOW_S
from harmd.daemon.queue import size_bytes
from harmd.engine.align.buffering import CLOCK_SKEW_S, HORIZON_S

CATCH_UP_S = 10.0  # how long a meter that is far behind the others is given to catch up
JUMP_S = 960.0  # more than the period of a meter that gives quarter-hour values
QUARANTINE_S = 600.0  # one window
MOST_HELD_BYTES = 16 * 2**20  # ten minutes of five meters with 50 orders, read each second


class BusWatermark:
    """Follows how far each of a bus's meters has got, in the readings' time."""

    def __init__(
        self, meters: Iterable[str], lateness_s: float, reading_time: float | None, now: float
    ) -> None:
        self._reached = dict.fromkeys(meters, -math.inf if reading_time is None else reading_time)
        self._lateness_s = lateness_s
        self._heard_at = dict.fromkeys(self._reached, now)
        self._apart_since: float | None = None
        self._expired = False

    @property
    def reading_time(self) -> float | None:
        """How far the bus has got. A meter far ahead of the other live ones has a wrong clock."""
        times = [self._reached[meter] for meter in self.live_meters]
        if not times:
            return None
        believable = median_low(times) + HORIZON_S
        return max(time for time in times if time <= believable)

    @property
    def live_meters(self) -> list[str]:
        """Those that were still sending when the bus was last heard."""
        lately = max(self._heard_at.values()) - self._lateness_s
        return [m for m, t in self._reached.items() if math.isfinite(t) and self._heard_at[m] >= lately]

    def quiet_s(self, now: float) -> float:
        """For how long no meter has been heard."""
        return now - max(self._heard_at.values())

    def expected(self, meter: str, reading_time: float, now: float) -> float:
        """About the latest stamp that a meter should give next, on a bus that has reached `reading_time`."""
        return max(self._reached[meter], reading_time + self.quiet_s(now))

    def heard(self, meter: str, reading_time: float, now: float) -> None:
        self._reached[meter] = reading_time  # not the greatest so far, or one wrong stamp would stay for good
        self._heard_at[meter] = now
        self._expired = False

    def is_held_back_by(self, frames: Frames) -> bool:
        """Whether the engine took stamps like these, too far behind the others' to go on to those."""
        stamp = float(frames.time[-1])
        was_taken = abs(self._reached[frames.meter] - stamp) <= JUMP_S
        return was_taken and stamp < max(self._reached.values()) - HORIZON_S - CLOCK_SKEW_S

    def should_wait(self, now: float) -> bool:
        """Whether to hold the engine back for a meter that lags by more than the lateness.

        When a backlog arrives in fast time, a moment's delay is minutes of the readings' time, and the
        engine would give up on a meter whose readings are about to come.
        """
        times = self._reached.values()
        if not max(times) - min(times) > self._lateness_s:
            self._apart_since = None
            return False
        if self._apart_since is None:
            self._apart_since = now
        return now - self._apart_since < CATCH_UP_S

    def expiry(self, now: float) -> float | None:
        """The end of the open window, once, when a silent bus is the lateness past it.

        Later windows stay open, so that a gateway which was cut off can still hand over its backlog.
        """
        overdue_s = self.quiet_s(now) - self._lateness_s
        if self._expired or overdue_s < 0 or (newest := self.reading_time) is None:
            return None
        end = math.ceil(newest / WINDOW_S) * WINDOW_S
        if newest + overdue_s < end:
            return None
        self._expired = True
        return float(end)


def jumped_ahead(time: Reals, expected: float, host_time: float) -> Mask:
    """The stamps after a gap, where neither the time that has passed nor the host's clock explains it."""
    ordered = np.sort(time[np.isfinite(time) & (time > expected)])
    after_gap = (np.diff(ordered, prepend=expected) > JUMP_S) & (ordered > host_time + JUMP_S)
    first = ordered[after_gap][0] if after_gap.any() else math.inf
    return np.isfinite(time) & (time >= first)


class Quarantine:
    """One bus's readings whose time has jumped the same way, ahead or back."""

    def __init__(self) -> None:
        self.dropped: Counter[str] = Counter()  # by meter, for the caller to empty
        self._held: deque[Frames] = deque()
        self._bytes = 0
        self._since = self._until = math.inf
        self._latest: dict[str, float] = {}
        self._run_s: dict[str, float] = {}  # how long each meter's new time has run on, without a jump

    def hold(self, frames: Frames, now: float) -> None:
        self._since, self._until = min(self._since, now), now
        time = np.sort(frames.time)
        steps = np.diff(time, prepend=self._latest.get(frames.meter, time[0]))
        run_s = self._run_s.get(frames.meter, 0.0) + float(steps[np.abs(steps) <= HORIZON_S].sum())
        self._latest[frames.meter], self._run_s[frames.meter] = float(time[-1]), run_s
        self._held.append(frames)
        self._bytes += size_bytes(frames)
        while self._bytes > MOST_HELD_BYTES and len(self._held) > 1:
            oldest = self._held.popleft()
            self._bytes -= size_bytes(oldest)
            self.dropped[oldest.meter] += len(oldest)

    def has_lasted(self) -> bool:
        """By the host's clock, with stamps that move on: not one message sent over and over."""
        return self._until - self._since >= QUARANTINE_S and max(self._run_s.values()) >= QUARANTINE_S / 2

    def is_agreed_by(self, meters: Collection[str]) -> bool:
        """By the readings' own time, which may run fast."""
        return bool(meters) and all(self._run_s.get(meter, 0) >= QUARANTINE_S for meter in meters)

    def is_near(self, time: float) -> bool:
        return any(abs(latest - time) <= JUMP_S for latest in self._latest.values())

    def release(self) -> list[Frames]:
        """The jump was real: hand the readings over."""
        held = list(self._held)
        self._held.clear()
        self._bytes, self._since, self._latest, self._run_s = 0, math.inf, {}, {}
        return held

    def dismiss(self) -> None:
        """The jump was a fault: drop the readings, and count them."""
        for frames in self.release():
            self.dropped[frames.meter] += len(frames)
