"""The unknowns that reduced and full tiles share."""

import numpy as np

from vme_fenicsx.arrays import Bools, Ints
from vme_fenicsx.engine.spaces.interface import Interface
from vme_fenicsx.engine.spaces.reduced.cell import Basis
from vme_fenicsx.engine.tiles.body import Body
from vme_fenicsx.engine.tiles.levels import REDUCED, Levels
from vme_fenicsx.model.faces import places
from vme_fenicsx.model.trace import Trace


class MixedInterface(Interface):
    """A site that any reduced tile has keeps the reduced cell's functions, and any other its nodes.

    Everything that concerns nodes is about the full tiles. Collective.

    Args:
        body: The full tiles. Its second part has the reduced ones.

    Attributes:
        reduced_unknowns: For each reduced tile, the unknown of each function.
    """

    def __init__(self, body: Body, basis: Basis, levels: Levels) -> None:
        cell, tiling, self._basis = body.cell, body.tiling, basis
        columns = list(basis.columns(cell.dim).items())[:-1]
        functions = {place: basis.functions[: cell.interface_nodes, own] for place, own in columns}

        def nodal(sites: Ints) -> Bools:
            reduced = (
                tiling.inside(index) & (levels[tuple((index % tiling.counts).T)] == REDUCED)
                for index in tiling.round_sites(sites)
            )
            return ~np.any(list(reduced), axis=0)

        super().__init__(body, Trace(cell.interface_nodes, functions, tied=True), nodal)
        self.traces.append(basis.trace(cell))

    def _number(self, sites: Ints) -> Ints:
        """Number the reduced tiles' sites along with those of the full tiles."""
        full, reduced = (part.tiling for part in self.body.parts)
        own, sizes = self._counts, self._basis.sizes
        sites = 2 * np.vstack([full.index, reduced.index])[:, None] + np.array(
            places(self.body.dim)
        )
        self._counts = np.vstack([np.pad(own, ((0, 0), (0, 1))), np.tile(sizes, (len(reduced), 1))])
        starts = super()._number(np.where(full.periodic, sites % (2 * full.counts), sites))
        self._counts = own
        self.reduced_unknowns = np.hstack(
            [starts[len(full) :, i, None] + np.arange(size) for i, size in enumerate(sizes)]
        )
        return starts[: len(full), :-1]

    def unknowns_at(self, positions: Ints) -> Ints:
        entries, full = np.full(len(positions), -1), self.body.layout.holds(positions)
        entries[full] = super().unknowns_at(positions[full])
        return entries
