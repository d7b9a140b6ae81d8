"""The unknowns that tiles share, numbered across ranks."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from vme_fenicsx.arrays import Bools, Floats, Ints, narrowed
from vme_fenicsx.engine.kernels.transfer import Transfer
from vme_fenicsx.engine.kernels.vectors import Weight
from vme_fenicsx.engine.spaces.halo import Halo
from vme_fenicsx.engine.tiles.body import Body
from vme_fenicsx.model.faces import Place, places
from vme_fenicsx.model.trace import Trace

# A *site* is a vertex, edge, face or interior of the tiling. Its coordinates are twice those of
# any tile that has it plus its place there. A rule says which sites keep all their nodes as
# unknowns even though the trace has functions for their place.
NodalRule = Callable[[Ints], Bools]


@dataclass(frozen=True)
class TileClass:
    """Local tiles with the same materials and the same basis on their shared nodes.

    Attributes:
        basis: The value at each shared node (rows) of each of a tile's unknowns (columns).
        unknowns: For each tile, the local numbers of those unknowns.
        part: The number of the one among `Body.parts` whose tiles and kind those are.
    """

    tiles: Ints
    kind: int
    basis: sp.csr_array
    unknowns: Ints
    part: int = 0


class Interface:
    """The map P from shared unknowns to the nodes of the tiles, and their exchange between ranks.

    A vector over the unknowns has a rank's own first and then its ghosts, each with all components.

    Attributes:
        shared: The number of nodes of a tile that the unknowns decide.
        traces: That of each of the body's parts.
        tied: Whether the mass couples the unknowns.
        size: The length of a vector.
        owned: The length of its part that this rank owns.
        add_up: Turns this rank's part of a vector into the sum over the ranks, in place.
    """

    def __init__(self, body: Body, trace: Trace, rule: NodalRule | None = None) -> None:
        self.body, self.trace, self.shared = body, trace, trace.shared
        self.traces, self.tied = [trace], trace.tied
        cell, tiling, layout = body.cell, body.tiling, body.layout
        whole = self.shared > cell.interface_nodes or trace.covers_interior
        self.places = places(cell.dim)[: None if whole else -1]
        sites = 2 * tiling.index[:, None] + np.array(self.places)
        sites = np.where(tiling.periodic, sites % (2 * tiling.counts), sites)
        self.nodal = np.tile([p not in trace.functions for p in self.places], (len(tiling), 1))
        if rule is not None and trace.functions:
            self.nodal |= rule(sites.reshape(-1, cell.dim)).reshape(self.nodal.shape)
        self._counts = np.where(
            self.nodal,
            [len(cell.groups[place]) for place in self.places],
            [trace.size(cell, place) for place in self.places],
        )
        self._starts = self._number(sites)

        positions, numbers, modal = [], [], []
        for i, place in enumerate(self.places):
            tiles, nodes = np.flatnonzero(self.nodal[:, i])[:, None], cell.groups[place]
            positions.append(layout.index(tiles, nodes).ravel())
            numbers.append((self._starts[tiles, i] + np.arange(len(nodes))).ravel())
            if place in trace.functions:
                table = self._starts[:, i, None] + np.arange(trace.size(cell, place))
                modal.append((trace.functions[place], np.where(self.nodal[:, i, None], -1, table)))
        order = np.argsort(np.concatenate(positions))
        nodal = np.concatenate(positions)[order], np.concatenate(numbers)[order]
        self._transfer = Transfer(layout, self.shared, self.size // cell.dim, nodal, modal)

    def collect(self, f: Floats, out: Floats) -> None:
        """Set `out` to this rank's part of Pᵀ f. This spoils f at the shared nodes."""
        self._transfer.collect(f, out)

    def spread(
        self, q: Floats, a: Floats, v: Floats | None = None, kick: Weight = 0, damping: float = 0
    ) -> None:
        """Set a to P q at the shared nodes. With v, go on there: v += kick a; a -= damping v."""
        self._transfer.spread(q, a, v, kick, damping)

    def marked(self, marks: Floats) -> Floats:
        """The nodal array with the marks of some unknowns that are nodes themselves."""
        array = self.body.layout.zeros()
        self.spread(marks, array)
        return array

    def _number(self, sites: Ints) -> Ints:
        """Number the unknowns, and return the first local unknown of each place of each tile."""
        tiling, comm, dim = self.body.tiling, self.body.comm, self.body.dim
        flat = sites.reshape(-1, dim)
        keys, first, inverse = np.unique(
            np.ravel_multi_index(tuple(flat.T), tuple(2 * tiling.counts + 1)),
            return_index=True,
            return_inverse=True,
        )
        counts = self._counts.ravel()[first]
        owners = tiling.site_owners(flat[first])
        ghost = owners != comm.rank
        order = np.lexsort((owners, ghost))
        starts = np.zeros(len(keys), dtype=np.int64)
        starts[order] = np.cumsum(counts[order]) - counts[order]
        owned = int(counts[~ghost].sum())
        offset = comm.exscan(owned) or 0

        asked = comm.alltoall([keys[ghost & (owners == rank)] for rank in range(comm.size)])
        told = comm.alltoall([offset + starts[np.searchsorted(keys, some)] for some in asked])
        ghosts = order[ghost[order]]
        shifts = np.repeat(np.concatenate(told) - starts[ghosts], counts[ghosts])
        ghost_numbers = shifts + np.arange(owned, counts.sum())
        narrowed(counts.sum() * dim)  # The transfers count a rank's entries in 32 bits.
        self.global_numbers = np.concatenate([offset + np.arange(owned), ghost_numbers])
        self.size, self.owned = int(counts.sum()) * dim, owned * dim
        self._count, shared = comm.allreduce(owned), {}
        for rank, common in _common_sites(comm, asked).items():
            at = np.searchsorted(keys, common)
            lengths = counts[at] * dim
            firsts = starts[at] * dim - (np.cumsum(lengths) - lengths)
            shared[rank] = np.repeat(firsts, lengths) + np.arange(lengths.sum())
        self.add_up = Halo(comm, shared).add_up
        return starts[inverse].reshape(self._counts.shape)

    @property
    def dofs(self) -> int:
        """The unknowns of the whole model: the shared ones, and the other nodes of all tiles."""
        pairs = zip(self.body.parts, self.traces, strict=True)
        private = sum((part.cell.nodes - trace.shared) * part.tiling.total for part, trace in pairs)
        return (self._count + private) * self.body.dim

    def update_ghosts(self, values: Floats) -> None:
        """Copy the owners' entries to the ghosts. Collective."""
        values[self.owned :] = 0
        self.add_up(values)

    def total(self, values: Floats) -> Floats:
        """The sum over the ranks of their parts of a vector. Collective."""
        self.add_up(values := values.astype(float))
        return values

    def unknowns_at(self, positions: Ints) -> Ints:
        """The entry of a vector that each of some positions is, or -1 if it is none."""
        tiles, nodes, components = self.body.layout.locate(positions)
        place = np.full(self.body.cell.nodes, -1)
        offset = np.zeros_like(place)
        for i, name in enumerate(self.places):
            group = self.body.cell.groups[name]
            place[group], offset[group] = i, np.arange(len(group))
        direct = (place[nodes] >= 0) & self.nodal[tiles, place[nodes]]
        unknowns = self._starts[tiles, place[nodes]] + offset[nodes]
        return np.where(direct, unknowns * self.body.dim + components, -1)

    def deciding(self, positions: Ints) -> tuple[Ints, Ints]:
        """The entries to hold for some positions, and the positions that are left to be fitted."""
        entries = self.unknowns_at(positions)
        return entries[entries >= 0], positions[entries < 0]

    def leads_glue(self, entries: Ints) -> bool:
        """Whether glued nodes follow any of some entries, on any rank. Collective."""
        return False

    def site_unknowns(self, tiles: Ints, place: Place) -> Ints:
        """The unknowns of the trace's functions in one place of some tiles, if it has them."""
        i = self.places.index(place)
        tiles = tiles[~self.nodal[tiles, i]]
        return self._starts[tiles, i, None] + np.arange(self.trace.size(self.body.cell, place))

    def tile_basis(self) -> Floats:
        """The basis of `TileClass`, as a dense matrix, where no rule has changed it."""
        return self.trace.basis(self.body.cell, self.places)

    def tile_unknowns(self) -> Ints:
        """The unknowns of each tile that go with `tile_basis`."""
        counts = [self.trace.size(self.body.cell, place) for place in self.places]
        return np.hstack([self._starts[:, i, None] + np.arange(n) for i, n in enumerate(counts)])

    def _class_basis(self, nodal: Ints) -> sp.csr_array:
        """The basis of a tile in which some places keep their nodes."""
        groups, kept = self.body.cell.groups, np.ones((self.shared, 1))
        for place in itertools.compress(self.places, nodal):
            kept[groups[place]] = 0
        entries, width = [], 0
        for place, flag in zip(self.places, nodal, strict=True):
            if flag:
                count = len(groups[place])
                entries.append((np.ones(count), groups[place], width + np.arange(count)))
            else:
                functions = kept * self.trace.functions[place]
                count, (rows, columns) = functions.shape[1], functions.nonzero()
                entries.append((functions[rows, columns], rows, width + columns))
            width += count
        return _sparse(entries, (self.shared, width))

    def classes(self) -> Iterator[TileClass]:
        """This rank's tiles, sorted into classes."""
        keys = np.column_stack([self.nodal, self.body.kind_of_tile])
        distinct, which = np.unique(keys, axis=0, return_inverse=True)
        bases: dict[bytes, sp.csr_array] = {}
        for number, key in enumerate(distinct):
            tiles = np.flatnonzero(which.ravel() == number)
            if (pattern := key[:-1].tobytes()) not in bases:
                bases[pattern] = self._class_basis(key[:-1])
            counts = self._counts[tiles[0]]
            unknowns = [self._starts[tiles, i, None] + np.arange(n) for i, n in enumerate(counts)]
            yield TileClass(tiles, int(key[-1]), bases[pattern], np.hstack(unknowns))

    def rows(self, positions: Ints) -> sp.csr_array:
        """The rows of P for some shared positions."""
        dim, (tiles, nodes, components) = self.body.dim, self.body.layout.locate(positions)
        entries = []
        for group in self.classes():
            chosen = np.flatnonzero(np.isin(tiles, group.tiles))
            part = group.basis[nodes[chosen]].tocoo()
            row = chosen[part.row]
            unknown = group.unknowns[np.searchsorted(group.tiles, tiles[row]), part.col]
            entries.append((part.data, row, unknown * dim + components[row]))
        return _sparse(entries, (len(tiles), self.size))

    def assemble(self, blocks: Iterable[tuple[Ints, Floats]]) -> sp.csr_array:
        """This rank's part of a matrix on the unknowns.

        Each block holds the unknowns of some tiles, and a dense matrix on all their components
        for each tile, or one for all.
        """
        dim, entries = self.body.dim, []
        for unknowns, matrix in blocks:
            dofs = (unknowns[:, :, None] * dim + np.arange(dim)).reshape(len(unknowns), -1)
            entries.append(np.broadcast_arrays(matrix, dofs[:, :, None], dofs[:, None, :]))
        return _sparse(entries, (self.size, self.size))

    def mass(self) -> Floats | sp.csr_array:
        """This rank's part of S = Pᵀ D P, or only of its diagonal if the whole is diagonal."""
        dim = self.body.dim
        if self.tied:
            return by_component(self.scalar_mass(), dim)
        diagonal = np.zeros(self.size // dim)
        for group in self.classes():
            shares = self._masses(group) @ group.basis**2
            shares = np.broadcast_to(shares, group.unknowns.shape)
            diagonal += np.bincount(group.unknowns.ravel(), shares.ravel(), len(diagonal))
        return np.repeat(diagonal, dim)

    def _masses(self, group: TileClass) -> Floats:
        """Those of the shared nodes of some tiles, with a row for each if they are mapped."""
        part, shared = self.body.parts[group.part], group.basis.shape[0]
        if part.geometry:
            return part.geometry.masses[group.tiles, :shared]
        return part.cell.mass(part.kinds[group.kind])[:shared]

    def scalar_mass(self) -> sp.csr_array:
        """This rank's part of S for one component."""
        if self.body.geometry is None:
            return self.project(lambda group: sp.diags_array(self._masses(group)))
        count = self.size // self.body.dim
        total = sp.csr_array((count, count))
        for group in self.classes():
            columns = group.unknowns.ravel()
            choice = sp.eye_array(count, format="csr")[columns]
            rows = sp.kron(sp.eye_array(len(group.tiles)), group.basis, format="csr") @ choice
            # Glued nodes may follow more nodes of cut elements than they can decide.
            masses = self._masses(group).ravel()
            total += rows.T @ sp.diags_array(np.maximum(masses, 1e-9 * masses.max())) @ rows
        return total

    def project(self, matrix: Callable[[TileClass], sp.sparray]) -> sp.csr_array:
        """This rank's part of Pᵀ A P for one component, from A on each class's shared nodes."""
        entries = []
        for group in self.classes():
            local = (group.basis.T @ (matrix(group) @ group.basis)).tocoo()
            rows, columns = group.unknowns[:, local.row], group.unknowns[:, local.col]
            entries.append(np.broadcast_arrays(local.data, rows, columns))
        count = self.size // self.body.dim
        return _sparse(entries, (count, count))


def _common_sites(comm: MPI.Intracomm, asked: list[Ints]) -> dict[int, Ints]:
    """By rank, the sites that it has too. Their owners know, from which ranks asked for them."""
    askers = {rank: some for rank, some in enumerate(asked) if len(some)}
    news: list[dict[int, Ints]] = [{} for _ in asked]
    for (one, ours), (other, theirs) in itertools.permutations(askers.items(), 2):
        news[one][other] = np.intersect1d(ours, theirs)
    for rank, some in askers.items():
        news[rank][comm.rank] = some
    found: dict[int, list[Ints]] = {}
    for rank, some in (item for told in (askers, *comm.alltoall(news)) for item in told.items()):
        if len(some):
            found.setdefault(rank, []).append(some)
    return {rank: np.unique(np.concatenate(parts)) for rank, parts in sorted(found.items())}


def by_component(scalar: sp.csr_array, dim: int) -> sp.csr_array:
    """The matrix that acts on each component like a scalar one."""
    return sp.csr_array(sp.kron(scalar, sp.eye_array(dim), format="csr"))


def _sparse(entries: Iterable[Iterable[np.ndarray]], shape: tuple[int, int]) -> sp.csr_array:
    """The sum of some sets of values, rows and columns."""
    parts = [np.concatenate([a.ravel() for a in part]) for part in zip(*entries, strict=True)]
    return sp.csr_array((parts[0], (parts[1], parts[2])) if parts else shape, shape=shape)
