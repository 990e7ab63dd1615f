"""The simulated meters as a source inside the daemon."""

from collections.abc import Collection

from harmd.config.simulator import SimulatorSettings
from harmd.errors import InputError
from harmd.simulator.playback import Playback
from harmd.simulator.stadium import STADIUM
from harmd.simulator.substation import Substation
from harmd.sources.inlet import Inlet


class SimulatorSource:
    """Gives the readings of the named meters, or of all. `simulation` holds the truth behind them."""

    name = "simulator"

    def __init__(
        self,
        settings: SimulatorSettings,
        meters: Collection[str] | None = None,
        substation: Substation = STADIUM,
    ) -> None:
        known = [meter.name for meter in substation.meters]
        self._meters = set(known if meters is None else meters)
        if strangers := sorted(self._meters.difference(known)):
            raise InputError(
                f'meter "{strangers[0]}" has source = "simulator", but the simulated substation has no such '
                f"meter. Name it one of: {', '.join(known)}."
            )
        self._playback = Playback(settings, substation)
        self.simulation = self._playback.simulation

    async def run(self, inlet: Inlet) -> None:
        async for batches in self._playback.play():
            for frames in batches:
                if frames.meter in self._meters:
                    inlet.accept(frames)
            await inlet.room()
