"""A direct solver for structures of identical tiles, by nested dissection on one rank.

The interior of each distinct tile is eliminated once. Neighbours are then merged in pairs, and the
unknowns between them are eliminated, up to the whole structure. Groups of tiles that are alike
share one elimination too, so a lattice of n tiles needs about 9 log₂ n of them in two dimensions.
"""

import itertools
import warnings
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from vme_fenicsx.arrays import Floats, Ints
from vme_fenicsx.linalg.direct import Singular
from vme_fenicsx.linalg.schur import Schur

Solver = Callable[[np.ndarray], np.ndarray]


class Repeated(NamedTuple):
    """Tiles with the same symmetric matrix, which may be complex.

    Attributes:
        shared: How many of its first rows may be shared with other tiles.
        unknowns: For each tile and row, the number of the unknown, or -1 if it is held at zero.
        centres: Of the tiles, in lattice coordinates.
    """

    matrix: sp.csr_array
    shared: int
    unknowns: Ints
    centres: Floats


@dataclass(eq=False)
class _Elimination:
    """One elimination, and all the places where it is taken.

    Attributes:
        sources: The earlier steps that it merges, each with the row here of each unknown that it
            kept. The eliminated rows come first, then the kept ones, and last the held one.
        gone, kept: The numbers of the eliminated and of the kept unknowns at each place.
        solve: With the matrix A of the eliminated unknowns, unless there is a `root` A = UᵀU.
        influence: A⁻¹, or else U⁻ᵀ, times the coupling to the kept unknowns.
        schur: What remains on the kept unknowns, until its `users` have all merged it. After a
            merge only its lower triangle is right.
    """

    sources: list[tuple["_Elimination", Ints]] = field(default_factory=list)
    gone: list[Ints] = field(default_factory=list)
    kept: list[Ints] = field(default_factory=list)
    solve: Solver = np.copy
    root: np.ndarray | None = None
    influence: np.ndarray = field(default_factory=lambda: np.zeros(0))
    schur: np.ndarray = field(default_factory=lambda: np.zeros(0))
    users: int = 0


class _Merged(NamedTuple):
    """Merged tiles: their last step, the unknowns that it kept, and their copies of each."""

    step: _Elimination
    unknowns: Ints
    copies: Ints


