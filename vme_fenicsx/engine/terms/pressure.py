"""Pressure that follows the deformed surface."""

import numpy as np
import scipy.sparse as sp

from vme_fenicsx.arrays import Floats
from vme_fenicsx.engine.kernels.library import Struct
from vme_fenicsx.engine.kernels.native import engine_library
from vme_fenicsx.engine.kernels.signals import Source
from vme_fenicsx.engine.kernels.vectors import Sparse, add_dot, combine
from vme_fenicsx.engine.spaces.space import Space
from vme_fenicsx.engine.terms.term import Term
from vme_fenicsx.engine.tiles.batch import NodalForces
from vme_fenicsx.engine.tiles.facets import Facets, summed
from vme_fenicsx.engine.tiles.state import EXTERNAL, State
from vme_fenicsx.expressions.signals import Field


class PressedFacets:
    """The force and the tangent of a pressure per deformed area, for runs and for equilibrium.

    Displacements and forces are contiguous, as `[node][facet][component]`.

    Args:
        end: The time up to which the field must be finite.

    Attributes:
        sampled: The field at the quadrature points, by point and facet.
    """

    def __init__(self, facets: Facets, field: Field, end: float) -> None:
        body, cell = facets.body, facets.body.cell
        rule, tiles, nodes = cell.facet.quadrature, facets.tiles[None], facets.nodes.T
        values, rest = cell.facet.values(rule.points), body.points(tiles, nodes)
        self.sampled = field.at(np.tensordot(values, rest, 1).reshape(-1, body.dim)).check(end)
        if body.offsets is not None:
            rest += body.offsets[tiles, nodes]
        self._shape, self._step = rest.shape, float(np.ptp(cell.x))
        signs = np.where(facets.surface.inward[facets.facets], 1.0, -1.0)
        self._struct = engine_library().struct(
            "Pressed",
            facets=len(facets.tiles),
            nodes=len(nodes),
            points=len(rule.weights),
            dim=body.dim,
            values=np.ascontiguousarray(values),
            slopes=np.ascontiguousarray(cell.facet.slopes(rule.points)),
            weights=np.outer(rule.weights, signs),
            rest=np.ascontiguousarray(rest),
        )

    def forces(self, u: Floats, pressure: Floats, resultant: Floats | None = None) -> Floats:
        """The nodal forces for the pressure at each point. It can be captured.

        Args:
            resultant: Gets their sum.
        """
        forces = np.empty(self._shape)
        resultant = np.empty(self._shape[2]) if resultant is None else resultant
        engine_library().press_facets(self._struct, u, pressure, forces, resultant)
        return forces

    def tangents(self, u: Floats, pressure: Floats) -> Floats:
        """The derivative of `forces` by each node and component of every facet, which come first.

        The forces are linear in each coordinate alone, so a difference is exact.
        """
        nodes, _, dim = self._shape
        steps = self._step * np.eye(nodes * dim).reshape(-1, nodes, 1, dim)
        changes = np.array([self.forces(u + step, pressure) for step in steps])
        return (changes - self.forces(u, pressure)).reshape(nodes, dim, *self._shape) / self._step


class Pressure(Term):
    """A pressure per deformed area, along the deformed normal. It pushes where it is positive.

    Args:
        column: The first of its entries among a state's reactions.
        end: The time up to which the field must be finite.
    """

    def __init__(self, space: Space, facets: Facets, field: Field, column: int, end: float) -> None:
        body, self.tiles, self.inner = facets.body, facets.tiles, facets.inner
        self._columns = slice(column, column + body.dim)
        self._facets = PressedFacets(facets, field, end)
        sampled = self._facets.sampled
        self._source = Source(sp.eye_array(sampled.count, format="csr"), sampled)
        entries, scatter = space.restate(*summed(facets.positions.swapaxes(0, 1)))
        self._entries, self._speeds = entries.astype(np.int64), Sparse.copying(entries)
        self._scatter, self._gather = Sparse(scatter), Sparse(scatter.T, columns=entries)
        self._forces, self._resultant = np.zeros(len(entries)), np.zeros(body.dim)

    def forces(self, old: State, new: State, stage: Struct) -> NodalForces:
        pressure = self._source.matrix @ self._source.at(stage["time"])
        nodal = self._facets.forces(self._gather @ new.u, pressure, self._resultant).ravel()
        return NodalForces(
            len(self._entries), self._entries, self._scatter.put(nodal, self._forces)
        )

    def account(self, state: State, stage: Struct) -> None:
        add_dot(self._forces, self._speeds @ state.v, state.power[EXTERNAL:])
        own = state.reactions[self._columns]
        combine(1.0, own, 1.0, self._resultant, own)
