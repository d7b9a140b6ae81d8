"""The energy ledger, and the faults that it shows."""

from pathlib import Path

import numpy as np
from mpi4py import MPI

from vme_fenicsx.errors import SimulationError
from vme_fenicsx.results.files import CsvFile
from vme_fenicsx.scales.model import Model
from vme_fenicsx.scales.state import State

_ROWS = 160
_COLUMNS = ("t", "kinetic", "strain", "external", "dissipated")


class Ledger:
    """The observer that writes `energy.csv`. Collective.

    Attributes:
        loss: The energy that was put in but is neither in the body nor dissipated.
        scale: The most energy that had been put in at any time.
    """

    def __init__(self, model: Model, folder: Path) -> None:
        self._model, self._folder = model, folder
        self.loss = self.scale = 0.0
        self._last = -np.inf
        self._residue = 0.0
        # Round-off in the strain energy, below which no growth means anything.
        body = model.body
        stiffest = max(material.longitudinal_modulus for material in body.reference)
        self._noise = 1e-14 * stiffest * body.cell.volume * body.tiling.total

    def start(self, state: State) -> None:
        """Create the file."""
        self._file = CsvFile(self._model.comm, self._folder / "energy.csv", _COLUMNS)
        self._write(state)

    def observe(self, old: State, new: State) -> None:
        """Write a row if waiting for another step would leave too long a gap."""
        if 2 * new.t - old.t - self._last > self._model.problem.end / _ROWS:
            self._write(new)
            if not -self.loss <= 4 * self.scale + self._noise:
                raise SimulationError(
                    f"At t = {new.t:.6g} the body holds more than five times the energy that was "
                    "put in: the run is unstable. Lower time.cfl or time.step."
                )

    def finish(self, state: State) -> None:
        """Write the last row."""
        if state.t > self._last:
            self._write(state)

    def _write(self, state: State) -> None:
        comm = self._model.comm
        self._model.review(state)
        *held, residue = self._model.energies(state)
        row = np.array([*held, *state.work])
        comm.Allreduce(MPI.IN_PLACE, row)
        kinetic, strain, external, dissipated = row
        if self._last < 0:
            self._initial = kinetic + strain
        self.loss = float(self._initial + external - kinetic - strain - dissipated)
        self.scale = max(self.scale, abs(self._initial + external))
        self._residue = max(self._residue, residue)
        self._last = state.t
        self._file.append(np.array([[state.t, *row]]))

    def warnings(self) -> list[str]:
        """What the ledger shows to be doubtful."""
        warnings = []
        if abs(self.loss) > 0.05 * self.scale + self._noise:
            verb = "lost" if self.loss > 0 else "gained"
            share = 100 * abs(self.loss) / max(self.scale, self._noise)
            warnings.append(
                f"The time scheme {verb} {share:.3g} % of the energy: the mesh or the step does "
                "not resolve the motion."
            )
        if (residue := self._model.comm.allreduce(self._residue, op=MPI.MAX)) > 1e-5:
            warnings.append(
                f"Plane stress was not reached: a stress of {residue:.2g} times the modulus "
                "remained across the thickness. The strain is too large for this material."
            )
        return warnings
