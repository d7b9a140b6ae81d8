"""The pointwise C functions of the vector kernel, generated from the UFL energies."""

import functools

import numpy as np

from vme_fenicsx.engine.kernels.generate_fracture import closure, fracture_macros, weakened
from vme_fenicsx.engine.kernels.generate_history import (
    history_functions,
    history_macros,
    is_plastic,
)
from vme_fenicsx.engine.kernels.native import cpu_only, source
from vme_fenicsx.engine.kernels.printer import statements
from vme_fenicsx.expressions.symbolic import ZERO, Scalar, call, gradient, ordered, symbol
from vme_fenicsx.model.cell import UnitCell
from vme_fenicsx.model.element import Element
from vme_fenicsx.model.law import Law

# A GPU shares the first files, and has its own loops in engine/gpu/.
_SHARED = ("tiles.c", "update.c", "fracture.c")
_LOOPS = ("trilinear.c", "serendipity.c", "smoothing.c", "cracks.c", "memory.c", "elements.c")


@functools.lru_cache(maxsize=16)
def kernel_source(
    laws: tuple[Law, ...],
    nodes: int,
    points: int,
    viscous: bool,
    imperfect: bool = False,
    modes: int = 1,
    element: Element | None = None,
) -> str:
    """The C code for some laws on elements with so many nodes, points and modes of smoothing.

    Args:
        element: The reference element, which only laws that break need.
    """
    cases = " ".join(f"case {i}: f({i}, __VA_ARGS__); break;" for i in range(len(laws)))
    lines = [
        f"#define DIM {laws[0].dim}",
        f"#define NODES {nodes}",
        f"#define POINTS {points}",
        f"#define VISCOUS {int(viscous)}",
        f"#define IMPERFECT {int(imperfect)}",
        f"#define PLANE_STRESS {int(any(law.plane_stress for law in laws))}",
        f"#define FOR_LAW(law, f, ...) switch (law) {{ {cases} }}",
        *history_macros(laws, modes),
        *fracture_macros(laws, points, element),
        source("point.h"),
        *history_functions(laws, lambda law, P: _with_viscosity(law, P, viscous)),
    ]
    for outputs in (_stress, _stiffening, _compression, _measure):
        name = outputs.__name__.lstrip("_")
        lines.append(
            f"INLINE void law_{name}(const int law, const vec *F, const vec *rate, const vec *c,"
            " vec h, vec w, const Point *p, vec *out) {"
        )
        for i, law in enumerate(laws):
            if outputs is _stress and not law.plain:
                continue
            body = statements(outputs(law.held, viscous), law.dim)
            lines += [f"  if (law == {i}) {{", *body, "  }"]
        lines.append("}")
    return "\n".join([*lines, *map(source, _SHARED), cpu_only(_LOOPS)])


def operation_count(law: Law, cell: UnitCell) -> int:
    """The additions, multiplications and divisions of the force on one element."""
    _, points, nodes, dim = cell.gradients.shape
    graph = ordered(_stress(law, viscous=False))
    # A change of sign is free, and the functions are series in `simd.h`.
    costs = {"add": 1, "mul": 1, "div": 1, "log": 26, "exp": 32, "rcbrt": 26}
    signs = sum(node.op == "mul" and node.args[0].value == -1 for node in graph)
    # `trilinear.c` takes 27 multiply-adds for a point, and about 22 operations for its blends.
    # `serendipity.c` takes about 70 for those.
    blends = {(8, 8, 3): 22, (8, 20, 3): 70}.get((points, nodes, dim))
    both_ways = 2 * (2 * 27 + blends) if blends else 4 * nodes * dim**2
    return points * (both_ways + sum(costs.get(node.op, 0) for node in graph) - signs)


