"""The warnings that follow from an estimate of the discretisation error."""

import math

from vme_fenicsx.analysis.accuracy.cell_errors import Joined
from vme_fenicsx.analysis.accuracy.twin import cell_errors
from vme_fenicsx.model.cell import UnitCell, cached_on_cell
from vme_fenicsx.model.estimate import Estimate
from vme_fenicsx.model.materials import Kind

# By dimension: a cell with more degrees of freedom would take minutes and gigabytes to judge.
_MOST_DOFS = {1: 10**6, 2: 500_000, 3: 150_000}


def too_large(cell: UnitCell) -> Estimate | None:
    """The empty estimate, with its warning, if a cell is too large to be judged."""
    if cell.nodes * cell.dim <= _MOST_DOFS[cell.dim]:
        return None
    warning = (
        f"The discretisation error is not estimated for a cell of more than "
        f"{_MOST_DOFS[cell.dim]:,} degrees of freedom. Compare the result with a coarser mesh's."
    )
    return Estimate({}, [warning])


def percent(error: float) -> str:
    """A relative error as text, with two digits."""
    return f"{float(f'{100 * error:.2g}'):g} %"


def mesh_remedy(cell: UnitCell) -> str:
    """The sentence that tells how to get a more accurate mesh."""
    if cell.element.serendipity:
        return "Refine the mesh: cell.strut_elements = 12 also divides the struts' sections."
    finer = (
        "a smaller cell.mesh_size, more cell.elements or cell.wall_elements, or a finer mesh file"
    )
    if cell.degree == 1:
        return f"Use cell.degree = 2, or refine the mesh ({finer})."
    return f"Refine the mesh ({finer})."


def stiffness_warning(cell: UnitCell, error: float, where: str) -> str:
    """The warning on a mesh that is too stiff. `where` names the deformation."""
    other = "a second mesh" if cell.source.twin else "elements of a higher degree"
    return (
        f"The mesh is too coarse: its discretisation error in stiffness is about {percent(error)} "
        f"{where}, measured against {other}. {mesh_remedy(cell)}"
    )


@cached_on_cell(maxsize=4)
def estimate_stiffness(
    cell: UnitCell, kind: Kind, joined: Joined, limit: float, beam: tuple[int, int] | None = None
) -> Estimate:
    """The error of a lattice's effective stiffness, with a warning if it is above `limit`.

    Args:
        beam: The axes along and across a structure that is one tile thick, to judge its bending.
    """
    if limit == math.inf:
        return Estimate({}, [])
    if skipped := too_large(cell):
        return skipped
    errors = cell_errors(cell, kind)
    parts = {"stiffness": errors.stiffness_error(joined)}
    if beam and joined[beam[0]]:
        layer = tuple(join and axis != beam[1] for axis, join in enumerate(joined))
        parts["bending"] = errors.bending(layer, *beam).error()
    worst = max(parts, key=parts.__getitem__)
    where = "in bending" if worst == "bending" else "under the worst uniform strain"
    warnings = [stiffness_warning(cell, parts[worst], where)] if parts[worst] > limit else []
    return Estimate(parts, warnings)
