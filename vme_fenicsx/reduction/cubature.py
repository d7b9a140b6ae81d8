"""A few points that integrate the nonlinear part of a reduced tile's force.

Points are added greedily, with weights by non-negative least squares. The error is that of the
force on every function, in the norm of the inverse stiffness, over a sample of the snapshots.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy.linalg
import scipy.optimize

from vme_fenicsx.arrays import Floats, Ints
from vme_fenicsx.cell.unit_cell import UnitCell
from vme_fenicsx.physics.materials import Kind
from vme_fenicsx.reduction.experiments import Snapshots
from vme_fenicsx.reduction.tile import point_gradients, projected_stiffness

_STATES, _CANDIDATES, _CHUNK = 320, 1600, 2048


class Cubature:
    """The rules of growing size for some functions.

    Args:
        low: An angular frequency whose inertia makes the stiffness definite.
    """

    def __init__(
        self,
        cell: UnitCell,
        kinds: Sequence[Kind],
        functions: Floats,
        runs: Sequence[Snapshots],
        low: float,
    ) -> None:
        self._cell, self._kinds, self._functions = cell, kinds, functions
        random, dim, count = np.random.default_rng(0), cell.dim, functions.shape[1]
        some = kinds[:: -(-len(kinds) // 4)]
        stiffness = sum(projected_stiffness(cell, kind, functions) for kind in some) / len(some)
        stiffness = stiffness.reshape(dim * count, -1)
        weighted = cell.mass(kinds[0])[:, None] * functions
        mass = functions.T @ weighted
        self._flexibility = np.linalg.inv(stiffness + low**2 * np.kron(np.eye(dim), mass))

        projector = np.linalg.solve(mass, weighted.T)
        states = np.concatenate([projector @ run.fields for run in runs]).swapaxes(1, 2)
        flat = states.reshape(len(states), -1)
        energies = np.maximum(np.einsum("si,si->s", flat @ stiffness, flat), 1e-300)
        size = min(_STATES, len(states))
        chosen = random.choice(len(states), size, replace=False, p=energies / energies.sum())
        self._states = states[chosen]
        self._state_kinds = np.concatenate([run.kinds for run in runs])[chosen]
        self._scales = 1 / np.sqrt(size * (energies[chosen] + energies[chosen].mean()) / 2)

        # The exact forces, and how much each point adds to them.
        volumes = cell.quadrature_weights.ravel()
        exact, shares = np.zeros((size * dim, count)), np.zeros(len(volumes))
        for first in range(0, len(volumes), _CHUNK):
            points = np.arange(first, min(first + _CHUNK, len(volumes)))
            gradients, stresses = self._remainders(points)
            stresses *= volumes[points, None, None]
            exact += stresses.reshape(-1, size * dim).T @ gradients.reshape(-1, count)
            shares[points] = np.linalg.norm(stresses, axis=(1, 2))
        exact = exact.reshape(size, -1)
        self._square = float(np.vdot(exact, exact @ self._flexibility))
        shares = shares / max(shares.sum(), 1e-300) + volumes / volumes.sum()
        size = min(_CANDIDATES, len(volumes))
        self._points = np.sort(random.choice(len(volumes), size, False, shares / shares.sum()))
        self._gradients, self._stresses = self._remainders(self._points)
        self._target = self._products(exact)
        self._rules: list[tuple[Ints, Floats, float]] = []
        self._growth = self._grow()

    def _remainders(self, points: Ints) -> tuple[Floats, Floats]:
        """The functions' gradients at some points, and the stress there less its linear part.

        The stress is by point, direction, and then state and component.
        """
        cell, dim = self._cell, self._cell.dim
        gradients = point_gradients(cell, self._functions, points)
        regions = cell.region[points // cell.gradients.shape[1]]
        H = np.tensordot(self._states, gradients, (2, 2)).transpose(1, 3, 0, 2).copy()
        stresses = np.zeros_like(H)
        for number, region in np.ndindex(len(self._kinds), len(cell.numbers)):
            material = self._kinds[number][region]
            part = (..., *np.ix_(self._state_kinds == number, regions == region))
            if (local := H[part]).size:
                F = local + np.eye(dim)[:, :, None, None]
                full = material.evaluate(material.law.weighted_stress(), F).reshape(local.shape)
                stresses[part] = full - np.tensordot(material.moduli, local, 2)
        # A projected state may invert an element, where the stress is not defined.
        stresses = np.nan_to_num(stresses, posinf=0, neginf=0) * self._scales[:, None]
        return gradients, stresses.transpose(3, 1, 2, 0).reshape(len(points), dim, -1)

    def _products(self, forces: Floats) -> Floats:
        """The inner product of some forces, a row for each state, with each candidate's."""
        count = self._functions.shape[1]
        motions = (forces @ self._flexibility).reshape(-1, count)
        strains = self._gradients.reshape(-1, count) @ motions.T
        stresses = self._stresses.reshape(len(self._points), -1)
        return np.einsum("pk,pk->p", strains.reshape(stresses.shape), stresses)

    def _grow(self) -> Iterator[tuple[Ints, Floats, float]]:
        count = self._functions.shape[1]
        dim = self._cell.dim
        flexibility = np.einsum("iaib->ab", self._flexibility.reshape(dim, count, dim, count))
        soft = np.einsum("pja,pja->pj", self._gradients @ flexibility, self._gradients)
        norms = np.sqrt(np.einsum("pj,pjk,pjk->p", soft, self._stresses, self._stresses)) + 1e-300
        active, weights, gram = np.zeros(0, dtype=int), np.zeros(0), np.zeros((len(norms), 0))
        square = self._square
        yield active, weights, square
        while square > 1e-13 * self._square:
            gains = (self._target - gram @ weights) / norms
            gains[active] = 0
            if gains[best := int(np.argmax(gains))] <= 0:
                return
            force = (self._stresses[best].T @ self._gradients[best]).reshape(len(self._states), -1)
            active, gram = np.r_[active, best], np.column_stack([gram, self._products(force)])
            scale = np.diag(gram[active]) ** -0.5
            root = np.linalg.cholesky(
                scale[:, None] * gram[active] * scale + 1e-12 * np.eye(len(scale))
            )
            right = scipy.linalg.solve_triangular(root, scale * self._target[active], lower=True)
            weights = scale * scipy.optimize.nnls(root.T, right, maxiter=30 * len(scale))[0]
            active, gram, weights = active[weights > 0], gram[:, weights > 0], weights[weights > 0]
            square, before = self._square - weights @ self._target[active], square
            if square >= before:
                return
            yield self._points[active], weights, max(square, 0)

    def rule(self, error: float, most: int) -> tuple[Ints, Floats]:
        """The points and weights that leave some error in the force, relative to its linear part.

        The number of points is rounded up to fill the kernel's vectors, and is at most `most`.
        """

        def enough(points: Ints, _: Floats, square: float) -> bool:
            return len(points) >= most or (square <= error**2 and len(points) % 8 == 0)

        while not any(enough(*rule) for rule in self._rules):
            if (rule := next(self._growth, None)) is None:
                return self._rules[-1][:2]
            self._rules.append(rule)
        return next(rule for rule in self._rules if enough(*rule))[:2]
