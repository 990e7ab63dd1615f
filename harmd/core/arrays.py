"""Names for the array types used throughout, and two operations on series of minutes."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Reals = NDArray[np.float64]
Phasors = NDArray[np.complex128]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]

TINY = 1e-30  # keeps a divisor off zero: far below anything measured, and still within single precision


def by_minute(values: Array, minutes: int) -> Array:
    """[slot, ...] as [minute, slot, ...]."""
    return values.reshape(minutes, len(values) // minutes, *values.shape[1:])


def leading(flags: Mask) -> int:
    """How many are true before the first that is false."""
    return len(flags) if flags.all() else int(flags.argmin())
