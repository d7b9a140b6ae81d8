"""Unit cells from Gmsh files."""

import tempfile
from collections.abc import Sequence
from pathlib import Path

import basix
import numpy as np

from vme_fenicsx.cell.mesh import CellMesh, cell_mesh
from vme_fenicsx.errors import InputError

_TYPES = {
    "Line": "interval",
    "Triangle": "triangle",
    "Quadrilateral": "quadrilateral",
    "Tetrahedron": "tetrahedron",
    "Hexahedron": "hexahedron",
}


def read_mesh(
    path: Path, lattice: Sequence[Sequence[float]] | None = None, scale: float = 1.0
) -> CellMesh:
    """The unit cell in a mesh file."""
    import gmsh

    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"The mesh file {path} cannot be read: {error.strerror}.") from None
    if not content.startswith(b"$MeshFormat"):
        raise InputError(f"The mesh file {path} is not a Gmsh mesh.")
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        with tempfile.TemporaryDirectory() as folder:
            (Path(folder) / "cell.msh").write_bytes(content)
            gmsh.merge(str(Path(folder) / "cell.msh"))
        tags, xyz, _ = gmsh.model.mesh.getNodes()
        points = np.zeros((int(tags.max()) + 1, 3))
        points[tags] = xyz.reshape(-1, 3)
        dim = max(d for d in (1, 2, 3) if len(gmsh.model.mesh.getElementTypes(d)))
        (code,) = gmsh.model.mesh.getElementTypes(dim)
        name, _, order, count, local, _ = gmsh.model.mesh.getElementProperties(code)
        element_type = _TYPES[name.split()[0]]
        local = local.reshape(count, dim)
        local = (local - local.min()) / np.ptp(local)
        wanted = basix.create_element(
            basix.ElementFamily.P,
            basix.CellType[element_type],
            order,
            basix.LagrangeVariant.equispaced,
        ).points
        permutation = np.linalg.norm(wanted[:, None] - local, axis=2).argmin(axis=1)
        elements, regions, names = [], [], {}
        for _, entity in gmsh.model.getEntities(dim):
            nodes = gmsh.model.mesh.getElementsByType(code, entity)[1].reshape(-1, count)
            (group,) = gmsh.model.getPhysicalGroupsForEntity(dim, entity)
            if label := gmsh.model.getPhysicalName(dim, group):
                names[int(group)] = label
            elements.append(nodes[:, permutation].astype(np.int64))
            regions.append(np.full(len(nodes), group))
    finally:
        gmsh.finalize()
    return cell_mesh(
        points,
        np.vstack(elements),
        element_type,
        np.hstack(regions),
        names=names,
        lattice=lattice,
        scale=scale,
    )
