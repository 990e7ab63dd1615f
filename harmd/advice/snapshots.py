"""Puts one window's stored rows together as the bus's equivalents."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from harmd.advice.equivalents import LINE, NEUTRAL, Points, Snapshot
from harmd.engine.arrays import Array, Ints, Reals
from harmd.engine.components import basis_for
from harmd.engine.results import Thevenin
from harmd.engine.roster import Roster
from harmd.engine.site import Bus
from harmd.engine.spectrum import Spectrum

STRAY_PART = 0.02  # of the square of an order that was not attributed: what is taken to be on its other path
_CAPPED = 19.0  # a customer's stored radius, over its impedance, from which the engine writes it linearly


def party_names(bus: Bus) -> tuple[str, ...]:
    """The last is whatever no meter covers."""
    return tuple(Roster(bus, {}).names)


def snapshot(
    bus: Bus, time: float, rows: Sequence[Thevenin], by_party: Mapping[str, Spectrum], orders: Ints
) -> Snapshot | None:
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
        _paths([row for row in known if row.party == name], utility)
        for name, utility in zip(names, is_utility.tolist(), strict=True)
    )
    supplied = any(len(p.orders) for at in np.flatnonzero(is_utility) for p in points[at])
    if not supplied or not np.isfinite(power[..., 1:]).any(axis=(1, 2)).all():
        return None

    bus_v = np.sqrt(_mean(volts**2, axis=0))
    own = _mean(volts**2, axis=1)
    apparent: Array = _mean(power, axis=1).conj() / np.where(own > 0, own, np.inf)
    apparent[is_utility[:-1]] *= -1
    loose = np.maximum(_mean(amperes**2, axis=1) - np.abs(apparent) ** 2 * own, 0)[:, 1:]
    apparent = np.vstack([apparent, -apparent.sum(axis=0)])
    # The remainder's currents were not measured together. A supply takes what the feeders give.
    loose = np.vstack([loose, loose.sum(axis=0) * is_utility[-1]])
    return Snapshot(
        time=time,
        orders=orders,
        fundamental_v=np.where(bus_v[:, 0] > 0, bus_v[:, 0], bus.phase_voltage_v),
        voltage_v=bus_v[:, 1:],
        neutral_part=_neutral_part(bus, known, orders),
        apparent_s=apparent[:, 1:],
        uncorrelated_a=np.sqrt(loose),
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


def _path(row: Thevenin) -> int:
    return NEUTRAL if row.component == "zero" else LINE


def _impedance(row: Thevenin) -> complex:
    return complex(row.r_ohm or 0, row.x_ohm or 0)


def _paths(rows: Sequence[Thevenin], is_utility: bool) -> tuple[Points, Points]:
    def points(path: int) -> Points:
        chosen = sorted({row.order: row for row in rows if _path(row) == path}.items())
        admittance = 1 / np.array([_impedance(row) for _, row in chosen], np.complex128)
        relative = np.array([row.z_err_ohm for _, row in chosen], np.float64) * np.abs(admittance)
        if not is_utility:  # back to the radius of the admittance, which is what the engine estimated
            relative = np.where(relative < _CAPPED, relative / (1 + relative), relative / (1 + _CAPPED))
        orders = np.array([order for order, _ in chosen], np.int64)
        measured = np.array([row.status == "measured" for _, row in chosen], bool)
        return Points(orders, admittance, relative * np.abs(admittance), measured)

    return points(LINE), points(NEUTRAL)


def _neutral_part(bus: Bus, rows: Sequence[Thevenin], orders: Ints) -> Reals:
    """From the sources' sizes in each component, where the meters give angles."""
    if bus.wiring in ("3-wire", "1-phase"):
        return np.zeros(len(orders))
    total: dict[tuple[int, int, str], complex] = defaultdict(complex)
    sources: dict[tuple[int, int, str], float] = defaultdict(float)
    for row in rows:
        key = row.order, _path(row), row.component
        total[key] += 1 / _impedance(row)
        sources[key] += (row.j_a or 0) ** 2
    squares: dict[int, dict[int, float]] = defaultdict(lambda: defaultdict(float))
    for key, admittance in total.items():
        squares[key[0]][key[1]] += sources[key] / abs(admittance) ** 2

    def part(order: int) -> float:
        if len(found := squares[order]) == 2 and sum(found.values()) > 0:
            return found[NEUTRAL] / sum(found.values())
        return 1 - STRAY_PART if basis_for(bus.wiring, True).natural(order) == "zero" else STRAY_PART

    return np.array([part(order) for order in orders.tolist()])
