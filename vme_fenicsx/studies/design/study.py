"""The function `optimize`."""

import shutil
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import dolfinx  # noqa: F401  (It starts PETSc, which all ranks must do together.)
import numpy as np
import tomli_w
from mpi4py import MPI

from vme_fenicsx.case.design import DesignTable
from vme_fenicsx.case.held import holder
from vme_fenicsx.case.load import CaseSource, load_case
from vme_fenicsx.case.schema import Case
from vme_fenicsx.discretise.cell import build_mesh
from vme_fenicsx.engine.gpu.choice import Gpu, choose
from vme_fenicsx.errors import FileFailure, InputError, RunStopped, SimulationError, VmeError
from vme_fenicsx.parallel import on_root, together
from vme_fenicsx.storage import files
from vme_fenicsx.storage.result import Result
from vme_fenicsx.storage.vtk import padded, vtk_element
from vme_fenicsx.studies.design.goal import MISMATCH, Goal, Numbers
from vme_fenicsx.studies.design.history import TABLE
from vme_fenicsx.studies.design.outcome import Outcome, outcome, with_bands
from vme_fenicsx.studies.design.parameters import ParameterSearch
from vme_fenicsx.studies.design.topology import TopologySearch
from vme_fenicsx.studies.sweep.cases import STEPPING
from vme_fenicsx.studies.workspace import Options, Out, Workspace, conduct

BEST = "best.toml"
# Other commands leave these alone, since a user's own files may have such names.
_OURS = (BEST, TABLE, "design.png", "best_cell.npy", "first_cell.vtu", "best_cell.vtu")
# Voxels are halved while the error is above its limit, and there are then no more than these.
# Bands take a hundred solves, so they get a quarter as many.
_MOST_VOXELS = {1: 10**5, 2: 20_000, 3: 4096}


