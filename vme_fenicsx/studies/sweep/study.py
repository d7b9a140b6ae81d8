"""The function `sweep`."""

import math
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import Any

import dolfinx  # noqa: F401  (It starts PETSc, which all ranks must do together.)
from mpi4py import MPI

from vme_fenicsx.case.upgrade import with_chosen
from vme_fenicsx.discretise.reuse import reusing_cells
from vme_fenicsx.engine.gpu.choice import Gpu, choose
from vme_fenicsx.engine.stepping.clock import Clock
from vme_fenicsx.errors import (
    FileFailure,
    InputError,
    RunStopped,
    SimulationError,
    suggestion,
)
from vme_fenicsx.parallel import on_root, together
from vme_fenicsx.storage.result import Result
from vme_fenicsx.storage.sweep_table import write_rows
from vme_fenicsx.studies.sweep.cases import COMMANDS, STEPPING, Cases, failure, numbers, solve
from vme_fenicsx.studies.sweep.plan import Source, SweepPlan, shown
from vme_fenicsx.studies.workspace import Options, Out, Workspace, conduct


def sweep(
    case: Source,
    out: Out = None,
    *,
    command: str,
    vary: Mapping[str, Iterable[Any]],
    overrides: Mapping[str, Any] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    wall_time: float | None = None,
    pictures: bool = True,
    quiet: bool = False,
    device: str = "auto",
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> Result:
    """Run a command for every combination of some values. Every rank of `comm` must call this.

    Each case runs on one rank. The result's `table("sweep")` has a row for each, with the keys, the
    `status`, and the numbers of its summary by dotted name. Other arguments are as for `static`.

    Args:
        case: A case, its file, or its tables as dictionaries.
        command: The name of the command, such as "bands".
        vary: The values of each dotted key.
        overrides: Values that all cases share, as for `load_case`.
        device: As for `run`. On a GPU each rank steps as many cases at once as fill its card.

    Raises:
        InputError: A key or the command is misspelt. Nothing has run.
        SimulationError: Every case failed. The table says why.
        RunStopped: The wall time or a signal stopped the sweep, which can be resumed.
    """
    if command not in COMMANDS:
        raise InputError(f"--command: cannot sweep '{command}'. {suggestion(command, COMMANDS)}")
    if device == "gpu" and command not in STEPPING:
        raise InputError(f"--device gpu: vme {command} runs only on the CPU.")
    gpu = choose(device, comm)
    with together(comm):
        plan = SweepPlan(case, vary, overrides or {})
    options = Options(resume, overwrite, wall_time, pictures, quiet, comm)
    more = {"swept": command, "vary": list(plan.vary.items())}
    return conduct(
        "sweep",
        lambda place: _work(place, command, plan, gpu),
        plan.first,
        out,
        options,
        lambda _: more,
    )


def _row(
    workspace: Workspace, command: str, plan: SweepPlan, number: int, gpu: Gpu | None
) -> dict[str, Any]:
    deadline, folder = workspace.deadline, Cases(workspace.folder).folder(number)
    left = max(deadline - time.monotonic(), 0) if math.isfinite(deadline) else None
    try:
        summary = solve(
            command, with_chosen(plan.case(number), workspace.chosen), folder, left, gpu=gpu
        )
    except (RunStopped, FileFailure):
        raise
    except Exception as error:  # Whatever one case does, the others are still wanted.
        return {"status": "failed", "error": failure(error)}
    warnings = summary["warnings"]
    first = {"first_warning": warnings[0]} if warnings else {}
    return {"status": "done", "warnings": len(warnings), **dict(numbers(summary)), **first}


def _take_cases(
    workspace: Workspace, command: str, plan: SweepPlan, cases: Cases, gpu: Gpu | None
) -> tuple[float, str]:
    """Solve the cases that no other rank has taken. Return their seconds, and why it stopped."""
    clock, begun = Clock(MPI.COMM_SELF, math.inf, workspace.deadline), time.perf_counter()
    causes: list[str] = []

    def take(number: int) -> None:
        try:
            cases.write(number, _row(workspace, command, plan, number, gpu))
        except RunStopped as stop:
            causes.append(stop.cause)

    def jobs() -> Iterator[Callable[[], None]]:
        for place, number in enumerate(plan.order()):
            if cases.row(number) or (workspace.comm.size > 1 and not cases.claim(number)):
                continue
            workspace.progress.report(f"case {place + 1} of {plan.size}", place / plan.size)
            if cause := clock.due().stop:
                causes.append(cause)
            if causes or cases.claimed("stop"):
                return
            yield partial(take, number)

    with reusing_cells(), clock.catching_signals():
        if gpu:
            gpu.run_at_once(jobs())
        else:
            for job in jobs():
                job()
    return time.perf_counter() - begun, causes[0] if causes else ""


def _work(workspace: Workspace, command: str, plan: SweepPlan, gpu: Gpu | None) -> None:
    workspace.catch_signals()
    comm, cases = workspace.comm, Cases(workspace.folder)
    if not workspace.resumed:
        on_root(comm, cases.clear)
    workspace.begin()
    on_root(comm, cases.release)
    workspace.say(f"{plan.size} case(s) of vme {command}, {comm.size} rank(s)")
    with together(comm):
        seconds, cause = _take_cases(workspace, command, plan, cases, gpu)
        if cause:
            cases.claim("stop")
    causes = [cause for cause in comm.allgather(cause) if cause]

    def tabulate() -> tuple[dict[str, int], list[str]]:
        cases.release()
        rows = [
            (cases.row(number) or {"status": "waiting"})
            | {key: shown(value) for key, value in plan.values(number).items()}
            | {"case": number}
            for number in range(plan.size)
        ]
        names = dict.fromkeys(
            [*plan.vary, "status", "case", *(name for row in rows for name in row)]
        )
        last = ("first_warning", "error")
        write_rows(
            workspace.folder / "sweep.csv", [*(n for n in names if n not in last), *last], rows
        )
        counts = {s: sum(row["status"] == s for row in rows) for s in ("done", "failed", "waiting")}
        failed = [f"case {row['case']}: {row['error']}" for row in rows if "error" in row]
        warnings = [f"{len(failed)} of the {plan.size} cases failed, first {f}" for f in failed[:1]]
        if doubtful := [row["case"] for row in rows if row.get("warnings")]:
            warnings.append(
                f"{len(doubtful)} of the {plan.size} cases have warnings, first case "
                f"{doubtful[0]}: {rows[doubtful[0]]['first_warning']}"
            )
        return counts, warnings

    counts, warnings = on_root(comm, tabulate)
    summary = {
        "warnings": warnings,
        "swept": command,
        "device": "gpu" if gpu else "cpu",
        "keys": list(plan.vary),
        "cases": counts,
        "seconds": {"cases": comm.allreduce(seconds)},
    }
    if counts["waiting"]:
        workspace.write_summary({"status": "stopped", **summary})
        cause = [*causes, "a lost row"][0]
        raise RunStopped(
            f"The sweep was stopped by {cause}, with {counts['waiting']} of "
            f"its {plan.size} cases to go. Continue it with --resume.",
            cause,
        )
    if not counts["done"]:
        workspace.write_summary({"status": "failed", **summary})
        raise SimulationError(warnings[0])
    workspace.finish(summary)
    workspace.say(f"results in {workspace.folder}")
