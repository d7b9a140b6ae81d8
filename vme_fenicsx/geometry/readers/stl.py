"""Closed surfaces in STL, OBJ and PLY files, through VTK."""

import re
import tempfile
from pathlib import Path

import numpy as np

from vme_fenicsx.errors import InputError
from vme_fenicsx.geometry.closed_surfaces import closed_surface
from vme_fenicsx.geometry.readers.raw import read_bytes
from vme_fenicsx.model.closed_surface import ClosedSurface
from vme_fenicsx.text import decode

# The bytes of a binary STL file before its triangles, and those of a triangle.
_HEADER, _TRIANGLE = 84, 50


def _plain(content: bytes, suffix: str) -> bytes:
    """A file in the form that VTK expects. It takes any STL file that starts "solid" for text."""
    if suffix == ".ply":
        return content
    count = int.from_bytes(content[_HEADER - 4 : _HEADER], "little")
    if suffix == ".stl" and 0 <= len(content) - _HEADER - _TRIANGLE * count < _TRIANGLE:
        return b"binary".ljust(_HEADER - 4) + content[_HEADER - 4 : _HEADER + _TRIANGLE * count]
    text = "\n".join(filter(None, map(str.strip, decode(content).splitlines()))) + "\n"
    if suffix == ".stl" and not re.search(r"(?i)endsolid[^\n]*\n$", text[-1000:]):
        raise InputError("it is truncated, or is no STL file. Export it again")
    if re.search(r"(?mi)^(vertex|v)\s.*\d,\d", text):
        raise InputError("its numbers have decimal commas. Export it with decimal points")
    return text.encode("ascii", "replace")


def read_triangles(path: Path) -> ClosedSurface:
    """The solid that a file's surface encloses."""
    import pyvista

    suffix = path.suffix.lower()
    with tempfile.TemporaryDirectory() as folder:
        (copy := Path(folder) / f"surface{suffix}").write_bytes(_plain(read_bytes(path), suffix))
        with pyvista.vtk_verbosity("off"), pyvista.VtkErrorCatcher(send_to_logging=False) as caught:
            mesh = pyvista.read(copy)
    if caught.error_events or not mesh.n_cells:
        raise InputError("VTK finds it damaged or without triangles. Export it again")
    mesh = mesh if mesh.is_all_triangles else mesh.triangulate(pass_verts=False, pass_lines=False)
    return closed_surface(np.array(mesh.points, dtype=float), np.array(mesh.regular_faces))
