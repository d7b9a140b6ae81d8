"""The lines of `vme check` that describe a body, a method and their cost."""

import math

import numpy as np

from vme_fenicsx.arrays import AXES, Floats
from vme_fenicsx.build import limits
from vme_fenicsx.build.setup import Setup
from vme_fenicsx.discretise.crush.plan import CrushPlan
from vme_fenicsx.engine.tiles.body import Body
from vme_fenicsx.engine.tiles.frequency import FrequencyBound
from vme_fenicsx.engine.tiles.state import State
from vme_fenicsx.model.cell import UnitCell
from vme_fenicsx.model.estimate import Estimate
from vme_fenicsx.model.model import Model
from vme_fenicsx.model.trace import nodal_trace
from vme_fenicsx.studies.check.sample import Sample

Lines = dict[str, list[str]]


def _numbers(values: Floats, between: str = ", ") -> str:
    return between.join(f"{value:.4g}" for value in values)


def duration(seconds: float) -> str:
    """A time in two digits and a fitting unit."""
    units = (("years", 31_557_600), ("days", 86_400), ("hours", 3600), ("minutes", 60))
    name, unit = next((pair for pair in units if seconds > 2 * pair[1]), ("s", 1))
    return f"{float(f'{seconds / unit:.2g}'):g} {name}"


def _elements(cell: UnitCell) -> str:
    return (
        f"{len(cell.connectivity):,} {cell.element.shape} elements of degree {cell.degree}, "
        f"{cell.nodes * cell.dim:,} unknowns"
    )


def _describe_structure(body: Body) -> Lines:
    """The cells of a map, and where they are glued."""
    tiles = body.map
    assert tiles
    lines = [
        f"{member.name}: {part.tiling.total:,} tiles of {_elements(member.cell)}"
        for member, part in zip(tiles.members, body.parts, strict=True)
    ]
    if empty := tiles.numbers.size - body.tiling.whole.total:
        lines.append(f"empty: {empty:,} tiles")
    if body.domain and body.domain.cuts:
        lines.append(body.domain.cuts.describe(tiles))
    glued = sum(len(i) for *pair, i in tiles.neighbours() if not tiles.joint(*pair).conforming)
    if len(body.parts) > 1:
        lines.append(
            f"{glued:,} faces are glued; the others match." if glued else "All faces match."
        )
        lines.append(f"The cell, the regions, the faces and the speeds here are of {body.name}.")
    return {"structure": lines}


def describe_body(sample: Sample, body: Body, speeds: dict[int, Floats]) -> Lines:
    """The cell, its tiles, and their materials. Collective."""
    cell, tiling = body.cell, sample.outline.tiling
    volumes, lengths = cell.weights.sum(axis=1), np.linalg.norm(cell.lattice, axis=1)
    counts = np.bincount(cell.region)
    regions = [
        f"{label}: {count:,} elements, {100 * volume / cell.volume:.3g} % of the cell, "
        f"density {material.density:.4g}"
        for label, count, volume, material in zip(
            cell.labels, counts, volumes, body.reference, strict=True
        )
    ]
    if (void := 1 - volumes.sum() / cell.volume) > 1e-6:
        regions.append(f"voids: {100 * void:.3g} % of the cell")
    if not body.uniform:
        regions.append("The materials differ from tile to tile; these are of [materials].")

    faces = []
    for axis, joined in enumerate(tiling.joined):
        fit = "matching" if cell.surface.matches(axis) else "not matching"
        fit += ", glued" * (joined and fit != "matching") + ", periodic" * int(
            tiling.periodic[axis]
        )
        faces.append(f"{AXES[axis]}: {fit}{'' if joined else ' (no tiles meet)'}")
    if cell.source.facets:
        faces.append(f"facet groups: {', '.join(cell.source.facets)}")

    masses = np.array([cell.mass(kind).sum() for kind in body.kinds])[body.kind_of_tile]
    sampled = body.comm.allreduce(float(masses @ sample.weights(body.tiling.index)))
    mass = body.total_mass() if body.map or body.geometry else sampled
    density = mass / cell.volume / tiling.extent.prod()
    per = ("per unit area", "per unit depth", "in all")[cell.dim - 1]
    about = "" if body.uniform or sample.share == 1 else "about "

    waves = []
    for label, material in zip(cell.labels, body.reference, strict=True):
        waves.append(f"{label}: longitudinal {material.wave_speed:.4g}")
        if cell.dim > 1:
            waves[-1] += f", shear {math.sqrt(material.moduli[0, 1, 0, 1] / material.density):.4g}"
    skew = np.count_nonzero(cell.lattice) > cell.dim
    for axis, values in speeds.items():
        along = f"({_numbers(cell.lattice[axis])})" if skew else AXES[axis]
        waves.append(f"effective medium along {along}: {_numbers(values[::-1])}")
    structure = _describe_structure(body) if body.map else {}
    return {
        "cell": [f"{cell.dim}D, {_numbers(lengths, ' x ')}, {_elements(cell)}"],
        "domain": [
            f"{' x '.join(map(str, tiling.counts))} tiles, "
            f"{_numbers(lengths * tiling.extent, ' x ')} from ({_numbers(tiling.whole.origin)})"
            + (", with a layer of tiles for each sheet" if sample.case.sheet else "")
            + (", as a straight box of the typical size of domain.map" if tiling.mapping else "")
        ],
        **structure,
        "regions": regions,
        "faces": faces,
        "mass": [f"{about}{mass:.6g} {per}; mean density {density:.6g}"],
        "wave speeds": waves,
    }


