"""Short names for the NumPy array types used throughout the project."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]


def nonzero_2d(mask: Mask) -> tuple[Indices, Indices]:
    """Return the rows and columns of the true entries of a matrix, like `np.nonzero` but several times faster."""
    return np.divmod(np.flatnonzero(mask), mask.shape[1])
