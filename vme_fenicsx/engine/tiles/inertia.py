"""Gradient inertia in one tile: the mass matrix M = D + τ² L.

D is the diagonal mass. L is the scalar Laplacian, weighted in each region by the density times the
squared wave speed, and is the same for each component. So M is constant, keeps linear momentum, and
does not depend on how a wall has turned. No frequency is much above 1 / τ, and a wave of wave
number k is slowed by a share of about (k c τ)² / 2.
"""

import math
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.optimize import brentq
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator

from vme_fenicsx.arrays import Floats, Ints
from vme_fenicsx.linalg.direct import explicit_factors
from vme_fenicsx.linalg.eigen import largest_eigenvalue
from vme_fenicsx.linalg.mumps import Cholesky
from vme_fenicsx.model.cell import UnitCell
from vme_fenicsx.model.materials import Kind

# Of a free tile's elastic modes, so many always matter, and at most so many are computed.
_LEAST_MODES, _MOST_MODES = 4, 16


def densities(kind: Kind) -> Floats:
    """Of each region."""
    return np.array([material.density for material in kind])


class GradientInertia:
    """The added mass of a cell for any time τ, and what it does to the frequencies.

    Args:
        reference: The kind of tile that gives the wave speeds.

    Attributes:
        laplacians: The matrix L of each element, for unit density.
    """

    def __init__(self, cell: UnitCell, reference: Kind) -> None:
        self.cell, self.reference = cell, reference
        speeds = np.array([material.wave_speed for material in reference])[cell.region]
        weighted = cell.gradients * (cell.quadrature_weights.T * speeds**2).T[:, :, None, None]
        self.laplacians = np.einsum("eqnj,eqmj->enm", weighted, cell.gradients, optimize=True)

    def laplacian(self, density: Floats) -> sp.csr_array:
        """The matrix L of a tile with some density in each region."""
        return self.cell.assemble(self.laplacians * density[self.cell.region, None, None])

    def mass(self, density: Floats, time: float) -> sp.csr_array:
        """The matrix M of such a tile, for one component."""
        diagonal = sp.diags_array(density @ self.cell.weights)
        return sp.csr_array(diagonal + time**2 * self.laplacian(density))

    @cached_property
    def _diagonalised(self) -> tuple[Floats, Floats]:
        """Each element's L and stiffness, in a basis in which its D is 1 and its L is diagonal."""
        cell = self.cell
        scale = cell.element_weights**-0.5
        values, vectors = np.linalg.eigh(scale[:, :, None] * self.laplacians * scale[:, None])
        vectors *= (scale / np.sqrt(densities(self.reference))[cell.region, None])[:, :, None]
        basis = np.kron(vectors, np.eye(cell.dim))
        stiffness = basis.swapaxes(1, 2) @ cell.element_stiffness(self.reference) @ basis
        return np.repeat(np.maximum(values, 0), cell.dim, axis=1), stiffness

    def element_squares(self, time: float, chosen: Ints | slice = slice(None)) -> Floats:
        """The squared highest frequency of each element at rest."""
        values, stiffness = (part[chosen] for part in self._diagonalised)
        scale = (1 + time**2 * values) ** -0.5
        return np.linalg.eigvalsh(scale[:, :, None] * stiffness * scale[:, None])[:, -1]

    def time_for(self, omega: float) -> float:
        """The time τ at which the fastest element has a given angular frequency."""
        # In any dimension, 2 / ω is more than enough. Only the fastest elements can decide.
        ranks = [np.argsort(self.element_squares(share / omega))[-30:] for share in (0.3, 1.5)]
        chosen = np.unique(ranks)

        def excess(share: float) -> float:
            return omega**2 / self.element_squares(share / omega, chosen).max() - 1

        return 0.0 if excess(0) >= 0 else brentq(excess, 0, 4, xtol=1e-6) / omega

    def longest_time(self, highest: float, error: float) -> float:
        """The time τ that lowers by a share `error` the frequencies of a free tile that matter.

        Those are its lowest few, and all up to the angular frequency `highest`.
        """
        cell, kind, dim = self.cell, self.reference, self.cell.dim
        mass = sp.csr_array(sp.diags_array(np.repeat(cell.mass(kind), dim)))
        speed = min(material.wave_speed for material in kind)
        shift = 1e-6 * float(speed / np.linalg.norm(cell.lattice, axis=1).max()) ** 2
        shifted = sp.csr_array(cell.stiffness(kind) + shift * mass)
        # The tile's faces may cut off pieces, and each has its own rigid motions.
        pieces, _ = connected_components(cell.assemble(np.ones_like(self.laplacians)))
        rigid = pieces * dim * (dim + 1) // 2
        laplacian = sp.kron(self.laplacian(densities(kind)), sp.eye_array(dim), format="csr")
        factors = Cholesky(shifted)
        for count in (rigid + _LEAST_MODES, rigid + _MOST_MODES):
            values, modes = factors.modes(mass, count, tolerance=1e-3, dense=400)
            omega = np.sqrt(np.maximum(1 / values - shift, 0))
            if omega[-1] >= highest:
                break
        # By Rayleigh's quotient, τ² times this is the share that a mode's kinetic energy gains.
        gains = np.einsum("nm,nm->m", modes, laplacian @ modes)
        matters = (omega <= highest) | (np.arange(len(omega)) < rigid + _LEAST_MODES)
        matters[:rigid] = False
        # Beyond the computed modes the wave number grows at most like the frequency.
        gain = gains[matters].max() * max(1.0, highest / max(omega[-1], math.sqrt(shift))) ** 2
        return math.sqrt(((1 - error) ** -2 - 1) / gain)

    def layer_mass(self, density: Floats, time: float, nodes: Ints) -> Floats:
        """The mass that moves with each of some nodes of the surface, if they are all pushed.

        It is D at the other nodes. As a diagonal matrix on the given nodes it is at most M, so a
        spring that is stable on this mass is stable in the tile.
        """
        masses = density @ self.cell.weights
        if not len(nodes):
            return masses
        factors = explicit_factors(self.mass(density, time))

        def response(forces: Floats) -> Floats:
            whole = np.zeros((len(masses), *forces.shape[1:]))
            whole[nodes] = forces
            return factors.solve(whole)[nodes]

        layer = masses[nodes] / np.abs(response(masses[nodes]))
        root = np.sqrt(layer)
        scaled = LinearOperator(
            (len(nodes),) * 2, lambda x: root * response(root * x.ravel()), dtype=float
        )
        masses[nodes] = layer / largest_eigenvalue(scaled, 1e-3)
        return masses
