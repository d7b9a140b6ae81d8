"""Prony relaxation of any isotropic energy, in UFL.

The change of shape is measured by a strain e, scaled so that |e|²/2 is the energy of that change.
Each term is then a linear Maxwell element in e, with a viscous strain v that follows it:

    ψ = ψ₀ + Σ g (|e - v|² - |e|²) / 2,     τ dv/dt = e - v

The change of volume has one more component of e, with the shares k. So a held strain of any size
relaxes as the Prony series says, and the dissipation g |e - v|² / τ is never negative.
"""

import math

from ufl import conditional, exp, gt, lt, sqrt
from ufl.core.expr import Expr

from vme_fenicsx.model.inelastic import Relaxation
from vme_fenicsx.physics.splits import Split

# Under this squared strain, the scale of e comes from the moduli: the energy is lost in round-off.
_SMALL = 1e-8


def _deviator(E: Expr) -> list[Expr]:
    """The components of a symmetric tensor's deviator on an orthonormal basis."""
    normal = [(2 * E[0, 0] - E[1, 1] - E[2, 2]) / math.sqrt(6), (E[1, 1] - E[2, 2]) / math.sqrt(2)]
    return normal + [math.sqrt(2) * E[i, j] for i, j in ((0, 1), (0, 2), (1, 2))]


def _scaled(strains: list[Expr], energy: Expr, modulus: Expr) -> list[Expr]:
    square = sum(strain**2 for strain in strains)
    scale = sqrt(abs(2 * energy + _SMALL * modulus) / (square + _SMALL))
    return [scale * strain for strain in strains]


def _strains(
    prony: Relaxation, split: Split, F: Expr, theta: Expr, size: int, c: list[Expr]
) -> list[Expr]:
    elastic, (mu, K) = c[: -prony.count], c[-prony.count :][:2]
    shape = _deviator(split.strain(F))[: size // (1 + prony.terms) - prony.bulk]
    strains = _scaled(shape, split.shape(F, *elastic), 2 * mu)
    if prony.bulk:
        strains += _scaled([theta - 1], split.volume(theta, *elastic), K)
    return strains


def _branches(prony: Relaxation, h: list[Expr], c: list[Expr]) -> list[list[tuple[Expr, Expr]]]:
    """For each term and each component of e: the share that relaxes, and v."""
    width, series = len(h) // (1 + prony.terms), c[-3 * prony.terms :]
    return [
        [
            (series[3 * term + (prony.bulk and i == width - 1)], h[width * (1 + term) + i])
            for i in range(width)
        ]
        for term in range(prony.terms)
    ]


def energy(
    prony: Relaxation, split: Split, F: Expr, theta: Expr, h: list[Expr], c: list[Expr]
) -> Expr:
    """The stored energy at F and θ, for a history h and the constants c."""
    elastic = c[: -prony.count]
    total = split.pointwise(F, *elastic) + split.bulk(theta, *elastic)
    strains = _strains(prony, split, F, theta, len(h), c)
    for e, pairs in zip(strains, zip(*_branches(prony, h, c), strict=True), strict=True):
        total += sum(share * v**2 / 2 for share, v in pairs)
        total -= e * sum(share * v for share, v in pairs)
    return total


def weights(prony: Relaxation, c: list[Expr], dt: Expr) -> list[Expr]:
    """For each term, with x = dt/τ: a = 1 - exp(-x), 1 - a/x, and 1/x or else 0."""
    found = []
    for tau in c[-3 * prony.terms :][2::3]:
        x = dt / tau
        series = x * sum((-x) ** n / math.factorial(n + 2) for n in range(7))
        late = conditional(lt(x, 0.03), series, 1 - (1 - exp(-x)) / x)
        early = conditional(lt(x, 0.03), x * (1 - series), 1 - exp(-x))
        found += [early, late, conditional(gt(x, 0), 1 / x, 0)]
    return found


def update(
    prony: Relaxation,
    split: Split,
    F: Expr,
    theta: Expr,
    h: list[Expr],
    c: list[Expr],
    k: list[Expr],
) -> list[Expr]:
    """The history after a step with the `weights` k, and last the work per volume.

    The history is exact if e changes at a steady rate during the step.
    """
    strains = _strains(prony, split, F, theta, len(h), c)
    history, work = list(strains), 0
    for term, branch in enumerate(_branches(prony, h, c)):
        early, late, inverse = k[3 * term : 3 * term + 3]
        for e, before, (share, v) in zip(strains, h, branch, strict=False):
            change = early * (before - v) + late * (e - before)
            history.append(v + change)
            work += share * inverse * change**2
    return [*history, work]
