"""What a run would do and cost, found by building it, or a sample of it, and taking a few steps."""

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from mpi4py import MPI
from threadpoolctl import threadpool_limits

from vme_fenicsx.analysis.accuracy.run import estimate_run
from vme_fenicsx.build import limits
from vme_fenicsx.build.active_tiles import ActiveTiles
from vme_fenicsx.build.body import body_of, level_body
from vme_fenicsx.build.device import for_gpu, move_to_gpu
from vme_fenicsx.build.output import frame_content, sample_points
from vme_fenicsx.build.plan import may_sleep
from vme_fenicsx.build.reduced import training_cost
from vme_fenicsx.build.scaling import build_scaling
from vme_fenicsx.build.setup import Setup, assemble
from vme_fenicsx.case.schema import NO_END, Case
from vme_fenicsx.discretise.case import resolve, with_space
from vme_fenicsx.discretise.crush.plan import plan_crush
from vme_fenicsx.discretise.hardening import tensile_tests
from vme_fenicsx.discretise.preload import preload
from vme_fenicsx.discretise.settings import unused_keys
from vme_fenicsx.discretise.tensile import TensileTest
from vme_fenicsx.discretise.tile_map import build_cells
from vme_fenicsx.engine.gpu.choice import Gpu
from vme_fenicsx.engine.stepping.control import estimated_steps
from vme_fenicsx.engine.stepping.driver import Driver
from vme_fenicsx.engine.tiles.body import Body
from vme_fenicsx.engine.tiles.facets import place, select
from vme_fenicsx.engine.tiles.frequency import FrequencyBound
from vme_fenicsx.errors import InputError, suggestion
from vme_fenicsx.model.model import Model
from vme_fenicsx.model.problem import Problem
from vme_fenicsx.model.trace import nodal_trace
from vme_fenicsx.observers.probes import Histories, at_point
from vme_fenicsx.parallel import abort_on_bug, on_root, together
from vme_fenicsx.studies.check import text
from vme_fenicsx.studies.check.advice import (
    check_reducible,
    long_wave_speeds,
    recommend,
    recommend_for_crush,
)
from vme_fenicsx.studies.check.device import describe_device
from vme_fenicsx.studies.check.sample import Sample, at_rest, whole_domain
from vme_fenicsx.studies.check.trial import trial
from vme_fenicsx.studies.sweep.cases import COMMANDS
from vme_fenicsx.studies.sweep.plan import SweepPlan
from vme_fenicsx.studies.transmission.plan import TransmissionPlan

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
    gpu: Gpu | None = None,
) -> Report:
    """Describe the run of a case into a folder, and write nothing there. Collective.

    Args:
        picture: A file in which to draw the cells, and the structure with its supports and loads.
        crush: Whether the run is a crush test. By default it is if the case has that table, and no
            end in time.
        gpu: The card that would take its steps, if the CPU would not.

    Raises:
        InputError: The case cannot be run on any machine.
        SimulationError: The run would fail in its first steps.
    """
    ends = bool(case.time and case.time.end != NO_END)
    with abort_on_bug(comm), threadpool_limits(1):
        if crush or not case.given("transmission"):
            crush = bool(case.given("crush")) and not ends if crush is None else crush
            return _check(case, folder, comm, picture, crush, gpu)
        plan = TransmissionPlan(case, comm)
        report = Report({}, plan.stack.medium.warnings + plan.accuracy().warnings, None)
        if ends:  # The case describes a run as well.
            report = _check(case, folder, comm, picture, False, gpu)
        report.lines["transmission"] = plan.cost()
        return report


