"""The rigid motions that the supports leave free."""

import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from vme_fenicsx.analysis.statics.structure import Structure
from vme_fenicsx.arrays import AXES, Bools, Floats, Ints


def rigid_fields(x: Floats) -> Floats:
    """The translations and the rotations about the origin, as `[point][component][motion]`."""
    dim = x.shape[1]
    planes = list(itertools.combinations(range(dim), 2))[::-1]
    fields = np.zeros((*x.shape, dim + len(planes)))
    fields[:, range(dim), range(dim)] = 1
    for motion, (i, j) in enumerate(planes, dim):
        fields[:, i, motion], fields[:, j, motion] = -x[:, j], x[:, i]
    return fields


class _Piece(NamedTuple):
    """A connected piece: its unknowns, and its free motions as mixes of `rigid_fields`."""

    unknowns: Ints
    centre: Floats
    size: float
    mixes: Floats


class FreeMotions:
    """The rigid motions of each connected piece that no support and no periodic side resists.

    Args:
        free, supported: Whether each component of each joined node is an unknown, or is held.

    Attributes:
        count: Their number.
        words: What those of the largest piece are, such as "slide along x".
    """

    def __init__(self, structure: Structure, free: Bools, supported: Bools) -> None:
        self._rest, dim = structure.rest, structure.dim
        entries = (structure.masters[:, None] * dim + np.arange(dim)).ravel()
        self._entries = entries[free]
        pieces, held = structure.pieces, entries[supported]
        seams, jumps = structure.seams
        self._pieces, self.words = [], []
        for piece in range(pieces.max() + 1):
            own = pieces == piece
            x = self._rest if own.all() else self._rest[own]
            centre, size = x[:: 1 + len(x) // 999].mean(axis=0), float(np.ptp(x))
            rows, axes = np.divmod(held[own[held // dim]], dim)
            at_supports = rigid_fields((self._rest[rows] - centre) / size)[range(len(rows)), axes]
            across = jumps[own[seams]] / size
            torn = (rigid_fields(across) - rigid_fields(0 * across)).reshape(
                -1, at_supports.shape[1]
            )
            limits = np.vstack([at_supports, torn])
            values, mixes = np.linalg.eigh(limits.T @ limits)
            mixes = mixes[:, values < 1e-13 * max(values[-1], 1)]
            if mixes.size:
                unknowns = np.flatnonzero(own[self._entries // dim])
                self._pieces.append(_Piece(unknowns, centre, size, _along_axes(mixes)))
            if mixes.size and 2 * len(x) > len(pieces):
                slides = [AXES[i] for i in range(dim) if mixes[i] @ mixes[i] > 1 - 1e-8]
                self.words = [f"slide along {axis}" for axis in slides]
                if mixes.shape[1] > len(slides):
                    self.words.append("rotate")
        self.count = sum(piece.mixes.shape[1] for piece in self._pieces)

    def __call__(self, u: Floats) -> sp.csc_array:
        """The motions of a displaced structure, as columns of unknowns."""
        pieces = []
        for piece in self._pieces:
            dim = len(piece.centre)
            rows, axes = np.divmod(self._entries[piece.unknowns], dim)
            x = (self._rest[rows] + u.reshape(-1, dim)[rows] - piece.centre) / piece.size
            pieces.append((piece.unknowns, rigid_fields(x)[range(len(rows)), axes] @ piece.mixes))
        return _columns(len(self._entries), pieces)


def _along_axes(mixes: Floats) -> Floats:
    """Another basis of the same motions, in which plain translations and rotations stand alone."""
    projection = mixes @ mixes.T
    chosen = scipy.linalg.qr(projection, pivoting=True)[2][: mixes.shape[1]]
    return projection[:, np.sort(chosen)]


def _by_piece(motions: sp.csc_array) -> Iterator[tuple[Ints, Floats]]:
    """The unknowns of each piece, and its motions on those."""
    firsts = motions.indices[motions.indptr[:-1]]
    for first in np.unique(firsts):  # The columns of one piece have the same rows.
        piece = motions[:, np.flatnonzero(firsts == first)]
        rows = np.unique(piece.indices)
        yield rows, piece[rows].toarray()


def _columns(size: int, pieces: Iterable[tuple[Ints, Floats]]) -> sp.csc_array:
    """The inverse of `_by_piece`."""
    columns = [sp.csc_array((size, 0))]
    for rows, values in pieces:
        count = values.shape[1]
        parts = values.T.ravel(), np.tile(rows, count), len(rows) * np.arange(count + 1)
        columns.append(sp.csc_array(parts, (size, count)))
    return sp.csc_array(sp.hstack(columns, format="csc"))


def unhindered(motions: sp.csc_array, hindered: sp.csr_array) -> sp.csc_array:
    """The mixes of some motions that have no part along the rows of a matrix."""
    pieces = []
    for rows, values in _by_piece(motions):
        limits = hindered[:, rows] @ values
        sizes, mixes = np.linalg.eigh(limits.T @ limits)
        if (free := sizes < 1e-12 * max(sizes[-1], 1)).any():
            pieces.append((rows, values @ _along_axes(mixes[:, free])))
    return _columns(motions.shape[0], pieces)


def pins(motions: sp.csc_array) -> Ints:
    """As many unknowns as there are motions, such that holding them stops every motion."""
    found: list[int] = []
    for rows, values in _by_piece(motions):
        order = scipy.linalg.qr(values.T, mode="r", pivoting=True)[1]
        found += rows[order[: values.shape[1]]].tolist()
    return np.array(found, dtype=int)
