"""A phase's spectrum, reduced to the few sums that the indices need.

Every figure is limited to the orders that the meter gives. NaN is "cannot be told", and passes through the
formulas of this package. They work on plain floats, which is faster than arrays of three.
"""

import math
from typing import NamedTuple

import numpy as np

from harmd.engine.arrays import Reals
from harmd.engine.spectrum import Spectrum


class Content(NamedTuple):
    """Rms values and mean powers. `1` is the fundamental, and `h` all harmonics together."""

    v1_v: float
    i1_a: float
    p1_w: float
    q1_var: float
    vh_v: float
    ih_a: float
    ph_w: float
    eddy_a: float  # the root of the sum of (h I)^2 over the harmonics
    triplen_v: float


def contents(spectrum: Spectrum) -> list[Content]:
    """One for each phase."""
    orders, v, i, power = spectrum.orders, spectrum.v_rms, spectrum.i_rms, spectrum.power
    first = int(orders[0] == 1)
    table = np.full((len(Content._fields), len(v)), np.nan)
    if first:
        table[:4] = v[:, 0], i[:, 0], power[:, 0].real, power[:, 0].imag
    terms = np.array([v * v, i * i, power.real, (orders * i) ** 2, (v * (orders % 3 == 0)) ** 2])
    table[4:] = total(terms[..., first:])
    table[[4, 5, 7, 8]] **= 0.5
    return [Content(*values) for values in table.T.tolist()]


def total(values: Reals) -> Reals:
    """The sum along the last axis of what was measured, or NaN if nothing was."""
    given = ~np.isnan(values)
    return np.where(given.any(axis=-1), values.sum(axis=-1, where=given), np.nan)


def number(value: float) -> float | None:
    """As a row holds it."""
    return float(value) if math.isfinite(value) else None


def ratio(above: float, below: float) -> float:
    return above / below if below else math.nan


def remainder(whole: float, part: float) -> float:
    """The other side of a right triangle. Rounding can make `part` a shade the larger."""
    square = whole * whole - part * part
    return 0.0 if square < 0 else math.sqrt(square)
