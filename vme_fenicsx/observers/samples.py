"""`gauges.csv` and `lines.csv`: stress, strain and motion at points, at evenly spaced times."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from vme_fenicsx.arrays import AXES, Floats
from vme_fenicsx.engine.equations.equations import Equations
from vme_fenicsx.engine.tiles.body import Body
from vme_fenicsx.engine.tiles.points import Found
from vme_fenicsx.engine.tiles.state import State
from vme_fenicsx.observers.frames import von_mises
from vme_fenicsx.observers.tables import TableWriter

_ROWS_KEPT = 64
# A point's values: u and v with three components each, the stress and the strain with nine, and
# two numbers. These are where each quantity starts, and the letter of its columns.
_QUANTITIES = {
    "displacement": (0, "u"),
    "velocity": (3, "v"),
    "stress": (6, "s"),
    "strain": (15, "e"),
    "von_mises_stress": (24, "mises"),
    "plastic_strain": (25, "ep"),
}
_WIDTH = 26


class Point(NamedTuple):
    """A place to sample, with the file and the name of its columns. It is not found in a void."""

    file: str
    name: str
    found: Found | None
    quantities: Sequence[str]


def _columns(quantity: str, dim: int) -> dict[str, int]:
    """The ends of the names of a quantity's columns, with their places among a point's values."""
    start, letter = _QUANTITIES[quantity]
    if quantity in ("displacement", "velocity"):
        return {f"{letter}{AXES[i]}": start + i for i in range(dim)}
    if quantity not in ("stress", "strain"):
        return {letter: start}
    pairs = [(i, i) for i in range(3 if quantity == "stress" else dim)]
    pairs += [(i, j) for i in range(dim) for j in range(i + 1, dim)]
    return {f"{letter}{AXES[i]}{AXES[j]}": start + 3 * i + j for i, j in pairs}


class _Own:
    """The points that lie in one body's tiles."""

    def __init__(self, body: Body, points: Sequence[Point]) -> None:
        cell, self._body = body.cell, body
        located = [
            (n, p.found, p.found and body.tiling.local(p.found.tile)) for n, p in enumerate(points)
        ]
        own = [(n, found, tile) for n, found, tile in located if found and tile is not None]
        self.numbers = np.array([n for n, *_ in own], dtype=int)
        self._tiles = np.array([tile for *_, tile in own], dtype=int)
        elements = np.array([found.element for _, found, _ in own], dtype=int)
        nodes = cell.connectivity[elements]
        self._shapes = np.reshape([found.weights for _, found, _ in own], nodes.shape)
        self._positions = body.layout.index(
            self._tiles[:, None, None], nodes[..., None], np.arange(body.dim)
        )
        weights = cell.quadrature_weights[elements]
        self._gradients = np.einsum(
            "pq,pqnj->pnj", weights / weights.sum(1)[:, None], cell.gradients[elements]
        )
        if body.warp is not None:
            F0 = (
                np.eye(body.dim)
                + body.warp[self._tiles[:, None], nodes].swapaxes(1, 2) @ self._gradients
            )
            self._gradients = self._gradients @ np.linalg.inv(F0)
        self._elements = np.argsort(body.order)[elements]
        stressed = [
            bool({*points[n].quantities} - {"displacement", "velocity", "strain"}) for n, *_ in own
        ]
        self._blocks = np.unique(
            self._tiles[np.array(stressed, dtype=bool)] // body.layout.lanes
        ).tolist()

    def values(self, state: State) -> Floats:
        """A row for each point, from a nodal state."""
        body, dim, rows = self._body, self._body.dim, np.zeros((len(self.numbers), _WIDTH))
        for start, array in ((0, state.u), (3, state.v)):
            rows[:, start : start + dim] = np.einsum(
                "pn,pnc->pc", self._shapes, array[self._positions]
            )
        H = np.zeros((len(rows), 3, 3))
        H[:, :dim, :dim] = state.u[self._positions].swapaxes(1, 2) @ self._gradients
        rows[:, 15:24] = (H + H.swapaxes(1, 2) + H.swapaxes(1, 2) @ H).reshape(-1, 9) / 2
        for measures in body.kernel.measures(
            body.layout.own(state.u), body.history(state), self._blocks
        ):
            here = (measures.tiles.start <= self._tiles) & (self._tiles < measures.tiles.stop)
            at = self._tiles[here] - measures.tiles.start, self._elements[here]
            rows[here, 6:15], rows[here, 24] = measures.cauchy[at], von_mises(measures.cauchy[at])
            rows[here, 25] = 0 if measures.plastic_strain is None else measures.plastic_strain[at]
        return rows


class Samples(TableWriter):
    """Writes a row after each step that passes one of `count` evenly spaced times. Collective."""

    name = "samples"

    def __init__(
        self, equations: Equations, body: Body, points: Sequence[Point], count: int, folder: Path
    ) -> None:
        super().__init__(equations.comm, folder)
        self._equations, self._gap = equations, equations.problem.end / count
        self._parts = [_Own(part, points) for part in body.parts]
        self._rest = np.array([[0.0 if point.found else np.nan] * _WIDTH for point in points])
        self._tables: dict[str, dict[str, int]] = {}
        for number, point in enumerate(points):
            for quantity in point.quantities:
                for end, place in _columns(quantity, body.dim).items():
                    self._tables.setdefault(point.file, {})[f"{point.name}.{end}"] = (
                        number * _WIDTH + place
                    )
        self._rows: list[tuple[float, Floats]] = []

    def start(self, state: State) -> None:
        self._open(self._tables)
        self._seen = state.t
        if not self._marks:
            self._keep(state)

    def due(self) -> float:
        return (self._seen // self._gap + 1) * self._gap

    def observe(self, old: State, new: State) -> None:
        self._seen = new.t
        if new.t // self._gap > old.t // self._gap or new.t >= self._equations.problem.end:
            self._keep(new)

    def _keep(self, state: State) -> None:
        values, nodal = self._rest.copy(), self._equations.nodal(state)
        for part in self._parts:
            values[part.numbers] = part.values(nodal)
        self._rows.append((state.t, values.ravel()))
        if len(self._rows) == _ROWS_KEPT:
            self.flush()

    def finish(self, state: State) -> None:
        self.flush()

    def flush(self) -> None:
        rows, self._rows = self._rows, []
        if rows:
            times, values = map(np.array, zip(*rows, strict=True))
            self._equations.comm.Allreduce(MPI.IN_PLACE, values)
            for name, columns in self._tables.items():
                self._files[name].append(np.column_stack([times, values[:, [*columns.values()]]]))
