"""The functions of a reduced cell, from snapshots: vertices first, then edges, faces and interior.

A place's nodes are predicted from the places on its boundary, by least energy and by regression on
the snapshots. Its own functions are the principal modes, in the energy, of what that leaves. All
copies of a place are treated together, so that neighbouring tiles agree.
"""

import bisect
import functools
import itertools
from collections.abc import Callable, Sequence

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from vme_fenicsx.arrays import Floats, Ints
from vme_fenicsx.engine.kernels.reduced import PADDING
from vme_fenicsx.engine.spaces.reduced import mass
from vme_fenicsx.engine.spaces.reduced.cell import Basis, outline
from vme_fenicsx.engine.spaces.reduced.kinematics import centred, tile_length
from vme_fenicsx.engine.spaces.reduced.tile import fine_stiffness
from vme_fenicsx.linalg.schur import Schur
from vme_fenicsx.methods.reduced.experiments import Snapshots
from vme_fenicsx.methods.reduced.long_waves import LongWaves
from vme_fenicsx.methods.reduced.resonances import slow_resonances
from vme_fenicsx.model.cell import UnitCell
from vme_fenicsx.model.faces import Place, copies, places
from vme_fenicsx.model.materials import Kind

# The weight of affine fields among the snapshots, whose energy is 1.
_AFFINE = 30.0


def _modes(data: Floats, weighted: Floats, least: float) -> tuple[Floats, Floats]:
    """The principal modes of some columns with squared amplitudes above `least`, and those.

    `weighted` is the matrix of the norm times the columns.
    """
    squares, vectors = np.linalg.eigh(data.T @ weighted)
    kept = np.flatnonzero(squares > max(least, 1e-13 * squares[-1]))[::-1]
    return data @ (vectors[:, kept] / np.sqrt(squares[kept])), squares[kept]


