"""Substitution with the factors of a mass matrix on a GPU, as a few sparse products.

Each row of a substitution waits for earlier ones, and a card would wait at a barrier for each. So
the rows are divided into a few stages. Within a stage, the triangle is inverted beforehand. This is
the partitioned inverse of Alvarado and Schreiber, "Optimal parallel solution of sparse triangular
systems" (1993).
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from vme_fenicsx.arrays import Floats, Ints, narrowed
from vme_fenicsx.engine.gpu.source import device_library
from vme_fenicsx.engine.kernels.library import Struct
from vme_fenicsx.engine.kernels.native import engine_library

# The inverse within a stage may have so many times the entries of the stage's rows and columns.
_FILL = 1.0
# It may always have so many products, which take about as long as a barrier.
_FREE_PRODUCTS = 200_000


def _levels(lower: sp.csr_array, count: int) -> Ints:
    """For each of the first rows, the length of the longest chain of rows that it waits for."""
    levels, starts = np.zeros(count, dtype=int), lower.indptr.tolist()
    for row in np.flatnonzero(np.diff(lower.indptr[: count + 1])).tolist():
        levels[row] = levels[lower.indices[starts[row] : starts[row + 1]]].max() + 1
    return levels


def stages(lower: sp.csr_array, count: int, columns: int) -> Iterator[Ints]:
    """The first rows of a triangle by stage, each ascending, for so many right-hand sides."""
    levels, first = _levels(lower, count), 0
    entries = np.diff(lower.indptr) + np.bincount(lower.indices, minlength=lower.shape[0])

    def rows(depth: int) -> Ints:
        return np.flatnonzero((first <= levels) & (levels < first + depth))

    def affordable(own: Ints) -> bool:
        sizes = np.bincount(connected_components(lower[own][:, own], directed=False)[1])
        return (sizes * (sizes - 1) // 2).sum() <= _FILL * entries[
            own
        ].sum() + _FREE_PRODUCTS / columns

    while first <= (last := levels.max(initial=-1)):
        depth = 1
        while first + depth <= last and affordable(rows(2 * depth)):
            depth *= 2
        yield rows(depth)
        first += depth


def _inverse(strict: sp.csr_array) -> sp.csr_array:
    """That of a strict lower triangle with ones added on its diagonal."""
    labels = connected_components(strict, directed=False)[1]
    order, sizes, entries = np.argsort(labels, kind="stable"), np.bincount(labels), strict.tocoo()
    starts = np.cumsum(sizes) - sizes
    places = np.argsort(order) - starts[labels]
    parts = []
    for size in np.unique(sizes):
        chosen = np.flatnonzero(sizes == size)
        blocks, own = np.tile(np.eye(size), (len(chosen), 1, 1)), sizes[labels[entries.row]] == size
        row, column = entries.row[own], entries.col[own]
        blocks[np.searchsorted(chosen, labels[row]), places[row], places[column]] = entries.data[
            own
        ]
        inverses = np.tril(np.linalg.inv(blocks))
        block, row, column = np.nonzero(inverses)
        first = starts[chosen[block]]
        parts.append((inverses[block, row, column], order[first + row], order[first + column]))
    values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    return sp.csr_array((values, (rows, columns)), strict.shape)


class _Stage(NamedTuple):
    """The `Pass` from the other stages' rows, and that within the stage if its rows are coupled."""

    outer: Struct
    inner: Struct | None


class Passes:
    """The functions of `kernels/elimination.c`, for its `Factors`."""

    def __init__(self, factors: Struct, threads: int) -> None:
        self._library, self._node = device_library(engine_library()), factors.node
        size, count, weights = factors.rows, factors.eliminated, factors.lower.weight
        patterns = len(factors.inverse)
        lanes = factors.inverse.shape[2] if factors.inverse.ndim == 3 else 1
        pivots = factors.inverse.reshape(patterns, count, lanes)
        choice = np.zeros(patterns * lanes, dtype=np.int64)
        if factors.library.MIXED:
            by_lane = weights.swapaxes(1, 2).reshape(patterns * lanes, -1)
            weights, choice = np.unique(by_lane, axis=0, return_inverse=True)
        width = factors.library.WIDTH * lanes
        self._shared = {"nodes": size, "blocks": factors.blocks, "width": width, "lanes": lanes}
        self._shared |= {"pattern": factors.pattern, "choice": choice.ravel()}
        self._spare = np.zeros(factors.blocks * size * width)

        indices = np.argsort(factors.node)[factors.lower.column], factors.lower.start
        lowers = [sp.csr_array((own, *indices), (size, size)) for own in weights]
        uppers = [sp.csr_array(lower.T) for lower in lowers]
        shape = sp.csr_array((np.ones(len(indices[0])), *indices), (size, size))
        every = np.arange(size)
        self._forward: list[_Stage] = []
        self._backward: list[_Stage] = []
        for rows in stages(shape, count, max(factors.blocks * width, 1)):
            others = np.setdiff1d(every, rows)
            inner: list[Struct | None] = [None, None]
            if shape[rows][:, rows].nnz:
                inverses = [_inverse(lower[rows][:, rows]) for lower in lowers]
                inner = [self._pass(m, rows, rows) for m in (inverses, [m.T for m in inverses])]
            before = self._pass([-m[rows][:, others] for m in lowers], rows, others)
            after = self._pass([-m[rows][:, others] for m in uppers], rows, others)
            after.diagonal = np.ascontiguousarray(pivots[:, rows])
            self._forward.append(_Stage(before, inner[0]))
            self._backward.insert(0, _Stage(after, inner[1]))
        if count < size:
            kept = self._pass([-m[count:] for m in lowers], every[count:], every)
            self._forward.append(_Stage(kept, None))

    def _pass(self, matrices: Sequence[sp.sparray], rows: Ints, columns: Ints) -> Struct:
        """The `Pass` of `vectors.cu`, from each tile's matrix between some rows of the factors."""
        union = sp.csr_array(sum((abs(m) for m in matrices[1:]), abs(matrices[0])))
        union.sort_indices()
        at = union.tocoo().coords
        return self._library.struct(
            "Pass",
            rows=len(rows),
            start=union.indptr.astype(np.int64),
            node=narrowed(self._node[rows]),
            column=narrowed(self._node[columns[union.indices]]),
            value=np.array([sp.csr_array(m)[at] if union.nnz else [] for m in matrices]),
            **self._shared,
        )

    def _take(self, sequence: Sequence[_Stage], x: Floats) -> None:
        for outer, inner in sequence:
            self._library.take_pass(x, outer, x, self._spare if inner else x)
            if inner:
                self._library.take_pass(self._spare, inner, None, x)

    def forward(self, x: Floats) -> None:
        """Condense some forces on the kept rows."""
        self._take(self._forward, x)

    def backward(self, x: Floats, v: Floats | None, kick: Floats, damping: Floats) -> None:
        """Complete a solution from its kept rows, and then give it its kick."""
        self._take(self._backward, x)
        if v is not None:
            self._library.kick_first(1, len(self._spare), len(self._spare), x, v, kick, damping)
