"""Medit and VTU files, through meshio. Their regions are a field of whole numbers."""

import re
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from vme_fenicsx.cell.readers.raw import (
    UNTAGGED,
    Block,
    RawMesh,
    decode,
    lines,
    read_bytes,
    vtk_block,
)
from vme_fenicsx.errors import InputError, suggestion

# What meshers and converters call the regions, in lower case and without punctuation.
_USUAL = [
    "region",
    "regions",
    "gmshphysical",
    "meditref",
    "material",
    "materials",
    "materialid",
    "materialids",
    "matid",
    "celltags",
    "cellmarkers",
    "subdomains",
    "nametoread",
    "cellentityids",
]
_MEDIT = (
    "Vertices",
    "Edges",
    "Triangles",
    "Quadrilaterals",
    "Tetrahedra",
    "Hexahedra",
    "Prisms",
    "Pyramids",
)
_LAGRANGE = {
    (f"VTK_LAGRANGE_{shape}", nodes): name
    for shape, plain, counts in [
        ("CURVE", "line", (2, 3)),
        ("TRIANGLE", "triangle", (3, 6)),
        ("QUADRILATERAL", "quad", (4, 9)),
        ("TETRAHEDRON", "tetra", (4, 10)),
        ("HEXAHEDRON", "hexahedron", (8,)),
    ]
    for nodes, name in zip(counts, (plain, f"{plain}{counts[-1]}"), strict=False)
}


def read_medit(path: Path) -> RawMesh:
    """A Medit mesh, whose regions are the references of its elements."""
    import meshio

    content = read_bytes(path)
    if path.suffix.lower() == ".mesh":
        content = _tidy_medit(decode(content)).encode()
    with tempfile.TemporaryDirectory() as folder:
        tidy = Path(folder) / f"cell{path.suffix.lower()}"
        tidy.write_bytes(content)
        mesh = meshio.medit.read(str(tidy))
    return RawMesh(mesh.points, _blocks(mesh, "medit:ref"))


def _tidy_medit(text: str) -> str:
    """The format is free, but meshio wants keywords on their own lines, and only those it knows."""
    _, *parts = re.split(r"(?<!\S)([A-Z][A-Za-z]+\d?)(?!\S)", re.sub(r"#.*", "", text))
    sections = dict(zip(parts[::2], parts[1::2], strict=True))
    if len(sections) < len(parts) // 2 or not {"Dimension", "Vertices"} <= set(sections):
        raise InputError("it is not a Medit mesh, with one Dimension and one list of Vertices")
    tidy = [f"MeshVersionFormatted 2\nDimension {int(sections['Dimension'])}"]
    for name, body in sections.items():
        if re.fullmatch(r"\w+[PQ]\d", name):
            raise InputError(f"its {name} are not supported. Save curved elements in Gmsh's format")
        if name in [
            "Vertices",
            "Edges",
            "Triangles",
            "Quadrilaterals",
            "Tetrahedra",
            "Hexahedra",
            "Prisms",
            "Pyramids",
        ]:
            tidy += [name, *body.split(maxsplit=1)]
    return "\n".join([*lines("\n".join(tidy)), "End\n"])


def read_vtu(path: Path, region_data: str | None) -> RawMesh:
    """An unstructured grid of VTK."""
    import meshio

    read_bytes(path)
    mesh = meshio.vtu.read(str(path))
    fields = {name: np.concatenate(arrays) for name, arrays in mesh.cell_data.items()}
    return RawMesh(mesh.points, _blocks(mesh, region_field(fields, region_data)))


def region_field(fields: Mapping[str, Any], wanted: str | None) -> str | None:
    """The cell field that holds the regions, if any does."""
    whole = [k for k, a in fields.items() if a.size == len(a) and np.array_equal(a, np.round(a))]
    if wanted is not None and wanted not in whole:
        hint = suggestion(wanted, whole) if whole else "It has none."
        raise InputError(f"cell.region_data: it has no cell field '{wanted}' of integers. {hint}")
    usual = [name for name in whole if re.sub(r"[^a-z]", "", name.lower()) in _USUAL]
    choices = [wanted] if wanted else usual or whole
    if len(choices) > 1:
        raise InputError(
            f"its regions could be any of the cell fields {', '.join(choices)}. "
            "Choose one with cell.region_data"
        )
    return choices[0] if choices else None


def _blocks(mesh: Any, name: str | None) -> list[Block]:
    blocks = []
    for number, cells in enumerate(mesh.cells):
        tags = mesh.cell_data[name][number].ravel() if name in mesh.cell_data else UNTAGGED
        # VTK's Lagrange cells of these sizes are its ordinary ones.
        kind = _LAGRANGE.get((cells.type, len(cells.data[0])), cells.type) if len(cells) else ""
        blocks.append(vtk_block(kind, cells.dim, cells.data, tags))
    return blocks
