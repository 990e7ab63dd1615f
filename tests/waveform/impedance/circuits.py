"""Circuits solved in the time domain, by nodal analysis and Gear's second-order rule. No phasor is used."""

from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
from scipy import signal
from scipy.interpolate import CubicSpline

STEPS_PER_CYCLE = 2048
WARM_UP_CYCLES = 8
GROUND = -1


@dataclass
class Branch:
    """In series from `start` to `end`. Reactances are at the circuit's frequency; waves are {order: rms}."""

    start: int
    end: int
    z: complex = 0
    farad: float = np.inf
    emf: dict = field(default_factory=dict)
    forced: dict | None = None  # makes it a current source
    closed: tuple[float, float] = (-np.inf, np.inf)  # in cycles


def _wave(spectrum, cycles):
    parts = (abs(x) * np.cos(2 * np.pi * h * cycles + np.angle(x)) for h, x in spectrum.items())
    return np.sqrt(2) * sum(parts, np.zeros(len(cycles)))


def solve(branches, cycles, hz, coupling=None):
    """Node voltages and branch currents, behind a recorder's anti-alias filter, at every step.

    `coupling` is the matrix of mutual impedances among the first branches.
    """
    nodes, count = 1 + max(max(b.start, b.end) for b in branches), len(branches)
    z = np.diag([complex(b.z) for b in branches])
    if coupling is not None:
        z[: len(coupling), : len(coupling)] += coupling
    at = np.arange(-WARM_UP_CYCLES * STEPS_PER_CYCLE, cycles * STEPS_PER_CYCLE) / STEPS_PER_CYCLE
    closed = np.array([(b.closed[0] <= at) & (at < b.closed[1]) for b in branches])
    drive = np.zeros((len(at), nodes + 2 * count))
    for k, b in enumerate(branches):
        drive[:, nodes + k] = _wave(b.forced or b.emf, at) * closed[k]
    edges = [0, *np.flatnonzero(np.diff(closed).any(axis=0)) + 1, len(at)]
    x, rate = np.zeros((len(at) + 2, drive.shape[1])), hz * STEPS_PER_CYCLE
    for first, last in pairwise(edges):
        m, g = _equations(branches, closed[:, first], z, nodes, hz)
        inverse = np.linalg.inv(1.5 * rate * m + g)
        memory = np.hstack([-0.5 * rate * inverse @ m, 2 * rate * inverse @ m])
        for n, push in enumerate(drive[first:last] @ inverse.T, first):
            x[n + 2] = memory @ x[n : n + 2].ravel() + push
    seen = signal.sosfilt(signal.butter(8, 70, fs=STEPS_PER_CYCLE, output="sos"), x[2:].T)[:, at >= 0]
    return seen[:nodes], seen[nodes : nodes + count]


def _equations(branches, closed, z, nodes, hz):
    """m dx/dt + g x = drive, where x is the node voltages, branch currents and capacitor voltages."""
    count = len(branches)
    m, g = np.zeros((2, nodes + 2 * count, nodes + 2 * count))
    currents = slice(nodes, nodes + count)
    for k, b in enumerate(branches):
        row, charge = nodes + k, nodes + count + k
        passive = closed[k] and not b.forced
        for node, sign in ((b.start, 1), (b.end, -1)):
            if node != GROUND:
                g[node, row] += sign
                g[row, node] -= sign * passive
        if passive:
            g[row, currents], m[row, currents] = z[k].real, z[k].imag / (2 * np.pi * hz)
            g[row, charge], m[charge, charge], g[charge, row] = 1, 1, -1 / b.farad
        else:
            g[row, row] = g[charge, charge] = 1
    return m, g


def record(voltage, current, hz, rate_hz, noise_v=0.02, noise_a=0.01, seed=1):
    """What a recorder with its own clock keeps."""
    steps = np.arange(voltage.shape[1]) / (hz * STEPS_PER_CYCLE)
    times, chance = np.arange(0, steps[-1], 1 / rate_hz), np.random.default_rng(seed)
    v, i = (CubicSpline(steps, wave, axis=1)(times) for wave in (voltage, current))
    return v + chance.normal(0, noise_v, v.shape), i + chance.normal(0, noise_a, i.shape)


def write_csv(path, voltage, current, rate_hz):
    names = [f"{kind}_l{n + 1}" for kind in "vi" for n in range(len(voltage))]
    table = np.vstack([np.arange(voltage.shape[1]) / rate_hz, voltage, current]).T
    formats = ["%.8f"] + ["%.3f"] * len(names)
    np.savetxt(path, table, formats, ",", header=",".join(["time_s", *names]), comments="")
    return path


def source(volts, phases, distortion):
    """Each phase's emf, a fraction of a cycle behind the last. `distortion` is {order: fraction}."""
    spectrum = {1: 1, **distortion}
    return [
        {h: volts * size * np.exp(-2j * np.pi * h * n / phases) for h, size in spectrum.items()}
        for n in range(phases)
    ]


def supply(z, emfs):
    return [Branch(GROUND, n, z, emf=emf) for n, emf in enumerate(emfs)]
