"""Fast operations on the interiors of many tiles at once, with a column for each tile."""

import numpy as np
import scipy.sparse as sp

from vme_fenicsx.arrays import Floats, Ints, aligned_zeros
from vme_fenicsx.engine.kernels import native
from vme_fenicsx.engine.kernels.lanes import Layout
from vme_fenicsx.engine.kernels.library import Library
from vme_fenicsx.linalg.direct import explicit_factors


def _library(layout: Layout) -> Library:
    return native.load(f"#define DIM {layout.dim}\n{native.source('interior.c')}", layout.lanes)


class Columns:
    """Moves the last nodes of some tiles between nodal arrays and matrices, turning and scaling.

    Attributes:
        shape: Of the matrices: a row for each node and component, and the tiles padded to lanes.
        rotation: As `[i][j][tile]`, from each column's frame to that of the nodal arrays.
    """

    def __init__(self, layout: Layout, tiles: Ints, scale: Floats) -> None:
        width = -(-len(tiles) // layout.lanes)
        dim, first = layout.dim, layout.nodes - len(scale)
        self.shape = (len(scale) * dim, width * layout.lanes)
        self.rotation = aligned_zeros(dim * dim * self.shape[1]).reshape(dim, dim, -1)
        self.rotation[:] = np.eye(dim)[:, :, None]
        offsets = layout.index(tiles, first).astype(np.int64)
        self._library, self._width = _library(layout), width
        self._struct = self._library.struct(
            "Interior",
            nodes=len(scale),
            tiles=len(tiles),
            width=width,
            offset=offsets,
            scale=scale.copy(),
            rotation=self.rotation,
        )

    def gather(self, nodal: Floats, power: int, out: Floats) -> None:
        """Set `out` to the values in the tiles' frames, times the scale to a power of 1 or -1."""
        self._library.gather(self._struct, nodal, power, out)

    def multiply(self, matrix: Floats, columns: Floats, out: Floats | None = None) -> Floats:
        """A dense matrix times aligned columns. BLAS is several times slower on so few of them."""
        if out is None:
            out = aligned_zeros(len(matrix) * self.shape[1]).reshape(len(matrix), -1)
        strides = (stride // 8 for stride in matrix.strides)
        self._library.multiply(
            matrix.ctypes.data, *matrix.shape, *strides, columns, out, self._width
        )
        return out

    def scatter(self, values: Floats, factor: float, base: Floats | None, out: Floats) -> None:
        """Set those nodes of `out` to `base` plus a factor times the scaled values, turned back."""
        self._library.scatter(self._struct, values, factor, base, out)


def _diagonal_blocks(matrix: sp.csr_array, dim: int) -> Floats:
    blocks = np.empty((matrix.shape[0] // dim, dim, dim))
    for i, j in np.ndindex(dim, dim):
        blocks[:, i, j] = matrix.diagonal(j - i)[min(i, j) :: dim]
    return blocks


class Factors:
    """The factors of a symmetric positive definite matrix, for solves across tiles."""

    def __init__(self, layout: Layout, matrix: sp.sparray) -> None:
        self._lanes = layout.lanes
        dim = layout.dim
        pattern = sp.bsr_array(matrix, blocksize=(dim, dim))
        graph = sp.csc_array((np.ones(len(pattern.indices)), pattern.indices, pattern.indptr))
        dominant = graph + graph.shape[0] * sp.eye_array(graph.shape[0])
        node = np.argsort(explicit_factors(dominant).perm_c).astype(np.int32)
        rows = (node[:, None] * dim + np.arange(dim)).ravel()
        lu = explicit_factors(sp.csr_array(matrix)[rows][:, rows], reorder=False)
        # From factors by entry to factors by node, whose blocks take fewer loads for each product.
        own = sp.kron(sp.eye_array(len(node)), np.ones((dim, dim)), format="csr")
        lower, upper = (sp.csr_array(factor) for factor in (lu.L, lu.U))
        first, second = (_diagonal_blocks(factor, dim) for factor in (lower, upper))
        steps = np.arange(len(node) + 1)
        strict = (lower - lower * own) @ sp.bsr_array((np.linalg.inv(first), steps[:-1], steps))
        triangles = [
            sp.bsr_array(sp.csr_array(t), blocksize=(dim, dim)) for t in (strict, strict.T)
        ]
        self._library = library = _library(layout)
        below, above = (
            library.struct(
                "Triangle",
                start=t.indptr.astype(np.int64),
                column=node[t.indices],
                value=np.ascontiguousarray(t.data),
            )
            for t in triangles
        )
        inverse = np.ascontiguousarray(np.linalg.inv(first @ second))
        self._struct = library.struct(
            "Factors", size=len(node), node=node, inverse=inverse, lower=below, upper=above
        )

    def solve(self, right: Floats, out: Floats) -> None:
        """Solve for aligned matrices whose columns are padded to lanes."""
        width = right.shape[1] // self._lanes
        self._library.solve(self._struct, right, out, width)

    def __call__(self, right: Floats) -> Floats:
        """Solve for any matrix."""
        rows, columns = right.shape
        padded = aligned_zeros(rows * (columns + -columns % self._lanes)).reshape(rows, -1)
        padded[:, :columns] = right
        self.solve(padded, padded)
        return np.ascontiguousarray(padded[:, :columns])
