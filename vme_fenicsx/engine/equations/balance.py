"""Newton's second law on the interface."""

import math

import numpy as np
import scipy.sparse as sp

from vme_fenicsx.arrays import Floats
from vme_fenicsx.engine.kernels.capture import host
from vme_fenicsx.engine.kernels.vectors import Sparse, Weight, cleared, combine, reduce
from vme_fenicsx.engine.terms.conditions import Conditions
from vme_fenicsx.model.problem import Components


class Balance:
    """Solves (M + kick C) q = r under some supports and strikers. Collective.

    C holds the dashpots. Counting the part of their force that the new acceleration adds keeps them
    from limiting the time step. Mass-proportional damping α is implicit too, so q is a + α v.
    All methods but `initial` can be captured.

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
        self._follows = False
        if isinstance(self._dashpots, np.ndarray) and not (conditions.strikers or kick):
            self._follows = self.solver.take_dashpots(self._dashpots)
        # Whether the factors or the strikers' masses change with the step, which needs Python.
        self._changes = self._dashpots is not None and not self._follows
        self._changes |= bool(conditions.strikers and conditions.damping)

    def _factorise(self, kick: float) -> None:
        conditions, interface = self.conditions, self._interface
        self._kick = kick
        matrix = self._mass if self._dashpots is None else self._mass + kick * self._dashpots
        self.solver = conditions.space.solver(matrix, conditions.supports.hold.given)
        if strikers := conditions.strikers:
            units = strikers.units
            solutions = (self.solver.solve(np.zeros(interface.size), unit) for unit in units)
            pairs = [(q.copy(), forces) for q, forces in solutions]
            shapes, forces = (np.array(part) for part in zip(*pairs, strict=True))
            self._push, self._shapes, self._shape_forces = map(Sparse, (-units, shapes.T, forces.T))
            # The mass of the body that each striker must move with itself.
            self._carried = interface.body.comm.allreduce(units @ forces.T)
            self._mobility = Sparse(np.linalg.inv(self._carried + np.diag(strikers.masses)))

    def _rounded(self, kick: float) -> float:
        """To half a per cent, so that one factorisation serves while the step drifts."""
        exact = not kick or isinstance(self._mass, np.ndarray)
        return kick if exact else 1.01 ** round(math.log(kick, 1.01))

    def _refactorise(self, kick: Weight) -> None:
        if (rounded := self._rounded(np.asarray(kick).item())) != self._kick:
            self._factorise(rounded)

    def set_kick(self, kick: Weight) -> None:
        """Prepare for a stage."""
        if self._follows:
            self.solver.set_kick(kick)
        elif self._dashpots is not None:
            host(self._refactorise, kick)

    def driven(self, t: Weight) -> Floats | None:
        """The given unknowns of a solve at time t, unless they are always zero."""
        supports, damping = self.conditions.supports, self.conditions.damping
        if not supports.moving:
            return None
        values = supports.rate(t, 2)
        if damping:
            combine(1.0, values, damping, supports.rate(t, 1), values)
        return supports.hold.coefficients(values)

    def solve(
        self, r: Floats, driven: Floats | None, v: Floats, kick: Weight
    ) -> tuple[Floats, Floats]:
        """The solution, and this rank's part of the supports' forces. This overwrites r.

        Args:
            v: The state's velocity before the kick.
        """
        if not self._changes:
            return self._solve(r, driven, v, kick)
        q, forces = np.empty(self._interface.size), np.empty(len(self.solver.given))

        def solve_now() -> None:
            q[:], forces[:] = self._solve(r, driven, v, kick)

        host(solve_now, uses=(r, driven, v, q, forces))
        return q, forces

    def _solve(
        self, r: Floats, driven: Floats | None, v: Floats, kick: Weight
    ) -> tuple[Floats, Floats]:
        q, forces = self.solver.solve(r, driven)
        if strikers := self.conditions.strikers:
            push = self._push.put(forces, cleared(np.empty_like(strikers.masses)))
            reduce(self._interface.body.comm, push)
            if damping := self.conditions.damping:  # It does not act on a striker.
                inertia = self._carried + np.diag(strikers.masses * (1 - damping * kick))
                rates = np.linalg.solve(
                    inertia, push + damping * strikers.masses * strikers.speeds(v)
                )
            else:
                rates = self._mobility @ push
            self._shapes.add(rates, q)
            self._shape_forces.add(rates, forces)
        return q, forces

    def lift(self, values: Floats) -> Floats:
        """The array of least kinetic energy that changes the supports' values so."""
        space, given = self.conditions.space, self.conditions.supports.hold.coefficients(values)
        if not self._changes:
            return space.lift(self.solver, given)
        array = space.zeros()
        host(lambda: np.copyto(array, space.lift(self.solver, given)), uses=(array, given))
        return array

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
