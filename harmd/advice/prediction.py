"""The bus voltage and its shares after some changes, window by window.

The voltage that party k alone causes is V_k = J_k / sum(Y) = c_k V + r_k. Its complex share c_k is
(Y_k - S_k) / sum(Y), and r_k is the part that is uncorrelated with V. A change multiplies J_k by a_k and
makes the total admittance sum(Y'), so the new voltage is sum(a_k V_k) sum(Y) / sum(Y').
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from harmd.advice.changes import Change
from harmd.advice.equivalents import NEUTRAL, Equivalents, Snapshot
from harmd.advice.network import DRAWS, Draws, Network, network
from harmd.advice.refusals import refuse_impossible
from harmd.engine.arrays import Array, Ints, Phasors, Reals
from harmd.engine.frames import HIGHEST_ORDER

MODEL_SD = 0.02  # of a predicted level: sources follow the fundamental, and loads vary within a window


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
class State:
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
    before: State
    after: State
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
    doubt = np.exp(2 * MODEL_SD * draws.model * bool(changes))[:, None]
    for at, window in enumerate(windows):
        circuit = network(measured, window, changes, draws)
        parts = _projections(window, circuit)
        rises[at] = abs(circuit.rise)
        gain[at] = np.maximum(parts[1].sum(axis=1), 0) * doubt / rises[at] ** 2
        parts *= squares[at].mean(axis=0)
        parts = np.concatenate([parts, parts.sum(axis=-1, keepdims=True)], axis=-1)
        whole = parts.sum(axis=2, keepdims=True)
        heard = whole > 1e-12
        sums += parts / np.where(heard, whole, np.inf)
        counts += heard
    before, after = 100 * sums / np.where(counts > 0, counts, np.nan)
    before_pu = np.array([one.fundamental_v for one in windows]) / measured.bus.phase_voltage_v
    after_pu = before_pu * rises[:, None]
    return Prediction(
        State(orders, squares, np.ones((len(windows), 1, len(orders))), before, before_pu),
        State(orders, squares, gain, after, after_pu),
        float(100 * (rises.mean() - 1)),
        float(100 * after_pu.max()),
    )


def _projections(window: Snapshot, circuit: Network) -> Reals:
    """[before or after, draw, party, order]: the mean of Re(V_k V*), over that of the measured |V|^2."""
    total = circuit.total_before_s
    weight = np.stack([1 - window.neutral_part, window.neutral_part])
    # The meters' sums are over all components, so they describe the path that has most of the voltage.
    on_neutral = weight[NEUTRAL] > 0.5
    main = np.where(on_neutral, circuit.before_s[:, :, 1], circuit.before_s[:, :, 0])
    main_total = main.sum(axis=1, keepdims=True)
    share: Phasors = ((main - window.apparent_s) / main_total)[:, :, None]
    volts = window.mean_voltage_v
    loose = (window.uncorrelated_a / np.where(volts > 0, volts, np.inf)) ** 2
    scale = np.abs(main_total[:, :, None]) ** -2

    gain = circuit.source_gain
    coherent = gain * share * (gain * share).sum(axis=1, keepdims=True).conj()
    # The r_k sum to zero, so the others mirror each one, in proportion to their own sizes.
    others = loose.sum(axis=0) - loose
    mirrored = loose / np.where(others > 0, others, np.inf)
    extra = (gain - 1).conj() * mirrored[:, None]
    scattered = gain * loose[:, None] * ((gain - 1).conj() + extra - extra.sum(axis=1, keepdims=True))
    divider = weight * np.abs(total / circuit.total_after_s) ** 2
    after = ((coherent + scale * scattered).real * divider[:, None]).sum(axis=2)
    return np.stack([share[:, :, 0].real, after])
