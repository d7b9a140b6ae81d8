"""The weak forms of Arora and Oskay's two-scale problem, in UFL.

The displacement is u = uᶜ + uᶠ. On a tile, a coarse function enters as its interpolant in the
fine space, uᶜ = P dᶜ, so the coarse residual is Pᵀ times a vector assembled on the fine mesh.
"""

import itertools
from collections.abc import Sequence

import ufl
from ufl import Form, Identity, Measure, grad, inner
from ufl.core.expr import Expr

from vme_fenicsx.model.law import Law
from vme_fenicsx.model.materials import Viscosity


def deformation_gradient(u: Expr) -> Expr:
    """F = I + ∇u."""
    return Identity(u.ufl_shape[0]) + grad(u)


def completed(F: Expr, thickness: Expr = 1) -> Expr:
    """F in three dimensions, with a stretch across the thickness."""
    full = [[1, 0, 0], [0, 1, 0], [0, 0, thickness]]
    for i, j in itertools.product(range(F.ufl_shape[0]), repeat=2):
        full[i][j] = F[i, j]
    return ufl.as_matrix(full)


def energy_density(law: Law, F: Expr, constants: Sequence[Expr], thickness: Expr = 1) -> Expr:
    """ψ(F), with F completed to three dimensions."""
    return law.function(completed(F, thickness), *constants)


def first_piola(law: Law, u: Expr, constants: Sequence[Expr], thickness: Expr = 1) -> Expr:
    """P = ∂ψ/∂F."""
    F = ufl.variable(deformation_gradient(u))
    return ufl.diff(energy_density(law, F, constants, thickness), F)


def following_thickness(law: Law, u: Expr, constants: Sequence[Expr], solved: Expr) -> Expr:
    """In plane stress, the stretch across the thickness as a function of u.

    It is one step of Newton's method from the `solved` value. That leaves the value as it is, and
    gives a form's derivative the change of the thickness.
    """
    stretch = ufl.variable(solved)
    across = ufl.diff(energy_density(law, deformation_gradient(u), constants, stretch), stretch)
    return solved - across / ufl.diff(across, stretch)


def moduli(law: Law, u: Expr, constants: Sequence[Expr], thickness: Expr = 1) -> Expr:
    """The four-index tangent ∂P/∂F. In plane stress the thickness follows F."""
    F, stretch = ufl.variable(deformation_gradient(u)), ufl.variable(ufl.as_ufl(thickness))
    energy = energy_density(law, F, constants, stretch)
    tangent = ufl.diff(ufl.diff(energy, F), F)
    if not law.plane_stress:
        return tangent
    across = ufl.diff(energy, stretch)
    return tangent - ufl.outer(ufl.diff(across, F), ufl.diff(across, F)) / ufl.diff(across, stretch)


def viscous_stress(viscosity: Viscosity, u: Expr, v: Expr, rho: Expr, c: Expr, h: Expr) -> Expr:
    """The first Piola-Kirchhoff stress of bulk viscosity."""
    F = deformation_gradient(u)
    rate = ufl.max_value(-ufl.tr(grad(v) * ufl.inv(F)), 0)
    pressure = rho * h * rate * (viscosity.linear * c + viscosity.quadratic * h * rate)
    return -pressure * ufl.det(F) * ufl.inv(F).T


def inertia(density: Expr, acceleration: Expr, test: Expr, dx: Measure) -> Form:
    """∫ δu · ρ ü dV. With a trial function, a mass matrix."""
    return density * inner(acceleration, test) * dx


def internal_force(stress: Expr, test: Expr, dx: Measure) -> Form:
    """∫ ∇δu : P dV."""
    return inner(stress, grad(test)) * dx


def external_force(load: Expr, test: Expr, measure: Measure) -> Form:
    """∫ δu · B dV for a body force, or ∫ δu · T dA for a traction."""
    return inner(load, test) * measure


def stiffness(tangent: Expr, trial: Expr, test: Expr, dx: Measure) -> Form:
    """The internal force of a small displacement, given the four-index tangent ∂P/∂F."""
    i, J, k, L = ufl.indices(4)
    stress = ufl.as_tensor(tangent[i, J, k, L] * grad(trial)[k, L], (i, J))
    return internal_force(stress, test, dx)


def coarse_residual(
    stress: Expr,
    density: Expr,
    a_coarse: Expr,
    a_fine: Expr,
    test: Expr,
    dx: Measure,
    dx_mass: Measure,
    load: Form,
) -> Form:
    """The coarse-scale weak form, for a coarse test function and the stress P(uᶜ + uᶠ)."""
    left = inertia(density, a_coarse, test, dx_mass) + internal_force(stress, test, dx)
    return left - (load - inertia(density, a_fine, test, dx_mass))


def fine_residual(
    stress: Expr,
    density: Expr,
    a_coarse: Expr,
    a_fine: Expr,
    test: Expr,
    dx: Measure,
    dx_mass: Measure,
    load: Form,
) -> Form:
    """The fine-scale weak form on a tile, for a test function that vanishes on its shared faces."""
    left = inertia(density, a_fine, test, dx_mass) + internal_force(stress, test, dx)
    return left - (load - inertia(density, a_coarse, test, dx_mass))
