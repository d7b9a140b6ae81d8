"""The tiles of a body's parts, joined as in a run. Only this module looks inside a body."""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from vme_fenicsx.analysis.statics.assembly import TileAssembly, TileGroup
from vme_fenicsx.arrays import Bools, Floats, Ints
from vme_fenicsx.engine.kernels.lanes import to_lanes
from vme_fenicsx.engine.spaces.interface import Interface
from vme_fenicsx.engine.spaces.joined import JoinedInterface
from vme_fenicsx.engine.tiles.body import Body
from vme_fenicsx.engine.tiles.facets import Facets
from vme_fenicsx.geometry.elements import components
from vme_fenicsx.model.inelastic import Plasticity
from vme_fenicsx.model.tile_map import Member, TileMap
from vme_fenicsx.model.trace import mismatched_axes, nodal_trace


def _interface(body: Body) -> Interface:
    """Every shared node is an unknown, or follows the facet that it lies on."""
    cell, tiling = body.cell, body.tiling
    if len(body.parts) == 1 and not mismatched_axes(cell, tiling.joined):
        return Interface(body, nodal_trace(cell))
    members, numbers = (Member("", cell, tiling.size, tiling.shift),), np.zeros(tiling.counts, int)
    box = TileMap(members, numbers, tiling.periodic, 0 * tiling.counts, tiling.extent)
    return JoinedInterface(body, body.map or box)


def _points(part: Body, wrap: bool = False) -> Floats:
    return part.points(np.arange(len(part.tiling))[:, None], np.arange(part.cell.nodes), wrap)


