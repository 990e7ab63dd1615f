"""Plays a simulation against the clock, for `harmd simulate` or as a source inside the daemon."""

import asyncio
import math
import time
from collections.abc import AsyncIterator, Collection

from harmd.config.simulator import SimulatorSettings
from harmd.core.errors import InputError
from harmd.core.frames import Frames
from harmd.simulator.simulation import Simulation
from harmd.simulator.substation import DEFAULT_SITE, Substation
from harmd.sources.contract import Inlet

# In fast time, readings go out at most this much at once, so that no meter runs far ahead of the others.
LONGEST_BATCH_S = 60.0


class Playback:
    """Gives out each reading when its time comes. If the taker falls behind, none is skipped."""

    def __init__(
        self,
        settings: SimulatorSettings,
        substation: Substation = DEFAULT_SITE,
        longest_batch_s: float = LONGEST_BATCH_S,
    ) -> None:
        period_s = substation.period_s
        start = settings.start.timestamp() if settings.start else time.time() // period_s * period_s
        self.simulation = Simulation(substation, settings.seed, start)
        self.speed, self._longest_batch_s = settings.speed, longest_batch_s
        self._from_present = settings.start is None
        self._began: float | None = None  # on the monotonic clock
        self._played = 0  # readings

    async def play(self, until_s: float = math.inf) -> AsyncIterator[list[Frames]]:
        """Batches for all meters, up to `until_s` from the start. A later call carries on from this one."""
        period_s = self.simulation.substation.period_s
        if self._began is None:
            in_step = self._from_present and self.speed == 1  # so that stamps agree with the wall clock
            self._began = time.monotonic() - (time.time() - self.simulation.start if in_step else 0)
        while (next_s := (self._played + 1) * period_s) <= until_s + 1e-6:
            await asyncio.sleep(max(0, self._began + next_s / self.speed - time.monotonic()))
            due_s = min((time.monotonic() - self._began) * self.speed, until_s)
            played_s = self._played * period_s
            self._played += max(1, int(min(due_s - played_s, self._longest_batch_s) / period_s))
            yield self.simulation.frames(self._played * period_s, played_s)


class SimulatorSource:
    """Gives the readings of the named meters, or of all. `simulation` holds the truth behind them."""

    name = "simulator"

    def __init__(
        self,
        settings: SimulatorSettings,
        meters: Collection[str] | None = None,
        substation: Substation = DEFAULT_SITE,
    ) -> None:
        known = [meter.name for meter in substation.meters]
        self._meters = set(known if meters is None else meters)
        if strangers := sorted(self._meters.difference(known)):
            raise InputError(
                f'meter "{strangers[0]}" has source = "simulator", but the simulated substation has no such '
                f"meter. Name it one of: {', '.join(known)}."
            )
        self._settings = settings
        self._playback = Playback(settings, substation)
        self.simulation = self._playback.simulation

    def adapt_to(self, wanted: "SimulatorSource") -> bool:
        if is_same_simulation := wanted._settings == self._settings:
            self._meters = wanted._meters
        return is_same_simulation

    async def run(self, inlet: Inlet) -> None:
        async for batches in self._playback.play():
            for frames in batches:
                if frames.meter in self._meters:
                    inlet.accept(frames)
            await inlet.room()
