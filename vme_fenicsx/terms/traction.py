"""Tractions per undeformed area, in fixed directions."""

import numpy as np
import scipy.sparse as sp

from vme_fenicsx.domain.batch import NodalForces
from vme_fenicsx.domain.facets import Facets
from vme_fenicsx.domain.state import EXTERNAL, State
from vme_fenicsx.expressions.signals import Field
from vme_fenicsx.kernels.library import Struct
from vme_fenicsx.kernels.signals import Source
from vme_fenicsx.kernels.vectors import Sparse, add_dot
from vme_fenicsx.spaces.space import Space
from vme_fenicsx.terms.term import Term


class Traction(Term):
    """One component of a traction.

    Args:
        column: Its entry among a state's reactions.
        end: The time up to which the field must be finite.
    """

    def __init__(
        self, space: Space, facets: Facets, component: int, field: Field, column: int, end: float
    ) -> None:
        body = facets.body
        self.tiles, self.inner, self._column = facets.tiles, facets.inner, column
        nodes = body.layout.index(facets.tiles[:, None], facets.nodes, component)
        positions, rows = np.unique(nodes, return_inverse=True)
        # Each facet samples just inside itself, so that a jump along its edge is exact.
        points = body.points(facets.tiles[:, None], facets.nodes)
        points += 1e-10 * (points.mean(axis=1, keepdims=True) - points)
        sampled = field.at(points.reshape(-1, body.dim)).check(end)
        samples = np.arange(rows.size).reshape(rows.shape)
        matrices = body.cell.surface.matrices[facets.facets]
        indices = tuple(i.ravel() for i in np.broadcast_arrays(rows[:, :, None], samples[:, None]))
        nodal = sp.csr_array((matrices.ravel(), indices), (len(positions), rows.size))
        entries, matrix = space.restate(positions, nodal)
        # The last row gives the resultant.
        self._source = Source(sp.vstack([matrix, sp.csr_array(nodal.sum(axis=0)[None])]), sampled)
        self._entries, self._values = entries.astype(np.int64), np.zeros(len(entries) + 1)
        self._speeds = Sparse.copying(entries)

    def forces(self, old: State, new: State, stage: Struct) -> NodalForces:
        self._source.matrix.put(self._source.at(stage["time"]), self._values)
        return NodalForces(len(self._entries), self._entries, self._values)

    def account(self, state: State, stage: Struct) -> None:
        add_dot(self._values[:-1], self._speeds @ state.v, state.power[EXTERNAL:])
        add_dot(self._values[-1:], None, state.reactions[self._column :])
