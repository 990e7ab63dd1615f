"""What harmonics do to a transformer and a capacitor, after Grady, Understanding Power System Harmonics.

A winding's resistance at order h is Rdc (1 + h^2 eddy_pu), by his equation 5.5. That overstates the loss at
high orders, which is the safe side. Stray losses in the tank, and triplens that circulate in a delta behind
the meter, are not counted.

A capacitor's duty, by section 5.1, holds for a bank that is switched in, straight on the bus. A series
reactor is taken as lossless and every order as reaching the capacitor, though an unearthed bank sees no zero
sequence. Both err on the high side.
"""

import math
from typing import NamedTuple

import numpy as np

from harmd.core.spectrum import Spectrum
from harmd.quality.definitions import Content, ratio, total

NEAREST_TUNING = 0.03  # closer to an order than this, unknown losses and tolerances decide the current


def heating_current_a(content: Content, eddy_pu: float) -> float:
    """The sinusoidal current that would heat the winding as much."""
    return math.sqrt(content.i1_a**2 + (content.ih_a**2 + eddy_pu * content.eddy_a**2) / (1 + eddy_pu))


def capability_pct(content: Content, eddy_pu: float) -> float:
    """The fundamental load of this waveform that gives the rated loss, in percent of the nameplate."""
    return 100 * ratio(content.i1_a, heating_current_a(content, eddy_pu))


class Duty(NamedTuple):
    """In percent of the rating."""

    voltage_pct: float
    peak_pct: float  # if the crests of all orders coincide
    current_pct: float
    kvar_pct: float


def duties(spectrum: Spectrum, rated_v: float, tuned_order: float | None) -> list[Duty]:
    """For each phase. `rated_v` is the capacitor's own, from line to neutral."""
    orders, v = spectrum.orders, spectrum.v_rms / rated_v
    tuning = orders / (tuned_order or np.inf)
    if orders[0] != 1 or len(orders) == 1 or (np.abs(tuning - 1) < NEAREST_TUNING).any():
        return [Duty(*[np.nan] * 4)] * len(v)
    v = v / np.abs(1 - tuning**2)
    terms = np.array([v * v, v, (orders * v) ** 2, orders * v * v])
    sums = terms[..., 0] + total(terms[..., 1:])
    sums[::2] **= 0.5
    return [Duty(*values) for values in (100 * sums.T).tolist()]


def working_voltage_v(bus_v: float, tuned_order: float | None) -> float:
    """A series reactor raises the fundamental across the capacitor."""
    return bus_v / (1 - (tuned_order or np.inf) ** -2)
