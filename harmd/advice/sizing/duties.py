"""What a single-tuned filter would have to carry on a measured bus.

A filter draws from every source, so it is connected to the Thevenin equivalent of the whole bus: the measured
voltage, behind all the parties' admittances in parallel. Each window is solved, and the worst is kept.

Valid as far as the equivalents are: the sources are taken not to change when the filter cleans the voltage.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from harmd.advice.changes import Change, FaultLevel
from harmd.advice.equivalents import LINE, Equivalents, Snapshot
from harmd.advice.network import Draws, Network, network
from harmd.advice.prediction import predict
from harmd.advice.sizing.tuned import Branch
from harmd.engine.arrays import Array, Ints, Phasors, Reals
from harmd.quality.capacitor import Duty, duties

# Continuous limits as IEEE 18 is commonly quoted. They were not checked against the standard.
LIMITS = Duty(voltage_pct=110, peak_pct=120, current_pct=135, kvar_pct=135)
# Typical of what makers allow, with a capacitor's loss over its life; not from a standard.
CAPACITANCE_PCT, INDUCTANCE_PCT = (-5.0, 10.0), (-3.0, 3.0)
TOLERANCE_STEPS = 9  # the worst tuning may lie between the extremes
ALLOWED_BACKGROUND_PCT = 3.0  # of one order: what Grady advises a filter's design to allow for


@dataclass(frozen=True)
class Seen:
    """The bus from a new filter's terminals. The first order is the fundamental."""

    orders: Ints
    voltage_v: Reals  # [window, path, phase, order]
    admittance_s: Phasors  # [window, path, order]
    sources_a: Reals  # [window, party, path, order]: Norton currents, rms over the phases
    supply_s: Phasors  # [window, order]: the utilities' part, between the lines


@dataclass(frozen=True)
class Loading:
    """A filter's currents, [window, phase, order]."""

    branch: Branch
    orders: Ints
    current_a: Reals

    @property
    def capacitor_v(self) -> Reals:
        return np.asarray(self.current_a * self.branch.capacitor_ohm / self.orders)

    @property
    def rms_a(self) -> float:
        return float(np.linalg.norm(self.current_a, axis=-1).max())

    @property
    def loss_w(self) -> float:
        """In the reactors of all phases."""
        return float((self.current_a**2).sum(axis=(1, 2)).max() * self.branch.r_ohm)

    @property
    def least_rating_v(self) -> float:
        """The capacitor's rated voltage at which no duty passes 100 %, leaving the limits for mishaps."""
        return max(float(self.capacitor_v.sum(axis=-1).max()), self.rms_a * self.branch.capacitor_ohm)

    def duty(self, rated_v: float, window: Snapshot) -> Duty:
        """The highest of each. Any `window` will do: it lends the form of a spectrum."""
        across = self.capacitor_v.reshape(-1, len(self.orders))
        spectrum = replace(window.spectra[0], orders=self.orders, v_rms=across)
        return Duty(*np.max(duties(spectrum, rated_v, None), axis=0).tolist())


def seen_from_bus(measured: Equivalents, changes: Sequence[Change]) -> Seen:
    """After the `changes`, such as taking out the bank that the filter replaces."""
    gains, draws = predict(measured, changes).after.gain[:, 0], Draws.seeded(len(measured.parties))
    windows = (
        _window(window, network(measured, window, changes, draws), gain, _strength(measured, window, changes))
        for window, gain in zip(measured.windows, gains, strict=True)
    )
    return Seen(np.append(1, measured.orders), *(np.array(part) for part in zip(*windows, strict=True)))


def _strength(measured: Equivalents, window: Snapshot, changes: Sequence[Change]) -> float:
    levels = (change.mva / measured.fault_mva(window) for change in changes if isinstance(change, FaultLevel))
    return next(levels, 1.0)


def _window(window: Snapshot, circuit: Network, gain: Reals, strength: float) -> tuple[Array, ...]:
    """`gain` is the prediction's: of the square of each order, as a fraction of the fundamental."""
    total_s, rise = circuit.total_after_s[0], abs(circuit.rise)
    weight = np.sqrt([1 - window.neutral_part, window.neutral_part])
    driven_a = np.abs(circuit.before_s[0] - window.apparent_s[:, None]) * window.mean_voltage_v
    sources_a = np.hypot(driven_a, window.uncorrelated_a[:, None]) * weight * np.abs(circuit.source_gain[0])
    split = weight * np.abs(circuit.total_before_s[0] / total_s)
    harmonics_v = (split / np.linalg.norm(split, axis=0))[:, None] * np.sqrt(gain) * window.voltage_v
    fundamental_v = np.stack([window.fundamental_v, np.zeros_like(window.fundamental_v)])
    fundamental_s = strength * (window.supply_s + window.load_s[~window.is_utility].sum()) / circuit.rise
    return (
        rise * np.dstack([fundamental_v, harmonics_v]),
        np.insert(total_s, 0, fundamental_s, axis=1),
        np.insert(sources_a, 0, 0, axis=2),
        np.insert(circuit.after_s[0, window.is_utility, LINE].sum(axis=0), 0, window.supply_s),
    )


def _taken(seen: Seen, branch: Branch, earthed: bool) -> Reals:
    """[window, path, order]: the filter's current for each ampere of a source."""
    return np.asarray(
        np.array([[1], [earthed]]) / np.abs(1 + seen.admittance_s * branch.impedance_ohm(seen.orders))
    )


def loading(seen: Seen, branch: Branch, *, earthed: bool) -> Loading:
    siemens = _taken(seen, branch, earthed) * np.abs(seen.admittance_s)
    return Loading(branch, seen.orders, np.linalg.norm(siemens[:, :, None] * seen.voltage_v, axis=1))


def driven_a(seen: Seen, branch: Branch, *, earthed: bool) -> Reals:
    """[party]: the most harmonic current that each alone drives into the filter. These do not add up."""
    each = seen.sources_a * _taken(seen, branch, earthed)[:, None]
    return np.asarray(np.linalg.norm(each, axis=(2, 3)).max(axis=0))


def background_a(seen: Seen, branch: Branch, order: int, phase_v: float) -> float:
    """What ALLOWED_BACKGROUND_PCT of that order behind the supply would alone drive into the filter."""
    per_volt = np.abs(seen.supply_s) * _taken(seen, branch, earthed=False)[:, LINE]
    return float(per_volt[:, seen.orders == order].max() * phase_v * ALLOWED_BACKGROUND_PCT / 100)


def within_tolerance(branch: Branch) -> list[Branch]:
    """From the highest tuning to the lowest."""
    least, most = np.transpose([CAPACITANCE_PCT, INDUCTANCE_PCT])
    steps = np.linspace(least, most, TOLERANCE_STEPS)
    return [branch.off_by(*step) for step in steps.tolist()]


def parallel_resonance(
    measured: Equivalents, changes: Sequence[Change], branch: Branch
) -> tuple[float, float]:
    """The order below its tuning at which the filter raises the bus's impedance most, and by what factor."""
    orders = np.linspace(1.2, branch.tuned_order, 400)
    circuit = network(measured, measured.typical, changes, Draws.seeded(len(measured.parties)), orders)
    bus_s = circuit.total_after_s[0, LINE]
    raised = np.abs(bus_s / (bus_s + 1 / branch.impedance_ohm(orders)))
    return float(orders[raised.argmax()]), float(raised.max())
