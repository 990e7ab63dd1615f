"""The direction of harmonic power at each meter, and the classical ways to name the dominant source.

A `Flow` is what one meter saw of one harmonic over a period. It needs no impedance and no other meter, so it
can be told when shares cannot.

The methods, as Kasemuana (2020) reviews them in section 2.3, build on the same terms. Each sets one customer
against the network, which is all else on the bus. They are published for one pair of phasors. Here each
method's terms are summed over the phases and windows of a period, which gives the same for a steady bus. With
I into the customer and V I* = P + jQ, the two sources are V + Zn I and V - Zc I.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, Self

import numpy as np

from harmd.core.arrays import Phasors, Reals
from harmd.core.frames import PHASES
from harmd.core.results import ALL_PHASES
from harmd.core.site import Bus, Party
from harmd.core.spectrum import Spectrum
from harmd.quality.definitions import number, ratio

V2, I2, P, Q, OUTFLOW = range(5)
LONE_READING_S = 1.0  # the weight of a reading whose period is not known yet

LARGEST_RATIO = 1000  # of two sources; beyond it the smaller is within a meter's error, and may be nil

DominantSide = Literal["customer", "network", "undecided"]


class Flow(NamedTuple):
    """One meter's values over the whole period, with no `time`. A direction does not name the cause."""

    bus: str
    party: str
    """Whose meter it is."""
    phase: str
    """There is a row for `all`, with the totals of P and Q, only if every phase was measured."""
    order: int
    """The harmonic order."""
    v_rms: float | None
    """The rms voltage."""
    level_pct: float | None
    """The same in percent of the fundamental, or of the nominal voltage if there is none."""
    i_rms: float | None
    """The rms current."""
    p_w: float | None
    """The mean active power, positive into a customer and out of the utility."""
    q_var: float | None
    """The mean reactive power, with the same sign."""
    p_negative_pct: float | None
    """The part of the readings in which P was negative."""
    p_direction: str
    """`to_bus`, `from_bus` or blank."""
    q_direction: str
    """`to_bus`, `from_bus` or blank."""


@dataclass(frozen=True)
class MeterSpectra:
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

    def add(self, series: MeterSpectra) -> None:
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


class MethodVerdict(NamedTuple):
    side: DominantSide
    figure: float


class MethodVerdicts(NamedTuple):
    """None where a method lacks what it needs."""

    active: MethodVerdict | None  # W into the customer
    reactive: MethodVerdict | None  # var
    critical: MethodVerdict | None  # the critical impedance, in ohms
    voltage_ratio: MethodVerdict | None  # the network's Thevenin source over the customer's
    current_ratio: MethodVerdict | None  # the same of their Norton twins
    vector: MethodVerdict | None  # the customer's share in percent, by the reference impedances
    emission_v: float | None  # the vector method's |Z I|, or nil if the customer lowers the voltage


class SideImpedances(NamedTuple):
    """The impedances at one order, for each window. NaN where they are not known."""

    network_ohm: Phasors
    customer_ohm: Phasors
    customer_err_ohm: Reals


def reference_ohm(bus: Bus, order: int) -> complex | None:
    """The supply as the vector method takes it: the short-circuit reactance, rising with the order."""
    if bus.fault_level_mva is None:
        return None
    return 1j * order * bus.phases * bus.phase_voltage_v**2 / (1e6 * bus.fault_level_mva)


class ClassicalMethods:
    """One customer and order. A method counts only those windows and phases that have all its terms."""

    def __init__(self, bus: Bus, order: int) -> None:
        self._order, self._reference_ohm = order, reference_ohm(bus, order)
        self._sums: defaultdict[str, Reals] = defaultdict(lambda: np.zeros(1))

    def add(self, series: MeterSpectra, sides: SideImpedances) -> None:
        if self._order >= series.values.shape[-1]:
            return
        v2, i2, p, q = (series.values[:, term, :, self._order] for term in (V2, I2, P, Q))
        zn, zc, err = sides.network_ohm[:, None], sides.customer_ohm[:, None], sides.customer_err_ohm[:, None]
        zr = zn if self._reference_ohm is None else np.full_like(zn, self._reference_ohm)

        def source2(z: Phasors) -> Reals:
            return np.asarray(np.maximum(v2 + abs(z) ** 2 * i2 + 2 * (z.real * p + z.imag * q), 0))

        with np.errstate(all="ignore"):
            network2, customer2, loop = source2(zn), source2(-zc), abs(zn + zc)
            load_s = np.maximum(series.values[:, P, :, 1], 0) / series.values[:, V2, :, 1]
            methods = {
                "critical": (-2 * (q + zn.imag * i2), i2),
                "loop": (np.maximum(loop - err, 0) * i2, (loop + err) * i2, i2),
                "voltage": (network2, customer2),
                "current": (network2 / abs(zn) ** 2, customer2 / abs(zc) ** 2),
                "vector": (((load_s * v2 - p + 1j * q) / (load_s + 1 / zr)).real, v2),
                "emission": (abs(zr) ** 2 * i2, v2 - source2(zr), np.ones_like(v2)),
            }
        for name, terms in methods.items():
            values = np.array(terms)
            counted = np.where(np.isfinite(values).all(axis=0), values, 0)
            self._sums[name] = self._sums[name] + counted.sum(axis=2) @ series.seconds

    def verdicts(self, p_w: float | None, q_var: float | None) -> MethodVerdicts:
        """`p_w` and `q_var` are the period's means."""
        (critical,), (least, most) = self._means("critical", 1), self._means("loop", 2)
        kv, ki = (self._source_ratio(name) for name in ("voltage", "current"))
        share_pct, (emitted2, rise) = 100 * self._means("vector", 1)[0], self._means("emission", 2)
        return MethodVerdicts(
            _by_threshold(math.nan if p_w is None else p_w, 0),
            _by_threshold(math.nan if q_var is None else q_var, 0),
            None if math.isnan(critical) else MethodVerdict(_critical_side(critical, least, most), critical),
            _by_threshold(kv, 1),
            _by_threshold(ki, 1),
            None if math.isnan(share_pct) else MethodVerdict(side_of_share(share_pct, share_pct), share_pct),
            _emission_v(emitted2, rise),
        )

    def _source_ratio(self, name: str) -> float:
        network2, customer2 = np.broadcast_to(self._sums[name], 2).tolist()
        return math.sqrt(ratio(network2, max(customer2, network2 / LARGEST_RATIO**2)))

    def _means(self, name: str, count: int) -> list[float]:
        """A method's sums, over the last of them."""
        *sums, weight = self._sums[name].tolist()
        return [ratio(value, weight) for value in sums] or [math.nan] * count


def side_of_share(low_pct: float, high_pct: float) -> DominantSide:
    """A customer dominates if it causes more than all the others together."""
    return "customer" if low_pct > 50 else "network" if high_pct < 50 else "undecided"


def _emission_v(square_v2: float, rise_v2: float) -> float | None:
    if math.isnan(rise_v2):
        return None
    return math.sqrt(square_v2) if rise_v2 > 0 else 0.0


def _by_threshold(figure: float, network_above: float) -> MethodVerdict | None:
    if math.isnan(figure):
        return None
    side: DominantSide = "network" if figure > network_above else "customer"
    return MethodVerdict("undecided" if figure == network_above else side, figure)


def _critical_side(critical_ohm: float, least_ohm: float, most_ohm: float) -> DominantSide:
    """The review's rule, against the range of the impedance between the two sources."""
    if critical_ohm > 0 or -critical_ohm < least_ohm:
        return "customer"
    return "network" if -critical_ohm > most_ohm else "undecided"
