"""A bus as it was measured: each party's Norton equivalent, I = Y V - J, with I from the bus into the party.

A window's equivalents are put together from its stored impedances and spectra. They have two sequence
networks: the positive one, which the negative sequence also meets, and the zero one, through the neutral.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from harmd.advice.curves import AdmittanceCurve, fit_curve
from harmd.core.arrays import Array, Ints, Mask, Phasors, Reals
from harmd.core.components import basis_for
from harmd.core.results import Contribution, Thevenin
from harmd.core.roster import Roster
from harmd.core.site import Bus
from harmd.core.spectrum import Spectrum

POSITIVE, ZERO = 0, 1

LEAKAGE_PART = 0.02  # of the square of an order that was not attributed: its leakage into the other sequence
# Per unit, over its harmonic current. In core/bridge.py a drive with an AC reactor has this much at the 5th,
# and the other six-pulse builds have less.
BRIDGE_ADMITTANCE = 8.0
_CAPPED = 19.0  # a customer's stored radius, over its impedance, from which the engine writes it linearly


@dataclass(frozen=True)
class AdmittancePoints:
    """One party's admittance in one sequence network, at the orders that were attributed. It may be empty."""

    orders: Ints
    admittance_s: Phasors
    error_s: Reals  # the radius that holds the truth with 95 % confidence
    measured: Mask  # false where it rests mainly on a prior


@dataclass(frozen=True)
class WindowEquivalents:
    """One window. Parties are in the order of `Equivalents.parties`, and orders as in `orders`."""

    time: float
    orders: Ints  # every harmonic that the meters give, without the fundamental
    fundamental_v: Reals  # [phase]
    voltage_v: Reals  # [phase, order]: the rms on the bus
    zero_sequence_part: Reals  # [order]: the fraction of its square that is zero sequence
    # A party's current is `apparent_s` times the bus voltage, plus a part that is uncorrelated with it.
    apparent_s: Phasors  # [party, order]
    uncorrelated_a: Reals  # [party, order]
    shares_pct: Reals  # [party, order]: as stored, for all phases together, or NaN
    load_s: Phasors  # [party]: the apparent admittance at the fundamental
    points: tuple[tuple[AdmittancePoints, AdmittancePoints], ...]  # [party][sequence]
    is_utility: Mask  # [party]
    spectra: tuple[Spectrum, ...]  # of the metered parties, with currents as their meters read them

    @cached_property
    def curves(self) -> list[list[AdmittanceCurve]]:
        """[party][sequence]. A sequence network that was not seen is guessed from the other."""
        found = []
        for both in self.points:
            positive, zero = (
                fit_curve(p.orders, p.admittance_s, p.error_s).widened(~p.measured) for p in both
            )
            known = [len(p.orders) > 0 for p in both]
            found.append([positive if known[0] else zero.guessed(), zero if known[1] else positive.guessed()])
        return found

    @property
    def mean_voltage_v(self) -> Reals:
        """[order]: the rms over the phases."""
        return np.asarray(np.sqrt((self.voltage_v**2).mean(axis=0)))

    @property
    def current_a(self) -> Reals:
        """[party, order]: the rms over the phases."""
        return np.asarray(np.hypot(np.abs(self.apparent_s) * self.mean_voltage_v, self.uncorrelated_a))

    def admittance(self, orders: Ints | Reals) -> tuple[Phasors, Reals]:
        """[party, sequence, order]: siemens, and their 95 % radius, at any orders, whole or not."""
        both = np.array([[curve.at(orders) for curve in sequences] for sequences in self.curves])
        return both[:, :, 0], both[:, :, 1].real

    def in_main_sequence(self, values: Phasors) -> Phasors:
        """From [..., sequence, order], the sequence that has most of each order's voltage."""
        return np.where(self.zero_sequence_part > 0.5, values[..., ZERO, :], values[..., POSITIVE, :])

    @cached_property
    def rectifiers_s(self) -> Reals:
        """[order]: the most of the customers' admittance that rectifiers could make up.

        The store does not say which part is theirs. It is no capacitor's, and it comes with an emission.
        """
        own_s = self.in_main_sequence(self.admittance(self.orders)[0])
        banks_s = self.in_main_sequence(
            np.array([[curve.capacitive(self.orders) for curve in sequences] for sequences in self.curves])
        )
        emitted_a = np.hypot(np.abs(own_s - self.apparent_s) * self.mean_voltage_v, self.uncorrelated_a)
        most_s = BRIDGE_ADMITTANCE * np.linalg.norm(emitted_a, axis=1) / self.fundamental_v.mean()
        return np.asarray(np.minimum(np.abs(own_s - banks_s), most_s[:, None])[~self.is_utility].sum(axis=0))

    @property
    def supply_s(self) -> complex:
        """The utilities' admittance at the fundamental, extrapolated from the harmonics."""
        supplies = (
            sequences[POSITIVE]
            for sequences, chosen in zip(self.curves, self.is_utility, strict=True)
            if chosen
        )
        return complex(sum(curve.fundamental()[0] for curve in supplies))


