"""What each part of a model must satisfy before compiled code may see it.

`discretise` makes only sound models, so these checks are for those that come from a file. The
types of the fields have been checked already, and so have the parts that a part refers to.
"""

import json
import math
from collections.abc import Callable, Collection, Iterable
from typing import Any

import numpy as np

from vme_fenicsx.arrays import Ints
from vme_fenicsx.expressions.signals import VARIABLES, Field, Table
from vme_fenicsx.expressions.symbolic import Scalar, ordered
from vme_fenicsx.model.cell import UnitCell
from vme_fenicsx.model.closed_surface import ClosedSurface
from vme_fenicsx.model.crush import Measurement, Rig
from vme_fenicsx.model.cuts import Cuts
from vme_fenicsx.model.domain import (
    TILE_VARIABLES,
    Block,
    Domain,
    Grid,
    Imperfection,
    KindTable,
    TileSelection,
)
from vme_fenicsx.model.element import Element, Quadrature
from vme_fenicsx.model.estimate import Estimate
from vme_fenicsx.model.faces import copies, digits, places, sides
from vme_fenicsx.model.inelastic import Fracture, HardeningTable, Plasticity, Relaxation
from vme_fenicsx.model.law import FULL, Law, Updates
from vme_fenicsx.model.mapping import DomainMap
from vme_fenicsx.model.materials import Material, Viscosity
from vme_fenicsx.model.mesh import CellMesh
from vme_fenicsx.model.method import MethodSettings
from vme_fenicsx.model.model import Model, Origin, Preload
from vme_fenicsx.model.problem import Boundary, Problem, Rigid, Striker
from vme_fenicsx.model.settings import ContactSettings, Line, OutputSettings, TimeSettings
from vme_fenicsx.model.tile_map import NO_CELL, Member, TileMap
from vme_fenicsx.model.trace import Choice, Patch, Trace

# For each shape of element: its dimension, its facets, and its nodes at the degrees 1 and 2.
_SHAPES = {
    "point": (0, 0, 1, 1),
    "interval": (1, 2, 2, 3),
    "triangle": (2, 3, 3, 6),
    "quadrilateral": (2, 4, 4, 9),
    "tetrahedron": (3, 4, 4, 10),
    "hexahedron": (3, 6, 8, 27),
}
# Compiled code keeps the quadrature points of an element, and a law's constants, on its stack.
_MOST_POINTS = _MOST_CONSTANTS = 1000


def _expect(holds: Any, fault: str) -> None:
    if not holds:
        raise ValueError(fault)


def _shaped(name: str, array: Any, *shape: int) -> None:
    _expect(np.shape(array) == shape, f"{name} has the shape {np.shape(array)}, not {shape}")


def _within(name: str, indices: Ints, low: int, end: int) -> None:
    sound = ((low <= indices) & (indices < end)).all()
    _expect(sound, f"{name} has an index outside the range {low} to {end - 1}")


def _positive(name: str, *values: Any) -> None:
    """Each value, unless it is None, must be finite and above zero."""
    given = [np.asarray(value) for value in values if value is not None]
    _expect(all(((v > 0) & (v < np.inf)).all() for v in given), f"{name} must be positive")


def _symbols(name: str, graphs: Iterable[Scalar], allowed: Collection[str]) -> None:
    for node in ordered(graphs):
        known = node.op != "symbol" or node.value in allowed
        _expect(known, f"{name} has the unknown symbol {node.value!r:.40}")


def _samples(name: str, x: Any, y: Any) -> None:
    _expect(np.ndim(x) == 1 and len(x) and np.shape(x) == np.shape(y), f"{name} is no table")
    _expect(np.isfinite([x, y]).all() and (np.diff(x) >= 0).all(), f"{name} does not rise")


def _hardening(table: HardeningTable) -> None:
    _samples("a hardening curve", table.strains, table.stresses)
    _positive("each step of a hardening curve", np.diff(table.strains))


