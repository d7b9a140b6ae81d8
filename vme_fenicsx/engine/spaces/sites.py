"""The unknowns of the vertices, edges and faces of a structure, where different cells may meet.

Nodes in the same position are one unknown. A node that has no twin, but lies on a facet of a
neighbour that ranks before its own cell, is *glued*: it follows that facet. The cells with most
material on their faces rank first, and of those the coarsest.
"""

import itertools
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

from vme_fenicsx.arrays import Floats, Ints
from vme_fenicsx.model.faces import TOLERANCE, Place, along, axis_of, copies, digits, sides
from vme_fenicsx.model.joints import face_mesh
from vme_fenicsx.model.tile_map import NO_CELL, TileMap

# The member in each tile round a site, in the order of `views`.
Around = tuple[int, ...]


def views(place: Place) -> list[Place]:
    """The place that a site has in each of the tiles round it."""
    return list(copies(place, [True] * len(place)))


@dataclass
class Site:
    """The unknowns of one kind of site. The keys are the places that it has in its tiles.

    Attributes:
        members: That of each tile which is not empty, in order of rank.
        unknowns: The unknown that each node of a place is, or -1 if it is glued.
        glue: For each neighbour that some nodes follow, the matrix from its nodes to the tile's.
        bubble: For a glued face, nodal values that make up for a gap between the two sides' means.
    """

    members: dict[Place, int]
    count: int = 0
    unknowns: dict[Place, Ints] = field(default_factory=dict)
    glue: dict[Place, dict[Place, sp.csr_array]] = field(default_factory=dict)
    bubble: Floats | None = None


