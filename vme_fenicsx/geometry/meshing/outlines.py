"""Gives the two faces across an axis one outline, where theirs differ by no more than a sliver."""

import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from vme_fenicsx.arrays import Floats, Ints
from vme_fenicsx.geometry.meshing.patches import Patches, face_patch

# Two vertices of matching outlines count as one if they are within this share of an edge.
_SAME = 0.02


class _Chain(NamedTuple):
    """Vertices along a face's outline, with one other patch beyond. A loop repeats its first."""

    vertices: Ints
    beyond: int


def _chains(patches: Patches, face: int) -> list[_Chain] | None:
    """Those of a face, or None if its outline touches itself."""
    beyond = patches.patch[patches.surface.neighbours]
    triangles, corners = np.nonzero((patches.patch[:, None] == face) & (beyond != face))
    starts, ends = (patches.triangles[triangles, (corners + n) % 3].tolist() for n in (0, 1))
    edges = dict(
        zip(starts, zip(ends, beyond[triangles, corners].tolist(), strict=True), strict=True)
    )
    if len(edges) < len(starts):
        return None
    chains, breaks = [], [end for end, other in edges.values() if edges[end][1] != other]
    for start in breaks + starts:
        if start in edges:
            vertices, other = [start], edges[start][1]
            while vertices[-1] in edges and edges[vertices[-1]][1] == other:
                vertices.append(edges.pop(vertices[-1])[0])
            chains.append(_Chain(np.array(vertices), other))
    return chains


def _lengths(line: Floats) -> Floats:
    return np.append(0, np.cumsum(np.linalg.norm(np.diff(line, axis=0), axis=1)))


def _projected(points: Floats, line: Floats) -> tuple[Floats, float]:
    """How far along a line the nearest place to each point is, and their greatest distance."""
    arms, edges = points[:, None] - line[:-1], np.diff(line, axis=0)
    shares = np.clip(np.vecdot(arms, edges) / (np.vecdot(edges, edges) + 1e-300), 0, 1)
    distances = np.linalg.norm(arms - shares[..., None] * edges, axis=2)
    nearest, lengths = distances.argmin(axis=1), _lengths(line)
    along = lengths[nearest] + shares[np.arange(len(points)), nearest] * np.diff(lengths)[nearest]
    return along, float(distances.min(axis=1).max())


def _pairs(patches: Patches, axis: int, gap: float) -> list[tuple[Ints, Ints]] | None:
    """The vertices of each lower chain and of its upper twin, in one direction, if all have one."""
    lower, upper = (_chains(patches, face_patch(axis, end)) for end in (False, True))
    if not (lower and upper and len(lower) == len(upper)):
        return None
    x, shifted, pairs = patches.points, patches.points - patches.lattice[axis], []
    for chain in lower:
        own = chain.vertices

        def apart(other: _Chain, own: Floats = x[own], beyond: int = chain.beyond) -> float:
            theirs = shifted[other.vertices]
            if other.beyond != beyond or np.abs(own.min(0) - theirs.min(0)).max() > 2 * gap:
                return np.inf
            return max(_projected(own, theirs)[1], _projected(theirs, own)[1])

        gaps = list(map(apart, upper))
        twin = upper.pop(int(np.argmin(gaps))).vertices[::-1]
        if min(gaps) > gap or (own[0] == own[-1]) != (twin[0] == twin[-1]):
            return None
        if own[0] == own[-1]:  # Two loops start at their nearest vertices.
            distances = np.linalg.norm(x[own[:-1], None] - shifted[twin[:-1]], axis=2)
            firsts = np.unravel_index(distances.argmin(), distances.shape)
            own, twin = (
                np.r_[v[n:-1], v[: n + 1]] for v, n in zip((own, twin), firsts, strict=True)
            )
        pairs.append((own, twin))
    return pairs


def _places(own: Floats, twin: Floats) -> tuple[Floats, Floats]:
    """How far along the first of two lines the vertices of each are. Both rise, from end to end."""
    lengths, along = _lengths(own), _projected(twin, own)[0]
    even = _lengths(twin) * (lengths[-1] / _lengths(twin)[-1])
    nearest = np.abs(along[:, None] - lengths).argmin(axis=1)
    same = np.abs(along - lengths[nearest]) < _SAME * np.diff(lengths).mean()
    along = np.r_[0, np.where(same, lengths[nearest], along)[1:-1], lengths[-1]]
    # A vertex whose nearest place is out of order is put between its neighbours instead.
    before, after = np.maximum.accumulate(along)[:-2], np.minimum.accumulate(along[::-1])[::-1][2:]
    sound = np.r_[True, (before < along[1:-1]) & (along[1:-1] < after), True]
    return lengths, np.interp(even, even[sound], along[sound])


def _with_splits(
    patches: Patches, points: Floats, splits: dict[tuple[int, int], list[int]]
) -> Patches:
    """The same with further vertices along some edges, which are given from both their ends."""
    ends = [a for a, _ in splits]
    near = np.isin(patches.triangles, ends).sum(axis=1) >= 2
    waiting = list(zip(patches.triangles[near].tolist(), patches.patch[near].tolist(), strict=True))
    triangles, patch = patches.triangles[~near].tolist(), patches.patch[~near].tolist()
    while waiting:
        corners, own = waiting.pop()
        for a, b, c in (corners[n:] + corners[:n] for n in range(3)):
            if (a, b) in splits:
                waiting += [([p, q, c], own) for p, q in itertools.pairwise([a, *splits[a, b], b])]
                break
        else:
            triangles.append(corners)
            patch.append(own)
    return replace(patches, points=points, triangles=np.array(triangles), patch=np.array(patch))


def with_matched_faces(patches: Patches, axis: int, gap: float) -> Patches:
    """The same with the lower face's outline on the upper, if they differ by less than a gap."""
    if (pairs := _pairs(patches, axis, gap)) is None:
        return patches
    x, shift = patches.points, patches.lattice[axis]
    points, splits = list(x), dict[tuple[int, int], list[int]]()
    for own, twin in pairs:
        lengths, along = _places(x[own], x[twin] - shift)
        every = np.union1d(lengths, along)
        line = np.column_stack([np.interp(every, lengths, column) for column in x[own].T])
        for vertices, places, wanted in ((own, lengths, line), (twin, along, line + shift)):
            rows = np.searchsorted(every, places)
            for vertex, row in zip(vertices, rows, strict=True):
                points[vertex] = wanted[row]
            for (a, b), (first, last) in zip(
                *map(itertools.pairwise, (vertices.tolist(), rows)), strict=True
            ):
                if new := list(range(len(points), len(points) + last - first - 1)):
                    splits[a, b], splits[b, a] = new, new[::-1]
                    points += list(wanted[first + 1 : last])
    matched = _with_splits(patches, np.array(points), splits)
    return replace(matched, matched=(*patches.matched, axis))
