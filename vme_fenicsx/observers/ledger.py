"""The energy balance, and the faults that it shows."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from vme_fenicsx.engine.equations.equations import Equations
from vme_fenicsx.engine.stepping.diagnosis import most_strained, unsound
from vme_fenicsx.engine.stepping.observer import Sampler, Snapshot
from vme_fenicsx.engine.terms.contact.penalty import has_touched
from vme_fenicsx.engine.tiles.body import Body
from vme_fenicsx.engine.tiles.state import WORKS, State
from vme_fenicsx.errors import SimulationError
from vme_fenicsx.observers.tables import TableWriter

_NAME = "energy.csv"
_KEPT = ("loss", "scale", "_initial", "_gained", "_springs", "_strain", "_residue")
_COLUMNS = ["t", "kinetic", "strain", *WORKS[:2], "contact", *WORKS[2:]]


class Ledger(Sampler, TableWriter):
    """The observer that writes `energy.csv`. Collective.

    Attributes:
        loss: The energy that was put in but is neither in the body nor dissipated.
        scale: The most energy that had been put in at any time.
    """

    name = "ledger"

    def __init__(self, equations: Equations, body: Body, folder: Path) -> None:
        Sampler.__init__(self, equations.problem.end)
        TableWriter.__init__(self, equations.comm, folder)
        self._equations = equations
        self.loss = self.scale = 0.0
        self._initial = self._gained = self._springs = self._strain = self._residue = 0.0
        self._columns = len(_COLUMNS)  # A table that an earlier release began has fewer.
        self._rows: list[list[float]] = []
        # Round-off in the strain energy, below which no growth means anything.
        self._noise = 1e-14 * sum(
            max(m.longitudinal_modulus for m in p.reference) * p.cell.volume * p.tiling.total
            for p in body.parts
        )

    def snapshot(self, last: bool) -> Snapshot:
        self._residue = self._equations.comm.allreduce(self._residue, op=MPI.MAX)
        kept = {name.lstrip("_"): float(getattr(self, name)) for name in _KEPT}
        return super().snapshot(last) | kept | {"columns": self._columns}

    def restore(self, snapshot: Snapshot, t: float, marks: Mapping[str, Any]) -> None:
        Sampler.restore(self, snapshot, t, marks)
        TableWriter.restore(self, snapshot, t, marks)
        self._columns = snapshot["columns"]
        for name in _KEPT:
            setattr(self, name, snapshot[name.lstrip("_")])

    def held(self, state: State) -> float:
        """The energy in the body, which must be finite."""
        energy = self._equations.comm.allreduce(float(sum(self._equations.energies(state)[:2])))
        if not np.isfinite(energy):
            raise unsound(self._equations, state)
        return energy

    def agrees(self, state: State, energy: float) -> bool:
        """Whether a state holds some energy, but for round-off."""
        return abs(self.held(state) - energy) <= 1e-7 * abs(energy) + self._noise

    def start(self, state: State) -> None:
        """Create the file, or cut it back to a checkpoint."""
        self._open({_NAME: _COLUMNS[1:]})
        if not self._marks:
            self.finish(state)

    def finish(self, state: State) -> None:
        """Write the rows that are kept, and the last one."""
        try:
            self.see(state)
        finally:
            self.flush()

    def flush(self) -> None:
        rows, self._rows = self._rows, []
        if rows:
            self._files[_NAME].append(np.array(rows)[:, : self._columns])

    def look(self, state: State) -> None:
        comm = self._equations.comm
        *held, contact, residue = self._equations.energies(state)
        row = np.array([*held, *state.work[:2], contact, *state.work[2:]])
        comm.Allreduce(MPI.IN_PLACE, row)
        if not np.isfinite(row).all():
            raise unsound(self._equations, state)
        kinetic, strain, external, dissipated = row[:4]
        if self.looked < 0:
            self._initial = kinetic + strain
        self.loss = float(self._initial + external - kinetic - strain - dissipated)
        self.scale = max(self.scale, abs(self._initial + external))
        if has_touched(state):
            self._gained = max(self._gained, -self.loss)
            self._springs, self._strain = (
                max(self._springs, row[4]),
                max(self._strain, strain + dissipated),
            )
        self._residue = max(self._residue, residue)
        self._rows.append([state.t, *row])
        if -self.loss > 4 * self.scale + self._noise:
            self.looked = state.t
            raise SimulationError(
                f"At t = {state.t:.6g} the body holds more than five times the energy that was put "
                f"in, most densely in {most_strained(self._equations, state)}: the run is "
                "unstable. Lower time.cfl or time.step."
            )

    def summary(self) -> dict[str, Any]:
        return {"numerical_loss": self.loss}

    def warnings(self) -> list[str]:
        warnings = []
        if abs(self.loss) > 0.05 * self.scale + self._noise:
            verb = "lost" if self.loss > 0 else "gained"
            share = 100 * abs(self.loss) / max(self.scale, self._noise)
            warnings.append(
                f"The time scheme {verb} {share:.3g} % of the energy: the mesh or the step does "
                "not resolve the motion. Refine the mesh, lower time.cfl, or smooth the load."
            )
        elif self._gained > 0.01 * self.scale + self._noise:
            warnings.append(
                f"After contact began, the energy grew by "
                f"{self._gained / max(self.scale, self._noise):.1%} of what was put in. Shorten "
                "the step (time.cfl)."
            )
        if self._springs > 0.1 * max(self._strain, 0.1 * self.scale) + self._noise:
            warnings.append(
                f"The contact springs held up to {self._springs / self._strain:.0%} of the strain "
                "energy, so the body seems softer than it is. Refine the mesh where it touches."
            )
        if (residue := self._equations.comm.allreduce(self._residue, op=MPI.MAX)) > 1e-5:
            warnings.append(
                f"Plane stress was not reached: a stress of {residue:.2g} times the modulus "
                "remained across the thickness. The strain is too large for this material."
            )
        return warnings
