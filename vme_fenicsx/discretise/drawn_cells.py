"""The cells that people draw: a closed surface, a lattice of beams, or an implicit formula."""

from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from vme_fenicsx.arrays import AXES, Floats
from vme_fenicsx.case.cells import CellTable
from vme_fenicsx.discretise.shapes import build_shape
from vme_fenicsx.discretise.trusses import stiffness_error
from vme_fenicsx.errors import InputError
from vme_fenicsx.expressions.formula import parse_key
from vme_fenicsx.geometry.beams import ROUNDING, Beams
from vme_fenicsx.geometry.closed_surfaces import as_manifold, from_manifold, unit_hint
from vme_fenicsx.geometry.mesh import lattice_vectors
from vme_fenicsx.geometry.meshing.solid import SolidMesher
from vme_fenicsx.geometry.read import explained, parsing
from vme_fenicsx.geometry.readers.stl import read_triangles
from vme_fenicsx.geometry.readers.three_mf import ThreeMF
from vme_fenicsx.geometry.shapes.implicit import implicit_surface, implicit_volume
from vme_fenicsx.model.closed_surface import ClosedSurface
from vme_fenicsx.model.mesh import CellMesh

# A file is taken to be in other units if its size differs from the tile's by this factor.
_OTHER_UNITS = 2.2
# A node of a beam is moved to a multiple of a tile's side over this, if it is within rounding.
_FRACTIONS = 240
_MOST_STRUTS = 500
# The estimate of the error in stiffness that is accepted. At creases it finds about half of it.
_MOST_ERROR = 0.014
# The keys of a file's table that its lattice of struts keeps.
_KEPT = ("mesh_size", "strut_elements", "degree", "scale", "mesh_version", "relative_density")


def _meshed(
    table: CellTable, surface: ClosedSurface, lattice: Floats, volume: float | None = None
) -> CellMesh:
    """The cell of a solid. Its creases get small elements if its stiffness needs them."""
    mesher = SolidMesher(surface, lattice, table.mesh_size, table.degree, volume)
    mesh = mesher.mesh(table.scale)
    if table.degree == 2 and mesher.has_creases and stiffness_error(mesh) > _MOST_ERROR:
        return mesher.mesh(table.scale, refine_creases=True)
    return mesh


def implicit_cell(table: CellTable) -> CellMesh:
    """That of `shape = "implicit"`."""
    assert table.formula
    formula = parse_key("cell.formula", table.formula, AXES)
    sides = np.broadcast_to(table.size or [1.0], 3)
    try:
        surface, volume = implicit_surface(formula, sides), implicit_volume(formula, sides)
        return _meshed(table, surface, np.diag(sides), volume)
    except InputError as error:
        raise InputError(f"cell.formula: {str(error).rstrip('.')}.") from None


def _tile(table: CellTable, points: Floats) -> tuple[Floats, Floats]:
    """The corner and the lattice of the tile: the box round some points, or centred on it."""
    dim = points.shape[1]
    if table.size and len(table.size) not in (1, dim):
        raise InputError(f"cell.size: expected 1 or {dim} numbers")
    lattice = np.diag(np.broadcast_to(table.size or np.ptp(points, axis=0), dim))
    lattice = lattice if table.lattice is None else lattice_vectors(table.lattice, dim)
    xi = points @ np.linalg.inv(lattice)
    if abs(np.log(reach := np.ptp(xi, axis=0).max())) > np.log(_OTHER_UNITS):
        key, side = "cell.size" if table.size else "cell.lattice", np.ptp(points, axis=0).max()
        raise InputError(
            f"it is {side:.4g} across, which is {reach:.3g} times {key}. Give {key} in the file's "
            f"units. {unit_hint('cell.scale', reach, 1).rstrip('.')}"
        )
    return (xi.min(axis=0) + xi.max(axis=0) - 1) / 2 @ lattice, lattice


def _solid_cell(table: CellTable, surface: ClosedSurface, outline: Floats) -> CellMesh:
    """That of a solid, cut to the tile that goes with the points of an outline."""
    from manifold3d import Manifold

    for key in table.given("radius", "relative_density", "thickness", "strut_elements"):
        raise InputError(f"cell.{key} is for a file that has only beams. Leave it out")
    corner, lattice = _tile(table, outline)
    surface = surface.moved(-corner)
    if np.abs(surface.points @ np.linalg.inv(lattice) - 0.5).max() > 0.5 + ROUNDING:
        tile = Manifold.cube().transform(np.column_stack([lattice.T, np.zeros(3)]))
        surface = from_manifold(as_manifold(surface) ^ tile)
    return _meshed(table, surface, lattice)


def _section(table: CellTable, radii: Floats, dim: int) -> dict[str, Any]:
    """The key that gives the struts' size: the case's, or else the file's."""
    key = "radius" if dim == 3 else "thickness"
    if table.given("radius", "thickness", "relative_density"):
        return {name: getattr(table, name) for name in table.given("radius", "thickness")}
    if not (radii > 0).all():
        kind = "round" if dim == 3 else "rectangular"
        raise InputError(
            f"some of its beams have no solid {kind} section that can be read. Give cell.{key} or "
            "cell.relative_density for all"
        )
    if np.ptp(radii) <= ROUNDING * radii.max():
        return {key: float(f"{radii.mean() * (4 - dim):.7g}")}
    if dim == 2:
        raise InputError("its beams differ in thickness. Give one for all as cell.thickness")
    return {key: radii.tolist()}


def beam_cell(table: CellTable, beams: Beams, endless: bool, box: Floats | None = None) -> CellMesh:
    """The lattice of struts along some beams. Its tile is a given box, or that of their nodes."""
    points, struts, radii = beams.network()
    if len(struts) > _MOST_STRUTS:
        raise InputError(
            f"it has {len(struts):,} struts, and the limit is {_MOST_STRUTS}. Give one unit cell, "
            "which domain.tiles repeats"
        )
    outline = points if box is None else box
    spread = np.ptp(outline, axis=0) > ROUNDING * np.ptp(outline, axis=0).max()
    corner, lattice = _tile(table, outline[:, spread])
    xi = (points[:, spread] - corner) @ np.linalg.inv(lattice)
    even = np.round(xi * _FRACTIONS) / _FRACTIONS
    keys = {key: getattr(table, key) for key in table.given(*_KEPT)}
    keys |= {
        "nodes": np.where(abs(xi - even) < ROUNDING, even, xi).tolist(),
        "struts": struts.tolist(),
    }
    sides = [float(f"{side:.7g}") for side in np.diag(lattice)]
    keys |= {"size": sides} if table.lattice is None else {"lattice": table.lattice}
    try:
        own = CellTable(shape="struts", **keys, **_section(table, radii, len(lattice)))
    except ValidationError as error:
        raise InputError(error.errors()[0]["msg"].removeprefix("Value error, ")) from None
    return build_shape(own, endless)


def surface_cell(table: CellTable, path: Path, endless: bool) -> CellMesh:
    """That of a file of triangles, or of a 3MF file."""
    with explained(path):
        with parsing():
            drawn = ThreeMF(path, table.unit) if path.suffix.lower() == ".3mf" else None
            beams = drawn and drawn.plain_beams()
            if not beams:
                surface = drawn.surface() if drawn else read_triangles(path)
        if drawn and beams:
            return beam_cell(table, beams, endless, drawn.box)
        return _solid_cell(
            table, surface, drawn.box if drawn and drawn.has_beams else surface.points
        )
