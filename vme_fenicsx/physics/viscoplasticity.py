"""A material that both relaxes and yields, in UFL: a Prony series in series with `j2`'s slider.

Each term is a neo-Hookean branch with its own metric, like Cp⁻¹ of `plasticity`, and its share g of
the shear modulus. One more branch has the rest. A step first lets the deviator of each term's b̄e
decay, by the backward Euler method. It then returns the sum of all deviators to the yield surface,
and takes the same plastic strain from every branch. The volume relaxes as in `relaxation`.

The history is each branch's metric less I, each term's viscous dilatation, and the plastic strain.
The functions are those of `plasticity`, and the `weights` k are each term's 1 / (1 + dt/τ).
"""

from ufl import cofac, det
from ufl.core.expr import Expr

from vme_fenicsx.model.inelastic import Plasticity
from vme_fenicsx.physics import plasticity
from vme_fenicsx.physics.plasticity import Deviator, Trial
from vme_fenicsx.physics.splits import Split


class _Series:
    """The constants and the history, by branch. The first branch does not relax."""

    def __init__(self, law: Plasticity, h: list[Expr], c: list[Expr]) -> None:
        self.g, self.k, self.tau = (c[-3 * law.terms :][i::3] for i in range(3))
        self.shares, self.K = [1 - sum(self.g), *self.g], c[1] + 2 * c[0] / 3
        width = (len(h) - 1 - law.terms) // (1 + law.terms)
        self.metrics = [h[width * i : width * (i + 1)] for i in range(1 + law.terms)]
        self.swellings = h[-1 - law.terms : -1]


class _Relaxed(_Series):
    """The state of a step before its return.

    Attributes:
        deviators, swellings: Those of the branches, after their decay.
        total: The deviator that gives the stress.
        pressure: The derivative of the energy by the dilatation.
    """

    def __init__(
        self,
        law: Plasticity,
        split: Split,
        F: Expr,
        theta: Expr,
        h: list[Expr],
        c: list[Expr],
        k: list[Expr],
    ) -> None:
        super().__init__(law, h, c)
        self.trials = trials = [Trial(F, metric) for metric in self.metrics]
        self.deviators = [
            [weight * entry for entry in trial.entries]
            for weight, trial in zip([1, *k], trials, strict=True)
        ]
        self.swellings = [
            theta - 1 - weight * (theta - 1 - v)
            for weight, v in zip(k, self.swellings, strict=True)
        ]
        mean = sum(share * trial.mean for share, trial in zip(self.shares, trials, strict=True))
        entries = [_dot(self.shares, column) for column in zip(*self.deviators, strict=True)]
        self.total = Deviator(mean, entries)
        self.pressure = plasticity.pressure(split, theta, c) - self.K * _dot(self.k, self.swellings)

    def returned(self, law: Plasticity, flow: Expr) -> list[list[Expr]]:
        """The branches' deviators after a plastic strain."""
        lost = 1 - self.total.kept(self.total.possible(law, flow))
        return [
            [own - lost * whole for own, whole in zip(entries, self.total.entries, strict=True)]
            for entries in self.deviators
        ]


def _dot(first: list[Expr] | tuple[Expr, ...], second: list[Expr] | tuple[Expr, ...]) -> Expr:
    return sum(a * b for a, b in zip(first, second, strict=True))


def energy(
    law: Plasticity, split: Split, F: Expr, theta: Expr, h: list[Expr], c: list[Expr]
) -> Expr:
    """That of all branches."""
    series = _Series(law, h, c)
    metric = [_dot(series.shares, column) for column in zip(*series.metrics, strict=True)]
    viscous = _dot(series.k, [v * (v / 2 - (theta - 1)) for v in series.swellings])
    return plasticity.energy(split, F, theta, [*metric, 0], c) + series.K * viscous


def weights(law: Plasticity, c: list[Expr], dt: Expr) -> list[Expr]:
    """The share of each term's stress that a step leaves."""
    return [tau / (tau + dt) for tau in c[-3 * law.terms :][2::3]]


def step(
    law: Plasticity,
    split: Split,
    F: Expr,
    theta: Expr,
    h: list[Expr],
    c: list[Expr],
    flow: Expr,
    w: Expr,
    *k: Expr,
) -> dict[str, list[Expr]]:
    """What the functions of `plasticity` give, by their names, and the viscous `power`."""
    state = _Relaxed(law, split, F, theta, h, c, list(k))
    total, deviators = state.total, state.returned(law, flow)
    flow = total.possible(law, flow)
    kept, history, power = total.kept(flow), [], 0
    for number, (trial, entries) in enumerate(zip(state.trials, deviators, strict=True)):
        own = Deviator(trial.mean, entries)
        history += trial.metric_of(own, len(state.metrics[0]))
        if number:
            g, k, tau = (values[number - 1] for values in (state.g, state.k, state.tau))
            lag = theta - 1 - state.swellings[number - 1]
            shear = c[0] * g / 2 * (own.square - 3 * own.determinant)
            power += (shear + state.K * k * lag**2) / tau
    stress = (w * c[0] * kept / det(F)) * plasticity.symmetric(total.entries) * cofac(F)
    stress += w * state.pressure * cofac(F)
    return {
        "trial": plasticity.yield_terms(law, total, theta, state.pressure, h[-1], c),
        "update": [*history, *state.swellings, h[-1] + flow, c[0] * total.size * kept * flow],
        "returned": [*(stress[i, j] for i in range(3) for j in range(3)), w * state.pressure],
        "triaxiality": [det(F) * state.pressure / (c[0] * total.size * kept)],
        "power": [power],
    }
