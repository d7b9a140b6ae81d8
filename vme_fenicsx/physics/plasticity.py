"""Von Mises plasticity at finite strain, after Simo (1992), in UFL.

With F = Fe Fp, a point remembers Cp⁻¹ - I and the plastic strain. A step first holds Cp, which
gives the trial b̄e = J^(-2/3) F Cp⁻¹ Fᵀ. If that is beyond the yield stress, its deviator is scaled
back, and its trace is chosen so that its determinant is 1 again.

The functions take F, the dilatation θ, the history h and the constants c.
"""

from collections.abc import Sequence

from ufl import Identity, as_matrix, cofac, conditional, det, diff, eq, sqrt, tr, variable
from ufl.core.expr import Expr

from vme_fenicsx.model.inelastic import STORED
from vme_fenicsx.physics.splits import Split


def _symmetric(entries: Sequence[Expr]) -> Expr:
    if len(entries) == 2:
        entries = [*entries, entries[1]]
    xx, yy, zz, xy, xz, yz = [*entries, 0, 0, 0][:6]
    return as_matrix([[xx, xy, xz], [xy, yy, yz], [xz, yz, zz]])


class _Trial:
    """The state that a step would reach if it were elastic.

    Attributes:
        pushed: F Cp⁻¹.
        mean: A third of the trace of b̄e.
        square, determinant, size: The squared norm of its deviator, the determinant of that, and
            its von Mises measure.
        stiffness: How fast that measure falls with the plastic strain, over `square`. Simo takes
            tr b̄e for the product, which is 3 at small elastic strain. With this value the energy
            that the return removes is the plastic work.
    """

    def __init__(self, F: Expr, h: Sequence[Expr]) -> None:
        self.scale = det(F) ** (-2 / 3)
        self.pushed = F * (Identity(3) + _symmetric(h[:-1]))
        b = self.scale * (self.pushed * F.T)
        self.mean = mean = tr(b) / 3
        entries = [b[i, j] - mean * (i == j) for i, j in STORED[3]]
        self.square = square = sum(e**2 for e in entries[:3]) + 2 * sum(e**2 for e in entries[3:])
        self.determinant = det(_symmetric(entries))
        self.size = sqrt(1.5 * square)
        self.stiffness = (3 * mean**2 - square / 2) / (
            mean * square - 3 * self.determinant + 1e-100
        )

    def kept(self, flow: Expr) -> Expr:
        """The share of the deviator that is left after some plastic strain."""
        return 1 - self.stiffness * self.size / 1.5 * flow


def energy(split: Split, F: Expr, theta: Expr, h: list[Expr], c: list[Expr]) -> Expr:
    """The elastic energy μ/2 (tr b̄e - 3) + U(θ)."""
    C, metric = F.T * F, Identity(3) + _symmetric(h[:-1])
    trace = sum((2 - (i == j)) * metric[i, j] * C[i, j] for i, j in STORED[3])
    return c[0] / 2 * (det(F) ** (-2 / 3) * trace - 3) + split.bulk(theta, *c[:2])


def trial(F: Expr, theta: Expr, h: list[Expr], c: list[Expr]) -> list[Expr]:
    """The terms q, S, θ and ep of the condition q - S Δ = θ Y(ep + Δ, Δ / dt), and then q².

    Here q is the von Mises measure of the trial Kirchhoff stress, and Δ the plastic strain
    that the step adds. The factor θ makes Y a true stress.
    """
    t = _Trial(F, h)
    stiffness = c[0] * t.stiffness * t.square
    return [c[0] * t.size, stiffness, theta, h[-1], 1.5 * c[0] ** 2 * t.square]


def update(F: Expr, h: list[Expr], c: list[Expr], flow: Expr) -> list[Expr]:
    """The history after a plastic strain Δ = `flow`, and last the work per volume.

    No flow leaves the history exactly as it was.
    """
    t = _Trial(F, h)
    kept = t.kept(flow)
    J2, J3 = kept**2 * t.square / 2, kept**3 * t.determinant
    new_mean = 1 + (J2 - J3) / 3
    # One step of Newton's method leaves an error of the elastic strain's tenth power.
    new_mean -= (new_mean * (new_mean**2 - J2) + J3 - 1) / (3 * new_mean**2 - J2)
    added = conditional(eq(flow, 0), 0, new_mean - kept * t.mean)
    pulled = added * t.scale**2 * (cofac(F).T * cofac(F))
    entries = STORED[len(h) // 2]
    metric = [
        kept * old + pulled[i, j] + (kept - 1) * (i == j)
        for old, (i, j) in zip(h, entries, strict=False)
    ]
    return [*metric, h[-1] + flow, c[0] * t.size * kept * flow]


def triaxiality(
    split: Split, F: Expr, theta: Expr, h: list[Expr], c: list[Expr], flow: Expr
) -> list[Expr]:
    """The mean stress over von Mises's, after `update`."""
    t, theta = _Trial(F, h), variable(theta)
    return [det(F) * diff(split.bulk(theta, *c[:2]), theta) / (c[0] * t.size * t.kept(flow))]


def returned(
    split: Split, F: Expr, theta: Expr, h: list[Expr], c: list[Expr], flow: Expr, w: Expr
) -> list[Expr]:
    """The energy's derivatives by F and last by θ after `update`, all times a weight w.

    This form reuses the trial state, and takes a quarter of the operations.
    """
    t, theta = _Trial(F, h), variable(theta)
    shear = w * c[0] * t.kept(flow)
    pressure = w * diff(split.bulk(theta, *c[:2]), theta)
    inverse = t.scale * det(F) ** (-1 / 3)
    P = (shear * t.scale) * t.pushed + (pressure - shear * t.mean * inverse) * cofac(F)
    return [*(P[i, j] for i in range(3) for j in range(3)), pressure]
