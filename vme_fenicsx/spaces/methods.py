"""The space of each method: its trace, and where on the domain the fine scale is left free."""

from dataclasses import replace

import numpy as np

from vme_fenicsx.arrays import Bools, Ints
from vme_fenicsx.cell.coarse_space import default_patch
from vme_fenicsx.domain.body import Body
from vme_fenicsx.domain.facets import Placed
from vme_fenicsx.errors import InputError
from vme_fenicsx.model.problem import Problem
from vme_fenicsx.model.trace import Choice, Patch, axis_names, mismatched_axes, nodal_trace
from vme_fenicsx.parallel import on_root
from vme_fenicsx.spaces.bandwidth import highest_excited
from vme_fenicsx.spaces.choice import choose_trace, glue_patches
from vme_fenicsx.spaces.interface import Interface
from vme_fenicsx.spaces.joined import JoinedInterface
from vme_fenicsx.spaces.narrow_loads import narrowly_loaded
from vme_fenicsx.spaces.traces import tied_trace


def choose(
    body: Body, problem: Problem, method: str, patch: Patch | None, implicit: bool
) -> Choice:
    """The trace of a method. Collective."""
    cell, joined = body.cell, body.tiling.joined
    if len(body.parts) > 1:
        return Choice(nodal_trace(cell), None, f"{len(body.parts)} cells, with every node")
    glued = mismatched_axes(cell, joined)

    def compute() -> Choice:
        if method == "dns":
            if glued:
                raise InputError(
                    f"The cell's faces across {axis_names(glued)} do not match, "
                    "so 'dns' cannot join the tiles. Use method.name = 'vme', which glues them, or "
                    "mesh the cell periodically."
                )
            return Choice(nodal_trace(cell), None, "every node is free")
        if method == "coarse":
            used = glue_patches(cell, joined, patch)[0] if glued else patch or default_patch(cell)
            trace = tied_trace(cell, cell.mass(body.reference), joined, used, whole=True)
            return Choice(trace, used, f"{used}, with no fine scale")
        highest = highest_excited(problem.as_planned(), cell, body.reference, body.tiling)
        return choose_trace(cell, body.reference, joined, highest, patch, implicit)

    return on_root(body.comm, compute)


def for_narrow_loads(
    body: Body, choice: Choice, problem: Problem, boundaries: Placed, patch_is_given: bool
) -> Choice:
    """The same choice, or one with every node or a warning if a load is too narrow. Collective.

    Only an implicit scheme needs this: with an explicit one the outer faces keep every node.
    In three dimensions its dense matrices on every node would be too large, so it warns.
    """
    if not choice.trace.functions or choice.patch is None:
        return choice
    tiles = narrowly_loaded(body, choice.patch, problem.as_planned(), boundaries)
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


def build_interface(body: Body, choice: Choice, boundaries: Placed, free_faces: bool) -> Interface:
    """The interface for a trace. Collective.

    Args:
        free_faces: Whether a tied trace leaves the fine scale free on the domain's outer faces.
    """
    trace, tiling = choice.trace, body.tiling
    whole = any(boundary.holds and facets.inner for boundary, facets in boundaries)
    if len(body.parts) > 1:
        assert body.map
        return JoinedInterface(body, body.map, whole)
    if whole:
        trace = trace.with_interior(body.cell)

    def outer(sites: Ints) -> Bools:
        return ~np.all([tiling.awake(index) for index in tiling.round_sites(sites)], axis=0)

    def outer_face(sites: Ints) -> Bools:
        return outer(sites) & ((sites % 2).sum(axis=1) == body.dim - 1)

    def outer_or_unusual(sites: Ints) -> Bools:
        """The trace was built and checked for tiles of the reference kind, away from the sides."""
        nodal = outer(sites)
        for index in tiling.round_sites(sites) if not body.uniform else ():
            nodal |= ~body.is_reference(index % tiling.counts)
        return nodal

    def partly_held(sites: Ints) -> Bools:
        """Polynomials cannot follow a motion that is prescribed on only a part of their face."""
        nodal = np.zeros(len(sites), dtype=bool)
        shape = tuple(2 * tiling.counts + 1)
        for facets in (facets for boundary, facets in boundaries if boundary.holds):
            for place, on_face in body.cell.surface.on_face.items():
                held = np.bincount(
                    facets.tiles[np.isin(facets.facets, on_face)], minlength=len(tiling)
                )
                faces = 2 * tiling.index[(held > 0) & (held < len(on_face))] + place
                nodal |= np.isin(*(np.ravel_multi_index(tuple(s.T), shape) for s in (sites, faces)))
        return nodal

    if not trace.tied:
        return Interface(body, trace, outer_or_unusual)
    if trace.covers_interior:  # A face's functions reach inside, so they must stay.
        return Interface(body, trace)
    return Interface(body, trace, outer_face if free_faces else partly_held)