class Structure:
    """A whole body, which every rank holds. The ranks of `comm` share the work on its tiles.

    A *row* is one node of one tile: a nodal vector has each row's components in turn.

    Attributes:
        points: The position of each row.
        join: The matrix that gives the rows' values from those of the joined structure's nodes.
        masters: For each of those nodes, a row that is that node.
        glued: Whether any row follows several nodes, since the faces that meet there do not match.
        length: The shortest side of a tile.
    """

    def __init__(self, body: Body, comm: MPI.Intracomm) -> None:
        self.body, self.comm, self.dim = body, comm, body.dim
        self.length = float(np.linalg.norm(body.tiling.whole.lattice, axis=1).min())
        groups, row = [], 0
        # For each part, the first row of each of its tiles.
        self._rows = [np.zeros(len(part.tiling), dtype=int) for part in body.parts]
        for part, rows in zip(body.parts, self._rows, strict=True):
            cell, tiling = part.cell, part.tiling
            for number, kind in enumerate(part.kinds):
                tiles = np.flatnonzero(part.kind_of_tile == number)
                offsets = None if part.warp is None else part.warp[tiles]
                masses = part.geometry.masses[tiles] if part.geometry else None
                living = None if part.living is None else part.living[tiles]
                centres = tiling.index[tiles] + 0.5
                groups.append(
                    TileGroup(cell, kind, row * self.dim, centres, offsets, masses, living)
                )
                rows[tiles] = row + cell.nodes * np.arange(len(tiles))
                row += cell.nodes * len(tiles)
        self.tiles, self.points = TileAssembly(comm, groups), self._by_row(_points)
        self._join(_interface(body))

    def _by_row(self, values: Callable[[Body], Floats]) -> Floats:
        """An array by row, from the `[tile][node]...` of each part."""
        pairs = zip(map(values, self.body.parts), self._rows, strict=True)
        return np.concatenate([v[np.argsort(rows)].reshape(-1, *v.shape[2:]) for v, rows in pairs])

    def _join(self, interface: Interface) -> None:
        entries = []
        for group in interface.classes():
            basis = group.basis.tocoo()
            rows = self._rows[group.part][group.tiles, None] + basis.row
            entries.append(
                (np.tile(basis.data, len(rows)), rows.ravel(), group.unknowns[:, basis.col].ravel())
            )
        values, rows, nodes = map(np.concatenate, zip(*entries, strict=True))
        nodes, shared = (
            np.unique(nodes, return_inverse=True)[1],
            np.bincount(rows, minlength=len(self.points)),
        )
        inner, self._faces = np.flatnonzero(shared == 0), np.flatnonzero(shared)
        self.glued, count = bool(shared.max() > 1), nodes.max() + 1
        single = shared[rows] == 1
        self.masters = np.r_[rows[single][np.unique(nodes[single], return_index=True)[1]], inner]
        at = np.r_[rows, inner], np.r_[nodes, count + np.arange(len(inner))]
        self.join = sp.csr_array((np.r_[values, np.ones(len(inner))], at))

    def wrapped(self, nodes: Ints) -> Floats:
        """Where some joined nodes are: on a periodic axis, at its lower end and not its upper."""
        periodic = self.body.tiling.periodic.any()
        points = self._by_row(lambda part: _points(part, wrap=True)) if periodic else self.points
        return points[self.masters[nodes]]

    @cached_property
    def rest(self) -> Floats:
        """The `points` with the imperfection."""
        if self.body.offsets is None:
            return self.points
        return self.points + self._by_row(lambda part: np.asarray(part.offsets))

    @cached_property
    def volumes(self) -> Floats:
        """That which each row carries."""
        return self._by_row(Body.node_volumes)

    @cached_property
    def bearing(self) -> Bools:
        """Whether any element that is not cut away depends on each joined node."""
        return abs(self.join).T @ self.volumes > 0

    @property
    def seams(self) -> tuple[Ints, Floats]:
        """The rows that lie across a periodic side from the nodes that they follow, and how far."""
        rows, tiling = self._faces, self.body.tiling.whole
        jumps = self.points[rows] - self.join[rows] @ self.points[self.masters]
        turns = np.round(jumps @ np.linalg.inv(tiling.periods)) * tiling.repeats
        return rows[turns.any(axis=1)], turns[turns.any(axis=1)] @ tiling.periods

    @cached_property
    def pieces(self) -> Ints:
        """For each row, the number of the connected piece that it belongs to."""
        labels, count = [], 0
        for group in self.tiles.groups:
            nodes = group.cell.connectivity
            own = components(
                group.cell.nodes, np.repeat(nodes[:, 0], nodes.shape[1]), nodes.ravel()
            )
            labels.append((count + (own.max() + 1) * np.arange(len(group))[:, None] + own).ravel())
            count += (own.max() + 1) * len(group)
        label, links = np.concatenate(labels), self.join[self._faces].tocoo()
        return components(count, label[self._faces[links.row]], label[self.masters[links.col]])[
            label
        ]

    def rows_of(self, facets: Facets) -> Ints:
        """The rows of the nodes of each of some facets."""
        return self._rows[self.body.parts.index(facets.body)][facets.tiles, None] + facets.nodes

    def entries_of(self, facets: Facets) -> Ints:
        """Those of a nodal vector, by facet, node and component."""
        return self.rows_of(facets)[..., None] * self.dim + np.arange(self.dim)

    def rows_at(self, positions: Ints) -> Ints:
        """The rows of some positions in the body's lane layout."""
        found = np.zeros(len(positions), dtype=int)
        for part, rows in zip(self.body.parts, self._rows, strict=True):
            tiles, nodes, _ = part.layout.locate(positions[own := part.layout.holds(positions)])
            found[own] = rows[tiles] + nodes
        return found

    def by_tile(self, values: np.ndarray) -> Iterator[np.ndarray]:
        """Each part's share of a nodal vector, as `[tile][node][component]`."""
        for part, rows in zip(self.body.parts, self._rows, strict=True):
            yield values.reshape(-1, self.dim)[rows[:, None] + np.arange(part.cell.nodes)]

    def _chosen(self, body: Body) -> Iterator[tuple[Body, Ints]]:
        """The parts of a run's body on this rank, each with the first rows of its tiles."""
        for part, whole, rows in zip(body.parts, self.body.parts, self._rows, strict=True):
            yield part, rows[np.searchsorted(whole.tiling.numbers, part.tiling.numbers)]

    def local(self, body: Body, u: Floats) -> Floats:
        """A displacement as the array of a run, whose body is this rank's share of ours."""
        array = body.layout.zeros()
        for part, rows in self._chosen(body):
            values = u.reshape(-1, self.dim)[rows[:, None] + np.arange(part.cell.nodes)]
            part.layout.own(array)[:] = part.layout.from_tiles(values)
        return array

    def local_history(self, body: Body, u: Floats, history: Floats) -> dict[str, Floats]:
        """The history with which the materials of such a run stay at a displacement."""
        found = {}
        for part, starts in ((part, rows) for part, rows in self._chosen(body) if part.slots):
            layout, rows = (
                part.kernel.history_layout,
                np.zeros((len(starts), part.kernel.history_size)),
            )
            for start, regions in self.tiles.points(u, history, starts * self.dim):
                places = (starts - start // self.dim) // part.cell.nodes
                tiles = np.flatnonzero((places >= 0) & (places < regions[0].shift.shape[-1]))
                for region, points in enumerate(regions):
                    if (law := points.material.law).memory:
                        values = np.moveaxis(points.history(), -1, 0)[places[tiles]]
                        rows[tiles[:, None, None, None], layout.entries(region, law.history)] = (
                            values
                        )
                        if isinstance(law.memory, Plasticity):
                            rows[tiles[:, None], layout.marks(region)] = values[:, -1].sum(axis=2)
            found[part.slots[0].name] = to_lanes(rows, part.layout.lanes)
        return found
