"""Von Mises plasticity at finite strain, after Simo (1992), in UFL.

With F = Fe Fp, a point remembers Cp⁻¹ - I and the plastic strain. A step first holds Cp, which
gives the trial b̄e = J^(-2/3) F Cp⁻¹ Fᵀ. If that is beyond the yield stress, its deviator is scaled
back, and its trace is chosen so that its determinant is 1 again.

A yield stress that is higher in compression makes the surface Drucker and Prager's cone. The flow
keeps the volume all the same.

The functions take F, the dilatation θ, the history h and the constants c.
"""

from collections.abc import Sequence

from ufl import (
    Identity,
    as_matrix,
    cofac,
    conditional,
    det,
    diff,
    eq,
    max_value,
    min_value,
    sqrt,
    tr,
    variable,
)
from ufl.core.expr import Expr

from vme_fenicsx.model.inelastic import STORED, Plasticity
from vme_fenicsx.physics.splits import Split

# Beyond the cone's tip, tension counts as at most so many times von Mises's stress. So a point
# without any shear does not yield.
_TIP = 1e3


def symmetric(entries: Sequence[Expr]) -> Expr:
    """The tensor with some `STORED` entries."""
    if len(entries) == 2:
        entries = [*entries, entries[1]]
    xx, yy, zz, xy, xz, yz = [*entries, 0, 0, 0][:6]
    return as_matrix([[xx, xy, xz], [xy, yy, yz], [xz, yz, zz]])


class Deviator:
    """The deviator of a b̄e, from a third of its trace and the deviator's six entries.

    Attributes:
        square, determinant, size: Its squared norm, its determinant, and its von Mises measure.
        stiffness: How fast that measure falls with the plastic strain, over `square`. Simo takes
            tr b̄e for the product, which is 3 at small elastic strain. With this value the energy
            that the return removes is the plastic work.
    """

    def __init__(self, mean: Expr, entries: list[Expr]) -> None:
        self.mean, self.entries = mean, entries
        self.square = square = sum(e**2 for e in entries[:3]) + 2 * sum(e**2 for e in entries[3:])
        self.determinant = det(symmetric(entries))
        self.size = sqrt(1.5 * square)
        self.stiffness = (3 * mean**2 - square / 2) / (
            mean * square - 3 * self.determinant + 1e-100
        )

    def kept(self, flow: Expr) -> Expr:
        """The share of it that is left after some plastic strain."""
        return 1 - self.stiffness * self.size / 1.5 * flow

    def possible(self, law: Plasticity, flow: Expr) -> Expr:
        """A plastic strain, but at the tip of a cone only that which leaves no deviator."""
        return min_value(flow, 1.5 / (self.stiffness * self.size + 1e-100)) if law.cone else flow

    def isochoric_mean(self, kept: Expr = 1) -> Expr:
        """A third of the trace with which a share of it has the determinant 1."""
        J2, J3 = kept**2 * self.square / 2, kept**3 * self.determinant
        mean = 1 + (J2 - J3) / 3
        # One step of Newton's method leaves an error of the elastic strain's tenth power.
        return mean - (mean * (mean**2 - J2) + J3 - 1) / (3 * mean**2 - J2)


class Trial(Deviator):
    """That of the state which a step would reach if it were elastic, from Cp⁻¹ - I.

    Attributes:
        pushed: F Cp⁻¹.
    """

    def __init__(self, F: Expr, metric: Sequence[Expr]) -> None:
        self._F, self.scale = F, det(F) ** (-2 / 3)
        self.pushed = F * (Identity(3) + symmetric(metric))
        b = self.scale * (self.pushed * F.T)
        mean = tr(b) / 3
        super().__init__(mean, [b[i, j] - mean * (i == j) for i, j in STORED[3]])

    def metric_of(self, deviator: Deviator, count: int) -> list[Expr]:
        """So many entries of the Cp⁻¹ - I that gives another deviator at this F."""
        b = symmetric(deviator.entries) + deviator.isochoric_mean() * Identity(3)
        pulled = cofac(self._F).T * (b * cofac(self._F))
        return [self.scale**2 * pulled[i, j] - (i == j) for i, j in STORED[3][:count]]


def energy(split: Split, F: Expr, theta: Expr, h: list[Expr], c: list[Expr]) -> Expr:
    """The elastic energy μ/2 (tr b̄e - 3) + U(θ)."""
    C, metric = F.T * F, Identity(3) + symmetric(h[:-1])
    trace = sum((2 - (i == j)) * metric[i, j] * C[i, j] for i, j in STORED[3])
    return c[0] / 2 * (det(F) ** (-2 / 3) * trace - 3) + split.bulk(theta, *c[:2])


def pressure(split: Split, theta: Expr, c: list[Expr]) -> Expr:
    """U'(θ), which is the mean true stress."""
    theta = variable(theta)
    return diff(split.bulk(theta, *c[:2]), theta)


def yield_terms(
    law: Plasticity, t: Deviator, theta: Expr, mean: Expr, ep: Expr, c: list[Expr]
) -> list[Expr]:
    """The terms q, S, θ and ep of the condition q - S Δ = θ Y(ep + Δ, Δ / dt), and then q².

    Here q is the von Mises measure of the trial Kirchhoff stress, and Δ the plastic strain
    that the step adds. The factor θ makes Y a true stress. On a cone, q and θ are those that leave
    Y the yield stress in tension, and give it the `compression_ratio` in compression.
    """
    q, stiffness = c[0] * t.size, c[0] * t.stiffness * t.square
    if not law.cone:
        return [q, stiffness, theta, ep, 1.5 * c[0] ** 2 * t.square]
    slope = 1 - 2 / (1 + c[-1 - 3 * law.terms])
    q = max_value(q + min_value(3 * slope * theta * mean, _TIP * q), 0)
    return [q, stiffness, (1 + slope) * theta, ep, q**2]


def step(
    law: Plasticity,
    split: Split,
    F: Expr,
    theta: Expr,
    h: list[Expr],
    c: list[Expr],
    flow: Expr,
    w: Expr,
) -> dict[str, list[Expr]]:
    """What a step needs, by name. All but the first are for a plastic strain Δ = `flow`.

    Returns:
        "trial", the `yield_terms`; "update", the next history and last the work per volume, where
        no flow leaves the history exactly as it was; "returned", the energy's derivatives by F and
        last by θ at that history, times a weight w, in a form that reuses the trial state; and the
        "triaxiality", which is the mean stress over von Mises's.
    """
    t, mean = Trial(F, h[:-1]), pressure(split, theta, c)
    flow = t.possible(law, flow)
    kept = t.kept(flow)
    added = conditional(eq(flow, 0), 0, t.isochoric_mean(kept) - kept * t.mean)
    pulled = added * t.scale**2 * (cofac(F).T * cofac(F))
    metric = [
        kept * old + pulled[i, j] + (kept - 1) * (i == j)
        for old, (i, j) in zip(h, STORED[len(h) // 2], strict=False)
    ]
    shear, inverse = w * c[0] * kept, t.scale * det(F) ** (-1 / 3)
    P = (shear * t.scale) * t.pushed + (w * mean - shear * t.mean * inverse) * cofac(F)
    return {
        "trial": yield_terms(law, t, theta, mean, h[-1], c),
        "update": [*metric, h[-1] + flow, c[0] * t.size * kept * flow],
        "returned": [*(P[i, j] for i in range(3) for j in range(3)), w * mean],
        "triaxiality": [det(F) * mean / (c[0] * t.size * kept)],
    }
