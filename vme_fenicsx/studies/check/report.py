"""What a run would do and cost, found by building it, or a sample of it, and taking a few steps."""

import math
import time
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from mpi4py import MPI
from threadpoolctl import threadpool_limits

from vme_fenicsx.accuracy.run import estimate_run
from vme_fenicsx.build import limits
from vme_fenicsx.build.body import build_body, tiling_warnings
from vme_fenicsx.build.contact import Contact
from vme_fenicsx.build.loads import side_name
from vme_fenicsx.build.method import follows_phase, given_patch, ignored_keys
from vme_fenicsx.build.output import frame_content, sample_points
from vme_fenicsx.build.plan import may_sleep
from vme_fenicsx.build.preload import check_preload
from vme_fenicsx.build.problem import build_problem
from vme_fenicsx.build.reduced import training_cost
from vme_fenicsx.build.scaling import build_scaling
from vme_fenicsx.build.setup import Setup, assemble, assemble_preloaded, run_tables
from vme_fenicsx.build.stirring import Stirring
from vme_fenicsx.build.tile_map import build_cells
from vme_fenicsx.case.schema import NO_END, Case, MethodTable, TimeTable
from vme_fenicsx.domain.body import Body
from vme_fenicsx.domain.facets import place, select
from vme_fenicsx.domain.frequency import FrequencyBound
from vme_fenicsx.errors import InputError, suggestion
from vme_fenicsx.model.problem import Problem
from vme_fenicsx.model.tile_map import TileMap
from vme_fenicsx.model.trace import nodal_trace
from vme_fenicsx.observers.probes import Histories, at_point
from vme_fenicsx.parallel import abort_on_bug, on_root, together
from vme_fenicsx.spaces import methods
from vme_fenicsx.stepping.control import estimated_steps
from vme_fenicsx.stepping.driver import Driver
from vme_fenicsx.studies.check import text
from vme_fenicsx.studies.check.advice import (
    check_reducible,
    long_wave_speeds,
    recommend,
    recommend_for_crush,
)
from vme_fenicsx.studies.check.sample import Sample, at_rest, whole_domain
from vme_fenicsx.studies.check.trial import trial
from vme_fenicsx.studies.crush.rig import build_rig
from vme_fenicsx.studies.sweep.cases import COMMANDS
from vme_fenicsx.studies.sweep.plan import Plan as SweepPlan
from vme_fenicsx.studies.transmission.plan import Plan

_TIMED_STEPS, _TIMED_SECONDS = 50, 0.3


@dataclass(frozen=True)
class Report:
    """What `vme check` says.

    Attributes:
        lines: Under each heading.
        refusal: Of a run that is sound but too large for this machine, or too long.
        seconds: The estimated time, if there is one.
    """

    lines: dict[str, list[str]]
    warnings: list[str]
    refusal: InputError | None
    seconds: float | None = None


def check(
    case: Case,
    folder: Path,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
    picture: Path | None = None,
    crush: bool | None = None,
) -> Report:
    """Describe the run of a case into a folder, and write nothing there. Collective.

    Args:
        picture: A file in which to draw the cells, and the structure with its supports and loads.
        crush: Whether the run is a crush test. By default it is if the case has that table, and no
            end in time.

    Raises:
        InputError: The case cannot be run on any machine.
        SimulationError: The run would fail in its first steps.
    """
    ends = bool(case.time and case.time.end != NO_END)
    with abort_on_bug(comm), threadpool_limits(1):
        if crush or not case.given("transmission"):
            crush = bool(case.given("crush")) and not ends if crush is None else crush
            return _check(case, folder, comm, picture, crush)
        plan = Plan(case, comm)
        report = Report({}, plan.stack.medium.warnings + plan.accuracy().warnings, None)
        if ends:  # The case describes a run as well.
            report = _check(case, folder, comm, picture, crush=False)
        report.lines["transmission"] = plan.cost()
        return report


