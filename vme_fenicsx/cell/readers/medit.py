"""Medit's meshes, through meshio."""

import re
import tempfile
from pathlib import Path

from vme_fenicsx.cell.readers.raw import RawMesh, decode, lines, read_bytes, vtk_block
from vme_fenicsx.errors import InputError

_LISTS = (
    "Vertices",
    "Edges",
    "Triangles",
    "Quadrilaterals",
    "Tetrahedra",
    "Hexahedra",
    "Prisms",
    "Pyramids",
)


def read_medit(path: Path) -> RawMesh:
    """A Medit mesh, whose regions are the references of its elements."""
    import meshio

    content = read_bytes(path)
    if path.suffix.lower() == ".mesh":
        content = _tidy(decode(content)).encode()
    with tempfile.TemporaryDirectory() as folder:
        tidy = Path(folder) / f"cell{path.suffix.lower()}"
        tidy.write_bytes(content)
        mesh = meshio.medit.read(str(tidy))
    pairs = zip(mesh.cells, mesh.cell_data.get("medit:ref", []), strict=True)
    return RawMesh(mesh.points, [vtk_block(c.type, c.dim, c.data, tags) for c, tags in pairs])


def _tidy(text: str) -> str:
    """The format is free, but meshio wants keywords on their own lines, and only those it knows."""
    _, *parts = re.split(r"(?<!\S)([A-Z][A-Za-z]+\d?)(?!\S)", re.sub(r"#.*", "", text))
    sections = dict(zip(parts[::2], parts[1::2], strict=True))
    if len(sections) < len(parts) // 2 or not {"Dimension", "Vertices"} <= set(sections):
        raise InputError("it is not a Medit mesh, with one Dimension and one list of Vertices")
    tidy = [f"MeshVersionFormatted 2\nDimension {int(sections['Dimension'])}"]
    for name, body in sections.items():
        if re.fullmatch(r"\w+[PQ]\d", name):
            raise InputError(f"its {name} are not supported. Save curved elements in Gmsh's format")
        if name in _LISTS:
            tidy += [name, *body.split(maxsplit=1)]
    return "\n".join([*lines("\n".join(tidy)), "End\n"])
