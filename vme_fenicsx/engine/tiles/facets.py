"""The facets of this rank's tiles on which a boundary condition acts."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from vme_fenicsx.arrays import Floats, Ints
from vme_fenicsx.engine.tiles.body import Body
from vme_fenicsx.errors import InputError, suggestion
from vme_fenicsx.model.faces import Place, axis_of, sides
from vme_fenicsx.model.problem import Boundary, Problem
from vme_fenicsx.model.surface import Surface
from vme_fenicsx.parallel import together

# The name of the faces that empty tiles leave free.
EMPTY = "empty"
# The name of those together with the faces that `domain.fill` cuts through.
FILL = "fill"


@dataclass(frozen=True)
class Facets:
    """Some facets of the domain, each a tile and a facet of a surface of the cell.

    Attributes:
        body: The one whose tiles and cell those are.
        nodes: The nodes of each.
        side: The face of the tile, if they were chosen by the way that they face.
        inner: Whether any facet, on any rank, has nodes inside a tile.
        surface: The cell's own, unless they are the faces of cuts.
    """

    body: Body
    tiles: Ints
    facets: Ints
    nodes: Ints
    side: Place | None
    inner: bool
    surface: Surface

    @property
    def points(self) -> Floats:
        """The undeformed position of each node of each."""
        return self.body.points(self.tiles[:, None], self.nodes)

    @property
    def matrices(self) -> Floats:
        """For each, the matrix that turns a traction at its nodes into nodal forces."""
        if self.body.tiling.mapping:
            return self.body.cell.facet.mass_matrices(self.points)
        return self.surface.matrices[self.facets]

    @property
    def areas(self) -> Floats:
        """The part of each facet's area that each of its nodes carries."""
        return self.matrices.sum(axis=2)

    @property
    def normal_to_own_axis(self) -> bool:
        """Whether they lie on a side such as xmin that is normal to x, even after any map."""
        normals = self.surface.normals[self.facets]
        if self.side is None or (np.abs(normals).max(axis=1) < 1 - 1e-6).any():
            return False
        widths = np.ptp(self.points, axis=1)
        return bool((np.abs(normals * widths).sum(axis=1) <= 2e-3 * widths.max(axis=1)).all())

    @property
    def positions(self) -> Ints:
        """Those in a nodal array, by facet, node and component."""
        components = np.arange(self.body.dim)
        return self.body.layout.index(self.tiles[:, None, None], self.nodes[..., None], components)


def summed(positions: Ints) -> tuple[Ints, sp.csr_array]:
    """The distinct ones of some positions, and the matrix that sums a value at each onto those."""
    distinct, rows = np.unique(positions.ravel(), return_inverse=True)
    entries = np.ones(rows.size), (rows, np.arange(rows.size))
    return distinct, sp.csr_array(entries, (len(distinct), rows.size))


def _named(body: Body, name: str) -> tuple[Ints, Ints, bool]:
    """The tiles and facets of one body that a name stands for, and whether any are pore walls."""
    surface, tiling, faces = body.cell.surface, body.tiling, sides(body.dim)
    pairs: list[tuple[Ints, Ints]] = [(np.zeros(0, dtype=int),) * 2]
    walls = pairs[0][0]
    if name in faces:
        tiles, facets = tiling.on_side(faces[name]), surface.on_face[faces[name]]
        pairs.append((np.repeat(tiles, len(facets)), np.tile(facets, len(tiles))))
    elif name in body.cell.source.facets:
        wanted = surface.named(name)
        walls = np.setdiff1d(wanted, np.concatenate(list(surface.on_face.values())))
        pairs.append((np.repeat(np.arange(len(tiling)), len(walls)), np.tile(walls, len(tiling))))
        pairs += [body.free_facets(face, wanted) for face in surface.on_face]
    else:
        for face in (face for side, face in faces.items() if name in (EMPTY, f"{EMPTY}.{side}")):
            tiles = np.setdiff1d(tiling.open_at(face), tiling.on_side(face))
            facets = surface.on_face[face]
            pairs.append((np.repeat(tiles, len(facets)), np.tile(facets, len(tiles))))
    tiles, facets = map(np.concatenate, zip(*pairs, strict=True))
    return tiles, facets, len(walls) > 0