def check_command(
    case: Case,
    command: str | None,
    folder: Path,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
    picture: Path | None = None,
) -> Report:
    """The same for any command. With None, a case that has no end in time is for its tables'."""
    crush = None if command is None else command == "crush"
    if command is None:
        runs = (case.time and case.time.end != NO_END) or case.given("crush", "transmission")
        command = "run" if runs else [*case.given("harmonic", "modes", "bands"), "run"][0]
    if command not in COMMANDS:
        raise InputError(f"--command: cannot check '{command}'. {suggestion(command, COMMANDS)}")
    if command in ("run", "crush", "transmission"):
        if command != "run" and not case.given(command):
            raise InputError(f"--command {command}: the case has no [{command}] table.")
        return check(case, folder, comm, picture, crush)
    if picture:
        raise InputError(f"--picture draws the case of a run, and not one of vme {command}.")
    seconds, lines, warnings = trial(command, case, comm)
    return Report({"command": [f"vme {command}"], "time": lines}, warnings, None, seconds)


def check_sweep(
    plan: SweepPlan, command: str | None, folder: Path, comm: MPI.Intracomm = MPI.COMM_WORLD
) -> Report:
    """Describe a sweep by its first case, which takes one rank as it will there. Collective."""
    report = on_root(comm, lambda: check_command(plan.first, command, folder, MPI.COMM_SELF))
    words = f"{plan.size:,} case(s)"
    if report.seconds is not None:
        whole = text.duration(report.seconds * math.ceil(plan.size / comm.size))
        words += f"; about {whole} on {comm.size} rank(s), if all take as long as this first one"
    report.lines["sweep"] = [words]
    return report


def _check(
    case: Case, folder: Path, comm: MPI.Intracomm, picture: Path | None, crush: bool
) -> Report:
    cell = build_cells(case, comm)
    advice = None
    if crush:
        advice = recommend_for_crush(case, cell)
        case = build_rig(case, cell).case
    domain, timing = run_tables(case)
    end = timing.end
    if max(domain.tiles) > 2**50:  # Too many even to number.
        limits.check_memory(case, cell, comm)
    if isinstance(cell, TileMap):  # No sample can stand for a structure.
        body = build_body(case, domain, comm, cell)
        sample = Sample(case, body, [np.arange(count) for count in body.tiling.counts])
    else:
        sample = whole_domain(case, domain, cell, comm)
        body = sample.body()
        body.warnings += tiling_warnings(case, cell, sample.outline.tiling)
    tiling = sample.outline.tiling
    with together(comm):
        problem = build_problem(case, end, tiling)
    Contact.of(case, timing, problem, body.dim)
    check_preload(case, body)
    built = _untrained(case, timing, sample, body, problem)
    if sample.share == 1:
        setup = assemble_preloaded(built, body, problem)
    else:
        setup = _build_sample(built, sample, body, problem)
    if picture:
        _draw(picture, body, problem, sample)
    _check_probes(case, setup, sample)
    driver = Driver(setup.model, setup.control, setup.model.initial_state())
    warnings = setup.warnings + setup.control.check(driver.state)
    step, steps = setup.control.length(driver.state), estimated_steps(setup.control, driver.state)
    accuracy = estimate_run(
        *(body, tiling, problem, setup.control.scheme, step, case.output.error_limit),
        shorten=follows_phase(case, timing),
    )
    if accuracy.step:
        step, steps = accuracy.step, max(steps, math.ceil(end / accuracy.step))
    warnings += accuracy.warnings
    limiting = text.limiting_element(body, driver.state)
    seconds = steps * _time_a_step(driver) / sample.share

    fine, awake = _fine_share(case, sample, body), 1.0
    if may_sleep(case, cell):
        everyone = build_body(case, domain, comm, cell, asleep=True)
        awake = float(Stirring(everyone, problem).start.mean())
    refusal, disk = None, limits.disk_needed(case, cell, steps, fine=fine, awake=awake)
    try:
        limits.check_memory(case, cell, comm, awake)
        warnings += limits.check_steps(steps, end)
        on_root(comm, lambda: limits.check_disk(folder, disk))
    except InputError as error:
        refusal = error
    speeds = long_wave_speeds(body)
    lines = {
        **text.describe_body(sample, body, speeds),
        **text.describe_method(case, built, setup, sample, ignored_keys(case, timing)),
        "step": [f"{step:.4g} at the start", *limiting],
        "accuracy": text.describe_accuracy(accuracy),
        **text.describe_cost(case, built, body, steps, seconds, disk),
    }
    lines["recommended"] = advice or recommend(case, timing, sample, body, problem, speeds)
    if awake < 1 or case.method.name == "adaptive":
        lines["time"].append(
            "The time and the memory are upper bounds: they count every node of every tile, "
            "as if none were asleep or reduced."
        )
    if built is not case and case.method.name == "reduced":
        lines["training"] = [
            training_cost(case.method, body, problem if sample.share == 1 else None)
        ]
    lines["picture"] = [f"in {picture}" if picture else "--picture FILE.png draws the case"]
    if sample.share < 1:
        lines["not checked"] = [
            f"Only {body.tiling.total:,} tiles were built, at rest. The run itself checks the "
            "values of the loads and of the initial state, each boundary's 'where', and the "
            "formulas of the other tiles' materials."
        ]
    return Report(lines, warnings, refusal, seconds)


