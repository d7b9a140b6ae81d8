"""Operations on arrays that can be captured. A weight may be an array of one."""

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from vme_fenicsx.arrays import Floats, Ints, aligned_empty
from vme_fenicsx.engine.kernels.capture import host
from vme_fenicsx.engine.kernels.lanes import Layout
from vme_fenicsx.engine.kernels.native import engine_library

Weight = float | Floats
_ROWS = 1024


class Sparse:
    """A sparse matrix between two arrays.

    Args:
        rows, columns: The entries of those arrays that its own stand for, if not the first ones.
    """

    def __init__(
        self, matrix: sp.sparray | Floats, rows: Ints | None = None, columns: Ints | None = None
    ) -> None:
        matrix, library = sp.csr_array(matrix), engine_library()
        used, self._size = np.flatnonzero(np.diff(matrix.indptr)), matrix.shape[0]
        self._multiply = library.multiply
        self._struct = library.struct(
            "Sparse",
            rows=len(used),
            at=(used if rows is None else rows[used]).astype(np.int64),
            start=np.append(matrix.indptr[used], matrix.nnz).astype(np.int64),
            column=(matrix.indices if columns is None else columns[matrix.indices]).astype(
                np.int64
            ),
            value=matrix.data.astype(float),
        )

    @staticmethod
    def copying(source: Ints, target: Ints | None = None, weights: Weight = 1.0) -> "Sparse":
        """The matrix that carries some entries of one array to some, or the first, of another."""
        count = len(source)
        values = np.broadcast_to(weights, count), np.arange(count), np.arange(count + 1)
        return Sparse(sp.csr_array(values, (count, count)), target, source)

    def put(self, x: Floats, y: Floats, weight: Weight = 1.0) -> Floats:
        """Set y to a multiple of the product, in the rows that are not empty."""
        self._multiply(self._struct, x, weight, 0, y)
        return y

    def add(self, x: Floats, y: Floats, weight: Weight = 1.0) -> None:
        """Add a multiple of the product to y."""
        self._multiply(self._struct, x, weight, 1, y)

    def add_quadratic(self, x: Floats, factors: Floats, total: Floats, weight: Weight) -> None:
        """Add a multiple of x · A x to a sum, for each column of `[block][row][...]` by itself.

        Args:
            factors: One for each block and column.
        """
        shape = len(x), x.shape[1], factors[0].size
        engine_library().add_quadratic(x, *shape, self._struct, factors, weight, total)

    def __matmul__(self, x: Floats) -> Floats:
        """The product, in the matrix's own rows. Only `put` may change an empty row of it."""
        return self.put(x, np.zeros(self._size))


class Rows:
    """A table of times and values, to which captured calls add rows.

    Args:
        interval: If it is given, `struct.wanted` marks the steps that pass a multiple of it.
    """

    def __init__(self, width: int, interval: float | None = None) -> None:
        self.struct = engine_library().struct("Rows", capacity=_ROWS, width=width)
        self.struct.update(interval=interval or 0.0, rows=np.zeros((_ROWS, 1 + width)))

    @property
    def full(self) -> bool:
        """Whether the rows must be taken before the next step."""
        return self.struct.count == _ROWS

    def keep(self, t: Weight, values: Floats, stop: Floats) -> None:
        """Add a row, and set the flag `stop` if that fills the table."""
        engine_library().keep_row(self.struct, t, values, stop)

    def take(self) -> Floats:
        """Empty the table, and return a view of the rows that it had."""
        count, self.struct.count = self.struct.count, 0
        return self.struct.current("rows")[:count]


def combine(
    a: Weight, x: Floats, b: Weight = 0.0, y: Floats | None = None, out: Floats | None = None
) -> Floats:
    """a x + b y, in a new array or in `out`, which may be either."""
    out = aligned_empty(x.size) if out is None else out
    engine_library().combine(x.size, a, x, b, y, out)
    return out


def copy(x: Floats, out: Floats) -> None:
    """Set an array to another."""
    if out is not x:
        combine(1.0, x, out=out)


def cleared(x: Floats) -> Floats:
    """The same array, set to zero."""
    engine_library().combine(x.size, 0.0, None, 0.0, None, x)
    return x


def add_dot(x: Floats, y: Floats | None, total: Floats, weight: Weight = 1.0) -> None:
    """Add a multiple of x · y, or without y of the sum of x, to the first entry of `total`."""
    engine_library().add_dot(x.size, x, y, weight, total)


def within(x: Floats, above: float, up_to: float) -> Floats:
    """A flag for `when`: whether an array of one lies in a range."""
    engine_library().within(x, above, up_to, flag := np.zeros(1))
    return flag


def reduce(comm: MPI.Intracomm, x: Floats, op: MPI.Op = MPI.SUM) -> None:
    """Set an array to its sum or its extreme over the ranks. Collective."""
    if comm.size > 1:
        host(comm.Allreduce, MPI.IN_PLACE, x, op)


def blend(arrays: tuple[Floats, ...], weights: list[float]) -> Floats:
    """The weighted sum of four arrays."""
    total = aligned_empty(len(arrays[0]))
    engine_library().blend(len(total), *arrays, *weights, total)
    return total


def unpack(layout: Layout, array: Floats, tiles: slice) -> Floats:
    """Some tiles of a nodal array, from the start of a block, as `[tile][node][3]`.

    This is several times as fast as numpy, whose copies are slow along axes as short as a vector's.
    """
    rows = np.empty((tiles.stop - tiles.start, layout.nodes, 3))
    blocks = layout.shaped(array)[tiles.start // layout.lanes :]
    engine_library().unpack(len(rows), layout.nodes, layout.dim, layout.lanes, blocks, rows)
    return rows