class Substructures:
    """The factors of the sum of some tiles' matrices and a diagonal.

    Rows are not exchanged between steps. So if the matrix is indefinite, check the residual.

    Raises:
        Singular: The matrix of some group of tiles has no inverse.
    """

    def __init__(self, blocks: Sequence[Repeated], diagonal: np.ndarray) -> None:
        self._diagonal = np.r_[diagonal, 0]  # Held unknowns use the last entry of every vector.
        self._dtype = np.result_type(diagonal, *(block.matrix.dtype for block in blocks))
        self._steps: dict[Hashable, _Elimination] = {}
        outer = np.concatenate([block.unknowns[:, : block.shared].ravel() for block in blocks])
        self._copies = np.bincount(outer[outer >= 0], minlength=len(diagonal))
        self._tiles = [tile for block in blocks for tile in self._condense(block)]
        self._centres = np.vstack([block.centres for block in blocks])
        self._dissect(np.arange(len(self._tiles)))
        self._places = []
        self._spare: list[Any] = []
        for step in self._steps.values():
            if step.sources:
                self._eliminate(step)
            self._places.append((step, np.array(step.gone), np.array(step.kept)))
            step.gone, step.kept = [], []
        self._spare.clear()

    def _condense(self, block: Repeated) -> list[_Merged]:
        """Eliminate the interior of each tile."""
        shared, inner = block.shared, block.unknowns[:, block.shared :]
        matrix, ones, groups = block.matrix.astype(self._dtype), np.ones(shared, dtype=int), []
        special = ((inner < 0) | (self._diagonal != 0)[inner]).any(axis=1)
        for tile, unknowns in enumerate(block.unknowns):
            gone = inner[tile][inner[tile] >= 0] if special[tile] else inner[tile]
            marks = np.r_[inner[tile] < 0, self._diagonal[gone]].tobytes() if special[tile] else b""
            if (key := (id(block), marks)) not in self._steps:
                rows = np.r_[:shared, shared + np.flatnonzero(inner[tile] >= 0)]
                springs = sp.diags_array(np.r_[np.zeros(shared), self._diagonal[gone]])
                own = Schur(matrix[rows][:, rows] + springs, shared)
                self._steps[key] = _Elimination(
                    solve=own.interior.solve, influence=-own.extension, schur=own.complement
                )
            step = self._steps[key]
            step.gone.append(gone)
            step.kept.append(unknowns[:shared])
            groups.append(_Merged(step, unknowns[:shared], ones))
        return groups

    def _dissect(self, tiles: Ints) -> _Merged:
        if len(tiles) == 1:
            return self._merge([self._tiles[tiles[0]]])
        along = self._centres[tiles, np.ptp(self._centres[tiles], axis=0).argmax()]
        levels = np.unique(along)
        lower = along < levels[len(levels) // 2] if len(levels) > 1 else tiles == tiles[0]
        return self._merge([self._dissect(tiles[lower]), self._dissect(tiles[~lower])])

    def _merge(self, groups: list[_Merged]) -> _Merged:
        """Plan to join some groups, and to eliminate the unknowns that no other tile has."""
        listed = np.concatenate([group.unknowns for group in groups])
        unknowns, first, place = np.unique(listed, return_index=True, return_inverse=True)
        copies = np.bincount(place, np.concatenate([group.copies for group in groups]))
        # The order must not depend on where the group lies.
        stage = np.where(unknowns < 0, 2, copies < self._copies[unknowns])
        order = np.lexsort((first, stage))
        place, (count, end) = np.argsort(order)[place], np.searchsorted(stage[order], [1, 2])
        gone, kept = unknowns[order[:count]], unknowns[order[count:end]]
        sources = [group.step for group in groups]
        key = (*sources, place.tobytes(), count, end, self._diagonal[gone].tobytes())
        if key not in self._steps:
            rows = np.split(place, [len(groups[0].unknowns)])
            self._steps[key] = _Elimination(list(zip(sources, rows, strict=False)))
            for source in sources:
                source.users += 1
        step = self._steps[key]
        step.gone.append(gone)
        step.kept.append(kept)
        return _Merged(step, kept, copies[order[count:end]].astype(int))

    def _square(self, size: int) -> np.ndarray:
        """Zeros, if possible in memory that has been used before, which is far quicker to touch."""
        fitting = [
            i for i, buffer in enumerate(self._spare) if size**2 <= len(buffer) <= 3 * size**2
        ]
        if not fitting:  # A little more room lets it serve a slightly larger group later.
            return np.zeros((size + size // 16) ** 2, self._dtype)[: size**2].reshape(size, size)
        buffer = self._spare.pop(min(fitting, key=lambda i: len(self._spare[i])))[: size**2]
        buffer[:] = 0
        return buffer.reshape(size, size)

    def _eliminate(self, step: _Elimination) -> None:
        count, width = len(step.gone[0]), len(step.kept[0])
        own, rest = self._square(count), self._square(width)
        coupling = np.zeros((width, count), self._dtype)
        for source, rows in step.sources:
            gone, kept = _runs(rows, 0, count), _runs(rows, count, count + width)
            for block, pairs in (
                (own, (gone, gone)),
                (coupling, (kept, gone)),
                (rest, (kept, kept)),
            ):
                for (row, i), (column, j) in itertools.product(*pairs):
                    if block is coupling or row.stop > column.start:
                        lower = i.start >= j.start or not source.sources
                        block[row, column] += source.schur[i, j] if lower else source.schur[j, i].T
            source.users -= 1
            if not source.users:
                if source.sources:
                    self._spare.append(source.schur.base)
                source.schur = np.zeros(0)
        own[range(count), range(count)] += self._diagonal[step.gone[0]]
        step.influence, step.schur = coupling.T, rest
        if not count:
            return
        # The transposes are in Fortran's order, so BLAS works in place, on their upper triangles.
        if (root := _root(own.T)) is not None:
            step.root = root
            _reduce(root, coupling.T, rest.T)
            self._spare.append(own.base)
            return
        step.solve = _pivoted_solver(np.tril(own) + np.tril(own, -1).T)
        step.influence = step.solve(coupling.T)
        for first in range(0, width, 256):
            rest[first:][:256, : first + 256] -= (
                coupling[first:][:256] @ step.influence[:, : first + 256]
            )

    def solve(self, right: np.ndarray) -> np.ndarray:
        """The solution for a vector."""
        if np.iscomplexobj(right) and self._dtype.kind != "c":
            return self.solve(right.real) + 1j * self.solve(right.imag)
        x = np.zeros(len(right) + 1, self._dtype)
        x[:-1] = right
        for step, gone, kept in self._places:
            loaded = slice(None) if step.sources else (x != 0)[gone].any(axis=1)
            if not (forces := x[gone[loaded]]).size:
                continue
            if step.root is None:
                x[gone[loaded]] = step.solve(forces.T).T
            else:
                x[gone] = forces = _triangular(step.root, forces.T, trans="T").T
            np.subtract.at(x, kept[loaded], forces @ step.influence)
        x[-1] = 0
        for step, gone, kept in reversed(self._places):
            values = x[gone] - x[kept] @ step.influence.T
            x[gone] = values if step.root is None else _triangular(step.root, values.T).T
        return x[:-1]


_triangular = partial(scipy.linalg.solve_triangular, check_finite=False)


def _reduce(root: np.ndarray, coupling: np.ndarray, rest: np.ndarray) -> None:
    """Replace the coupling C by W = U⁻ᵀC, and take WᵀW from the rest's upper triangle."""
    if coupling.size:
        trsm, syrk = scipy.linalg.get_blas_funcs(("trsm", "syrk"), (root,))
        trsm(1.0, root, coupling, trans_a=1, overwrite_b=True)
        syrk(-1.0, coupling, 1.0, rest, trans=1, overwrite_c=True)


def _root(matrix: np.ndarray) -> np.ndarray | None:
    """The U with UᵀU = A, from A's upper triangle. A real A has none unless it is positive."""
    if not np.iscomplexobj(matrix):
        root, fault = scipy.linalg.lapack.dpotrf(matrix, clean=False)
        return None if fault else root
    root, half = matrix.copy("F"), len(matrix) // 2
    if half < 24:  # LAPACK has this factorisation only for Hermitian matrices.
        for i in range(len(root)):
            if not (row := root[i, i:] - root[:i, i] @ root[:i, i:])[0]:
                return None
            root[i, i:] = row / np.sqrt(row[0])
        return root
    coupling, rest = matrix[:half, half:].copy("F"), matrix[half:, half:].copy("F")
    if (first := _root(matrix[:half, :half])) is None:
        return None
    _reduce(first, coupling, rest)
    if (second := _root(rest)) is None:
        return None
    root[:half, :half], root[:half, half:], root[half:, half:] = first, coupling, second
    return root


def _runs(rows: Ints, low: int, high: int) -> list[tuple[slice, slice]]:
    """The stretches of some rows that count up within a range: from its start, and their places."""
    places = np.flatnonzero((low <= rows) & (rows < high))
    breaks = np.flatnonzero((np.diff(places) != 1) | (np.diff(rows[places]) != 1)) + 1
    parts = [
        (part[0], rows[part[0]] - low, len(part)) for part in np.split(places, breaks) if len(part)
    ]
    return [(slice(row, row + size), slice(place, place + size)) for place, row, size in parts]


def _pivoted_solver(matrix: np.ndarray) -> Solver:
    """That of a symmetric matrix, which it overwrites."""
    with warnings.catch_warnings(action="ignore", category=scipy.linalg.LinAlgWarning):
        factors = scipy.linalg.lu_factor(matrix.T, overwrite_a=True, check_finite=False)
    if not factors[0].diagonal().all():
        raise Singular("The matrix of a group of tiles is singular.")
    return partial(scipy.linalg.lu_solve, factors, check_finite=False)
