"""The bus's circuit at each order, from magnitudes and a set of unknowns: theory.md, equations 10.1 to 10.3.

Arrays are [fit, order, sample], with the feeder first where there is one. Everything is in volts: a feeder's
current counts as the voltage c = -Z I that it drops across the supply.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from harmd.core.arrays import Array, Ints, Mask, Reals
from harmd.core.bridge import response
from harmd.core.results import DAY_S
from harmd.core.roster import Roster
from harmd.engine.impedance.loads import USUAL_LAG, ordinary_load
from harmd.engine.impedance.terms import DRIVE_FIFTH, MARKER_ORDER, TYPICAL_DRIVE
from harmd.engine.magnitudes.samples import MagnitudeSamples

DAILY_TERMS = 2  # harmonics of the day in the background: a morning and an evening peak
BRIDGES = (
    0.6  # of a feeder's 5th is from rectifiers: about the mean of `loads.RECTIFIER_MIXES` where it has any
)
LOAD_ANGLE = -np.arctan(USUAL_LAG)  # of a feeder whose meter gives no P and Q
SUPPLY_ANGLE = np.arctan(8.0)  # at the fundamental: a usual transformer's X / R
LEFT_OVER = 0.03  # of the incomer's current: what the meters' errors may leave over
LEAST_REMAINDER = 0.005  # of the incomer's current: unequal power factors could hide so much, and more
PASSES = (
    2  # between V's angle and the sources. Each cuts the error by |Y V / I|, which is mostly under a third
)
SMALL = np.float32(1e-12)  # keeps a quotient finite in single precision


@dataclass(frozen=True)
class MeterRoles:
    """Which meter stands for what."""

    feeders: list[int]  # customers' meters, or an incomer that alone measures the remainder
    incomers: list[int]  # those that measure the feeders' sum
    usual_a: Array  # [order from the fundamental, meter]: stands in for a lost reading
    all_metered: bool

    @classmethod
    def of(cls, samples: MagnitudeSamples, roster: Roster) -> Self:
        """A meter that gave no harmonic current for most of the samples counts as absent."""
        given = np.isfinite(samples.current)
        heard = samples.heard.mean(axis=0) > 0.5
        is_feed = roster.is_utility[:-1]
        feeders, feeds = (np.flatnonzero(heard & (is_feed == side)).tolist() for side in (False, True))
        feeds = feeds if len(feeds) == is_feed.sum() else []
        usual_a = np.where(given, samples.current, 0).sum(axis=0) / np.maximum(given.sum(axis=0), 1)
        if not feeders:
            return cls(feeds if len(feeds) == 1 else [], [], usual_a, False)
        left_over = usual_a[0, feeds].sum() - usual_a[0, feeders].sum()
        return cls(feeders, feeds, usual_a, bool(feeds and left_over < LEFT_OVER * usual_a[0, feeds].sum()))


class Observed(NamedTuple):
    """Samples, laid out for the model. Arrays are [1, order, sample], with the feeder first."""

    orders: Ints
    given: Mask  # where the voltage and every feeder's current were
    voltage: Array
    current: Array
    level: Array  # the current against its usual size, less 1
    load_s: Array  # [feeder, sample]: the fundamental admittance
    has_power: Mask  # [feeder]: its meter gives that admittance's angle
    admittance: Array  # what that load and its 5th suggest
    incomer: Array  # its current, or NaN
    remainder_a: Array  # [sample]: the fundamental current that no feeder's meter explains
    remainder_s: Array
    angle: Array  # [feeder and their sum, ...]: of the current against the voltage, or NaN
    daily: Array  # [term, sample]

    @classmethod
    def of(cls, samples: MagnitudeSamples, layout: MeterRoles, orders: Ints, roster: Roster) -> Self:
        lost = ~np.isfinite(samples.current)
        current = np.where(lost, layout.usual_a, samples.current).T
        v1 = np.nan_to_num(samples.voltage[:, 0], nan=roster.bus.phase_voltage_v) + SMALL
        voltage, own, angle = samples.voltage.T[1:], current[layout.feeders], samples.angle.T[layout.feeders]
        load_s = own[:, 0] / v1 * np.exp(1j * np.nan_to_num(angle[:, 0], nan=LOAD_ANGLE))
        fifth_s = own[:, 1:][:, orders == MARKER_ORDER].sum(axis=1) / v1
        drives_s = BRIDGES * np.minimum(fifth_s / DRIVE_FIFTH, np.where(load_s == 0, np.inf, np.abs(load_s)))
        drives = np.multiply.outer(drives_s, response(TYPICAL_DRIVE, orders).direct.diagonal())
        total = current[layout.incomers].sum(axis=0)
        least = LEAST_REMAINDER * total[0]
        remainder_a = least if layout.all_metered else np.maximum(total[0] - own[:, 0].sum(axis=0), least)
        remainder_s = ordinary_load(orders, remainder_a / v1 * np.exp(1j * LOAD_ANGLE), False)
        whole = ~lost[:, 1:, layout.incomers].any(axis=2).T & bool(layout.incomers)
        of_sum = samples.angle.T[layout.incomers] if len(layout.incomers) == 1 else np.nan * total[None]
        turns = np.multiply.outer(np.arange(1, DAILY_TERMS + 1), 2 * np.pi * (samples.time % DAY_S) / DAY_S)
        return cls(
            orders,
            (~lost[:, 1:, layout.feeders].any(axis=2).T & (voltage > 0))[None],
            np.nan_to_num(voltage)[None] + SMALL,
            own[:, None, 1:],
            (own / (layout.usual_a.T[layout.feeders, :, None] + SMALL) - 1)[:, None, 1:].astype(np.float32),
            load_s,
            np.count_nonzero(np.isfinite(angle[:, 0]), axis=1) > 0,
            (ordinary_load(orders, load_s, False) + drives).swapaxes(1, 2)[:, None].astype(np.complex64),
            np.where(whole, total[1:], np.nan)[None].astype(np.float32),
            remainder_a.astype(np.float32),
            remainder_s.T[None].astype(np.complex64),
            np.concatenate([angle, of_sum])[:, None, 1:],
            np.vstack([np.ones(len(samples)), np.cos(turns), np.sin(turns)]).astype(np.float32),
        )


class Places(NamedTuple):
    """Where each kind of unknown lies in a fit's vector."""

    angle: slice  # of each feeder's source
    drift: slice  # of that angle with the feeder's level
    background: slice  # the real, then the imaginary part of each daily term
    remainder: slice  # likewise, its current for each ampere of fundamental
    size: int

    @classmethod
    def of(cls, feeders: int) -> Self:
        stops = np.cumsum([1, feeders, feeders, 2 * (2 * DAILY_TERMS + 1), 2]).tolist()  # the first is ln |Z|
        return cls(*map(slice, stops, stops[1:]), stops[-1])  # type: ignore[call-arg,arg-type]


