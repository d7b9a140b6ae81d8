"""From loose triangles to the surface of a solid, naming whatever is wrong with them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from vme_fenicsx.arrays import Floats, Ints
from vme_fenicsx.engine.kernels.distance import SignedDistance
from vme_fenicsx.errors import InputError
from vme_fenicsx.geometry.elements import components
from vme_fenicsx.geometry.readers.raw import place
from vme_fenicsx.model.closed_surface import ClosedSurface

# As shares of the largest coordinate: the rounding of a file in single precision, and that of one
# in text with six digits.
_SINGLE, _TEXT = 3e-7, 1e-5
# The factors between units of length that are commonly confused, with words for the file's unit.
_UNITS = {1e-3: "millimetres", 1e3: "metres", 25.4: "inches", 0.0254: "inches", 1e-2: "centimetres"}


def _welded(points: Floats, triangles: Ints, tolerance: float) -> tuple[Floats, Ints]:
    """The same with near points as one, and without the triangles that vanish or cancel so."""
    points, same = np.unique(points, axis=0, return_inverse=True)
    pairs = KDTree(points).query_pairs(tolerance, output_type="ndarray")
    group = components(len(points), *pairs.T)
    triangles = np.unique(group, return_index=True)[1][group][same.ravel()[triangles]]
    triangles = triangles[(triangles != np.roll(triangles, 1, axis=1)).all(axis=1)]
    _, first, which = np.unique(np.sort(triangles), axis=0, return_index=True, return_inverse=True)
    hands = np.where((triangles < np.roll(triangles, -1, axis=1)).sum(axis=1) == 2, 1, -1)
    triangles = triangles[np.sort(first[np.bincount(which.ravel(), hands) != 0])]
    used, triangles = np.unique(triangles, return_inverse=True)
    return points[used], triangles.reshape(-1, 3).astype(np.int64)


def _edges(triangles: Ints) -> tuple[Ints, Ints, Ints]:
    """The ends of each side of each triangle, the edge that it is, and each edge's count."""
    ends = np.stack([triangles, np.roll(triangles, -1, axis=1)], axis=2).reshape(-1, 2)
    keys = ends.min(axis=1) * (triangles.max(initial=0) + 1) + ends.max(axis=1)
    return ends, *np.unique(keys, return_inverse=True, return_counts=True)[1:]


def _check_closed(points: Floats, triangles: Ints) -> None:
    if len(triangles) < 4:
        raise InputError("it has no closed surface of triangles")
    ends, edge, counts = _edges(triangles)
    if (bare := counts % 2 == 1).any():
        raise InputError(
            f"its surface is open: {bare.sum()} edge(s) have a triangle on one side only, as at "
            f"{place(points[ends[bare[edge].argmax()]])}. Close its holes, or export it again as "
            "a watertight solid"
        )
    if (shared := counts > 2).any():
        raise InputError(
            f"its surface touches or crosses itself: {shared.sum()} edge(s) have more than two "
            f"triangles, as at {place(points[ends[shared[edge].argmax()]])}. Unite its solids "
            "with a Boolean union before you export it"
        )


def _alike_oriented(triangles: Ints) -> tuple[Ints, Ints]:
    """The triangles with the hand of their neighbours, and the shell that each belongs to."""
    (ends, edge, _), count = _edges(triangles), len(triangles)
    first, second = np.argsort(edge, kind="stable").reshape(-1, 2).T
    clash = (ends[first, 0] == ends[second, 0]) * count
    # Each triangle is there twice: as it is, and turned over.
    own, other = first // 3, second // 3
    sheets = components(
        2 * count, np.r_[own, own + count], np.r_[other + clash, other + count - clash]
    )
    upright, turned = sheets.reshape(2, -1)
    if (upright == turned).any():
        raise InputError("its surface crosses itself, so it has no inside. Repair it")
    shells = np.unique(np.minimum(upright, turned), return_inverse=True)[1]
    return np.where((turned < upright)[:, None], triangles[:, ::-1], triangles), shells


