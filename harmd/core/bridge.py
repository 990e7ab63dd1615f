"""A diode bridge on a clean supply: what it emits, and how it answers a harmonic voltage.

Its pulses are all alike, so one pulse's current i, sampled over the angle, stands for the whole bridge. While
the diodes conduct, Z i = v, where v is the voltage across them and Z is the circuit behind them, which also
carries the other pulses. Elsewhere i = 0. A small harmonic voltage moves the ends of the pulse, but the
current is zero there, so the answer is that of the same Z with the ends held (theory.md, equation 1.2):

    I = A V + B conj(V) - J        V, I and J are vectors over the orders

Values are per unit of the bridge's own fundamental voltage and current, for orders in their natural sequence.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Literal, NamedTuple

import numpy as np

from harmd.core.arrays import Ints, Mask, Phasors, Reals

SAMPLES = 360  # in a cycle: seven in a period of the 50th, and a pulse's ends are placed to a degree
_REACH_DEG = {1: (-100, 125), 3: (-45, 72)}  # about its voltage's peak; no build conducts beyond these


@dataclass(frozen=True)
class Bridge:
    """Its parts are per unit of the resistance that would take the same power from each phase."""

    phases: Literal[1, 3]
    reactance: float  # on the AC side, with any transformer
    choke: float  # the reactance in the DC link
    susceptance: float  # of the DC link's capacitor
    resistance: float = 0.01  # on the AC side


class Response(NamedTuple):
    current: Phasors  # [order]: -J, drawn from a clean supply
    direct: Phasors  # [order of I, order of V]: A
    mirrored: Phasors  # B
    fundamental: complex  # the current's direction


def response(bridge: Bridge, orders: Ints) -> Response:
    """For harmonic `orders`. Those that the bridge cannot carry, such as even ones, get zeros."""
    return _response(bridge, tuple(orders.tolist()))


@lru_cache(maxsize=256)
def _response(bridge: Bridge, orders: tuple[int, ...]) -> Response:
    angle, impedance, pulse = _steady_state(bridge)
    h = np.array([1, *orders])
    seen = _across(bridge.phases, h) * np.exp(1j * np.outer(angle, h))  # [sample, order]: v = Re(seen V)
    # The phase current's phasor is a Fourier integral over the pulses that the phase takes part in.
    to_phasor = 4 / SAMPLES * seen.conj().T
    answer = np.linalg.solve(impedance, seen)
    current, direct, mirrored = to_phasor @ pulse, to_phasor @ answer / 2, to_phasor @ answer.conj() / 2
    unit = abs(current[0])
    return Response(current[1:] / unit, direct[1:, 1:] / unit, mirrored[1:, 1:] / unit, current[0] / unit)


def _across(phases: int, orders: Ints) -> Phasors:
    """The voltage across the conducting diodes, per unit of L1's, with angles from its fundamental's peak."""
    line = (1 - np.exp(-2j * np.pi / 3 * orders)) * np.exp(-1j * np.pi / 6 * orders) * (orders % 3 != 0)
    return np.asarray((line if phases == 3 else 1) * (orders % 2 == 1), np.complex128)


@lru_cache(maxsize=64)
def _steady_state(bridge: Bridge) -> tuple[Reals, Reals, Reals]:
    """The angles at which one pulse conducts, Z between them, and its current for a voltage of peak 1."""
    n = np.arange(SAMPLES // 2 + 1)
    step = 2 * np.pi / SAMPLES
    lag = np.exp(-1j * n * step)
    slope = (1.5 - 2 * lag + 0.5 * lag**2) / step  # d/dt by the two-step backward formula, which cannot ring
    pulses, peak = 2 * bridge.phases, abs(_across(bridge.phases, n[1:2])[0])
    load = 2 * peak**2 / bridge.phases  # takes the rated power at the peak voltage
    link = bridge.choke * slope + 1 / (1 / load + bridge.susceptance * slope)
    by_order = pulses * (n % pulses == 0) * link
    by_order += 2 * np.abs(_across(bridge.phases, n)) ** 2 * (bridge.resistance + bridge.reactance * slope)
    kernel = np.fft.irfft(by_order, SAMPLES)
    at = np.arange(*(round(deg * SAMPLES / 360) for deg in _REACH_DEG[bridge.phases]))
    impedance, voltage = kernel[at[:, None] - at], peak * np.cos(at * step)

    # A diode stops if its current is negative, and starts if it is forward biased. Where mending all such
    # samples at once stops helping, only the first is mended, which always ends as Z is passive.
    conducts: Mask = voltage > 0.9 * peak
    fewest = len(at)
    while True:
        pulse = np.zeros(len(at))
        pulse[conducts] = np.linalg.solve(impedance[np.ix_(conducts, conducts)], voltage[conducts])
        wrong = np.flatnonzero(np.where(conducts, pulse < 0, voltage > impedance @ pulse + 1e-9))
        if not len(wrong):
            return (
                np.asarray(at[conducts] * step, np.float64),
                impedance[np.ix_(conducts, conducts)],
                pulse[conducts],
            )
        conducts[wrong if len(wrong) < fewest else wrong[0]] ^= True
        fewest = min(fewest, len(wrong))
