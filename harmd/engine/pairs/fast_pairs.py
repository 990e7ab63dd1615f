"""Measures a supply's impedance by a fast load, such as an arc furnace.

An rms reading of a fluctuating phasor is too long, and by different factors for V and I. So the fluctuations
give an impedance that can be a third off. But the variance within a reading is the same in V and in Z I, and
cancels in |V|^2 - |Z I|^2. That gives an equation which holds for every kind of meter, and a minute's
readings solve it for Z.

The fast load's own customer is measured only in its calm minutes. In the others its dI/dV is minus the
admittance of everyone else, and its noise would drown the calm minutes' pairs.
"""

from dataclasses import replace

import numpy as np

from harmd.core.arrays import Ints, Mask, Phasors, Reals
from harmd.core.components import Basis
from harmd.core.roster import Roster
from harmd.engine.align.fast_readings import FastReadings
from harmd.engine.pairs.comparison import PairSet
from harmd.engine.pairs.search import MinuteUpdate

# From the angle of dV/dI: an error of a third turns it by up to 20 degrees. Steps are finer than a sensor.
TURNS_RAD = np.radians(np.linspace(-30, 30, 241))
LARGEST_MISFIT = 0.1  # of the equation's terms: a judgement, beyond which the supply's source was not steady
CLEARNESS = 10.0  # the pair's size against the changes between readings, so that they are not its noise
RESTLESS_LOAD = 0.02  # of the fundamental between readings: an arc does far more, and a resonating bank less
LEAST_PART = 0.25  # of the largest squared change of current; a resonating bank's may exceed the source's


def with_fast_pairs(
    update: MinuteUpdate,
    fast: list[FastReadings],
    i1: Phasors,
    time: float,
    orders: Ints,
    basis: Basis,
    roster: Roster,
) -> MinuteUpdate:
    """A minute's update, with a pair for each supply in place of its fluctuations at the fast orders.

    `i1` is the minute's fundamental currents, [slot, party].
    """
    if not fast:
        return update
    at = orders.searchsorted(fast[0].orders)
    natural = [basis.labels(order).index(basis.natural(order)) for order in fast[0].orders.tolist()]
    both = fast[0].values.astype(np.complex128)
    fluctuations, fitted, is_downstream = dict(update.fluctuations), [], False
    for party in np.flatnonzero(roster.is_utility).tolist():
        voltage, current = both[:, :, party] if party < len(roster.meters) else _remainder(both)
        ohms, holds = _impedance(voltage, current)
        passive = ohms.real > 0  # if the fast source is upstream, this is minus the customers' impedance
        is_downstream |= bool(passive.any())
        if fluctuations:
            change = fluctuations[party].change.copy()
            change[:, at[passive]] = 0
            fluctuations[party] = replace(fluctuations[party], change=change)
        if (passive & holds).any():
            amperes = CLEARNESS * np.diff(current, axis=0).std(axis=(0, 2)) * (passive & holds)
            pair = np.zeros((1, len(orders), 2, basis.size), np.complex128)
            pair[0, at, 0, natural], pair[0, at, 1, natural] = ohms * amperes, amperes
            values = pair.reshape(1, len(orders), -1).view(np.float64)
            fitted.append(
                (party, PairSet.of(values, 0 * values, time=time, spread=1, v1=roster.bus.phase_voltage_v))
            )
    is_restless = np.median(np.abs(np.diff(i1, axis=0)), axis=0) > RESTLESS_LOAD * np.abs(i1).mean(axis=0)
    customers = np.flatnonzero(_sources(both, ~roster.is_utility) & is_restless & is_downstream).tolist()
    return update._replace(
        fluctuations=fluctuations, fast_pairs=tuple(fitted), fast_customers=tuple(customers)
    )


def _sources(both: Phasors, is_customer: Mask) -> Mask:
    """[party]: the customers whose current changes much, and sends the power of its changes into the bus.

    A supply has little loss, so rms readings can turn that power's sign. Then it is the one that takes least.
    """
    voltage, current = np.diff(np.concatenate([both, _remainder(both)[:, :, None]], axis=2), axis=1)
    power, size = ((each * current.conj()).real.sum(axis=(0, 2, 3)) for each in (voltage, current))
    large = is_customer & (size > LEAST_PART * size.max())
    found: Mask = large & (power <= max(power[large].min(initial=np.inf), 0))
    return found


def _remainder(both: Phasors) -> Phasors:
    """It has the voltage of the meter whose current changes most, which is simultaneous with that change."""
    fastest = np.abs(np.diff(both[1], axis=0)).sum(axis=(0, 2, 3)).argmax()
    return np.array([both[0, :, fastest], -both[1].sum(axis=1)])


def _impedance(voltage: Phasors, current: Phasors) -> tuple[Phasors, Mask]:
    """[order]: the Z that best fits equation 8.1 of theory.md, and whether it fits well.

    The arguments are [slot, order, phase]. Each phase's source is projected out, as it enters linearly.
    """
    rough = np.angle((np.diff(voltage, axis=0) * np.diff(current, axis=0).conj()).sum(axis=(0, 2)))
    alpha, beta = (np.angle(phasors).transpose(1, 2, 0) for phasors in (voltage, current))
    sources = np.linalg.qr(np.stack([np.cos(alpha + beta), np.sin(alpha + beta)], axis=3))[0]
    between = alpha - beta - rough[:, None, None]
    along = np.stack([np.sin(between), -np.cos(between)], axis=3)
    terms = np.abs([voltage, current]).transpose(0, 2, 3, 1)[..., None] ** 2 * along
    terms -= sources @ (sources.swapaxes(2, 3) @ terms)
    turns = np.array([np.cos(TURNS_RAD), np.sin(TURNS_RAD)])
    sums: Reals = np.einsum("abhij,it,jt->abht", np.einsum("ahpsi,bhpsj->abhij", terms, terms), turns, turns)
    (of_v, shared), (_, of_i) = sums
    size = np.sqrt(np.abs(of_v * of_i))
    best = np.arange(len(rough)), (size - shared).argmin(axis=1)
    ohms = np.abs(of_v[best] / (of_i[best] + 1e-300)) ** 0.25 * np.exp(1j * (rough + TURNS_RAD[best[1]]))
    return ohms, 2 * (size - shared)[best] < LARGEST_MISFIT**2 * size[best]
