"""Symmetrical components of the fundamental, and the four definitions of unbalance, for three phases.

The definitions are those of Ojo (2022), chapter 4. IEC and CIGRE are the same quantity by two routes. NEMA's
is up to 13 % below them for a small unbalance. IEEE's sees no angles, and counts zero sequence in.
"""

import cmath
import math
from collections.abc import Sequence
from typing import NamedTuple

from harmd.quality.content import ratio

_A = cmath.exp(2j * math.pi / 3)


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
