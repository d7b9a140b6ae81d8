"""The facets that bound a unit cell's material, and how opposite faces fit together."""

from functools import cached_property

import numpy as np

from vme_fenicsx.arrays import AXES, Bools, Floats, Ints
from vme_fenicsx.errors import InputError, suggestion
from vme_fenicsx.model.element_block import ElementBlock
from vme_fenicsx.model.faces import Place, along, digits, pairing, sides

# By dimension and a facet's count of nodes: the segments or triangles between those nodes.
_PIECES: dict[tuple[int, int], list[tuple[int, ...]]] = {
    (1, 1): [(0,)],
    (2, 2): [(0, 1)],
    (2, 3): [(0, 2), (2, 1)],
    (3, 3): [(0, 1, 2)],
    (3, 4): [(0, 1, 2), (1, 3, 2)],
    (3, 6): [(0, 5, 4), (1, 3, 5), (2, 4, 3), (3, 4, 5)],
    # The middle is cut across a strut. A chord along it would leave the surface where it bends.
    (3, 8): [(0, 4, 5), (1, 6, 4), (3, 7, 6), (2, 5, 7), (4, 6, 5), (5, 6, 7)],
    (3, 9): [
        (a, b, 8) for a, b in zip((0, 4, 1, 6, 3, 7, 2, 5), (4, 1, 6, 3, 7, 2, 5, 0), strict=True)
    ],
}


class Surface:
    """The exterior facets of the fine mesh, or those that a mask by element and facet chooses.

    Attributes:
        element: The element of each facet.
        nodes: The nodes of each facet, vertices first, in basix's order.
        pieces: The straight segments or triangles of any facet, as positions among its nodes.
        on_face: The facets on each face of the tile.
    """

    def __init__(self, cell: ElementBlock, chosen: Bools | None = None) -> None:
        self._cell, dim = cell, cell.dim
        self.element, self._local = np.nonzero(cell.neighbours < 0 if chosen is None else chosen)
        self._closure = cell.element.facets[self._local]
        self.nodes = cell.connectivity[self.element[:, None], self._closure]
        self.pieces = np.array(_PIECES[dim, self.nodes.shape[1]])
        where = digits(cell.xi)[self.nodes]
        self.on_face: dict[Place, Ints] = {
            place: np.flatnonzero(((where == place) | np.equal(place, 1)).all(axis=(1, 2)))
            for place in sides(dim).values()
        }

    @cached_property
    def matrices(self) -> Floats:
        """For each facet, the matrix that turns a traction at its nodes into nodal forces."""
        return self._cell.facet.mass_matrices(self._cell.x[self.nodes])

    @cached_property
    def normals(self) -> Floats:
        """The outward unit normal at the middle of each facet."""
        cell = self._cell
        reference = cell.element.normals[self._local]
        middles = cell.element.points[cell.element.facets].mean(axis=1)
        jacobians = cell.jacobians(middles)[self.element, self._local]
        normals = np.einsum("fki,fk->fi", np.linalg.inv(jacobians), reference)
        return normals / np.linalg.norm(normals, axis=1, keepdims=True)

    @cached_property
    def inward(self) -> Bools:
        """Whether the order of each facet's nodes makes its normal point into the material.

        In 2D that normal is to the right of a segment, and in 3D it follows the right hand.
        """
        dim, x = self._cell.dim, self._cell.x[self.nodes]
        frames = np.concatenate([self.normals[:, None], x[:, 1:dim] - x[:, :1]], axis=1)
        return np.linalg.det(frames) < 0

    @cached_property
    def flat(self) -> Ints:
        """The nodes of each facet's pieces, in the order that makes their normals point out."""
        pieces = self.nodes[:, self.pieces]
        pieces[self.inward] = pieces[self.inward, :, ::-1]
        return pieces

    def areas(self, facets: Ints) -> Floats:
        """The integral of every node's shape function over some facets."""
        shares = self.matrices[facets].sum(axis=2)
        return np.bincount(self.nodes[facets].ravel(), shares.ravel(), self._cell.nodes)

    def named(self, name: str) -> Ints:
        """The facets of a group in the mesh file."""
        cell = self._cell
        if name not in cell.source.facets:
            choices = [*sides(cell.dim), *cell.source.facets]
            raise InputError(f"'{name}' is no side or facet group. {suggestion(name, choices)}")
        vertices = self._closure[:, : cell.dim if cell.simplex else 2 ** (cell.dim - 1)]
        ours = cell.source.elements[cell.original[self.element, None], vertices]
        wanted = {frozenset(row) for row in cell.source.facets[name].tolist()}
        found = [i for i, row in enumerate(ours.tolist()) if frozenset(row) in wanted]
        if len(found) < len(wanted):
            raise InputError(f"the facet group '{name}' does not lie on the material's surface")
        return np.array(found, dtype=int)

    def opposite(self, axis: int) -> tuple[Place, Place]:
        """The lower and upper faces across an axis."""
        faces = sides(self._cell.dim)
        return faces[f"{AXES[axis]}min"], faces[f"{AXES[axis]}max"]

    def matches(self, axis: int) -> bool:
        """Whether the two faces across an axis have the same nodes and facets."""
        cell = self._cell
        faces = self.opposite(axis)
        where = digits(cell.xi)[:, axis]
        nodes = [along(cell.xi[where == face[axis]], face) for face in faces]
        centres = [along(cell.xi[self.nodes[self.on_face[f]]].mean(axis=1), f) for f in faces]
        return pairing(*nodes) is not None and pairing(*centres) is not None
