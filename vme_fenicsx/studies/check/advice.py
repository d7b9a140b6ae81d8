"""The method and the scheme that suit a case."""

import math
from dataclasses import replace

import numpy as np

from vme_fenicsx.analysis.lattice.medium import effective_stiffness
from vme_fenicsx.arrays import Floats
from vme_fenicsx.build.adaptive import REDUCED_TILES, slow_when_reduced, why_not_reduce
from vme_fenicsx.build.method import build_control, build_method
from vme_fenicsx.build.reduced import check_reduced
from vme_fenicsx.case.schema import Case, MethodTable
from vme_fenicsx.discretise.crush import build_rig
from vme_fenicsx.discretise.crush.plan import CrushPlan
from vme_fenicsx.discretise.medium import join
from vme_fenicsx.discretise.settings import method_settings
from vme_fenicsx.engine.spaces.bandwidth import highest_excited
from vme_fenicsx.engine.spaces.reduced.kinematics import tile_length
from vme_fenicsx.engine.stepping.noh_bathe import NohBathe
from vme_fenicsx.engine.tiles.body import Body
from vme_fenicsx.engine.tiles.facets import place, select
from vme_fenicsx.engine.tiles.frequency import FrequencyBound
from vme_fenicsx.errors import InputError
from vme_fenicsx.methods.coarse_mesh.choice import choose
from vme_fenicsx.methods.reduced import estimate
from vme_fenicsx.methods.reduced.long_waves import LongWaves
from vme_fenicsx.model.materials import acoustic_tensor
from vme_fenicsx.model.model import Model
from vme_fenicsx.model.problem import Problem
from vme_fenicsx.model.settings import ContactSettings, TimeSettings
from vme_fenicsx.model.trace import mismatched_axes, nodal_trace
from vme_fenicsx.parallel import on_root
from vme_fenicsx.studies.check.sample import Sample, at_rest

# A step of EI-SSM costs about 40 of EE-SSM, and it needs a margin to pay.
_IMPLICIT_GAIN = 50
# A reduced cell holds waves so many tiles long.
_REDUCED_WAVELENGTH = 4
# It is trained for strains up to this.
_REDUCED_STRAIN = 0.2
# The strain doubles where a wave is reflected, and a gap's closing is only estimated.
_REFLECTION = 2.5


def long_wave_speeds(body: Body) -> dict[int, Floats]:
    """Of the effective medium, slowest first, along each axis that the cell repeats on."""
    cell = body.cell
    joined = tuple(j or cell.surface.matches(axis) for axis, j in enumerate(body.tiling.joined))
    if len(body.parts) > 1:  # The cell need not repeat at all.
        joined = tuple(map(cell.surface.matches, range(cell.dim)))
    if not any(joined):
        return {}
    medium = join(cell, body.reference, joined, body.comm)
    stiffness = on_root(body.comm, lambda: effective_stiffness(medium))
    directions = cell.lattice / np.linalg.norm(cell.lattice, axis=1, keepdims=True)
    squares = [np.linalg.eigvalsh(acoustic_tensor(stiffness, n)) for n in directions]
    noise = 1e-11 * max(material.longitudinal_modulus for material in body.reference)
    return {
        axis: np.sqrt(np.where(values > noise, values, 0) / medium.density)
        for axis, values in enumerate(squares)
        if joined[axis]
    }


def check_reducible(sample: Sample, body: Body) -> None:
    """Refuse what a reduced cell cannot do, without training one. Collective."""
    problem = sample.model.problem if sample.share == 1 else at_rest(sample.model.problem)
    check_reduced(sample.model.method, body, problem, place(body, problem))


def _adaptive(model: Model, body: Body, trouble: str) -> tuple[str, str]:
    """The method and its reason, for a case in which some tiles cannot be reduced. Collective."""
    if reason := why_not_reduce(model, body):
        return "vme", f"tiles that {trouble} need every node, and {reason}"
    return "adaptive", f"it keeps every node only in tiles that {trouble}"


def _beyond_reduced(sample: Sample, body: Body) -> tuple[str, str] | None:
    """Another method and its reason, if the loads are too much for a reduced cell."""
    case, model, problem = sample.case, sample.model, sample.model.problem
    boundaries = [(b, f) for b in problem.boundaries for f in select(body, replace(b, where=None))]

    def estimates() -> tuple[float, float, float]:
        cell, medium = body.cell, LongWaves(body.cell, [body.reference])
        loads = sample.outline, problem, boundaries, medium
        tiles = estimate.small_signal_wavelength(*loads) / tile_length(cell)
        return estimate.largest_strain(*loads), estimate.closing_strain(cell, medium), tiles

    strain, closing, tiles = on_root(body.comm, estimates)
    if tiles < _REDUCED_WAVELENGTH:
        return "vme", f"a small signal in the loads has waves only {tiles:.2g} tiles long"
    touches = case.contact.self is not False if case.contact else None
    if touches or (touches is None and _REFLECTION * strain > closing):
        return _adaptive(model, body, "touch")
    return _adaptive(model, body, "are strained far") if strain > _REDUCED_STRAIN else None


