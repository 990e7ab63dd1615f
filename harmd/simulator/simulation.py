"""The simulator's front door.

simulation = Simulation(seed=3)
engine = Engine([simulation.bus])
for frames in simulation.frames(3600):
    engine.feed(frames)
simulation.truth(simulation.start + 3600).share_pct("stadium", 5)
"""

import math
from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from harmd.engine.arrays import Ints, Mask
from harmd.engine.frames import Frames
from harmd.engine.windows import WINDOW_S
from harmd.errors import InputError
from harmd.simulator.chance import Chance
from harmd.simulator.circuit import Circuit, Solution
from harmd.simulator.metering import Instrument
from harmd.simulator.stadium import STADIUM
from harmd.simulator.substation import Substation
from harmd.simulator.truth import Truth, superpose

START = 1_767_592_800.0  # 2026-01-05T06:00:00Z
# The circuit is always solved in the same blocks, so that not even rounding depends on what was asked for.
BLOCK_TICKS = 200


class Simulation:
    """A substation's readings and truth, for any span, in any order, in bounded memory.

    The seed decides everything; `start` only dates it.
    """

    def __init__(self, substation: Substation = STADIUM, seed: int = 1, start: float = START) -> None:
        self.substation, self.start, self.bus = substation, start, substation.bus
        chance = Chance(str(seed))
        self._circuit = Circuit(substation, chance)
        self._instruments = [
            Instrument(substation, number, party.meter, chance)
            for number, party in enumerate(substation.parties)
            if party.meter
        ]
        self._block_readings = max(1, BLOCK_TICKS // substation.ticks_per_reading)
        self._block_ticks = self._block_readings * substation.ticks_per_reading
        self._solution = lru_cache(maxsize=2)(self._solve)
        self._readings = lru_cache(maxsize=1)(self._read)

    def frames(self, until_s: float, after_s: float = 0.0) -> list[Frames]:
        """One batch for each meter that has readings ending in (after_s, until_s], counted from the start."""
        batches: dict[str, list[Frames]] = {}
        for frames in self.stream(until_s, after_s):
            batches.setdefault(frames.meter, []).append(frames)
        return [Frames.join(batch) for batch in batches.values()]

    def stream(self, until_s: float, after_s: float = 0.0) -> Iterator[Frames]:
        """The same readings in small batches, with the meters taking turns."""
        after, until = (_whole(time_s, self.substation.period_s) for time_s in (after_s, until_s))
        for block in _blocks(after, until, self._block_readings):
            for numbers, frames in self._readings(block):
                if (chosen := (numbers > after) & (numbers <= until)).any():
                    yield frames[chosen]

    def truth(self, time: float, length_s: float = WINDOW_S) -> Truth:
        """The window that ends at `time`, in seconds since 1970 as on the engine's results."""
        truth = superpose(self.substation, time, self._window(time - self.start, length_s))
        if truth is None:
            raise InputError(f"no truth at {time:.0f}: the window is before the start, or all of it is a dip")
        return truth

    def _window(self, end_s: float, length_s: float) -> Iterator[tuple[Solution, Mask]]:
        after, until = (_whole(time_s, self.substation.tick_s) for time_s in (end_s - length_s, end_s))
        for block in _blocks(after, until, self._block_ticks):
            solution = self._solution(block)
            yield solution, (solution.ticks > after) & (solution.ticks <= until)

    def _solve(self, block: int) -> Solution:
        return self._circuit.solve(block * self._block_ticks + np.arange(1, self._block_ticks + 1))

    def _read(self, block: int) -> list[tuple[Ints, Frames]]:
        return [instrument.read(self._solution(block), self.start) for instrument in self._instruments]


def _whole(time_s: float, step_s: float) -> int:
    """The steps that have ended, allowing for the rounding in a time since 1970."""
    return max(0, math.floor((time_s + 1e-5) / step_s))


def _blocks(after: int, until: int, size: int) -> range:
    return range(after // size, math.ceil(until / size))
