"""Unit cells from mesh files."""

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from vme_fenicsx.errors import InputError
from vme_fenicsx.geometry.mesh import untangled
from vme_fenicsx.geometry.readers.abaqus.read import read_abaqus
from vme_fenicsx.geometry.readers.comsol import read_comsol
from vme_fenicsx.geometry.readers.dyna import read_dyna
from vme_fenicsx.geometry.readers.geo import read_geo
from vme_fenicsx.geometry.readers.medit import read_medit
from vme_fenicsx.geometry.readers.msh import read_msh
from vme_fenicsx.geometry.readers.nastran.read import read_nastran
from vme_fenicsx.geometry.readers.raw import RawMesh
from vme_fenicsx.geometry.readers.step import read_step
from vme_fenicsx.geometry.readers.validate import validated
from vme_fenicsx.geometry.readers.vtu import read_legacy_vtk, read_vtu
from vme_fenicsx.geometry.readers.xdmf import read_xdmf
from vme_fenicsx.model.mesh import CellMesh


def read_mesh(
    path: Path,
    lattice: Sequence[Sequence[float]] | None = None,
    scale: float = 1.0,
    region_data: str | None = None,
    merge_nodes: bool = False,
    plane: str | None = None,
    materials: Collection[str] = (),
    strict: bool = True,
) -> CellMesh:
    """The unit cell in a mesh file, whose suffix gives its format.

    Args:
        region_data: The cell field that holds the regions, in a VTU or XDMF file.
        merge_nodes: Whether to join nodes that lie in the same place, rather than refuse them.
        plane: The case's `cell.plane`, or None if the case leaves it to the file.
        materials: The regions that the case gives a material, by name or number.
        strict: Whether to refuse a file in which more than the solid elements carries load.
    """
    with explained(path):
        raw = _read(path, region_data, materials)
        if len(raw.planes) > 1 and plane is None:
            raise InputError(
                "it has both plane stress and plane strain elements, but a cell has one kind. "
                'Choose it with cell.plane = "stress" or "strain"'
            )
        mesh = validated(raw, lattice, scale, merge_nodes, strict)
        return replace(mesh, plane=min(raw.planes, default=None))


def read_solids(
    path: Path,
    lattice: Sequence[Sequence[float]] | None,
    scale: float,
    mesh_size: float | None,
    order: int,
    unit: str | None = None,
    materials: Collection[str] = (),
) -> CellMesh:
    """The unit cell in a STEP file, meshed with simplices of some order."""
    with explained(path):
        mesh = validated(read_step(path, lattice, mesh_size, order, unit), lattice, scale, False)
    # The case's only material is that of all solids, unless it names just one of them.
    if len(materials) == 1 and not {*mesh.labels.values(), *map(str, mesh.labels)} & {*materials}:
        mesh = replace(mesh, regions=np.ones_like(mesh.regions), names={1: min(materials)})
    return untangled(mesh)


@contextmanager
def explained(path: Path) -> Iterator[None]:
    """Name a file in whatever goes wrong while it is read."""
    try:
        yield
    except InputError as error:
        reason = str(error) + "." * (not str(error).endswith((".", "?")))
        raise InputError(f"The mesh file {path} cannot be used: {reason}") from None


@contextmanager
def parsing() -> Iterator[None]:
    """Put any error of a library down to a bad file, on which they raise errors of every kind."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        detail = f"{type(error).__name__}: {error}".rstrip(": ")
        raise InputError(
            f"it is truncated, damaged or in another format ({detail:.200}). Save it again"
        ) from None


def _read(path: Path, region_data: str | None, materials: Collection[str]) -> RawMesh:
    readers: dict[str, Callable[[Path], RawMesh]] = {
        **dict.fromkeys((".msh", ".msh2", ".msh4"), read_msh),
        **dict.fromkeys((".geo", ".geo_unrolled"), read_geo),
        ".inp": lambda path: read_abaqus(path, materials),
        **dict.fromkeys((".mesh", ".meshb"), read_medit),
        **dict.fromkeys((".xdmf", ".xmf"), partial(read_xdmf, region_data=region_data)),
        ".vtu": partial(read_vtu, region_data=region_data),
        ".vtk": partial(read_legacy_vtk, region_data=region_data),
        **dict.fromkeys((".bdf", ".nas", ".nastran", ".fem", ".dat"), read_nastran),
        **dict.fromkeys((".k", ".key", ".dyn"), read_dyna),
        ".mphtxt": read_comsol,
    }
    reader = readers.get(path.suffix.lower())
    if reader is None:
        raise InputError(
            f"its format is not known. Expected one of {', '.join(readers)}; solids in .step, "
            ".stl, .3mf, .obj or .ply; or voxels in .npy, .h5, .mat, .vti, .png, .bmp, .gif or .tif"
        )
    if region_data and not isinstance(reader, partial):
        raise InputError("cell.region_data is for VTK, XDMF and HDF5 files. Leave it out")
    with parsing():
        return reader(path)