@dataclass(frozen=True)
class Equivalents:
    """A period. A long one is represented by a sample of its windows."""

    bus: Bus
    parties: tuple[str, ...]  # the bus's own, then whatever no meter covers
    windows: tuple[
        WindowEquivalents, ...
    ]  # in time order; there is at least one, and all have the same orders
    stored: int  # the windows that the period has
    tried: int  # those of them in the sample, usable or not

    @property
    def orders(self) -> Ints:
        return self.windows[0].orders

    @cached_property
    def voltage_orders(self) -> list[int]:
        """Those whose voltage some meter gave. At the others a window's zero is no measurement."""
        spectra = (spectrum for window in self.windows for spectrum in window.spectra)
        given = np.concatenate([one.orders[np.isfinite(one.v_rms).any(axis=0)] for one in spectra])
        return [int(order) for order in np.intersect1d(self.orders, given)]

    @cached_property
    def typical(self) -> WindowEquivalents:
        """The window with the median distortion."""
        ranked = sorted(self.windows, key=lambda window: float((window.voltage_v**2).sum()))
        return ranked[len(ranked) // 2]

    @property
    def fault_level_mva(self) -> float:
        """The median that the supply's measured impedance implies."""
        return float(np.median([self.fault_mva(window) for window in self.windows]))

    def fault_mva(self, window: WindowEquivalents) -> float:
        return abs(window.supply_s) / siemens_per_kva(self.bus) / 1e3


def siemens_per_kva(bus: Bus) -> float:
    """Per phase, for a power of all phases together at nominal voltage."""
    return 1e3 / (bus.phases * bus.phase_voltage_v**2)


def party_names(bus: Bus) -> tuple[str, ...]:
    """The last is whatever no meter covers."""
    return tuple(Roster(bus, {}).names)


def window_equivalents(
    bus: Bus,
    time: float,
    rows: Sequence[Thevenin],
    shares: Sequence[Contribution],
    by_party: Mapping[str, Spectrum],
    orders: Ints,
) -> WindowEquivalents | None:
    """None unless every meter gave powers, and the supply has an impedance."""
    names = party_names(bus)
    if any(name not in by_party for name in names[:-1]) or {row.party for row in rows} != set(names):
        return None
    spectra = tuple(by_party[name] for name in names[:-1])
    is_utility = Roster(bus, {}).is_utility
    every = np.append(1, orders)
    volts, amperes, power = (
        np.array([_laid_out(getattr(one, name), one.orders, every, bus.phases) for one in spectra])
        for name in ("v_rms", "i_rms", "power")
    )
    known = [row for row in rows if row.r_ohm is not None]
    points = tuple(
        _points([row for row in known if row.party == name], utility)
        for name, utility in zip(names, is_utility.tolist(), strict=True)
    )
    supplied = any(len(p.orders) for at in np.flatnonzero(is_utility) for p in points[at])
    if not supplied or not np.isfinite(power[..., 1:]).any(axis=(1, 2)).all():
        return None

    bus_v = np.sqrt(_mean(volts**2, axis=0))
    own = _mean(volts**2, axis=1)
    apparent: Array = _mean(power, axis=1).conj() / np.where(own > 0, own, np.inf)
    apparent[is_utility[:-1]] *= -1
    uncorrelated = np.maximum(_mean(amperes**2, axis=1) - np.abs(apparent) ** 2 * own, 0)[:, 1:]
    apparent = np.vstack([apparent, -apparent.sum(axis=0)])
    # The remainder's currents were not measured together. A supply takes what the feeders give.
    uncorrelated = np.vstack([uncorrelated, uncorrelated.sum(axis=0) * is_utility[-1]])
    stored = {(row.party, row.order): row.share_pct for row in shares}
    return WindowEquivalents(
        time=time,
        orders=orders,
        fundamental_v=np.where(bus_v[:, 0] > 0, bus_v[:, 0], bus.phase_voltage_v),
        voltage_v=bus_v[:, 1:],
        zero_sequence_part=_zero_sequence_part(bus, known, orders),
        apparent_s=apparent[:, 1:],
        uncorrelated_a=np.sqrt(uncorrelated),
        shares_pct=np.array([[stored.get((name, str(order))) for order in orders] for name in names], float),
        load_s=apparent[:, 0],
        points=points,
        is_utility=is_utility,
        spectra=spectra,
    )


def _laid_out(values: Array, given: Ints, wanted: Ints, phases: int) -> Array:
    result = np.full((phases, len(wanted)), np.nan, values.dtype)
    result[: len(values), np.isin(wanted, given)] = values[:phases, np.isin(given, wanted)]
    return result


def _mean(values: Array, axis: int) -> Array:
    """Of what was measured, or zero."""
    return np.asarray(np.nansum(values, axis=axis) / np.maximum(np.isfinite(values).sum(axis=axis), 1))


def _sequence(row: Thevenin) -> int:
    return ZERO if row.component == "zero" else POSITIVE


def _impedance(row: Thevenin) -> complex:
    return complex(row.r_ohm or 0, row.x_ohm or 0)


def _points(rows: Sequence[Thevenin], is_utility: bool) -> tuple[AdmittancePoints, AdmittancePoints]:
    def points(sequence: int) -> AdmittancePoints:
        chosen = sorted({row.order: row for row in rows if _sequence(row) == sequence}.items())
        admittance = 1 / np.array([_impedance(row) for _, row in chosen], np.complex128)
        relative = np.array([row.z_err_ohm for _, row in chosen], np.float64) * np.abs(admittance)
        if not is_utility:  # back to the radius of the admittance, which is what the engine estimated
            relative = np.where(relative < _CAPPED, relative / (1 + relative), relative / (1 + _CAPPED))
        orders = np.array([order for order, _ in chosen], np.int64)
        measured = np.array([row.status == "measured" for _, row in chosen], bool)
        return AdmittancePoints(orders, admittance, relative * np.abs(admittance), measured)

    return points(POSITIVE), points(ZERO)


def _zero_sequence_part(bus: Bus, rows: Sequence[Thevenin], orders: Ints) -> Reals:
    """From the sources' sizes in each component, where the meters give angles."""
    if bus.wiring in ("3-wire", "1-phase"):
        return np.zeros(len(orders))
    total: dict[tuple[int, int, str], complex] = defaultdict(complex)
    sources: dict[tuple[int, int, str], float] = defaultdict(float)
    for row in rows:
        key = row.order, _sequence(row), row.component
        total[key] += 1 / _impedance(row)
        sources[key] += (row.j_a or 0) ** 2
    squares: dict[int, dict[int, float]] = defaultdict(lambda: defaultdict(float))
    for key, admittance in total.items():
        squares[key[0]][key[1]] += sources[key] / abs(admittance) ** 2

    def part(order: int) -> float:
        if len(found := squares[order]) == 2 and sum(found.values()) > 0:
            return found[ZERO] / sum(found.values())
        return 1 - LEAKAGE_PART if basis_for(bus.wiring, True).natural(order) == "zero" else LEAKAGE_PART

    return np.array([part(order) for order in orders.tolist()])
