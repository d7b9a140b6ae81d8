"""XDMF files. meshio reads neither the tags that dolfinx writes nor mixed curved elements."""

import math
import re
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from vme_fenicsx.arrays import Ints
from vme_fenicsx.errors import InputError
from vme_fenicsx.geometry.readers.fields import field_name, region_field, unused_fields
from vme_fenicsx.geometry.readers.raw import (
    MAX_BYTES,
    UNTAGGED,
    RawMesh,
    beside,
    read_source,
    vtk_block,
)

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
    39: ("pyramid_13", "pyramid13", 3, 13),
    40: ("wedge_15", "wedge15", 3, 15),
    41: ("wedge_18", "wedge18", 3, 18),
    48: ("hexahedron_20 hex_20", "hexahedron20", 3, 20),
    50: ("hexahedron_27 hex_27", "hexahedron27", 3, 27),
}


_INCLUDE = "{*}include"


def read_xdmf(path: Path, region_data: str | None) -> RawMesh:
    """A mesh, whose tags may be in further grids on the same points."""
    root = ElementTree.fromstring(read_source(path))
    geometry = root.find(".//Geometry")
    if geometry is None or root.find(".//Grid/Topology") is None:
        raise InputError("it holds no grid with a Topology and a Geometry")
    axes = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
    if axes not in ("X", "XY", "XYZ"):
        raise InputError(f"its geometry of type {axes} is not supported. Save it as XY or XYZ")
    points = _data(path, geometry).reshape(-1, len(axes))

    grids, topologies = [], {}
    for grid in root.iter("Grid"):
        attributes = [a for a in grid.findall("Attribute") if a.get("Center", "").lower() == "cell"]
        topology = grid.find("Topology")
        borrows = topology is None
        if topology is None and not attributes:
            continue
        topology = _shared_topology(root, grid) if topology is None else _referred(root, topology)
        other = _referred(root, next(grid.iterfind("Geometry"), geometry))
        if other is not geometry and not np.array_equal(_data(path, other).ravel(), points.ravel()):
            raise InputError("it holds several meshes. Save the unit cell alone")
        if topology not in topologies:
            topologies[topology] = _cells(path, topology)
        cells = topologies[topology]
        fields = {field_name(a.get("Name", "")): _data(path, a) for a in attributes}
        grids.append((cells, fields, max(_TYPES[code][2] for code in cells), borrows))

    top = max(dim for _, _, dim, _ in grids)
    solid = {k: v for _, fields, dim, _ in grids if dim == top for k, v in fields.items()}
    # Mesh tags, which come with a topology of their own, go before the functions on a mesh.
    tagged = {
        k: v for _, f, dim, borrows in grids if dim == top and not borrows for k, v in f.items()
    }
    regions = None if region_data else region_field(tagged, None)
    regions = regions or region_field(solid, region_data)
    blocks = []
    for cells, fields, dim, borrows in grids:
        name = regions if dim == top else region_field(fields, None)
        if borrows and name not in fields:
            continue
        for code, (numbers, nodes) in cells.items():
            tags = fields[name].ravel()[numbers] if name in fields else UNTAGGED
            blocks.append(vtk_block(*_TYPES[code][1:3], nodes, tags))
    return RawMesh(points, blocks, warnings=() if regions else unused_fields(solid))


def _select(root: ElementTree.Element, xpath: str) -> list[ElementTree.Element]:
    """The elements at an absolute path, which may end in `*[self::A or self::B]`."""
    document = ElementTree.Element("document")
    document.append(root)
    try:
        return document.findall("." + re.sub(r"\[\s*self::.*\]$", "", xpath.strip()))
    except SyntaxError:
        return []


def _shared_topology(root: ElementTree.Element, grid: ElementTree.Element) -> ElementTree.Element:
    """The topology that a grid takes from another by `xi:include`."""
    for include in grid.findall(_INCLUDE):
        pointer = re.fullmatch(r"xpointer\((.*)\)", include.get("xpointer", ""))
        for element in _select(root, pointer[1]) if pointer and not include.get("href") else ():
            if element.tag == "Topology":
                return element
    raise InputError(
        f"its grid '{grid.get('Name', '')}' has cell fields, but no topology that can be found in "
        "this file. Save the mesh and its regions together"
    )


def _referred(root: ElementTree.Element, element: ElementTree.Element) -> ElementTree.Element:
    """An element itself, or the one that its `Reference` points to."""
    if (reference := element.get("Reference")) is None:
        return element
    found = _select(root, (element.text or "") if reference == "XML" else reference)
    if not found:
        raise InputError(f"its {element.tag} refers to one that it does not hold")
    return found[0]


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
    """For each type of element, by its code: the numbers of its elements, and their nodes."""
    name = topology.get("TopologyType", topology.get("Type", ""))
    data = _data(path, topology).astype(np.int64).ravel()
    first = int(topology.get("BaseOffset", 0))  # The number of the first node.
    for code, (spellings, _, _, count) in _TYPES.items():
        if name.lower() in spellings.split():
            nodes = data.reshape(-1, count) - first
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
        code: (rows, data[np.array(starts)[rows, None] + np.arange(_TYPES[code][3])] - first)
        for code, rows in numbers.items()
    }
