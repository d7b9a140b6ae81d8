"""The class `Simulation`: a run that its caller steps."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np
from mpi4py import MPI

from vme_fenicsx.arrays import Floats
from vme_fenicsx.case.held import HeldFolder
from vme_fenicsx.case.load import CaseSource, load_case
from vme_fenicsx.engine.gpu.choice import Gpu, choose
from vme_fenicsx.engine.stepping.driver import Driver
from vme_fenicsx.engine.stepping.observer import Observer
from vme_fenicsx.engine.tiles.levels import Levels
from vme_fenicsx.engine.tiles.state import State
from vme_fenicsx.errors import InputError, SimulationError, naming
from vme_fenicsx.parallel import abort_on_bug, on_root, one_thread, together
from vme_fenicsx.storage import files
from vme_fenicsx.storage.result import Result
from vme_fenicsx.studies.run.functions import FrameMesh
from vme_fenicsx.studies.run.job import Job, NewLevels, Restart
from vme_fenicsx.studies.run.source import open_source

if TYPE_CHECKING:
    import pyvista


class _Reached(Exception):
    """Ends the steps once they have passed the time that was asked for."""


class _Mark(Observer):
    """Has the driver return with the step that passes a time, and keeps the state before it."""

    name = "mark"

    def __init__(self) -> None:
        self.t = 0.0
        self.old: State | None = None

    def due(self) -> float:
        return self.t

    def observe(self, old: State, new: State) -> None:
        self.old = old


class _SteppedJob(Job):
    """It takes the steps that a run would, and writes no checkpoint."""

    mark: _Mark
    # The driver whose observers have been started.
    _started: Driver | None = None

    def begin(self) -> None:
        self._begin()

    def _interrupt(self, last: bool) -> None:
        if self.driver.state.t >= self.mark.t:
            raise _Reached
        self._check_model()

    def reach(self, t: float) -> None:
        """Step until the last step holds a time."""
        self.mark.t = t
        while self._started is not self.driver or self.driver.state.t < t:
            levels: Levels | None = None
            going_on, self._started = self._started is self.driver, self.driver
            try:
                self.driver.run([*self.parts.observers, self.mark], self._interrupt, going_on)
            except _Reached:
                pass
            except NewLevels as change:
                levels = change.args[0]
            except SimulationError:
                self._review(failed=True)
                raise
            else:
                self._review(failed=False)
                return
            if levels is not None:
                self._regroup(levels)

    def state_at(self, t: float) -> State:
        """That at a time within the last step."""
        old, new = self.mark.old, self.driver.state
        return new if old is None or t >= new.t else self.equations.between(old, new, t)


class Simulation:
    """A run that the caller steps. Every rank of `comm` must make the same calls.

    It takes the steps of `run`, and interpolates within the last one.

    Args:
        device: As for `run`.

    Attributes:
        t, end: The time that has been reached, and `time.end`.

    Raises:
        InputError: The case cannot be run.
    """

    def __init__(
        self, case: CaseSource, *, device: str | Gpu = "auto", comm: MPI.Intracomm = MPI.COMM_WORLD
    ) -> None:
        self._comm, self._held, self._failure = comm, HeldFolder(), ""
        self._folder, self._gpu = comm.bcast(self._held.path), choose(device, comm)
        self._mesh: FrameMesh | None = None
        self._frame: pyvista.UnstructuredGrid | None = None
        self.t = 0.0
        with self._working(), naming(case):
            with together(comm):
                self._case = load_case(case, {"output.frames": 0})
            self._source = open_source(self._case, "run", comm)
            self._start({})
        self.end: float = self._job.equations.problem.end

    def __repr__(self) -> str:
        return f"Simulation at t = {self.t:g} of {self.end:g}"

    @contextmanager
    def _working(self) -> Iterator[None]:
        with abort_on_bug(self._comm), one_thread():
            yield

    def _start(self, chosen: dict[str, Any]) -> None:
        model, begun = self._source.model(chosen, None), time.perf_counter()
        self._job = _SteppedJob(model, self._folder, None, True, self._comm, None, begun, self._gpu)
        self._job.mark = _Mark()
        self._job.begin()
        self._job.reach(0.0)

    def advance(self, t: float) -> None:
        """Go on to a time.

        Where `run` would start again with a viscosity or an imperfection, so does this.

        Raises:
            InputError: The time is before `t`, or after `end`.
            SimulationError: The run failed.
        """
        slack = 1e-12 * self.end
        if not self.t - slack <= t <= self.end + slack:
            raise InputError(
                f"advance: expected a time from {self.t:g} to time.end = {self.end:g}, found {t:g}."
            )
        if self._failure:
            raise SimulationError(self._failure)
        t, self._frame = (
            self.end if math.isclose(t, self.end, rel_tol=1e-12) else max(t, self.t),
            None,
        )
        with self._working():
            while True:
                try:
                    self._job.reach(t)
                    break
                except Restart as restart:
                    self._start(restart.chosen)
                except SimulationError as error:
                    self._failure, self.t = str(error), self._job.driver.state.t
                    raise
        self.t = float(t)

    @property
    def warnings(self) -> list[str]:
        """What `run` would warn of so far."""
        return self._job.warnings + self._job.found_warnings()

    @property
    def probes(self) -> dict[str, Floats]:
        """The columns of `probes.csv` by name. The rows end at `t`."""
        self._job.parts.flush()
        table = on_root(self._comm, lambda: files.read_csv(self._folder / "probes.csv"))
        times = table["t"]
        at = np.r_[times[times < self.t], [self.t] * bool(times[-1] >= self.t)]
        return {name: np.asarray(np.interp(at, times, own)) for name, own in table.items()} | {
            "t": at
        }

    def frame(self) -> "pyvista.UnstructuredGrid":
        """The fields at `t`, on undeformed points."""
        if self._frame is None:
            with self._working():
                self._job.parts.frames.write_alone(self._job.state_at(self.t))
                self._frame = on_root(self._comm, lambda: Result(self._folder).frame(-1))
        return self._frame.copy()

    def function(self, name: str) -> Any:
        """An array of `frame`, such as "displacement", as a dolfinx function on the whole body."""
        grid = self.frame()
        if self._mesh is None or self._mesh.size != grid.n_cells:
            self._mesh = FrameMesh(grid, self._job.setup.body.dim, self._comm)
        return self._mesh.function(grid, name)