def _draw(path: Path, body: Body, problem: Problem, sample: Sample) -> None:
    from vme_fenicsx.plotting.model import model_figure
    from vme_fenicsx.plotting.output import prepare_text

    title = f"{body.tiling.whole.total:,} tiles"
    if sample.share < 1:  # What has a place of its own is not in the sample.
        whole_sides = tuple(b for b in problem.boundaries if b.where is None)
        problem = replace(problem, boundaries=whole_sides, rigid=())
        title = f"A sample of {title}, without rigid bodies or boundaries with 'where'"
    figure = model_figure(body, problem, place(body, problem), title)
    with together(body.comm):
        try:
            if figure:
                prepare_text(figure)
                figure.savefig(path)
        except (OSError, ValueError) as error:
            raise InputError(f"--picture: {path} cannot be written: {error}") from None


def _fine_share(case: Case, sample: Sample, body: Body) -> float:
    """About the share of the tiles that the fine frames hold."""
    if (chosen := frame_content(case, sample.outline).chosen) is None:
        return 1.0
    index = body.tiling.whole.index
    whole = np.column_stack([layers[i] for layers, i in zip(sample.layers, index.T, strict=True)])
    weights = sample.weights(index)
    return body.comm.allreduce(float(weights @ chosen(whole))) / body.comm.allreduce(weights.sum())


def _untrained(case: Case, time: TimeTable, sample: Sample, body: Body, problem: Problem) -> Case:
    """The case itself or, in place of a reduced cell, the same case with every node."""
    if case.method.name != "reduced" or time.scheme == "ei-ssm":  # Refused before any training.
        return case
    check_reducible(case, sample, body, problem)
    method = MethodTable(name="dns", kernel=case.method.kernel)
    time = time.model_copy(update={"step": None})
    return case.model_copy(update={"method": method, "time": time})


def _build_sample(case: Case, sample: Sample, body: Body, problem: Problem) -> Setup:
    """As `assemble`, with the trace that the whole domain and its loads would get."""
    assert case.time is not None
    method, choice = case.method, None
    for boundary in problem.boundaries:
        select(body, replace(boundary, where=None))
    if method.name in ("vme", "coarse") and method.coupling != "published":
        implicit = case.time.scheme == "ei-ssm" and method.name == "vme"
        patch = given_patch(method, body.cell)
        choice = methods.choose(sample.outline, problem, method.name, patch, implicit)
    if method.mass_scaling == "auto":  # The sample has no loads to choose by.
        bound = FrequencyBound.of_trace(sample.outline, nodal_trace(body.cell))
        scaling = build_scaling("auto", sample.outline, problem, [bound])
        method = method.model_copy(update={"mass_scaling": scaling.gain if scaling else 1.0})
        case = case.model_copy(update={"method": method})
    return assemble(case, body, at_rest(problem), choice=choice)


def _check_probes(case: Case, setup: Setup, sample: Sample) -> None:
    body, probes = setup.body, case.output.probes
    sides = {name: side_name(p, body.dim) for name, p in probes.items() if isinstance(p, str)}
    sample_points(case, sample.outline)
    Histories(setup.model, body, sides, Path())
    for name, point in probes.items():
        if not isinstance(point, str):
            at_point(sample.outline, f"output.probes.{name}", point)


def _time_a_step(driver: Driver) -> float:
    """The mean seconds of some steps after the first."""
    comm, seconds = driver.model.comm, list[float]()
    with np.errstate(all="ignore"):
        while driver.state.t < driver.control.end and len(seconds) < _TIMED_STEPS:
            begun = time.perf_counter()
            driver.step()
            seconds.append(comm.allreduce(time.perf_counter() - begun, op=MPI.MAX))
            if len(seconds) > 3 and sum(seconds) > _TIMED_SECONDS:
                break
    return float(np.mean(seconds[1:] or seconds))
