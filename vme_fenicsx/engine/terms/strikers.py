"""Rigid masses that are bonded to a side of the domain."""

import numpy as np
from mpi4py import MPI

from vme_fenicsx.arrays import Floats
from vme_fenicsx.engine.kernels.vectors import Sparse
from vme_fenicsx.engine.terms.supports import Supports
from vme_fenicsx.errors import InputError


class Strikers:
    """The supports whose motion follows from their own mass. Collective.

    Attributes:
        units: For each striker, the given unknowns that move its nodes by 1.
        held: The values of the supports that belong to any striker.
    """

    def __init__(self, comm: MPI.Intracomm, supports: Supports) -> None:
        self._comm, hold = comm, supports.hold
        own = [i for i, motion in enumerate(supports.motions) if motion.field is None]
        blocks = list(filter(None, (supports.motions[i].boundary.striker for i in own)))
        self.masses = np.array([block.mass for block in blocks])
        self.velocities = np.array([block.velocity for block in blocks])
        self._values = np.array([supports.units[i] for i in own])
        self.units = np.array([hold.coefficients(values) for values in self._values])
        self.held = np.flatnonzero(self._values.any(axis=0))
        self._means = self._values / comm.allreduce((self._values**2).sum(axis=1))[:, None]
        self._speeds = Sparse(self._means, columns=hold.entries)
        if comm.allreduce(bool(np.isin(self.held, supports.changing).any()), op=MPI.LOR):
            raise InputError(
                "A striker meets a prescribed motion along the same axis, which 'reduced' cannot "
                "follow. Keep them a tile apart, or use method.name = 'vme'."
            )

    def speeds(self, v: Floats) -> Floats:
        """The velocity of each striker. Collective."""
        self._comm.Allreduce(MPI.IN_PLACE, speeds := self._speeds @ v)
        return speeds

    def kinetic_energy(self, v: Floats) -> float:
        """This rank's share of it. Collective."""
        return float(self.masses @ self.speeds(v) ** 2) / 2 / self._comm.size

    def flatten(self, values: Floats) -> Floats:
        """Give all nodes of each striker their mean velocity, and return those means."""
        means = self._comm.allreduce(self._means @ values)
        values[self.held] = (means @ self._values)[self.held]
        return means
