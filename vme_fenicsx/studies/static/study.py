"""The function `static`."""

import time
from dataclasses import replace

import numpy as np
from mpi4py import MPI

from vme_fenicsx.analysis.statics.path import NoEquilibrium
from vme_fenicsx.arrays import Floats
from vme_fenicsx.build import limits
from vme_fenicsx.case.load import CaseSource
from vme_fenicsx.case.schema import NO_END, Case
from vme_fenicsx.discretise.structure import (
    Loaded,
    build_structure,
    check_balance,
    explained,
    ignored_keys,
    refuse_moving_masses,
    start_path,
)
from vme_fenicsx.errors import FileFailure, InputError, SimulationError
from vme_fenicsx.expressions.symbolic import Scalar, symbols
from vme_fenicsx.model.inelastic import Plasticity
from vme_fenicsx.parallel import on_root
from vme_fenicsx.storage.files import read_csv
from vme_fenicsx.storage.progress import Saved
from vme_fenicsx.storage.result import Result
from vme_fenicsx.storage.summary import describe_model
from vme_fenicsx.studies.mesh_error import mesh_error
from vme_fenicsx.studies.shapes import Shapes
from vme_fenicsx.studies.static import restart
from vme_fenicsx.studies.static.output import StaticOutput
from vme_fenicsx.studies.workspace import Options, Out, Workspace, conduct

_MOST_INCREMENTS = 100_000
# Without `time.step`, there are at least so many increments.
_FEWEST_INCREMENTS = 20
_MOST_KNOTS = 500
_USED = ["time.end", "time.step", "traction", "pressure", "until", "contact", "initial.preload"]
_USED += ["body.force", "body.acceleration", "output", "rigid"]


