"""The arrays of a frame as dolfinx functions."""

from typing import TYPE_CHECKING, Any

import basix
import basix.ufl
import dolfinx
import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from vme_fenicsx.errors import InputError, suggestion
from vme_fenicsx.geometry.elements import serendipity
from vme_fenicsx.storage.vtk import TYPES, vtk_element

if TYPE_CHECKING:
    import pyvista


class FrameMesh:
    """The undeformed mesh of a frame, with the nodes that tiles share made one. Collective."""

    def __init__(self, grid: "pyvista.UnstructuredGrid", dim: int, comm: MPI.Intracomm) -> None:
        if len(grid.cells_dict) != 1:
            raise InputError("A dolfinx function needs one type of element, but the cells differ.")
        ((kind, nodes),) = grid.cells_dict.items()
        count, self.size, self._dim = nodes.shape[1], grid.n_cells, dim
        shape = next(name for name, kinds in TYPES.items() if kinds.get(count) == kind)
        points = np.asarray(grid.points, dtype=float)[:, :dim]
        pairs = KDTree(points).query_pairs(
            1e-10 * np.ptp(points, axis=0).max(), output_type="ndarray"
        )
        graph = sp.coo_array((np.ones(len(pairs)), tuple(pairs.T)), (len(points),) * 2)
        joined = connected_components(graph, directed=False)[1]
        self._nodes = nodes[:, np.argsort(vtk_element(shape, count)[1])]
        _, first, elements = np.unique(joined[self._nodes], return_index=True, return_inverse=True)
        degree = 1 + (count > min(TYPES[shape]))
        self._scalar = basix.ufl.element("P", shape, degree, basix.LagrangeVariant.equispaced)
        if self._scalar.dim != count:
            self._scalar = basix.ufl.wrap_element(serendipity(shape))
        own = slice(0 if comm.rank else None)
        self.mesh = dolfinx.mesh.create_mesh(
            comm,
            elements.astype(np.int64)[own],
            basix.ufl.blocked_element(self._scalar, (dim,)),
            points[self._nodes.ravel()[first]][own],
        )
        self._source = self._nodes.ravel()[first]

    def function(self, grid: "pyvista.UnstructuredGrid", name: str) -> Any:
        """That of an array. It is continuous for one on nodes, and else constant by element."""
        mesh, dim = self.mesh, self._dim
        if name in grid.point_data:
            space = dolfinx.fem.functionspace(mesh, basix.ufl.blocked_element(self._scalar, (dim,)))
            nodes = np.asarray(mesh.geometry.input_global_indices)[mesh.geometry.dofmaps[0]]
            values = np.asarray(grid.point_data[name])[self._source[nodes], :dim]
        elif name in grid.cell_data:
            values = np.asarray(grid.cell_data[name])[mesh.topology.original_cell_index, None]
            tensor = values.shape[2:] == (9,)
            space = dolfinx.fem.functionspace(mesh, ("DG", 0, (3, 3)) if tensor else ("DG", 0))
        else:
            raise InputError(
                f"The frames have no array '{name}'. {suggestion(name, grid.array_names)} "
                "output.fields chooses them."
            )
        function = dolfinx.fem.Function(space, name=name)
        function.x.array.reshape(-1, *values.shape[2:])[space.dofmap.list] = values
        return function