def _element(element: Element) -> None:
    _expect(element.degree in (1, 2), "an element's degree must be 1 or 2")
    dim, facets, *nodes = _SHAPES[element.shape]
    count = (
        len(element.points)
        if element.serendipity and element.degree == 2
        else nodes[element.degree - 1]
    )
    _shaped("Element.points", element.points, count, dim)
    _shaped("Element.normals", element.normals, facets, dim)
    _within("Element.facets", element.facets, 0, len(element.points))
    for rule in (element.quadrature, element.mass_quadrature):
        _shaped("Quadrature.points", rule.points, *rule.weights.shape, dim)
        _expect(0 < rule.weights.size <= _MOST_POINTS, "a quadrature has too many points or none")
    unit = element.values(element.points) - np.eye(len(element.points))
    _expect(np.abs(unit).max() < 1e-9, "an element's nodes are not those of its shape")


def _cell(cell: UnitCell) -> None:
    element, source, nodes, count = cell.element, cell.source, cell.nodes, len(cell.connectivity)
    (width, dim), points = element.points.shape, len(element.quadrature.weights)
    facets, facet_nodes = len(element.normals), len(cell.facet.points)
    _expect(dim == cell.facet.points.shape[1] + 1, "a cell's facets do not fit its elements")
    _expect(count and cell.facet.degree == cell.degree, "a cell's facets do not fit its elements")
    _shaped("Element.facets", element.facets, facets, facet_nodes)
    shapes = {
        "x": (nodes, dim),
        "xi": (nodes, dim),
        "lattice": (dim, dim),
        "connectivity": (count, width),
        "neighbours": (count, facets),
        "gradients": (count, points, width, dim),
        "quadrature_weights": (count, points),
        "element_weights": (count, width),
    }
    for name, shape in shapes.items():
        _shaped(f"UnitCell.{name}", getattr(cell, name), *shape)
    _within("UnitCell.connectivity", cell.connectivity, 0, nodes)
    _within("UnitCell.neighbours", cell.neighbours, -1, count)
    _shaped("CellMesh.regions", source.regions, count)
    _expect(source.elements.ndim == 2 and len(source.elements) == count, "a mesh is not its cell's")
    _expect(np.array_equal(np.sort(cell.original), np.arange(count)), "a mesh is not its cell's")
    _expect(len(np.unique(cell.connectivity)) == nodes, "a node of a cell has no element")
    _positive("the volume of each node, and of a tile,", cell.element_weights, cell.volume)
    by_place = list(cell.groups) == places(dim) and np.array_equal(
        np.concatenate(list(cell.groups.values())), np.arange(nodes)
    )
    in_place = by_place and all((digits(cell.xi[g]) == p).all() for p, g in cell.groups.items())
    _expect(in_place, "a cell's nodes are not numbered by place")


def _law(law: Law) -> None:
    memory, updates = law.memory, law.updates
    _expect(law.dim in ((2,) if law.plane_stress else (1, 2, 3)), "a law has a wrong dimension")
    _expect(0 <= law.count <= law.constants <= _MOST_CONSTANTS, "a law has too many constants")
    _expect(updates or not (memory or law.projected), "a law lacks its updates")
    constants, F = [f"c{i}" for i in range(law.constants)], [f.value for f in FULL]
    _symbols("an energy", [law.elastic, law.volume], {*F, *constants[: law.count]})
    if fracture := law.fracture:
        ductile = [fracture.strain] if fracture.strain else []
        fits = isinstance(memory, Plasticity) if ductile else fracture.count == 2
        _expect(fits and fracture.count > 0, "a law's fracture does not fit it")
        _symbols("a fracture strain", ductile, {"triaxiality", "rate", *constants})
        _expect(not ductile or (updates and updates.triaxiality), "a law lacks its triaxiality")
    if updates is None:
        return
    weights, history = len(updates.weights), [f"h{i}" for i in range(law.internal)]
    counts, step = (0, 0, 0, 0), list[str]()
    if isinstance(memory, Plasticity):
        counts, step = (5, memory.terms, law.internal + 1, 10), ["flow"]
        _expect(0 <= memory.cone + 3 * memory.terms <= memory.count, "a Prony series is wrong")
        if isinstance(memory.hardening, Scalar):
            _symbols("a yield stress", [memory.hardening], {"ep", "rate", *constants})
    elif memory:
        counts, step = (0, 3 * memory.terms, law.internal + 1, 0), []
        relaxed = law.relaxed and (law.relaxed.constants, law.relaxed.dim)
        _expect(memory.terms > 0 and relaxed == (law.count + 2, law.dim), "a Prony series is wrong")
    found = (len(updates.trial), weights, len(updates.update), len(updates.returned))
    _expect(found == counts, "a law's updates do not fit its history")
    point = {*F, *constants, *history, "shift", *(f"k{i}" for i in range(weights))}
    _symbols("a stored energy", [updates.stored, *updates.trial], point)
    later = [*updates.update, *updates.returned, *updates.triaxiality, *updates.power]
    _symbols("an update", later, {*point, *step, "w"})
    _symbols("a dilatation", [updates.dilatation], F)
    _symbols("a bulk energy", [updates.bulk], {"theta", *constants})
    _symbols("a Prony weight", updates.weights, {"dt", *constants})


