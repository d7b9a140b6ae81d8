"""The model that `method.name = "adaptive"` asks for, and whether reducing can pay at all."""

import functools
import json
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from vme_fenicsx.arrays import Floats, Ints
from vme_fenicsx.build.active_tiles import ActiveTiles
from vme_fenicsx.build.built import Method
from vme_fenicsx.build.contact import Contact
from vme_fenicsx.build.reduced import MOST_KINDS, Trained, train_for
from vme_fenicsx.build.watches import watches
from vme_fenicsx.engine.equations.coupling import Coupling
from vme_fenicsx.engine.equations.equations import Equations
from vme_fenicsx.engine.equations.forces import Forces
from vme_fenicsx.engine.spaces.mixed.space import MixedSpace
from vme_fenicsx.engine.spaces.reduced.cell import Settings
from vme_fenicsx.engine.spaces.reduced.kinematics import tile_length
from vme_fenicsx.engine.tiles.batch import Batch
from vme_fenicsx.engine.tiles.body import Body
from vme_fenicsx.engine.tiles.facets import Placed, place, select_sleepers
from vme_fenicsx.engine.tiles.frequency import FrequencyBound
from vme_fenicsx.engine.tiles.full import FullBatch
from vme_fenicsx.engine.tiles.levels import Levels
from vme_fenicsx.methods.reduced import estimate
from vme_fenicsx.methods.reduced.long_waves import LongWaves
from vme_fenicsx.model.cell import UnitCell
from vme_fenicsx.model.domain import Composition
from vme_fenicsx.model.inelastic import Plasticity
from vme_fenicsx.model.materials import Kind, Material, yield_stress
from vme_fenicsx.model.method import MethodSettings
from vme_fenicsx.model.model import Model
from vme_fenicsx.model.problem import Problem
from vme_fenicsx.model.tile_map import STRUCTURE
from vme_fenicsx.model.trace import Choice, mismatched_axes, nodal_trace
from vme_fenicsx.observers.promotion import Limits, Promotion
from vme_fenicsx.parallel import on_root
from vme_fenicsx.physics.laws import varied

# Training pays from so many tiles of a kind.
REDUCED_TILES = 200
# A reduced cell is hardly faster if the cell has fewer degrees of freedom than this, by dimension,
# or if material fills less than this share of it. See the table of speeds in docs/reduced.md.
_REDUCED_DOFS, _REDUCED_FILL = {2: 1500, 3: 5000}, 0.4
# The cell is trained for the waves in the bulk. Full tiles take larger strains and shorter waves.
_MOST_STRAIN, _PLASTIC_STRAIN, _LEAST_TILES_PER_WAVE = 0.05, 0.0125, 4.0
# It is also trained for small signals, unless their waves are so short that it would be no faster.
_LEAST_TILES_PER_SMALL_WAVE = 2.0


def slow_when_reduced(cell: UnitCell) -> str | None:
    """The reason why a cell of two or three dimensions gains little by reduction, if it does."""
    if (dofs := cell.nodes * cell.dim) < _REDUCED_DOFS[cell.dim]:
        return f"a cell of only {dofs:,} unknowns is hardly faster when reduced"
    if cell.weights.sum() < _REDUCED_FILL * cell.volume:
        return "a cell of slender walls or struts is hardly faster when reduced"
    return None


def why_not_reduce(model: Model, body: Body) -> str | None:
    """The reason for keeping all of a body's tiles full, if there is one. Collective."""
    cell, method = body.cell, model.method
    if body.map:
        return f"reduced tiles do not go with {STRUCTURE}"
    if cell.dim == 1:
        return "in one dimension there is little to gain"
    if slow := slow_when_reduced(cell):
        return slow
    kinds = body.all_kinds(MOST_KINDS)
    if body.tiling.with_sleepers < REDUCED_TILES * len(kinds) or len(kinds) > MOST_KINDS:
        return "too few tiles are identical to repay training a reduced cell"
    laws = {material.law for kind in kinds for material in kind}
    lacks = {
        "faces that do not match": mismatched_axes(cell, body.tiling.joined),
        # A viscosity that a run has chosen is only for its shocks, and those lie in full tiles.
        "[viscosity]": body.kernel.viscosity and "viscosity" not in json.loads(model.origin.chosen),
        "imperfection": model.domain.imperfection,
        "mass scaling": method.mass_scaling != 1,
        "method.kernel = 'dolfinx'": method.kernel == "dolfinx",
        "relaxation": any(law.relaxes for law in laws),
        "compression_ratio": any(getattr(law.memory, "cone", False) for law in laws),
        "elements that smooth the volume": any(law.projected for law in laws),
        "motion prescribed on pore walls": any(
            (b.displacement or b.velocity) and b.on in cell.source.facets
            for b in model.problem.boundaries
        ),
    }
    return next((f"reduced tiles can have no {name}" for name, has in lacks.items() if has), None)


