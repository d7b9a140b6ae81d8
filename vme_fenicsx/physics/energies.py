"""Strain energies per undeformed volume, as UFL functions of the 3 x 3 deformation gradient.

Everything else about a material is derived from its function here: the weak forms, the tangent,
the vector kernel and the stable step.
"""

from collections.abc import Callable

from ufl import Identity, det, inner, ln, sym, tr
from ufl.core.expr import Expr


def neo_hookean(F: Expr, mu: Expr, lam: Expr) -> Expr:
    """The paper's equation (A.1): ψ = μ/2 (tr C - 3) - μ ln J + λ/2 (ln J)²."""
    J = det(F)
    return mu / 2 * (inner(F, F) - 3) - mu * ln(J) + lam / 2 * ln(J) ** 2


def neo_hookean_quadratic(F: Expr, mu: Expr, lam: Expr) -> Expr:
    """ψ = μ/2 (tr C - 3) - μ ln J + λ/2 (J - 1)²."""
    J = det(F)
    return mu / 2 * (inner(F, F) - 3) - mu * ln(J) + lam / 2 * (J - 1) ** 2


def mooney_rivlin(F: Expr, C10: Expr, C01: Expr, bulk: Expr) -> Expr:
    """ψ = C10 (Ī₁ - 3) + C01 (Ī₂ - 3) + K/2 (J - 1)², with isochoric invariants."""
    I1, I2, J = invariants(F)
    scale = J ** (-2 / 3)
    return C10 * (scale * I1 - 3) + C01 * (scale**2 * I2 - 3) + bulk / 2 * (J - 1) ** 2


def yeoh(F: Expr, C10: Expr, C20: Expr, C30: Expr, bulk: Expr) -> Expr:
    """ψ = Σ Cn0 (Ī₁ - 3)ⁿ + K/2 (J - 1)², for n = 1, 2, 3."""
    I1, _, J = invariants(F)
    excess = J ** (-2 / 3) * I1 - 3
    return excess * (C10 + excess * (C20 + excess * C30)) + bulk / 2 * (J - 1) ** 2


def st_venant_kirchhoff(F: Expr, mu: Expr, lam: Expr) -> Expr:
    """ψ = μ E:E + λ/2 (tr E)², with the Green strain E."""
    E = (F.T * F - Identity(3)) / 2
    return mu * inner(E, E) + lam / 2 * tr(E) ** 2


def linear_elastic(F: Expr, mu: Expr, lam: Expr) -> Expr:
    """ψ = μ ε:ε + λ/2 (tr ε)², with the small strain ε. It is not objective."""
    strain = sym(F) - Identity(3)
    return mu * inner(strain, strain) + lam / 2 * tr(strain) ** 2


def invariants(F: Expr) -> tuple[Expr, Expr, Expr]:
    """I₁ and I₂ of C = FᵀF, and J = det F."""
    C = F.T * F
    I1 = inner(F, F)
    return I1, (I1**2 - inner(C, C)) / 2, det(F)


BUILT_IN: dict[str, Callable[..., Expr]] = {
    "neo-hookean": neo_hookean,
    "neo-hookean-quadratic": neo_hookean_quadratic,
    "mooney-rivlin": mooney_rivlin,
    "yeoh": yeoh,
    "st-venant-kirchhoff": st_venant_kirchhoff,
    "linear-elastic": linear_elastic,
}
