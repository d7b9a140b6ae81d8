"""Small pieces of a cell that are attached to nothing, as scans and trimmed lattices have."""

from dataclasses import replace

import numpy as np

from vme_fenicsx.arrays import Ints
from vme_fenicsx.geometry.checks import cover
from vme_fenicsx.geometry.elements import components, distinct, facets_of
from vme_fenicsx.geometry.mesh import element_volumes
from vme_fenicsx.model.faces import digits
from vme_fenicsx.model.mesh import CellMesh

# A loose piece with more than this share of the material is no fragment.
_SMALL = 0.1


def pieces(mesh: CellMesh) -> Ints:
    """The piece of the endless lattice that each element is in. Only facets join elements."""
    facets = facets_of(mesh.elements, mesh.element_type)
    owner = np.arange(len(facets)) // (len(facets) // len(mesh.elements))
    first, which, _ = distinct(facets)
    links = [np.array([owner, owner[first[which]]])]
    xi = mesh.points @ np.linalg.inv(mesh.lattice)
    places, halves = (
        digits(xi),
        [[0, 1, 2], [1, 2, 3]] if facets.shape[1] == 4 else [range(mesh.dim)],
    )
    for axis in range(mesh.dim):
        faces = []
        for digit in (0, 2):
            rows = np.flatnonzero((places[facets, axis] == digit).all(axis=1))
            simplices = facets[rows][:, np.array(halves)].reshape(-1, mesh.dim)
            faces.append((np.delete(xi, axis, 1)[simplices], np.repeat(owner[rows], len(halves))))
        for (x, own), (y, other) in (faces, faces[::-1]):
            if len(x) and len(y):
                found = cover(x, y)
                links.append(np.array([own, other[found]])[:, found >= 0])
    return components(len(mesh.elements), *np.hstack(links))


def without_fragments(mesh: CellMesh) -> CellMesh:
    """The cell without its small loose pieces, and with a warning that says what they were."""
    piece = pieces(mesh)
    shares = np.bincount(piece, element_volumes(mesh))
    shares /= shares.sum()
    loose = shares < min(_SMALL, shares.max())
    if not loose.any():
        return mesh
    kept = ~loose[piece]
    used, elements = np.unique(mesh.elements[kept], return_inverse=True)
    own = facets_of(mesh.elements[kept], mesh.element_type)
    facets = {}
    for name, rows in mesh.facets.items():
        first, which, _ = distinct(np.vstack([own, rows]))
        if len(rows := rows[first[which[len(own) :]] < len(own)]):
            facets[name] = np.searchsorted(used, rows)
    warning = (
        f"cell.drop_fragments left out {loose.sum()} loose piece(s), with "
        f"{100 * shares[loose].sum():.2g} % of the cell's material."
    )
    return replace(
        mesh,
        points=mesh.points[used],
        elements=elements,
        regions=mesh.regions[kept],
        facets=facets,
        warnings=(*mesh.warnings, warning),
    )


def with_hinges_noted(mesh: CellMesh) -> CellMesh:
    """The same cell, with a warning if some pieces share nodes but no facet."""
    piece = np.repeat(pieces(mesh), mesh.elements.shape[1])
    nodes = np.unique(mesh.elements.ravel() * (piece.max() + 1) + piece) // (piece.max() + 1)
    if not len(hinges := nodes[1:][np.diff(nodes) == 0]):
        return mesh
    warning = (
        "Some voxels hang on the rest by only an edge or a corner, as at "
        f"({', '.join(f'{x:.4g}' for x in mesh.points[hinges[0]])}), and can swing freely. Set "
        "cell.drop_fragments = true to leave them out."
    )
    return replace(mesh, warnings=(*mesh.warnings, warning))
