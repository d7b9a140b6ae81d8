"""One tile as a part of an endless lattice: its effective stiffness and its Bloch waves."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from vme_fenicsx.arrays import Floats, Ints
from vme_fenicsx.linalg.mumps import Cholesky
from vme_fenicsx.model.cell import UnitCell, cached_on_cell
from vme_fenicsx.model.faces import Place, axis_of, copies
from vme_fenicsx.model.materials import Kind, acoustic_tensor, unit_strains
from vme_fenicsx.model.trace import Trace, nodal_trace


def bloch_factors(point: Sequence[float] | Floats) -> np.ndarray:
    """What a wave gains per tile, from its wave vector's fractions. They are real if it stands."""
    factors = np.exp(2j * np.pi * np.asarray(point))
    return factors.real.round() if np.abs(factors.imag).max() < 1e-12 else factors


def periodic_basis(
    cell: UnitCell, joined: Sequence[bool], trace: Trace, factors: Sequence[complex]
) -> sp.csr_array:
    """The fields of a trace's space that gain a factor per tile along each joined axis."""

    def own(place: Place) -> tuple[Floats, Ints, Ints]:
        if place not in trace.functions:
            count = len(cell.groups[place])
            return np.ones(count), cell.groups[place], np.arange(count)
        rows, columns = trace.functions[place].nonzero()
        return trace.functions[place][rows, columns], rows, columns

    def gain(copy: Place, first: Place) -> complex:
        return np.prod([f for f, a, b in zip(factors, copy, first, strict=True) if a != b])

    entries, width = [], 0
    for place in cell.groups:
        if place == (family := list(copies(place, joined)))[0]:
            for copy in family:
                values, rows, columns = own(copy)
                entries.append((gain(copy, place) * values, rows, width + columns))
            width += trace.size(cell, place)
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    scalar = sp.csr_array((values, (rows, columns)), shape=(cell.nodes, width))
    scalar.eliminate_zeros()
    return sp.csr_array(sp.kron(scalar, sp.eye_array(cell.dim), format="csr"))


def affine_fields(cell: UnitCell) -> Floats:
    """The nodal displacement of each unit strain, as columns."""
    return np.einsum("sij,nj->nis", unit_strains(cell.dim), cell.x).reshape(cell.x.size, -1)


class Lattice:
    """A kind of tile repeated without end along the joined axes.

    Attributes:
        stiffness: Of one tile, by node and then component.
        mass: Its diagonal mass, in the same order.
        low: A squared frequency far below the first band's top, to shift rigid motion away from 0.
    """

    def __init__(self, cell: UnitCell, kind: Kind, joined: Sequence[bool]) -> None:
        self.cell, self.joined = cell, joined
        self.stiffness = cell.stiffness(kind)
        self.mass = np.repeat(cell.mass(kind), cell.dim)
        speed = min(material.wave_speed for material in kind)
        self.low = 1e-4 * float(speed / np.linalg.norm(cell.lattice, axis=1).max()) ** 2

    def basis(self, trace: Trace, factors: Sequence[complex]) -> sp.csr_array:
        """Its `periodic_basis`."""
        return periodic_basis(self.cell, self.joined, trace, factors)

    def shifted(self, basis: sp.csr_array, shift: float) -> Cholesky:
        """The factors of K + shift D in a basis."""
        return Cholesky(self.stiffness + sp.diags_array(shift * self.mass), basis)

    def relaxed(self, fields: Floats, factors: Cholesky) -> Floats:
        """Some displacements, brought to equilibrium within the basis of some `shifted` factors."""
        for _ in range(2):  # The second pass takes out the error of the shift.
            fields = fields - factors.solve(self.stiffness @ fields)
        return fields

    def homogenise(self, trace: Trace) -> tuple[Floats, Floats]:
        """The effective stiffness in Voigt form, and the periodic corrector of each unit strain.

        The correctors are indexed by node, component and strain.
        """
        cell = self.cell
        factors = self.shifted(self.basis(trace, [1.0] * cell.dim), 1e-2 * self.low)
        affine = affine_fields(cell)
        fields = self.relaxed(affine, factors)
        stiffness = fields.T @ (self.stiffness @ fields) / cell.volume
        return stiffness, (fields - affine).reshape(cell.nodes, cell.dim, -1)

    def standing_frequencies(self, trace: Trace, signs: Sequence[float], count: int) -> Floats:
        """The lowest angular frequencies of waves that repeat or change sign from tile to tile."""
        basis = self.basis(trace, signs)
        shift, count = 1e2 * self.low, min(count, basis.shape[1])
        mass = sp.csr_array(basis.T @ sp.diags_array(self.mass) @ basis)
        shifted = sp.csr_array(basis.T @ self.stiffness @ basis + shift * mass)
        values, _ = Cholesky(shifted).modes(mass, count, tolerance=1e-3)
        return np.sqrt(np.maximum(1 / values - shift, self.low))


@cached_on_cell(maxsize=64)
def impedance(cell: UnitCell, kind: Kind, side: Place) -> Floats:
    """For each facet of the surface, the traction per velocity of waves that leave by a side.

    Long waves feel the effective medium, so its impedance is spread over the material of the face.
    Where the faces do not match there is none, and each facet takes that of its own material.
    """
    surface, dim = cell.surface, cell.dim
    facets = surface.on_face[side]
    normal = surface.normals[facets[0]]
    if not all(surface.matches(axis) for axis in range(dim)):
        moduli = np.array([m.density * m.moduli for m in kind])
        local = np.sqrt(np.einsum("rijil,j,l->ri", moduli, normal, normal))
        return local[cell.region[surface.element]]
    lattice = Lattice(cell, kind, [True] * dim)
    stiffness, _ = lattice.homogenise(nodal_trace(cell))
    modulus = np.maximum(np.diag(acoustic_tensor(stiffness, normal)), 0)
    density = cell.mass(kind).sum() / cell.volume
    axis = axis_of(side)
    face_area = cell.volume / abs(cell.lattice[axis] @ normal)
    effective = np.sqrt(density * modulus) * face_area / surface.areas(facets).sum()
    return np.broadcast_to(effective, (len(surface.nodes), dim))
