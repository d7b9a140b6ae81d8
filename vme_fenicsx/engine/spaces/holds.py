"""How a motion that is prescribed at some nodes decides the unknowns of a space."""

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from vme_fenicsx.arrays import Floats, Ints
from vme_fenicsx.engine.kernels.vectors import Sparse, cleared
from vme_fenicsx.engine.spaces.interface import Interface
from vme_fenicsx.engine.spaces.solver import InterfaceSolver
from vme_fenicsx.errors import InputError


class Hold:
    """The entries of a state's arrays that follow a prescribed motion. Each is an unknown.

    Args:
        unknowns: The entry of the interface's vectors that goes with each of `entries`.
        restriction: The matrix from the prescribed nodal values to the entries' values. There is
            none if the entries are those nodal values.

    Attributes:
        given: The entries of the interface's vectors that the motion decides.
        fitted: Whether the entries cannot be set one by one, on any rank.
    """

    fitted = False

    def __init__(
        self, entries: Ints, unknowns: Ints, restriction: sp.csr_array | None = None
    ) -> None:
        self.entries, self.pointwise = entries, restriction is None
        self.restriction = (
            sp.eye_array(len(entries)).tocsr() if restriction is None else restriction
        )
        self.given, first = np.unique(unknowns, return_index=True)
        self._choose = Sparse.copying(first)

    def coefficients(self, values: Floats) -> Floats:
        """The given unknowns for some values of the entries. It can be captured. Collective."""
        return self._choose @ values


class FittedHold(Hold):
    """Nodes that a trace's functions decide. Those are fitted in the norm of the mass.

    Collective.
    """

    fitted = True

    def __init__(self, interface: Interface, positions: Ints) -> None:
        super().__init__(positions, positions)
        body = interface.body
        tiles, nodes, _ = body.layout.locate(positions)
        rows = interface.rows(positions)
        weighted = sp.csr_array(rows.T @ sp.diags_array(body.mass_at(tiles, nodes)))
        self._weighted, matrix = Sparse(weighted), sp.csr_array(weighted @ rows)
        mass = interface.mass()
        mass = mass if isinstance(mass, np.ndarray) else mass.diagonal()
        driven = interface.total(matrix.diagonal()) > 1e-14 * interface.total(mass)
        self.given = np.flatnonzero(driven)
        self._choose = Sparse.copying(self.given)
        self._fit = InterfaceSolver(interface, matrix, np.flatnonzero(~driven))

        # A function is prescribed as a whole, so all the nodes of its own place must be.
        covered = np.zeros(interface.size)
        covered[rows[interface.unknowns_at(positions) >= 0].indices] = 1
        held = np.zeros(body.layout.size, dtype=bool)
        held[positions] = True
        for place in interface.trace.functions:
            whole = body.layout.shaped(held)[:, body.cell.groups[place]].all(axis=1)
            for component in range(body.dim):
                some = np.flatnonzero(whole[:, component].ravel()[: body.layout.tiles])
                covered[interface.site_unknowns(some, place) * body.dim + component] = 1
        if body.comm.allreduce(bool((driven & (interface.total(covered) == 0)).any()), op=MPI.LOR):
            raise InputError(
                "A prescribed motion covers only part of a tile's edge, face or interior, which "
                "the coarse space of this method cannot follow. End it at the corners of tiles, or "
                "use method.name = 'vme' with an explicit scheme, and without "
                "method.coarse_elements and method.coarse_degree."
            )

    def coefficients(self, values: Floats) -> Floats:
        right = self._weighted.put(values, cleared(np.zeros(self._fit.interface.size)))
        return self._choose @ self._fit.solve(right)[0]