class Sites:
    """The sites of a structure, which are worked out once for each set of cells round one."""

    def __init__(self, tiles: TileMap) -> None:
        self._map, self._cells = tiles, tiles.cells
        self._known: dict[tuple[Place, Around], Site] = {}
        faces = sides(len(tiles.counts)).values()
        self._ranks = [
            (-round(sum(face_mesh(cell, f).area for f in faces), 6), cell.interface_nodes, number)
            for number, cell in enumerate(self._cells)
        ]

    def site(self, place: Place, around: Around) -> Site:
        """The site that has a place in some tile, and given members round it."""
        if (key := (views(place)[0], around)) not in self._known:
            pairs = [(p, n) for p, n in zip(views(place), around, strict=True) if n != NO_CELL]
            pairs.sort(key=lambda pair: self._ranks[pair[1]])
            self._known[key] = self._work_out(Site(dict(pairs)))
        return self._known[key]

    def _work_out(self, site: Site) -> Site:
        known, balanced = None, self._is_balanced(site)
        for place, number in site.members.items():
            cell = self._cells[number]
            nodes = cell.groups[place]
            points = np.pad(along(cell.xi[nodes], place), ((0, 0), (0, 1)))
            unknowns = np.full(len(nodes), -1)
            if known is not None and len(known) and len(nodes) and not balanced:
                distances, twins = KDTree(known).query(points)
                unknowns = np.where(distances < 2 * TOLERANCE, twins, -1)
            free = self._glue(site, place, np.flatnonzero(unknowns < 0))
            unknowns[free] = site.count + np.arange(len(free))
            site.count, site.unknowns[place] = site.count + len(free), unknowns
            known = points[free] if known is None else np.vstack([known, points[free]])
        if balanced and site.glue:
            (place,) = site.glue
            cell = self._cells[site.members[place]]
            glued = cell.groups[place][site.unknowns[place] < 0]
            xi, bubble = along(cell.xi[glued], place), np.zeros(cell.nodes)
            bubble[glued] = np.prod(xi * (1 - xi), axis=1)
            if (mean := face_mesh(cell, place).mean @ bubble) > 0:
                site.bubble = bubble / mean
        return site

    def _is_balanced(self, site: Site) -> bool:
        """Whether a site is a face whose two sides have the same material but different meshes."""
        first = next(iter(site.members))
        if len(site.members) != 2 or first.count(1) != len(first) - 1:
            return False
        upper, lower = (site.members[place] for place in views(first))
        joint = self._map.joint(lower, upper, axis_of(first))
        return joint.congruent and not joint.conforming

    def _glue(self, site: Site, place: Place, left: Ints) -> Ints:
        """Glue what can be glued of some nodes of a place, and return the others."""
        cell = self._cells[site.members[place]]
        for master, face in self._facing(site):
            if not len(left):
                break
            other, nodes = self._cells[site.members[master]], cell.groups[place][left]
            xi = np.where(np.equal(place, 1), cell.xi[nodes], np.array(master) / 2)
            found, weights = face_mesh(other, face).locate(along(xi, face))
            beyond = ((digits(other.xi) != master) & np.not_equal(master, 1)).any(axis=1)
            held = (found >= 0) & (abs(weights) @ beyond.astype(float) == 0)
            if held.any():
                at = (nodes[held], np.flatnonzero(held))
                rows = sp.csr_array((np.ones(held.sum()), at), (cell.nodes, len(nodes)))
                glue = site.glue.setdefault(place, {})
                glue[master] = glue.get(master, 0) + rows @ weights
            left = left[~held]
        return left

    @staticmethod
    def _facing(site: Site) -> Iterator[tuple[Place, Place]]:
        """Each place that has its unknowns already, with each face that the place lies on."""
        for master in list(site.unknowns):
            for face in sides(len(master)).values() if 1 in master else ():
                if master[axis_of(face)] == face[axis_of(face)]:
                    yield master, face

    def basis(
        self, number: int, sites: dict[Place, Site], shared: int, cut: Collection[Place] = ()
    ) -> sp.csr_array:
        """The value at a tile's first nodes of each unknown of its sites, place by place.

        A place must come after those in its boundary, since its glued nodes may follow theirs.
        The means of the `cut` faces are not matched, since nothing holds their lost nodes.
        """
        starts = np.cumsum([0, *(site.count for site in sites.values())])
        centre = (0,) * len(self._map.counts)
        glued = any(place in site.glue for place, site in sites.items())
        # By the offset of a neighbour: the same matrix for its nodes that lie on this tile.
        parts: dict[Place, list[tuple[Ints, Ints]]] = {centre: []}
        cells = {centre: self._cells[number]}
        for start, (place, site) in zip(starts, sites.items(), strict=False):
            for view in site.members if glued else [place]:
                offset, unknowns = _offset(place, view), site.unknowns[view]
                cells[offset] = self._cells[site.members[view]]
                nodes = cells[offset].groups[view][unknowns >= 0]
                parts.setdefault(offset, []).append((nodes, start + unknowns[unknowns >= 0]))
        values = {}
        for offset, pairs in parts.items():
            at = tuple(map(np.concatenate, zip(*pairs, strict=True)))
            shape = (cells[offset].nodes, starts[-1])
            values[offset] = sp.csr_array((np.ones(len(at[0])), at), shape)
        for place, site in sites.items() if glued else ():
            for view, masters in site.glue.items():
                own = _offset(place, view)
                for master, weights in masters.items():
                    values[own] = values[own] + weights @ values[_offset(place, master)]
                if site.bubble is not None and place not in cut:
                    # With equal means on both sides, a uniform stress does no work on their gap.
                    ends = [(_offset(place, v), v) for v in site.members]
                    first, last = (face_mesh(cells[o], v).mean @ values[o] for o, v in ends)
                    gap = np.where(np.abs(first - last) > 1e-14, first - last, 0)
                    values[own] += sp.csr_array(site.bubble[:, None]) @ sp.csr_array(gap[None])
        return sp.csr_array(values[centre][:shared])


def _offset(place: Place, view: Place) -> Place:
    """From a tile in which a site has one place, to the tile in which it has another."""
    return tuple((p - v) // 2 for p, v in zip(place, view, strict=True))


def neighbourhood(dim: int) -> list[Place]:
    """The offsets of a tile itself and of all that touch it."""
    return list(itertools.product((-1, 0, 1), repeat=dim))


def members_around(place: Place, near: Sequence[int]) -> Around:
    """The members round a tile's place, from those in its `neighbourhood`."""
    offsets = neighbourhood(len(place))
    return tuple(int(near[offsets.index(_offset(place, view))]) for view in views(place))