@functools.lru_cache(maxsize=1024)
def _elastic(material: Material) -> Material:
    law = varied(material.law, memory=None)
    return replace(material, law=law, constants=material.constants[: law.count])


def elastic(composition: Composition) -> Composition:
    """The same materials without their yield, as reduced tiles have them."""

    def twin(index: Ints) -> tuple[list[Kind], Ints]:
        kinds, numbers = composition(index)
        return [tuple(map(_elastic, kind)) for kind in kinds], numbers

    return twin


def _yield_strains(kind: Kind) -> Floats:
    def strain(material: Material) -> float:
        if not isinstance(material.law.memory, Plasticity):
            return np.inf
        return float(
            yield_stress(material, np.zeros(1), np.zeros(1))[0] / material.constants[0] / 2
        )

    return np.array([strain(material) for material in kind])


def train_for_bulk(keys: MethodSettings, body: Body, problem: Problem, quiet: bool) -> Trained:
    """The reduced cell for a body whose tiles are all asleep. Collective."""
    resting = body.parts[1]
    boundaries: Placed = [(b, f) for b in problem.boundaries for f in select_sleepers(body, b)]
    kinds, plastic = resting.all_kinds(MOST_KINDS), bool(body.slots)

    def estimated() -> dict[str, Any]:
        medium, planned = LongWaves(body.cell, kinds), problem.as_planned()
        strain = (
            _MOST_STRAIN
            if problem.rigid
            else estimate.peak_strain(resting, planned, boundaries, medium)
        )
        length = keys.shortest_wavelength or max(
            estimate.wavelength(resting, planned, medium),
            _LEAST_TILES_PER_WAVE * tile_length(body.cell),
        )
        strain = keys.peak_strain or min(strain, _PLASTIC_STRAIN if plastic else _MOST_STRAIN)
        settings = Settings(strain, length, keys.tolerance)
        if not keys.shortest_wavelength:
            small = estimate.small_signal_wavelength(resting, planned, boundaries, medium)
            settings = estimate.for_small_signals(
                settings, body, small, not keys.tolerance_given, _LEAST_TILES_PER_SMALL_WAVE
            )
        return asdict(settings)

    if not problem.resumed:  # A checkpoint has its own cell.
        keys = replace(keys, **on_root(body.comm, estimated))
    return train_for(keys, resting, problem, boundaries, quiet)


def build_adaptive(
    body: Body,
    problem: Problem,
    contact: Contact,
    levels: Levels,
    trained: Trained,
    active_tiles: ActiveTiles,
) -> tuple[Method, Promotion]:
    """The model for some levels, and the observer that chooses the next ones. Collective."""
    space, trace = MixedSpace(body, trained.cell, levels), nodal_trace(body.cell)
    bound = FrequencyBound.of_trace(body, trace)
    # Without full tiles there is no such batch, so that its bound does not shorten the step.
    batches: list[Batch] = [FullBatch(body, trace, bound=bound)] if body.tiling.total else []
    batches.append(space.reduced.batch(space.start))
    full = body.alone()
    terms = contact.terms(full, problem, [bound])
    model = Equations(Coupling(Forces(space, batches, problem, place(body, problem), terms)))
    choice = Choice(trace, None, f"full tiles where needed, and elsewhere {trained.description}")
    method = Method(
        model,
        choice,
        watches(full, problem),
        trained.summary,
        trained.attachments,
        trained.seconds,
        contact=contact,
        trained=trained,
        reduced=space.reduced,
        space=space,
    )
    touches = contact.friction is not None
    limits = Limits(trained.settings, trained.speed, active_tiles.forced, _yield_strains, touches)
    return method, Promotion(model, space, levels, limits)
