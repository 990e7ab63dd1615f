"""The rating, coupling inductor and DC link of a shunt active filter that injects a given current.

Source: Ojo (2022), section 8.4: equation 8.7 for the link's voltage, 8.10 for its capacitor and 8.11 for the
ripple. Peak, slope and stored energy are bounds that hold whatever the harmonics' angles.

Valid for a lossless two-level converter with sine modulation and one inductor to a phase, in a steady state.
A neutral current needs a fourth leg. Load steps and the control's delay are not covered.
"""

import math
from dataclasses import dataclass

import numpy as np

from harmd.engine.arrays import Ints, Phasors

MODULATION = 0.8  # leaves a quarter of the voltage's crest to drive the inductor; 816 V on a 400 V bus
SWITCHING_HZ = 10_000.0  # four times the 50th harmonic of 50 Hz
RIPPLE = 0.2  # of the peak current, from crest to trough
LINK_SAG = 0.05  # of the link's voltage, from its highest to its lowest in a cycle


@dataclass(frozen=True)
class Converter:
    """At the converter's own terminals. Currents are those of the worst phase."""

    rms_a: float
    peak_a: float
    rating_kva: float
    link_v: float
    link_f: float
    smoothing_h: float  # the least that keeps the ripple to RIPPLE
    tracking_h: float  # the most through which the link can still drive the steepest slope
    switching_hz: float

    @property
    def inductor_h(self) -> float:
        """Where the two bounds conflict, following the reference comes first."""
        return min(self.smoothing_h, self.tracking_h)

    @property
    def ripple_a(self) -> float:
        return self.link_v / (6 * self.switching_hz * self.inductor_h)


def link_voltage_v(phase_v: float, modulation: float = MODULATION) -> float:
    return 2 * math.sqrt(2) * phase_v / modulation


def size_converter(
    voltage: Phasors, injected: Phasors, orders: Ints, frequency_hz: float, switching_hz: float = SWITCHING_HZ
) -> Converter:
    """`voltage` is the fundamental [window, phase], and `injected` is [window, phase, order].

    The first order is the fundamental. Each figure is that of the window that is worst for it.
    """
    omega, amperes, volts = math.tau * frequency_hz, np.abs(injected), np.abs(voltage)
    phase_v, rms_a = float(volts.max()), float(np.linalg.norm(amperes, axis=-1).max())
    peak_a = math.sqrt(2) * float(amperes.sum(axis=-1).max())
    slope_a_s = math.sqrt(2) * omega * float((amperes @ orders).max())
    # Order h beats with the fundamental voltage at h - 1 and h + 1.
    beats = 2 / (orders[1:] - 1) + 2 / (orders[1:] + 1)
    swing_va = (volts * (amperes[..., 1:] @ beats)).sum(axis=-1)
    swing_va += np.abs((voltage * injected[..., 0]).sum(axis=-1))
    link_v = link_voltage_v(phase_v)
    return Converter(
        rms_a=rms_a,
        peak_a=peak_a,
        rating_kva=3 * phase_v * rms_a / 1e3,
        link_v=link_v,
        link_f=2 * float(swing_va.max()) / omega / (link_v**2 * (1 - (1 - LINK_SAG) ** 2)),
        smoothing_h=link_v / (6 * switching_hz * RIPPLE * peak_a),
        tracking_h=(link_v / 2 - math.sqrt(2) * phase_v) / slope_a_s,
        switching_hz=switching_hz,
    )
