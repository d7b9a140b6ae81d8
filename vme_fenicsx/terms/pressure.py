"""Pressure that follows the deformed surface."""

import numpy as np
import scipy.sparse as sp

from vme_fenicsx.arrays import Floats
from vme_fenicsx.domain.batch import NodalForces
from vme_fenicsx.domain.facets import Facets
from vme_fenicsx.domain.state import EXTERNAL, State
from vme_fenicsx.expressions.signals import Field
from vme_fenicsx.kernels.library import Struct
from vme_fenicsx.kernels.native import engine_library
from vme_fenicsx.kernels.signals import Source
from vme_fenicsx.kernels.vectors import Sparse, add_dot, combine
from vme_fenicsx.spaces.space import Space
from vme_fenicsx.terms.term import Term


class Pressure(Term):
    """A pressure per deformed area, along the deformed normal. It pushes where it is positive.

    Args:
        column: The first of its entries among a state's reactions.
        end: The time up to which the field must be finite.
    """

    def __init__(self, space: Space, facets: Facets, field: Field, column: int, end: float) -> None:
        body, cell = facets.body, facets.body.cell
        self.tiles, self.inner = facets.tiles, facets.inner
        self._columns = slice(column, column + body.dim)
        rule = cell.facet.quadrature
        self._values, self._slopes = cell.facet.values(rule.points), cell.facet.slopes(rule.points)

        # Arrays on the facets are `[node][facet][component]`.
        tiles, nodes = facets.tiles[None], facets.nodes.T
        self._rest = body.points(tiles, nodes)
        points = np.tensordot(self._values, self._rest, 1).reshape(-1, body.dim)
        self._source = Source(sp.eye_array(len(points), format="csr"), field.at(points).check(end))
        if body.offsets is not None:
            self._rest += body.offsets[tiles, nodes]

        # A facet's own order of nodes may give either normal.
        element = cell.connectivity[cell.surface.element[facets.facets]]
        straight = cell.x[nodes]
        vertices = body.dim + 1 if cell.simplex else 2**body.dim
        corners = 2 ** (body.dim - 1) if not cell.simplex else body.dim
        outward = straight[:corners].mean(axis=0) - cell.x[element[:, :vertices]].mean(axis=1)
        sign = np.sign(np.einsum("q,qfi,fi->f", rule.weights, self._normals(straight), outward))
        self._weights = -rule.weights[:, None] * sign

        places = body.layout.index(tiles[..., None], nodes[..., None], np.arange(body.dim))
        positions, rows = np.unique(places, return_inverse=True)
        gather = (np.ones(rows.size), (rows.ravel(), np.arange(rows.size)))
        entries, scatter = space.restate(
            positions, sp.csr_array(gather, shape=(len(positions), rows.size))
        )
        self._entries, self._speeds = entries.astype(np.int64), Sparse.copying(entries)
        self._scatter, self._gather = Sparse(scatter), Sparse(scatter.T, columns=entries)
        self._forces, self._resultant = np.zeros(len(entries)), np.zeros(body.dim)
        self._facets = engine_library().struct(
            "Pressed",
            facets=len(facets.tiles),
            nodes=len(nodes),
            points=len(rule.weights),
            dim=body.dim,
            values=np.ascontiguousarray(self._values),
            slopes=np.ascontiguousarray(self._slopes),
            weights=np.ascontiguousarray(self._weights),
            rest=np.ascontiguousarray(self._rest),
        )

    def _normals(self, x: Floats) -> Floats:
        """At each point, a normal whose length is the area per area of the reference facet."""
        if x.shape[-1] == 1:
            return np.ones_like(x)
        tangents = np.tensordot(self._slopes, x, 1)
        return tangents[0, ..., ::-1] * [1, -1] if x.shape[-1] == 2 else np.cross(*tangents)

    def forces(self, old: State, new: State, stage: Struct) -> NodalForces:
        pressure, nodal = (
            self._source.matrix @ self._source.at(stage["time"]),
            np.empty(self._rest.size),
        )
        u = self._gather @ new.u
        engine_library().press_facets(self._facets, u, pressure, nodal, self._resultant)
        return NodalForces(
            len(self._entries), self._entries, self._scatter.put(nodal, self._forces)
        )

    def account(self, state: State, stage: Struct) -> None:
        add_dot(self._forces, self._speeds @ state.v, state.power[EXTERNAL:])
        own = state.reactions[self._columns]
        combine(1.0, own, 1.0, self._resultant, own)
