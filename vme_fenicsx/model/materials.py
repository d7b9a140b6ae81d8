"""Materials, and the pointwise quantities that follow from their energies."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from vme_fenicsx.arrays import Floats
from vme_fenicsx.errors import InputError
from vme_fenicsx.expressions.symbolic import (
    Scalar,
    derivative,
    evaluate,
    symbol,
)
from vme_fenicsx.model.inelastic import HardeningTable, Plasticity
from vme_fenicsx.model.law import Law


@dataclass(frozen=True)
class Material:
    """A law with values for its constants, and a density.

    Attributes:
        smoothing: With a projected law, the share of the way from a point's own change of volume
            to the projected one.
    """

    law: Law
    constants: tuple[float, ...]
    density: float
    smoothing: float = 0.0

    def evaluate(self, outputs: Sequence[Scalar], F: Floats, **others: Any) -> Floats:
        """Some of the law's expressions at F. Its indices after the first two follow theirs."""
        components = F.reshape(len(self.law.F), *F.shape[2:])
        values: dict[str, Any] = {f.value: x for f, x in zip(self.law.F, components, strict=True)}
        values |= {f"c{i}": value for i, value in enumerate(self.constants)} | others
        return np.array(np.broadcast_arrays(*evaluate(outputs, values), F[0, 0])[:-1], dtype=float)

    def check(self) -> None:
        """Refuse a material that is stressed or unstable at rest."""
        law = self.law
        stress = self.evaluate(law.full_stress, np.eye(law.dim))
        if not (np.isfinite(stress).all() and np.isfinite(self.moduli).all()):
            raise InputError("its energy has no finite stress and stiffness at rest")
        if np.linalg.eigvalsh(self.strain_moduli)[0] <= 0:
            raise InputError("it is unstable at rest: its shear and bulk moduli must be positive")
        if np.abs(stress).max() > 1e-9 * self.longitudinal_modulus:
            raise InputError(f"its energy gives a stress of {np.abs(stress).max():.3g} at rest")

    @property
    def poisson_ratio(self) -> float:
        """That of the isotropic material with the same λ + 2μ and μ; 0 in one dimension."""
        if self.law.dim == 1:
            return 0.0
        shear = self.moduli[0, 1, 0, 1] / self.longitudinal_modulus
        return float((1 - 2 * shear) / (2 - 2 * shear))

    @cached_property
    def moduli(self) -> Floats:
        """The tangent at rest, with four indices."""
        dim = self.law.dim
        return self.evaluate(self.law.tangent, np.eye(dim)).reshape((dim,) * 4)

    @cached_property
    def longitudinal_modulus(self) -> float:
        """λ + 2μ, or for an anisotropic material its largest value along an axis."""
        return float(np.einsum("iiii->i", self.moduli).max())

    @cached_property
    def strain_moduli(self) -> Floats:
        """The tangent at rest on an orthonormal basis of symmetric strains (Mandel's form)."""
        strains = unit_strains(self.law.dim)
        strains /= np.linalg.norm(strains, axis=(1, 2), keepdims=True)
        return np.einsum("aij,ijkl,bkl->ab", strains, self.moduli, strains)

    @property
    def youngs_modulus(self) -> float:
        """That of the solid at rest, along the first axis."""
        solid = replace(self, law=replace(self.law, dim=3, plane_stress=False))
        return float(1 / np.linalg.inv(solid.strain_moduli)[0, 0])

    @property
    def wave_speed(self) -> float:
        """The speed of small longitudinal waves."""
        return float(np.sqrt(self.longitudinal_modulus / self.density))


def unit_strains(dim: int) -> Floats:
    """The strain tensors whose Voigt components, with engineering shear, are each 1 in turn."""
    shears = {1: [], 2: [(0, 1)], 3: [(1, 2), (0, 2), (0, 1)]}[dim]
    eye = np.eye(dim)
    outer = np.array([np.outer(eye[i], eye[j]) for i, j in [*enumerate(range(dim)), *shears]])
    return (outer + outer.transpose(0, 2, 1)) / 2


def acoustic_tensor(stiffness: Floats, direction: Floats) -> Floats:
    """The matrix whose eigenvalues are ρc² for the long waves in a unit direction.

    Args:
        stiffness: In Voigt form.
    """
    strains = unit_strains(len(direction))
    voigt = strains @ direction / (strains**2).sum(axis=(1, 2))[:, None]
    return voigt.T @ stiffness @ voigt


# The material of each region of a tile. Tiles of one kind have equal masses and stiffnesses.
Kind = tuple[Material, ...]


@dataclass(frozen=True)
class Viscosity:
    """Bulk viscosity: a pressure q = ρ h |d| (linear c + quadratic h |d|) where d = div v < 0.

    Here h is the spacing of the nodes, and ρ and c are the density and wave speed at rest.
    """

    linear: float
    quadratic: float


def projected_modulus(material: Material) -> float:
    """The part of the bulk modulus at rest that acts on the smoothed dilatation."""
    law, theta = material.law, symbol("theta")
    curvature = derivative(derivative(law.response.updates.bulk, theta), theta)
    return float(material.evaluate([curvature], np.eye(law.dim), theta=1.0)[0])


def yield_stress(material: Material, strain: Floats, rate: Floats) -> Floats:
    """That of a plastic material, at some plastic strains and their rates."""
    assert isinstance(material.law.memory, Plasticity)
    hardening = material.law.memory.hardening
    if isinstance(hardening, HardeningTable):
        return hardening(strain)
    constants = {f"c{i}": value for i, value in enumerate(material.constants)}
    return evaluate([hardening], {"ep": strain, "rate": rate, **constants})[0] + 0 * strain


def cracking_strain(material: Material, triaxiality: Floats, rate: Floats) -> Floats:
    """The plastic strain at which a ductile material starts to crack."""
    assert material.law.fracture and material.law.fracture.strain is not None
    constants = {f"c{i}": value for i, value in enumerate(material.constants)}
    values = {"triaxiality": triaxiality, "rate": rate, **constants}
    return evaluate([material.law.fracture.strain], values)[0] + 0 * triaxiality * rate


def longest_element(material: Material) -> float:
    """The length 2 E G / σ², at which an element stores its fracture energy before it cracks."""
    if not (fracture := material.law.fracture):
        return np.inf
    energy, stress = material.constants[material.law.unbroken_constants], material.constants[-1]
    if fracture.strain is not None:
        strain = cracking_strain(material, np.array([1 / 3]), np.ones(1))
        stress = float(yield_stress(material, strain, np.zeros(1))[0])
    return 2 * material.youngs_modulus * energy / stress**2 if stress > 0 else np.inf


def prony_series(material: Material) -> Floats:
    """The rows g, k, τ of a material that relaxes."""
    law = material.law
    first = law.unbroken_constants - 3 * (law.memory.terms if law.memory else 0)
    return np.reshape(material.constants[first : law.unbroken_constants], (-1, 3))


def long_term(material: Material) -> Material:
    """The elastic material that is left once a Prony series has relaxed, or else the same one."""
    if material.law.relaxed is None:
        return material
    g, k, _ = prony_series(material).sum(axis=0).tolist()
    constants = (*material.constants[: material.law.count], 1 - g, 1 - k)
    return replace(material, law=material.law.relaxed, constants=constants)
