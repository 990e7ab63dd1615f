"""Which side of the meter a switching measures: always the side that did not change.

After a switching downstream, dV = -Z dI with the supply's Z, which is far smaller than V / I. After one
upstream, dV = +Z dI with the load's Z, which is of the order of V / I. Sign and size must both agree: a
reversed current transformer turns the sign, and so does a load of constant power.
"""

from typing import Literal

import numpy as np

from harmd.waveform.impedance.ratio import COVERAGE, LEAST_SIGNAL
from harmd.waveform.impedance.steady import Step

Side = Literal["supply", "load"]

STIFFNESS = 0.25  # Z against V / I; a supply that soft would lose a quarter of its voltage
ANGLE_MARGIN = 0.05  # of |Z|, for the sensors' angle errors where Z is nearly a pure reactance


def measured_side(step: Step) -> tuple[Side | None, str]:
    """The side, or the reason why there is none."""
    change, states = step.change, (step.before, step.after)
    dv, di = change.voltage[:, 0], change.current[:, 0]
    moved_a = np.linalg.norm(di)
    if moved_a < LEAST_SIGNAL * np.sqrt(change.current_variance[:, 0].sum()):
        return None, "the current's lasting change is too small against its noise"
    z_ohm = np.vdot(di, dv) / moved_a**2
    error_ohm = COVERAGE * np.sqrt(change.voltage_variance[:, 0].sum()) / moved_a
    apparent_s = max(np.linalg.norm(s.current[:, 0]) / np.linalg.norm(s.voltage[:, 0]) for s in states)
    size_ohm = np.linalg.norm(dv) / moved_a
    if (size_ohm + error_ohm) * apparent_s < STIFFNESS:
        if max(z_ohm.real, z_ohm.imag) <= error_ohm + ANGLE_MARGIN * abs(z_ohm):
            return "supply", ""
        return None, "the voltage moves the wrong way for a supply; check the current's polarity and phases"
    if (size_ohm - error_ohm) * apparent_s > STIFFNESS and z_ohm.real > error_ohm:
        return "load", ""
    return None, "the change fits neither the supply nor a passive load; both sides may have moved"
