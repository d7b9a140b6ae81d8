"""Periodic sides that move apart freely, so that the mean stress across them is zero.

The displacement is then u = P q + G e. Here P q is periodic, and G e is a uniform strain e in the
plane of the periodic axes. With G made orthogonal to P in the mass, e has an equation of its own:
(Gᵀ M G) ë = Gᵀ f. What is left of G lies at the periodic sides.
"""

import itertools
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from vme_fenicsx.arrays import Floats, aligned
from vme_fenicsx.engine.kernels.vectors import (
    Sparse,
    Weight,
    add_dot,
    cleared,
    combine,
    copy,
    reduce,
)
from vme_fenicsx.engine.spaces.interface import Interface
from vme_fenicsx.engine.spaces.nodal import NodalSpace
from vme_fenicsx.engine.spaces.space import Space
from vme_fenicsx.engine.tiles.batch import Batch
from vme_fenicsx.engine.tiles.body import Body
from vme_fenicsx.errors import InputError

# Entries of G below this share of a period are round-off, or the tail of an added inertia.
_NEGLIGIBLE = 1e-9
# A period gains this share of the mass of one layer of tiles. Its own mass is only that of the
# nodes on the side, and the contact springs that cross the side would shake that too fast.
_SIDE_MASS = 0.25


def _unit_strains(body: Body) -> Floats:
    """A basis of the symmetric strains in the plane of the periodic axes."""
    tiling = body.tiling.whole
    axes = np.linalg.qr(tiling.edges[tiling.periodic].T)[0].T
    pairs = itertools.combinations_with_replacement(axes, 2)
    return np.array([(np.outer(a, b) + np.outer(b, a)) / 2 for a, b in pairs])


def _shapes(space: Space) -> list[Floats]:
    """The nodal array of each unit strain, less its projection on a periodic space. Collective."""
    body, shapes = space.body, []
    solver = space.solver(space.mass(), np.zeros(0, dtype=np.int64))
    least = _NEGLIGIBLE * np.abs(body.tiling.whole.edges).max()
    for strain in _unit_strains(body):
        field = space.zeros()
        for number, part in enumerate(body.parts):
            x = part.points(np.arange(len(part.tiling))[:, None], np.arange(part.cell.nodes))
            space.set_by_tile(field, (x - body.tiling.whole.origin) @ strain, number)
        field -= space.project(aligned(field), solver, np.zeros(0))
        field[np.abs(field) < least] = 0
        shapes.append(field)
    return shapes


def _rows(arrays: list[Floats]) -> sp.csr_array:
    return sp.csr_array(sp.vstack([sp.csr_array(array[None]) for array in arrays]))


class Periods:
    """Measures the uniform strain, and collects the contact forces that act on it. Collective.

    Its methods can be captured.

    Attributes:
        forces: For each unit strain, the work of this rank's forces on the periodic images.
    """

    def __init__(self, interface: Interface) -> None:
        body = interface.body
        self._comm, self._strains = body.comm, _unit_strains(body)
        self.forces = np.zeros(len(self._strains))
        shapes = _shapes(NodalSpace(interface))
        weighted = _rows([body.times_mass(shape) for shape in shapes])
        mass = body.comm.allreduce((weighted @ _rows(shapes).T).toarray())
        if np.linalg.matrix_rank(mass, hermitian=True) < len(mass):
            raise InputError(
                "crush.lateral = 'free' needs material that is joined across every periodic side."
            )
        self._measure = Sparse(sp.csr_array(np.linalg.inv(mass)) @ weighted)
        flat = self._strains.reshape(len(self._strains), -1)
        self._work, self._tensor = Sparse(flat), Sparse(flat.T)

    def strains(self, u: Floats) -> Floats:
        """The multiple of each unit strain in a nodal array. Collective."""
        reduce(self._comm, strains := self._measure.put(u, cleared(np.empty(len(self.forces)))))
        return strains

    def stretch(self, u: Floats, out: Floats) -> None:
        """Set the matrix that carries a period at rest to that in a displacement. Collective."""
        copy(np.eye(len(out)), out)
        self._tensor.add(self.strains(u), out)

    def load(self, moments: Floats) -> None:
        """Add the forces on some nodes' images, from the sum of each shift times its force."""
        self._work.add(moments, self.forces)


class Expansion:
    """The equation of the uniform strain, which no support may hold. Collective.

    Its methods can be captured.
    """

    def __init__(self, space: Space, batches: Sequence[Batch], periods: Periods) -> None:
        body, shapes = space.body, _shapes(space)
        self._comm, self._periods, tiling = body.comm, periods, body.tiling.whole

        def energy(v: Floats) -> float:
            total = np.zeros(1)
            for batch in batches:
                batch.add_kinetic_energy(aligned(v), total)
            return self._comm.allreduce(total.item())

        mass = np.array([[energy(a + b) - energy(a - b) for a in shapes] for b in shapes]) / 2
        layers = _SIDE_MASS * body.total_mass() * tiling.periodic / tiling.counts
        jumps = tiling.edges @ _unit_strains(body)
        added = np.einsum("a,kac,lac->kl", layers, jumps, jumps)
        self._added, self._mobility = Sparse(added), Sparse(np.linalg.inv(mass + added))
        self._work, self._shapes = Sparse(_rows(shapes)), Sparse(_rows(shapes).T)

    def rates(self, forces: Floats, contact: bool = True) -> Floats:
        """The second derivatives of the strains, under this rank's nodal forces."""
        total = combine(float(contact), self._periods.forces)
        self._work.add(forces, total)
        reduce(self._comm, total)
        return self._mobility @ total

    def spread(
        self,
        rates: Floats,
        a: Floats,
        v: Floats | None = None,
        kick: Weight = 0,
        damping: float = 0,
    ) -> None:
        """Add their share to what `Space.spread` has done with the same arguments."""
        self._shapes.add(rates, a)
        if v is not None:
            self._shapes.add(rates, v, kick)
        if damping:
            self._shapes.add(combine(-damping, rates), a, kick)

    def add_kinetic_energy(self, v: Floats, total: Floats, weight: float) -> None:
        """Add a multiple of this rank's share of that of the added mass to an array of one."""
        rates = self._periods.strains(v)
        add_dot(rates, self._added @ rates, total, weight / (2 * self._comm.size))
