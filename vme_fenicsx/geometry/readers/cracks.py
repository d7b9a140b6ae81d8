"""Finding parts of a mesh that touch without sharing their nodes."""

from typing import Any

import basix
import numpy as np
from scipy.spatial import KDTree

from vme_fenicsx.arrays import Floats, Ints
from vme_fenicsx.errors import InputError
from vme_fenicsx.geometry.elements import components, distinct, facets_of, jacobians, lagrange
from vme_fenicsx.geometry.readers.raw import Block, place
from vme_fenicsx.model.mesh import CellMesh

# Distances as shares of the mesh's size: that of round-off in double precision, that of
# coordinates with six digits, that of coordinates with four, and that of a gap worth a warning.
_EXACT, _ROUNDED, _COARSELY_ROUNDED, _NARROW = 1e-8, 1e-5, 2e-4, 5e-4
# Nodes are never moved by more than this share of the distance to their neighbours.
_OF_SPACING = 0.02
# Two meshes of one curved interface leave gaps of up to this share of a facet's width.
_CURVED_GAP = 0.12
_REMEDY = (
    "To join the parts, mesh them together so that they share their nodes: in Abaqus, merge the "
    "instances; in Gmsh, use BooleanFragments or Coherence; in Cubit, imprint and merge"
)


def rounding(points: Floats) -> float:
    """How far apart two copies of a node may be after its coordinates were rounded."""
    size = np.ptp(points, axis=0).max()
    # Far from the origin, the digits go on the offset.
    return float(
        np.clip(_ROUNDED * np.abs(points).max(), _ROUNDED * size, _COARSELY_ROUNDED * size)
    )


def leeway(points: Floats, blocks: list[Block]) -> Floats:
    """How far each node may move without changing the shape of its elements noticeably."""
    spacing = np.full(len(points), np.inf)
    for block in blocks:
        x = points[block.nodes]
        noise = _EXACT * np.ptp(x, axis=(0, 1)).max()
        for i in range(x.shape[1]):
            distances = np.linalg.norm(x - x[:, i : i + 1], axis=2)
            nearest = np.where(distances > noise, distances, np.inf).min(axis=1)
            np.minimum.at(spacing, block.nodes[:, i], nearest)
    return _OF_SPACING * spacing


def merged_nodes(points: Floats, blocks: list[Block], allowed: bool) -> tuple[Ints, list[str]]:
    """For each node, the first of those in the same place. Also returns warnings.

    Raises:
        InputError: Some nodes are in the same place, and merging them is not allowed.
    """
    used = np.unique(np.concatenate([block.nodes.ravel() for block in blocks]))
    x, free = points[used], leeway(points, blocks)[used]
    size = np.ptp(x, axis=0).max()
    reach = _COARSELY_ROUNDED * size if allowed else rounding(x)
    pairs = KDTree(x).query_pairs(reach, output_type="ndarray")
    gaps = np.linalg.norm(x[pairs[:, 0]] - x[pairs[:, 1]], axis=1)
    near = gaps <= np.maximum(free[pairs].min(axis=1), _EXACT * size)
    pairs, gaps = pairs[near], gaps[near]
    group, merged = components(len(x), *pairs.T), np.arange(len(points))
    merged[used] = used[np.unique(group, return_index=True)[1][group]]
    doubles = used[merged[used] != used]
    if len(doubles) and not allowed:
        raise InputError(
            f"it has {len(doubles)} duplicate nodes, as at {place(points[doubles[:1]])}, so the "
            "material is disconnected there. Merge them in the mesher, or set "
            "cell.merge_nodes = true"
        )
    if not len(gaps) or gaps.max() <= rounding(x):
        return merged, []
    return merged, [
        f"cell.merge_nodes joined nodes up to {gaps.max():.2g} apart, as at "
        f"{place(x[pairs[gaps.argmax()]])}. If that is a real gap, leave merge_nodes out."
    ]


def _inverses(matrices: Floats) -> Floats:
    """The inverse of each matrix. The slower pseudo-inverse serves if an element is flat."""
    try:
        return np.linalg.inv(matrices).astype(float)
    except np.linalg.LinAlgError:
        return np.linalg.pinv(matrices).astype(float)


def facet_normals(points: Floats, elements: Ints, element: Any) -> Floats:
    """An outward vector at the middle of every facet, element by element."""
    cell = element.cell_type
    middles = np.array([element.points[v].mean(axis=0) for v in basix.topology(cell)[-2]])
    inverses = _inverses(jacobians(points, elements, element, middles))
    normals = np.einsum("fk,efki->efi", basix.cell.facet_outward_normals(cell), inverses)
    return normals.reshape(-1, points.shape[1])