def optimize(
    case: CaseSource,
    out: Out = None,
    *,
    resume: bool = False,
    overwrite: bool = False,
    wall_time: float | None = None,
    pictures: bool = True,
    quiet: bool = False,
    device: str = "auto",
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> Result:
    """Solve a case's `[design]`. Every rank of `comm` must call this.

    The arguments are those of `sweep`. The result's `summary["design"]` has the `objective` and the
    `values` of `best.toml`, and `table("history")` has a row for each evaluation.

    Raises:
        InputError: The case or its design cannot be used.
        SimulationError: Every design failed, or none meets the constraints.
        RunStopped: The wall time or a signal stopped the search, which can be resumed.
    """
    gpu, options = (
        choose(device, comm),
        Options(resume, overwrite, wall_time, pictures, quiet, comm),
    )
    return conduct("optimize", lambda workspace: _work(workspace, gpu), case, out, options)


def _files(value: Any) -> Iterator[Path]:
    if isinstance(value, Path):
        yield value
    elif isinstance(value, dict | list):
        for inner in value.values() if isinstance(value, dict) else value:
            yield from _files(inner)


def _checked(workspace: Workspace, gpu: Gpu | None) -> tuple[DesignTable, Goal]:
    case, table = workspace.case, workspace.case.design
    if not (table and table.command and (table.vary or table.topology)):
        raise InputError("design: expected a 'command', an objective, and 'vary' or 'topology'.")
    goal = Goal(table)
    if table.target and table.command not in ("static", "crush"):
        raise InputError(f"design.target is for static and crush, and not for {table.command}.")
    if MISMATCH in goal.names and not table.target:
        raise InputError(f"design.target: this key is missing, and '{MISMATCH}' needs it.")
    if gpu and table.command not in STEPPING:
        raise InputError(f"--device gpu: vme {table.command} runs only on the CPU.")
    if any(callable(material.model) for material in case.materials.values()):
        raise InputError(f"materials: {BEST} cannot hold a function. Give its energy as a formula.")
    ours = {(workspace.folder / name).resolve() for name in _OURS}
    for path in (path for path in _files(case.model_dump()) if path.resolve() in ours):
        raise InputError(
            f"{path} is read by the case, and would be replaced. Choose another folder."
        )
    if not (workspace.options.overwrite or workspace.resumed):
        for path in filter(Path.exists, (workspace.folder / name for name in _OURS)):
            raise InputError(
                f"{path} exists. Choose another folder, or replace it with --overwrite."
            )
    return table, goal


def _write_case(case: Case, folder: Path) -> Case:
    """Write a case that needs nothing in memory, and read it back."""
    copies: list[str] = []

    def plain(value: Any, key: str = "") -> Any:
        if isinstance(value, dict):
            return {name: plain(inner, name) for name, inner in value.items()}
        if isinstance(value, Path) and (own := holder(value)):
            name = "best_cell.npy" if value.suffix == ".npy" else f"best_{key}_{len(copies)}"
            copies.append(name := name if name not in copies else f"best_cell_{len(copies)}.npy")
            if value.suffix == ".npy":
                shutil.copyfile(value, folder / name)
                return name
            shutil.copytree(own.path, folder / name, dirs_exist_ok=True)
            return f"{name}/{value.name}"
        if isinstance(value, list):
            return [plain(inner, key) for inner in value]
        return str(value) if isinstance(value, Path) else value

    tables = case.model_dump(exclude={"design"}, exclude_unset=True, exclude_none=True)
    files.replace_text(folder / BEST, tomli_w.dumps(plain(tables)))
    return load_case(folder / BEST).model_copy(update={"design": case.design})


def _write_cell(case: Case, path: Path) -> None:
    """For the picture and for ParaView. A graded cell has no single mesh."""
    import pyvista

    with suppress(InputError):
        mesh = build_mesh(case.cell, case.materials)
        kind, order = vtk_element(mesh.element_type, mesh.elements.shape[1])
        grid = pyvista.UnstructuredGrid({kind: mesh.elements[:, order]}, padded(mesh.points))
        grid.cell_data["region"] = mesh.regions
        grid.save(path)


class _Conclusion:
    """Runs the best designs as `best.toml` has them. Collective."""

    def __init__(self, workspace: Workspace, command: str, goal: Goal, gpu: Gpu | None) -> None:
        self._workspace, self._command, self._goal, self._gpu = workspace, command, goal, gpu
        self.errors: list[str] = []

    def run(self, case: Case) -> Outcome | None:
        """That of a case, once it is written. It is None if the case fails."""

        def solve() -> Outcome | str:
            try:
                written = _write_case(case, self._workspace.folder)
                return outcome(self._command, written, self._goal.names, quick=False, gpu=self._gpu)
            except (RunStopped, FileFailure):
                raise
            except VmeError as error:
                return str(error)

        found = on_root(self._workspace.comm, solve)
        if isinstance(found, str):
            self.errors.append(found)
            return None
        return found

    def numbers(self, found: Numbers) -> Numbers | None:
        """Those that the goal uses, if it has them all."""
        if lacking := [name for name in self._goal.names if name not in found]:
            self.errors.append(f"vme {self._command} gives no number '{lacking[0]}' for it.")
            return None
        return {name: found[name] for name in self._goal.names}

    def of_parameters(self, search: ParameterSearch) -> Iterator[tuple[Case, Outcome, dict]]:
        """Each candidate that can be run, with its values."""
        for case, values in search.candidates():
            if (found := self.run(case)) and self.numbers(found.numbers):
                yield case, found, values

    def of_topology(self, search: TopologySearch) -> Iterator[tuple[Case, Outcome, dict]]:
        """The same for layouts. Their voxels are divided if the mesh is too coarse."""
        truths: list[Numbers | None] = []
        for case in search.candidates(truths):
            while found := self.run(case):
                assert case.cell.mesh
                voxels = np.load(case.cell.mesh)
                error = found.summary["discretisation_error"].get("total") or 0
                fits = voxels.size * 2**voxels.ndim <= _MOST_VOXELS[voxels.ndim] / (
                    4 if self._command == "bands" else 1
                )
                if error <= case.output.error_limit or not fits:
                    break
                case = load_case(
                    case, {"cell.mesh": np.kron(voxels, np.ones((2,) * voxels.ndim, "u1"))}
                )
            named = search.named(found.numbers) if found else None
            truths.append(named and self.numbers(named))
            if found and named and truths[-1]:
                yield case, found._replace(numbers=named), {"share": float((voxels == 1).mean())}


def _work(workspace: Workspace, gpu: Gpu | None) -> None:
    workspace.catch_signals()
    comm, folder = workspace.comm, workspace.folder
    with together(comm):
        table, goal = _checked(workspace, gpu)
        case, command = with_bands(workspace.case, goal.names), table.command or ""
    search: ParameterSearch | TopologySearch
    conclusion = _Conclusion(workspace, command, goal, gpu)
    if table.topology:
        search = TopologySearch(workspace, case, table, goal)
        candidates = conclusion.of_topology(search)
    else:
        search = ParameterSearch(workspace, case, table, goal, gpu)
        candidates = conclusion.of_parameters(search)
    history = search.history

    def remove(names: tuple[str, ...]) -> None:
        for name in names:
            (folder / name).unlink(missing_ok=True)

    history.on_first_write = lambda: remove(_OURS)
    workspace.say(f"{search.method} on vme {command}, {comm.size} rank(s)")
    try:
        search.run()
        history.write()
        failed = [trial.error for trial in history.trials if not trial.numbers]
        if len(failed) == len(history.trials):
            raise SimulationError(f"All {len(failed)} designs failed. The first: {failed[0]}")
        workspace.say(f"running the best design, {BEST}")
        nearest = None
        for best, found, values in candidates:  # noqa: B007
            if not goal.violation(found.numbers):
                break
            nearest = nearest or found.numbers
        else:
            on_root(comm, lambda: remove((BEST, "best_cell.npy")))
            raise SimulationError(
                f"No design that was tried meets the constraints. The nearest breaks "
                f"{goal.broken(nearest)}. Loosen that, or let more vary."
                if nearest
                else f"The best design cannot be run: {[*conclusion.errors, 'it is empty.'][0]}"
            )
    except RunStopped:
        history.write()
        workspace.write_summary({"status": "stopped"})
        raise
    except SimulationError as error:
        workspace.write_summary({"status": "failed", "error": str(error)})
        raise

    on_root(comm, lambda: _write_cell(search.first, folder / "first_cell.vtu"))
    on_root(comm, lambda: _write_cell(best, folder / "best_cell.vtu"))
    warnings = [f"{BEST}: {warning}" for warning in found.summary["warnings"]]
    if failed:
        warnings.append(f"{len(failed)} of the designs failed. The first: {failed[0]}")
    if isinstance(search, ParameterSearch) and search.spent and command != "crush":
        warnings.append("The search had not converged when design.evaluations were used.")
    design = {
        "command": command,
        "method": search.method,
        "formula": goal.objective.text,
        "maximize": goal.sign < 0,
        "objective": goal.objective(found.numbers),
        "values": values,
        "numbers": conclusion.numbers(found.numbers),
        "evaluations": len(history.trials),
    }
    estimate = found.summary.get("discretisation_error")
    workspace.finish({"warnings": warnings, "design": design, "discretisation_error": estimate})
