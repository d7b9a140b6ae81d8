"""The frames of a result as arrays over tiles, in an order that no count of ranks changes."""

from functools import cached_property
from typing import Any

import basix
import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

from vme_fenicsx.arrays import Floats, Ints
from vme_fenicsx.errors import InputError
from vme_fenicsx.geometry.elements import lagrange, serendipity
from vme_fenicsx.storage.result import Result
from vme_fenicsx.storage.vtk import TYPES, vtk_element


class TiledGrid:
    """The mesh of one cell's tiles, which all frames of a result share.

    Args:
        part: The number of that cell in a structure. By default, the first in the frames.
        grid: The result's first frame, if it has been read.

    Attributes:
        points: By tile, node and axis.
        elements: The nodes of each element of a tile, in basix's order.
        volumes: Of those elements.
        gram: The matrix that gives the integral over a tile of a product of nodal fields.
    """

    def __init__(self, result: Result, part: int | None = None, grid: Any = None) -> None:
        grid = result.frame(0) if grid is None else grid
        self.dim = dim = result.summary["dimension"]
        self._part = int(_parts(grid).min()) if part is None else part
        self._tiles = np.zeros(0, dtype=int)
        nodes, first = self._find(grid), self._cells[0]
        self.points = np.asarray(grid.points)[self._nodes].astype(float, copy=False)
        shape = next(name for name in TYPES if grid.celltypes[first[0]] in TYPES[name].values())
        order = np.argsort(vtk_element(shape, nodes.shape[1])[1])
        self.elements = (nodes - nodes.min())[:, order]
        self._order, self._count = order, grid.n_cells

        elements = lagrange(shape, 1), lagrange(shape, 2)
        element = next((e for e in elements if e.dim == len(order)), None) or serendipity(shape)
        points, weights = basix.make_quadrature(element.cell_type, 2 * element.degree + 2)
        table = element.tabulate(1, points)[..., 0]
        jacobians = np.einsum("eni,kqn->eqik", self.points[0][self.elements, :dim], table[1:])
        weights = np.abs(np.linalg.det(jacobians)) * weights
        self.volumes = weights.sum(axis=1)
        matrices = np.einsum("eq,qm,qn->emn", weights, table[0], table[0], optimize=True)
        rows, columns = np.broadcast_arrays(self.elements[:, :, None], self.elements[:, None])
        self.gram = sp.csr_array((matrices.ravel(), (rows.ravel(), columns.ravel())))

    def _find(self, frame: Any) -> Ints:
        """Find the tiles' elements and nodes in a frame, and return the first's connectivity."""
        self._tiles = numbers = np.array(frame.cell_data["tile"])
        found = np.flatnonzero(_parts(frame) == self._part)
        own = found.reshape(-1, np.count_nonzero(numbers == numbers[found[0]]))
        self._cells = own[np.argsort(numbers[own[:, 0]])]
        links, first = frame.cell_connectivity, self._cells[0]
        offsets = np.asarray(frame.GetCells().GetOffsetsArray())
        nodes = links[offsets[first[0]] : offsets[first[-1] + 1]].reshape(len(first), -1)
        starts = links[offsets[self._cells[:, 0]]] - nodes[0, 0] + nodes.min()
        self._nodes = starts[:, None] + np.arange(np.ptp(nodes) + 1)
        return nodes

    def values(self, frame: Any, name: str) -> Floats:
        """A field of a frame by tile, node or element, and component. It is 0 where eroded."""
        if name not in frame.array_names:
            raise InputError(f"The frames have no '{name}'. Run again with it in output.fields.")
        if frame.n_cells < self._count:
            return self._remains(frame, name)
        if not np.array_equal(frame.cell_data["tile"], self._tiles):
            self._find(frame)  # The run was resumed on another number of ranks.
        rows = self._nodes if name in frame.point_data else self._cells
        return np.asarray(frame[name])[rows].reshape(*rows.shape, -1).astype(float, copy=False)

    @cached_property
    def _centres(self) -> KDTree:
        return KDTree(self.points[:, self.elements].mean(axis=2).reshape(-1, 3))

    def _remains(self, frame: Any, name: str) -> Floats:
        """The `values` of a frame that lacks some elements. Their places tell the others apart."""
        own, nodal = np.flatnonzero(_parts(frame) == self._part), name in frame.point_data
        offsets, data = np.asarray(frame.GetCells().GetOffsetsArray()), np.asarray(frame[name])
        nodes = frame.cell_connectivity[offsets[own, None] + self._order]
        found = self._centres.query(np.asarray(frame.points)[nodes].mean(axis=1))[1]
        tile, element = np.divmod(found, len(self.elements))
        values = np.zeros((self._nodes if nodal else self._cells).shape + data.shape[1:])
        if nodal:
            values[tile[:, None], self.elements[element]] = data[nodes]
        else:
            values[tile, element] = data[own]
        return values.reshape(*values.shape[:2], -1)

    def same_as(self, other: "TiledGrid", offsets: float = 0.0) -> bool:
        """Whether another grid has the same nodes and elements, but for some relative offsets."""
        if self.points.shape != other.points.shape:
            return False
        size = np.ptp(self.points[0], axis=0).max()
        close = np.abs(self.points - other.points).max() <= (1e-7 + offsets) * (
            size + np.abs(self.points).max()
        )
        return bool(close) and np.array_equal(self.elements, other.elements)


def _parts(grid: Any) -> Ints:
    return np.asarray(grid.cell_data.get("cell", np.zeros(grid.n_cells, dtype=int)))


def tiled_grids(result: Result) -> list[TiledGrid]:
    """The mesh of each cell in a result's frames."""
    if result.summary.get("fill", {}).get("cut_tiles"):
        raise InputError(
            f"{result.folder} has tiles that domain.fill cuts, and this needs whole ones."
        )
    grid = result.frame(0)
    return [TiledGrid(result, part, grid) for part in np.unique(_parts(grid)).tolist()]