def nesting(points: Floats, triangles: Ints, shells: Ints) -> tuple[Floats, list[list[int]]]:
    """The signed volume of each shell, and the other shells that enclose it."""
    rows = np.split(np.argsort(shells, kind="stable"), np.cumsum(np.bincount(shells))[:-1])
    parts = [ClosedSurface(points, triangles[own]) for own in rows]
    volumes, around = np.array([part.volume for part in parts]), [list[int]() for _ in parts]
    probes = np.array([part.corners[0].mean(axis=0) for part in parts])
    for number, part in enumerate(parts):
        low, high = part.corners.min(axis=(0, 1)), part.corners.max(axis=(0, 1))
        near = ((low < probes) & (probes < high)).all(axis=1) & (abs(volumes) < abs(part.volume))
        if near.any():
            inside = SignedDistance(part)(probes[near])[0] * part.volume < 0
            for other in np.flatnonzero(near)[inside]:
                around[other].append(number)
    return volumes, around


def closed_surface(points: Floats, triangles: Ints, may_cross: bool = False) -> ClosedSurface:
    """The solid inside some triangles. They may face either way, and repeat their points."""
    if not np.isfinite(points).all():
        raise InputError("some of its points have coordinates that are not finite")
    size = float(np.abs(points).max(initial=0))
    points, triangles = _welded(points, triangles, _SINGLE * size)
    if (_edges(triangles)[2] == 1).any():
        points, triangles = _welded(points, triangles, _TEXT * size)
    _check_closed(points, triangles)
    triangles, shells = _alike_oriented(triangles)
    surface = ClosedSurface(points, triangles)
    if not may_cross and (x := SignedDistance(surface).crossing(_TEXT * size)) is not None:
        raise InputError(
            f"its surface crosses itself, as at {place(x[None])}. Unite its overlapping solids "
            "with a Boolean union, or repair it, before you export it"
        )
    volumes, around = nesting(points, triangles, shells)
    wrong = (volumes < 0) != np.array([len(others) % 2 == 1 for others in around])
    surface = ClosedSurface(points, np.where(wrong[shells, None], triangles[:, ::-1], triangles))
    if not surface.volume > 1e-9 * np.ptp(points, axis=0).max() ** 3:
        raise InputError("its surface encloses no volume")
    return surface


def as_manifold(surface: ClosedSurface) -> Any:
    """The same solid for the Manifold library, which unites and cuts solids."""
    import manifold3d

    mesh = manifold3d.Mesh64(surface.points.copy(), surface.triangles.astype(np.uint64))
    return manifold3d.Manifold(mesh)


def from_manifold(solid: Any) -> ClosedSurface:
    """The inverse of `as_manifold`."""
    mesh = solid.to_mesh64()
    return ClosedSurface(np.array(mesh.vert_properties[:, :3]), mesh.tri_verts.astype(np.int64))


def prism(surface: ClosedSurface) -> ClosedSurface:
    """For a plane case: a solid's section at the middle of its z, drawn out far across z = 0."""
    low, high = surface.points.min(axis=0), surface.points.max(axis=0)
    # The library rounds a section to fixed decimals, so it gets one of a size near 1.
    size = float((high - low)[:2].max())
    section = as_manifold(surface.moved(scale=1 / size)).slice((low[2] + high[2]) / 2 / size)
    if section.is_empty():
        raise InputError("it has no material at the middle of its z, which a plane case takes")
    return from_manifold(section.extrude(4.0).translate((0, 0, -2.0))).moved(scale=size)


def ellipsoid(radii: Sequence[float], segments: int = 192) -> ClosedSurface:
    """One round the origin, with so many edges along a great circle. Two radii give a prism."""
    import manifold3d

    if len(radii) == 3:
        return from_manifold(manifold3d.Manifold.sphere(1.0, segments)).moved(scale=np.array(radii))
    tall = manifold3d.Manifold.cylinder(4.0, 1.0, 1.0, 4 * segments, center=True)
    return from_manifold(tall).moved(scale=np.array([*radii, max(radii)]))


def unit_hint(key: str, found: float, expected: float) -> str:
    """A sentence that names the scale with which a file's length would be about as expected."""
    factor = min(_UNITS, key=lambda factor: abs(np.log(factor * found / expected)))
    return f"If the file is in other units, such as {_UNITS[factor]}, set {key} = {factor:g}."
