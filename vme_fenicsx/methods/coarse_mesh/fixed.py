"""The interface of a trace, and where on the domain the fine scale is left free."""

import numpy as np

from vme_fenicsx.arrays import Bools, Ints
from vme_fenicsx.engine.spaces.interface import Interface
from vme_fenicsx.engine.spaces.joined import JoinedInterface
from vme_fenicsx.engine.tiles.body import Body
from vme_fenicsx.engine.tiles.facets import Placed
from vme_fenicsx.model.trace import Choice, mismatched_axes


def build_interface(body: Body, choice: Choice, boundaries: Placed, free_faces: bool) -> Interface:
    """The interface for a trace. Collective.

    Args:
        free_faces: Whether a tied trace leaves the fine scale free on the domain's outer faces.
    """
    trace, tiling = choice.trace, body.tiling
    whole = any(boundary.holds and facets.inner for boundary, facets in boundaries)
    if len(body.parts) > 1 or (
        body.living is not None and mismatched_axes(body.cell, tiling.joined)
    ):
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
