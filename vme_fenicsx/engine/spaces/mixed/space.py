"""The space whose arrays hold the nodes of the full tiles, and then a vector of the interface."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from vme_fenicsx.arrays import Floats, Ints, aligned_zeros
from vme_fenicsx.engine.kernels.vectors import Weight, combine
from vme_fenicsx.engine.spaces.holds import Hold
from vme_fenicsx.engine.spaces.mixed.interface import MixedInterface
from vme_fenicsx.engine.spaces.reduced.cell import ReducedCell
from vme_fenicsx.engine.spaces.reduced.space import ReducedSpace, Shared
from vme_fenicsx.engine.spaces.reduced.tile import build_tile
from vme_fenicsx.engine.spaces.solver import InterfaceSolver
from vme_fenicsx.engine.spaces.space import Space
from vme_fenicsx.engine.tiles.body import Body
from vme_fenicsx.engine.tiles.levels import Levels


class MixedSpace(Space):
    """Full tiles beside reduced ones. Collective.

    Any motion that is prescribed or initial must be zero outside the full tiles, and a support must
    hold whole faces there.

    Args:
        body: The full tiles. Its second part has the reduced ones.

    Attributes:
        reduced: The space of the reduced tiles, whose arrays are the vectors of the interface.
        start: Where that vector begins in an array.
    """

    def __init__(self, body: Body, cell: ReducedCell, levels: Levels) -> None:
        interface = MixedInterface(body, cell.basis, levels)
        super().__init__(interface, None)
        self.reduced = ReducedSpace(
            Shared(body.parts[1], interface, interface.reduced_unknowns), cell
        )
        self.start, self._r = body.layout.length, np.zeros(interface.size)
        full = sp.csr_array(interface.mass())
        self._diagonal = full.diagonal() + self.reduced.mass()
        self._coupling = sp.csr_array(full - sp.diags_array(full.diagonal()))
        self._coupling.eliminate_zeros()

    def zeros(self) -> Floats:
        return aligned_zeros(self.start + self.interface.size)

    def mass(self) -> Floats:
        return self._diagonal

    def solver(self, matrix: Floats | sp.csr_array, given: Ints) -> InterfaceSolver:
        whole = sp.csr_array(sp.diags_array(matrix) + self._coupling)
        return InterfaceSolver(self.interface, whole, given)

    def collect(self, forces: Floats) -> Floats:
        if not self.start:
            return forces
        self.interface.collect(forces, self._r)
        return combine(1.0, self._r, 1.0, forces[self.start :], self._r)

    def spread(
        self, q: Floats, a: Floats, v: Floats | None = None, kick: Weight = 0, damping: float = 0
    ) -> None:
        self.interface.spread(q, a, v, kick, damping)
        self.reduced.spread(
            q, a[self.start :], None if v is None else v[self.start :], kick, damping
        )

    def accelerations(self, forces: Floats, solver: InterfaceSolver) -> Floats:
        a = self.body.alone().times_mass(forces, self.zeros(), inverse=True)
        self.spread(solver.solve(self.collect(forces))[0], a)
        return a

    def nodal(self, array: Floats) -> Floats:
        nodal = self.reduced.nodal(array[self.start :])
        nodal[: self.start] = array[: self.start]
        return nodal

    def restrict(self, forces: Floats) -> Floats:
        array = self.zeros()
        array[: self.start], array[self.start :] = (
            forces[: self.start],
            self.reduced.restrict(forces),
        )
        return array

    def restate(self, positions: Ints, weights: sp.csr_array) -> tuple[Ints, sp.csr_array]:
        full = positions < self.start
        entries, rows = self.reduced.restate(positions[~full], weights[np.flatnonzero(~full)])
        rows = sp.vstack([weights[np.flatnonzero(full)], rows], format="csr")
        return np.concatenate([positions[full], self.start + entries]), sp.csr_array(rows)

    def rows(self, positions: Ints) -> sp.csr_array:
        full = positions < self.start
        parts = [self.interface.rows(positions[full]), self.reduced.rows(positions[~full])]
        return sp.csr_array(
            sp.vstack(parts, format="csr")[np.argsort(np.argsort(~full, kind="stable"))]
        )

    def hold(self, positions: Ints) -> Hold:
        """Nodes that are unknowns follow their values. Functions are held at zero.

        A function takes its value from one node of its place, as if all were moved alike. That
        gives the reactions.
        """
        unknowns, dim = self.interface.unknowns_at(positions), self.body.dim
        direct, one = np.flatnonzero(unknowns >= 0), self.fit.sum(axis=1)
        found: list[tuple[Ints, ...]] = [
            (np.zeros(0, dtype=int), np.zeros(0, dtype=int), np.zeros(0))
        ]
        for part in self.body.parts:
            some = np.flatnonzero(part.layout.holds(positions) & (unknowns < 0))
            tiles, nodes, components = part.layout.locate(positions[some])
            for place, columns in list(self.reduced.reduced.basis.columns(dim).items())[:-1]:
                own = np.isin(nodes, part.cell.groups[place])
                if part is self.body:
                    functions = self.interface.site_unknowns(tiles[own], place)
                else:
                    functions = self.reduced.unknowns[tiles[own], columns]
                held = functions * dim + components[own, None]
                found.append(np.broadcast_arrays(held, some[own, None], one[columns]))
        held, sources, weights = (
            np.concatenate([a.ravel() for a in p]) for p in zip(*found, strict=True)
        )
        latest = np.argsort(-sources, kind="stable")
        still, first = np.unique(held[latest], return_index=True)
        sources, weights = sources[latest[first]], weights[latest[first]]
        rows = np.arange(len(direct) + len(still))
        values = np.r_[np.ones(len(direct)), weights], (rows, np.r_[direct, sources])
        entries = np.concatenate([positions[direct], self.start + still])
        return Hold(
            entries,
            np.r_[unknowns[direct], still],
            sp.csr_array(values, (len(rows), len(positions))),
        )

    def project(self, field: Floats, solver: InterfaceSolver, given: Floats) -> Floats:
        array = self.zeros()
        array[: self.start] = field[: self.start]
        momentum = self.body.alone().times_mass(array, self.zeros())
        self.spread(solver.solve(self.collect(momentum), given)[0], array)
        return array

    def coarse_part(self, u: Floats) -> Floats | None:
        return None

    def by_tile(self, array: Floats, part: int = 0) -> Floats:
        return self.reduced.by_tile(array[self.start :]) if part else super().by_tile(array)

    def set_by_tile(self, array: Floats, rows: Floats, part: int = 0) -> None:
        if part:
            self.reduced.set_by_tile(array[self.start :], rows)
        else:
            super().set_by_tile(array, rows)

    def squares(self, array: Floats, tiles: Ints, part: int = 0) -> Floats:
        if part:
            return self.reduced.squares(array[self.start :], tiles)
        return super().squares(array, tiles)

    # Between the two levels.

    @cached_property
    def fit(self) -> Floats:
        """The matrix from a tile's nodal values to coefficients of the reduced cell's functions.

        Each place is fitted to what its boundary leaves, so neighbours agree on what they share.
        """
        cell, basis = self.body.cell, self.reduced.reduced.basis
        fit, roots = np.zeros(basis.functions.shape[::-1]), np.sqrt(cell.mass(self.body.reference))
        for place, part in basis.columns(cell.dim).items():
            own = cell.groups[place]
            weights = roots[own, None] if set(place) == {1} else np.ones((len(own), 1))
            inverse = np.linalg.pinv(weights * basis.functions[own, part]) * weights.T
            fit[part] = -(inverse @ basis.functions[own, : part.start]) @ fit[: part.start]
            fit[part, own] += inverse
        return fit

    def promoted(self, rows: Floats, tiles: Ints) -> Floats:
        """The nodal values of some reduced tiles, from their coefficients."""
        changes = np.reshape(
            [tile.change for tile in self.reduced.tiles], (-1, *2 * rows.shape[1:2])
        )
        return self.reduced.functions @ (changes[self.reduced.body.kind_of_tile[tiles]] @ rows)

    def demoted(self, rows: Floats, tiles: Ints) -> Floats:
        """The coefficients that some full tiles would have as reduced ones, from nodal values."""
        coefficients, other = self.fit @ rows, self.reduced.body
        kinds, numbers = other.composition(self.body.tiling.index[tiles])
        for number, kind in enumerate(kinds):
            inverse = np.linalg.inv(build_tile(other.cell, self.reduced.reduced, kind).change)
            coefficients[numbers == number] = inverse @ coefficients[numbers == number]
        return coefficients

    def reconcile(self, array: Floats) -> None:
        """Make tiles that were set one by one agree on what they share. Collective."""
        layout, dim, interface = self.body.layout, self.body.dim, self.interface
        shared = np.arange(interface.shared)[:, None]
        positions = layout.index(
            np.arange(layout.tiles)[:, None, None], shared, np.arange(dim)
        ).ravel()
        entries, vector = interface.unknowns_at(positions), array[self.start :]
        direct, counts = (
            entries >= 0,
            self.reduced.add_up(self.reduced.by_tile(np.ones(len(vector)))),
        )
        sums = counts * vector + np.bincount(entries[direct], array[positions[direct]], len(vector))
        counts += np.bincount(entries[direct], minlength=len(vector))
        self.spread(interface.total(sums) / np.maximum(interface.total(counts), 1), array)
