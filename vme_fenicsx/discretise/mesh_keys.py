"""The keys of a `[cell]` table that make its mesh finer or coarser."""

from typing import Any

import numpy as np

from vme_fenicsx.case.cells import STEP_SUFFIXES, SURFACE_SUFFIXES, CellTable
from vme_fenicsx.discretise.shapes import wall_count
from vme_fenicsx.geometry.shapes.sheets import SHEETS
from vme_fenicsx.geometry.shapes.swept.strut import USUAL_ELEMENTS
from vme_fenicsx.model.cell import UnitCell

# A table that gives any of these has chosen its mesh.
MESH_KEYS = (
    "mesh_size", "elements", "wall_elements", "strut_elements", "depth_elements", "degree",
    "quadrature_degree", "mesh_version",
)  # fmt: skip
_TRUSSES = ("octet-truss", "body-centred", "kelvin", "struts")


def _element_size(cell: UnitCell, sheet: bool) -> float:
    """The `mesh_size` that would give about a cell's mesh, in the lengths of the cell."""
    x = cell.source.points[cell.source.elements]
    ends = 1 + np.arange(cell.dim) if cell.simplex else 2 ** np.arange(cell.dim)
    edges = np.linalg.norm(x[:, ends] - x[:, :1], axis=2)
    if sheet:  # Its last axis runs through it.
        return float(edges[:, :2].mean())
    return float(edges.mean() if cell.simplex else np.quantile(edges.max(axis=1), 0.8))


def unlocked(table: CellTable, cell: UnitCell) -> dict[str, None]:
    """The keys to remove from a truss of tetrahedra, which lock in a hinge, for swept struts."""
    truss = cell.dim == 3 and table.shape in _TRUSSES and not table.depth
    keys = ("mesh_size", "mesh_version", "degree") if truss and table.tetrahedral_struts else ()
    return dict.fromkeys(keys)


def resized(table: CellTable, cell: UnitCell, factor: float) -> dict[str, Any]:
    """The keys that give a table about `factor` times as many elements along each direction.

    There are none for a mesh file or a laminate. `cell` is the table's own.
    """
    fixed = table.mesh and table.mesh.suffix.lower() not in (*STEP_SUFFIXES, *SURFACE_SUFFIXES)
    if table.elements or (fixed and not cell.source.strut_elements):
        return {}
    if count := cell.source.strut_elements:
        # Dividing the section too takes several times as many elements, so that comes last.
        undivided, wanted = 2 * USUAL_ELEMENTS - 1, max(round(factor * count), 1)
        return {
            "strut_elements": min(wanted, max(undivided, count + 1))
            if count <= undivided
            else wanted
        }
    size = table.mesh_size or _element_size(cell, table.shape in SHEETS) / table.scale
    walls = None if cell.simplex else wall_count(table, cell.weights.sum() / cell.volume)
    counts = {"wall_elements": walls, "depth_elements": table.depth_elements}
    keys = {key: max(round(factor * count), 1) for key, count in counts.items() if count}
    return {"mesh_size": float(f"{size / factor:.3g}"), **keys}
