"""One rank's share of a domain's tiles, with their force kernel."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from mpi4py import MPI

from vme_fenicsx.analysis.lattice.periodic import impedance
from vme_fenicsx.arrays import Bools, Ints
from vme_fenicsx.build.limits import check_memory
from vme_fenicsx.engine.kernels import element_lanes
from vme_fenicsx.engine.kernels.vector import VectorKernel
from vme_fenicsx.engine.tiles.body import Body
from vme_fenicsx.engine.tiles.levels import FULL, REDUCED, Levels
from vme_fenicsx.engine.tiles.tiling import Tiling
from vme_fenicsx.errors import InputError
from vme_fenicsx.model.domain import Block, Composition, Domain, Grid
from vme_fenicsx.model.materials import Kind
from vme_fenicsx.model.method import MethodSettings
from vme_fenicsx.model.tile_map import TileMap
from vme_fenicsx.parallel import together

# The time of a stage of a reduced tile, over that of a full one.
_REDUCED_COST = 0.1


def tiling_of(domain: Domain, comm: MPI.Intracomm) -> Tiling:
    """All of a domain's tiles, shared among some ranks."""
    grid, tiles = domain.grid, domain.map
    if tiles is None:
        counts = tuple(grid.counts.tolist())
        box = counts, grid.lattice, grid.origin, domain.periodic
        return Tiling(comm, *box, domain.crushed, mapping=grid.mapping)
    return tiling_of_map(tiles, grid, comm, domain.crushed)


def tiling_of_map(
    tiles: TileMap, grid: Grid, comm: MPI.Intracomm, crushed: int | None = None
) -> Tiling:
    """The same for a structure."""
    costs = np.array([*(cell.gradients.size for cell in tiles.cells), 0], dtype=float)
    return Tiling(
        comm,
        tiles.numbers.shape,
        grid.lattice,
        origin=grid.origin - (tiles.core + tiles.members[0].shift) @ grid.lattice,
        periodic=tuple(tiles.periodic.tolist()),
        crushed=crushed,
        costs=costs[tiles.numbers],
        extent=tiles.extent,
        mapping=grid.mapping,
    )


def body_of(domain: Domain, method: MethodSettings, comm: MPI.Intracomm) -> Body:
    """This rank's tiles: one body, or the first of its parts. Collective."""
    check_memory(domain, method, comm)
    whole, tiles = tiling_of(domain, comm), domain.map
    if tiles is None:
        return make_body(domain, method, whole, domain.blocks[0])
    regions = dict(zip(tiles.cells[0].labels, tiles.cells[0].numbers.tolist(), strict=True))
    parts = []
    for number, (member, block) in enumerate(zip(tiles.members, domain.blocks, strict=True)):

        def composition(index: Ints, own: Composition = block.kinds) -> tuple[list[Kind], Ints]:
            return own(np.clip(index - tiles.core, 0, domain.grid.counts - 1))

        cell, tiling = block.cell, whole.part(tiles.numbers == number, member.size, member.shift)
        living = domain.cuts.of(number, tiling.index) if domain.cuts else None
        part = make_body(domain, method, tiling, replace(block, kinds=composition), living)
        part.map, part.name = tiles, member.name if len(tiles.members) > 1 else ""
        part.regions = np.array(
            [regions.setdefault(n, max(regions.values()) + 1) for n in cell.labels]
        )
        bare = partial(domain.cuts.bare, tiles) if domain.cuts else tiles.bare
        part.bare = {face: bare(number, tiling.index, face) for face in cell.surface.on_face}
        parts.append(part)
    return Body.join(parts) if len(parts) > 1 else parts[0]


def level_body(
    domain: Domain,
    method: MethodSettings,
    comm: MPI.Intracomm,
    levels: Levels,
    reduced: Composition | None = None,
) -> Body:
    """The awake tiles of a box, shared among the ranks by their cost. Collective.

    Args:
        reduced: The materials of reduced tiles. With them, those tiles are a second part.
    """
    grid, (block,), costs = domain.grid, domain.blocks, np.array([0, _REDUCED_COST, 1.0])[levels]
    tiling = Tiling(
        comm, levels.shape, grid.lattice, grid.origin, domain.periodic, costs=costs, sleeps=True
    )
    if reduced is None:
        return make_body(domain, method, tiling, block)
    full, rest = (tiling.part(levels == n, tiling.size, tiling.shift) for n in (FULL, REDUCED))
    elastic = replace(block, kinds=reduced, reference=reduced(grid.counts[None] // 2)[0][0])
    return Body.join(
        [make_body(domain, method, full, block), make_body(domain, method, rest, elastic)]
    )


def make_body(
    domain: Domain,
    method: MethodSettings,
    tiling: Tiling,
    block: Block,
    living: Bools | None = None,
) -> Body:
    """Any tiles of a block, with a domain's viscosity and imperfection. Collective."""
    if not block.living.all():
        dead = block.cell.describe(int(np.argmin(block.living.all(axis=0))))
        raise InputError(
            f"The model's mask of living elements leaves out {dead}, in every tile. "
            "Only domain.fill can leave elements out."
        )
    body = Body(
        block.cell,
        tiling,
        block.kinds,
        block.reference,
        domain.viscosity,
        _kernel(domain, method, tiling, block),
        domain.imperfection,
        living,
    )
    body.domain, body.warnings, known = domain, list(domain.warnings), block.impedances
    body.impedance = lambda *key: known[key] if key in known else impedance(block.cell, *key)
    return body


def _kernel(
    domain: Domain, method: MethodSettings, tiling: Tiling, block: Block
) -> Callable[..., VectorKernel]:
    """The back end for some tiles, the same on every rank. Collective."""
    if method.kernel == "dolfinx":
        from vme_fenicsx.methods.paper.assembled import AssembledKernel

        return AssembledKernel
    # The parts of a structure must share one layout.
    if domain.viscosity or tiling.listed or method.lacks("element lanes"):
        return VectorKernel
    comm, cell = tiling.comm, block.cell
    most = comm.allreduce(len(tiling), op=MPI.MAX)
    if not element_lanes.suits(cell, most, projected=False):
        return VectorKernel
    with together(comm):
        projected = any(m.law.projected for kind in block.kinds(tiling.index)[0] for m in kind)
    suits = element_lanes.suits(cell, most, comm.allreduce(projected, op=MPI.LOR))
    return element_lanes.ElementKernel if suits else VectorKernel