def _viscosity(law: Law) -> tuple[Scalar, list[Scalar], Scalar, Scalar]:
    """The rate of compression, the cofactor of F, and the two terms of the kinematic viscosity."""
    cofactor = gradient(law.determinant, law.F)
    swelling = sum((entry * symbol(f"rate{i}") for i, entry in enumerate(cofactor)), ZERO)
    rate = -swelling * (1 / law.determinant)
    rate = call("where", call("lt", 0, rate), rate, 0)
    h = symbol("h")
    return (
        rate,
        cofactor,
        h * symbol("linear") * symbol("speed"),
        h * h * symbol("quadratic") * rate,
    )


def _stress(law: Law, viscous: bool) -> list[Scalar]:
    return _with_viscosity(law, law.weighted_stress(symbol("w")), viscous)


def _with_viscosity(law: Law, stress: list[Scalar], viscous: bool) -> list[Scalar]:
    """A weighted stress with that of viscosity added, J, and the weighted power of viscosity."""
    J = law.determinant
    if not viscous:
        return [*stress, J, ZERO]
    rate, cofactor, linear, quadratic = _viscosity(law)
    pressure = symbol("w") * symbol("density") * (linear + quadratic) * rate
    stress = [p - pressure * entry for p, entry in zip(stress, cofactor, strict=True)]
    return [*stress, J, pressure * rate * J]


@functools.cache
def acoustic_bound(law: Law) -> Scalar:
    """A bound, over all directions, on the trace of the acoustic tensor.

    That trace is N·T·N with T_JL = Σ_i ∂P_iJ/∂F_iL. The bound on T's largest eigenvalue, from its
    mean and its deviator, is exact in one and two dimensions and for uniaxial strain in three.
    """
    dim = law.dim
    tangent = np.array(law.tangent, dtype=object).reshape((dim,) * 4)
    T = np.trace(tangent, axis1=0, axis2=2)
    mean = sum(T[j, j] for j in range(dim)) * (1 / dim)
    spread = sum((T[j, j] - mean) ** 2 for j in range(dim))
    spread += sum(2 * T[j, k] ** 2 for j in range(dim) for k in range(j))
    return mean + call("sqrt", (dim - 1) / dim * spread)


def _stiffening(law: Law, viscous: bool) -> list[Scalar]:
    """The squared wave speed over that of the reference material at rest, and the viscous time.

    The viscous time is the tangent viscosity over the tangent modulus.
    """
    w = symbol("w")
    growth = symbol("gain") * acoustic_bound(law) + symbol("offset")
    growth, floored = weakened(law, growth), call("lt", weakened(law, growth), 1)
    if law.dim > 1:  # Some other direction or polarisation may have kept its stiffness.
        growth = call("where", floored, 1, growth)
    elif law.fracture:  # So may the contact of a crack's faces.
        growth = call("where", floored * call("lt", symbol("intact"), 1), 1, growth)
    outputs = [w * symbol("ratio") * growth]
    if viscous:
        _, cofactor, linear, quadratic = _viscosity(law)
        area = sum((entry * entry for entry in cofactor), ZERO) * (1 / law.dim)
        modulus = symbol("speed") ** 2 * call("abs", growth)
        outputs.append(
            weakened(law, w) * (linear + 2 * quadratic) * area / (law.determinant * modulus)
        )
    return outputs


def _compression(law: Law, viscous: bool) -> list[Scalar]:
    return [_viscosity(law)[0]]


def _measure(law: Law, viscous: bool) -> list[Scalar]:
    """What `point.h` lists beside MEASURES."""
    w = symbol("w")
    P, F = (
        np.array(t, dtype=object).reshape(3, 3) for t in (law.full_stress, law.full_deformation)
    )
    residue = symbol("active") * symbol("gain") * call("abs", P[2, 2]) if law.plane_stress else ZERO
    J = law.determinant
    stresses = (weakened(law, entry) for entry in (*P.ravel(), *(P @ F.T).ravel()))
    integrands = [J * law.thickness, *stresses]
    integrands.append(law.response.h[-1] if is_plastic(law) else ZERO)
    energy = weakened(law, law.energy) + closure(law)[1]
    return [w * energy, residue, J, *(w * entry for entry in integrands)]
