"""What one meter saw in one window, at every order. Indices and limits are worked out from this alone.

Currents run the way the meter reads them. What was not measured is NaN.
"""

import math
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import msgspec
import numpy as np

from harmd.core.arrays import Array, Ints, Phasors, Reals

FORMAT = 1
SHORT_S = 3.0  # the "very short" values of IEEE 519 and IEC 61000-4-30
FRACTIONS = (0, 0.25, 0.5, 0.75, 0.9, 0.97, 1)  # of a window's short values that lie below each quantile
_STORED_AS = {
    "orders": "<u2", "v_rms": "<f4", "i_rms": "<f4", "power": "<c8", "outflow": "<f2", "v1": "<c8",
    "i1": "<c8", "neutral_a": "<f4", "short_v_pct": "<f2", "short_i_a": "<f2",
}  # fmt: skip


@dataclass(frozen=True)
class Spectrum:
    """Arrays are [phase, order] unless they say otherwise. Flagged readings are left out."""

    seconds: float  # behind these values
    period_s: float  # of the meter's readings; zero if there was only one
    orders: Ints  # as the meter gives them, which may be without the fundamental
    v_rms: Reals
    i_rms: Reals
    power: Phasors  # the mean of P + jQ
    outflow: Reals  # the fraction of readings in which P was negative
    v1: Phasors  # [phase]: the mean fundamental, where the meter gives angles
    i1: Phasors
    neutral_a: Reals  # [order]: the rms of the phases' sum, likewise
    # Quantiles of the 3 s values, [fraction, phase, order], with all harmonics together as a last order.
    # They are empty if the meter's readings are further apart than that.
    short_v_pct: Reals  # of the fundamental, or of the nominal voltage where there is none
    short_i_a: Reals

    def without_currents(self) -> Self:
        of_current = ("i_rms", "power", "outflow", "i1", "neutral_a", "short_i_a")
        return replace(self, **{name: getattr(self, name) * math.nan for name in of_current})

    def pack(self) -> bytes:
        with np.errstate(over="ignore"):
            arrays = [getattr(self, name).astype(kind) for name, kind in _STORED_AS.items()]
        arrays = [_rises(array) if array.ndim == 3 else array for array in arrays]
        shapes, values = [array.shape for array in arrays], _deflate(b"".join(a.tobytes() for a in arrays))
        return msgspec.msgpack.encode([FORMAT, self.seconds, self.period_s, shapes, values])

    @classmethod
    def unpack(cls, data: bytes) -> Self:
        """Raises ValueError if the data are damaged, or from a later release."""
        try:
            version, *rest = msgspec.msgpack.decode(data)
            if version != FORMAT:
                raise ValueError(f"it has format {version}, and this release reads format {FORMAT}")
            seconds, period_s, shapes, values = rest
            return cls(seconds, period_s, *_arrays(shapes, _inflate(*values)))
        except (TypeError, ValueError, zlib.error) as error:
            raise ValueError(f"a stored spectrum cannot be read: {error}") from error


def _rises(quantiles: Array) -> Array:
    """Quantiles lie close together, so the steps between their bit patterns are small. Nothing is lost."""
    bits = quantiles.view("<u2")
    return np.concatenate([bits[:1], bits[1:] - bits[:-1]])


def _deflate(values: bytes) -> tuple[bytes, bytes]:
    """Signs and exponents lie in the odd bytes. The even ones are noise, and would not shrink."""
    coder = zlib.compressobj(strategy=zlib.Z_RLE, memLevel=5)
    return values[::2], coder.compress(values[1::2]) + coder.flush()


def _inflate(low: bytes, high: bytes) -> bytearray:
    values = bytearray(2 * len(low))
    values[::2], values[1::2] = low, zlib.decompress(high)
    return values


def _arrays(shapes: list[list[int]], values: bytearray) -> Iterator[Array]:
    start = 0
    for kind, shape in zip(_STORED_AS.values(), shapes, strict=True):
        array = np.frombuffer(values, kind, math.prod(shape), start).reshape(shape)
        start += array.nbytes
        if array.ndim == 3:
            array = array.view("<u2").cumsum(axis=0, dtype="<u2").view(kind)
        yield array.astype({"u": np.int64, "f": np.float64, "c": np.complex128}[array.dtype.kind])
