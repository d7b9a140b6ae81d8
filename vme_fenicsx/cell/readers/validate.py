"""From what a file holds to a cell mesh, naming whatever is wrong with it."""

from collections.abc import Sequence
from dataclasses import replace

import basix
import numpy as np

from vme_fenicsx.arrays import Floats, Ints
from vme_fenicsx.cell.elements import (
    coincident,
    distinct,
    facets_of,
    find_rows,
    jacobians,
    lagrange,
)
from vme_fenicsx.cell.mesh import CellMesh, cell_mesh, check_count
from vme_fenicsx.cell.readers.raw import UNTAGGED, Block, RawMesh
from vme_fenicsx.errors import InputError


def validated(
    raw: RawMesh, lattice: Sequence[Sequence[float]] | None, scale: float, merge_nodes: bool
) -> CellMesh:
    """The cell of the elements of highest dimension. Places in messages are the file's own."""
    blocks = [block for block in raw.blocks if len(block.nodes) and block.dim]
    if not blocks:
        raise InputError("it has no elements")
    points = np.asarray(raw.points, dtype=float)
    if any(b.nodes.min() < 0 or b.nodes.max() >= len(points) for b in blocks):
        raise InputError("its elements use nodes that it does not list")
    dim = max(block.dim for block in blocks)
    solids = [block for block in blocks if block.dim == dim]
    shape, local = _one_type(solids)
    nodes, tags = np.vstack([b.nodes for b in solids]), np.hstack([b.tags for b in solids])
    if not np.isfinite(points[nodes]).all():
        raise InputError("some nodes have coordinates that are not finite")

    merged = _merged(points, nodes, merge_nodes)
    names = {tag: name for (d, tag), name in raw.names.items() if d == dim and name}
    nodes, tags = _once_each(points, merged[nodes], tags, names)
    check_count(len(nodes), "it is too fine")
    tags, names, warnings = _regions(points, nodes, tags, names)
    points, nodes = _complete(points, nodes, shape, local)
    facets = _facet_groups([b for b in blocks if b.dim == dim - 1], raw.names, merged)
    mesh = cell_mesh(
        points, nodes, shape, tags, names=names, facets=facets, lattice=lattice, scale=scale
    )
    if len(folded := _folded(mesh)):
        raise InputError(
            f"{len(folded)} elements overlap their neighbours, as at "
            f"{_place(points[nodes[folded[0]]])}: the mesh is folded (inverted) there"
        )
    return replace(mesh, warnings=raw.warnings + warnings)


def _place(points: Floats) -> str:
    return f"({', '.join(f'{x:.5g}' for x in points.mean(axis=0))})"


def _one_type(blocks: list[Block]) -> tuple[str, Floats]:
    kinds = {(block.shape, block.nodes.shape[1]) for block in blocks}
    listing = " and ".join(f"{shape} ({count} nodes)" for shape, count in sorted(kinds))
    if len(kinds) > 1:
        raise InputError(f"it has mixed element types: {listing}. Mesh the cell with one type")
    if blocks[0].local is None:
        raise InputError(
            f"its elements, {listing}, are not supported. Use intervals, triangles, "
            "quadrilaterals, tetrahedra or hexahedra, of first or second order"
        )
    return blocks[0].shape, blocks[0].local


def _merged(points: Floats, nodes: Ints, allowed: bool) -> Ints:
    """The node that stands for each, once those in the same place are one."""
    used, merged = np.unique(nodes), np.arange(len(points))
    merged[used] = used[coincident(points[used])]
    doubles = used[merged[used] != used]
    if len(doubles) and not allowed:
        raise InputError(
            f"it has {len(doubles)} duplicate nodes, as at {_place(points[doubles[:1]])}, so the "
            "material is disconnected there. Merge them in the mesher, or set "
            "cell.merge_nodes = true"
        )
    return merged


def _once_each(points: Floats, nodes: Ints, tags: Ints, names: dict[int, str]) -> tuple[Ints, Ints]:
    """Each element once, in the file's order, with the tag that any of its copies has."""
    first, which, _ = distinct(nodes)
    highest = np.full(len(first), UNTAGGED)
    np.maximum.at(highest, which, tags)
    clashes = np.flatnonzero((tags != UNTAGGED) & (tags != highest[which]))
    if len(clashes):
        one = clashes[0]
        both = " and ".join(f"'{names.get(t, t)}'" for t in (tags[one], highest[which[one]]))
        raise InputError(
            f"{len(set(which[clashes]))} elements are doubly tagged, such as that at "
            f"{_place(points[nodes[one]])}, in both {both}. Put each element in one region"
        )
    order = np.argsort(first)
    return nodes[first[order]], highest[order]