def _material(material: Material) -> None:
    _shaped("Material.constants", material.constants, material.law.constants)
    _expect(np.isfinite([*material.constants, material.smoothing]).all(), "a constant is infinite")
    _expect(material.law.projected or not material.smoothing, "a plain law has smoothing")
    _positive("a density", material.density)


def _block(block: Block) -> None:
    cell, table = block.cell, block.kinds
    assert isinstance(table, KindTable)
    _within("KindTable.numbers", table.numbers, 0, len(table.kinds))
    for kind in (block.reference, *table.kinds):
        fits = [material.law.dim for material in kind] == [cell.dim] * len(cell.labels)
        _expect(fits, "a kind of tile does not have one material for each region of its cell")
        _expect(block.breaks or not any(m.law.fracture for m in kind), "a block hides its fracture")
    _shaped("Block.history", block.history, len(cell.labels))
    _shaped("Block.living", block.living, 1, len(cell.connectivity))
    for values in block.impedances.values():
        _shaped("Block.impedances", values, len(cell.surface.nodes), cell.dim)


def _domain(domain: Domain) -> None:
    grid, tiles, dim = domain.grid, domain.map, domain.dim
    _expect({block.cell.dim for block in domain.blocks} == {dim}, "the cells' dimensions differ")
    _shaped("Grid.counts", grid.counts, dim)
    _shaped("Grid.origin", grid.origin, dim)
    _shaped("Grid.lattice", grid.lattice, dim, dim)
    _positive(
        "the count and the volume of the tiles", grid.counts, abs(np.linalg.det(grid.lattice))
    )
    if grid.mapping:
        _shaped("DomainMap.periods", grid.mapping.periods, len(grid.mapping.formulas), dim)
        _expect(len(grid.mapping.formulas) == dim, "the map has too many formulas or too few")
        _symbols("the map", grid.mapping.formulas, TILE_VARIABLES[:dim])
    _expect(domain.crushed in (None, *range(dim)), "the axis of a crush does not exist")
    for block in domain.blocks:
        assert isinstance(block.kinds, KindTable)
        shape = np.array(block.kinds.numbers.shape)
        fits = len(shape) == dim and ((shape == 1) | (shape == grid.counts)).all()
        _expect(fits, "a table of kinds does not fit the tiles")
    cells = [block.cell for block in domain.blocks]
    _expect(cells == (tiles.cells if tiles else cells[:1]), "the blocks are not those of the map")
    _expect(tiles or not domain.cuts, "cut tiles have no map")
    if tiles is None:
        return
    if cuts := domain.cuts:
        _shaped("Cuts.rows", cuts.rows, *tiles.numbers.shape)
        _positive("the volume inside a fill", cuts.inside)
        for number, (cell, living) in enumerate(zip(cells, cuts.living, strict=True)):
            _shaped("Cuts.living", living, len(living), len(cell.connectivity))
            _within("Cuts.rows", cuts.rows[tiles.numbers == number], 0, len(living))
    _within("TileMap.numbers", tiles.numbers, NO_CELL, len(cells))
    _expect(np.isin(range(len(cells)), tiles.numbers).all(), "a block has no tiles")
    _expect(tiles.periodic.tolist() == list(domain.periodic), "the map has other periodic axes")
    sizes = (vector for member in tiles.members for vector in (member.size, member.shift))
    for vector in (tiles.counts, tiles.core, tiles.extent, *sizes):
        _shaped("a vector of the map", vector, dim)


