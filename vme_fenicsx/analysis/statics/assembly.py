"""All tiles of a structure, apart from each other: their forces and their matrices."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from vme_fenicsx.analysis.lattice.inertia import mass_matrix
from vme_fenicsx.analysis.linearised.points import MaterialPoints
from vme_fenicsx.analysis.linearised.tiles import LinearisedTiles, Strained
from vme_fenicsx.arrays import Bools, Floats, Ints
from vme_fenicsx.model.cell import UnitCell
from vme_fenicsx.model.inelastic import Plasticity
from vme_fenicsx.model.materials import Kind
from vme_fenicsx.model.warp import warped

# So many entries of element matrices are computed at once.
_CHUNK = 2**20


@dataclass(frozen=True, eq=False)
class TileGroup:
    """Tiles of one cell and kind, which follow each other in a nodal vector.

    Attributes:
        start: Their first entry there.
        centres: Of the tiles, in lattice coordinates.
        offsets: Of the nodes of mapped or imperfect tiles, as `[tile][node][component]`.
        masses: Of each node of each tile, if the tiles are mapped or cut.
        living: Whether each element of each tile is kept, if any may not be.
    """

    cell: UnitCell
    kind: Kind
    start: int
    centres: Floats
    offsets: Floats | None = None
    masses: Floats | None = None
    living: Bools | None = None

    def __len__(self) -> int:
        return len(self.centres)

    def entries(self, first: int = 0, last: int | None = None) -> slice:
        """Those of a range of its tiles, or of all."""
        size = self.cell.x.size
        return slice(self.start + first * size, self.start + (last or len(self)) * size)


class _Chunk(NamedTuple):
    group: int
    tiles: LinearisedTiles
    entries: slice
    history: slice


class Internal(NamedTuple):
    """The tiles at a displacement.

    Attributes:
        force: The nodal vector of the internal force.
        lowest_J: The least det F; 1 if all materials are linear.
        states: Of this rank's share of the tiles. None if all tiles respond as they do at rest.
    """

    force: Floats
    lowest_J: float
    states: list[Strained] | None


class TileMatrix:
    """A matrix on nodal vectors with a block for each tile. Products are collective.

    Args:
        blocks: One for each group, if its tiles are alike.
        share: Otherwise this rank's part of the sum.
    """

    def __init__(
        self,
        tiles: "TileAssembly",
        blocks: list[sp.csr_array] | None = None,
        share: sp.csr_array | None = None,
    ) -> None:
        self._tiles, self.blocks, self._share = tiles, blocks, share

    def share(self) -> sp.csr_array:
        """This rank's part of the sum."""
        if self.blocks is None:
            return self._share
        blocks, tiles = self.blocks, self._tiles
        return tiles.placed(
            [sp.kron(sp.eye_array(c.tiles.count), blocks[c.group], "csr") for c in tiles.ours]
        )

    def __matmul__(self, u: np.ndarray) -> np.ndarray:
        if self.blocks is None:
            return self._tiles.total(self.share() @ u)
        pairs = zip(self._tiles.groups, self.blocks, strict=True)
        parts = [(block @ u[g.entries()].reshape(len(g), -1).T).T.ravel() for g, block in pairs]
        return np.concatenate(parts) if len(parts) > 1 else parts[0]

    def plus(self, factor: complex, other: "TileMatrix") -> "TileMatrix":
        """The sum of this matrix and a multiple of another."""
        if self.blocks is None or other.blocks is None:
            return TileMatrix(self._tiles, share=self.share() + factor * other.share())
        pairs = zip(self.blocks, other.blocks, strict=True)
        return TileMatrix(self._tiles, [a + factor * b for a, b in pairs])


