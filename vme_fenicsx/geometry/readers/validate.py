"""From what a file holds to a cell mesh, naming whatever is wrong with it."""

import unicodedata
from collections.abc import Sequence
from dataclasses import replace

import basix
import numpy as np

from vme_fenicsx.arrays import Floats, Ints
from vme_fenicsx.errors import InputError
from vme_fenicsx.geometry.elements import coincident, distinct, facets_of, find_rows, lagrange
from vme_fenicsx.geometry.mesh import cell_mesh, check_count
from vme_fenicsx.geometry.readers.cracks import (
    check_cracks,
    facet_normals,
    leeway,
    merged_nodes,
    rounding,
)
from vme_fenicsx.geometry.readers.omissions import judged, sort_attachments
from vme_fenicsx.geometry.readers.raw import UNTAGGED, Block, RawMesh, place
from vme_fenicsx.geometry.readers.split import split, split_facets
from vme_fenicsx.model.mesh import CellMesh


def validated(
    raw: RawMesh,
    lattice: Sequence[Sequence[float]] | None,
    scale: float,
    merge_nodes: bool,
    strict: bool = True,
) -> CellMesh:
    """The cell of the elements of highest dimension. Messages use the file's coordinates.

    Args:
        strict: Whether to refuse a file that describes more than those elements, or only to warn.
    """
    blocks = [block for block in raw.blocks if len(block.nodes) and block.dim]
    if not blocks:
        raise InputError("it has no elements")
    points = np.asarray(raw.points, dtype=float)
    if any(b.nodes.min() < 0 or b.nodes.max() >= len(points) for b in blocks):
        raise InputError("its elements use nodes that it does not list")
    dim = max(block.dim for block in blocks)
    solids = _by_type([block for block in blocks if block.dim == dim])
    if not all(np.isfinite(points[block.nodes]).all() for block in solids):
        raise InputError("some nodes have coordinates that are not finite")
    all_names = {key: unicodedata.normalize("NFC", name) for key, name in raw.names.items()}
    names = {tag: name for (d, tag), name in all_names.items() if d == dim and name}

    merged, warnings = merged_nodes(points, solids, merge_nodes)
    solids = [_once_each(points, replace(b, nodes=merged[b.nodes]), names) for b in solids]
    lower = [replace(b, nodes=merged[b.nodes]) for b in blocks if b.dim < dim]
    loose = _loose_elements(points, solids, lower)
    # Gmsh may save the curves and surfaces that only served to draw the solid, but untagged.
    grouped = [replace(b, nodes=b.nodes[b.tags != UNTAGGED]) for b in lower]
    struts = loose and _loose_elements(points, solids, grouped)
    warnings += [] if struts else [f"In the mesh file, {clause}." for clause in loose]
    check_count(sum(len(block.nodes) for block in solids), "it is too fine")
    solid, must_split = solids[0], _must_split(solids)
    if must_split:
        points, solid = split(points, solids)
        check_count(len(solid.nodes), "it is too fine, once its elements are split")
    facets = _facet_groups(points, [b for b in lower if b.dim == dim - 1], all_names, must_split)
    tags, names, untagged = _regions(points, solid.nodes, solid.tags, names)
    slack = leeway(points, [solid])
    points, nodes = _complete(points, solid)
    slack = np.pad(slack, (0, len(points) - len(slack)), constant_values=slack.min())
    used = np.unique(nodes)
    mesh = cell_mesh(
        points,
        nodes,
        solid.shape,
        tags,
        names=names,
        facets=facets,
        lattice=lattice,
        scale=scale,
        rounding=np.minimum(slack, rounding(points[used])),
    )
    if len(folded := _folded(mesh)):
        raise InputError(
            f"{len(folded)} elements overlap their neighbours, as at "
            f"{place(points[nodes[folded[0]]])}: the mesh is folded (inverted) there"
        )
    xi = np.full((len(points), dim), np.nan)
    xi[used] = mesh.points @ np.linalg.inv(mesh.lattice)
    faults, harmless = sort_attachments(raw.attachments, merged, xi)
    warnings += judged([*raw.faults, *faults, *struts], strict) + harmless
    warnings += check_cracks(mesh, points[used])
    return replace(mesh, warnings=(*raw.warnings, *untagged, *warnings))


def _by_type(blocks: list[Block]) -> list[Block]:
    """One block for each type of element, in the file's order."""
    kinds: dict[tuple[str, int], list[Block]] = {}
    for block in blocks:
        if block.local is None:
            raise InputError(
                f"its elements, {block.shape} ({block.nodes.shape[1]} nodes), are not supported. "
                "Use intervals, triangles, quadrilaterals, tetrahedra, pyramids, wedges or "
                "hexahedra, of first or second order"
            )
        same = kinds.setdefault((block.shape, len(block.local)), [])
        if same and same[0].local is not None:  # VTK has two orders for a box's nodes.
            block = replace(block, nodes=block.nodes[:, find_rows(same[0].local, block.local)])
        same.append(block)
    return [
        replace(
            same[0],
            nodes=np.vstack([block.nodes for block in same]),
            tags=np.hstack([block.tags for block in same]),
        )
        for same in kinds.values()
    ]