def _cut_faces(body: Body) -> tuple[Ints, Ints, Surface]:
    """The tiles, and the facets among all those of the cell, that a fill lays bare."""
    assert body.living is not None
    cell, tiling, beyond = body.cell, body.tiling, body.cell.neighbours.ravel()
    tiles, facets = np.nonzero(~body.living[:, beyond] & (beyond >= 0))
    pairs, outer = [(tiles, facets)], np.flatnonzero(beyond < 0)
    for face in cell.surface.on_face:
        tiles, facets = body.free_facets(face)
        within = ~np.isin(tiles, tiling.on_side(face))
        pairs.append((tiles[within], outer[facets[within]]))
    tiles, facets = map(np.concatenate, zip(*pairs, strict=True))
    return tiles, facets, Surface(cell, np.ones(cell.neighbours.shape, dtype=bool))


def _check_name(body: Body, boundary: Boundary) -> None:
    faces, name, tiling = sides(body.dim), boundary.on, body.tiling
    names = [*faces, *(group for part in body.parts for group in part.cell.source.facets)]
    if tiling.mapped:
        names += [EMPTY, *(f"{EMPTY}.{side}" for side in faces)]
    if body.living is not None:
        names.append(FILL)
    if name not in names:
        hint = suggestion(name, dict.fromkeys(names))
        raise InputError(f"{boundary.key}: '{name}' is no side or facet group. {hint}")
    if name in faces and tiling.periodic[axis_of(faces[name])]:
        raise InputError(f"{boundary.key}: {name} is periodic, so it is no boundary.")


def select(body: Body, boundary: Boundary) -> list[Facets]:
    """The facets of a boundary, in each of a body's parts that has any on some rank. Collective.

    A facet group of the mesh stands in every tile, except where a neighbour covers it.
    """
    _check_name(body, boundary)
    found = _select(body, boundary)
    if not (found or select_sleepers(body, boundary)):
        limit = "" if boundary.where is None else " that 'where' chooses"
        message = f"{boundary.key}: {boundary.on} has no facets of material{limit}."
        if body.living is not None and boundary.on != FILL:
            message += f" The faces that domain.fill cuts are called '{FILL}'."
        elif body.tiling.mapped and boundary.on in sides(body.dim):
            message += f" The faces that empty tiles leave free are called '{EMPTY}.{boundary.on}'."
        raise InputError(message)
    return found


def select_sleepers(body: Body, boundary: Boundary) -> list[Facets]:
    """The facets of a boundary on the tiles that are asleep. Collective."""
    return _select(body.on(body.tiling.sleepers()), boundary) if body.tiling.sleeps else []


def _select(body: Body, boundary: Boundary) -> list[Facets]:
    found, side = [], sides(body.dim).get(boundary.on.removeprefix(f"{EMPTY}."))
    for part in body.parts:
        try:
            tiles, facets, inner = _named(part, boundary.on)
        except InputError as error:
            raise InputError(f"{boundary.key}: {error}") from None
        surface = part.cell.surface
        if part.living is not None:
            if boundary.on == FILL and FILL not in part.cell.source.facets:
                (tiles, facets, surface), inner = _cut_faces(part), True
            kept = part.living[tiles, surface.element[facets]]
            tiles, facets = tiles[kept], facets[kept]
        nodes = surface.nodes
        if boundary.where is not None:
            centres = part.points(tiles[:, None], nodes[facets]).mean(axis=1)
            with together(body.comm):
                chosen = boundary.where.at(centres).values(0.0) != 0
            tiles, facets = tiles[chosen], facets[chosen]
        if body.comm.allreduce(len(tiles)):
            found.append(Facets(part, tiles, facets, nodes[facets], side, inner, surface))
    return found


Placed = Sequence[tuple[Boundary, Facets]]


def place(body: Body, problem: Problem) -> Placed:
    """Each boundary of a problem with its facets, once for each part that has any. Collective."""
    return [(b, facets) for b in problem.boundaries for facets in select(body, b)]