def _choice(choice: Choice, domain: Domain) -> None:
    """The tiles round each vertex, edge and face must agree on its number of unknowns."""
    cell, trace, patch = domain.blocks[0].cell, choice.trace, choice.patch
    shared = cell.nodes if trace.covers_interior else cell.interface_nodes
    _expect(trace.functions.keys() <= cell.groups.keys(), "the trace has an unknown place")
    _expect(trace.shared in (shared, cell.nodes), "the trace does not cover the shared nodes")
    for functions in trace.functions.values():
        _shaped("Trace.functions", functions, trace.shared, functions.shape[-1])
    if patch:
        _shaped("Patch.xi", patch.xi, (patch.elements * patch.degree + 1) ** cell.dim, cell.dim)
        _shaped("Patch.interpolation", patch.interpolation, cell.nodes, len(patch.xi))
        inner = patch.elements * patch.degree - 1
        regular = all(len(nodes) == inner ** p.count(1) for p, nodes in patch.groups.items())
        _expect(regular, "the coarse nodes are not those of a box")
    if len(domain.blocks) > 1 or domain.cuts:  # These tiles are joined by their geometry.
        _expect(not (patch or trace.functions), "several cells have a coarse trace")
        return
    joined = ((domain.map or domain.grid).counts > 1) | domain.periodic
    for place in cell.groups:
        family = list(copies(place, joined.tolist()))
        sizes = {(trace.size(cell, p), p in trace.functions) for p in family}
        nodes = {len(cell.groups[p]) for p in family}
        _expect(len(sizes) == 1 and (trace.tied or len(nodes) == 1), "opposite faces do not match")


def _problem(problem: Problem, dim: int) -> None:
    vectors = [problem.force, problem.acceleration, problem.displacement, problem.velocity]
    for boundary in problem.boundaries:
        vectors += [boundary.displacement, boundary.velocity, boundary.traction]
        if boundary.striker:
            _expect(boundary.on in sides(dim), "a striker is not on a side")
    for rigid in problem.rigid:
        vectors += [rigid.displacement, rigid.velocity]
        _shaped("Rigid.centre", rigid.centre, dim)
        _shaped("Rigid.axis", rigid.axis, dim)
        _shaped("Rigid.inertia", np.eye(3) if rigid.inertia is None else rigid.inertia, 3, 3)
        _within("a spin's component", np.array([*rigid.spin], dtype=int), 0, 3)
    _within("a load's component", np.array([i for v in vectors for i in v], dtype=int), 0, dim)


def _closed_surface(surface: ClosedSurface) -> None:
    _shaped("ClosedSurface.points", surface.points, len(surface.points), 3)
    _shaped("ClosedSurface.triangles", surface.triangles, len(surface.triangles), 3)
    _within("ClosedSurface.triangles", surface.triangles, 0, len(surface.points))
    _positive("a solid's size", len(surface.triangles), np.ptp(surface.points, axis=0))


def _preload(preload: Preload, domain: Domain) -> None:
    rows = zip(domain.counted(), preload.tiles, preload.displacement, preload.history, strict=True)
    for number, ((block, count), tiles, displacement, history) in enumerate(rows):
        assert isinstance(block.kinds, KindTable)
        _shaped("Preload.displacement", displacement, int(count), *block.cell.x.shape)
        own = np.flatnonzero(domain.map.numbers == number) if domain.map else np.arange(count)
        _expect(np.array_equal(tiles, own), "the preload is for other tiles")
        kinds = (block.reference, *block.kinds.kinds)
        widths = np.max([[material.law.history for material in kind] for kind in kinds], axis=0)
        by_element = widths * block.cell.gradients.shape[1] + (widths > 0)
        _shaped("Preload.history", history, int(count), int(by_element[block.cell.region].sum()))


