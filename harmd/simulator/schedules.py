"""When a load or bank is on. Times are seconds from the start of the simulation."""

from dataclasses import dataclass

import numpy as np

from harmd.engine.arrays import Reals
from harmd.errors import InputError
from harmd.simulator.chance import ORIGIN, Chance

# A cycle switches on within its first 40 %, and off within the same part of its second half.
SWITCHING_SPAN = 0.4


@dataclass(frozen=True)
class Timetable:
    """Starts at level `first`, then moves to each (time, level) of `changes`. Full load is 1."""

    changes: tuple[tuple[float, float], ...] = ()
    first: float = 1.0
    ramp_s: float = 0.0

    def level(self, end_s: Reals, tick_s: float, site: Chance, name: str) -> Reals:
        """The level during the ticks that end at `end_s`."""
        level, before = np.full(end_s.shape, float(self.first)), self.first
        for at_s, after in sorted(self.changes):
            level += (after - before) * _progress(end_s - at_s, self.ramp_s, tick_s)
            before = after
        return level


@dataclass(frozen=True)
class Cycling:
    """Goes from `low` to full load and back once in each `cycle_s`, at random moments.

    Whatever has the same `group` and `cycle_s` switches at the same moments.
    """

    cycle_s: float
    low: float = 0.0
    ramp_s: float = 0.0
    group: str | None = None
    from_s: float = 0.0  # it is off until then

    def __post_init__(self) -> None:
        if not 0 <= self.ramp_s < self.cycle_s:
            raise InputError(f"a cycle of {self.cycle_s} s must be longer than its ramp of {self.ramp_s} s")

    def level(self, end_s: Reals, tick_s: float, site: Chance, name: str) -> Reals:
        """The level during the ticks that end at `end_s`."""
        chance = site / "switching" / (self.group or name)
        cycles = end_s / self.cycle_s + (chance / "offset").uniform(ORIGIN)[0]
        on = np.zeros(end_s.shape)
        for cycle in (np.floor(cycles) - 1, np.floor(cycles)):  # a ramp may run into the next cycle
            moments = SWITCHING_SPAN * chance.uniform(cycle.astype(np.int64), np.arange(2)) + (0, 0.5)
            done = _progress(((cycles - cycle)[:, None] - moments) * self.cycle_s, self.ramp_s, tick_s)
            on += done[:, 0] - done[:, 1]
        return (self.low + (1 - self.low) * on) * _progress(end_s - self.from_s, 0, tick_s)


Schedule = Timetable | Cycling

ALWAYS = Timetable()


def _progress(since_s: Reals, ramp_s: float, tick_s: float) -> Reals:
    """How much of a change has happened. The tick that holds a sudden one sees a part of it."""
    return np.clip(since_s / max(ramp_s, tick_s), 0, 1)
