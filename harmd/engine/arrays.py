"""Names for the array types used throughout."""

import numpy as np
from numpy.typing import NDArray

Reals = NDArray[np.float64]
Phasors = NDArray[np.complex128]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]
