"""The terms of a customer's admittance, within and across orders: theory.md, equation 5.1.

    I_h = sum over terms t of u_ht level_t x_ht(V) - J_h

The unknowns u are complex. Each x is one order's voltage or its conjugate, and each level is something that
the meter shows at every moment, so the admittance follows the load without waiting for a new estimate.

P and Q do not relate the orders' angles. But a bridge's answers and its emission come from the same pulses,
so each order's angles are then counted from the party's own emission at that order (equation 5.9).
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from harmd.core.arrays import TINY, Array, Ints, Phasors, Reals
from harmd.core.bridge import Bridge, response
from harmd.core.components import Basis

DRIVING_ORDERS = 3, 5, 7, 11, 13  # most of the distortion, so only they reach other orders
MARKER_ORDER = 5  # every diode bridge emits it, in proportion to its admittance: see `rectifiers`
TYPICAL_DRIVE = Bridge(3, reactance=0.06, choke=0.03, susceptance=10)  # a reactor and its transformer
DRIVE_FIFTH = 0.3  # of such a drive's fundamental current
# A bridge that carries order h emits at least FAINTEST (5 / h)^FALL of its 5th: so do all of `rectifiers`.
FAINTEST, FALL = 0.3, 2.5
SOURCE_PASSES = 2  # each cuts the error of the emission's angle to a half or less

# These multiply the order's own voltage by 1, the switched capacitors, the active load and |J5| / V1.
FIXED, BANK, LOAD, RECTIFIER = range(4)
OWN = slice(0, 4)
CANCELLED = 4  # a typical drive's coupling, by the active load: bridges whose emission something cancels
DIRECT = slice(5, 5 + len(DRIVING_ORDERS))  # another order's voltage, by |J5| / V1
MIRRORED = slice(DIRECT.stop, DIRECT.stop + len(DRIVING_ORDERS))  # any order's conjugate, likewise
COUPLING = slice(CANCELLED, MIRRORED.stop)
TERMS = MIRRORED.stop


def behind_dy(orders: Ints) -> Reals:
    """The sign that a Dy transformer gives each order, against the fundamental. It stops the triplens."""
    return np.where(orders % 3 == 0, 0.0, np.where(np.isin(orders % 12, (5, 7)), -1.0, 1.0))


@dataclass(frozen=True, eq=False)
class Terms:
    """For one set of orders. Voltages are [..., order], each in its natural sequence."""

    orders: Ints
    natural: Ints  # [order]: that sequence's place among the components
    matrix: Phasors  # [order, term, real and imaginary part of each order's voltage]: gives x
    marker: int | None  # the place of MARKER_ORDER
    drive_s: Phasors  # [order]: the typical drive's own admittance, per unit
    angles: bool
    unseen: Reals  # [order, order of V]: without angles, the squares of the CANCELLED coupling, which x lacks

    def of(self, voltage: Phasors) -> Phasors:
        """[..., order, term]: the x."""
        parts = np.ascontiguousarray(voltage, np.complex128).view(np.float64)
        flat: Phasors = parts @ self.matrix.reshape(-1, parts.shape[-1]).T
        return flat.reshape(*voltage.shape, TERMS)

    def in_natural(self, values: Array) -> Array:
        """From [..., order, component] to [..., order]. Without angles, the phases' mean stands for it."""
        if not self.angles:
            return np.asarray(values.sum(axis=-1) / values.shape[-1])
        picked: Array = values[..., np.arange(len(self.orders)), self.natural]
        return picked

    def operator(self, weights: Phasors) -> Reals:
        """The real matrix from V to the sum of these [..., order, term] times x."""
        rows = (weights[..., None, :] @ self.matrix)[..., 0, :]
        stacked = np.stack([rows.real, rows.imag], axis=-2)
        return stacked.reshape(*rows.shape[:-2], 2 * len(self.orders), -1)

    def source(
        self, unknowns: Phasors, levels: Reals, voltage: Phasors, rest_a: Phasors, v1: Reals
    ) -> Phasors:
        """The 5th that a party draws from a clean supply, per volt of fundamental: theory.md, equation 5.2.

        `levels` are [..., term] with no rectifier, and `rest_a` is [..., order]: I less its ordinary load's.
        """
        if self.marker is None:
            return np.zeros(np.shape(v1), np.complex128)
        answers = unknowns[self.marker] * self.of(voltage)[..., self.marker, :]
        drawn = (rest_a[..., self.marker] - (answers * levels).sum(axis=-1)) / v1
        answer = answers @ BY_RECTIFIER / v1
        # The source s solves s = drawn - |s| answer, which is a quadratic in |s|. A bridge's answer is a
        # fraction of its emission; holding it to a half keeps the root single.
        answer = answer / np.maximum(2 * np.abs(answer), 1)
        along, room = (drawn * answer.conj()).real, 1 - np.abs(answer) ** 2
        size = (np.sqrt(along**2 + room * np.abs(drawn) ** 2) - along) / room
        return np.asarray(drawn - size * answer)

    def sources(
        self, unknowns: Phasors, levels: Reals, voltage: Phasors, rest_a: Phasors, v1: Reals
    ) -> Phasors:
        """[..., order]: as `source`, but without angles, and so at every order against its own voltage."""
        answers = unknowns * self.of(voltage) / v1[..., None, None]
        source = drawn = rest_a / v1[..., None] - (answers * levels[..., None, :]).sum(axis=-1)
        for _ in range(0 if self.marker is None else SOURCE_PASSES):
            answer = np.abs(source[..., self.marker, None]) * ((answers * self.turns(source)) @ BY_RECTIFIER)
            source = drawn - answer / np.maximum(2 * np.abs(answer) / (np.abs(drawn) + TINY), 1)
        return np.asarray(source)

    def turns(self, source: Phasors) -> Phasors:
        """[..., order, term]: what multiplies x, for a party with these `sources`: equation 5.9.

        An order that it hardly emits is not carried by its bridges, and takes less part.
        """
        turns = np.ones((*source.shape, TERMS), np.complex128)
        if self.marker is not None:
            least = np.abs(source[..., self.marker, None]) * FAINTEST * (MARKER_ORDER / self.orders) ** FALL
            way = source / (np.maximum(np.abs(source), least) + TINY)
            driving = (way @ np.equal.outer(self.orders, DRIVING_ORDERS))[..., None, :]
            turns[..., DIRECT] = way[..., None] * driving.conj()
            turns[..., MIRRORED] = way[..., None] * driving
        return turns