def recommend(sample: Sample, body: Body, speeds: dict[int, Floats]) -> list[str]:
    """A line on the method, and one on the scheme. Collective."""
    cell, tiling, model = body.cell, sample.outline.tiling, sample.model
    problem = model.problem
    if len(body.parts) > 1:
        return ["method.name = 'vme' and time.scheme = 'ee-ssm': these join several cells"]
    if body.geometry:
        return [
            f"method.name = 'vme' and time.scheme = 'ee-ssm': these follow {model.domain.shaped_by}"
        ]
    tiles = tiling.total if tiling.mapped else tiling.counts.prod(dtype=float)
    # Along the axis of most tiles: the time in which the fastest long wave crosses one.
    axis = int(tiling.counts.argmax())
    speed = speeds[axis][-1] if axis in speeds else 0.0
    crossing = float(np.linalg.norm(cell.lattice[axis]) / speed) if speed else math.inf
    highest = on_root(body.comm, lambda: highest_excited(problem, cell, body.reference, tiling))
    wavelength = 2 * math.pi / (highest * crossing) if highest else math.inf

    if mismatched_axes(cell, tiling.joined):
        method, why = "vme", "it glues the faces that do not match"
    elif cell.dim == 1:
        method, why = "vme", "in one dimension it is exact, and cheap"
    elif tiles < REDUCED_TILES * max(body.comm.allgather(len(body.kinds))):
        method, why = "vme", "too few tiles are identical to repay training a reduced cell"
    elif problem.rigid or body.slots:  # A reduced cell has neither contact nor a history.
        method, why = _adaptive(model, body, "touch, yield or move violently")
    elif wavelength < _REDUCED_WAVELENGTH:
        loads = "an impact" if highest == math.inf else f"waves only {wavelength:.2g} tiles long"
        method, why = "vme", f"a reduced cell would not resolve {loads}"
    elif slow := slow_when_reduced(cell):
        method, why = "vme", slow
    else:
        waves = f"waves of {wavelength:.3g} tiles or more" if highest else "slow loads"
        method, why = "reduced", f"{tiles:,.0f} tiles pay for its training, and it holds {waves}"
        try:
            check_reducible(sample, body)
            method, why = _beyond_reduced(sample, body) or (method, why)
        except InputError as error:
            method, why = "vme", str(error).removeprefix("method.name: ").partition(". Use")[0]

    scheme, reason = "ee-ssm", "'ee-cdm' costs about the same, but does not damp the mesh's noise"
    gain = _implicit_gain(sample, body, crossing)
    if gain > _IMPLICIT_GAIN:
        if method != "vme":
            method, why = "vme", "it has an implicit scheme, which this cell needs"
        scheme = "ei-ssm"
        reason = f"its step is {gain:.0f} times the explicit one, and costs about 40 times as much"
    elif gain or model.method.scheme == "ei-ssm":
        longer = f"only {gain:.2g}" if gain else f"under {_IMPLICIT_GAIN}"
        reason = f"a step of 'ei-ssm' costs about 40 times as much and is {longer} times as long"
    return [f"method.name = '{method}': {why}", f"time.scheme = '{scheme}': {reason}"]


def recommend_for_crush(case: Case, plan: CrushPlan) -> list[str]:
    """What `vme crush` uses if the case leaves the choice to it."""
    open_case = {"method": MethodTable(), "time": None}
    chosen = build_rig(case.model_copy(update=open_case), plan.cells, plan.rig.speed).case
    method = chosen.method
    assert chosen.time
    lines = [
        f"method.name = '{method.name}', method.mass_scaling = {method.mass_scaling!r} and "
        f"time.scheme = '{chosen.time.scheme}': vme crush uses these if the case sets none of them"
    ]
    if case.crush.speed == "quasi-static":
        lines.append(f"crush.speed = {plan.rig.speed:g}: vme crush takes this as quasi-static")
    return lines


def _implicit_gain(sample: Sample, body: Body, crossing: float) -> float:
    """EI-SSM's step over EE-SSM's, at rest; 0 where it is plain that this cannot be large."""
    if any(not material.law.plain for material in body.reference) or body.slots or body.map:
        return 0.0
    rest, cell = body.layout.zeros(), body.cell
    growth = body.stiffening(rest, rest)[0]
    bound = FrequencyBound.of_trace(body, nodal_trace(cell))
    explicit = NohBathe().default_cfl * 2 / math.sqrt(min(bound.tile, max(bound.elements * growth)))
    if cell.dim > 1:  # The coarse step lets no wave on a face pass more than one coarse node.
        on_faces = cell.surface.element[np.concatenate(list(cell.surface.on_face.values()))]
        speed = min((body.reference[r].wave_speed for r in cell.region[on_faces]), default=math.inf)
        crossing = min(crossing, np.linalg.norm(cell.lattice, axis=1).max() / speed) / 4
    if crossing < _IMPLICIT_GAIN * explicit:
        return 0.0
    model, keys = sample.model, MethodTable(kernel=sample.model.method.kernel)
    method = replace(
        method_settings(sample.case.model_copy(update={"method": keys})), scheme="ei-ssm"
    )
    try:
        implicit = replace(
            model,
            method=method,
            choice=choose(model.domain, sample.outline.tiling, model.problem, method),
            problem=Problem(model.problem.end),
            time=TimeSettings(model.time.substep_ratio),
            contact=ContactSettings(),
        )
        built = build_method(implicit, sample.within(0).body(), quiet=True)
    except InputError:
        return 0.0
    return build_control(implicit, built).length(built.equations.empty_state()) / explicit
