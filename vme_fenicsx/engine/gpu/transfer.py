"""The interpolation matrix of the interface on a GPU, where a thread takes a row."""

import numpy as np
import scipy.sparse as sp

from vme_fenicsx.arrays import Floats
from vme_fenicsx.engine.gpu.source import device_library
from vme_fenicsx.engine.kernels.library import Struct
from vme_fenicsx.engine.kernels.native import engine_library
from vme_fenicsx.engine.kernels.vectors import Sparse, cleared


def _scalar_matrix(transfer: Struct, lanes: int, dim: int) -> sp.csr_array:
    """P for one component. Its rows are as `[block][shared node][lane]`."""
    shared = transfer.shared
    offsets, unknowns = transfer.nodal.reshape(-1, 2).T
    blocks = np.repeat(np.arange(transfer.blocks), np.diff(transfer.start))
    direct = (blocks * shared + offsets // (dim * lanes)) * lanes + offsets % lanes
    parts = [(np.ones(len(direct)), direct, unknowns)]
    for piece in transfer.pieces:
        size = piece["rows"] * piece["columns"]
        weights = transfer.values[piece["first_value"] :][:size].reshape(-1, piece["columns"] or 1)
        nodes = transfer.rows[piece["first_row"] :][: piece["rows"]]
        row, column = np.nonzero(weights)
        numbers = transfer.modal[:, piece["first_column"] + column]
        block, entry, lane = np.nonzero(numbers >= 0)
        rows = (block * shared + nodes[row[entry]]) * lanes + lane
        kept = ~np.isin(rows, direct)
        parts.append((weights[row, column][entry[kept]], rows[kept], numbers[numbers >= 0][kept]))
    values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    shape = transfer.blocks * shared * lanes, max(transfer.unknowns, columns.max(initial=-1) + 1)
    return sp.csr_array((values, (rows, columns)), shape)


class Interpolation:
    """The functions of `kernels/transfer.c`, for its `Transfer`."""

    def __init__(self, transfer: Struct, threads: int) -> None:
        lanes, dim = transfer.library.TILES, transfer.library.DIM
        matrix = sp.csr_array(sp.kron(_scalar_matrix(transfer, lanes, dim), sp.eye_array(dim)))
        self._shape = transfer.blocks, transfer.nodes * dim * lanes, transfer.shared * dim * lanes
        block, node, lane, axis = np.indices((transfer.blocks, transfer.shared, lanes, dim))
        entries = (((block * transfer.nodes + node) * dim + axis) * lanes + lane).ravel()
        order = np.argsort(entries)
        empty = entries[np.diff(matrix.indptr) == 0]
        self._spread, self._clear = (
            Sparse(matrix[order], entries[order]),
            Sparse.copying(empty, empty, 0.0),
        )
        self._collect, self._cleared = Sparse(matrix.T, columns=entries), transfer.unknowns * dim
        reached = np.count_nonzero(np.bincount(matrix.indices))
        self._sets_all = reached == self._cleared == matrix.shape[1]

    def collect(self, f: Floats, r: Floats) -> None:
        """Clear the transfer's own unknowns in r, and add Pᵀ f."""
        if self._sets_all:
            self._collect.put(f, r)
        else:
            cleared(r[: self._cleared])
            self._collect.add(f, r)

    def spread(self, q: Floats, a: Floats, v: Floats | None, kick: Floats, damping: Floats) -> None:
        """a = P q on the shared nodes, and then their kick."""
        self._spread.put(q, a)
        self._clear.put(a, a)
        if v is not None:
            device_library(engine_library()).kick_first(*self._shape, a, v, kick, damping)