class BasisBuilder:
    """Gives bases of any accuracy for some snapshots.

    Attributes:
        resonant: The number of functions that every basis has for slow resonances.
    """

    resonant = 0

    def __init__(
        self, cell: UnitCell, kinds: Sequence[Kind], medium: LongWaves, runs: Sequence[Snapshots]
    ) -> None:
        self.cell, dim, shared = cell, cell.dim, cell.interface_nodes
        families = (list(copies(place, medium.joined)) for place in places(dim))
        self._families = [f for p, f in zip(places(dim), families, strict=True) if p == f[0]]
        some = kinds[:: -(-len(kinds) // 4)]
        stiffness = sum(fine_stiffness(cell, kind) for kind in some) / len(some)
        self._mass = np.mean([cell.mass(kind) for kind in some], axis=0)
        self._stiffness = sum(stiffness[i::dim, i::dim] for i in range(dim))
        # The norm is a scalar energy, with some mass to make it definite.
        low = medium.speed / tile_length(cell)
        self._norm = norm = sp.csr_array(self._stiffness + sp.diags_array(low**2 * self._mass))
        self._inner_norm = norm[shared:, shared:]
        self._schur = Schur(norm, shared)

        columns = []
        for run in runs:
            flat = run.fields.reshape(len(run.fields), -1).T
            energy = max(float(np.vdot(flat, stiffness @ flat)), 1e-300) * len(runs)
            fields = np.concatenate([run.fields, run.rates]).swapaxes(0, 1)
            columns.append(fields.reshape(cell.nodes, -1) / np.sqrt(energy))
        self._data = self._compress(np.hstack(columns), (40, 240, 480)[dim - 1])
        rates = np.concatenate([run.rates[:40] for run in runs])
        self._rates = rates.swapaxes(0, 1).reshape(cell.nodes, -1)
        affine = np.column_stack([np.ones(cell.nodes), centred(cell)])
        self._affine = affine / np.sqrt(np.einsum("ni,ni->i", affine, norm @ affine))
        # The interior's answers to its own inertia. They let it carry most of the tile's mass.
        loads = [np.ones(cell.nodes), *centred(cell).T / tile_length(cell)]
        loads = [a * b for a, b in itertools.combinations_with_replacement(loads, 2)]
        inertia = self._schur.interior.solve((self._mass * np.array(loads)).T[shared:])
        inertia /= np.sqrt(np.einsum("ni,ni->i", inertia, self._inner_norm @ inertia) + 1e-300)
        self._inertia = _modes(inertia, self._inner_norm @ inertia, 1e-8)[0]
        if (resonances := slow_resonances(cell, kinds, low)[1]).size:
            self._add_resonances(resonances)

    def _add_resonances(self, fields: Floats) -> None:
        """Keep some fields of the interior in every basis, and count them among the snapshots."""
        norm = self._inner_norm
        squares = np.einsum("ni,ni->i", fields, norm @ fields)
        fields = fields / np.sqrt(squares.max())
        left = fields - self._inertia @ (self._inertia.T @ (norm @ fields))
        modes = _modes(left, norm @ left, 1e-9)[0]
        self._inertia, self.resonant = np.hstack([self._inertia, modes]), modes.shape[1]
        whole = np.pad(fields, ((self.cell.interface_nodes, 0), (0, 0)))
        self._data = np.hstack([self._data, whole])

    def _compress(self, data: Floats, rank: int) -> Floats:
        """Fewer columns with nearly the same covariance, by a randomised power iteration."""
        if data.shape[1] <= rank:
            return data
        rows = data.T @ np.random.default_rng(0).standard_normal((len(data), rank))
        for _ in range(2):
            rows = data.T @ (self._norm @ (data @ np.linalg.qr(rows)[0]))
        return data @ np.linalg.qr(rows)[0]

    def basis(self, least: float) -> Basis:
        """The basis without the modes that hold less than a share of the snapshots' energy."""
        cell, affine = self.cell, self._affine.shape[1]
        data = np.hstack([_AFFINE * self._affine, self._data])
        functions: dict[Place, Floats] = {}
        coefficients: dict[Place, Floats] = {}
        for family in self._families:
            around = [outline(place) for place in family]
            known = np.hstack(
                [np.vstack([data[:0], *(coefficients[p] for p in some)]) for some in around]
            )
            values = np.hstack([data[cell.groups[place]] for place in family])
            inside = family[0] == (1,) * cell.dim
            norm, prediction = self._least_energy(family, functions, inside)
            total = sum(f.shape[1] for f in functions.values()) if inside else None
            modes, prediction = self._fit(values, known, norm, prediction, least, total)
            own = np.linalg.solve(modes.T @ (norm @ modes), (norm @ modes).T)
            own = own @ (values - prediction @ known)

            # Make the affine fields exact, and then the constant once more.
            both, matrix = np.vstack([known, own]), np.hstack([prediction, modes])
            for count in (affine, 1):
                exact = np.arange(values.shape[1]) % data.shape[1] < count
                inverse = np.linalg.pinv(both[:, exact], rcond=1e-5)
                matrix += (values[:, exact] - matrix @ both[:, exact]) @ inverse
            parts = np.split(own, len(family), axis=1)
            for place, some, part in zip(family, around, parts, strict=True):
                functions[place], coefficients[place] = np.zeros((cell.nodes, len(own))), part
                ends = np.cumsum([functions[p].shape[1] for p in some], dtype=int)
                for other, block in zip(
                    [*some, place], np.split(matrix, ends, axis=1), strict=True
                ):
                    functions[other][cell.groups[place]] = block

        order = places(cell.dim)
        matrix = np.hstack([functions[place] for place in order])
        amplitudes = np.vstack([coefficients[place] for place in order])
        covariance = amplitudes @ amplitudes.T
        covariance += least * np.linalg.inv(matrix.T @ (self._norm @ matrix))
        sizes = np.array([functions[place].shape[1] for place in order])
        return Basis(matrix, sizes, covariance)

    def _least_energy(
        self, family: list[Place], functions: dict[Place, Floats], inside: bool
    ) -> tuple[Floats | sp.csr_array, Floats]:
        """The norm on a place's nodes, and the values there that continue its boundary's."""
        shared = self.cell.interface_nodes
        traces = [
            np.hstack([np.zeros((shared, 0)), *(functions[p][:shared] for p in outline(place))])
            for place in family
        ]
        if inside:
            return self._inner_norm, self._schur.extension @ traces[0]
        groups = [self.cell.groups[place] for place in family]
        norm = sum(self._schur.complement[np.ix_(nodes, nodes)] for nodes in groups)
        coupling = 0
        for place, nodes, trace in zip(family, groups, traces, strict=True):
            near = np.concatenate([nodes[:0], *(self.cell.groups[p] for p in outline(place))])
            coupling = coupling + self._schur.complement[np.ix_(nodes, near)] @ trace[near]
        return norm / len(family), -np.linalg.solve(norm, coupling)

    def _fit(
        self,
        values: Floats,
        known: Floats,
        norm: Floats | sp.csr_array,
        prediction: Floats,
        least: float,
        total: int | None,
    ) -> tuple[Floats, Floats]:
        """A place's own modes, and a better prediction of its values from the known coefficients.

        Args:
            total: For the interior, the number of functions in the other places.
        """
        left = values - prediction @ known
        vectors, amplitudes, rows = np.linalg.svd(known, full_matrices=False)
        gains = amplitudes / (amplitudes**2 + 10 * least)
        prediction = prediction + (left @ rows.T * gains) @ vectors.T
        left = values - prediction @ known
        if total is None:
            root = np.linalg.cholesky(norm).T
            vectors, amplitudes, _ = np.linalg.svd(root @ left, full_matrices=False)
            return np.linalg.solve(root, vectors[:, amplitudes**2 > least]), prediction
        left -= self._inertia @ (self._inertia.T @ (norm @ left))
        modes, squares = _modes(left, norm @ left, 1e-3 * least)
        count = int((squares > least).sum())
        count += -(total + self._inertia.shape[1] + count) % PADDING
        count = min(count, len(left) - self._inertia.shape[1])
        return np.hstack([self._inertia, modes[:, :count]]), prediction

    def _masses(self, basis: Basis) -> tuple[Floats, Callable[[float], Floats]]:
        """The true mass matrix, and the one that leaves no angular frequency above a cap."""
        functions = basis.functions
        matrix = functions.T @ (self._mass[:, None] * functions)
        stiffness = functions.T @ (self._stiffness @ functions)
        one = np.linalg.solve(matrix, self._mass @ functions)
        return matrix, functools.partial(mass.capped, matrix, stiffness, basis.covariance, one)

    def lowest_cap(self, basis: Basis, share: float, least: float) -> float:
        """The lowest cap, from `least` on, whose mass adds only a share to the kinetic energy."""
        true, capped = self._masses(basis)
        rates = np.linalg.solve(true, (basis.functions.T * self._mass) @ self._rates)
        moments = rates @ rates.T
        caps = least * 1.07 ** np.arange(200)
        allowed = (1 + share) * np.vdot(moments, true)
        first = bisect.bisect(
            caps[:-1], False, key=lambda c: np.vdot(moments, capped(c)) <= allowed
        )
        return float(caps[first])

    def decoupled(self, basis: Basis, cap: float) -> Basis:
        """The same space in functions whose mass matrix, for a cap, is nearly diagonal."""
        functions, columns = basis.functions, basis.columns(self.cell.dim)
        matrix = self._masses(basis)[1](cap)
        change, _ = mass.separate(matrix, len(matrix) - int(basis.sizes[-1]))

        def numbers(some: list[Place]) -> Ints:
            return np.array([i for p in some for i in range(len(matrix))[columns[p]]], dtype=int)

        for family in self._families[-2::-1]:
            current = change.T @ matrix @ change
            pairs = [(numbers([place]), numbers(outline(place))) for place in family]
            own = sum(current[np.ix_(mine, mine)] for mine, _ in pairs)
            overlap = np.linalg.solve(own, sum(current[np.ix_(*pair)] for pair in pairs))
            squares, axes = np.linalg.eigh(own)
            for mine, others in pairs:
                change[:, others] -= change[:, mine] @ overlap
                change[:, mine] = change[:, mine] @ (axes / np.sqrt(squares))
        inverse = scipy.linalg.inv(change)
        return Basis(functions @ change, basis.sizes, inverse @ basis.covariance @ inverse.T)
