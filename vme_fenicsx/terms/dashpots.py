"""Absorbing boundaries."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from vme_fenicsx.arrays import Floats
from vme_fenicsx.domain.batch import NodalForces
from vme_fenicsx.domain.facets import Facets
from vme_fenicsx.domain.state import DISSIPATED, State
from vme_fenicsx.errors import InputError
from vme_fenicsx.kernels.library import Struct
from vme_fenicsx.kernels.vectors import Sparse, add_dot
from vme_fenicsx.model.problem import Boundary
from vme_fenicsx.spaces.space import Space
from vme_fenicsx.terms.term import Term


def dashpot_coefficients(boundary: Boundary, facets: Facets) -> Floats:
    """The force per velocity on an absorbing boundary, by facet, node and component."""
    body, cell = facets.body, facets.body.cell
    normals = cell.surface.normals[facets.facets]
    if facets.side is None or (np.abs(normals).max(axis=1) < 1 - 1e-6).any():
        raise InputError(
            f"{boundary.key}: an absorbing boundary must be a side normal to x, y or z."
        )
    coefficients = np.zeros((*facets.nodes.shape, body.dim))
    areas, kinds = np.maximum(facets.areas, 0), body.kind_of_tile[facets.tiles]
    for kind in np.unique(kinds):
        local = body.impedance(body.kinds[kind], facets.side)[facets.facets[kinds == kind]]
        coefficients[kinds == kind] = areas[kinds == kind, :, None] * local[:, None]
    return coefficients


class Dashpots(Term):
    """A traction -Z v, with the impedance Z of long waves in the tile.

    Args:
        parts: Each is a boundary, its facets and the number of its name among the reactions.
        names: The number of such names.

    Attributes:
        matrix: This rank's part of the damping matrix C of the interface's unknowns.
    """

    def __init__(
        self, space: Space, parts: Sequence[tuple[Boundary, Facets, int]], names: int
    ) -> None:
        dim = space.body.dim
        entries, values, columns = [], [], []
        for boundary, facets, name in parts:
            body, coefficients = facets.body, dashpot_coefficients(boundary, facets)
            index = body.layout.index(
                facets.tiles[:, None, None], facets.nodes[..., None], np.arange(dim)
            )
            entries.append(index.ravel())
            values.append(coefficients.ravel())
            columns.append(np.broadcast_to(name * dim + np.arange(dim), index.shape).ravel())
        positions, rows = np.unique(np.concatenate(entries), return_inverse=True)
        by_name = sp.csr_array(
            (np.concatenate(values), (np.concatenate(columns), rows)), (names * dim, len(positions))
        )
        nodal = sp.diags_array(by_name.sum(axis=0))
        used, basis = space.restate(positions, sp.eye_array(len(positions)).tocsr())
        self._entries = used.astype(np.int64)
        self._resistance = Sparse(-basis @ nodal @ basis.T, columns=self._entries)
        self._by_name = Sparse(-by_name @ basis.T, columns=self._entries)
        self._speeds, shared = Sparse.copying(self._entries), space.rows(positions)
        self.matrix = sp.csr_array(shared.T @ nodal @ shared)

    def forces(self, old: State, new: State, stage: Struct) -> NodalForces:
        return NodalForces(len(self._entries), self._entries, self._resistance @ new.v)

    def account(self, state: State, stage: Struct) -> None:
        add_dot(self._speeds @ state.v, self._resistance @ state.v, state.power[DISSIPATED:], -1.0)
        self._by_name.add(state.v, state.reactions)
