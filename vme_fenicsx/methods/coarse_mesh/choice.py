"""The choice of a coarse trace that is accurate for a cell and its loads."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import scipy.linalg

from vme_fenicsx.analysis.lattice.periodic import Lattice
from vme_fenicsx.cell.coarse_space import CoarseSpace, default_patch, given_patch, patch_on
from vme_fenicsx.engine.spaces.bandwidth import highest_excited
from vme_fenicsx.engine.spaces.traces import independent_trace, tied_trace
from vme_fenicsx.engine.tiles.tiling import Tiling
from vme_fenicsx.errors import InputError
from vme_fenicsx.methods.coarse_mesh.trace_checks import BlochCheck, SurfaceCheck
from vme_fenicsx.model.cell import UnitCell
from vme_fenicsx.model.domain import Domain
from vme_fenicsx.model.materials import Kind
from vme_fenicsx.model.method import MethodSettings
from vme_fenicsx.model.problem import Problem
from vme_fenicsx.model.trace import Choice, Patch, Trace, axis_names, mismatched_axes, nodal_trace

# The most by which a trace may raise a wave's frequency.
TOLERANCE = 1.5e-3
_SURFACE_TOLERANCE = 1e-2
# In three dimensions the check takes longer than most runs above this count of a tile's unknowns.
_LARGE = 8000
# Each side of a glued face must see this much of the norm of every function on it. A trace richer
# than either mesh would let the tiles come apart, and the patch test would not notice.
_LEAST_VISIBLE = 0.2


def choose(domain: Domain, tiling: Tiling, problem: Problem, method: MethodSettings) -> Choice:
    """The trace of a method whose tiles are all full."""
    cell, kind, joined = domain.blocks[0].cell, domain.blocks[0].reference, tiling.joined
    if len(domain.blocks) > 1:
        return Choice(nodal_trace(cell), None, f"{len(domain.blocks)} cells, with every node")
    glued = mismatched_axes(cell, joined)
    if domain.breaks and glued:
        raise InputError(
            f"fracture: the cell's faces across {axis_names(glued)} do not match, and no crack can "
            "cut the glue between the tiles. Mesh the cell periodically."
        )
    if domain.cuts:  # A trace ties only whole faces.
        return Choice(nodal_trace(cell), None, "cut tiles, with every node")
    if domain.breaks and method.name == "vme":  # A coarse trace would tie the pieces together.
        return Choice(nodal_trace(cell), None, "every node is free, so that tiles can break", 0.0)
    if method.name == "dns":
        if glued:
            raise InputError(
                f"The cell's faces across {axis_names(glued)} do not match, "
                "so 'dns' cannot join the tiles. Use method.name = 'vme', which glues them, or "
                "mesh the cell periodically."
            )
        return Choice(nodal_trace(cell), None, "every node is free")
    patch = None if method.lacks("patch") else given_patch(method, cell)
    if problem.preloaded:  # Only so is the run in the equilibrium of the resolved structure.
        if glued:
            raise InputError(
                "initial.preload: the cell's faces do not match. Mesh it periodically."
            )
        patch = patch or default_patch(cell)
        description = f"{patch}, enriched with every node between tiles for the preload"
        return Choice(nodal_trace(cell), None if domain.shaped_by else patch, description, 0.0)
    if domain.shaped_by and not glued:  # A trace is checked for the waves of a straight lattice.
        return Choice(nodal_trace(cell), None, f"every node is free, for {domain.shaped_by}", 0.0)
    if method.name == "coarse":
        patch = glue_patches(cell, joined, patch)[0] if glued else patch or default_patch(cell)
        trace = tied_trace(cell, cell.mass(kind), joined, patch, whole=True)
        return Choice(trace, patch, f"{patch}, with no fine scale")
    highest = highest_excited(problem.as_planned(), cell, kind, tiling)
    choice = choose_trace(cell, kind, joined, highest, patch, method.implicit)
    return replace(choice, patch=None) if domain.shaped_by else choice


def choose_trace(
    cell: UnitCell,
    kind: Kind,
    joined: Sequence[bool],
    highest: float,
    patch: Patch | None,
    implicit: bool,
) -> Choice:
    """The trace for `vme`.

    Args:
        highest: The highest angular frequency that matters.
        patch: The user's patch, which is used as given.
        implicit: Whether to keep to the coarse space's own trace, whose frequencies are lowest,
            even on the outside of the domain.
    """
    surface = SurfaceCheck(cell, kind) if implicit else None
    choice = _choose(cell, kind, joined, highest, patch, surface)
    if surface is None or (error := surface.error(choice.trace)) <= _SURFACE_TOLERANCE:
        return choice
    warning = (
        f"With 'ei-ssm' even the domain's free sides follow the coarse mesh ({choice.patch}). That "
        f"raises the frequencies of a free tile by up to {100 * error:.2g} %. Raise "
        "method.coarse_elements or method.coarse_degree, or use an explicit scheme."
    )
    return replace(choice, warnings=[*choice.warnings, warning])


def _choose(
    cell: UnitCell,
    kind: Kind,
    joined: Sequence[bool],
    highest: float,
    patch: Patch | None,
    surface: SurfaceCheck | None,
) -> Choice:
    mass, start = cell.mass(kind), patch or default_patch(cell)
    if mismatched_axes(cell, joined):
        return _glued(cell, kind, joined, highest, patch)
    tied = surface is not None or patch is not None
    build = tied_trace if tied else independent_trace
    trace = build(cell, mass, joined, start)
    if not trace.functions or not any(joined):
        exact = "" if trace.functions else ", which span every node between tiles"
        return Choice(trace, start, f"{start}{exact}", None if trace.functions else 0.0)

    everything = f"{start}, enriched with every node between tiles"
    if not tied and cell.dim == 3 and 3 * cell.nodes > _LARGE:  # An explicit step costs no more.
        return Choice(nodal_trace(cell), start, everything, 0.0)

    check = BlochCheck(Lattice(cell, kind, joined), nodal_trace(cell), highest)
    if patch is not None:
        error = check.error(trace)
        warning = (
            f"The given coarse mesh ({patch}) is too poor: it shifts the frequencies of waves "
            f"by up to {100 * error:.2g} %, and {100 * TOLERANCE:g} % is allowed. Leave out "
            "method.coarse_elements and method.coarse_degree to have an accurate one chosen."
        )
        return Choice(
            trace, patch, f"{patch}, as given", error, [warning] if error > TOLERANCE else []
        )

    def candidates() -> Iterator[tuple[Trace, Patch, str]]:
        if tied:  # The poorer the trace, the longer an implicit scheme's step.
            for size in ((1, 4), (2, 3), (2, 4), (3, 4), (4, 4), (8, 4))[: 10 - 2 * cell.dim]:
                option = patch_on(cell, *size)
                yield tied_trace(cell, mass, joined, option), option, str(option)
            return
        yield trace, start, str(start)
        correctors = check.statics[1].reshape(cell.nodes, -1) / np.linalg.norm(cell.lattice)
        for elements in (2, 4, 8)[: 5 - cell.dim]:
            richer = patch_on(cell, elements, start.degree)
            enriched = independent_trace(cell, mass, joined, richer, correctors)
            yield enriched, start, f"{richer}, enriched with the traces of the static correctors"

    # An implicit scheme damps the waves beyond those that the check reaches.
    for candidate, coarse, description in candidates() if tied or check.covers_range else ():
        if surface and surface.error(candidate) > _SURFACE_TOLERANCE:
            continue
        if candidate.functions and (error := check.error(candidate, TOLERANCE)) <= TOLERANCE:
            return Choice(candidate, coarse, description, error)
    return Choice(nodal_trace(cell), start, everything, 0.0)


def glue_patches(cell: UnitCell, joined: Sequence[bool], patch: Patch | None) -> list[Patch]:
    """The user's patch, or the two richest ones, that can glue a cell's mismatched faces."""
    sizes = [(8, 4), (6, 4), (4, 4), (3, 4)] if cell.dim == 2 else []
    sizes += [(2, 4), (2, 3), (1, 5), (1, 4), (1, 3), (1, 2), (1, 1)]
    safe: list[Patch] = []
    for size in [(patch.elements, patch.degree)] if patch else sizes:
        space, axes = CoarseSpace(cell.dim, *size), mismatched_axes(cell, joined)
        if len(safe) < 2 and all(_visibility(cell, a, space) >= _LEAST_VISIBLE for a in axes):
            safe.append(patch_on(cell, *size))
    if not safe:
        remedy = "Choose a smaller patch, or none" if patch else "Mesh the cell periodically"
        raise InputError(
            f"The cell's faces across {axis_names(axes)} do not match, and "
            f"{patch or 'even a linear patch'} "
            f"would let the tiles come apart: one side has too few nodes to hold it. {remedy}."
        )
    return safe


def _glued(
    cell: UnitCell, kind: Kind, joined: Sequence[bool], highest: float, given: Patch | None
) -> Choice:
    """With no merged mesh to compare with, take the richest safe trace and test the next one."""
    patch, *poorer = glue_patches(cell, joined, given)
    mass = cell.mass(kind)
    trace = tied_trace(cell, mass, joined, patch)
    axes = axis_names(mismatched_axes(cell, joined))
    description = f"{patch}, which glue the mismatched faces across {axes}"
    reference, other = trace, None
    if poorer:
        other = tied_trace(cell, mass, joined, poorer[0])
    elif given and (best := glue_patches(cell, joined, None)[0]) != given:
        reference, other = tied_trace(cell, mass, joined, best), trace
    error = (
        BlochCheck(Lattice(cell, kind, joined), reference, highest).error(other) if other else None
    )
    if error is not None and error <= TOLERANCE:
        return Choice(trace, patch, description, error)
    doubt = "could not be checked" if error is None else f"is uncertain by {100 * error:.2g} %"
    warning = (
        f"The cell's faces across {axes} do not match. They are glued with {patch}, and the "
        f"frequency of waves {doubt}. A periodic or finer mesh is more accurate."
    )
    return Choice(trace, patch, description, error, [warning])


def _visibility(cell: UnitCell, axis: int, space: CoarseSpace) -> float:
    """The least share of a face function's norm that one side's nodes see."""
    surface, rows = cell.surface, []
    for face in surface.opposite(axis):
        facets = surface.on_face[face]
        diagonal = np.einsum("fii->fi", surface.matrices[facets])
        weights = np.bincount(surface.nodes[facets].ravel(), diagonal.ravel(), cell.nodes)
        nodes = np.flatnonzero(weights)
        xi = cell.xi[nodes].copy()
        xi[:, axis] = 0
        rows.append(np.sqrt(weights[nodes])[:, None] * space.interpolation(xi).toarray())
    basis = scipy.linalg.orth(np.vstack(rows), rcond=1e-8)
    lower = basis[: len(rows[0])]
    shares = np.linalg.eigvalsh(lower.T @ lower)
    return float(np.sqrt(max(0, min(shares[0], 1 - shares[-1]))))