def _holders(corners: Floats, element: Any, probes: Floats) -> Ints:
    """For each point, a straight-sided element that holds it, or -1."""
    low, high = corners.min(axis=1), corners.max(axis=1)
    near = KDTree(probes).query_ball_point((low + high) / 2, (high - low).max(axis=1) / 2, p=np.inf)
    probe = np.concatenate(list(near)).astype(int)
    holder = np.repeat(np.arange(len(corners)), list(map(len, near)))
    boxed = ((low[holder] <= probes[probe]) & (probes[probe] <= high[holder])).all(axis=1)
    probe, holder, found = probe[boxed], holder[boxed], np.full(len(probes), -1)
    if not len(probe):
        return found
    simplex = len(element.points) == corners.shape[2] + 1
    xi = np.tile(element.points.mean(axis=0), (len(probe), 1))
    for _ in range(2 if simplex else 8):  # Newton's method inverts each element's map.
        mapped = np.einsum("kpn,pni->pik", element.tabulate(1, xi)[..., 0], corners[holder])
        step = _inverses(mapped[:, :, 1:]) @ (probes[probe] - mapped[:, :, 0])[:, :, None]
        xi = np.clip(xi + step[:, :, 0], -1, 2)
    beyond = np.maximum(-xi.min(axis=1), (xi.sum(axis=1) if simplex else xi.max(axis=1)) - 1)
    inside = np.maximum(beyond, np.abs(step).max(axis=(1, 2))) < 1e-9
    found[probe[inside]] = holder[inside]
    return found


def check_cracks(mesh: CellMesh, file_points: Floats) -> list[str]:
    """Refuse free surfaces that touch or overlap other elements, and warn of those that nearly do.

    Args:
        file_points: The mesh's nodes as its file has them, for the places in messages.
    """
    linear = lagrange(mesh.element_type, 1)
    elements = mesh.elements[:, : linear.dim]
    facets = facets_of(elements, mesh.element_type)
    _, which, counts = distinct(facets)
    free = np.flatnonzero(counts[which] == 1)
    owner, local = np.divmod(free, len(facets) // len(elements))
    facets, corners = facets[free], mesh.points[elements]
    normals = facet_normals(mesh.points, elements[owner], linear).reshape(len(free), -1, mesh.dim)
    normals = normals[np.arange(len(free)), local]
    normals /= np.linalg.norm(normals, axis=1, keepdims=True) + 1e-300
    x = mesh.points[facets if mesh.dim > 1 else elements[owner]]
    edges = {2: [[0, 0], [1, 1]], 3: [[0, 1], [1, 2], [2, 0]], 4: [[0, 1], [1, 3], [3, 2], [2, 0]]}
    rim = x[:, edges[x.shape[1]]].mean(axis=2) - x.mean(axis=1, keepdims=True)
    widths = 2 * np.linalg.norm(rim, axis=2).min(axis=1)
    centres, size = mesh.points[facets].mean(axis=1), np.ptp(mesh.points, axis=0).max()

    def facing(distances: Floats) -> Ints:
        """The element that lies so far in front of each free facet, or -1."""
        found = _holders(corners, linear, centres + distances[:, None] * normals)
        return np.where(found == owner, -1, found)

    def described(hits: np.ndarray, other: Ints) -> str:
        one = hits.argmax()
        labels = dict.fromkeys(mesh.labels[mesh.regions[e]] for e in (owner[one], other[one]))
        where = " and ".join(f"'{label}'" for label in labels)
        return f"{hits.sum()} facets, as at {place(file_points[facets[one]])} in {where}"

    tight = rounding(file_points) * size / np.ptp(file_points, axis=0).max()
    touched = facing(np.minimum(tight, _OF_SPACING * widths))
    if (touched >= 0).any():
        raise InputError(
            "its parts touch or overlap, but their meshes do not match, which leaves a crack "
            f"(the material is disconnected) along {described(touched >= 0, touched)}. {_REMEDY}"
        )
    near = facing(np.minimum(_NARROW * size, _OF_SPACING * widths))
    across = facing(_CURVED_GAP * widths)
    near = np.where((across >= 0) & (mesh.regions[across] != mesh.regions[owner]), across, near)
    if (near < 0).all():
        return []
    return [
        f"The mesh has a gap much narrower than its elements along {described(near >= 0, near)}. "
        f"It is an open crack that carries no load. {_REMEDY}."
    ]
