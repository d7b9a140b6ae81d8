"""The expressions that `fracture.c` needs of a law that breaks."""

from collections.abc import Callable, Sequence

import numpy as np

from vme_fenicsx.engine.kernels.printer import DATA, law_macro
from vme_fenicsx.expressions.symbolic import ONE, ZERO, Scalar, call, substitute, symbol
from vme_fenicsx.model.element import Element
from vme_fenicsx.model.inelastic import crack_width
from vme_fenicsx.model.law import Law

# A formula's strain counts as at least the first of these, and at most the second.
_STRAINS = 1e-12, 1e30


def fracture_macros(laws: Sequence[Law], points: int, element: Element | None) -> list[str]:
    """What `fracture.c` and `cracks.c` need to know of the laws and of the reference element."""
    traits: dict[str, Callable[[Law], int]] = {
        "BREAKS": lambda law: law.fracture is not None,
        "BRITTLE": lambda law: law.brittle,
        "FRACTURE_ENERGY": lambda law: len(DATA) + law.unbroken_constants if law.fracture else 0,
    }
    element = element if any(law.fracture for law in laws) else None
    nodes = element.points.ravel().tolist() if element else []
    return [
        *(law_macro(name, [trait(law) for law in laws]) for name, trait in traits.items()),
        f"#define CRACK_WIDTH {crack_width(points)}",
        f"#define SIMPLEX {int(bool(element and element.simplex))}",
        f"#define REFERENCE_NODES {{{', '.join(map(repr, nodes or [0]))}}}",
    ]


def weakened(law: Law, value: Scalar) -> Scalar:
    """What a point's crack leaves of a stress, an energy or a stiffness."""
    return symbol("intact") * value if law.fracture else value


def closure(law: Law) -> tuple[Scalar, Scalar]:
    """The stress and the energy of an eroded point. Only in a bar do its ends meet again."""
    if not (law.fracture and law.dim == 1):
        return ZERO, ZERO
    stress = symbol("density") * symbol("speed") ** 2 * symbol("overlap")
    return stress, 0.5 * stress * symbol("overlap")


def _kirchhoff(P: list[Scalar], F: list[Scalar]) -> np.ndarray:
    dim = round(len(F) ** 0.5)
    product = np.reshape(np.array(P), (dim, dim)) @ np.reshape(np.array(F), (dim, dim)).T
    return np.where(np.tri(dim, dtype=bool), product.T, product)


def _determinant(A: np.ndarray) -> Scalar:
    if len(A) < 3:
        return A[0, 0] if len(A) == 1 else A[0, 0] * A[1, 1] - A[0, 1] ** 2
    minors = [A[1, 1] * A[0, 2] - A[0, 1] * A[1, 2], A[0, 0] * A[1, 2] - A[0, 1] * A[0, 2]]
    return A[2, 2] * _determinant(A[:2, :2]) - A[0, 2] * minors[0] - A[1, 2] * minors[1]


def stress_margins(law: Law, weighted: list[Scalar]) -> list[Scalar]:
    """Numbers of which one is negative if a weighted stress has a principal one above the strength.

    They are the leading minors of strength - stress, which are far cheaper than an eigenvalue.
    """
    strength = symbol("w") * symbol(f"c{law.unbroken_constants + 1}")
    room = np.diag([strength * law.determinant * law.thickness] * law.dim)
    room = room - _kirchhoff(weighted, law.F)
    return [_determinant(room[:n, :n]) for n in range(1, law.dim + 1)]


def strain_margin(law: Law) -> tuple[Scalar, list[Scalar]]:
    """After a plastic `flow`: what is left until a crack starts, and the history that sums that."""
    assert law.fracture and law.fracture.strain is not None
    own, flow = law.response, symbol("flow")
    if not law.fracture.accumulates:
        return law.fracture.strain - own.update[law.internal - 1], []
    (strain,) = substitute([law.fracture.strain], {symbol("triaxiality"): own.triaxiality})
    strain = call("where", call("lt", strain, _STRAINS[0]), _STRAINS[0], strain)
    strain = call("where", call("lt", _STRAINS[1], strain), _STRAINS[1], strain)
    total = symbol(f"h{law.internal}") + call("where", call("lt", 0, flow), flow / strain, 0)
    return 1 - total, [total]


def _largest_eigenvalue(A: np.ndarray) -> Scalar:
    dim = len(A)
    mean = A.trace() * (1 / dim)
    deviator = A - np.diag([mean] * dim)
    square = sum((deviator * deviator).ravel(), ZERO)
    if dim < 3:
        return mean + call("sqrt", 0.5 * square)
    # It is mean + radius (1 + z), with z √(z + 3) = 2 t: smooth where two eigenvalues meet.
    radius = call("sqrt", square * (1 / 6) + 1e-200)
    half = 0.5 + 0.25 * _determinant(deviator * (1 / radius))
    t = call("sqrt", call("abs", half))
    z = t * (1.1547 - t * (0.2066 - 0.0519 * t))  # To within 2e-3.
    for _ in range(2):
        root = call("sqrt", z + 3)
        z = z - (z * root - 2 * t) * root / (1.5 * z + 3)
    return mean + radius * (ONE + z)


def crack_load(law: Law) -> Scalar:
    """The true stress that a crack limits: the largest principal one, or else von Mises's."""
    volume = law.determinant * law.thickness
    if law.brittle:
        return _largest_eigenvalue(_kirchhoff(law.weighted_stress(), law.F)) / volume
    stress = _kirchhoff(law.full_stress, law.full_deformation)
    deviator = stress - np.diag([stress.trace() * (1 / 3)] * 3)
    return call("sqrt", 1.5 * sum((deviator * deviator).ravel(), ZERO)) / volume
