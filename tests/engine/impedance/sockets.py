"""One meter on one phase, with readings made here so that each test can break one assumption."""

import numpy as np

from harmd.core.frames import Frames
from harmd.core.site import Bus, Party
from tests.engine.running import attribute

ORDERS = np.array([3, 5, 7])
START, PERIOD_S, VOLTS = 1_800_000_000.0, 3.0, 230.0
BACKGROUND_V = np.array([1.0, 3.0j, -2.0 + 1j])
RECTIFIER = np.array([-0.5, 0.3j, 0.2])  # of its fundamental current


class Socket:
    """Arrays are [reading] or [reading, order]. Change them, then ask for the `results`."""

    def __init__(self, z1, hours=1.0, seed=1, customers=("load",)):
        self.random = np.random.default_rng(seed)
        self.seconds = PERIOD_S * np.arange(1, round(hours * 3600 / PERIOD_S) + 1)
        self.z1 = z1
        self.z = np.tile(z1.real + 1j * ORDERS * z1.imag, (len(self.seconds), 1))
        self.emf = np.full(len(self.seconds), VOLTS)
        self.background = BACKGROUND_V + self.noise(0.01)
        self.conductance = {name: np.full(len(self.seconds), 1e-3) for name in customers}
        self.drawn = {name: np.zeros(len(self.seconds), complex) for name in customers}
        self.harmonics = {name: np.zeros_like(self.z) for name in customers}
        self.current_noise_a = 1e-3

    def noise(self, sd):
        return sd * self.random.normal(size=(*self.z.shape, 2)) @ [1, 1j]

    def switched(self, every_s, offset_s=0):
        return (self.seconds + offset_s) // every_s % 2

    def add_rectifier(self, amperes, name="load"):
        self.drawn[name] += amperes
        self.harmonics[name] += np.outer(amperes, RECTIFIER)

    def results(self):
        conductance, drawn = sum(self.conductance.values()), sum(self.drawn.values())
        v1 = self.emf + 0.02 * self.random.normal(size=len(self.emf))
        emf = v1
        for _ in range(8):  # the bus's fundamental is the reference, so the upstream source turns
            upstream = v1 + self.z1 * (conductance * v1 + drawn)
            v1 = v1 + emf - np.abs(upstream)
        source = self.background * np.exp(1j * np.outer(np.angle(upstream), ORDERS))
        v = (source - self.z * sum(self.harmonics.values())) / (1 + self.z * conductance[:, None])
        batches = []
        for name, own in self.conductance.items():
            current = own[:, None] * v + self.harmonics[name] + self.noise(self.current_noise_a)
            both = np.column_stack([v1, v]), np.column_stack([own * v1 + self.drawn[name], current])
            batches.append(
                Frames.from_phasors(name, START + self.seconds, [1, *ORDERS], *(x[:, None] for x in both))
            )
        parties = tuple(Party(name=name, role="customer", meter=name) for name in self.conductance)
        return attribute(Bus(name="socket", nominal_kv=0.23, wiring="1-phase", parties=parties), batches)

    def supply(self, results, window=-1):
        """For each order: the error and the stated one, as fractions, and whether it is `measured`."""
        time = results.windows[window].time
        rows = [row for row in results.thevenin if (row.time, row.party) == (time, "utility")]
        z = self.z[self.seconds.searchsorted(time - START) - 1]
        error = np.abs([complex(row.r_ohm, row.x_ohm) for row in rows] - z)
        stated = np.array([row.z_err_ohm for row in rows])
        return error / np.abs(z), stated / np.abs(z), np.array([row.status == "measured" for row in rows])
