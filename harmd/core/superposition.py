"""The model for phasors in hand: a party's equivalent from two states, and a bus from its equivalents.

Every current flows from the bus into its party, the utility included, so V = E + Z I. Values are complex rms
phasors of one order and one phase or component. Arrays broadcast, and each element is a separate problem.

The two-state method and the current that a party drives into the others (equation 4.28) follow S. Kasemuana
Matototo, "Assessing the contribution of harmonics at the point of common coupling in networks" (DPhil thesis,
University of Johannesburg, 2020).
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from harmd.core.arrays import Mask, Phasors, Reals
from harmd.core.errors import InputError

ROUNDING = 1e-9  # a difference below this fraction of its terms is arithmetic, not measurement
LEAST_TOTAL_ADMITTANCE = 0.01  # of the sum of their sizes; below it, an error of 1 % can be the whole total


class Equivalent(NamedTuple):
    """A party as a source behind an impedance: V = E + Z I."""

    z_ohm: complex | Phasors
    e_v: complex | Phasors


class Part(NamedTuple):
    """What one party's source does to the bus."""

    voltage_v: complex | Phasors  # the bus voltage that it alone would cause
    current_a: complex | Phasors  # what it alone would drive into all the others
    share_pct: float | Reals  # the projection of its voltage on the bus voltage


def two_state_thevenin(v_a: ArrayLike, i_a: ArrayLike, v_b: ArrayLike, i_b: ArrayLike) -> Equivalent:
    """The equivalent of a party that stayed still while somebody else took the bus from state A to B."""
    v0, i0, v1, i1 = _phasors([("v_a", v_a), ("i_a", i_a), ("v_b", v_b), ("i_b", i_b)])
    _refuse(
        np.abs(i1 - i0) <= ROUNDING * np.maximum(np.abs(i0), np.abs(i1)),
        "the current is the same in states A and B",
        "Z = dV / dI has no value. Take the states from either side of a step made by another party",
    )
    z_ohm = (v1 - v0) / (i1 - i0)
    return Equivalent(z_ohm, v0 - z_ohm * i0)


def superpose(parties: Mapping[str, Equivalent]) -> dict[str, Part]:
    """Each party's part in the voltage of the bus that they make up together. The shares sum to 100."""
    if not parties:
        raise InputError("there are no parties: give the equivalent of each one on the bus, by name")
    values = _phasors(
        [
            (f'party "{name}": {field}', value)
            for name, equivalent in parties.items()
            for field, value in zip(Equivalent._fields, equivalent, strict=True)
        ]
    )
    z_ohm, e_v = values[0::2], values[1::2]
    for name, z in zip(parties, z_ohm, strict=True):
        _refuse(z == 0, f'party "{name}": z_ohm is zero', "it alone would set the bus. Give its impedance")
    admittance = 1 / z_ohm
    total = _total_admittance(admittance)
    voltage = e_v * (admittance / total)
    bus = voltage.sum(axis=0)
    _refuse(
        np.abs(bus) <= ROUNDING * np.abs(voltage).sum(axis=0),
        "the bus voltage is zero",
        "there is nothing to share, as the sources are zero or cancel. Leave this order out",
    )
    current = voltage * (total - admittance)
    return dict(zip(parties, map(Part, voltage, current, 100 * (voltage / bus).real), strict=True))


def _total_admittance(admittance: Phasors) -> Phasors:
    """The sum over parties, unless it is lost in their errors.

    No real party has a negative conductance, so any that is given shows how large the errors are at least.
    """
    total: Phasors = admittance.sum(axis=0)
    impossible = np.maximum(-admittance.real, 0).sum(axis=0)
    _refuse(
        np.abs(total) <= np.maximum(LEAST_TOTAL_ADMITTANCE * np.abs(admittance).sum(axis=0), impossible),
        "the admittances sum to zero, to within their errors",
        "superposition divides by that sum. One load step applied to every party always does this, as the "
        "currents sum to zero before and after it. A load step measures only the parties whose load stayed "
        "steady, so measure the one that stepped with another's step. If this is a true resonance, include "
        "its losses",
    )
    return total


def _phasors(named: list[tuple[str, ArrayLike]]) -> Phasors:
    """The values, checked, broadcast to one shape and stacked."""
    arrays = []
    for name, value in named:
        try:
            arrays.append(np.asarray(value, np.complex128))
        except (TypeError, ValueError):
            raise InputError(f"{name} must be a complex number, or an array of them") from None
        _refuse(~np.isfinite(arrays[-1]), f"{name} is not finite", "leave out what was not measured")
    try:
        return np.stack(np.broadcast_arrays(*arrays))
    except ValueError:
        shapes = ", ".join(f"{name} {array.shape}" for (name, _), array in zip(named, arrays, strict=True))
        raise InputError(f"the shapes do not broadcast together: {shapes}") from None


def _refuse(faulty: Mask, fault: str, advice: str) -> None:
    if faulty.any():
        place = f" (at index {np.argwhere(faulty)[0].tolist()})" if faulty.ndim else ""
        raise InputError(f"{fault}{place}: {advice}")
