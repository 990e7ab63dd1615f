"""Each side's source, and its share of the voltage in one steady state (Nino, sections 3.6 and 6.5).

The supply's source is E = V + Zs I (equation 3-10a), and the load's J = I - Y V. The supply alone would cause
E / (1 + Zs Y) at the meter, and its share is the projection of that on V; the load has the rest.

The load's admittance Y counts as measured only where a switching upstream met the load in this same state.
Otherwise the load is assumed to be a current source, and the interval allows for any admittance up to that
of a capacitor of twice its apparent power. A tuned filter or a large compensated motor can exceed that.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from harmd.core.arrays import Phasors, Reals
from harmd.core.components import Basis
from harmd.waveform.impedance.methods import COVERAGE, LEAST_SIGNAL, MeasuredImpedance
from harmd.waveform.impedance.switchings import SteadyState, SteadyStep

SAME_LOAD = 0.03  # the difference in I / V at the fundamental within which a load is in the same state
ADMITTANCE_FACTOR = 2
MOST_DIVIDER_ERROR = 0.5  # in 1 + Zs Y, relative; beyond it the two sides may resonate


class Share(NamedTuple):
    component: str
    order: int
    voltage_v: float
    supply_source_v: float
    supply_source_err_v: float
    load_source_a: float | None
    supply_pct: float | None = None
    error_pct: float | None = None
    status: str = "unknown"


def same_load(one: SteadyState, other: SteadyState) -> bool:
    first, second = (state.current[:, 0] / state.voltage[:, 0] for state in (one, other))
    return bool(np.linalg.norm(first - second) <= SAME_LOAD * np.linalg.norm(first))


def shares(
    step: SteadyStep,
    state: SteadyState,
    supply: Mapping[str, MeasuredImpedance],
    load: Mapping[str, MeasuredImpedance],
    basis: Basis,
    least_level: float,
) -> list[Share]:
    """For one state of `step`: the harmonics above `least_level` of the fundamental whose Zs is known."""
    voltage, current = basis.to_components @ state.voltage, basis.to_components @ state.current
    noise = step.change.through(basis.to_components)
    noise_v, noise_a = COVERAGE * noise.voltage_variance**0.5, COVERAGE * noise.current_variance**0.5
    orders = np.arange(1, voltage.shape[1] + 1)
    most_s = ADMITTANCE_FACTOR * orders * abs(state.current[:, 0] / state.voltage[:, 0]).max()
    least_v = np.maximum(LEAST_SIGNAL * noise.voltage_variance**0.5, least_level * abs(voltage).max())
    found = []
    for row, name in enumerate(basis.labels(1)):
        v, i, z, z_err = voltage[row], current[row], supply[name].z_ohm, supply[name].error_ohm
        y, y_err = _admittance([load[leg] for leg in _legs(name) if leg in load], len(orders))
        others_v = np.linalg.norm(np.delete(voltage, row, axis=0), axis=0)
        with np.errstate(divide="ignore", invalid="ignore"):
            y_err = y_err + abs(y) * others_v / abs(v)  # an unbalanced load couples the components
            measured = np.isfinite(y_err)
            y, y_err = np.where(measured, y, 0), np.where(measured, y_err, most_s)
            source, divider = v + z * i, 1 + z * y
            divider_error = (abs(z) + z_err) * y_err / abs(divider)
            part = source / divider / v
            error_v = z_err * abs((i - y * v) / divider) + abs(z) * (noise_a[row] + noise_v[row] * abs(i / v))
            error = error_v / abs(divider * v) + abs(part) * divider_error / (1 - divider_error)
        source_err_v = z_err * abs(i) + abs(z) * noise_a[row] + noise_v[row]
        for n in np.flatnonzero(supply[name].known & (abs(v) > least_v[row]) & (orders > 1)).tolist():
            load_a = float(abs(i[n] - y[n] * v[n])) if measured[n] else None
            share = Share(name, n + 1, abs(v[n]), abs(source[n]), source_err_v[n], load_a)
            if divider_error[n] <= MOST_DIVIDER_ERROR:
                status = "measured" if measured[n] else "assumed"
                share = share._replace(supply_pct=100 * part[n].real, error_pct=100 * error[n], status=status)
            found.append(share)
    return sorted(found, key=lambda share: share.order)


def _legs(component: str) -> tuple[str, ...]:
    """The alpha admittance is the mean of the two legs'."""
    return ("L1", "L2") if component == "alpha" else (component,)


def _admittance(legs: Sequence[MeasuredImpedance], orders: int) -> tuple[Phasors, Reals]:
    """With its error; NaN where it is not known."""
    if not legs:
        return np.full(orders, np.nan, complex), np.full(orders, np.nan)
    z, error = np.array([leg.z_ohm for leg in legs]), np.array([leg.error_ohm for leg in legs])
    with np.errstate(invalid="ignore"):
        return (1 / z).mean(axis=0), (error / abs(z) / (abs(z) - error)).mean(axis=0)
