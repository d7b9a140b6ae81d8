"""The watch for regions of `linear-elastic` that turn too far for it."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from mpi4py import MPI

from vme_fenicsx.arrays import Floats
from vme_fenicsx.engine.stepping.observer import Sampler, Snapshot
from vme_fenicsx.engine.tiles.body import Body
from vme_fenicsx.engine.tiles.state import State
from vme_fenicsx.errors import SimulationError

# Angles in radians. A cantilever whose tip turns by the first deflects 2 % too far. Beyond it the
# work stops if the strain θ² / 2 that the material leaves out is the largest of all, as in any
# slender body, and otherwise warns. Beyond the second it always stops.
_SMALL, _LARGEST = 0.2, 0.75
# It measures so many elements of the whole body, or if that is more, so many of each tile.
_ELEMENTS, _ELEMENTS_A_TILE = 4096, 16
# It takes only one in so many of a sampler's looks.
_EVERY = 4
_REMEDY = "Use model = 'st-venant-kirchhoff', which has the same constants, or lower the load."


class RotationWatch(Sampler):
    """Stops the work at a large rotation. Collective.

    Args:
        nodal: Gives a state whose displacement is a nodal array.
    """

    name = "rotation"

    def __init__(
        self, body: Body, end: float = 1.0, nodal: Callable[[State], State] = lambda state: state
    ) -> None:
        super().__init__(_EVERY * end)
        self._body, self._nodal, self._largest = body, nodal, 0.0

    @functools.cached_property
    def _needed(self) -> bool:
        body = self._body
        linear = any(m.law.linear for part in body.parts for kind in part.kinds for m in kind)
        return body.dim > 1 and body.comm.allreduce(linear, op=MPI.LOR)

    def _measure(self, part: Body, u: Floats) -> tuple[float, float]:
        """The largest rotation and strain of the linear elements of this rank's tiles."""
        cell, layout = part.cell, part.layout
        linear = np.reshape([[m.law.linear for m in k] for k in part.kinds], (-1, len(cell.labels)))
        count = max(_ELEMENTS_A_TILE, _ELEMENTS // max(part.tiling.total, 1))
        angle = strain = 0.0
        for region in np.flatnonzero(linear.any(axis=0)):
            elements = np.flatnonzero(cell.region == region)
            elements = elements[:: -(-len(elements) // count) or 1]
            weights = cell.gradients[elements].mean(axis=1).swapaxes(1, 2)
            values = layout.shaped(u)[:, cell.connectivity[elements]]
            H = weights @ values.reshape(*values.shape[:3], -1)
            H = np.moveaxis(H.reshape(*H.shape[:3], part.dim, layout.lanes), -1, 1)
            H = H.reshape(-1, *H.shape[2:])[: layout.tiles]
            if part.geometry:  # Here the axis comes before the component.
                offsets = part.geometry.offsets[:, cell.connectivity[elements]]
                H = np.linalg.solve(np.eye(part.dim) + weights @ offsets, H)
            if part.living is not None:
                H = H * part.living[:, elements, None, None]
            H = H[np.flatnonzero(linear[part.kind_of_tile, region])]
            skew = (H - H.swapaxes(2, 3)) / 2
            angle = max(angle, np.sqrt((skew**2).sum(axis=(2, 3)).max(initial=0) / 2))
            strain = max(strain, np.abs(H - skew).max(initial=0))
        return angle, strain

    def check(self, u: Floats, where: str) -> None:
        """Judge a nodal array of displacements. `where` says at which time or load."""
        if not self._needed:
            return
        own = np.max([self._measure(part, u) for part in self._body.parts], axis=0)
        angle, strain = np.max(self._body.comm.allgather(own), axis=0).tolist()
        if angle > _LARGEST or (angle > _SMALL and angle**2 / 2 > strain):
            raise SimulationError(
                f"Material of model = 'linear-elastic' has turned by {angle:.2g} radians {where}. "
                f"That model holds only for small rotations, so it stops here. {_REMEDY}"
            )
        self._largest = max(self._largest, angle)

    def look(self, state: State) -> None:
        if self._needed:
            self.check(self._nodal(state).u, f"at t = {state.t:.6g}")

    def snapshot(self, last: bool) -> Snapshot:
        return super().snapshot(last) | {"largest": self._largest}

    def restore(self, snapshot: Snapshot, t: float, marks: Mapping[str, Any]) -> None:
        super().restore(snapshot, t, marks)
        self._largest = snapshot["largest"]

    def warnings(self) -> list[str]:
        if self._largest <= _SMALL:
            return []
        return [
            f"Material of model = 'linear-elastic' has turned by up to {self._largest:.2g} "
            f"radians, and that model holds only for small rotations. {_REMEDY}"
        ]
