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
from harmd.quality.content import number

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
        names = (*PHASES[: bus.phases], ALL_PHASES)
        references_v = [
            math.sqrt(terms[V2]) if terms[V2] > 0 else bus.phase_voltage_v for terms in by_order[1]
        ]
        for order, phases in enumerate(by_order[2:], 2):
            for phase, terms, reference_v in zip(names, phases, references_v, strict=True):
                if not all(map(math.isnan, terms[:OUTFLOW])):
                    yield _flow(bus, party, phase, order, terms, reference_v)


def _flow(bus: Bus, party: Party, phase: str, order: int, terms: list[float], reference_v: float) -> Flow:
    v2, i2, p, q, outflow = terms
    inward = 1 if party.role == "utility" else -1
    return Flow(
        bus.name,
        party.name,
        phase,
        order,
        v_rms=number(math.sqrt(v2)),
        level_pct=number(100 * math.sqrt(v2) / reference_v),
        i_rms=number(math.sqrt(i2)),
        p_w=number(p),
        q_var=number(q),
        p_negative_pct=number(100 * outflow),
        p_direction=_direction(inward * p),
        q_direction=_direction(inward * q),
    )


def _direction(into_bus: float) -> str:
    return "to_bus" if into_bus > 0 else "from_bus" if into_bus < 0 else ""
