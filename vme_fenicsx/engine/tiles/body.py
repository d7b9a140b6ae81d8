"""The tiles of one rank with their materials, masses and force kernel."""

import copy
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from mpi4py import MPI

from vme_fenicsx.arrays import Bools, Floats, Ints
from vme_fenicsx.engine.kernels.history import history_widths
from vme_fenicsx.engine.kernels.lanes import Layout
from vme_fenicsx.engine.kernels.vector import Measures, VectorKernel
from vme_fenicsx.engine.kernels.vectors import reduce
from vme_fenicsx.engine.tiles.geometry import Geometry
from vme_fenicsx.engine.tiles.imperfection import node_offsets
from vme_fenicsx.engine.tiles.state import Slot, State
from vme_fenicsx.engine.tiles.tiling import Tiling
from vme_fenicsx.model.cell import UnitCell
from vme_fenicsx.model.domain import Composition, Domain, Imperfection
from vme_fenicsx.model.faces import Place
from vme_fenicsx.model.materials import Kind, Viscosity
from vme_fenicsx.model.problem import Components
from vme_fenicsx.model.tile_map import TileMap
from vme_fenicsx.parallel import together

# The name of the materials' array in a state's history.
MATERIAL = "material"


class Body:
    """The tiles of a rank that have one unit cell, each with all its nodes. Nothing joins them.

    A structure of several cells has a body for each, and its first stands for it. They are each
    other's `parts`, and lie one after the other in a nodal array.

    Attributes:
        name: Of the cell, in a structure of several.
        domain: The part of a model that it was built from.
        impedance: For each facet, the traction per velocity of a kind's waves that leave by a side.
        map: Of the structure, unless the domain is a full box of one cell.
        regions: The number of each of the cell's regions in the frames.
        bare: For some faces, the tiles and facets that a neighbour of another cell leaves free.
        reference: The kind of tile for which traces and step bounds are built, on every rank.
        order: The cell's elements in the order of `measures`.
        offsets: Of an imperfect body's nodes from `points`, as `[tile][node][component]`.
        geometry: The shapes of the tiles, if the domain has a map or a fill.
        living: With a fill, whether each element of each tile is kept.
        slots: The history of the materials, if any on any rank has one.
        warnings: What is doubtful about the cell or its tiling.
    """

    def __init__(
        self,
        cell: UnitCell,
        tiling: Tiling,
        composition: Composition,
        reference: Kind,
        viscosity: Viscosity | None = None,
        kernel: Callable[..., VectorKernel] = VectorKernel,
        imperfection: Imperfection | None = None,
        living: Bools | None = None,
    ) -> None:
        self.cell, self.tiling, self.comm, self.dim = cell, tiling, tiling.comm, cell.dim
        self.composition, self.reference = composition, reference
        self.warnings: list[str] = []
        self.name, self.regions, self._history = "", cell.numbers, MATERIAL
        self.bare: dict[Place, tuple[Ints, Ints]] = {}
        self.map: TileMap | None = None
        self.domain: Domain | None = None
        self.impedance: Callable[[Kind, Place], Floats]
        self._parts: Sequence[Body] = ()
        self._imperfection = imperfection
        self.offsets = node_offsets(imperfection, tiling, cell.xi) if imperfection else None
        with together(self.comm):
            self.kinds, self.kind_of_tile = composition(tiling.index)
        self.living = living
        self.geometry = self._shaped() if tiling.mapping or living is not None else None
        if self.geometry:
            kernel = partial(kernel, masses=self.geometry.masses)
        if living is not None:
            kernel = partial(kernel, living=living)
        kinds = [reference, *self.kinds]
        widths = np.max(self.comm.allgather(history_widths(cell, kinds)), axis=0)
        self._breaks = any(self.comm.allgather(any(m.law.fracture for k in kinds for m in k)))
        with together(self.comm):
            self.kernel = kernel(
                cell, self.kinds, self.kind_of_tile, reference, viscosity, self.warp, widths
            )
        self.kernel.distortion = self.comm.allreduce(self.kernel.distortion, op=MPI.MAX)
        self.layout, self.order = self.kernel.layout, self.kernel.order
        size = self.kernel.history_size
        self.slots = [Slot(MATERIAL, np.zeros(size), self.layout)] if size else []
        self.uniform = all(self.comm.allgather(all(kind == reference for kind in self.kinds)))
        pattern = self.kernel.pattern
        edges = np.flatnonzero(np.diff(pattern, prepend=-1, append=-1))
        self._runs = [(slice(a, b), pattern[a]) for a, b in itertools.pairwise(edges)]

    def _shaped(self) -> Geometry:
        """The tiles' geometry. An imperfection is one of the straight box, and is mapped too."""
        tiling, tiles = self.tiling, np.arange(len(self.tiling))
        offsets = (
            np.zeros((len(tiles), *self.cell.x.shape)) if self.offsets is None else self.offsets
        )
        if tiling.mapping:
            straight = self._straight(tiles[:, None], np.arange(self.cell.nodes))
            rest = tiling.mapping(straight + offsets)
            if self.offsets is not None:
                self.offsets = rest - tiling.mapping(straight)
            offsets = rest - straight
        densities = np.array([[m.density for m in kind] for kind in (*self.kinds, self.reference)])
        return Geometry(self.cell, tiling, offsets, densities[self.kind_of_tile], self.living)

    @property
    def warp(self) -> Floats | None:
        """The offsets of the nodes from the straight box, by the map and by the imperfection."""
        return self.geometry.offsets if self.geometry else self.offsets

    @staticmethod
    def join(parts: Sequence["Body"]) -> "Body":
        """Make some bodies the parts of one structure, and return the first."""
        ends = np.cumsum([0, *(part.layout.length for part in parts)]).tolist()
        for number, part in enumerate(parts):
            part._parts, part._history = parts, f"{MATERIAL}{number or ''}"
            part.layout = replace(
                part.layout, before=ends[number], after=ends[-1] - ends[number + 1]
            )
            part.slots = [replace(s, name=part._history, part=number) for s in part.slots]
        return parts[0]

    @property
    def parts(self) -> Sequence["Body"]:
        """The bodies of the structure: this one alone, unless there are several cells."""
        return self._parts or (self,)

    @property
    def breaks(self) -> bool:
        """Whether any material of any part, on any rank, has fracture."""
        return any(part._breaks for part in self.parts)

    def alone(self) -> "Body":
        """The same body without its other parts, whose entries it still leaves in the arrays."""
        body = copy.copy(self)
        body._parts = ()
        return body

    def on(self, tiling: Tiling, imperfect: bool = False) -> "Body":
        """The geometry of other tiles of the same cell. No state or materials go with it."""
        body = self.alone()
        body.tiling, body.offsets, body.geometry, body.living = tiling, None, None, None
        body.layout = Layout(len(tiling), self.cell.nodes, self.dim, self.layout.lanes)
        if imperfect and self._imperfection:
            body.offsets = node_offsets(self._imperfection, tiling, self.cell.xi)
        return body

    @property
    def wave_speed(self) -> float:
        """The speed of the fastest wave in any part's reference kind of tile, at rest."""
        return max(material.wave_speed for part in self.parts for material in part.reference)

    @property
    def solid_share(self) -> float:
        """The share of the volume of all parts' tiles that is material."""
        tiles = [(part.tiling.total if self.map else 1, part.cell) for part in self.parts]
        return float(
            sum(n * c.weights.sum() for n, c in tiles) / sum(n * c.volume for n, c in tiles)
        )

    def total_mass(self) -> float:
        """That of all parts on all ranks, and of the tiles that are asleep. Collective."""
        if self.geometry:
            own = sum(part.geometry.masses.sum() for part in self.parts if part.geometry)
            return self.comm.allreduce(float(own))
        asleep = self.composition(self.tiling.sleepers().index)
        groups = [(self.cell, *asleep), *((p.cell, p.kinds, p.kind_of_tile) for p in self.parts)]
        masses = (
            np.array([cell.mass(kind).sum() for kind in kinds])[numbers].sum()
            for cell, kinds, numbers in groups
        )
        return self.comm.allreduce(float(sum(masses)))

    def history(self, state: State) -> Floats | None:
        """The array in which a state keeps the history of these tiles' materials."""
        return state.history.get(self._history)

    def free_facets(self, face: Place, wanted: Ints | None = None) -> tuple[Ints, Ints]:
        """The tiles and the facets on one of their faces that no neighbour covers."""
        tiles, facets = self.tiling.open_at(face), self.cell.surface.on_face[face]
        pairs = np.array([np.repeat(tiles, len(facets)), np.tile(facets, len(tiles))])
        pairs = np.hstack([pairs, self.bare[face]]) if face in self.bare else pairs
        pairs = pairs if wanted is None else pairs[:, np.isin(pairs[1], wanted)]
        return pairs[0], pairs[1]

    def points_at(self, positions: Ints) -> Floats:
        """The wrapped `points` of some positions in a nodal array, of any parts."""
        points = np.zeros((len(positions), self.dim))
        for part in self.parts:
            own = part.layout.holds(positions)
            points[own] = part.points(*part.layout.locate(positions[own])[:2], wrap=True)
        return points

    def is_reference(self, index: Ints) -> Bools:
        """Whether each of some tiles, on any rank, is of the reference kind."""
        kinds, numbers = self.composition(index)
        return np.array([kind == self.reference for kind in kinds], dtype=bool)[numbers]

    def points(self, tiles: Ints, nodes: Ints, wrap: bool = False) -> Floats:
        """The undeformed positions of some nodes of some tiles; the arguments broadcast.

        With `wrap`, a node on the upper end of a periodic axis is given at the lower end.
        """
        return self.tiling.placed(self._straight(tiles, nodes, wrap))

    def _straight(self, tiles: Ints, nodes: Ints, wrap: bool = False) -> Floats:
        tiling = self.tiling
        xi = tiling.index[tiles] + self.cell.xi[nodes]
        if wrap:
            xi = np.where(tiling.periodic & (xi == tiling.counts), 0, xi)
        return tiling.origin + xi @ tiling.lattice

    def all_points(self, blocks: slice = slice(None)) -> Floats:
        """The position of each node in some blocks, as rows in the order of the layout."""
        layout = self.layout
        slots = np.arange(layout.blocks * layout.lanes).reshape(-1, 1, layout.lanes)[blocks]
        tiles = np.minimum(slots, layout.tiles - 1)
        return self.points(tiles, np.arange(layout.nodes)[:, None]).reshape(-1, self.dim)

    def sample(self, components: Components) -> Floats:
        """The nodal array of some fields at time 0, on all parts. Collective."""
        out = self.layout.zeros()
        with together(self.comm):
            for part in self.parts if components else ():
                part._sample(components, out)
        return out

    def _sample(self, components: Components, out: Floats) -> None:
        layout, kernel = self.layout, self.kernel
        stride = max(1, 2**16 // (layout.nodes * layout.lanes))
        for first in range(0, layout.blocks, stride):
            blocks = slice(first, first + stride)
            points, used = self.all_points(blocks), kernel.mass[kernel.pattern[blocks]] > 0
            for component, field in components.items():
                values = field.at(points).values(0.0).reshape(used.shape)
                layout.shaped(out)[blocks, :, component] = values * used

    def measures(self, state: State) -> Iterator[Measures]:
        """The strain and stress of every element in a nodal state, a few tiles at a time."""
        return self.kernel.measures(self.layout.own(state.u), self.history(state))

    def worst(self, state: State, score: Callable[[Measures], Floats]) -> tuple[float, str]:
        """The highest score of any part's elements in a nodal state, and its place. Collective.

        A score that is NaN counts as infinite.
        """
        worst, where = -np.inf, ""
        for part, measures in ((p, m) for p in self.parts for m in p.measures(state)):
            scores = score(measures)
            scores = np.where(np.isnan(scores), np.inf, scores)
            tile, element = np.unravel_index(np.argmax(scores), scores.shape)
            if scores[tile, element] > worst:
                worst = float(scores[tile, element])
                index = part.tiling.index[measures.tiles.start + tile].tolist()
                where = f"{part.cell.describe(part.order[element])} of tile {index}"
                where += f" ({part.name})" * bool(part.name)
        return max(self.comm.allgather((worst, where)))

    def peak(self, values: Floats) -> float:
        """The largest magnitude in a nodal array, on all of this rank's parts."""
        return max(part.kernel.peak(part.layout.own(values)) for part in self.parts)

    def stiffening(self, u: Floats, v: Floats, history: Floats | None = None) -> Floats:
        """The rows of `VectorKernel.stiffening`, over all ranks. Collective."""
        own = self.layout.own
        reduce(self.comm, rows := self.kernel.stiffening(own(u), own(v), history), MPI.MAX)
        return rows

    def all_kinds(self, most: int) -> list[Kind]:
        """The kinds on all ranks, or else more than `most` of them. Collective."""
        asleep = self.tiling.sleepers().index
        groups = ((self.tiling.index, self.kind_of_tile), (asleep, self.composition(asleep)[1]))
        firsts = [own[np.unique(kinds, return_index=True)[1][: most + 1]] for own, kinds in groups]
        index = np.concatenate(self.comm.allgather(np.vstack(firsts)))
        return self.composition(index)[0]

    def node_volumes(self) -> Floats:
        """The volume that each node of each tile carries."""
        if self.geometry:
            return self.geometry.volumes
        return np.broadcast_to(self.cell.weights.sum(axis=0), (len(self.tiling), self.cell.nodes))

    def tile_volumes(self) -> Floats | float:
        """The volume of each tile with its voids, which grow like its material under a map."""
        if self.geometry is None:
            return self.cell.volume
        return self.geometry.volumes.sum(axis=1) * (self.cell.volume / self.cell.weights.sum())

    def mass_at(self, tiles: Ints, nodes: Ints) -> Floats:
        """The mass that some tiles give to some of their nodes; the arguments broadcast."""
        block, lane = np.divmod(tiles, self.layout.lanes)
        return self.kernel.mass[self.kernel.pattern[block], nodes, lane]

    def times_mass(
        self, values: Floats, out: Floats | None = None, inverse: bool = False
    ) -> Floats:
        """D or its inverse times nodal values, tile by tile, on all parts."""
        out = self.layout.zeros() if out is None else out
        for part in self.parts:
            mass = part.kernel.inverse_mass if inverse else part.kernel.mass
            source, target = part.layout.shaped(values), part.layout.shaped(out)
            for blocks, pattern in part._runs:
                np.multiply(source[blocks], mass[pattern][:, None], out=target[blocks])
        return out
