"""How the material on a face of one cell meets that on the opposite face of another."""

import math
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

from vme_fenicsx.arrays import Bools, Floats, Ints
from vme_fenicsx.model.cell import UnitCell, cached_on_cell
from vme_fenicsx.model.faces import TOLERANCE, Place, along

# A point may lie this far outside a facet, in the facet's own coordinates, and still count as on
# it. Two meshes of one curved outline differ by that much.
_NEAR = 0.04


class FaceMesh:
    """The facets on one face of a cell, in the lattice coordinates that vary on that face.

    Attributes:
        facets: Their numbers on the cell's surface.
        nodes, x: The nodes of each, and their coordinates.
        shares: The share of the whole face, voids included, that each facet's nodes carry.
    """

    def __init__(self, cell: UnitCell, face: Place) -> None:
        self.cell, self.facets = cell, cell.surface.on_face[face]
        self.nodes = cell.surface.nodes[self.facets]
        self.x = along(cell.xi, face)[self.nodes]
        edges = cell.lattice[np.equal(face, 1)]
        whole = math.sqrt(np.linalg.det(edges @ edges.T))
        self.shares = cell.surface.matrices[self.facets].sum(axis=2) / whole

    @property
    def area(self) -> float:
        """The share of the face that is material."""
        return float(self.shares.sum())

    @cached_property
    def mean(self) -> Floats:
        """The weights on the cell's nodes that give the mean over the face's material."""
        return np.bincount(self.nodes.ravel(), self.shares.ravel(), self.cell.nodes) / self.area

    @cached_property
    def samples(self) -> Floats:
        """For each facet, its centre and a point a little inside it from each node."""
        centres = self.x.mean(axis=1, keepdims=True)
        return np.hstack([centres, centres + 0.8 * (self.x - centres)])

    def locate(self, points: Floats, near: float = _NEAR) -> tuple[Ints, sp.csr_array]:
        """For each point, a facet that holds it or -1, and its weights on the cell's nodes."""
        found, shape = np.full(len(points), -1), (len(points), self.cell.nodes)
        if not len(self.facets) or not len(points):
            return found, sp.csr_array(shape)
        if self.cell.dim == 1:
            return found + 1, sp.csr_array(np.tile(self.mean, (len(points), 1)))
        centres = self.x.mean(axis=1)
        radii = np.linalg.norm(self.x - centres[:, None], axis=2).max(axis=1)
        close = KDTree(points).query_ball_point(centres, 1.2 * radii)
        point = np.concatenate(list(close)).astype(int)
        facet = np.repeat(np.arange(len(centres)), [len(some) for some in close])
        outside, values = self.cell.facet.pull_back(points[point], self.x[facet], TOLERANCE)
        order = np.lexsort((outside, point))
        best = order[np.unique(point[order], return_index=True)[1]]
        best = best[outside[best] <= near]
        found[point[best]] = facet[best]
        values = np.where(np.abs(values[best]) < 1e-7, 0, values[best])
        values /= values.sum(axis=1, keepdims=True)
        at = np.repeat(point[best], values.shape[1]), self.nodes[facet[best]].ravel()
        weights = sp.csr_array((values.ravel(), at), shape)
        weights.eliminate_zeros()
        return found, weights


@cached_on_cell(6)
def face_mesh(cell: UnitCell, face: Place) -> FaceMesh:
    """That of a cell's face."""
    return FaceMesh(cell, face)


class Joint:
    """The upper face of one cell against the lower face of the next along an axis.

    Each pair of values is for the lower cell and then for the upper one.

    Attributes:
        faces: The two faces that meet.
        bare: Whether each facet of a face is free of the other cell's material.
        overlap: About the share of the face where both have material.
        elements: As rows, pairs of elements that touch.
        conforming: Whether the cells have the same facets wherever both have material.
    """

    def __init__(self, lower: UnitCell, upper: UnitCell, axis: int) -> None:
        bottom, top = lower.surface.opposite(axis)
        self.faces = face_mesh(lower, top), face_mesh(upper, bottom)
        self.bare: list[Bools] = []
        self.conforming, overlaps, pairs = True, [], []
        for own, other in (self.faces, self.faces[::-1]):
            count, width, dim = own.samples.shape
            found = other.locate(own.samples.reshape(count * width, dim), 1e-6)[0]
            found = found.reshape(count, width)
            self.bare.append((found < 0).all(axis=1))
            overlaps.append((found >= 0).mean(axis=1) @ own.shares.sum(axis=1))
            facet, sample = np.nonzero(found >= 0)
            twin = found[facet, sample]
            if len(facet) and dim:
                gaps = own.samples[facet, 0] - other.samples[twin, 0]
                same = own.x.shape[1] == other.x.shape[1] and np.abs(gaps).max() < 2 * TOLERANCE
                self.conforming &= bool(same)
            ends = ((own, facet), (other, twin))
            pairs.append(np.column_stack([f.cell.surface.element[f.facets[i]] for f, i in ends]))
        # The side with less material is sampled better.
        self.overlap = float(overlaps[int(self.faces[1].area < self.faces[0].area)])
        self.elements = np.vstack([pairs[0], pairs[1][:, ::-1]])

    @property
    def congruent(self) -> bool:
        """Whether both faces have material in the same places, whatever their meshes."""
        if not all(face.area for face in self.faces) or any(bare.any() for bare in self.bare):
            return False
        moments = [np.r_[f.area, np.tensordot(f.shares, f.x, 2)] for f in self.faces]
        return bool(np.abs(moments[0] - moments[1]).max() < TOLERANCE)
