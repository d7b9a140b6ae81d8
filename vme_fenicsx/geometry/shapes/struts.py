"""The user's own lattice of round struts in three dimensions."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.spatial.distance import pdist

from vme_fenicsx.arrays import Floats
from vme_fenicsx.errors import InputError
from vme_fenicsx.geometry.elements import find_rows, lagrange
from vme_fenicsx.geometry.mesh import check_count, untangled
from vme_fenicsx.geometry.readers.step import mesh_solids
from vme_fenicsx.geometry.shapes.network import centre_lines, joints, near_tile
from vme_fenicsx.geometry.shapes.parts import Part
from vme_fenicsx.model.mesh import CellMesh

# Struts of one radius touch each other tangentially at a joint, which a CAD kernel cannot resolve.
# A ball of so many radii hides those points.
_BALLS = np.linspace(1.15, 1.5, 15)


class StrutLattice:
    """Round struts with a small ball at each joint. Lengths are in units of the tile's width.

    Attributes:
        radii: The least and the greatest that the struts may have.
    """

    def __init__(self, nodes: Any, struts: Sequence[Sequence[int]], sides: Floats) -> None:
        lines = centre_lines(nodes, struts)
        self._sides, self._ends, self._joints = sides, lines * sides, joints(lines)
        self._lengths = np.linalg.norm(self._ends[:, 1] - self._ends[:, 0], axis=1)
        self.radii = 0.005, 0.3 * min(self._lengths.min(), sides.min())

    def density(self, radius: float) -> float:
        """Roughly the solid's share of the tile, since it neglects the joints."""
        return float(math.pi * radius**2 * self._lengths.sum() / self._sides.prod())

    def _balls(self) -> tuple[Floats, Floats]:
        """The balls' centres, and three choices of their radius over the struts', best first.

        Two struts that continue each other need no ball. A ball that ends near the crotch of two
        struts, or near where a strut leaves a face of the tile, would leave a tiny surface.
        """
        along = (self._ends[:, ::-1] - self._ends) / self._lengths[:, None, None]
        balls, sines = [], [np.ones(1), np.abs(along).ravel()]
        for number in np.unique(self._joints):
            meeting = self._joints == number
            if meeting.sum() != 2 or np.abs(along[meeting].sum(axis=0)).max() > 1e-9:
                balls.append(self._ends[meeting][0] % self._sides)
                sines.append(pdist(along[meeting]) / 2)
        crotches = 1 / np.maximum(np.concatenate(sines), 0.1)
        clearances = np.abs(_BALLS[:, None] - crotches).min(axis=1).round(9)
        return np.reshape(balls, (-1, 1, 3)), _BALLS[np.argsort(-clearances, stable=True)[:3]]

    def mesh(self, radius: float, size: float | None, order: int, scale: float) -> CellMesh:
        """The cell, whose width is `scale`."""
        size = size or min(1.3 * radius, 0.125) * order / 2
        volume = self.density(radius) * self._sides.prod()
        check_count(5 * volume / max(size, 1e-9) ** 3, "cell.radius or cell.mesh_size is too small")
        balls, choices = self._balls()
        for attempt, ball in enumerate(choices):
            job = {
                "lattice": np.diag(self._sides).tolist(),
                "size": size,
                "round": 0,
                "radius": radius,
                "struts": near_tile(self._ends, self._sides, radius).tolist(),
                "ball_radius": ball * radius,
                "balls": near_tile(balls, self._sides, ball * radius)[:, 0].tolist(),
                "tilt": [0, 0, 1, 0] if not attempt else [1, 2, 3, 0.7 * attempt],
            }
            try:
                return self._cell(job, order, scale)
            except InputError as error:
                reason = str(error)
        raise InputError(
            f"cell.struts: the lattice cannot be meshed ({reason}). Change cell.radius a little."
        )

    def _cell(self, job: dict[str, Any], order: int, scale: float) -> CellMesh:
        raw, wanted = mesh_solids(job, order), lagrange("tetrahedron", order).points
        solids = [(b.nodes, b.local) for b in raw.blocks if b.dim == 3 and b.local is not None]
        if not solids:
            raise InputError("the struts leave no solid in the tile")
        x = raw.points[np.vstack([nodes[:, find_rows(wanted, local)] for nodes, local in solids])]
        mesh = Part(x, np.ones(len(x), dtype=int)).cell(["solid"], np.diag(self._sides), scale)
        return untangled(mesh)
