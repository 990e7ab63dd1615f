"""The circuits of the tests, and the way from one to a study of it."""

from functools import cache

import numpy as np

from harmd.waveform.impedance.study import SwitchingStudy
from harmd.waveform.samples import Samples
from tests.waveform.impedance.circuits import GROUND, Branch, record, solve, source, supply

HZ, RATE_HZ = 59.8, 256 * 60
BACKGROUND = dict.fromkeys((3, 5, 7, 9, 11), 0.01)
LOADS = 1.18 + 0.754j, 0.73 + 1.508j, 5 + 1.885j  # Nino's Table 4-1


def at_order(z, order):
    return np.real(z) + 1j * order * np.imag(z)


def capacitor(start, end=GROUND, farad=1200e-6, closed=(4.8, np.inf)):
    return Branch(start, end, 0.01, farad, closed=closed)


@cache
def table_3_1(end=GROUND):
    """The voltages and the supply's currents, with the capacitor from L1 to `end`."""
    lines = supply(0.027 + 0.033j, source(120, 2, BACKGROUND))
    loads = [Branch(0, GROUND, 9 + 3j), Branch(1, GROUND, 14 + 4j)]
    v, i = solve([*lines, *loads, capacitor(0, end)], 15, HZ, -0.022j * (1 - np.eye(2)))
    return v, i[:2]


@cache
def table_4_1():
    """The voltages, the supply's currents and the load's."""
    ends = (0, GROUND), (1, GROUND), (0, 1)
    loads = [Branch(*pair, z) for pair, z in zip(ends, LOADS, strict=True)]
    fifths = [Branch(*pair, forced={5: amps}) for pair, amps in zip(ends, (5.5, -5.5, 10), strict=True)]
    v, i = solve([*supply(0.062 + 0.03j, source(120, 2, {})), *loads, *fifths, capacitor(0, 1)], 15, HZ)
    return v, i[:2], i[:2] - np.array([[1], [-1]]) * i[-1]


def study_of(wiring, *waves, highest=25, nominal_v=None, seed=1, **noise):
    study = SwitchingStudy("meter", wiring, 60, nominal_v, highest=highest)
    for n, (v, i) in enumerate(waves):
        recorded = record(v, i, HZ, RATE_HZ, seed=100 * seed + n, **noise)
        study.add(Samples("meter", 0.0, RATE_HZ, *recorded), f"record {n}")
    return study
