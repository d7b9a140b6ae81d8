"""An elastic material in uniaxial stress, and its stability, from the energy that runs use."""

import functools
from collections.abc import Sequence

import numpy as np

from vme_fenicsx.arrays import Floats
from vme_fenicsx.expressions.symbolic import ZERO, Scalar, derivative, evaluate, substitute, symbol
from vme_fenicsx.model.law import FULL
from vme_fenicsx.physics.energies import BUILT_IN
from vme_fenicsx.physics.laws import elastic_law

_NEWTON_STEPS = 20


@functools.cache
def _graphs(model: str, count: int) -> tuple[Scalar, list[Scalar]]:
    """The energy in the principal stretches, and in uniaxial stress its three derivatives."""
    diagonal = {f: ZERO for i, f in enumerate(FULL) if i % 4}
    (energy,) = substitute([elastic_law(BUILT_IN[model], count, 3).elastic], diagonal)
    (uniaxial,) = substitute([energy], {FULL[8]: (across := symbol("F11"))})
    lateral = derivative(uniaxial, across)
    return energy, [derivative(uniaxial, FULL[0]), lateral, derivative(lateral, across)]


def _named(constants: Sequence[float | Floats]) -> dict[str, float | Floats]:
    return {f"c{i}": value for i, value in enumerate(constants)}


def uniaxial_stress(
    model: str, constants: Sequence[float | Floats], stretch: Floats, incompressible: bool = False
) -> tuple[Floats, Floats]:
    """The nominal and the true stress at some stretches. The constants broadcast with those."""
    graphs, across = _graphs(model, len(constants))[1], stretch**-0.5
    for _ in range(_NEWTON_STEPS):
        values = _named(constants) | {"F00": stretch, "F11": across}
        nominal, lateral, slope = evaluate(graphs, values)
        if incompressible:  # A pressure takes away the lateral stress.
            nominal = nominal - lateral * across / (2 * stretch)
            break
        step = np.clip(lateral / np.abs(slope), -0.2 * across, 0.2 * across)
        if not (np.abs(step) > 1e-11 * across).any():
            break
        across = across - step
    return nominal, nominal / across**2


def is_stable(model: str, constants: Sequence[float], strains: Floats) -> np.ndarray:
    """Drucker's test at constant volume, for rows of two principal logarithmic strains."""
    energy, step = _graphs(model, len(constants))[0], 1e-3

    def at(first: float, second: float) -> Floats:
        a, b = (strains + step * np.array([first, second])).T
        stretches = {"F00": np.exp(a), "F11": np.exp(b), "F22": np.exp(-a - b)}
        return evaluate([energy], _named(constants) | stretches)[0]

    aa, bb = at(1, 0) + at(-1, 0) - 2 * at(0, 0), at(0, 1) + at(0, -1) - 2 * at(0, 0)
    ab = (at(1, 1) + at(-1, -1) - at(1, -1) - at(-1, 1)) / 4
    return (aa > 0) & (aa * bb > ab**2)
