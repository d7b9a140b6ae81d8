"""A few points that integrate the nonlinear part of a reduced tile's force.

Points are added greedily, a few at a time, with positive weights by least squares. The error is
that of the force on every function, in the norm of the inverse stiffness, over some snapshots.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import LinearOperator

from vme_fenicsx.arrays import Floats, Ints
from vme_fenicsx.engine.kernels.reduced import PADDING
from vme_fenicsx.engine.spaces.reduced.tile import point_gradients, projected_stiffness
from vme_fenicsx.linalg.eigen import largest_eigenvalue
from vme_fenicsx.methods.reduced.experiments import Snapshots
from vme_fenicsx.model.cell import UnitCell
from vme_fenicsx.model.materials import Kind

_STATES, _RANDOM, _CHUNK = 240, 80, 2048
_CANDIDATES = (1600, 1600, 3200)  # By dimension.
# The size of the random fields' forces, relative to the nonlinear ones.
_LINEAR = 1.0
_ROUND_OFF = 1e-10


class Rule(NamedTuple):
    """Some points with their weights.

    Attributes:
        error: In the force on the snapshots, relative to its linear part.
        overshoot: The largest factor by which the points overrate a mode's stiffness. Where the
            material softens by the inverse of that, the mode would be left with none.
    """

    points: Ints
    weights: Floats
    error: float
    overshoot: float


def _solve(gram: Floats, right: Floats) -> Floats:
    """The solution with a Gram matrix, of points that may all but repeat each other."""
    matrix = gram + 1e-12 * np.diag(np.diag(gram))
    return scipy.linalg.cho_solve(scipy.linalg.cho_factor(matrix, overwrite_a=True), right)


def _pivots(among: Floats, across: Floats, active: Floats, left: Floats, count: int) -> list[int]:
    """Some of a pool of points, each of which lowers the error most after those before it.

    Args:
        among, across, active: Inner products within the pool, with the points so far, and of those.
        left: Those of the pool with what the points so far leave of the force.
    """
    least, chosen = 1e-9 * np.diag(among), list[int]()
    rest = among - across @ _solve(active, across.T) if len(active) else among.copy()
    for _ in range(count):
        squares = np.diag(rest)
        gains = left / np.sqrt(np.where(squares > least, squares, np.inf))
        if gains[best := int(np.argmax(gains))] <= 0:
            break
        chosen.append(best)
        shares = rest[best] / squares[best]
        left, rest = left - left[best] * shares, rest - np.outer(rest[best], shares)
    return chosen


def _positive_weights(gram: Floats, target: Floats) -> Floats:
    """The weights of least squares, without the points that would get negative ones."""
    kept, weights = np.arange(len(target)), np.zeros(len(target))
    while (found := _solve(gram[np.ix_(kept, kept)], target[kept])).min() <= 0:
        sizes = found * np.sqrt(np.diag(gram)[kept])
        kept = kept[sizes > sizes.min() / 2]
    weights[kept] = found
    return weights


class Cubature:
    """The rules of growing size for some functions.

    Args:
        low: An angular frequency whose inertia makes the stiffness definite.
        seed: For the choice of snapshots and of candidate points.
    """

    def __init__(
        self,
        cell: UnitCell,
        kinds: Sequence[Kind],
        functions: Floats,
        runs: Sequence[Snapshots],
        low: float,
        seed: int = 0,
    ) -> None:
        self._cell, self._kinds, self._functions = cell, kinds, functions
        random, dim, count = np.random.default_rng(seed), cell.dim, functions.shape[1]
        some = kinds[:: -(-len(kinds) // 4)]
        stiffness = np.mean([projected_stiffness(cell, kind, functions) for kind in some], axis=0)
        stiffness = stiffness.reshape(dim * count, -1)
        weighted = cell.mass(kinds[0])[:, None] * functions
        mass = functions.T @ weighted
        root = np.linalg.cholesky(stiffness + low**2 * np.kron(np.eye(dim), mass))
        # Its rows are motions of unit energy, which are orthogonal in the energy.
        self._motions = scipy.linalg.lapack.dtrtri(root, lower=True)[0]
        self._flexibility = self._motions.T @ self._motions
        self._moduli = np.mean([[material.moduli for material in kind] for kind in some], axis=0)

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
        size = min(_CANDIDATES[dim - 1], len(volumes))
        self._points = np.sort(random.choice(len(volumes), size, False, shares / shares.sum()))
        self._gradients, self._stresses = self._remainders(self._points)
        self._exact = exact

        # Linear stresses of random fields join in, so that no mode falls between the points.
        noise = random.standard_normal((_RANDOM, dim * count)) @ self._motions
        noise *= _LINEAR * np.sqrt(self._square / noise.size)
        H = np.tensordot(self._gradients, noise.reshape(-1, dim, count), (2, 2))
        linear = np.einsum("pijkl,plsk->pjsi", self._moduli_at(self._points), H, optimize=True)
        self._stresses = np.dstack([self._stresses, linear.reshape(size, dim, -1)])
        self._entries = self._stresses.reshape(size, dim, -1, dim).swapaxes(2, 3).copy()
        self._target = self._products(np.vstack([exact, noise @ stiffness]))

    def _moduli_at(self, points: Ints) -> Floats:
        return self._moduli[self._cell.region[points // self._cell.gradients.shape[1]]]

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

    def _gram(self, rows: Ints | slice, columns: Ints) -> Floats:
        """The inner products of some candidates' forces with those of others.

        Each is a sum over the entries of the two stresses: their product over the states, times
        the gradient that one entry causes at the other point.
        """
        dim, count = self._cell.dim, self._functions.shape[1]
        gradients, stresses = self._gradients[rows], self._entries[rows]
        flexibility = self._flexibility.reshape(dim, count, dim, count)
        motions = np.einsum("iakb,qlb->aiqlk", flexibility, self._gradients[columns], optimize=True)
        motions = motions.reshape(count, -1)
        others = self._entries[columns].reshape(len(columns) * dim**2, -1).T
        gram, stride = np.empty((len(gradients), len(columns))), 2**17 // motions[0].size // dim + 1
        for first in range(0, len(gram), stride):
            part = slice(first, first + stride)
            terms = gradients[part].reshape(-1, count) @ motions
            terms = terms.reshape(-1, dim**2, len(columns), dim**2)
            products = (stresses[part].reshape(-1, len(others)) @ others).reshape(terms.shape)
            gram[part] = np.einsum("pmqn,pmqn->pq", terms, products)
        return gram

    def _grow(self) -> Iterator[Rule]:
        count, dim = self._functions.shape[1], self._cell.dim
        flexibility = np.einsum("iaib->ab", self._flexibility.reshape(dim, count, dim, count))
        soft = np.einsum("pja,pja->pj", self._gradients @ flexibility, self._gradients)
        norms = np.sqrt(np.einsum("pj,pjk,pjk->p", soft, self._stresses, self._stresses)) + 1e-300
        active, weights, gram = np.zeros(0, dtype=int), np.zeros(0), np.zeros((len(norms), 0))
        explained = 0.0
        while self._square > _ROUND_OFF**2:
            left = self._target - gram @ weights
            left[active] = 0
            wanted = max(len(active) // 8 // PADDING, 1) * PADDING
            wanted += -len(active) % PADDING
            pool = np.argsort(-left / norms, kind="stable")[: 4 * wanted]
            pool = pool[left[pool] > 0]
            if not len(pool):
                break
            among = self._gram(pool, pool)
            added = pool[_pivots(among, gram[pool], gram[active], left[pool], wanted)]
            if not len(added):
                break
            active, gram = np.r_[active, added], np.hstack([gram, self._gram(slice(None), added)])
            weights = _positive_weights(gram[active], self._target[active])
            active, gram, weights = active[weights > 0], gram[:, weights > 0], weights[weights > 0]
            explained, before = weights @ self._target[active], explained
            if explained <= before * (1 + 1e-12):
                break
            yield self._judged(active, weights)
        yield self._judged(active, weights)

    def _judged(self, active: Ints, weights: Floats) -> Rule:
        gradients, exact, motions = self._gradients[active], self._exact, self._motions
        weighted = weights[:, None, None] * gradients
        forces = np.tensordot(self._stresses[active], weighted, ((0, 1), (0, 1)))
        wrong = forces.reshape(-1, exact.shape[1])[: len(exact)] - exact
        moduli = self._moduli_at(self._points[active])

        def stiffness(x: Floats) -> Floats:
            H = np.tensordot(gradients, (x.ravel() @ motions).reshape(self._cell.dim, -1), (2, 1))
            stresses = np.einsum("pijkl,plk->ipj", moduli, H)
            return motions @ np.tensordot(stresses, weighted, 2).ravel()

        operator = LinearOperator(motions.shape, stiffness, dtype=float)
        overshoot = largest_eigenvalue(operator, 1e-2) if len(active) else 0.0
        error = float(np.linalg.norm(wrong @ motions.T))
        return Rule(self._points[active], weights, error, overshoot)

    def rule(self, error: float, overshoot: float, most: int) -> Rule:
        """The smallest rule within an error and an overshoot, or else one of `most` points."""
        for rule in self._grow():
            if len(rule.points) >= most or (rule.error <= error and rule.overshoot <= overshoot):
                break
        return rule
