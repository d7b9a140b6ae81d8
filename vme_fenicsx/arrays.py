"""Names for the array types in signatures."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[Any]  # Of any width: dolfinx gives 32 bits, numpy 64.
Bools = NDArray[np.bool_]

AXES = "xyz"
