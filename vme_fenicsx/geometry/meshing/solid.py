"""The cell of the solid in a closed surface."""

import tempfile
from dataclasses import replace
from pathlib import Path

import basix
import numpy as np
from scipy.spatial import KDTree

from vme_fenicsx.arrays import Floats, Ints
from vme_fenicsx.engine.kernels.distance import SignedDistance
from vme_fenicsx.errors import InputError
from vme_fenicsx.geometry.closed_surfaces import as_manifold, from_manifold, nesting
from vme_fenicsx.geometry.elements import components, distinct, facets_of
from vme_fenicsx.geometry.mesh import (
    cell_mesh,
    check_count,
    element_volumes,
    periodic_images,
    untangled,
)
from vme_fenicsx.geometry.meshing import fill_with_gmsh
from vme_fenicsx.geometry.meshing.creases import creases
from vme_fenicsx.geometry.meshing.outlines import with_matched_faces
from vme_fenicsx.geometry.meshing.patches import WALL, Patches
from vme_fenicsx.geometry.readers.msh import open_in_gmsh
from vme_fenicsx.geometry.shapes.parts import with_pores
from vme_fenicsx.model.closed_surface import ClosedSurface
from vme_fenicsx.model.mesh import CellMesh

# The longest edge by default, in thicknesses, and its limits as shares of the tile's shortest side.
# The thickness is twice the volume over the area: that of a sheet, or the radius of a strut.
_USUAL, _FINEST, _COARSEST = 1.3, 1 / 14, 1 / 4
# As shares of the thickness: how far a straight edge may stray from a wall, and by how much the
# outlines of two opposite faces may differ.
_TOLERANCE, _SLIVER = 0.04, 0.25
# Edges at a refined crease have this share of their size, and grow by this share of their distance.
_AT_CREASE, _GROWTH = 0.2, 0.6
# The factors on the tolerance that are tried in turn, until the triangles can be filled.
_ATTEMPTS = (1.0, 0.5, 0.2)
# A mesh whose volume is off by more than this share does not stand for the solid.
_WRONG = 0.01


def _refined(surface: ClosedSurface, length: float) -> ClosedSurface:
    """The same with no edge much longer than a length."""
    return from_manifold(as_manifold(surface).refine_to_length(length))


def _tetrahedra(surface: ClosedSurface, size: float) -> tuple[Floats, Ints]:
    """The points and the linear tetrahedra that fill a surface, whose triangles stay."""
    own = np.repeat(np.arange(len(surface.triangles)), 3)
    shells = components(len(surface.triangles), own, surface.neighbours.ravel())
    volumes, around = nesting(surface.points, surface.triangles, shells)
    pieces = [
        shell if volumes[shell] > 0 else min(others, key=lambda other: abs(volumes[other]))
        for shell, others in enumerate(around)
    ]
    with tempfile.TemporaryDirectory() as folder:
        job = {"points": surface.points, "triangles": surface.triangles, "shells": shells}
        np.savez(path := Path(folder) / "job.npz", pieces=pieces, size=size, **job)  # type: ignore[arg-type]
        raw = open_in_gmsh(path, fill_with_gmsh.__file__)
    blocks = [block.vertices for block in raw.blocks if block.dim == 3]
    if len(blocks) < len(set(pieces)):
        raise InputError("Gmsh cannot fill its surface with tetrahedra")
    return raw.points, np.vstack(blocks)


def _quadratic(points: Floats, elements: Ints) -> tuple[Floats, Ints]:
    """The same tetrahedra with a node in the middle of each edge."""
    edges = elements[:, basix.topology(basix.CellType.tetrahedron)[1]].reshape(-1, 2)
    first, which, _ = distinct(edges)
    middles = len(points) + which.reshape(-1, 6)
    return np.vstack([points, points[edges[first]].mean(axis=1)]), np.hstack([elements, middles])


def _on_walls(mesh: CellMesh, walls: SignedDistance, volume: float) -> CellMesh:
    """The mesh with its edges curved to the walls, and then those moved to give it a volume."""
    (pores,), xi = mesh.facets.values(), mesh.points @ np.linalg.inv(mesh.lattice)
    nodes = np.unique(pores)
    if mesh.order == 2:
        edges = mesh.elements[:, basix.topology(basix.CellType.tetrahedron)[1]].reshape(-1, 2)
        which = distinct(np.vstack([edges, facets_of(pores, "triangle")]))[1]
        on_wall = np.isin(which[: len(edges)], which[len(edges) :])
        nodes = np.unique(mesh.elements[:, 4:].ravel()[on_wall])
    free, images = np.abs(xi[nodes] - np.round(xi[nodes])) > 1e-9, periodic_images(xi[nodes], 1e-8)

    def allowed(moves: Floats) -> Floats:
        """Nodes stay on the tile's faces, and move as their copies do."""
        sums = np.zeros_like(moves)
        np.add.at(sums, images, (moves @ np.linalg.inv(mesh.lattice) * free) @ mesh.lattice)
        return sums[images] / np.bincount(images)[images, None]

    def moved(mesh: CellMesh, moves: Floats) -> CellMesh:
        points = mesh.points.copy()
        points[nodes] += moves
        return replace(mesh, points=points)

    for _ in range(6):
        distances, normals = walls(mesh.points[nodes])
        mesh = moved(mesh, allowed(-distances[:, None] * normals))
    mesh, trial = untangled(mesh), 1e-6 * np.abs(mesh.lattice).max() * allowed(normals)
    now, then = (element_volumes(own).sum() for own in (mesh, moved(mesh, trial)))
    if abs(now / volume - 1) < 1e-4 or then == now:
        return mesh
    return untangled(moved(mesh, trial * (volume - now) / (then - now)))


