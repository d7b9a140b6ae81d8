"""A bound on the highest frequency of the deformed body, which sets the stable step."""

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from mpi4py import MPI
from scipy.sparse.linalg import LinearOperator

from vme_fenicsx.arrays import Floats
from vme_fenicsx.engine.kernels.native import engine_library
from vme_fenicsx.engine.tiles.body import Body
from vme_fenicsx.engine.tiles.state import State
from vme_fenicsx.errors import InputError
from vme_fenicsx.linalg.eigen import largest_eigenvalue
from vme_fenicsx.model.cell import UnitCell, cached_on_cell
from vme_fenicsx.model.materials import Kind
from vme_fenicsx.model.trace import Trace
from vme_fenicsx.parallel import on_root

NO_STEP = (
    "The case has no stable time step that can be computed. Check that its lengths, moduli, "
    "densities and viscosity are in consistent units of a usual size."
)


class FrequencyBound:
    """An upper bound on the body's frequencies: those of its fastest element, and of a free tile.

    Both are found at rest. Deformation then scales each element's stiffness like its largest
    squared wave speed. On quadratic intervals this is the paper's ω = 2√6 c(F) / h.

    Attributes:
        elements: The squared frequency that goes with each element at rest, in the kernel's order.
        tile: The squared highest frequency of a free tile at rest, where that is a bound too.
        attained: The share of the bound that the true frequency is taken to reach, where it
            cannot be measured.
    """

    attained: float | None = None

    def __init__(self, body: Body, elements: Floats, tile: float = np.inf) -> None:
        self.body, self.elements, self.tile = body, elements, tile

    @staticmethod
    def of_trace(body: Body, trace: Trace) -> "FrequencyBound":
        """The bound for a body whose unknowns are all explicit. Collective."""
        coarse = trace.covers_interior
        cell, kind = body.cell, body.reference
        elements, tile = on_root(
            body.comm, lambda: _at_rest(cell, kind, trace) if coarse else _nodal_at_rest(cell, kind)
        )
        if geometry := body.geometry:
            mapped = on_root(body.comm, lambda: _of_elements(geometry.fastest, kind)[1])
            elements, tile = mapped, tile * float((mapped / elements).max())
        if body.living is not None:  # A cut tile may vibrate faster than a whole one.
            tile = np.inf
        elements = elements[body.order]
        if coarse:
            return FrequencyBound(body, np.full_like(elements, tile * _density_spread(body)))
        return FrequencyBound(body, elements, tile if body.dim > 1 and body.uniform else np.inf)

    def raise_to(self, state: State, omega: Floats, squares: Floats | None = None) -> None:
        """Raise an array of one to the bound in a state. It can be captured. Collective.

        Args:
            squares: Gets the squared bound of each element, in the kernel's order.
        """
        rows = self.body.stiffening(state.u, state.v, self.body.history(state))
        squares = np.empty_like(self.elements) if squares is None else squares
        engine_library().bound_frequency(
            len(squares), self.elements, self.tile, rows, squares, omega
        )

    def __call__(self, state: State) -> float:
        """The bound ω in a state. Collective."""
        self.raise_to(state, omega := np.zeros(1))
        return omega.item()


@cached_on_cell(maxsize=2)
def _nodal_at_rest(cell: UnitCell, kind: Kind) -> tuple[Floats, float]:
    return _at_rest(cell, kind, None)


def _of_elements(cell: UnitCell, kind: Kind) -> tuple[Floats, Floats]:
    """The stiffness matrix and the squared highest frequency of each element."""
    matrices = cell.element_stiffness(kind)
    densities = np.array([material.density for material in kind])[cell.region]
    scale = np.repeat(cell.element_weights * densities[:, None], cell.dim, axis=1) ** -0.5
    scaled = scale[:, :, None] * matrices * scale[:, None]
    if not np.isfinite(scaled).all():
        raise InputError(NO_STEP)
    return matrices, np.linalg.eigvalsh(scaled)[:, -1]


def _at_rest(cell: UnitCell, kind: Kind, coarse: Trace | None) -> tuple[Floats, float]:
    """The squared highest frequencies of the elements, and of a tile or its coarse space."""
    matrices, elements = _of_elements(cell, kind)
    root = np.sqrt(cell.mass(kind))
    inverse = sp.diags_array(np.repeat(1 / root, cell.dim))
    tile = inverse @ cell.assemble(matrices) @ inverse
    if coarse:
        basis, fine = scipy.linalg.orth(root[:, None] * coarse.basis(cell, cell.groups)), tile

        def product(x: Floats) -> Floats:
            force = fine @ (basis @ x.reshape(-1, cell.dim)).ravel()
            return (basis.T @ force.reshape(-1, cell.dim)).ravel()

        tile = LinearOperator((basis.shape[1] * cell.dim,) * 2, product, dtype=float)
    return elements, largest_eigenvalue(tile)


def _density_spread(body: Body) -> float:
    """How unevenly the kinds' densities differ from the reference's, region by region."""
    ratios = [
        [m.density / r.density for m, r in zip(k, body.reference, strict=True)] for k in body.kinds
    ]
    return body.comm.allreduce(max((max(r) / min(r) for r in ratios), default=1), op=MPI.MAX)
