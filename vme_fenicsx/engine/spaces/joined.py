"""The interface of a structure of several cells."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from vme_fenicsx.arrays import Floats, Ints
from vme_fenicsx.engine.kernels.transfer import Transfer
from vme_fenicsx.engine.kernels.vectors import Sparse, Weight, cleared, copy
from vme_fenicsx.engine.spaces.interface import Interface, TileClass, by_component
from vme_fenicsx.engine.spaces.sites import Sites, members_around, neighbourhood
from vme_fenicsx.engine.tiles.body import Body
from vme_fenicsx.model.faces import places, sides
from vme_fenicsx.model.tile_map import TileMap
from vme_fenicsx.model.trace import nodal_trace


class JoinedInterface(Interface):
    """Every shared node is an unknown, or is glued to some. `sites.py` tells which. Collective.

    Args:
        whole: Whether the nodes inside the tiles count as shared too, for supports to hold.
    """

    def __init__(self, body: Body, tiles: TileMap, whole: bool = False) -> None:
        self.body, dim, tiling = body, body.dim, body.tiling
        self.traces = [nodal_trace(part.cell) for part in body.parts]
        if whole:
            self.traces = [
                replace(t, shared=c.nodes) for t, c in zip(self.traces, tiles.cells, strict=True)
            ]
        self.trace, self.shared = self.traces[0], self.traces[0].shared
        self.places = places(dim)[: None if whole else -1]

        index = np.concatenate([part.tiling.index for part in body.parts])
        near = tiles.at(index[:, None] + np.array(neighbourhood(dim)))
        faces = list(sides(dim).values())
        cut = np.zeros((len(index), len(faces)), dtype=bool)
        if cuts := body.domain and body.domain.cuts:
            cut = np.column_stack([cuts.loosens(tiles, index, face) for face in faces])
        patterns, pattern = np.unique(np.hstack([near, cut]), axis=0, return_inverse=True)
        sites = Sites(tiles)
        layouts = [
            {p: sites.site(p, members_around(p, row)) for p in self.places} for row in patterns
        ]
        counts = np.array([[site.count for site in own.values()] for own in layouts], dtype=int)
        self._counts = counts.reshape(-1, len(self.places))[pattern.ravel()]
        at = 2 * index[:, None] + np.array(self.places)
        starts = self._number(np.where(tiling.periodic, at % (2 * tiling.counts), at))

        firsts = np.cumsum([0, *(len(part.tiling) for part in body.parts)])
        self._groups = []
        for i, own in enumerate(layouts):
            rows, number = np.flatnonzero(pattern.ravel() == i), patterns[i, 3**dim // 2]
            loose = list(itertools.compress(faces, patterns[i, 3**dim :]))
            basis = sites.basis(number, own, self.traces[number].shared, loose)
            unknowns = np.hstack(
                [starts[rows, j, None] + np.arange(n) for j, n in enumerate(counts[i])]
            )
            # A site may have unknowns that only the neighbours use.
            used = np.unique(basis.indices)
            group = TileClass(rows - firsts[number], 0, basis[:, used], unknowns[:, used], number)
            self._groups.append(group)
        self._connect()

    def _connect(self) -> None:
        """Set up the transfers. Glued nodes are further entries at the end of the vector."""
        dim, count = self.body.dim, self.size // self.body.dim
        positions, numbers = [np.zeros(0, dtype=int)], [np.zeros(0, dtype=int)]
        blocks, glued = [sp.csr_array((0, count))], 0
        for group in self._groups:
            layout, basis, tiles = self.body.parts[group.part].layout, group.basis, group.tiles
            single = np.diff(basis.indptr) == 1
            own, others = np.flatnonzero(single), np.flatnonzero(~single)
            positions += [layout.index(tiles[:, None], nodes).ravel() for nodes in (own, others)]
            numbers.append(group.unknowns[:, basis.indices[basis.indptr[own]]].ravel())
            numbers.append(count + glued + np.arange(len(tiles) * len(others)))
            weights = basis[others].tocoo()
            rows = np.arange(len(tiles))[:, None] * len(others) + weights.row
            at = rows.ravel(), group.unknowns[:, weights.col].ravel()
            shape = (len(tiles) * len(others), count)
            blocks.append(sp.csr_array((np.tile(weights.data, len(tiles)), at), shape))
            glued += shape[0]
        order = np.argsort(np.concatenate(positions))
        self._positions, self._numbers = (np.concatenate(a)[order] for a in (positions, numbers))
        self._glue = by_component(sp.vstack(blocks), dim)
        self._long, self._masters = np.zeros((count + glued) * dim), np.unique(self._glue.indices)
        self._follow, self._gather, self._glued = (
            Sparse(self._glue),
            Sparse(self._glue.T),
            glued > 0,
        )
        self.tied = self.body.comm.allreduce(self._glued, op=MPI.LOR)
        self._transfers = []
        for part, trace in zip(self.body.parts, self.traces, strict=True):
            layout, held = part.layout, part.layout.holds(self._positions)
            nodal = self._positions[held] - layout.before, self._numbers[held]
            if layout.tiles:  # With no unknowns to clear, each transfer adds to the one before.
                self._transfers.append((layout.own, Transfer(layout, trace.shared, 0, nodal, [])))

    def collect(self, f: Floats, out: Floats) -> None:
        long = cleared(self._long if self._glued else out)
        for own, transfer in self._transfers:
            transfer.collect(own(f), long)
        if self._glued:
            copy(long[: self.size], out)
            self._gather.add(long[self.size :], out)

    def spread(
        self, q: Floats, a: Floats, v: Floats | None = None, kick: Weight = 0, damping: float = 0
    ) -> None:
        if self._glued:
            copy(q, self._long[: self.size])
            self._follow.put(q, self._long[self.size :])
            q = self._long
        for own, transfer in self._transfers:
            transfer.spread(q, own(a), None if v is None else own(v), kick, damping)

    def marked(self, marks: Floats) -> Floats:
        array, long = self.body.layout.zeros(), np.r_[marks, np.zeros(self._glue.shape[0])]
        for own, transfer in self._transfers:
            transfer.spread(long, own(array))
        return array

    def _entries(self, positions: Ints) -> Ints:
        """The entry of the long vector that each of some shared positions is."""
        dim, lanes = self.body.dim, self.body.layout.lanes
        components = positions // lanes % dim
        rows = np.searchsorted(self._positions, positions - components * lanes)
        return self._numbers[rows] * dim + components

    def unknowns_at(self, positions: Ints) -> Ints:
        entries = self._entries(positions)
        return np.where(entries < self.size, entries, -1)

    def deciding(self, positions: Ints) -> tuple[Ints, Ints]:
        """A glued node is held through the nodes that it follows."""
        return self.rows(positions).indices, positions[:0]

    def leads_glue(self, entries: Ints) -> bool:
        return self.body.comm.allreduce(bool(np.isin(entries, self._masters).any()), op=MPI.LOR)

    def rows(self, positions: Ints) -> sp.csr_array:
        whole = sp.vstack([sp.eye_array(self.size, format="csr"), self._glue], format="csr")
        return sp.csr_array(whole[self._entries(positions)])

    def classes(self) -> Iterator[TileClass]:
        for group in self._groups:
            kinds = self.body.parts[group.part].kind_of_tile[group.tiles]
            for kind in np.unique(kinds).tolist():
                tiles, unknowns = group.tiles[kinds == kind], group.unknowns[kinds == kind]
                yield replace(group, tiles=tiles, kind=kind, unknowns=unknowns)
