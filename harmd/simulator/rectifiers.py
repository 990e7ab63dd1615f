"""Rectifiers of several builds, and how they tie the circuit's orders together.

A diode bridge answers a harmonic voltage at other orders too, and answers its conjugate (core/bridge.py):

    I = A V + B conj(V) - J

The diagonal of A counts with its party's admittance. The rest is the coupling, which acts among the odd
orders in their natural sequence. It is linear over the reals, so the parties' voltages still add up.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from harmd.core.arrays import Ints, Mask, Phasors, Reals
from harmd.core.bridge import Bridge, Response, response
from harmd.core.frames import HIGHEST_ORDER


@dataclass(frozen=True)
class Rectifier:
    """Many bridges of one build. A load's level is how many of them run.

    `behind_dy` is the fraction of them behind a delta-star transformer. A half makes twelve pulses.
    """

    bridge: Bridge
    behind_dy: float = 0.0

    @cached_property
    def spectrum(self) -> tuple[tuple[int, float, float], ...]:
        """On a clean supply, in the form of `Equipment.spectrum`."""
        orders = np.arange(1, HIGHEST_ORDER + 1, 2)
        found = self.response(orders[1:])
        sine = np.append(found.fundamental, found.current) * (-1) ** (orders // 2)
        percent, degrees = 100 * np.abs(sine), np.angle(sine, deg=True)
        return tuple(zip(orders.tolist(), percent.tolist(), degrees.tolist(), strict=True))

    def response(self, orders: Ints) -> Response:
        """As seen from the bus."""
        found = response(self.bridge, orders)
        # A shift of 30 degrees reverses orders 5, 7, 17, 19 and so on, and the delta traps the triplens.
        sign = np.isin(orders % 12, (1, 11)).astype(float) - np.isin(orders % 12, (5, 7))
        one_way = 1 - self.behind_dy + self.behind_dy * sign
        both_ways = 1 - self.behind_dy + self.behind_dy * np.outer(sign, sign)
        return Response(
            one_way * found.current, both_ways * found.direct, both_ways * found.mirrored, found.fundamental
        )


# On a 400 V, 50 Hz supply, a susceptance of 1 is 20 uF for each kW.
REACTOR_DRIVES = Rectifier(Bridge(3, reactance=0.045, choke=0, susceptance=4.5))  # a 3 % line reactor
CHOKE_DRIVES = Rectifier(Bridge(3, reactance=0.02, choke=0.085, susceptance=3.5))
SLIM_DRIVES = Rectifier(Bridge(3, reactance=0.018, choke=0, susceptance=0.12))  # a small film capacitor
SMOOTH_RECTIFIER = Rectifier(Bridge(3, reactance=0.07, choke=2.5, susceptance=0))  # as for electrolysis
# Its two bridges never share the load quite evenly, which leaves a little of the 5th and 7th.
TWELVE_PULSE_DRIVE = Rectifier(Bridge(3, reactance=0.075, choke=0.03, susceptance=3), behind_dy=0.47)
POWER_SUPPLIES = Rectifier(Bridge(1, reactance=0.03, choke=0, susceptance=14, resistance=0.025))


class CoupledLoad(NamedTuple):
    """One load's A, less its diagonal, and its B, in siemens against the bus's fundamental."""

    party: int
    level: Reals  # [tick, order of I]
    direct: Phasors  # [order of I, order of V]
    mirrored: Phasors


@dataclass(frozen=True)
class BusRectifiers:
    """All the rectifiers of a bus over some ticks. Voltages and currents end in [tick, component, order]."""

    loads: list[CoupledLoad]
    components: Ints  # with `orders`, the indices of what is coupled
    orders: Ints
    turn: Phasors  # [tick, coupled order]: the direction of the fundamental, to the power of the order

    def drawn(self, parties: Mask, voltage: Phasors) -> Phasors:
        """The current that the chosen parties draw through their coupling."""
        current = np.zeros_like(voltage)
        seen = voltage[:, self.components, self.orders] / self.turn
        for load in self.loads:
            if parties[load.party]:
                answer = seen @ load.direct.T + seen.conj() @ load.mirrored.T
                current[:, self.components, self.orders] += load.level * self.turn * answer
        return current

    def voltages(self, admittance: Phasors, sources: Phasors) -> Phasors:
        """What each of `sources` alone causes on a bus whose own-order admittances sum to `admittance`."""
        voltages, size = sources / admittance, len(self.orders)
        if not (self.loads and size):
            return voltages
        coupled, each = (..., self.components, self.orders), np.arange(size)
        # For V = x + j y, A V + B conj(V) = (A + B) x + j (A - B) y.
        by_part = np.zeros((len(self.turn), size, 2 * size), np.complex128)
        by_part[:, each, each], by_part[:, each, size + each] = admittance[coupled], 1j * admittance[coupled]
        for _, level, direct, mirrored in self.loads:
            by_part += level[:, :, None] * np.hstack([direct + mirrored, 1j * (direct - mirrored)])
        driven = np.moveaxis(sources[coupled] / self.turn, 0, -1)
        parts = np.linalg.solve(*(np.concatenate([z.real, z.imag], axis=1) for z in (by_part, driven)))
        voltages[coupled] = np.moveaxis(parts[:, :size] + 1j * parts[:, size:], -1, 0) * self.turn
        return voltages
