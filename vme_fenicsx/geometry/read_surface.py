"""Closed surfaces from files: for cells, rigid bodies and the outline of a part."""

from pathlib import Path

from vme_fenicsx.errors import InputError
from vme_fenicsx.geometry.closed_surfaces import prism
from vme_fenicsx.geometry.read import explained, parsing
from vme_fenicsx.geometry.readers.stl import read_triangles
from vme_fenicsx.geometry.readers.three_mf import ThreeMF
from vme_fenicsx.model.closed_surface import ClosedSurface


def read_surface(path: Path, scale: float = 1.0, dim: int = 3) -> ClosedSurface:
    """The solid in a file, scaled about the origin. A plane case gets the prism of its section."""
    with explained(path), parsing():
        if path.suffix.lower() not in (".stl", ".3mf", ".obj", ".ply"):
            raise InputError("expected a closed surface in a .stl, .3mf, .obj or .ply file")
        surface = ThreeMF(path).surface() if path.suffix.lower() == ".3mf" else read_triangles(path)
        surface = surface.moved(scale=scale)
        return surface if dim == 3 else prism(surface)
