"""The coordinates in which a bus's network is nearly diagonal.

With angles these are the symmetrical components (zero and alpha on a split-phase service). Without angles
the phases cannot be combined, so each phase stands for the order's natural sequence.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from harmd.core.arrays import Ints, Mask, Phasors
from harmd.core.site import Wiring

_A = np.exp(2j * np.pi / 3)
_COMPONENTS: dict[Wiring, dict[str, list[complex]]] = {  # each one's pattern over the phases
    "4-wire": {"positive": [1, _A**2, _A], "negative": [1, _A, _A**2], "zero": [1, 1, 1]},
    "3-wire": {"positive": [1, _A**2, _A], "negative": [1, _A, _A**2]},
    "split-phase": {"alpha": [1, -1], "zero": [1, 1]},
    "1-phase": {"L1": [1]},
}


@dataclass(frozen=True)
class SequenceNetwork:
    """Components that meet the same impedance: those between the lines, or the one through the neutral."""

    neutral: bool
    components: slice


@dataclass(frozen=True, eq=False)
class Basis:
    wiring: Wiring
    angles: bool
    to_phases: Phasors  # [phase, component]
    to_components: Phasors  # [component, phase]
    networks: tuple[SequenceNetwork, ...]

    @property
    def size(self) -> int:
        return len(self.to_components)

    def natural(self, order: int) -> str:
        """The component in which a balanced load puts this order."""
        if self.wiring == "1-phase":
            return "L1"
        if self.wiring == "split-phase":
            return "alpha" if order % 2 else "zero"
        return ("zero" if self.wiring == "4-wire" else "positive", "positive", "negative")[order % 3]

    def natural_places(self, orders: Ints) -> Ints:
        """Where each order's natural sequence lies among the components. Without angles, L1 stands for it."""
        names = list(_COMPONENTS[self.wiring])
        return np.array(
            [names.index(self.natural(order)) * self.angles for order in orders.tolist()], np.int64
        )

    def labels(self, order: int) -> list[str]:
        """The components under which an order is reported."""
        return list(_COMPONENTS[self.wiring]) if self.angles else [self.natural(order)]

    def carries(self, network: SequenceNetwork, orders: Ints) -> Mask:
        """The orders for which the network is estimated."""
        if self.angles:
            return np.ones(len(orders), bool)
        return np.array([(self.natural(order) == "zero") == network.neutral for order in orders], bool)


@cache
def basis_for(wiring: Wiring, angles: bool) -> Basis:
    patterns = np.array(list(_COMPONENTS[wiring].values()), np.complex128)
    count, phases = patterns.shape
    has_neutral = "zero" in _COMPONENTS[wiring]
    if angles:
        networks = (
            SequenceNetwork(False, slice(0, count - has_neutral)),
            SequenceNetwork(True, slice(count - 1, count)),
        )
        return Basis(wiring, True, patterns.T, patterns.conj() / phases, networks[: 1 + has_neutral])
    same = np.eye(phases, dtype=np.complex128)
    networks = SequenceNetwork(False, slice(0, phases)), SequenceNetwork(True, slice(0, phases))
    return Basis(wiring, False, same, same, networks[: 1 + has_neutral])
