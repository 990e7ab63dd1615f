"""The parties of a bus as the engine counts them: the metered ones, then the remainder.

The remainder is whatever Kirchhoff's law leaves over. It is the party `unmetered` where an incomer is
metered, and otherwise the upstream network, which the data call `utility`.
"""

from collections.abc import Mapping

import numpy as np

from harmd.core.arrays import Ints, Reals
from harmd.core.site import UNMETERED, Accuracy, Bus, Party


class Roster:
    def __init__(self, bus: Bus, accuracy: Mapping[str, Accuracy]) -> None:
        self.bus = bus
        self.meters = [party.meter for party in bus.parties]
        self.parties = [*bus.parties, _remainder(bus)]
        self.names = [party.name for party in self.parties]
        self.is_utility = np.array([party.role == "utility" for party in self.parties])
        # Inside the engine every current flows from the bus into the party.
        self.polarity = np.where(self.is_utility[:-1], -1.0, 1.0)
        self.has_cross_check = not self.is_utility[-1] and not self.is_utility[:-1].all()  # by Kirchhoff
        limits = [accuracy.get(meter, Accuracy()) for meter in self.meters]
        self.gain_sd = np.array([limit.magnitude_pct for limit in limits]) / 100 / 2
        self.angle_sd_rad = np.radians([limit.angle_deg for limit in limits]) / 2

    def ratio_sd(self, orders: Ints) -> Reals:
        """[party, order]: the sensors' relative error in V / I. The remainder has the worst meter's."""
        metered = np.hypot(self.gain_sd[:, None], np.outer(self.angle_sd_rad, orders))
        return np.vstack([metered, metered.max(axis=0)])

    def __len__(self) -> int:
        return len(self.parties)


def _remainder(bus: Bus) -> Party:
    return Party(
        name=bus.upstream or UNMETERED, role="utility" if bus.upstream else "customer", meter=UNMETERED
    )
