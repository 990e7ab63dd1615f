"""The standards' definitions of distortion, unbalance and power, from a few sums over a spectrum.

- THD and TDD are as in IEEE 519, and the K-factor is IEEE C57.110's harmonic loss factor.
- Unbalance has the four definitions of Ojo (2022), chapter 4. IEC and CIGRE are the same quantity by two
  routes. NEMA's is up to 13 % below them for a small unbalance. IEEE's sees no angles, and counts zero
  sequence in.
- Powers are those of IEEE 1459, with the meter's signs. Apparent powers are products of the window's rms
  values, so a load that varies within it lowers the true power factor. The displacement factor is that of the
  mean P and Q, and does not fall.

Every figure is limited to the orders that the meter gives, so a distortion factor is a lower bound if it
leaves some out. The K-factor suffers most, as it weighs by h squared. NaN is "cannot be told", and passes
through the formulas. They work on plain floats, which is faster than arrays of three.
"""

import cmath
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from harmd.core.arrays import Reals
from harmd.core.spectrum import Spectrum

_A = cmath.exp(2j * math.pi / 3)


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


def thd_pct(harmonics_rms: float, fundamental_rms: float) -> float:
    return 100 * ratio(harmonics_rms, fundamental_rms)


def tdd_pct(harmonics_a: float, demand_a: float) -> float:
    """Against the maximum demand current IL. Unlike a current's THD, it does not swell at light load."""
    return 100 * ratio(harmonics_a, demand_a)


def k_factor(content: Content) -> float:
    """The sum of (h I)^2 over the sum of I^2, which is 1 for a sine."""
    return ratio(content.i1_a**2 + content.eddy_a**2, content.i1_a**2 + content.ih_a**2)


class Sequences(NamedTuple):
    positive: complex
    negative: complex
    zero: complex


def sequences(phasors: Sequence[complex]) -> Sequences:
    a, b, c = phasors
    return Sequences((a + _A * b + _A * _A * c) / 3, (a + _A * _A * b + _A * c) / 3, (a + b + c) / 3)


def line_voltages(phasors: Sequence[complex]) -> list[float]:
    a, b, c = phasors
    return [abs(a - b), abs(b - c), abs(c - a)]


def iec_pct(components: Sequences) -> float:
    return 100 * ratio(abs(components.negative), abs(components.positive))


def deviation_pct(magnitudes: Sequence[float]) -> float:
    """The largest deviation from the mean: NEMA's of line voltages, and IEEE's of phase voltages."""
    mean = sum(magnitudes) / len(magnitudes)
    return 100 * ratio(max(abs(value - mean) for value in magnitudes), mean)


def cigre_pct(lines_v: Sequence[float]) -> float:
    beta = ratio(sum(v**4 for v in lines_v), sum(v**2 for v in lines_v) ** 2)
    if math.isnan(beta):
        return beta
    root = math.sqrt(min(max(3 - 6 * beta, 0), 1))
    return 100 * math.sqrt((1 - root) / (1 + root))


class Powers(NamedTuple):
    p_w: float
    p1_w: float
    ph_w: float
    q1_var: float
    s_va: float
    s1_va: float
    sn_va: float  # all that is not fundamental
    sh_va: float
    di_var: float  # current distortion power
    dv_var: float
    n_var: float  # non-active power
    power_factor: float
    displacement_factor: float


def powers(content: Content, phases: int = 1) -> Powers:
    """Of one phase, or of several from their `effective` content."""
    v1, i1, p1, q1, vh, ih, ph = content[:7]
    s1, di, dv, sh = phases * v1 * i1, phases * v1 * ih, phases * vh * i1, phases * vh * ih
    sn = math.hypot(di, dv, sh)
    p, s = p1 + ph, math.hypot(s1, sn)
    return Powers(
        p, p1, ph, q1, s, s1, sn, sh, di, dv, remainder(s, p), ratio(p, s), ratio(p1, math.hypot(p1, q1))
    )


def together(phases: Sequence[Content]) -> Content:
    """The rms over the phases, with their powers added."""
    v1, i1, p1, q1, vh, ih, ph, eddy, triplen = zip(*phases, strict=True)
    v1_v, i1_a, vh_v, ih_a, eddy_a, triplen_v = (
        math.hypot(*values) / math.sqrt(len(phases)) for values in (v1, i1, vh, ih, eddy, triplen)
    )
    return Content(v1_v, i1_a, sum(p1), sum(q1), vh_v, ih_a, sum(ph), eddy_a, triplen_v)


def effective(mean: Content, zero_v: float, neutral1_a: float, neutral_h_a: float) -> Content:
    """Ve and Ie of four wires, from the phases `together`, with a neutral as resistive as a line.

    Zero-sequence voltage counts half. A spectrum has no angles between the phases' harmonics, so the triplens
    are taken to be that part of them, as they are on a balanced bus.
    """
    return mean._replace(
        v1_v=remainder(mean.v1_v, zero_v / math.sqrt(2)),
        vh_v=remainder(mean.vh_v, mean.triplen_v / math.sqrt(2)),
        i1_a=math.hypot(mean.i1_a, neutral1_a / math.sqrt(3)),
        ih_a=math.hypot(mean.ih_a, neutral_h_a / math.sqrt(3)),
    )


def positive_and_unbalanced(v: Sequences, i: Sequences, has_neutral: bool) -> tuple[float, float, float]:
    """P1+, Q1+ and SU1. All are of the mean phasors, or a varying load would pass for an unbalanced one."""
    positive = 3 * v.positive * i.positive.conjugate()
    ve = math.hypot(abs(v.positive), abs(v.negative), has_neutral * abs(v.zero) / math.sqrt(2))
    ie = math.hypot(abs(i.positive), abs(i.negative), has_neutral * 2 * abs(i.zero))
    return positive.real, positive.imag, remainder(3 * ve * ie, abs(positive))
