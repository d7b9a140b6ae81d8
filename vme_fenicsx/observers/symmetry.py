"""The watch for a perfect porous lattice that is compressed far enough to buckle."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from mpi4py import MPI

from vme_fenicsx.arrays import Floats
from vme_fenicsx.domain.body import Body
from vme_fenicsx.domain.state import State
from vme_fenicsx.spaces.reduced.kinematics import mean_gradient
from vme_fenicsx.stepping.observer import Sampler, Snapshot

# The least share of voids that counts, and the shortening of the whole body and of one tile.
_POROUS, _WHOLE, _LOCAL = 0.25, 0.04, 0.15
_EVERY = 5


def _porous(body: Body) -> list[Body]:
    return [p for p in body.parts if 1 - p.cell.weights.sum() / p.cell.volume > _POROUS]


def _count(parts: list[Body]) -> int:
    return sum(p.tiling.with_sleepers if p.tiling.sleeps else p.tiling.total for p in parts)


def may_buckle(body: Body) -> bool:
    """Whether a body has a perfect, porous lattice."""
    return body.dim > 1 and body.offsets is None and _count(_porous(body)) > 1


def _mean_deformation(body: Body, weights: Floats, u: Floats) -> Floats:
    """F in each of a body's tiles."""
    layout, dim = body.layout, body.dim
    gradients = weights @ layout.own(u).reshape(layout.blocks, layout.nodes, dim * layout.lanes)
    gradients = gradients.reshape(-1, dim, dim, layout.lanes).transpose(0, 3, 2, 1)
    return gradients.reshape(-1, dim, dim)[: layout.tiles] + np.eye(dim)


class SymmetryWatch(Sampler):
    """Measures the shortening of the full tiles. All others count as at rest."""

    name = "symmetry"

    def __init__(self, body: Body, end: float, preloaded: bool) -> None:
        super().__init__(_EVERY * end)
        self._body, self._since = body, 0.0
        # A preload follows the stable branch, so only the shortening beyond it counts.
        self._start: list[float] = [] if preloaded else [0.0, 0.0]
        porous = _porous(body)
        self._parts = [(part, mean_gradient(part.cell)) for part in porous]
        self._tiles = _count(porous)

    def look(self, state: State) -> None:
        body, total = self._body, self._tiles
        F = np.concatenate([_mean_deformation(*pair, state.u) for pair in self._parts])
        stretches = np.sqrt(np.abs(np.linalg.eigvalsh(np.nan_to_num(F.swapaxes(1, 2) @ F))[:, 0]))
        local = body.comm.allreduce(1 - stretches.min(initial=1), op=MPI.MAX)
        identity = np.eye(body.dim)
        C = identity + body.comm.allreduce((F.swapaxes(1, 2) @ F - identity).sum(axis=0)) / total
        whole = 1 - np.sqrt(abs(np.linalg.eigvalsh(np.nan_to_num(C))[0]))
        self._start = self._start or [float(whole), float(local)]
        if not self._since and (np.subtract([whole, local], self._start) > [_WHOLE, _LOCAL]).any():
            self._since = state.t

    def snapshot(self, last: bool) -> Snapshot:
        return super().snapshot(last) | {"since": self._since, "start": self._start}

    def restore(self, snapshot: Snapshot, t: float, marks: Mapping[str, Any]) -> None:
        super().restore(snapshot, t, marks)
        self._since = snapshot["since"]
        self._start = list(snapshot.get("start", self._start))

    def warnings(self) -> list[str]:
        if not self._since:
            return []
        return [
            f"By t = {self._since:.3g} this porous lattice is strongly compressed, and it has no "
            "imperfection. A perfect lattice stays symmetric past its buckling load, so it bears "
            "too much and absorbs too much energy. Set imperfection.amplitude = 1e-3."
        ]
