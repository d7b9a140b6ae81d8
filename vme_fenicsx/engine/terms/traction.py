"""Tractions per undeformed area, in fixed directions."""

import numpy as np
import scipy.sparse as sp

from vme_fenicsx.engine.kernels.library import Struct
from vme_fenicsx.engine.kernels.signals import Source
from vme_fenicsx.engine.kernels.vectors import Sparse, add_dot
from vme_fenicsx.engine.spaces.space import Space
from vme_fenicsx.engine.terms.term import Term
from vme_fenicsx.engine.tiles.batch import NodalForces
from vme_fenicsx.engine.tiles.facets import Facets, summed
from vme_fenicsx.engine.tiles.state import EXTERNAL, State
from vme_fenicsx.expressions.signals import Field, Sampled


def sample_traction(facets: Facets, field: Field, end: float) -> tuple[sp.sparray, Sampled]:
    """The matrix from a traction to its forces, both by facet and node, and the traction there.

    Args:
        end: The time up to which the field must be finite.
    """
    # Each facet samples just inside itself, so that a jump along its edge is exact.
    points = facets.points
    points += 1e-10 * (points.mean(axis=1, keepdims=True) - points)
    blocks, starts = facets.matrices, np.arange(len(points) + 1)
    matrix = sp.bsr_array((blocks, starts[:-1], starts), (facets.nodes.size,) * 2)
    return matrix, field.at(points.reshape(-1, facets.body.dim)).check(end)


class Traction(Term):
    """One component of a traction.

    Args:
        column: Its entry among a state's reactions.
        end: The time up to which the field must be finite.
    """

    def __init__(
        self, space: Space, facets: Facets, component: int, field: Field, column: int, end: float
    ) -> None:
        self.tiles, self.inner, self._column = facets.tiles, facets.inner, column
        positions, total = summed(facets.positions[..., component])
        masses, sampled = sample_traction(facets, field, end)
        entries, matrix = space.restate(positions, nodal := total @ masses)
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
