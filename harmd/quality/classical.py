"""The classical ways to name the dominant source, as Kasemuana (2020) reviews them in section 2.3.

Each sets one customer against the network, which is all else on the bus. They are published for one pair of
phasors. Here each method's terms are summed over the phases and windows of a period, which gives the same
for a steady bus. With I into the customer and V I* = P + jQ, the two sources are V + Zn I and V - Zc I.
"""

import math
from collections import defaultdict
from typing import Literal, NamedTuple

import numpy as np

from harmd.engine.arrays import Phasors, Reals
from harmd.engine.site import Bus
from harmd.quality.content import ratio
from harmd.quality.flows import I2, V2, P, Q, Terms

LARGEST_RATIO = 1000  # of two sources; beyond it the smaller is within a meter's error, and may be nil

Side = Literal["customer", "network", "undecided"]


class Verdict(NamedTuple):
    side: Side
    figure: float


class Verdicts(NamedTuple):
    """None where a method lacks what it needs."""

    active: Verdict | None  # W into the customer
    reactive: Verdict | None  # var
    critical: Verdict | None  # the critical impedance, in ohms
    voltage_ratio: Verdict | None  # the network's Thevenin source over the customer's
    current_ratio: Verdict | None  # the same of their Norton twins
    vector: Verdict | None  # the customer's share in percent, by the reference impedances
    emission_v: float | None  # the vector method's |Z I|, or nil if the customer lowers the voltage


class Sides(NamedTuple):
    """The impedances at one order, for each window. NaN where they are not known."""

    network_ohm: Phasors
    customer_ohm: Phasors
    customer_err_ohm: Reals


def reference_ohm(bus: Bus, order: int) -> complex | None:
    """The supply as the vector method takes it: the short-circuit reactance, rising with the order."""
    if bus.fault_level_mva is None:
        return None
    return 1j * order * bus.phases * bus.phase_voltage_v**2 / (1e6 * bus.fault_level_mva)


class Comparison:
    """One customer and order. A method counts only those windows and phases that have all its terms."""

    def __init__(self, bus: Bus, order: int) -> None:
        self._order, self._reference_ohm = order, reference_ohm(bus, order)
        self._sums: defaultdict[str, Reals] = defaultdict(lambda: np.zeros(1))

    def add(self, series: Terms, sides: Sides) -> None:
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

    def verdicts(self, p_w: float | None, q_var: float | None) -> Verdicts:
        """`p_w` and `q_var` are the period's means."""
        (critical,), (least, most) = self._means("critical", 1), self._means("loop", 2)
        kv, ki = (self._source_ratio(name) for name in ("voltage", "current"))
        share_pct, (emitted2, rise) = 100 * self._means("vector", 1)[0], self._means("emission", 2)
        return Verdicts(
            _by_threshold(math.nan if p_w is None else p_w, 0),
            _by_threshold(math.nan if q_var is None else q_var, 0),
            None if math.isnan(critical) else Verdict(_critical_side(critical, least, most), critical),
            _by_threshold(kv, 1),
            _by_threshold(ki, 1),
            None if math.isnan(share_pct) else Verdict(side_of_share(share_pct, share_pct), share_pct),
            _emission_v(emitted2, rise),
        )

    def _source_ratio(self, name: str) -> float:
        network2, customer2 = np.broadcast_to(self._sums[name], 2).tolist()
        return math.sqrt(ratio(network2, max(customer2, network2 / LARGEST_RATIO**2)))

    def _means(self, name: str, count: int) -> list[float]:
        """A method's sums, over the last of them."""
        *sums, weight = self._sums[name].tolist()
        return [ratio(value, weight) for value in sums] or [math.nan] * count


def side_of_share(low_pct: float, high_pct: float) -> Side:
    """A customer dominates if it causes more than all the others together."""
    return "customer" if low_pct > 50 else "network" if high_pct < 50 else "undecided"


def _emission_v(square_v2: float, rise_v2: float) -> float | None:
    if math.isnan(rise_v2):
        return None
    return math.sqrt(square_v2) if rise_v2 > 0 else 0.0


def _by_threshold(figure: float, network_above: float) -> Verdict | None:
    if math.isnan(figure):
        return None
    side: Side = "network" if figure > network_above else "customer"
    return Verdict("undecided" if figure == network_above else side, figure)


def _critical_side(critical_ohm: float, least_ohm: float, most_ohm: float) -> Side:
    """The review's rule, against the range of the impedance between the two sources."""
    if critical_ohm > 0 or -critical_ohm < least_ohm:
        return "customer"
    return "network" if -critical_ohm > most_ohm else "undecided"
