"""The bus after some changes: its voltage and shares, window by window, and its impedance scan.

The voltage that party k alone causes is V_k = J_k / sum(Y) = c_k V + r_k. Its complex share c_k is
(Y_k - S_k) / sum(Y), and r_k is the part that is uncorrelated with V. A change multiplies J_k by a_k and
makes the total admittance sum(Y'), so the new voltage is sum(a_k V_k) sum(Y) / sum(Y').

Rectifiers also tie the orders together. What that does on the bus as measured is in the stored shares, which
give c_k its real part. What it does to a change is unknown, as the store keeps no angle between orders, so it
is drawn as an error.

The scan is 1 / |sum(Y)| against frequency, in the typical window. Its peaks are the parallel resonances.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from harmd.advice.changes import Change
from harmd.advice.circuit import DRAWS, ChangedCircuit, Draws, changed_circuit, refuse_impossible
from harmd.advice.equivalents import POSITIVE, ZERO, Equivalents, WindowEquivalents
from harmd.core.arrays import Array, Ints, Phasors, Reals
from harmd.core.frames import HIGHEST_ORDER

MODEL_SD = 0.02  # of a predicted level: sources follow the fundamental, and loads vary within a window
# The current that a bridge draws at one order for a voltage at another, over the geometric mean of its two
# own-order admittances. These are typical of core/bridge.py: for orders two apart, such as the 5th and the
# 7th, and for any other two, or an order and its own conjugate.
NEAR_COUPLING, FAR_COUPLING = 0.8, 0.3
# Times the coupling that a window shows. That is a sum of a few terms, which may cancel: a normal value lies
# below a fifth of its standard deviation one time in six, and several orders seldom do so together.
HIDDEN_COUPLING = 5.0

LOWEST_ORDER, LEAST_TOP_ORDER, SCAN_STEP = 1.5, 25, 0.025
PROMINENCE = 1.25  # of a resonance's peak, over the valley on either side


class Figure(NamedTuple):
    """A value and its 95 % interval."""

    value: float
    low: float
    high: float

    @classmethod
    def of(cls, draws: Array) -> Self:
        """The first draw has no error. At a resonance's very peak every other lies below it."""
        value, (low, high) = float(draws[0]), np.percentile(draws, (2.5, 97.5)).tolist()
        return cls(value, min(low, value), max(high, value))


@dataclass(frozen=True)
class Distortion:
    """The bus over the period, either before the changes or after. An order of None is the THD."""

    orders: Ints
    measured_pct: Reals  # [window, phase, order]: squared, as is the gain
    gain: Array  # [window, draw, order]
    shares_pct: Reals  # [draw, party, order and then THD]: the mean over windows, or NaN
    fundamental_pu: Reals  # [window, phase]: of the nominal voltage

    def mean_pct(self, order: int | None = None) -> Figure:
        """Of all phases together."""
        return Figure.of(self._levels(self._together, order, HIGHEST_ORDER).mean(axis=0))

    def p95_pct(
        self, order: int | None = None, up_to_order: int = HIGHEST_ORDER, *, of_nominal: bool = False
    ) -> Figure:
        """The 95th percentile of the ten-minute values, on the phase where that is highest."""
        squares = self.measured_pct * (self.fundamental_pu[..., None] ** 2 if of_nominal else 1)
        phases = (self._levels(one, order, up_to_order) for one in squares.swapaxes(0, 1))
        worst = np.max(
            [np.percentile(levels, 95, axis=0, method="inverted_cdf") for levels in phases], axis=0
        )
        return Figure.of(worst)

    def share_pct(self, party: int, order: int | None = None) -> Figure | None:
        draws = self.shares_pct[:, party, -1 if order is None else self.orders.tolist().index(order)]
        return Figure.of(draws) if np.isfinite(draws).all() else None

    @cached_property
    def _together(self) -> Reals:
        return np.asarray(self.measured_pct.mean(axis=1))

    def _levels(self, squares: Reals, order: int | None, up_to_order: int) -> Reals:
        chosen = self.orders <= up_to_order if order is None else self.orders == order
        return np.asarray(np.sqrt(np.einsum("wdh,wh->wd", self.gain[..., chosen], squares[:, chosen])))


