"""What the limits need to know of the supply: its impedance at each order, and its short-circuit current."""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from harmd.engine.arrays import Phasors, Reals
from harmd.engine.components import basis_for
from harmd.engine.frames import HIGHEST_ORDER
from harmd.engine.results import Thevenin
from harmd.engine.roster import Roster
from harmd.engine.site import Bus
from harmd.engine.windows import WINDOW_S
from harmd.quality.limits.standard import ORDERS

SCALING_DOUBT = 0.15  # of Isc from a harmonic's impedance: a supply is only roughly an inductance
HIGHEST_SCALED_ORDER = 7  # above it, the network's capacitance tells too much


class Current(NamedTuple):
    """A current, how far it may be off as a fraction, and where it came from."""

    amperes: float
    doubt: float
    basis: str


@dataclass(frozen=True)
class Supply:
    """Arrays are [window, order], for the order's natural sequence. NaN where it was never measured."""

    z_ohm: Phasors
    doubt: Reals  # the 95 % radius, as a fraction


def utilities(bus: Bus) -> list[str]:
    return [party.name for party in Roster(bus, {}).parties if party.role == "utility"]


def measured_supply(rows: Iterable[Thevenin], bus: Bus, start: float, windows: int) -> Supply:
    """The utilities' `rows` in parallel. A window takes the next measurement, or else the last."""
    basis, groups = basis_for(bus.wiring, True), defaultdict(list)
    for row in rows:
        if row.order <= HIGHEST_ORDER and row.component == basis.natural(row.order):
            groups[row.time, row.order].append(row)
    z_ohm = np.full((windows, len(ORDERS)), np.nan, np.complex128)
    doubt, filled = np.full(z_ohm.shape, np.nan), dict[int, int]()
    for (time, order), group in sorted(groups.items()):
        parts = [(complex(row.r_ohm or 0, row.x_ohm or 0), row.z_err_ohm or 0.0) for row in group]
        if all(row.status == "measured" for row in group) and (total := sum(1 / z for z, _ in parts)):
            first, filled[order] = filled.get(order, 0), round((time - start) / WINDOW_S)
            z_ohm[first:, order] = 1 / total
            doubt[first:, order] = sum(error / abs(z) ** 2 for z, error in parts) / abs(total)
    return Supply(z_ohm, doubt)


def short_circuit(bus: Bus, supply: Supply) -> Current | None:
    if bus.fault_level_mva:
        return Current(1e6 * bus.fault_level_mva / bus.phases / bus.phase_voltage_v, 0, "fault_level_mva")
    basis, found = basis_for(bus.wiring, True), []
    for order in range(1, HIGHEST_SCALED_ORDER + 1):
        z = supply.z_ohm[:, order]
        if basis.natural(order) != "zero" and (z.imag > 0).all():
            amperes = bus.phase_voltage_v / np.hypot(z.real / math.sqrt(order), z.imag / order)
            doubt = float(np.median(supply.doubt[:, order])) + SCALING_DOUBT * (order > 1)
            found.append(
                Current(float(np.median(amperes)), doubt, f"the supply's impedance at order {order}")
            )
    if not found:
        return None
    best = min(found, key=lambda figure: figure.doubt)
    apart = max(abs(figure.amperes / best.amperes - 1) - figure.doubt for figure in found)
    return best._replace(doubt=max(best.doubt, apart))  # orders that disagree show a resonance
