"""The powers of IEEE 1459, and the power factors. Signs are the meter's.

Apparent powers are products of the window's rms values, so a load that varies within it lowers the true power
factor. The displacement factor is that of the mean P and Q, and does not fall.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from harmd.quality.content import Content, ratio, remainder
from harmd.quality.unbalance import Sequences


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
