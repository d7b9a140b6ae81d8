"""What a run tells of its rigid bodies: their shapes, peak accelerations and HIC."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from vme_fenicsx.arrays import Floats
from vme_fenicsx.disk import replacing
from vme_fenicsx.engine.kernels.library import Struct
from vme_fenicsx.engine.kernels.vectors import Rows, Sparse, Weight
from vme_fenicsx.engine.stepping.observer import Observer, Snapshot
from vme_fenicsx.engine.terms.contact.rigid import MOTION
from vme_fenicsx.engine.terms.contact.rigid_motion import V
from vme_fenicsx.engine.terms.contact.rigid_turning import ROTATION, SPIN, WIDTH
from vme_fenicsx.engine.tiles.state import State
from vme_fenicsx.model.closed_surface import ClosedSurface
from vme_fenicsx.model.problem import Problem
from vme_fenicsx.parallel import on_root

# The longest window of HIC₁₅, in seconds.
_WINDOW = 0.015
# A window may start or end wherever the time has grown by this share of the longest window, or the
# integral of the acceleration by this share of itself.
_GRAIN = 2e-3
# A step that is cut to this share of the one before it shows only round-off.
_SLIVER = 1e-6
# Pictures of a meshed body have about so many triangles along its longest side.
_DRAWN = 100


class HeadInjury:
    """The largest (t₂ - t₁) ā^2.5, where ā is the mean acceleration in g over at most 15 ms.

    Attributes:
        recent: Rows of a time and the integral of the acceleration until then, where a window
            may yet start. The last row is the latest, even if no window may start there.
    """

    def __init__(self) -> None:
        self.largest, self.recent = 0.0, np.zeros((1, 2))

    def add(self, times: Floats, gains: Floats) -> None:
        """Take some further times, each with the integral of the acceleration since the last."""
        sums = np.cumsum([self.recent[-1, 1], *gains])[1:]
        rows = np.vstack([self.recent, np.column_stack([times, sums])])
        marks = np.column_stack([rows[:, 0] / _WINDOW, np.log(rows[:, 1] + 1e-300)]) // _GRAIN
        rows = rows[np.append(np.diff(marks, axis=0).any(axis=1), True)]
        for last in range(max(len(self.recent) - 1, 1), len(rows) - 1):
            self.largest = max(self.largest, self._ending(rows[: last + 1]))
        self.recent = rows[max(np.searchsorted(rows[:, 0], rows[-1, 0] - _WINDOW) - 1, 0) :]

    @staticmethod
    def _ending(rows: Floats) -> float:
        """The largest value of the windows that end with the last of some rows."""
        spans, gains = (rows[-1] - rows[np.searchsorted(rows[:, 0], rows[-1, 0] - _WINDOW) : -1]).T
        longest = rows[-1, 1] - np.interp(rows[-1, 0] - _WINDOW, *rows.T)
        return float((gains**2.5 / spans**1.5).max(initial=longest**2.5 / _WINDOW**1.5))

    @property
    def value(self) -> float:
        """The criterion so far."""
        return max(self.largest, self._ending(self.recent))


def _simplified(surface: ClosedSurface) -> Floats:
    """The corners of fewer triangles, from joining the points in each cell of a grid."""
    points = surface.points
    cells = np.floor(points * (_DRAWN / np.ptp(points, axis=0).max()))
    _, first, joined = np.unique(cells, axis=0, return_index=True, return_inverse=True)
    triangles = first[joined.ravel()][surface.triangles]
    return points[triangles[(triangles != np.roll(triangles, 1, axis=1)).all(axis=1)]]


class RigidBodies(Observer):
    """Follows the velocities of the free bodies through every step. Collective.

    Args:
        gravity: The unit of acceleration of the head injury criterion, if that is wanted.
    """

    name = "rigid"

    def __init__(
        self, comm: MPI.Intracomm, problem: Problem, gravity: float | None, folder: Path
    ) -> None:
        self._comm, self._bodies, self._gravity, self._folder = comm, problem.rigid, gravity, folder
        self._free = [n for n, r in enumerate(problem.rigid) if r.mass or r.inertia is not None]
        free, dim = np.array(self._free, dtype=int)[:, None], len(problem.rigid[0].centre)
        # A row has three components of the velocity and three of the spin, for each free body.
        self._row, self._rows = np.zeros(6 * len(free)), Rows(6 * len(free))
        places, speeds = np.arange(len(self._row)).reshape(-1, 6), V * len(self._bodies) + free
        sources = {MOTION: (speeds * dim + np.arange(dim), places[:, :dim])}
        if any(rigid.turns for rigid in problem.rigid):
            sources[ROTATION] = free * WIDTH + np.arange(WIDTH)[SPIN], places[:, 3:]
        self._copies = {n: Sparse.copying(a.ravel(), b.ravel()) for n, (a, b) in sources.items()}
        self._peaks, self._injuries = np.zeros((len(free), 2)), [HeadInjury() for _ in free]
        self._last, self._step = np.zeros((0, 1 + len(self._row))), 0.0

    def start(self, state: State) -> None:
        self._keep(state, state.t, np.zeros(1))
        self.flush()
        if any(rigid.surface for rigid in self._bodies):
            on_root(self._comm, self._write_shapes)

    def _write_shapes(self) -> None:
        shapes = {n: _simplified(r.surface) for n, r in enumerate(self._bodies) if r.surface}
        rows = np.vstack([np.insert(x.reshape(-1, 3), 0, n, axis=1) for n, x in shapes.items()])
        with replacing(self._folder / "rigid.csv") as path:
            np.savetxt(path, rows, "%.6g", ",", header="body,x,y,z", comments="")

    def _keep(self, state: State, t: Weight, stop: Floats) -> None:
        if self._free:
            for name, matrix in self._copies.items():
                matrix.put(state.history[name], self._row)
            self._rows.keep(t, self._row, stop)

    def after_step(self, state: State, control: Struct) -> None:
        self._keep(state, control["t"], control["stop"])

    def observe(self, old: State, new: State) -> None:
        if self._rows.full:
            self.flush()

    def finish(self, state: State) -> None:
        self.flush()

    def flush(self) -> None:
        rows = np.vstack([self._last, self._rows.take()])
        changes, self._last = np.diff(rows, axis=0), rows[-1:]
        steps = np.append(self._step, changes[:, 0])
        real = steps[1:] > _SLIVER * steps[:-1]
        if not real.any():
            return
        gains = np.linalg.norm(changes[real, 1:].reshape(real.sum(), -1, 2, 3), axis=3)
        self._peaks = np.maximum(self._peaks, (gains / changes[real, :1, None]).max(axis=0))
        self._step = float(steps[-1])
        if self._gravity:
            for number, injury in enumerate(self._injuries):
                injury.add(rows[1:, 0][real], gains[:, number, 0] / self._gravity)

    def snapshot(self, last: bool) -> Snapshot:
        self.flush()
        injuries = [(injury.largest, injury.recent.tolist()) for injury in self._injuries]
        return {"peaks": self._peaks.tolist(), "injuries": injuries}

    def restore(self, snapshot: Snapshot, t: float, marks: Mapping[str, Any]) -> None:
        self._peaks = np.reshape(snapshot["peaks"], self._peaks.shape)
        for injury, (largest, recent) in zip(self._injuries, snapshot["injuries"], strict=True):
            injury.largest, injury.recent = largest, np.array(recent)

    def summary(self) -> dict[str, Any]:
        entries: list[dict[str, Any]] = [
            {"name": r.name, "centre": r.centre, "axis": r.axis, "radius": r.radius}
            | ({"meshed": True} if r.surface else {})
            | ({} if r.inertia is None else {"inertia": r.inertia.tolist()})
            for r in self._bodies
        ]
        for number, peaks, injury in zip(self._free, self._peaks, self._injuries, strict=True):
            entries[number]["peak_acceleration"] = float(peaks[0])
            entries[number]["peak_angular_acceleration"] = float(peaks[1])
            entries[number] |= {"hic15": injury.value} if self._gravity else {}
        return {"rigid": {entry["name"]: entry for entry in entries}}
