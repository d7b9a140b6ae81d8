"""The surface of a unit cell, divided into its walls and the tile's faces."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from vme_fenicsx.arrays import Floats, Ints
from vme_fenicsx.engine.kernels import native
from vme_fenicsx.engine.kernels.distance import SignedDistance
from vme_fenicsx.geometry.mesh import periodic_images
from vme_fenicsx.model.closed_surface import ClosedSurface

WALL = 0
# In lattice coordinates: a point this near a face of the tile is moved onto it.
_ON_FACE = 2e-4
# The size and the tolerance reach their values in so many stages, so that the cheapest edges go
# first. Then the triangles even out, while very short edges may go with ever larger errors.
_STAGES, _SLACKS = 6, (1.0, 1.0, 1.0, 1.0, 1.3, 1.6, 2.0, 2.5, 2.5)


def face_patch(axis: int, upper: bool) -> int:
    """The number of the patch on a face of the tile."""
    return 1 + 2 * axis + upper


@dataclass(frozen=True)
class Patches:
    """A closed surface in a tile whose corner is the origin.

    Attributes:
        patch: For each triangle, `WALL` or its `face_patch`.
        matched: The axes across which the two faces have the same outline, vertex for vertex.
    """

    points: Floats
    triangles: Ints
    patch: Ints
    lattice: Floats
    matched: tuple[int, ...] = ()

    @staticmethod
    def of(surface: ClosedSurface, lattice: Floats) -> "Patches":
        """Those of a surface that lies in such a tile."""
        xi = surface.points @ np.linalg.inv(lattice)
        xi = np.where(np.abs(xi - np.round(xi)) < _ON_FACE, np.round(xi), xi)
        patch = np.full(len(surface.triangles), WALL)
        for axis, upper in np.ndindex(3, 2):
            patch[(xi[surface.triangles, axis] == upper).all(axis=1)] = face_patch(
                axis, bool(upper)
            )
        return Patches(xi @ lattice, surface.triangles, patch, lattice)

    @property
    def surface(self) -> ClosedSurface:
        """All triangles."""
        return ClosedSurface(self.points, self.triangles)

    @property
    def walls(self) -> ClosedSurface:
        """The triangles on no face. They are not closed, so only their nearest points are valid."""
        return ClosedSurface(self.points, self.triangles[self.patch == WALL])

    def _copies(self) -> Ints:
        """For each vertex, the next of those that tiling puts in its place."""
        xi, following = self.points @ np.linalg.inv(self.lattice), np.arange(len(self.points))
        free = np.setdiff1d(range(3), self.matched)
        xi[:, free] = 0.25 + xi[:, free] / 2
        outline = np.flatnonzero((np.abs(xi - np.round(xi)) < 1e-9).any(axis=1))
        outline = np.intersect1d(outline, self.triangles)
        images = periodic_images(xi[outline], 1e-9)
        for image in np.flatnonzero(np.bincount(images) > 1):
            group = outline[images == image]
            following[group] = np.roll(group, 1)
        return following

    def _quadrics(self) -> Floats:
        surface, sums = self.surface, np.zeros((len(self.points), 4, 4))
        planes = np.column_stack([surface.areas, -np.vecdot(surface.areas, surface.corners[:, 0])])
        planes /= np.sqrt(np.linalg.norm(surface.areas, axis=1, keepdims=True) + 1e-300)
        np.add.at(sums, self.triangles, (planes[:, :, None] * planes[:, None])[:, None])
        return sums

    def coarsened(
        self,
        walls: SignedDistance | None,
        size: float,
        tolerance: float,
        grading: Callable[[Floats], Floats],
    ) -> "Patches":
        """The same with even triangles. An upper face that is matched gets a copy of the lower.

        Args:
            walls: The distance from the true walls, if there are any.
            size, tolerance: The longest edge, and about the most that a triangle may stray.
            grading: The share of both that holds at each of some points.
        """
        code = "\n".join(map(native.source, ("distance.h", "remesh.c")))
        library, masks = native.load(code, native.lane_count()), np.zeros(len(self.points), int)
        np.bitwise_or.at(masks, self.triangles, 1 << self.patch[:, None])
        kept = ~np.isin(self.patch, [face_patch(axis, True) for axis in self.matched])
        own = replace(self, triangles=self.triangles[kept], patch=self.patch[kept])
        mesh = library.struct(
            "Remesh",
            vertices=len(own.points),
            triangles=len(own.triangles),
            x=own.points.copy(),
            quadric=own._quadrics(),
            corner=own.triangles.copy(),
            first=np.empty(len(own.points), dtype=int),
            next=np.empty(own.triangles.size, dtype=int),
            patch=own.patch,
            patches=masks,
            copy=own._copies(),
            shares=grading(own.points),
            walls=walls and walls.for_library(library),
        )
        library.link_corners(mesh)
        stages = [(share, 1.0) for share in np.geomspace(0.15, 1, _STAGES)]
        for share, slack in [*stages, *((1.0, slack) for slack in _SLACKS)]:
            library.collapse_edges(mesh, share * size, share**2 * tolerance, slack)
            library.flip_edges(mesh, share**2 * tolerance)
            library.even_out(mesh, size)
        library.flip_edges(mesh, tolerance)
        left = mesh.corner[:, 0] >= 0
        return replace(
            own, points=mesh.x, triangles=mesh.corner[left], patch=own.patch[left]
        )._closed()

    def _closed(self) -> "Patches":
        """The same with the upper faces that are matched, and without unused points."""
        corners, patch = [self.points[self.triangles]], [self.patch]
        for axis in self.matched:
            lower = corners[0][self.patch == face_patch(axis, False)]
            corners.append(lower[:, ::-1] + self.lattice[axis])
            patch.append(np.full(len(lower), face_patch(axis, True)))
        x = np.concatenate(corners).reshape(-1, 3)
        images = periodic_images(0.25 + x @ np.linalg.inv(self.lattice) / 2, 1e-10)
        used, triangles = np.unique(images, return_inverse=True)
        return replace(
            self, points=x[used], triangles=triangles.reshape(-1, 3), patch=np.concatenate(patch)
        )
