"""XDMF files. meshio reads neither the tags that dolfinx writes nor mixed curved elements."""

import math
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from vme_fenicsx.arrays import Ints
from vme_fenicsx.cell.readers.fields import region_field
from vme_fenicsx.cell.readers.raw import MAX_BYTES, UNTAGGED, RawMesh, beside, read_bytes, vtk_block
from vme_fenicsx.errors import InputError

# By code in a mixed topology: XDMF's names, meshio's name, the dimension and the count of nodes.
_TYPES = {
    1: ("polyvertex", "vertex", 0, 1),
    2: ("polyline", "line", 1, 2),
    4: ("triangle", "triangle", 2, 3),
    5: ("quadrilateral", "quad", 2, 4),
    6: ("tetrahedron", "tetra", 3, 4),
    7: ("pyramid", "pyramid", 3, 5),
    8: ("wedge", "wedge", 3, 6),
    9: ("hexahedron", "hexahedron", 3, 8),
    34: ("edge_3", "line3", 1, 3),
    35: ("quadrilateral_9 quad_9", "quad9", 2, 9),
    36: ("triangle_6 tri_6", "triangle6", 2, 6),
    37: ("quadrilateral_8 quad_8", "quad8", 2, 8),
    38: ("tetrahedron_10 tet_10", "tetra10", 3, 10),
    48: ("hexahedron_20 hex_20", "hexahedron20", 3, 20),
    50: ("hexahedron_27 hex_27", "hexahedron27", 3, 27),
}


def read_xdmf(path: Path, region_data: str | None) -> RawMesh:
    """A mesh, whose tags may be in further grids on the same points."""
    root = ElementTree.fromstring(read_bytes(path))
    geometry = root.find(".//Geometry")
    grids = []
    for grid in root.iter("Grid"):
        if (topology := grid.find("Topology")) is not None:
            if grid.find("Geometry") not in (None, geometry):
                raise InputError("it holds several meshes. Save the unit cell alone")
            fields = [a for a in grid.findall("Attribute") if a.get("Center") == "Cell"]
            grids.append(
                (_cells(path, topology), {a.get("Name", ""): _data(path, a) for a in fields})
            )
    if geometry is None or not grids:
        raise InputError("it holds no grid with a Topology and a Geometry")
    axes = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
    if axes not in ("X", "XY", "XYZ"):
        raise InputError(f"its geometry of type {axes} is not supported. Save it as XY or XYZ")

    dims = [max(_TYPES[code][2] for code in cells) for cells, _ in grids]
    solid = {
        k: v for (_, f), d in zip(grids, dims, strict=True) if d == max(dims) for k, v in f.items()
    }
    regions, blocks = region_field(solid, region_data), []
    for (cells, values), dim in zip(grids, dims, strict=True):
        name = regions if dim == max(dims) else region_field(values, None)
        for code, (numbers, nodes) in cells.items():
            tags = values[name].ravel()[numbers] if name in values else UNTAGGED
            blocks.append(vtk_block(*_TYPES[code][1:3], nodes, tags))
    return RawMesh(_data(path, geometry).reshape(-1, len(axes)), blocks)


def _data(path: Path, parent: ElementTree.Element) -> Any:
    (item,) = parent.findall("DataItem")
    text, form = (item.text or "").strip(), item.get("Format", "XML").upper()
    shape = [int(n) for n in item.attrib["Dimensions"].split()]
    if 8 * math.prod(shape) > MAX_BYTES:
        raise InputError(f"it has an array of {math.prod(shape):,} numbers. Give one unit cell")
    if form == "XML":
        return np.array(text.split(), dtype=float).reshape(shape)
    name, _, dataset = text.rpartition(":") if form == "HDF" else (text, "", "")
    if not (file := beside(path, name)).is_file():
        raise InputError(f"its data are in {file}, which is missing")
    if form == "HDF":
        import h5py

        with h5py.File(file, "r") as data:
            return data[dataset][()]
    kind = item.get("NumberType", item.get("DataType", "Float"))[0].lower()
    order = ">" if item.get("Endian") == "Big" else "<"
    dtype = f"{order}{kind}{item.get('Precision', '4')}"
    return np.fromfile(file, dtype, math.prod(shape), offset=int(item.get("Seek", 0))).reshape(
        shape
    )


def _cells(path: Path, topology: ElementTree.Element) -> dict[int, tuple[Ints, Ints]]:
    """By type's code: the numbers of its elements, and their nodes."""
    name = topology.get("TopologyType", topology.get("Type", ""))
    data = _data(path, topology).astype(np.int64).ravel()
    for code, (spellings, _, _, count) in _TYPES.items():
        if name.lower() in spellings.split():
            nodes = data.reshape(-1, count)
            return {code: (np.arange(len(nodes)), nodes)}
    if name.lower() != "mixed":
        raise InputError(f"its elements of type {name} are not supported")
    codes, starts, at = [], [], 0
    while at < len(data):
        if (code := int(data[at])) not in _TYPES:
            raise InputError(f"its elements of type {code} are not supported")
        codes.append(code)
        starts.append(at + 1 + (code <= 2))  # Vertices and lines give their count of nodes too.
        at = starts[-1] + _TYPES[code][3]
    numbers = {code: np.flatnonzero(np.equal(codes, code)) for code in sorted(set(codes))}
    return {
        code: (rows, data[np.array(starts)[rows, None] + np.arange(_TYPES[code][3])])
        for code, rows in numbers.items()
    }
