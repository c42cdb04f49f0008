"""Names for the arrays of this package."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]
Ids = NDArray[Any]  # int64, or str objects
Sides = NDArray[np.int8]