def _model(model: Model) -> None:
    domain, method, dim = model.domain, model.method, model.domain.dim
    _expect(model.choice and model.estimate, "it was not prepared in full")
    _expect(not method.lacks("prepared file"), "its method cannot be prepared")
    assert model.choice
    _choice(model.choice, domain)
    _problem(model.problem, dim)
    for preload in filter(None, (model.preload, model.imperfect_preload)):
        _preload(preload, domain)
    if method.mass_scaling == "auto":
        _shaped("Model.inertia_times", model.inertia_times, len(domain.blocks))
        _positive("a time of inertia", model.inertia_times)
    else:
        _expect(1 <= method.mass_scaling < math.inf, "method.mass_scaling must be at least 1")
    if selected := model.output.frame_tiles:
        _shaped("output.frame_tiles", [selected.low, selected.high, selected.grid.counts], 3, dim)
    if model.rig:
        _shaped("Rig.normal", model.rig.normal, dim)
        _expect(len(model.problem.rigid) >= 2, "a crush test has no platens")
    _expect(model.rig or not model.problem.settling, "only a crush test's specimen settles")
    if model.problem.expands:
        free = any(domain.periodic) and not any(b.holds for b in model.problem.boundaries)
        _expect(free and method.name == "dns", "its periodic sides cannot be free")


def _measurement(curve: Measurement) -> None:
    _shaped("Measurement.stress", curve.stress, len(curve.strain))
    _shaped("Measurement.strain", curve.strain, len(curve.stress))
    _expect(curve.strain.any() and curve.stress.any(), "a measured curve is empty")


def _origin(origin: Origin) -> None:
    case, given, chosen = map(json.loads, (origin.case, origin.given, origin.chosen))
    tables = (case, given, chosen, *(case[name] for name in ("time", "output", "imperfection")))
    _expect(all(isinstance(table, dict) for table in tables), "its case is not made of tables")


def check_output(output: OutputSettings) -> None:
    """Refuse settings that no case could have."""
    _expect(0 <= output.frames <= 100_000, "output.frames must be from 0 to 100000")
    _expect(1 <= output.samples <= 10**7, "output.samples must be from 1 to 10000000")
    for key in ("row_interval", "checkpoint_seconds", "error_limit", "gravity"):
        _positive(f"output.{key}", getattr(output, key))


def _time(time: TimeSettings) -> None:
    _positive("a time step", time.cfl, time.step, time.max_step)
    _expect(0.5 <= time.substep_ratio <= 0.6, "time.substep_ratio must be from 0.5 to 0.6")


# The classes that a model consists of, each with any check of its own.
CHECKS: dict[type, Callable[[Any], None] | None] = {
    Element: _element,
    UnitCell: _cell,
    HardeningTable: _hardening,
    Law: _law,
    Material: _material,
    Block: _block,
    Domain: _domain,
    Imperfection: lambda flaw: _expect(flaw.seed >= 0, "an imperfection's seed is negative"),
    TileSelection: lambda tiles: _symbols("a choice of tiles", [tiles.where], TILE_VARIABLES),
    Table: lambda table: _samples("a signal", table.times, table.values),
    Field: lambda f: _symbols("a load", [f.expression], VARIABLES),
    Striker: lambda striker: _positive("a striker's mass", striker.mass),
    Rigid: lambda rigid: _positive("a rigid body's mass", rigid.mass),
    ClosedSurface: _closed_surface,
    Problem: lambda problem: _positive("time.end", problem.end),
    Line: lambda line: _expect(2 <= line.points <= 10_000, "a line has too many points or too few"),
    TimeSettings: _time,
    OutputSettings: check_output,
    Rig: lambda rig: _positive("a specimen's size", rig.height, rig.area, rig.mass, rig.filter),
    Measurement: _measurement,
    Origin: _origin,
    Model: _model,
    **dict.fromkeys([Quadrature, CellMesh, Plasticity, Relaxation, Updates, Viscosity, Grid]),
    **dict.fromkeys([KindTable, Member, TileMap, Patch, Trace, Choice, Boundary, Preload]),
    **dict.fromkeys([Fracture, MethodSettings, ContactSettings, Estimate, DomainMap, Cuts]),
}
