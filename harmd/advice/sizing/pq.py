"""A shunt active filter's reference current, by the instantaneous power (p-q) theory.

Source: Ojo (2022), equations 8.1 to 8.5, after Akagi. Two things are added to his three-wire form. The
powers are taken against the voltage's positive-sequence fundamental, as a phase-locked loop gives it: against
a distorted voltage the method leaves a distorted current. And the zero sequence is cancelled whole.

Valid for three phases in a steady state. Waveforms are [phase, sample], over exactly one cycle.
"""

import math

import numpy as np

from harmd.advice.sizing.compensator import SEQUENCES
from harmd.engine.arrays import Ints, Phasors, Reals

SAMPLES = 720  # half a degree apart: 14 to a cycle of the 50th
_CLARKE = math.sqrt(2 / 3) * np.array([[1, -0.5, -0.5], [0, math.sqrt(3) / 2, -math.sqrt(3) / 2]])


def waveform(phasors: Phasors, orders: Ints) -> Reals:
    """From rms phasors [phase, order], in the cosine convention."""
    turns = np.outer(orders, np.arange(SAMPLES) / SAMPLES)
    return np.asarray(math.sqrt(2) * (phasors @ np.exp(1j * math.tau * turns)).real)


def phasors_of(wave: Reals, orders: Ints) -> Phasors:
    """The inverse of `waveform`."""
    return np.asarray(np.fft.rfft(wave)[:, orders] * math.sqrt(2) / wave.shape[-1])


def reference_current(voltage: Reals, load: Reals, *, reactive: bool) -> Reals:
    """What the filter must inject, so that the supply carries `load` less this.

    That leaves a balanced sinusoid, which with `reactive` is also in phase with the voltage.
    """
    first = np.ones(1, np.int64)
    positive = SEQUENCES.to_phases[:, :1] * (SEQUENCES.to_components[0] @ phasors_of(voltage, first))
    (v_alpha, v_beta), (i_alpha, i_beta) = _CLARKE @ waveform(positive, first), _CLARKE @ load
    p, q = v_alpha * i_alpha + v_beta * i_beta, v_alpha * i_beta - v_beta * i_alpha
    p, q = p - p.mean(), q if reactive else q - q.mean()
    wanted = np.array([v_alpha * p - v_beta * q, v_beta * p + v_alpha * q]) / (v_alpha**2 + v_beta**2)
    return np.asarray(_CLARKE.T @ wanted + load.mean(axis=0))


def aligned(rms: Reals, orders: Ints) -> Phasors:
    """[phase, order]: harmonics of unknown angle, taken to crest together with their phase's voltage.

    No angles give a higher peak. The rms does not depend on them.
    """
    return np.asarray(rms * np.exp(-1j * math.tau / 3 * np.outer(np.arange(3), orders)))
