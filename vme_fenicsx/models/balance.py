"""Newton's second law on the interface."""

import math

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from vme_fenicsx.arrays import Floats
from vme_fenicsx.model.problem import Components
from vme_fenicsx.terms.conditions import Conditions


class Balance:
    """Solves (M + kick C) q = r under some supports and strikers. Collective.

    C holds the dashpots. Counting the part of their force that the new acceleration adds keeps them
    from limiting the time step. Mass-proportional damping α is implicit too, so q is a + α v.

    Args:
        mass: This rank's part of M, or of its diagonal.
    """

    def __init__(
        self, conditions: Conditions, mass: Floats | sp.csr_array, kick: float = 0.0
    ) -> None:
        self.conditions, self._mass = conditions, mass
        self._interface, self._dashpots = conditions.space.interface, None
        if dashpots := conditions.dashpots:
            diagonal = isinstance(mass, np.ndarray)
            self._dashpots = dashpots.matrix.diagonal() if diagonal else dashpots.matrix
        self._factorise(self._rounded(kick))

    def _factorise(self, kick: float) -> None:
        conditions, interface = self.conditions, self._interface
        self._kick = kick
        matrix = self._mass if self._dashpots is None else self._mass + kick * self._dashpots
        self.solver = conditions.space.solver(matrix, conditions.supports.hold.given)
        if strikers := conditions.strikers:
            units = strikers.units
            solutions = (self.solver.solve(np.zeros(interface.size), unit) for unit in units)
            pairs = [(q.copy(), forces) for q, forces in solutions]
            self._shapes, self._shape_forces = (np.array(part) for part in zip(*pairs, strict=True))
            # The mass of the body that each striker must move with itself.
            self._carried = interface.body.comm.allreduce(units @ self._shape_forces.T)

    def _rounded(self, kick: float) -> float:
        """To half a per cent, so that one factorisation serves while the step drifts."""
        exact = not kick or isinstance(self._mass, np.ndarray)
        return kick if exact else 1.01 ** round(math.log(kick, 1.01))

    def set_kick(self, kick: float) -> None:
        """Prepare for a stage."""
        if self._dashpots is not None and self._rounded(kick) != self._kick:
            self._factorise(self._rounded(kick))

    def driven(self, t: float) -> Floats | float:
        """The given unknowns of a solve at time t."""
        supports, damping = self.conditions.supports, self.conditions.damping
        if not supports.moving:
            return 0.0
        values = supports.rate(t, 2)
        if damping:
            values += damping * supports.rate(t, 1)
        return supports.hold.coefficients(values)

    def solve(
        self, r: Floats, driven: Floats | float, v: Floats, kick: float
    ) -> tuple[Floats, Floats]:
        """The solution, and this rank's part of the supports' forces. This spoils r.

        Args:
            v: The state's velocity before the kick.
        """
        q, forces = self.solver.solve(r, driven)
        if strikers := self.conditions.strikers:
            masses, damping = strikers.masses, self.conditions.damping
            push = -strikers.units @ forces
            self._interface.body.comm.Allreduce(MPI.IN_PLACE, push)
            if damping:  # It does not act on a striker.
                push += damping * masses * strikers.speeds(v)
            rates = np.linalg.solve(self._carried + np.diag(masses * (1 - damping * kick)), push)
            q += rates @ self._shapes
            forces += rates @ self._shape_forces
        return q, forces

    def lift(self, values: Floats) -> Floats:
        """The array of least kinetic energy that changes the supports' changing values so."""
        supports = self.conditions.supports
        whole = np.zeros(len(supports.hold.entries))
        whole[supports.changing] = values
        return self.conditions.space.lift(self.solver, supports.hold.coefficients(whole))

    def initial(self, components: Components, order: int) -> Floats:
        """The array of an initial displacement (order 0) or velocity that meets the supports."""
        space, supports = self.conditions.space, self.conditions.supports
        strikers = self.conditions.strikers if order else None
        field = space.sample(components)
        values = supports.initial(field, order)
        means = strikers.flatten(values) if strikers else 0.0
        array = space.project(field, self.solver, supports.hold.coefficients(values))
        if strikers:  # A striker shares its momentum with the nodes that it meets.
            masses = strikers.masses
            gains = masses * (strikers.velocities - means) / (masses + np.diag(self._carried))
            array += space.lift(self.solver, gains @ strikers.units)
        return array
