"""The right answers, from the circuit itself.

The voltage that a party alone would cause is V_k = J_k / sum(Y), tick by tick. Its share of a window is
sum Re(V_k V*) / sum |V|^2. Ticks that hold a dip are left out.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from harmd.engine.arrays import Mask, Phasors, Reals
from harmd.engine.frames import PHASES
from harmd.engine.results import ALL_PHASES, THD
from harmd.simulator.circuit import COMPONENTS, Solution, to_phases
from harmd.simulator.substation import Substation

# Below this an order holds only rounding errors, and has no shares.
SILENT_V = 1e-9


@dataclass(frozen=True)
class Truth:
    """One window. Parties, orders, phases and components are named as in the engine's results."""

    time: float
    parties: tuple[str, ...]
    orders: tuple[int, ...]
    projection: Reals  # the mean of Re(V_k V*), by [party, phase, order]
    voltage_squared: Reals  # of |V_k|^2
    current_squared: Reals  # of |J_k (1 - Y_k / sum(Y))|^2
    admittance: Phasors  # of Y_k, by [party, component, order]
    last_admittance: Phasors  # as the window ends

    def share_pct(self, party: str, order: int | str = THD, phase: str = ALL_PHASES) -> float:
        """NaN at an order where the bus has no voltage."""
        whole = self._pick(self.projection.sum(axis=0), order, phase)
        part = self._pick(self.projection[self.parties.index(party)], order, phase)
        return 100 * part / whole if whole > SILENT_V**2 else float("nan")

    def voltage_v(self, party: str, order: int | str = THD, phase: str = ALL_PHASES) -> float:
        """The rms that the party alone would cause."""
        return float(np.sqrt(self._pick(self.voltage_squared[self.parties.index(party)], order, phase)))

    def current_a(self, party: str, order: int | str = THD, phase: str = ALL_PHASES) -> float:
        """The rms that the party drives into the others."""
        return float(np.sqrt(self._pick(self.current_squared[self.parties.index(party)], order, phase)))

    def level_pct(self, order: int | str = THD, phase: str = ALL_PHASES) -> float:
        """The bus voltage, in percent of the fundamental."""
        squared = self.projection.sum(axis=0)
        return 100 * float(np.sqrt(max(self._pick(squared, order, phase), 0) / self._pick(squared, 1, phase)))

    def impedance_ohm(
        self, party: str, order: int, component: str | None = None, *, at_end: bool = False
    ) -> complex:
        """From the window's mean admittance, or its last; by default in the order's natural sequence."""
        admittance = (self.last_admittance if at_end else self.admittance)[self.parties.index(party)]
        index = 0 if len(admittance) == 1 else COMPONENTS.index(component or COMPONENTS[(order - 1) % 3])
        siemens = complex(admittance[index, self.orders.index(order)])
        return 1 / siemens if siemens else complex("inf")

    def _pick(self, squares: Reals, order: int | str, phase: str) -> float:
        by_order = squares.mean(axis=0) if phase == ALL_PHASES else squares[PHASES.index(phase)]
        return float(by_order[1:].sum() if order == THD else by_order[self.orders.index(int(order))])


def superpose(substation: Substation, time: float, parts: Iterable[tuple[Solution, Mask]]) -> Truth | None:
    """The truth over the chosen ticks of each solution; None if dips leave nothing."""
    parties = tuple(dict.fromkeys(substation.seen_as))
    members = np.array([[seen == party for seen in substation.seen_as] for party in parties], np.complex128)
    shape = (len(parties), substation.bus.phases, len(substation.orders))
    sums, admittance_sum, ticks = np.zeros((3, *shape)), np.zeros(shape, np.complex128), 0
    for solution, chosen in parts:
        if not (used := chosen & ~solution.dipped).any():
            continue
        admittance = np.einsum("kp,p...->k...", members, solution.admittance[:, used])
        source = np.einsum("kp,p...->k...", members, solution.source[:, used])
        own = source / admittance.sum(axis=0)
        voltage, current = to_phases(own), to_phases(source - admittance * own)
        sums[0] += (voltage * voltage.sum(axis=0).conj()).real.sum(axis=1)
        sums[1] += (np.abs(voltage) ** 2).sum(axis=1)
        sums[2] += (np.abs(current) ** 2).sum(axis=1)
        admittance_sum += admittance.sum(axis=1)
        ticks += int(used.sum())
    if not ticks:
        return None
    means = sums / ticks
    return Truth(
        time,
        parties,
        substation.orders,
        means[0],
        means[1],
        means[2],
        admittance_sum / ticks,
        admittance[:, -1],
    )
