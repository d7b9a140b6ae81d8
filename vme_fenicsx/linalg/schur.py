"""Static condensation: the elimination of a tile's interior."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from vme_fenicsx.linalg.direct import pivoted_factors

# So many columns are solved for at once.
_BATCH = 256


class Schur:
    """A symmetric matrix [[A, Bᵀ], [B, C]] without the rows of C. It may be complex.

    Args:
        shared: The number of rows of A.
        factorise: Gives the factors of C, which have a method `solve`.
        extend: Whether to keep `extension`, which is dense and may be large.

    Attributes:
        interior: The factors of C.
        coupling: B.
        extension: -C⁻¹B. Each column is the unloaded interior's response to one shared unknown.
        complement: A - BᵀC⁻¹B.
    """

    def __init__(
        self,
        matrix: sp.csr_array,
        shared: int,
        factorise: Callable[[sp.csr_array], Any] = pivoted_factors,
        extend: bool = True,
    ) -> None:
        self.interior = factorise(matrix[shared:, shared:])
        self.coupling = sp.csc_array(matrix[shared:, :shared])
        self.complement = matrix[:shared, :shared].toarray()
        if extend:
            self.extension = np.empty(self.coupling.shape, matrix.dtype, order="F")
        for first in range(0, shared, _BATCH):
            columns = slice(first, first + _BATCH)
            inside = self.interior.solve((-self.coupling[:, columns]).toarray())
            self.complement[:, columns] += self.coupling.T @ inside
            if extend:
                self.extension[:, columns] = inside
