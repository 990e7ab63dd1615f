"""What one meter saw of each harmonic over a period: its size, and which way its power flowed.

This needs no impedance and no other meter, so it can be told when shares cannot.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from harmd.engine.arrays import Reals
from harmd.engine.frames import PHASES
from harmd.engine.results import ALL_PHASES
from harmd.engine.site import Bus, Party
from harmd.engine.spectrum import Spectrum

V2, I2, P, Q, OUTFLOW = range(5)
LONE_READING_S = 1.0  # the weight of a reading whose period is not known yet


class Flow(NamedTuple):
    """Rms values and means. P and Q have the meter's sign, and for all phases they are totals."""

    bus: str
    party: str
    phase: str
    order: int
    v_rms: float | None
    level_pct: float | None  # of the fundamental, or of the nominal voltage where there is none
    i_rms: float | None
    p_w: float | None
    q_var: float | None
    p_negative_pct: float | None  # of the readings
    p_direction: str  # to_bus, from_bus, or empty
    q_direction: str


@dataclass(frozen=True)
class Terms:
    """One meter's windows, on one grid of orders."""

    values: Reals  # [window, term, phase, order from 0]
    seconds: Reals

    @classmethod
    def of(cls, spectra: Sequence[Spectrum]) -> Self:
        orders = 1 + max(int(spectrum.orders[-1]) for spectrum in spectra)
        terms = np.full((len(spectra), OUTFLOW + 1, len(PHASES), orders), np.nan)
        for window, s in zip(terms, spectra, strict=True):
            window[:, : len(s.v_rms), s.orders] = s.v_rms, s.i_rms, s.power.real, s.power.imag, s.outflow
        terms[:, :P] **= 2
        return cls(terms, np.array([spectrum.seconds or LONE_READING_S for spectrum in spectra]))


class FlowTally:
    def __init__(self) -> None:
        self._sums = np.zeros((2, OUTFLOW + 1, len(PHASES), 2))  # of the terms, and of their weights

    def add(self, series: Terms) -> None:
        given, orders = np.isfinite(series.values), series.values.shape[-1]
        if (more := orders - self._sums.shape[-1]) > 0:
            self._sums = np.pad(self._sums, [(0, 0)] * 3 + [(0, more)])
        for sums, values in zip(self._sums, (np.where(given, series.values, 0), given), strict=True):
            sums[..., :orders] += np.einsum("w,w...->...", series.seconds, values)

    def rows(self, bus: Bus, party: Party) -> Iterator[Flow]:
        """There is a row for all phases only if each was measured."""
        means = (self._sums[0] / np.where(self._sums[1] > 0, self._sums[1], np.nan))[:, : bus.phases]
        whole = means.mean(axis=1, keepdims=True)
        whole[[P, Q]] *= bus.phases
        by_order = np.concatenate([means, whole], axis=1).T.tolist()
        inward = 1 if party.role == "utility" else -1
        for order, phases in enumerate(by_order[2:], 2):
            names = (*PHASES[: bus.phases], ALL_PHASES)
            for phase, (v2, i2, p, q, outflow), (v1_2, *_) in zip(names, phases, by_order[1], strict=True):
                v, reference_v = math.sqrt(v2), math.sqrt(v1_2) if v1_2 > 0 else bus.phase_voltage_v
                figures = (v, 100 * v / reference_v, math.sqrt(i2), p, q, 100 * outflow)
                a, b, c, d, e, f = (None if math.isnan(value) else value for value in figures)
                if (a, c, d, e) != (None,) * 4:
                    ways = _direction(inward * p), _direction(inward * q)
                    yield Flow(bus.name, party.name, phase, order, a, b, c, d, e, f, *ways)


def _direction(into_bus: float) -> str:
    return "to_bus" if into_bus > 0 else "from_bus" if into_bus < 0 else ""
