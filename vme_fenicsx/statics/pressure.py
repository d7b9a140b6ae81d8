"""The force of a pressure that follows the surface, and its derivative."""

import numpy as np
import scipy.sparse as sp

from vme_fenicsx.arrays import Floats
from vme_fenicsx.domain.facets import Facets
from vme_fenicsx.statics.structure import Structure


class Follower:
    """A pressure per deformed area on some facets.

    Attributes:
        points: Where its values are given, as rows.
        entries: Those of a nodal vector that it loads, by facet, node and component.
    """

    def __init__(self, structure: Structure, facets: Facets) -> None:
        cell, dim, rows = facets.body.cell, structure.dim, structure.rows_of(facets)
        places, weights = cell.facet.quadrature.points, cell.facet.quadrature.weights
        self._values, self._slopes = cell.facet.values(places), cell.facet.slopes(places)
        self._weights = np.where(cell.surface.inward[facets.facets, None], weights, -weights)
        self._rest, self._length = structure.rest[rows], structure.length
        self.points = (self._values @ structure.points[rows]).reshape(-1, dim)
        self.entries = rows[..., None] * dim + np.arange(dim)

    def _local(self, pressure: Floats, x: Floats) -> Floats:
        tangents = self._slopes[:, None] @ x
        if x.shape[-1] == 3:
            normals = np.cross(*tangents)
        else:
            normals = tangents[0, ..., ::-1] * [1, -1] if len(tangents) else np.ones_like(x)
        loads = self._weights * pressure.reshape(self._weights.shape)
        return self._values.T @ (loads[..., None] * normals)

    def force(self, pressure: Floats, u: Floats) -> Floats:
        """The forces on `entries` at a displacement."""
        return self._local(pressure, self._rest + u[self.entries])

    def tangent(self, pressure: Floats, u: Floats) -> sp.csr_array:
        """Their derivative. They are linear in each coordinate alone, so a difference is exact."""
        x, count = self._rest + u[self.entries], self.entries[:1].size
        steps = self._length * np.eye(count).reshape(count, *x.shape[1:])
        changes = np.array([self._local(pressure, x + step) for step in steps])
        values = (changes - self._local(pressure, x)).reshape(count, len(x), count) / self._length
        entries = self.entries.reshape(len(x), count)
        rows, columns = np.broadcast_arrays(entries[None], entries.T[:, :, None])
        return sp.csr_array((values.ravel(), (rows.ravel(), columns.ravel())), (len(u), len(u)))
