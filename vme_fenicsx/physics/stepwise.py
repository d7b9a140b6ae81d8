"""The update of a material's history at many points, by evaluating its graphs in NumPy.

Equilibrium and the dolfinx back end use it. The compiled kernel prints the same graphs as C.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.optimize.elementwise import find_root

from vme_fenicsx.arrays import Floats
from vme_fenicsx.model.inelastic import Plasticity
from vme_fenicsx.model.materials import Material, yield_stress
from vme_fenicsx.physics.laws import response

_MOST_ITERATIONS = 50


class PointUpdate(NamedTuple):
    """What some points hold after a step. The history's first index is its component."""

    history: Floats
    work: Floats
    thickness: Floats


def symbols_of(history: Floats, shift: Floats, thickness: Floats) -> dict[str, Any]:
    """The values of a `Response`'s own symbols."""
    return {f"h{i}": h for i, h in enumerate(history)} | {"shift": shift, "thickness": thickness}


def _evolve(material: Material, F: Floats, values: dict[str, Any], dt: float) -> Floats:
    """The results of `Response.update`."""
    law = response(material.law)
    weights = material.evaluate(law.weights, np.eye(law.dim), dt=np.float64(dt))
    values = values | {f"k{i}": k for i, k in enumerate(weights)}
    if not isinstance(law.memory, Plasticity):
        return material.evaluate(law.update, F, **values)

    def excess(flow: Floats, q: Floats, stiffness: Floats, theta: Floats, ep: Floats) -> Floats:
        strength = yield_stress(material, ep + flow, flow / dt if dt else 0 * flow)
        return q - stiffness * flow - theta * np.maximum(strength, 0)

    terms = material.evaluate(law.trial[:4], F, **values)
    flow = np.zeros(terms.shape[1:])
    yields = ~(excess(flow, *terms) <= 0)
    if yields.any():
        some = tuple(terms[:, yields])
        bracket = (0, (1 + 1e-12) * some[0] / some[1])
        flow[yields] = find_root(excess, bracket, args=some, tolerances={"xatol": 1e-18}).x
    unchanged = [*(values[h.value] for h in law.h), flow]
    return np.where(yields, material.evaluate(law.update, F, **values, flow=flow), unchanged)


def advance(
    material: Material, F: Floats, shift: Floats, history: Floats, dt: float | None
) -> PointUpdate:
    """Take the points to F, whose first two indices are the tensor's.

    Args:
        dt: The length of the step. With None, the history stays as it is.
    """
    law, nothing = response(material.law), np.zeros(F.shape[2:])

    def step(thickness: Floats) -> PointUpdate:
        if dt is None or not law.memory:
            return PointUpdate(history, nothing, thickness)
        results = _evolve(material, F, symbols_of(history, shift, thickness), dt)
        return PointUpdate(results[:-1], results[-1], thickness)

    if not law.plane_stress:
        return step(1 + nothing)
    # The secant method, kept near the elastic slope.
    values, earlier = symbols_of(history, shift, nothing), None
    thickness = material.evaluate([law.first_thickness], F, **values)[0]
    for _ in range(_MOST_ITERATIONS):
        found = step(thickness)
        stress, slope = material.evaluate(
            law.across, F, **symbols_of(found.history, shift, thickness)
        )
        unconverged = np.abs(stress) > 1e-13 * slope * thickness
        if not unconverged.any():
            break
        if earlier:
            secant = (stress - earlier[0]) / np.where(unconverged, thickness - earlier[1], 1)
            slope = np.clip(secant, 0.01 * slope, 2 * slope)
        earlier = (stress, thickness)
        thickness = thickness * (1 - unconverged * np.clip(stress / (slope * thickness), -0.3, 0.3))
    return found
