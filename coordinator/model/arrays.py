"""Names for the array types of the mathematics."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]


def places(mask: Mask) -> tuple[Indices, Indices]:
    """`np.nonzero` of a matrix, several times faster."""
    return np.divmod(np.flatnonzero(mask), mask.shape[1])
