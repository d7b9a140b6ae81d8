"""Absorbing boundaries."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from vme_fenicsx.arrays import Floats, Ints
from vme_fenicsx.engine.kernels.library import Struct
from vme_fenicsx.engine.kernels.vectors import Sparse, add_dot
from vme_fenicsx.engine.spaces.space import Space
from vme_fenicsx.engine.terms.term import Term
from vme_fenicsx.engine.tiles.batch import NodalForces
from vme_fenicsx.engine.tiles.facets import Facets
from vme_fenicsx.engine.tiles.state import DISSIPATED, State
from vme_fenicsx.errors import InputError
from vme_fenicsx.model.problem import Boundary


def dashpot_coefficients(boundary: Boundary, facets: Facets) -> Floats:
    """The force per velocity on an absorbing boundary, by facet, node and component."""
    body = facets.body
    if facets.side is None or not facets.normal_to_own_axis:
        raise InputError(
            f"{boundary.key}: an absorbing boundary must be a side normal to x, y or z."
            + (" domain.map turns or bends this one." if body.geometry else "")
        )
    coefficients = np.zeros((*facets.nodes.shape, body.dim))
    areas, kinds = np.maximum(facets.areas, 0), body.kind_of_tile[facets.tiles]
    for kind in np.unique(kinds):
        local = body.impedance(body.kinds[kind], facets.side)[facets.facets[kinds == kind]]
        coefficients[kinds == kind] = areas[kinds == kind, :, None] * local[:, None]
    return coefficients


def dashpot_matrix(
    parts: Sequence[tuple[Boundary, Facets, int]], columns: Ints, shape: tuple[int, int]
) -> sp.csr_array:
    """The matrix from velocities to the dashpots' resistance, by boundary name and component.

    Args:
        parts: As for `Dashpots`.
        columns: That of each node and component of their facets, in turn.
    """
    dim = parts[0][1].body.dim
    values = np.concatenate([dashpot_coefficients(b, facets).ravel() for b, facets, _ in parts])
    rows = np.repeat([name for *_, name in parts], [f.nodes.size * dim for _, f, _ in parts])
    return sp.csr_array((values, (rows * dim + np.arange(len(rows)) % dim, columns)), shape)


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
        places = np.concatenate([facets.positions.ravel() for _, facets, _ in parts])
        positions, columns = np.unique(places, return_inverse=True)
        by_name = dashpot_matrix(parts, columns, (names * space.body.dim, len(positions)))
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