@dataclass(frozen=True)
class Prediction:
    before: Distortion
    after: Distortion
    rise_pct: float  # of the fundamental voltage, on average
    highest_voltage_pct: float  # of nominal, in any window and phase, after


def predict(measured: Equivalents, changes: Sequence[Change]) -> Prediction:
    """The same question always gets the same answer."""
    refuse_impossible(measured, changes)
    windows, orders, draws = measured.windows, measured.orders, Draws.seeded(len(measured.parties))
    squares = np.array([(100 * one.voltage_v / one.fundamental_v[:, None]) ** 2 for one in windows])
    gain = np.empty((len(windows), DRAWS + 1, len(orders)), np.float32)
    sums, counts = np.zeros((2, 2, DRAWS + 1, len(measured.parties), len(orders) + 1))
    rises = np.empty(len(windows))
    model_error = np.exp(2 * MODEL_SD * draws.model * bool(changes))[:, None]
    for at, window in enumerate(windows):
        circuit = changed_circuit(measured, window, changes, draws)
        parts = _projections(window, circuit, draws)
        rises[at] = abs(circuit.rise)
        gain[at] = np.maximum(parts[1].sum(axis=1), 0) * model_error / rises[at] ** 2
        parts *= squares[at].mean(axis=0)
        parts = np.concatenate([parts, parts.sum(axis=-1, keepdims=True)], axis=-1)
        whole = parts.sum(axis=2, keepdims=True)
        distorted = whole > 1e-12
        sums += parts / np.where(distorted, whole, np.inf)
        counts += distorted
    before, after = 100 * sums / np.where(counts > 0, counts, np.nan)
    before_pu = np.array([one.fundamental_v for one in windows]) / measured.bus.phase_voltage_v
    after_pu = before_pu * rises[:, None]
    return Prediction(
        Distortion(orders, squares, np.ones((len(windows), 1, len(orders))), before, before_pu),
        Distortion(orders, squares, gain, after, after_pu),
        float(100 * (rises.mean() - 1)),
        float(100 * after_pu.max()),
    )


def _projections(window: WindowEquivalents, circuit: ChangedCircuit, draws: Draws) -> Reals:
    """[before or after, draw, party, order]: the mean of Re(V_k V*), over that of the measured |V|^2."""
    total = circuit.total_before_s
    weight = np.stack([1 - window.zero_sequence_part, window.zero_sequence_part])
    # The meters' sums are over all components, so they describe the sequence that has most of the voltage.
    main = window.in_main_sequence(circuit.before_s)
    main_total = main.sum(axis=1, keepdims=True)
    volts = window.mean_voltage_v
    per_volt = 1 / np.where(volts > 0, volts, np.inf)
    uncorrelated = (window.uncorrelated_a * per_volt) ** 2
    scale = np.abs(main_total[:, :, None]) ** -2

    own_order = (main - window.apparent_s) / main_total
    per_ampere, errors = per_volt / np.abs(main_total), draws.coupling[..., window.orders]
    unknown = _coupled_a(window, np.abs(own_order * volts) ** 2) * per_ampere
    shown = window.shares_pct / 100 - own_order[0].real
    errors = errors * _part_shown(window, shown, unknown[0])
    coupled = np.nan_to_num(shown) + 1j * unknown * errors[:, 0].real
    # The c_k sum to one. Those least sure take up the difference.
    doubt = unknown**2 + 1e-30
    coupled -= coupled.sum(axis=1, keepdims=True) * doubt / doubt.sum(axis=1, keepdims=True)
    share: Phasors = (own_order + coupled)[:, :, None]

    gain, ratio = circuit.source_gain, total / circuit.total_after_s
    moved = (weight * np.abs(gain * share * (ratio[:, None] - 1) * volts) ** 2).sum(axis=2)
    caused = gain * share + (_coupled_a(window, moved) * per_ampere * errors[:, 1])[:, :, None]
    coherent = caused * caused.sum(axis=1, keepdims=True).conj()
    # The r_k sum to zero, so the others mirror each one, in proportion to their own sizes.
    others = uncorrelated.sum(axis=0) - uncorrelated
    mirrored = uncorrelated / np.where(others > 0, others, np.inf)
    extra = (gain - 1).conj() * mirrored[:, None]
    scattered = gain * uncorrelated[:, None] * ((gain - 1).conj() + extra - extra.sum(axis=1, keepdims=True))
    divider = weight * np.abs(ratio) ** 2
    after = ((coherent + scale * scattered).real * divider[:, None]).sum(axis=2)
    return np.stack([share[:, :, 0].real, after])


