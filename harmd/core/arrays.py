"""Names for the array types used throughout, and quick forms of numpy's commonest calls.

The engine's arrays are so small that a call's overhead is much of its cost. Each function here takes a
fraction of the time of the method that it stands for.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Reals = NDArray[np.float64]
Phasors = NDArray[np.complex128]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]


def some(values: Array) -> bool:
    """`values.any()`"""
    return bool(np.count_nonzero(values))


def every(values: Array) -> bool:
    """`values.all()`"""
    return bool(np.count_nonzero(values) == values.size)


def mean_along(values: Array, axis: int) -> Array:
    """`values.mean(axis)`"""
    mean: Array = np.add.reduce(values, axis) / values.shape[axis]
    return mean


def by_minute(values: Array, minutes: int) -> Array:
    """[slot, ...] as [minute, slot, ...]."""
    return values.reshape(minutes, len(values) // minutes, *values.shape[1:])


def leading(flags: Mask) -> int:
    """How many are true before the first that is false."""
    return len(flags) if every(flags) else int(flags.argmin())
