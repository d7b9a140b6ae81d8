"""A few tiles that stand for a domain too large to build."""

from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI

from vme_fenicsx.arrays import AXES, Floats, Ints
from vme_fenicsx.build.body import make_body
from vme_fenicsx.build.limits import memory_needed
from vme_fenicsx.case.schema import Case
from vme_fenicsx.discretise.medium import graded
from vme_fenicsx.engine.tiles.body import Body
from vme_fenicsx.engine.tiles.tiling import Tiling
from vme_fenicsx.expressions.symbolic import ZERO
from vme_fenicsx.model.materials import Kind
from vme_fenicsx.model.model import Model
from vme_fenicsx.model.problem import Boundary, Problem

# The bytes for each rank's tiles. More than a processor's caches hold, so that timings carry over.
BUDGET = 250e6
# What a tile counts for where it may have materials of its own, which are slow to make.
_GRADED_TILE = 50e3


@dataclass(frozen=True)
class Sample:
    """Some layers of tiles along each axis, with the first and the last, laid side by side.

    Attributes:
        outline: A body with the whole domain's extent and materials, but at most one tile.
        layers: Along each axis, the index of each layer in the whole domain.
    """

    case: Case
    model: Model
    outline: Body
    layers: list[Ints]

    @property
    def share(self) -> float:
        """Of the domain's tiles."""
        return float(np.prod([*map(len, self.layers)] / self.outline.tiling.counts))

    def within(self, budget: float) -> "Sample":
        """A sample that takes about so many bytes on each rank, or else is as small as can be."""
        tiling, model = self.outline.tiling, self.model
        counts, least = tiling.counts.copy(), np.minimum(tiling.counts, 2)
        tile = memory_needed(model.domain, model.method, 0) / counts.prod(dtype=float)
        tile = max(tile, _GRADED_TILE * graded(self.case))
        while tile * counts.prod(dtype=float) > budget * tiling.comm.size and any(counts > least):
            longest = counts.argmax()
            counts[longest] = max(2, counts[longest] * 3 // 4)
        layers = []
        for axis, count, total in zip(AXES, counts, tiling.counts, strict=False):
            # Where a range of [[tile_materials]] begins or has ended, so that no defect is missed.
            ranges = [t for c in self.case.tile_materials for a, t in c.tiles.items() if a == axis]
            marks = [mark % total for ends in ranges for mark in (ends[0], ends[-1] + 1)]
            even = np.linspace(0, total - 1, count).round().astype(int)
            layers.append(np.unique([*even, *marks]))
        return replace(self, layers=layers)

    def body(self) -> Body:
        """The tiles. Collective."""
        whole, tiling = self.outline, self.outline.tiling

        def composition(index: Ints) -> tuple[list[Kind], Ints]:
            columns = [layers[i] for layers, i in zip(self.layers, index.T, strict=True)]
            return whole.composition(np.column_stack(columns))

        counts, periodic = tuple(map(len, self.layers)), tuple(tiling.periodic.tolist())
        part = Tiling(whole.comm, counts, tiling.lattice, tiling.origin, periodic)
        domain = self.model.domain
        block = replace(domain.blocks[0], kinds=composition)
        return make_body(domain, self.model.method, part, block)

    def weights(self, index: Ints) -> Floats:
        """How many of the domain's tiles each of some tiles of the sample stands for."""
        ends = zip(self.layers, self.outline.tiling.counts, index.T, strict=True)
        return np.prod([np.diff(at, append=end)[i] for at, end, i in ends], axis=0, dtype=float)


def whole_domain(case: Case, model: Model, comm: MPI.Intracomm) -> Sample:
    """The sample that `vme check` builds: every tile, if they fit the budget. Collective."""
    domain, grid = model.domain, model.domain.grid
    tiling = Tiling(comm, (1,) * domain.dim, grid.lattice, grid.origin, domain.periodic)
    tiling.counts = grid.counts
    tiling.joined = tuple(((tiling.counts > 1) | tiling.periodic).tolist())
    outline = make_body(domain, model.method, tiling, domain.blocks[0])
    # The estimate of memory leaves out an implicit scheme's factors.
    return Sample(case, model, outline, []).within(BUDGET / 4 if model.method.implicit else BUDGET)


def at_rest(problem: Problem) -> Problem:
    """The same kinds of condition with no load, since a load's place is not in a sample."""

    def idle(boundary: Boundary) -> Boundary:
        fields = {
            kind: {
                component: replace(field, expression=ZERO, table=None)
                for component, field in getattr(boundary, kind).items()
            }
            for kind in ("displacement", "velocity", "traction")
        }
        return replace(boundary, pressure=None, **fields)  # type: ignore[arg-type]

    boundaries = tuple(idle(boundary) for boundary in problem.boundaries if boundary.where is None)
    return Problem(problem.end, boundaries, damping=problem.damping)
