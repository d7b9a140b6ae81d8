"""VTK's grids, through pyvista. meshio skips the cells that it does not know."""

import re
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from vme_fenicsx.errors import InputError
from vme_fenicsx.geometry.mesh import check_count
from vme_fenicsx.geometry.readers.fields import field_name, region_field, unused_fields
from vme_fenicsx.geometry.readers.raw import UNTAGGED, Block, RawMesh, read_bytes, vtk_block
from vme_fenicsx.text import decode

# By dimension and count of edges.
_SHAPES = {
    (1, 0): "interval",
    (2, 3): "triangle",
    (2, 4): "quadrilateral",
    (3, 6): "tetrahedron",
    (3, 9): "prism",
    (3, 12): "hexahedron",
}
_NODES = {1: (2, 3), 2: (3, 4, 6, 8, 9), 3: (4, 6, 8, 10, 15, 18, 20, 27)}
# By VTK's code. VTK's reference coordinates for pyramids are those of a collapsed cube.
_PYRAMIDS = {14: "pyramid", 27: "pyramid13"}
_DAMAGED = "VTK finds it damaged or without elements. Save it again"


def read_vtu(path: Path, region_data: str | None) -> RawMesh:
    """A grid whose regions are a cell field."""
    import pyvista

    if b"</VTKFile>" not in read_bytes(path)[-1000:]:
        raise InputError("it does not end with </VTKFile>, so it is truncated or is no VTU file")
    with pyvista.vtk_verbosity("off"), pyvista.VtkErrorCatcher(send_to_logging=False) as caught:
        grid = pyvista.XMLUnstructuredGridReader(path).read()
    if caught.error_events or not grid.n_cells:
        raise InputError(_DAMAGED)
    return _raw_mesh(grid, region_data)


def read_legacy_vtk(path: Path, region_data: str | None) -> RawMesh:
    """A grid of any kind in VTK's legacy format, whose regions are a cell field."""
    import pyvista

    content = read_bytes(path)
    if not re.match(rb"(?i)\s*([^\r\n]*(\r\n?|\n)){2}\s*BINARY", content):
        content = decode(content).encode()
    content = content.lstrip()
    if not content.lower().startswith(b"# vtk datafile"):
        raise InputError("it does not begin with '# vtk DataFile', so it is no legacy VTK file")
    # VTK reserves memory for what a file announces, before it finds that the file is shorter.
    counts = re.findall(rb"(?mi)^\s*(?:POINTS|CELLS|POLYGONS|CELL_DATA)[ \t]+(\d+)", content)
    if max(map(int, counts), default=0) > len(content):
        raise InputError("it announces more nodes or elements than it holds, so it is truncated")
    with (
        tempfile.TemporaryDirectory() as folder,
        pyvista.vtk_verbosity("off"),
        pyvista.VtkErrorCatcher(send_to_logging=False) as caught,
    ):
        (Path(folder) / "cell.vtk").write_bytes(content + b"\n")
        grid = pyvista.VTKDataSetReader(Path(folder) / "cell.vtk").read()
    lost = re.search(rb"(?mi)^\s*CELL_DATA\s+\d+\s+\w", content) and not grid.cell_data
    if caught.events or not grid.n_cells or lost:
        raise InputError(_DAMAGED)
    check_count(grid.n_cells / 4, "it is too fine")  # Some may be facets.
    raw = _raw_mesh(grid.cast_to_unstructured_grid(), region_data)
    if grid.cell_data or not grid.point_data:
        return raw
    warning = (
        "The mesh file is taken as one region, since it has fields on its points "
        f"({', '.join(grid.point_data)}) but none on its cells. Save the regions as cell data."
    )
    return replace(raw, warnings=(warning,))


def _raw_mesh(grid: Any, region_data: str | None) -> RawMesh:
    import pyvista

    fields = {field_name(k): np.asarray(values) for k, values in grid.cell_data.items()}
    name = region_field({k: v for k, v in fields.items() if v.dtype.kind in "iuf"}, region_data)
    tags = fields[name].ravel().astype(np.int64) if name else np.full(grid.n_cells, UNTAGGED)
    connectivity = np.asarray(grid.cell_connectivity, dtype=np.int64)
    starts = np.asarray(pyvista.convert_array(grid.GetCells().GetOffsetsArray()), dtype=np.int64)
    if connectivity.min() < 0 or connectivity.max() >= grid.n_points:
        raise InputError("its elements use nodes that it does not list")
    kinds, blocks = np.column_stack([grid.celltypes, np.diff(starts)]), []
    for code, count in np.unique(kinds, axis=0).tolist():
        rows = np.flatnonzero((kinds == (code, count)).all(axis=1))
        cell = grid.GetCell(rows[0])
        dim, reference = cell.GetCellDimension(), cell.GetParametricCoords()
        shape = _SHAPES.get((dim, cell.GetNumberOfEdges()))
        local = None
        if shape and reference and count in _NODES[dim]:
            local = np.reshape(reference, (count, 3))[:, :dim]
            local = local if np.allclose(2 * local, np.round(2 * local)) else None
        nodes = connectivity[starts[rows, None] + np.arange(count)]
        label = shape or pyvista.CellType(code).name.lower()
        if code in _PYRAMIDS:
            blocks.append(vtk_block(_PYRAMIDS[code], dim, nodes, tags[rows]))
        else:
            blocks.append(Block(label, dim, local, nodes, tags[rows]))
    warnings = () if name else unused_fields(fields)
    return RawMesh(np.asarray(grid.points, dtype=float), blocks, warnings=warnings)
