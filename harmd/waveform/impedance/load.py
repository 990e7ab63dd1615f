"""The load's impedance from switchings upstream of the meter (Nino, section 4.2).

Z = dV / dI. A load is seldom balanced, so the ratio depends on how the voltage moved. On a split-phase
service it is given for each leg, as that leg's load in parallel with half the line-to-line load (equation
4-3), which holds when the legs' voltages move equally and oppositely. On three phases it is given for a
component that made up nearly all of the change. The load must not itself have changed.
"""

from collections.abc import Sequence

import numpy as np

from harmd.engine.arrays import Reals
from harmd.engine.components import Basis
from harmd.waveform.impedance.change import Change
from harmd.waveform.impedance.ratio import Estimate, pooled_ratio

MOST_IMPURITY = 0.25  # the other components' change of voltage against that of the one that is needed


def load_impedances(changes: Sequence[Change], basis: Basis, sensor_error: Reals) -> dict[str, Estimate]:
    """By leg on a split-phase service, and otherwise by component."""
    components = [change.through(basis.to_components) for change in changes]
    moved_v, names = np.abs([c.voltage for c in components]), basis.labels(1)
    if basis.wiring == "split-phase":
        rows, needed = changes, dict.fromkeys(("L1", "L2"), names.index("alpha"))
        unfit = "the legs' voltages moved unequally; switch from line to line"
    else:
        rows, needed = components, {name: row for row, name in enumerate(names)}
        unfit = "no switching moved this component's voltage alone"
    found = {}
    for row, (name, component) in enumerate(needed.items()):
        others_v = np.linalg.norm(np.delete(moved_v, component, axis=1), axis=1)
        bias_v = np.hypot(sensor_error * moved_v[:, component], others_v)
        fit = others_v <= MOST_IMPURITY * moved_v[:, component]
        found[name] = pooled_ratio(rows, row, 1, fit, bias_v, unfit)
    return found
