"""The watch for shocks that the mesh cannot carry."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from mpi4py import MPI

from vme_fenicsx.arrays import Bools, Floats
from vme_fenicsx.engine.spaces.bandwidth import highest_excited
from vme_fenicsx.engine.stepping.observer import Sampler, Snapshot
from vme_fenicsx.engine.terms.contact.penalty import has_touched
from vme_fenicsx.engine.tiles.body import Body
from vme_fenicsx.engine.tiles.erosion import has_cracked
from vme_fenicsx.engine.tiles.state import State
from vme_fenicsx.model.problem import Problem

# The measure stays near a tenth or less in resolved pulses, and reaches one in shocks.
_SHARP = 0.25
# A front whose jump in strain is a smaller share of the strain that the run adds is of no account.
_SLIGHT = 0.01
# A front counts once so many looks have found it, which is a twentieth of a run.
_LOOKS = 6


def _crossing_times(body: Body) -> Floats:
    """For each node of the cell, the time in which a wave reaches the next."""
    cell = body.cell
    speeds = np.array([material.wave_speed for material in body.reference])[cell.region]
    times = np.full(cell.nodes, np.inf)
    np.minimum.at(times, cell.connectivity, (cell.spacing / speeds)[:, None])
    return times


class RingingWatch(Sampler):
    """Measures the velocity that a node gains while a wave crosses to the next node.

    A front is too sharp if that is a large share of the peak velocity, and more than the loads'
    frequencies explain. It is a shock if it can steepen itself within the run. States are nodal.
    """

    name = "ringing"

    def __init__(self, body: Body, problem: Problem) -> None:
        super().__init__(problem.end)
        self._body, self._problem = body, problem
        # What is left of a preload's residual is no front.
        self._noise = 1e-7 * body.wave_speed * problem.preloaded
        self._crossings = [(part, _crossing_times(part)) for part in body.parts]
        self._longest = max(float(times.max()) for _, times in self._crossings)
        self._rate = body.wave_speed / np.linalg.norm(body.tiling.edges, axis=1).max()
        self._rows: list[list[float]] = []
        self._moved = [0.0, 0.0]  # The largest displacement at the start, and so far.

    def look(self, state: State) -> None:
        body, crossings = self._body, self._crossings
        if has_cracked(body, state):  # So would the fronts that cracks send out.
            return
        if has_touched(state):
            # Nodes that strike a surface would count as fronts. A lattice is mostly such nodes.
            if body.map or body.solid_share < 1 - 1e-9 or body.slots:
                return
            inside = np.arange(body.cell.nodes) >= body.cell.interface_nodes
            crossings = [(body, crossings[0][1] * inside)]
        gain = max(p.kernel.peak(p.layout.own(state.a), times) for p, times in crossings)
        row = np.array([gain, body.peak(state.v), body.peak(state.u)])
        body.comm.Allreduce(MPI.IN_PLACE, row, op=MPI.MAX)
        gain, speed, displacement = row.tolist()
        self._rows.append([state.t, gain, speed])
        self._moved = [
            self._moved[0] if state.t else displacement,
            max(self._moved[1], displacement),
        ]

    def snapshot(self, last: bool) -> Snapshot:
        return super().snapshot(last) | {"rows": self._rows, "moved": self._moved}

    def restore(self, snapshot: Snapshot, t: float, marks: Mapping[str, Any]) -> None:
        super().restore(snapshot, t, marks)
        self._rows, self._moved = list(snapshot["rows"]), snapshot["moved"]

    def _sharp(self) -> tuple[Floats, Floats]:
        """The times and the gains of the looks that found a front sharper than mesh and loads."""
        times, gains, speeds = np.reshape(self._rows, (-1, 3)).T
        first, farthest = self._moved
        slight = _SLIGHT * self._rate * (farthest - (1 - 1e-4) * first)
        limit = max(_SHARP * speeds.max(initial=0), self._noise, slight)
        # A smooth initial strain is out of balance where materials meet. Only fronts that grow
        # sharper than that count.
        if self._problem.displacement:
            limit = max(limit, 1.25 * gains[:_LOOKS].max(initial=0))
        sharp: Bools = (gains > limit) & (limit > 0)
        if sharp.any():
            sharp &= gains > 1.5 * self._highest * self._longest * speeds.max()
        return times[sharp], gains[sharp]

    @cached_property
    def _highest(self) -> float:
        """The highest angular frequency of the loads that are not impacts."""
        body, problem = self._body, self._problem.as_planned()
        loads = tuple(boundary for boundary in problem.boundaries if not boundary.striker)
        problem = replace(problem, boundaries=loads).without_rigid()
        return highest_excited(problem, body.cell, body.reference, body.tiling)

    def missing(self, failed: bool) -> tuple[str, dict[str, Any]] | None:
        times, gains = self._sharp()
        # Any load rises sharply at first, beside the little speed that it has given so far.
        early = times < (0 if failed else 10) * self._longest
        strong = ~early & (gains / self._body.wave_speed * self._problem.end > self._longest)
        if strong.sum() < (1 if failed else _LOOKS):
            return None
        return f"By t = {times[strong][0]:.3g} there is a shock", {"viscosity": {}}

    def warnings(self) -> list[str]:
        """On a front that stayed sharp for a twentieth of the run."""
        times = self._sharp()[0]
        if len(times) <= max(2, len(self._rows) // 20):
            return []
        return [
            f"From t = {times[0]:.3g} a shock or front is sharper than the mesh, and the solution "
            "rings behind it. Smooth the load, or damp that with bulk viscosity ([viscosity])."
        ]