def _part_shown(window: WindowEquivalents, shown: Reals, most: Reals) -> float:
    """How much of the `most` coupling to allow for. Linear loads' shares show none: [party, order], per unit.

    Without angles the engine cannot learn the coupling, so there the shares say nothing of it.
    """
    counts = np.isfinite(shown) & (window.zero_sequence_part <= 0.5)
    shown_v, most_v = (np.linalg.norm((part * window.mean_voltage_v)[counts]) for part in (shown, most))
    has_angles = all(np.isfinite(spectrum.v1).any() for spectrum in window.spectra)
    return min(float(HIDDEN_COUPLING * shown_v / most_v), 1.0) if has_angles and most_v > 0 else 1.0


def _coupled_a(window: WindowEquivalents, moved_squared: Reals) -> Reals:
    """What the rectifiers draw at each order for these voltages at all: its deviation along either axis."""
    orders, siemens = window.orders, window.rectifiers_s * (window.orders % 2)
    coupling = np.where(np.abs(orders[:, None] - orders) == 2, NEAR_COUPLING, FAR_COUPLING)
    return np.asarray(np.sqrt(moved_squared @ (coupling**2 * np.outer(siemens, siemens)) / 2))


class Resonance(NamedTuple):
    order: Figure
    z_ohm: float


class ScanPoint(NamedTuple):
    order: int
    z_ohm: Figure
    measured: bool


@dataclass(frozen=True)
class Trace:
    z_ohm: Reals
    low_ohm: Reals
    high_ohm: Reals
    resonances: list[Resonance]


@dataclass(frozen=True)
class Scan:
    sequence: int
    orders: Reals
    before: Trace
    after: Trace
    points: list[ScanPoint]  # the orders that were attributed


def scans(measured: Equivalents, changes: Sequence[Change]) -> list[Scan]:
    """One for each sequence network that the bus has."""
    window, top = measured.typical, max(int(measured.orders[-1]), LEAST_TOP_ORDER)
    orders = np.arange(round(LOWEST_ORDER / SCAN_STEP), round(top / SCAN_STEP) + 1) / round(1 / SCAN_STEP)
    circuit = changed_circuit(measured, window, changes, Draws.seeded(len(measured.parties)), orders)
    before, after = 1 / np.abs(circuit.total_before_s), 1 / np.abs(circuit.total_after_s)
    sequences = (POSITIVE, ZERO) if measured.bus.wiring in ("4-wire", "split-phase") else (POSITIVE,)
    return [
        Scan(
            at,
            orders,
            _trace(orders, before[:, at]),
            _trace(orders, after[:, at]),
            _scan_points(window, at, orders, before[:, at]),
        )
        for at in sequences
    ]


def _trace(orders: Reals, z_ohm: Reals) -> Trace:
    from scipy.signal import find_peaks

    best, resonances = z_ohm[0], []
    peaks, found = find_peaks(np.log(best), prominence=np.log(PROMINENCE))
    for peak, left, right in zip(peaks, found["left_bases"], found["right_bases"], strict=True):
        # A draw's peak is the highest point that lies nearer to this one than to any other.
        left = max([left, *(peak + peaks[peaks < peak]) // 2])
        right = min([right, *(peak + peaks[peaks > peak]) // 2])
        drawn = left + z_ohm[:, left : right + 1].argmax(axis=1)
        drawn[0] = peak
        resonances.append(Resonance(Figure.of(orders[drawn]), float(best[peak])))
    low, high = np.percentile(z_ohm, (2.5, 97.5), axis=0)
    return Trace(best, np.minimum(low, best), np.maximum(high, best), resonances)


def _scan_points(window: WindowEquivalents, sequence: int, orders: Reals, z_ohm: Reals) -> list[ScanPoint]:
    supply = max(
        (window.points[at][sequence] for at in np.flatnonzero(window.is_utility)), key=lambda p: len(p.orders)
    )
    return [
        ScanPoint(order, Figure.of(z_ohm[:, np.abs(orders - order).argmin()]), measured)
        for order, measured in zip(supply.orders.tolist(), supply.measured.tolist(), strict=True)
    ]