class SolidMesher:
    """Meshes a solid that lies in the tile which a lattice spans from the origin.

    Opposite faces get the same mesh, unless their material differs by more than a sliver.

    Args:
        volume: The solid's, if it is known better than the surface has it.

    Attributes:
        has_creases: Whether the walls have re-entrant edges.
    """

    def __init__(
        self,
        surface: ClosedSurface,
        lattice: Floats,
        mesh_size: float | None,
        order: int,
        volume: float | None = None,
    ) -> None:
        self._unit = unit = float(np.linalg.norm(lattice, axis=1).min())
        self._order, self._volume = order, (volume or surface.volume) / unit**3
        surface, self._lattice = surface.moved(scale=1 / unit), lattice / unit
        area = float(np.linalg.norm(surface.areas, axis=1).sum())
        self._thickness = thickness = 2 * surface.volume / area
        usual = float(np.clip(_USUAL * thickness, _FINEST, _COARSEST)) * order / 2
        self._size = size = mesh_size / unit if mesh_size else usual
        self._tolerance = _TOLERANCE * thickness * min(size / usual, 1) * (order / 2) ** 2
        small = f"cell.mesh_size, in the units of a tile {unit:g} wide, is too small"
        count = 10 * surface.volume / size**3 + 4 * area / size**2
        check_count(count, small if mesh_size else "it is too fine for one unit cell")
        self._fine = fine = Patches.of(_refined(surface, size / 4), self._lattice)
        self._walls = SignedDistance(fine.walls) if (fine.patch == WALL).any() else None
        self._creases = KDTree(creases(fine))
        self.has_creases = bool(self._creases.n)

    def mesh(self, scale: float, refine_creases: bool = False) -> CellMesh:
        """The cell, with its lengths multiplied by a scale."""
        for factor in _ATTEMPTS:
            try:
                mesh = self._filled(self._surface(factor * self._tolerance, refine_creases))
            except InputError as error:
                reason = str(error).rstrip(".")
            else:
                scale *= self._unit
                return replace(mesh, points=mesh.points * scale, lattice=mesh.lattice * scale)
        size = self._size * self._unit
        raise InputError(f"{reason}. Lower cell.mesh_size from {size:.3g}, or simplify the shape")

    def _surface(self, tolerance: float, refine_creases: bool) -> ClosedSurface:
        """The triangles of the mesh. The outlines are matched once they are of moderate size."""
        size = self._size

        def grading(points: Floats) -> Floats:
            distances = self._creases.query(points, distance_upper_bound=size / _GROWTH)[0]
            return np.minimum((_AT_CREASE if refine_creases else 1) + _GROWTH * distances / size, 1)

        patches = self._fine.coarsened(self._walls, size / 2, tolerance / 4, grading)
        for axis in range(3):
            patches = with_matched_faces(patches, axis, _SLIVER * self._thickness)
        surface = patches.coarsened(self._walls, size, tolerance, grading).surface
        if SignedDistance(surface).crossing(1e-6 * size) is not None:
            raise InputError("its walls come so near each other that the elements would overlap")
        return surface

    def _filled(self, surface: ClosedSurface) -> CellMesh:
        (points, elements), lattice = _tetrahedra(surface, self._size), self._lattice
        if self._order == 2:
            points, elements = _quadratic(points, elements)
        regions, names = np.zeros(len(elements), dtype=int), {0: "solid"}
        mesh = cell_mesh(points, elements, "tetrahedron", regions, names=names, lattice=lattice)
        # The solid keeps its place in the tile, even if it does not reach the lower faces.
        corner = (points @ np.linalg.inv(lattice)).min(axis=0)
        mesh = with_pores(replace(mesh, points=mesh.points + (corner * (corner > 1e-9)) @ lattice))
        if self._walls and mesh.facets:
            mesh = _on_walls(mesh, self._walls, self._volume)
        if abs(element_volumes(mesh).sum() / self._volume - 1) > _WRONG:
            raise InputError("it has details that the elements cannot follow")
        return mesh
