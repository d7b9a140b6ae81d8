"""The fine scale's tangent in the deformed state, assembled for all of a rank's tiles."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from vme_fenicsx.analysis.linearised.tiles import LinearisedTiles
from vme_fenicsx.arrays import Floats
from vme_fenicsx.linalg.krylov import sparse_matrix
from vme_fenicsx.methods.paper.fine_scale import FineScale

# The PETSc options that solve with it.
DIRECT = {"ksp_type": "preonly", "pc_type": "bjacobi", "sub_pc_type": "lu"}


class FineTangent:
    """D + β K on fine vectors: the matrix of the paper's Newton iterations, a block for each tile.

    Attributes:
        pairs: The rows and the columns of the interior nodes that share an element.
        matrix: In PETSc. No entry couples two ranks.
    """

    def __init__(self, fine: FineScale) -> None:
        self._fine, self._body, cell = fine, fine.body, fine.body.cell
        width = cell.connectivity.shape[1]
        pairs = np.array(cell.assemble(np.ones((len(cell.region), width, width))).nonzero())
        self._interior = pairs.min(axis=0) >= cell.interface_nodes
        self.pairs = first, second = pairs[:, self._interior]
        # Entries that belong to no tile only pad the vector.
        self._padding, places = np.ones(fine.size), [np.tile(np.arange(fine.size), (2, 1))]
        for _, entries in fine.entries():
            self._padding[entries[:, cell.interface_nodes :]] = 0
            block = np.broadcast_arrays(entries[:, first, :, None], entries[:, second, None, :])
            places.append(np.reshape(block, (2, -1)))
        rows, columns = np.hstack(places) + (self._body.comm.exscan(fine.size) or 0)
        identity = (np.arange(len(rows)) < fine.size).astype(float)
        self.matrix = sparse_matrix(self._body.comm, fine.size, rows, columns, identity)

    def set(self, blocks: Sequence[Floats], add_mass: bool = False) -> None:
        """Set the matrix from each group's `[tile][pair][component][component]`. Collective."""
        values = [np.ones(self._fine.size) if add_mass else self._padding]
        for group, block in zip(self._fine.groups, blocks, strict=True):
            # A fine vector is scaled by the mass, and lies in the tile's frame.
            if group.turned:
                turn = group.rotation
                block = np.einsum("ijt,tpik,klt->tpjl", turn, block, turn, optimize=True)
            scale = group.scale[self.pairs - group.cell.interface_nodes].prod(axis=0)
            values.append((block * scale[:, None, None]).ravel())
        self.matrix.setValuesCOO(np.concatenate(values))
        self.matrix.assemble()

    @cached_property
    def _tiles(self) -> list[LinearisedTiles]:
        offsets, groups = self._body.offsets, []
        for group in self._fine.groups:
            own = None if offsets is None else offsets[group.members.tiles]
            groups.append(LinearisedTiles(group.cell, group.kind, len(group.members.tiles), own))
        return groups

    def assemble(self, u: Floats, beta: float) -> None:
        """Set the matrix for a nodal displacement that inverts no element. Collective."""
        by_tile, dim, blocks = self._body.layout.by_tile(u), self._body.dim, []
        for group, tiles in zip(self._fine.groups, self._tiles, strict=True):
            stiffness = tiles.tangent(tiles.strain(by_tile[group.members.tiles]))
            values = stiffness.tobsr((dim, dim)).data.reshape(tiles.count, -1, dim, dim)
            blocks.append(beta * values[:, self._interior])
        self.set(blocks, add_mass=True)