class TileAssembly:
    """Some groups of tiles, whose work the ranks share. Every method is collective.

    Attributes:
        size, history_size: The lengths of a nodal vector, and of that of the plastic history.
        linear, plastic, relaxing: Whether all materials are linear, and any plastic or viscous.
    """

    def __init__(self, comm: MPI.Intracomm, groups: Sequence[TileGroup]) -> None:
        self.comm, self.groups, self.dim = comm, groups, groups[0].cell.dim
        self.size, self.history_size = groups[-1].entries().stop, 0
        materials = {material for group in groups for material in group.kind}
        self.linear = all(m.law.linear for m in materials)
        self.plastic = any(isinstance(m.law.memory, Plasticity) for m in materials)
        self.relaxing = any(m.law.relaxes for m in materials)
        self._perfect = all(group.offsets is None for group in groups)
        self._chunks: list[_Chunk] = []
        for number, group in enumerate(groups):
            elements, nodes = group.cell.connectivity.shape
            # The same on any number of ranks, since the history is ordered by chunk.
            stride = max(1, _CHUNK // (elements * (nodes * self.dim) ** 2))
            for first in range(0, len(group), stride):
                last = min(first + stride, len(group))
                offsets = None if group.offsets is None else group.offsets[first:last]
                living = None if group.living is None else group.living[first:last]
                own = LinearisedTiles(group.cell, group.kind, last - first, offsets, living)
                history = slice(self.history_size, self.history_size + own.history_size)
                self._chunks.append(_Chunk(number, own, group.entries(first, last), history))
                self.history_size = history.stop
        ends = np.array([chunk.entries.stop for chunk in self._chunks])
        owners = (ends - 1) * comm.size // self.size
        self.ours = [c for c, owner in zip(self._chunks, owners, strict=True) if owner == comm.rank]

    def total(self, values: np.ndarray) -> np.ndarray:
        """The sum of an array over the ranks, in its place."""
        if self.comm.size > 1:
            self.comm.Allreduce(MPI.IN_PLACE, values)
        return values

    def placed(self, matrices: list[sp.csr_array]) -> sp.csr_array:
        """This rank's share of a matrix on nodal vectors, from those of its chunks."""
        counts, shape = np.zeros(self.size + 1, dtype=int), (self.size, self.size)
        if not matrices:
            return sp.csr_array(shape)
        columns = []
        for chunk, matrix in zip(self.ours, matrices, strict=True):
            counts[1:][chunk.entries] = np.diff(matrix.indptr)
            columns.append(matrix.indices.astype(int) + chunk.entries.start)
        values = np.concatenate([matrix.data for matrix in matrices])
        return sp.csr_array((values, np.concatenate(columns), np.cumsum(counts)), shape)

    def evaluate(self, u: Floats, history: Floats, flows: bool = True) -> Internal | None:
        """The state at a displacement, or None if an element is inverted.

        Args:
            flows: Whether the step from the history may be plastic.
        """
        if self._perfect and not (u.any() or history.any()):
            return Internal(np.zeros(self.size), 1.0, None)
        if self._perfect and self.linear:
            return Internal(self._at_rest @ u, 1.0, None)
        force, states = np.zeros(self.size), []
        with np.errstate(all="ignore"):
            for chunk in self.ours:
                states.append(chunk.tiles.strain(u[chunk.entries], history[chunk.history], flows))
                force[chunk.entries] = chunk.tiles.force(states[-1]) if states[-1][1] else np.nan
        lowest = self.comm.allreduce(min((s.lowest_J for s in states), default=1.0), op=MPI.MIN)
        if not np.isfinite(self.total(force)).all():
            return None
        return Internal(force, 1.0 if self.linear else lowest, states)

    def elastic(self, u: Floats | None = None, history: Floats | None = None) -> Internal:
        """The state at rest or at a known equilibrium, from which plastic points unload."""
        u = np.zeros(self.size) if u is None else u
        history = np.zeros(self.history_size) if history is None else history
        state = self.evaluate(u, history, flows=False)
        assert state is not None
        return state

    def tangent(self, state: Internal, frequency: complex = 0.0) -> TileMatrix:
        """The stiffness in a state: in equilibrium, or for vibrations of an angular frequency."""
        if state.states is None:
            return self._rest_tangent(frequency) if frequency and self.relaxing else self._at_rest
        pairs = zip(self.ours, state.states, strict=True)
        share = self.placed([chunk.tiles.tangent(own, frequency) for chunk, own in pairs])
        return TileMatrix(self, share=share)

    def stepped_tangent(self, state: Internal, before: Floats, u: Floats) -> TileMatrix:
        """The stiffness after a step of Newton's method. See `LinearisedTiles.overshoot`."""
        if state.states is None:
            return self._at_rest
        matrices = []
        for (_, tiles, entries, _), own in zip(self.ours, state.states, strict=True):
            matrices.append(
                tiles.tangent(own, 0.0, tiles.overshoot(before[entries], u[entries], own))
            )
        return TileMatrix(self, share=self.placed(matrices))

    def _rest_tangent(self, frequency: complex) -> TileMatrix:
        blocks = []
        for group in self.groups:
            one = LinearisedTiles(group.cell, group.kind, 1, None)
            state = one.strain(np.zeros(group.cell.x.size), flows=False)
            blocks.append(one.tangent(state, frequency))
        return TileMatrix(self, blocks)

    @cached_property
    def _at_rest(self) -> TileMatrix:
        return self._rest_tangent(0.0)

    def mass(self, name: str) -> TileMatrix:
        """The "lumped", "consistent" or "blended" mass matrix."""
        if all(group.masses is None for group in self.groups):
            return TileMatrix(self, [mass_matrix(g.cell, g.kind, name) for g in self.groups])
        matrices = []
        for chunk in self.ours:
            group = self.groups[chunk.group]
            assert group.offsets is not None
            first = (chunk.entries.start - group.start) // group.cell.x.size
            tiles = [
                mass_matrix(
                    warped(group.cell, group.offsets[tile]),
                    group.kind,
                    name,
                    True if group.living is None else group.living[tile],
                )
                for tile in range(first, first + chunk.tiles.count)
            ]
            matrices.append(sp.block_diag(tiles, "csr"))
        return TileMatrix(self, share=self.placed(matrices))

    @cached_property
    def lumped_mass(self) -> Floats:
        """The diagonal mass, as a nodal vector."""
        masses = [
            np.tile(g.cell.mass(g.kind), len(g)) if g.masses is None else g.masses.ravel()
            for g in self.groups
        ]
        return np.repeat(np.concatenate(masses), self.dim)

    def history(self, state: Internal) -> tuple[Floats, float, float]:
        """The history in a state, and the plastic work and largest flow of the step to it."""
        history, work, flow = np.zeros(self.history_size), 0.0, 0.0
        if not self.plastic or state.states is None:
            return history, work, flow
        for chunk, own in zip(self.ours, state.states, strict=True):
            history[chunk.history], done = chunk.tiles.history(own)
            flows = [(p.step.history[-1] - p.before[-1]).max() for p in own.points if len(p.before)]
            work, flow = work + done, max([flow, *flows])
        return self.total(history), self.comm.allreduce(work), self.comm.allreduce(flow, op=MPI.MAX)

    def points(
        self, u: Floats, history: Floats, wanted: Ints
    ) -> Iterator[tuple[int, list[MaterialPoints]]]:
        """For each chunk of tiles that holds a wanted entry: its first entry, and its regions."""
        for _, tiles, entries, past in self._chunks:
            if ((entries.start <= wanted) & (wanted < entries.stop)).any():
                yield entries.start, tiles.strain(u[entries], history[past], flows=False).points
