"""Fast substitution with partial factors of a scalar matrix."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from vme_fenicsx.arrays import Floats, Ints, aligned, aligned_zeros
from vme_fenicsx.engine.kernels import native
from vme_fenicsx.engine.kernels.library import Struct
from vme_fenicsx.engine.kernels.vectors import Weight
from vme_fenicsx.linalg.partial import PartialFactors


class Elimination:
    """The two halves of a solve, in place. Between them the caller solves for the kept rows.

    Args:
        factors: Of some matrices, all in one order.
        width: The number of right-hand sides that lie side by side at each row.
        choice, scales: For arrays in lane layout, by pattern and lane: which matrix a tile has, and
            its factor on that matrix. That is 0 in a spare lane.
        pattern: For such arrays, the pattern of each block.
    """

    def __init__(
        self,
        factors: Sequence[PartialFactors],
        width: int,
        choice: Ints | None = None,
        scales: Floats | None = None,
        pattern: Ints | None = None,
    ) -> None:
        order, count = factors[0].order, len(factors[0].pivots)
        inverse = 1 / np.array([f.pivots for f in factors])
        if scales is not None:
            per_scale = np.divide(1, scales, out=np.zeros_like(scales), where=scales > 0)
            inverse = (inverse[choice] * per_scale[:, :, None]).swapaxes(1, 2)
        pattern = np.zeros(1, dtype=np.int64) if pattern is None else pattern

        mixed = len(factors) > 1
        union = sum((abs(f.lower) for f in factors[1:]), abs(factors[0].lower))
        one_lane = scales is None or scales.shape[1] == 1
        # Long rows repay a copy in which the right-hand sides are side by side in one vector.
        narrow = one_lane and not mixed and width in (2, 3) and union.nnz > 12 * len(order)
        value = "double" if one_lane else "vec"
        header = f"typedef {value} value;\ntypedef {value if mixed else 'double'} weight;\n"
        header += f"#define WIDTH {width}\n#define MIXED {mixed:d}\n#define NARROW {narrow:d}\n"
        self._library = native.load(header + native.source("elimination.c"), native.lane_count())

        def triangle(transposed: bool) -> Struct:
            shape = sp.csr_array(union.T if transposed else union)
            shape.sort_indices()
            at = shape.tocoo().coords[:: -1 if transposed else 1]
            weights = np.array([f.lower[at] if union.nnz else [] for f in factors])
            return self._library.struct(
                "Triangle",
                start=shape.indptr.astype(np.int64),
                column=order[shape.indices].astype(np.int32),
                weight=aligned(weights[choice].swapaxes(1, 2) if mixed else weights),
            )

        self._struct = self._library.struct(
            "Factors",
            rows=len(order),
            eliminated=count,
            blocks=len(pattern),
            pattern=pattern,
            node=order.astype(np.int32),
            inverse=aligned(inverse),
            lower=triangle(False),
            upper=triangle(True),
            scratch=aligned_zeros(8 * len(order) * narrow),
        )

    def forward(self, x: Floats) -> None:
        """Condense some forces on the kept rows."""
        self._library.forward(self._struct, x)

    def backward(
        self, x: Floats, v: Floats | None = None, kick: Weight = 0, damping: float = 0
    ) -> None:
        """Complete a solution from its kept rows. With v, go on: v += kick x; x -= damping v."""
        self._library.backward(self._struct, x, v, kick, damping)