def _regions(
    points: Floats, nodes: Ints, tags: Ints, names: dict[int, str]
) -> tuple[Ints, dict[int, str], tuple[str, ...]]:
    """Untagged elements become region 0, which is how Gmsh's format 2 writes that region."""
    bare = tags == UNTAGGED
    if bare.all():
        lost = (
            f"The mesh file names the regions {', '.join(names.values())}, but all its elements "
            "are untagged, so they are one region, 'solid'. In Gmsh, save with Mesh.SaveAll = 0."
        )
        return np.zeros_like(tags), {0: "solid"}, (lost,) if names else ()
    names = {tag: name for tag, name in names.items() if tag in tags}
    # Groups of one name are one region.
    for tag, name in names.items():
        tags = np.where(tags == tag, min(t for t in names if names[t] == name), tags)
    if not bare.any():
        return tags, names, ()
    found = (
        f"{bare.sum()} of {len(tags)} elements are untagged (in no region), such as that at "
        f"{_place(points[nodes[bare.argmax()]])}"
    )
    if 0 in tags or "untagged" in names.values():
        raise InputError(f"{found}. Put every element in a region")
    warning = f"In the mesh file, {found}. They are taken as region 0, named 'untagged'."
    return np.where(bare, 0, tags), names | {0: "untagged"}, (warning,)


def _complete(points: Floats, nodes: Ints, shape: str, local: Floats) -> tuple[Floats, Ints]:
    """Put nodes in basix's order, adding those that serendipity elements leave out."""
    cell = basix.CellType[shape]
    wanted = lagrange(shape, 1 if len(local) == len(basix.geometry(cell)) else 2).points
    source = find_rows(wanted, local)
    nodes, missing = nodes[:, source], np.flatnonzero(source < 0)
    if not len(missing):
        return points, nodes
    serendipity = basix.create_element(
        basix.ElementFamily.serendipity,
        cell,
        2,
        basix.LagrangeVariant.equispaced,
        basix.DPCVariant.simplex_equispaced,
    )
    values = serendipity.tabulate(0, wanted)[0, :, :, 0]
    weights = values[missing] @ np.linalg.inv(values[source >= 0])
    added = (weights @ points[nodes[:, source >= 0]]).reshape(-1, points.shape[1])
    nodes[:, missing] = len(points) + coincident(added).reshape(len(nodes), -1)
    return np.vstack([points, added]), nodes


def _facet_groups(
    blocks: list[Block], names: dict[tuple[int, int], str], merged: Ints
) -> dict[str, Ints]:
    groups: dict[str, list[Ints]] = {}
    for block in blocks:
        if block.local is not None:
            vertices = block.nodes[:, np.isin(block.local.round(6), (0, 1)).all(axis=1)]
            for tag in np.unique(block.tags[block.tags != UNTAGGED]).tolist():
                name = names.get((block.dim, tag)) or str(tag)
                groups.setdefault(name, []).append(merged[vertices[block.tags == tag]])
    return {
        name: np.vstack(rows)
        for name, rows in groups.items()
        if len({part.shape[1] for part in rows}) == 1
    }


def _folded(mesh: CellMesh) -> Ints:
    """The elements that lie on the same side of a facet as another."""
    cell, element = basix.CellType[mesh.element_type], lagrange(mesh.element_type, mesh.order)
    middles = np.array([element.points[v].mean(axis=0) for v in basix.topology(cell)[-2]])
    inverses = np.linalg.pinv(jacobians(mesh.points, mesh.elements, element, middles))
    normals = np.einsum("fk,efki->efi", basix.cell.facet_outward_normals(cell), inverses)
    normals = normals.reshape(-1, mesh.dim)
    first, which, counts = distinct(facets_of(mesh.elements, mesh.element_type))
    same_side = np.einsum("fi,fi->f", normals, normals[first[which]]) > 0
    bad = (counts > 2) | (np.bincount(which, same_side) > 1)
    return np.unique(np.flatnonzero(bad[which]) // len(middles))