def check_command(
    case: Case,
    command: str | None,
    folder: Path,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
    picture: Path | None = None,
    gpu: Gpu | None = None,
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
        return check(case, folder, comm, picture, crush, gpu)
    if picture:
        raise InputError(f"--picture draws the case of a run, and not one of vme {command}.")
    if gpu:
        raise InputError(f"--device gpu: vme {command} runs only on the CPU.")
    seconds, lines, warnings = trial(command, case, comm)
    return Report({"command": [f"vme {command}"], "time": lines}, warnings, None, seconds)


def check_sweep(
    plan: SweepPlan,
    command: str | None,
    folder: Path,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
    gpu: Gpu | None = None,
) -> Report:
    """Describe a sweep by its first case, which takes one rank as it will there. Collective."""
    report = on_root(
        comm, lambda: check_command(plan.first, command, folder, MPI.COMM_SELF, gpu=gpu)
    )
    words = f"{plan.size:,} case(s)"
    if report.seconds is not None:
        whole = text.duration(report.seconds * math.ceil(plan.size / comm.size))
        words += f"; about {whole} on {comm.size} rank(s), if all take as long as this first one"
        words += ", and less as far as several fit on the GPU at once" if gpu else ""
    report.lines["sweep"] = [words]
    return report


def _check(
    case: Case,
    folder: Path,
    comm: MPI.Intracomm,
    picture: Path | None,
    crush: bool,
    gpu: Gpu | None,
) -> Report:
    advice, plan = None, plan_crush(case, comm, {}) if crush else None
    if plan:
        advice = recommend_for_crush(case, plan)
    case, cell = (plan.case, plan.cells) if plan else (case, build_cells(case, comm))
    model = resolve(case, comm, cell)
    model = for_gpu(model, comm) if gpu else model
    domain, problem, end = model.domain, model.problem, model.problem.end
    if domain.grid.counts.max() > 2**50:  # Too many even to number.
        limits.check_memory(domain, model.method, comm)

    if domain.map or domain.grid.mapping:  # No sample can stand for a structure or a part.
        body = body_of(domain, model.method, comm)
        sample = Sample(case, model, body, [np.arange(count) for count in body.tiling.counts])
    else:
        sample = whole_domain(case, model, comm)
        body = sample.body()
    tiling, untrained = sample.outline.tiling, model.method.name == "reduced"
    built = with_space(_with_every_node(sample, body) if untrained else model, comm)
    if sample.share < 1:
        built = _for_sample(built, sample, body)
    elif problem.preloaded:
        built = replace(built, preload=preload(case, built, comm))
    setup, tests = assemble(built, body), tensile_tests(case)
    if picture:
        _draw(picture, body, problem, sample, tests)
    _check_probes(setup, sample)
    driver = Driver(setup.equations, setup.control, setup.equations.initial_state())
    warnings = setup.warnings + setup.control.check(driver.state)
    step, steps = setup.control.length(driver.state), estimated_steps(setup.control, driver.state)
    scheme, limit = setup.control.scheme, model.output.error_limit
    accuracy = estimate_run(body, tiling, problem, scheme, step, limit, model.follows_phase)
    if accuracy.step:
        step, steps = accuracy.step, max(steps, math.ceil(end / accuracy.step))
    warnings += [*accuracy.warnings, *(plan.warnings if plan else ())]
    warnings += [warning for test in tests.values() for warning in test.warnings]
    limiting = text.limiting_element(body, driver.state)
    if gpu:
        move_to_gpu(driver, gpu)
    seconds = steps * _time_a_step(driver) / sample.share

    fine, awake = _fine_share(sample, body), 1.0
    if may_sleep(model):
        everyone = level_body(domain, model.method, comm, np.zeros(domain.grid.counts, np.int8))
        awake = float(ActiveTiles(everyone, problem).start.mean())
    refusal, disk = None, limits.disk_needed(model, steps, fine=fine, awake=awake)
    try:
        limits.check_memory(domain, model.method, comm, awake)
        warnings += limits.check_steps(steps, end)
        on_root(comm, lambda: limits.check_disk(folder, disk))
    except InputError as error:
        refusal = error
    speeds = long_wave_speeds(body)
    lines = {
        **text.describe_body(sample, body, speeds),
        **text.describe_method(setup, sample, unused_keys(case)),
        "step": [f"{step:.4g} at the start", *limiting],
        "accuracy": [*text.describe_accuracy(accuracy), *text.describe_plateau(plan)],
        **text.describe_cost(model, body, steps, seconds, disk),
    }
    if driver.device:
        lines["device"], lacking = describe_device(driver.device, sample.share, comm)
        refusal = refusal or lacking
    lines["recommended"] = advice or recommend(sample, body, speeds)
    if awake < 1 or case.method.name == "adaptive":
        lines["time"].append(
            "The time and the memory are upper bounds: they count every node of every tile, "
            "as if none were asleep or reduced."
        )
    if untrained:
        lines["training"] = [
            training_cost(model.method, body, problem if sample.share == 1 else None)
        ]
    if tests:
        lines["tests"] = [f"{key}: {test.words()}" for key, test in tests.items()]
    drawn = "the case and its tests" if tests else "the case"
    lines["picture"] = [f"in {picture}" if picture else f"--picture FILE.png draws {drawn}"]
    if sample.share < 1:
        lines["not checked"] = [
            f"Only {body.tiling.total:,} tiles were built, at rest. The run itself checks the "
            "values of the loads and of the initial state, each boundary's 'where', and the "
            "formulas of the other tiles' materials."
        ]
    return Report(lines, warnings, refusal, seconds)


def _draw(
    path: Path, body: Body, problem: Problem, sample: Sample, tests: Mapping[str, TensileTest]
) -> None:
    from vme_fenicsx.plotting.fits import add_tests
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
                add_tests(figure, tests)
                prepare_text(figure)
                figure.savefig(path)
        except (OSError, ValueError) as error:
            raise InputError(f"--picture: {path} cannot be written: {error}") from None


def _fine_share(sample: Sample, body: Body) -> float:
    """About the share of the tiles that the fine frames hold."""
    if (chosen := frame_content(sample.model, sample.outline).chosen) is None:
        return 1.0
    index = body.tiling.whole.index
    whole = np.column_stack([layers[i] for layers, i in zip(sample.layers, index.T, strict=True)])
    weights = sample.weights(index)
    return body.comm.allreduce(float(weights @ chosen(whole))) / body.comm.allreduce(weights.sum())


def _with_every_node(sample: Sample, body: Body) -> Model:
    """The model that is timed in place of a reduced one, which would need training."""
    check_reducible(sample, body)
    model = sample.model
    method, time = replace(model.method, name="dns"), replace(model.time, step=None)
    return replace(model, method=method, time=time)


def _for_sample(model: Model, sample: Sample, body: Body) -> Model:
    """A model at rest, with the trace and the mass that the whole domain and its loads get."""
    for boundary in model.problem.boundaries:
        select(body, replace(boundary, where=None))
    method = model.method
    if method.mass_scaling == "auto":
        bound = FrequencyBound.of_trace(sample.outline, nodal_trace(body.cell))
        scaling = build_scaling(model, sample.outline, [bound])
        method = replace(method, mass_scaling=scaling.gain if scaling else 1.0)
    return replace(model, method=method, problem=at_rest(model.problem))


def _check_probes(setup: Setup, sample: Sample) -> None:
    probes = sample.model.output.probes
    sample_points(sample.model, sample.outline)
    Histories(
        setup.equations, setup.body, {n: p for n, p in probes.items() if isinstance(p, str)}, Path()
    )
    for name, point in probes.items():
        if not isinstance(point, str):
            at_point(sample.outline, f"output.probes.{name}", point)


def _time_a_step(driver: Driver) -> float:
    """The mean seconds of some steps after the first. They come in stretches, as in a run."""
    comm, control, seconds = driver.equations.comm, driver.control, 0.0
    with np.errstate(all="ignore"):
        driver.advance()
        while driver.state.t < control.end and control.steps <= _TIMED_STEPS:
            begun = time.perf_counter()
            driver.stretch()
            seconds += comm.allreduce(time.perf_counter() - begun, op=MPI.MAX)
            if control.steps > 3 and seconds > _TIMED_SECONDS:
                break
    return seconds / max(control.steps - 1, 1)
