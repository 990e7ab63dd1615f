"""Random numbers that are a pure function of a seed, a name and a position.

With no generator state to carry, any span of a simulation can be worked out without those before it, and
adding a load leaves every other load's behaviour as it was.
"""

import hashlib
import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from harmd.core.arrays import Ints, Phasors, Reals

ORIGIN = np.zeros(1, np.int64)  # the position of what is drawn once


@dataclass(frozen=True)
class RandomStream:
    """A named stream. `stream / "name"` is an independent one. Draws are indexed [position, lane]."""

    key: str

    def __truediv__(self, name: object) -> Self:
        return type(self)(f"{self.key}/{name}")

    def uniform(self, positions: Ints, lanes: Ints = ORIGIN) -> Reals:
        """Between 0 and 1."""
        return (self._bits(positions, lanes) >> np.uint64(11)).astype(np.float64) * 2.0**-53

    def normal(self, positions: Ints, lanes: Ints = ORIGIN) -> Phasors:
        """Real and imaginary parts are each standard normal (the Box-Muller transform)."""
        bits = self._bits(positions, lanes)
        radius = np.sqrt(-2 * np.log(((bits >> np.uint64(32)) + 0.5) * 2.0**-32))
        angle = bits.astype(np.uint32).astype(np.float32) * np.float32(2 * math.pi * 2.0**-32)
        draws = np.empty(bits.shape, np.complex128)
        draws.real, draws.imag = radius * np.cos(angle), radius * np.sin(angle)
        return draws

    def wander(self, time_s: Reals, scales_s: tuple[float, ...], lanes: Ints = ORIGIN) -> Phasors:
        """A continuous drift at ascending times. Each part has unit variance, shared among the scales."""
        total = np.zeros((len(time_s), len(lanes)), np.complex128)
        for scale_s in scales_s:
            stream = self / scale_s
            whole, part = np.divmod(time_s / scale_s + (stream / "offset").uniform(ORIGIN)[0], 1)
            knot = (whole - whole[0]).astype(np.int64)
            draws = stream.normal(int(whole[0]) + np.arange(knot[-1] + 2), lanes)
            angle = part[:, None] * (math.pi / 2)
            total += draws[knot] * np.cos(angle) + draws[knot + 1] * np.sin(angle)
        return total / math.sqrt(len(scales_s))

    def _bits(self, positions: Ints, lanes: Ints) -> NDArray[np.uint64]:
        key = np.uint64(int.from_bytes(hashlib.blake2b(self.key.encode(), digest_size=8).digest()))
        return _mix(_mix(positions.astype(np.uint64) + key)[:, None] + lanes.astype(np.uint64))


def _mix(counter: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """The SplitMix64 output for each counter."""
    bits = counter * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.asarray(bits ^ (bits >> np.uint64(31)))
