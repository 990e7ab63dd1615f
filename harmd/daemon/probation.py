"""Holds back readings whose time has jumped, until it is clear whether the clock or the bus is right.

A clock that jumps and comes back must leave no trace. One that was set right must be followed. Only waiting
tells them apart, so such readings are held, and any new reading on the bus's own time rules against them.
"""

import math
from collections import Counter, deque
from collections.abc import Collection

import numpy as np

from harmd.daemon.intake import size_bytes
from harmd.engine.arrays import Mask, Reals
from harmd.engine.frames import Frames
from harmd.engine.inbox import HORIZON_S

JUMP_S = 960.0  # more than the period of a meter that gives quarter-hour values
PROBATION_S = 600.0
MOST_HELD_BYTES = 16 * 2**20  # ten minutes of five meters with 50 orders, read each second


def jumped_ahead(time: Reals, expected: float, host_time: float) -> Mask:
    """The stamps after a gap, where neither the time that has passed nor the host's clock explains it."""
    ordered = np.sort(time[np.isfinite(time) & (time > expected)])
    after_gap = (np.diff(ordered, prepend=expected) > JUMP_S) & (ordered > host_time + JUMP_S)
    first = ordered[after_gap][0] if after_gap.any() else math.inf
    return np.isfinite(time) & (time >= first)


class Probation:
    """One bus's readings that have jumped the same way. `now` is monotonic."""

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
        return self._until - self._since >= PROBATION_S and max(self._run_s.values()) >= PROBATION_S / 2

    def is_agreed_by(self, meters: Collection[str]) -> bool:
        """By the readings' own time, which may run fast."""
        return bool(meters) and all(self._run_s.get(meter, 0) >= PROBATION_S for meter in meters)

    def is_near(self, time: float) -> bool:
        return any(abs(latest - time) <= JUMP_S for latest in self._latest.values())

    def release(self) -> list[Frames]:
        held = list(self._held)
        self._held.clear()
        self._bytes, self._since, self._latest, self._run_s = 0, math.inf, {}, {}
        return held

    def dismiss(self) -> None:
        for frames in self.release():
            self.dropped[frames.meter] += len(frames)
