"""The tiles whose loads vary faster in space than a patch's polynomials can follow."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.linalg
from mpi4py import MPI

from vme_fenicsx.arrays import Bools, Floats, Ints
from vme_fenicsx.engine.tiles.body import Body
from vme_fenicsx.engine.tiles.facets import Placed
from vme_fenicsx.expressions.signals import Field
from vme_fenicsx.expressions.symbolic import ONE
from vme_fenicsx.model.problem import Problem
from vme_fenicsx.model.trace import Choice, Patch, mismatched_axes, nodal_trace
from vme_fenicsx.parallel import together

# A load is narrow where its best fit by the patch is off by more than this share of its peak.
_MISFIT = 0.02
# A load whose shape changes is sampled at up to this many times, and at fewer in a large domain.
_MOST_TIMES, _MOST_VALUES = 128, 2e7


def _narrowly_loaded(body: Body, patch: Patch, problem: Problem, boundaries: Placed) -> Ints:
    """The indices of all tiles with a narrow load, prescribed motion or initial field. Collective.

    Loads on the walls of pores do not count, because they act on the fine scale.
    """
    cell, tiling = body.cell, body.tiling
    narrow = np.zeros(len(tiling), dtype=bool)

    def judge(field: Field, until: float, tiles: Ints, nodes: Ints, acts: Bools | bool) -> None:
        basis = scipy.linalg.orth(patch.at(nodes), 1e-8)
        points = body.points(tiles[:, None], nodes).reshape(-1, body.dim)
        count = np.clip(_MOST_VALUES / max(body.comm.allreduce(len(points)), 1), 8, _MOST_TIMES)
        misfits, peak = np.zeros(len(tiles)), 0.0
        with together(body.comm), np.errstate(all="ignore"):
            for shape in _shapes(field, points, np.linspace(0, until, int(count) if until else 1)):
                values = np.nan_to_num(shape, posinf=0, neginf=0).reshape(-1, len(nodes)) * acts
                misfits = np.maximum(misfits, np.abs(values - values @ basis @ basis.T).max(axis=1))
                peak = max(peak, float(np.abs(values).max(initial=0)))
        narrow[tiles] |= misfits > _MISFIT * body.comm.allreduce(peak, op=MPI.MAX)

    for boundary, facets in boundaries:
        fields = [f for drive in boundary.drives() for f in drive.fields.values() if not f.zero]
        if boundary.striker:
            fields.append(Field(boundary.key, ONE))
        for on_face in cell.surface.on_face.values():
            chosen = np.isin(facets.facets, on_face)
            if not body.comm.allreduce(bool(chosen.any()), op=MPI.LOR):
                continue
            tiles, rows = np.unique(facets.tiles[chosen], return_inverse=True)
            nodes = np.unique(cell.surface.nodes[on_face])
            acts = np.zeros((len(tiles), len(nodes)), dtype=bool)
            acts[rows[:, None], np.searchsorted(nodes, facets.nodes[chosen])] = True
            for field in fields:
                judge(field, min(boundary.until, problem.end), tiles, nodes, acts)

    lasting = [(f, problem.end) for f in (*problem.force.values(), *problem.acceleration.values())]
    initial = [(f, 0.0) for f in (*problem.displacement.values(), *problem.velocity.values())]
    for field, until in lasting + initial:
        if not field.uniform:
            judge(field, until, np.arange(len(tiling)), np.arange(cell.nodes), True)
    return np.concatenate(body.comm.allgather(tiling.index[narrow]))


def _shapes(field: Field, points: Floats, times: Floats) -> Iterator[Floats]:
    """A field's values at some times, or only once if its shape never changes."""
    sampled = field.at(points)
    for values in [sampled.profile] if sampled.separable else map(sampled, times):
        yield np.broadcast_to(values, len(points))


def for_narrow_loads(
    body: Body, choice: Choice, problem: Problem, boundaries: Placed, patch_is_given: bool
) -> Choice:
    """The same choice, or one with every node or a warning if a load is too narrow. Collective.

    Only an implicit scheme needs this: with an explicit one the outer faces keep every node.
    In three dimensions its dense matrices on every node would be too large, so it warns.
    """
    if not choice.trace.functions or choice.patch is None:
        return choice
    tiles = _narrowly_loaded(body, choice.patch, problem.as_planned(), boundaries)
    if not len(tiles):
        return choice
    if body.dim < 3 and not patch_is_given and not mismatched_axes(body.cell, body.tiling.joined):
        description = f"{choice.patch}, enriched with every node between tiles for a narrow load"
        return Choice(nodal_trace(body.cell), choice.patch, description, 0.0)
    warning = (
        f"A load or an initial field on tile {min(tiles.tolist())} is narrower than the coarse "
        f"mesh ({choice.patch}) can follow, so 'ei-ssm' may be far off there, most of all in "
        "stress. Use an explicit scheme, or more method.coarse_elements."
    )
    return replace(choice, warnings=[*choice.warnings, warning])