_PLACES = np.arange(TERMS)
BY_RECTIFIER = ((_PLACES == RECTIFIER) | (DIRECT.start <= _PLACES)).astype(np.float64)
BY_LOAD = np.isin(_PLACES, (LOAD, CANCELLED)).astype(np.float64)


def plain_levels(bank_s: Reals, load_s: Phasors) -> Reals:
    """[..., term]: the levels, with no rectifier. Those of a source s are |s| times BY_RECTIFIER more."""
    levels = np.multiply.outer(np.abs(np.real(load_s)), BY_LOAD)
    levels[..., FIXED], levels[..., BANK] = 1, bank_s
    return levels


def terms_for(basis: Basis, orders: Ints) -> Terms:
    return _terms(basis, tuple(orders.tolist()))


@lru_cache(maxsize=64)
def _terms(basis: Basis, listed: tuple[int, ...]) -> Terms:
    orders, count = np.array(listed, np.int64), len(listed)
    coupled = (orders % 2 == 1) & ((orders % 3 != 0) | (basis.wiring != "3-wire"))
    both = coupled[:, None] & coupled
    others = both & ~np.eye(count, dtype=bool)
    direct, mirrored = np.zeros((2, count, TERMS, count), np.complex128)
    direct[:, OWN] = np.eye(count)[:, None]
    is_driving = np.equal.outer(DRIVING_ORDERS, orders)
    direct[:, DIRECT], mirrored[:, MIRRORED] = others[:, None] * is_driving, both[:, None] * is_driving
    # Only what a Dy transformer leaves unchanged adds up over twelve pulses.
    drive, kept = response(TYPICAL_DRIVE, orders), np.outer(behind_dy(orders), behind_dy(orders)) > 0
    direct[:, CANCELLED], mirrored[:, CANCELLED] = drive.direct * others * kept, drive.mirrored * both * kept
    unseen = (np.abs(direct[:, CANCELLED]) ** 2 + np.abs(mirrored[:, CANCELLED]) ** 2) * (not basis.angles)
    if not basis.angles:  # what is cancelled leaves no emission to count angles from
        direct[:, CANCELLED] = mirrored[:, CANCELLED] = 0
    matrix = np.stack([direct + mirrored, 1j * (direct - mirrored)], axis=-1).reshape(count, TERMS, 2 * count)
    marker = listed.index(MARKER_ORDER) if MARKER_ORDER in listed else None
    return Terms(
        orders, basis.natural_places(orders), matrix, marker, drive.direct.diagonal(), basis.angles, unseen
    )