@dataclass(frozen=True)
class Unknowns:
    vector: Reals  # [fit, order, place]
    admittance: Array  # [feeder, fit, order]: beyond what its load suggests; for a passive one, its direction
    passive: Mask  # [feeder, fit, order]: it has no source
    opposed: Mask  # likewise: its bank draws more than its source gives, which turns its current round

    def of_fits(self, chosen: Ints) -> Self:
        """`chosen` is [fit, order]."""
        at = chosen, np.arange(chosen.shape[1])
        return type(self)(
            self.vector[at], self.admittance[:, *at], self.passive[:, *at], self.opposed[:, *at]
        )


class SolvedBus(NamedTuple):
    ohms: Array  # [fit, order, 1]: the supply's impedance
    expected: Array  # the bus voltage, with the background at its usual value for the hour
    voltage: Array  # its direction, with the measured size
    divisor: Array  # D = 1 + Z sum(Y)
    sources: Array  # s_k = -Z J_k, and last the remainder's
    drops: Array  # c_k, likewise
    direction: Array  # of each feeder's source
    drawn: Array  # Z Y V, for each feeder


def solve(seen: Observed, unknowns: Unknowns) -> SolvedBus:
    vector, at = unknowns.vector.astype(np.float32), Places.of(len(seen.current))
    size = np.exp(vector[..., :1])
    turn = np.exp(1j * np.arctan(seen.orders * np.tan(SUPPLY_ANGLE)))[:, None].astype(np.complex64)
    ohms, passive, more = size * turn, unknowns.passive[..., None], unknowns.admittance[..., None]
    ratios = ohms * (seen.admittance + more)
    if passive.any():
        ratios = np.where(passive, ohms * more * (seen.current / seen.voltage), ratios)
    divisor = 1 + ratios.sum(axis=0) + ohms * seen.remainder_s

    def by_feeder(place: slice) -> Array:
        return np.moveaxis(vector[..., place], -1, 0)[..., None]

    def as_complex(place: slice) -> Array:
        real, imaginary = np.split(vector[..., place], 2, axis=-1)
        return real + np.complex64(1j) * imaginary

    angle = by_feeder(at.angle) + by_feeder(at.drift) * seen.level
    direction = np.cos(angle) + np.complex64(1j) * np.sin(angle)
    remainder = size * as_complex(at.remainder) * seen.remainder_a
    others = as_complex(at.background) @ seen.daily + remainder
    measured, turned, inverse = size * seen.current * ~passive, ratios * direction.conj(), 1 / divisor
    sources = measured * direction
    for turn_number in range(PASSES + 1):
        expected = (others + sources.sum(axis=0)) * inverse  # equation 10.1
        voltage = expected * (seen.voltage / (np.abs(expected) + SMALL))
        if turn_number < PASSES:  # equation 10.3: |s - Z Y V| is what the meter gave
            drawn = turned * voltage
            root = np.sqrt(np.maximum(measured**2 - drawn.imag**2, 0))
            along = drawn.real + np.where(unknowns.opposed[..., None] & (root < drawn.real), -root, root)
            sources = np.maximum(along, 0) * ~passive * direction
    drawn = ratios * voltage
    drops = sources - drawn
    drops *= size * seen.current / (np.abs(drops) + SMALL)
    rest = remainder - ohms * seen.remainder_s * voltage
    sources, drops = np.concatenate([sources, [remainder]]), np.concatenate([drops, [rest]])
    return SolvedBus(ohms, expected, voltage, divisor, sources, drops, direction, drawn)