def _must_split(solids: list[Block]) -> bool:
    """A cell has one type of element, which is no wedge, pyramid or collapsed box."""
    if len(solids) > 1 or solids[0].shape in ("prism", "pyramid"):
        return True
    collapsed = (np.diff(np.sort(solids[0].vertices), axis=1) == 0).any()
    return bool(collapsed) and solids[0].shape in ("quadrilateral", "hexahedron")


def _loose_elements(points: Floats, solids: list[Block], lower: list[Block]) -> list[str]:
    """A clause on any lines and surfaces that are no edge or facet of the solid."""
    loose = []
    for dim in {block.dim for block in lower}:
        rows = [
            block.vertices[:, entity]
            for block in solids
            for entity in basix.topology(basix.CellType[block.shape])[dim]
        ]
        theirs = [b.vertices for b in lower if b.dim == dim and b.local is not None]
        padded = [
            np.pad(r, ((0, 0), (0, 4 - r.shape[1])), constant_values=-1) for r in rows + theirs
        ]
        first = distinct(np.vstack(padded))[0]
        strays = np.vstack(padded)[first[first >= sum(map(len, rows))]]
        loose += [row[row >= 0] for row in strays]
    if not loose:
        return []
    return [
        f"{len(loose)} line or surface element(s) are no edge or facet of the solid, as at "
        f"{place(points[loose[0]])}, and are left out. If they carry load, mesh them as solid "
        "regions"
    ]


def _once_each(points: Floats, block: Block, names: dict[int, str]) -> Block:
    """Each element once, in the file's order, with the tag that any of its copies has."""
    nodes, tags = block.nodes, block.tags
    first, which, _ = distinct(nodes)
    highest = np.full(len(first), UNTAGGED)
    np.maximum.at(highest, which, tags)
    clashes = np.flatnonzero((tags != UNTAGGED) & (tags != highest[which]))
    if len(clashes):
        one = clashes[0]
        both = " and ".join(f"'{names.get(t, t)}'" for t in (tags[one], highest[which[one]]))
        raise InputError(
            f"{len(set(which[clashes]))} elements are doubly tagged, such as that at "
            f"{place(points[nodes[one]])}, in both {both}. Put each element in one region"
        )
    order = np.argsort(first)
    return replace(block, nodes=nodes[first[order]], tags=highest[order])


def _regions(
    points: Floats, nodes: Ints, tags: Ints, names: dict[int, str]
) -> tuple[Ints, dict[int, str], tuple[str, ...]]:
    """The region of each element, the regions' names, and warnings. Untagged ones are region 0."""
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
        f"{place(points[nodes[bare.argmax()]])}"
    )
    if 0 in tags or "untagged" in names.values():
        raise InputError(f"{found}. Put every element in a region")
    warning = f"In the mesh file, {found}. They are taken as region 0, named 'untagged'."
    return np.where(bare, 0, tags), names | {0: "untagged"}, (warning,)


def _complete(points: Floats, block: Block) -> tuple[Floats, Ints]:
    """Put nodes in basix's order, adding those that serendipity elements leave out."""
    nodes, shape, local = block.nodes, block.shape, block.local
    assert local is not None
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
    points: Floats, blocks: list[Block], names: dict[tuple[int, int], str], is_split: bool
) -> dict[str, Ints]:
    """The vertices of the facets in each group, by the group's name or else its number."""
    groups: dict[str, list[Ints]] = {}
    for block in blocks:
        if block.local is not None:
            at_vertex = np.isin(block.local.round(6), (0, 1)).all(axis=1)
            for tag in np.unique(block.tags[block.tags != UNTAGGED]).tolist():
                part = replace(block, nodes=block.nodes[block.tags == tag])
                rows = split_facets(points, part) if is_split else part.nodes[:, at_vertex]
                groups.setdefault(names.get((block.dim, tag)) or str(tag), []).append(rows)
    return {
        name: np.vstack(rows)
        for name, rows in groups.items()
        if len({part.shape[1] for part in rows}) == 1
    }


def _folded(mesh: CellMesh) -> Ints:
    """The elements that lie on the same side of a facet as another."""
    normals = facet_normals(mesh.points, mesh.elements, lagrange(mesh.element_type, mesh.order))
    first, which, counts = distinct(facets_of(mesh.elements, mesh.element_type))
    same_side = np.einsum("fi,fi->f", normals, normals[first[which]]) > 0
    bad = (counts > 2) | (np.bincount(which, same_side) > 1)
    return np.unique(np.flatnonzero(bad[which]) // (len(normals) // len(mesh.elements)))
