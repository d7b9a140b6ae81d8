"""Small vibrations of a structure about a state: its natural modes, and its forced response."""

from typing import NamedTuple

import numpy as np

from vme_fenicsx.analysis.statics.assembly import TileMatrix
from vme_fenicsx.analysis.statics.increment import Equilibrium
from vme_fenicsx.analysis.statics.system import Inverse, System
from vme_fenicsx.arrays import Floats
from vme_fenicsx.errors import SimulationError
from vme_fenicsx.linalg.direct import Singular
from vme_fenicsx.linalg.lowest import lowest_modes


class SteadyMotion(NamedTuple):
    """Complex nodal vectors, as exp(iωt).

    Attributes:
        unbalanced: The forces that the supports must supply.
        inverse: That of the dynamic stiffness.
    """

    u: np.ndarray
    unbalanced: np.ndarray
    inverse: Inverse


class Vibrations:
    """The linearised equations of motion at rest, or about an equilibrium. Collective.

    Plastic material responds elastically.

    Args:
        mass: The name of the mass matrix.

    Attributes:
        u: The displacement about which the structure vibrates.
        symmetric: Whether the stiffness of the pressures is.
    """

    def __init__(self, system: System, mass: str, state: Equilibrium | None = None) -> None:
        self._system, tiles = system, system.tiles
        self.u = np.zeros(tiles.size) if state is None else state.u
        self._internal = internal = tiles.elastic(self.u, state.history if state else None)
        self.mass = tiles.mass(mass)
        self._following = None if state is None else state.following
        self._elastic = None if tiles.relaxing else tiles.tangent(internal)
        self._lumping = tiles.mass("lumped").plus(-1, tiles.mass("consistent"))
        self.symmetric = system.is_symmetric(self._following)

    def lumping_error(self, u: np.ndarray) -> float:
        """The share by which lumping the mass would shift the frequency of a shape."""
        energy = np.vdot(u, self.mass @ u).real
        return float(abs(np.vdot(u, self._lumping @ u)) / (2 * energy)) if energy else 0.0

    def modes(self, count: int) -> tuple[Floats, Floats]:
        """The lowest squared angular frequencies, and their nodal vectors of unit mass as columns.

        A Prony series has its instantaneous moduli. The rigid motions come first.
        """
        system, basis = self._system, self._system.basis
        stiffness = self._elastic or system.tiles.tangent(self._internal, np.inf)
        following = self._following

        def mass(q: np.ndarray) -> np.ndarray:
            return basis.T @ (self.mass @ (basis @ q))

        rigid = system.motions(self.u)[:, :count].toarray()
        if rigid.size:
            gram = rigid.T @ np.column_stack([mass(motion) for motion in rigid.T])
            rigid = rigid @ np.linalg.inv(np.linalg.cholesky(gram)).T
        squares, shapes = np.zeros(rigid.shape[1]), rigid
        if count > len(squares):
            following = None if following is None else (following + following.T) / 2
            inverse = system.floating(stiffness, self.u, following, mass=mass)
            # A mode that costs no energy may come out just below zero.
            shift = 0.0
            if inverse.negative:
                shift = 1e-11 * system.stiffness / system.metric.diagonal().mean()
                inverse = system.floating(stiffness, self.u, following, shift, mass)
            if inverse.negative:
                raise SimulationError(
                    "The structure is not stable in this state, or some part of it can move "
                    "without strain, so it has no natural frequencies."
                )
            values, modes = lowest_modes(inverse.solve, mass, system.size, count - len(squares))
            squares, shapes = (
                np.r_[squares, np.maximum(values - shift, 0)],
                np.hstack([rigid, modes]),
            )
        largest = (np.abs(shapes) > (1 - 1e-6) * np.abs(shapes).max(axis=0)).argmax(axis=0)
        return squares, basis @ (shapes * np.sign(shapes[largest, range(count)]))

    def dynamic_stiffness(self, omega: float, damping: float) -> TileMatrix:
        """That of the tiles at an angular frequency, with a force -α ρ v of a rate α."""
        stiffness = self._elastic or self._system.tiles.tangent(self._internal, omega)
        return stiffness.plus(
            1j * omega * damping - omega**2 if damping else -(omega**2), self.mass
        )

    def response(
        self, omega: float, damping: float, dashpots: Floats, force: Floats, given: np.ndarray
    ) -> SteadyMotion:
        """The steady motion at an angular frequency.

        Args:
            damping: The rate α of a force -α ρ v.
            dashpots, force, given: Nodal vectors: the force per velocity, and the amplitudes of the
                forces and of the prescribed displacements.

        Raises:
            Singular: The frequency is a natural one of an undamped structure.
        """
        system, basis, following = self._system, self._system.basis, self._following
        matrix = self.dynamic_stiffness(omega, damping)
        resistance = 1j * omega * dashpots if dashpots.any() else dashpots

        def unbalanced(u: np.ndarray) -> np.ndarray:
            forces = matrix @ u + resistance * u - force
            return forces if following is None else forces + following @ u

        def refined(inverse: Inverse) -> SteadyMotion | None:
            u, forces, before = given, unbalanced(given) if given.any() else -force, np.inf
            for _ in range(6):
                step = basis @ inverse.solve(basis.T @ forces)
                size, u = np.abs(step).max(), u - step
                forces = unbalanced(u)
                scale = system.stiffness * np.abs(u).max()
                settled = np.abs(basis.T @ forces).max(initial=0) <= 1e-13 * scale
                if settled or size <= 1e-9 * np.abs(u).max() or not size < before / 2:
                    break
                before = size
            accurate = settled or size <= 1e-6 * np.abs(u).max()
            return SteadyMotion(u, forces, inverse) if accurate else None

        # A group of tiles may resonate where the whole does not. MUMPS pivots across them.
        for condense in (True, False):
            try:
                inverse = system.factorise(matrix, basis.T @ resistance, following, 0.0, condense)
            except Singular:
                continue
            if found := refined(inverse):
                return found
        raise Singular("The dynamic stiffness is singular.")