def describe_method(setup: Setup, sample: Sample, ignored: list[str]) -> Lines:
    """The method and its trace."""
    settings, choice = sample.model.method, setup.method.choice
    method = f"{settings.name}, {settings.scheme}"
    trace = [choice.description]
    if settings.name != "reduced":
        dofs = setup.equations.dofs / sample.share
        method += f", {dofs:,.0f} unknowns" if sample.share == 1 else f", about {dofs:.2g} unknowns"
        if choice.error:
            trace.append(f"It shifts the frequencies of waves by up to {100 * choice.error:.2g} %.")
    else:
        trace = ["chosen when the run trains the reduced cell"]
    lines = [method, f"ignored: {', '.join(ignored)}"] if ignored else [method]
    return {"method": lines, "trace": trace}


def describe_plateau(plan: CrushPlan | None) -> list[str]:
    """The estimated error of a crush test's plateau, and the mesh that was chosen for it."""
    if plan is None or plan.rig.plateau_error is None:
        return []
    keys = [f"{key} = {value:g}" for key, value in plan.chosen.items() if key.startswith("cell.")]
    mesh = f", with the finer mesh of {' and '.join(keys)}" if keys else ""
    return [f"estimated error of the plateau {100 * plan.rig.plateau_error:.2f} %{mesh}"]


def describe_accuracy(estimate: Estimate) -> list[str]:
    """The estimated discretisation error of the run, and its parts."""
    if estimate.total is None:
        return ["not estimated"]
    shown = {name: f"{100 * error:.2f} %" for name, error in estimate.summary().items()}
    return [
        "estimated discretisation error {total}: stiffness {stiffness}, bending {bending}, phase "
        "{phase} (mesh alone {phase_from_mesh}, step alone {phase_from_step})".format(**shown)
    ]


def limiting_element(body: Body, state: State) -> list[str]:
    """The element with the highest frequency in a state. Collective."""
    omegas = [
        np.sqrt(
            FrequencyBound.of_trace(p, nodal_trace(p.cell)).elements
            * p.stiffening(state.u, state.v)[0]
        )
        for p in body.parts
    ]
    part, omega = max(zip(body.parts, omegas, strict=True), key=lambda pair: pair[1].max())
    element = part.cell.describe(part.order[omega.argmax()])
    if part.name:
        element += f" of {part.name}"
    ratio = omega.max() / np.median(np.concatenate(omegas))
    return [
        f"The step of an explicit scheme is limited by {element}, whose frequency is {ratio:.3g} "
        "times the median."
    ]


def describe_cost(model: Model, body: Body, steps: int, seconds: float, disk: float) -> Lines:
    """The estimates. The steps of a reduced model were counted and timed with every node."""
    ranks, method, end = body.comm.size, model.method, model.problem.end
    unreduced = " with 'dns'; a reduced cell takes less" if method.name == "reduced" else ""
    timing = [f"about {duration(seconds)} of stepping on {ranks} rank(s){unreduced}"]
    if method.scheme == "ei-ssm":
        timing.append("Large strains take more iterations than the first steps did.")
    memory = limits.in_bytes(limits.memory_needed(model.domain, method, ranks))
    available = limits.in_bytes(body.comm.bcast(limits.memory_available()))
    return {
        "steps": [f"about {steps:{',' if steps < 1e12 else '.2g'}} to t = {end:g}{unreduced}"],
        "time": timing,
        "memory": [f"at least {memory}; this machine has {available}"],
        "disk": [f"about {limits.in_bytes(disk)}, with output.frames = {model.output.frames}"],
    }