def static(
    case: CaseSource,
    out: Out = None,
    *,
    resume: bool = False,
    overwrite: bool = False,
    wall_time: float | None = None,
    pictures: bool = True,
    quiet: bool = False,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> Result:
    """Follow the stable equilibrium as t goes to `time.end`. Every rank of `comm` must call this.

    The result has the tables and frames of a run. Its `summary["critical"]` lists each t at which
    stability was lost, and `mode(index)` gives the mode of each.

    Args:
        case: A case, or its file.
        out: The folder for the results. With None, they are kept in memory.
        resume, overwrite, wall_time, quiet: As for `run`.
        pictures: Whether to draw the result into the folder.

    Raises:
        InputError: The case cannot be used, as when the body has no supports.
        SimulationError: The load is past the limit, surfaces touch, or a linear material turns
            far. The folder holds the results up to then.
        RunStopped: The wall time or a signal stopped the work, which can be resumed.
    """
    options = Options(resume, overwrite, wall_time, pictures, quiet, comm)
    return conduct("static", _work, case, out, options)


def load_range(case: Case) -> tuple[float, float]:
    """The end of the load parameter, and the longest increment."""
    end = case.time.end if case.time and case.time.end != NO_END else 1.0
    longest = (case.time and case.time.step) or end / _FEWEST_INCREMENTS
    if end / longest > _MOST_INCREMENTS:
        raise InputError(
            f"time.step = {longest:g} makes {end / longest:.2g} increments of load, and the limit "
            f"is {_MOST_INCREMENTS:,}. Leave it out: the increments choose themselves."
        )
    for number, table in enumerate(case.boundary):
        if (table.until or end) < end and table.given("displacement", "velocity"):
            raise InputError(
                f"boundary[{number}].until: vme static cannot release a support. Use a traction "
                "that falls to zero, or vme run."
            )
    return end, longest


def _work(workspace: Workspace) -> None:
    workspace.catch_signals()
    refuse_moving_masses(workspace.case, "static")
    end, longest = load_range(workspace.case)
    loaded = build_structure(workspace.case, workspace.comm, end, contact=True)
    workspace.at_exit(loaded.system.close)
    _LoadStepping(workspace, loaded).go(longest)


class _LoadStepping:
    def __init__(self, workspace: Workspace, loaded: Loaded) -> None:
        self._workspace, self._loaded, self._end = workspace, loaded, loaded.loads.problem.end
        self._begun = time.perf_counter()
        self._path = path = start_path(loaded)
        final = loaded.loads.at(self._end)
        if not loaded.system.contact:  # Otherwise it depends on what will touch.
            check_balance(loaded, replace(path.state, t=self._end, load=final))
        self._record = StaticOutput(loaded, workspace.folder)
        self._lowest, setup = 1.0, self._record.setup
        workspace.known = describe_model(setup.equations, setup.body, setup.method.choice)
        if not workspace.saved:
            needed = limits.disk_needed(setup.source, _FEWEST_INCREMENTS)
            on_root(workspace.comm, lambda: limits.check_disk(workspace.folder, needed))

    def _stops(self) -> Floats:
        """The values of t on which an increment must end: frames, and corners of the loads."""
        problem, end = self._loaded.loads.problem, self._end
        frames = np.linspace(0, end, (self._loaded.case.output.frames or 1) + 1)
        tables = [field.table for field, *_ in problem.histories() if field.table]
        corners = [t for table in tables if len(table.times) <= _MOST_KNOTS for t in table.times]
        corners += [boundary.until for boundary in problem.boundaries]
        apart = [t for t in corners if 0 < t < end and np.abs(frames - t).min() > 1e-9 * end]
        return np.union1d(frames, apart)

    def _save(self) -> Saved:
        record, arrays = restart.saved(self._path, self._events, self._lowest)
        return Saved(record | {"record": self._record.snapshot()}, arrays)

    def _start(self) -> None:
        path, workspace, loads = self._path, self._workspace, self._loaded.loads
        if saved := workspace.saved:
            self._lowest = restart.restore(path, loads, saved)
            workspace.say(f"resuming from t = {path.state.t:.6g}")
        elif (first := loads.at(0.0)).change(path.state.load):
            try:
                path.apply(0.0, first)
            except NoEquilibrium as error:
                raise explained(error, "at t = 0") from None
            check_balance(self._loaded, path.state)
        self._record.admit(path.state)
        workspace.begin()
        self._record.start(path.state, saved.record["record"] if saved else None)
        self._note()

    def _note(self) -> None:
        """Keep the state that the files have reached, which is the one to resume from."""
        self._written, self._events = self._path.state, len(self._path.critical)
        self._lowest = min(self._lowest, self._written.internal.lowest_J)

    def _pause(self) -> None:
        t = self._written.t
        self._workspace.pause(f"t = {t:.6g} of {self._end:g}", t / self._end, self._save)

    def go(self, longest: float) -> None:
        """Follow the path to its end, and write the results."""
        path, loaded, say = self._path, self._loaded, self._workspace.say
        say(f"{loaded.system.size:,} unknowns, {self._workspace.comm.size} rank(s)")
        self._start()
        path.pause = self._pause
        try:
            for stop in self._stops().tolist():
                for state in path.follow(loaded.loads.at, stop, longest):
                    check_balance(loaded, state)
                    self._record.add(state, path.control.jumped)
                    for event in path.critical[self._events :]:
                        say(f"stability is lost at t = {event.t:.6g}")
                    self._note()
        except NoEquilibrium as error:
            failure = explained(error, f"at t = {error.t:.6g}")
            self._conclude(status="failed", error=str(failure))
            raise failure from None
        except FileFailure:
            raise
        except (InputError, SimulationError) as error:
            self._conclude(status="failed", error=str(error))
            raise
        self._conclude()
        say(f"{path.control.increments} increments; results in {self._workspace.folder}")

    def _warnings(self) -> list[str]:
        path, loaded, warnings = self._path, self._loaded, []
        tiles = loaded.structure.tiles
        if tiles.relaxing:
            warnings.append(
                "vme static applies loads infinitely slowly, so each Prony series has its "
                "long-term moduli."
            )
        memories = {m.law.memory for group in tiles.groups for m in group.kind}
        laws = [memory.hardening for memory in memories if isinstance(memory, Plasticity)]
        if any(isinstance(law, Scalar) and "rate" in symbols(law) for law in laws):
            warnings.append(
                "vme static applies loads infinitely slowly, so each yield stress has rate = 0."
            )
        if not path.control.symmetric:
            warnings.append(
                "The pressure acts up to a free edge, so it is not conservative. Buckling is "
                "found, but flutter is not: check the stability with vme run."
            )
        touch, contact = path.state.touch, loaded.system.contact
        if (
            touch
            and contact
            and (touch.pushes > 0.01 * contact.spring * loaded.system.spacing).any()
        ):
            warnings.append(
                "A rigid body runs into nodes that supports hold, so its force means nothing."
            )
        if path.critical and path.critical[0].t == 0:
            warnings.append(
                "Stability was lost under the loads at t = 0. Let them rise with t to see where."
            )
        return warnings

    def _conclude(self, **failure: str) -> None:
        path, loaded, workspace = self._path, self._loaded, self._workspace
        energies, doubts = self._record.finish()
        seconds = time.perf_counter() - self._begun

        def write_modes() -> None:
            series = Shapes(loaded.structure, workspace.folder, ["mode", "displacement"])
            for event in path.critical:
                series.write(event.t, {"mode": event.mode, "displacement": event.u})

        def last_row() -> dict[str, float]:
            tables = [
                read_csv(workspace.folder / f"{name}.csv") for name in ("probes", "reactions")
            ]
            columns = {name: values for table in tables for name, values in table.items()}
            return {
                name: float(v[-1]) for name, v in columns.items() if name[-3:-1] in (".u", ".f")
            }

        on_root(workspace.comm, write_modes)
        estimate = mesh_error(loaded)
        summary = {
            **failure,
            "warnings": loaded.warnings + self._warnings() + doubts + estimate.warnings,
            "critical": [event.t for event in path.critical],
            "time": self._written.t,
            "steps": path.control.increments,
            "newton_iterations": path.control.iterations,
            "min_J": self._lowest,
            "final": on_root(workspace.comm, last_row),
            "free_motions": loaded.free.words,
            **energies,
            "discretisation_error": estimate.summary(),
            "ignored": ignored_keys(loaded.case, _USED),
            "seconds": {"solving": seconds},
        }
        workspace.finish(summary)
