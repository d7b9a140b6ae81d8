"""Dirichlet conditions: prescribed displacements and velocities."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from vme_fenicsx.arrays import Floats, Ints
from vme_fenicsx.engine.kernels.signals import Source
from vme_fenicsx.engine.kernels.vectors import Sparse, Weight, add_dot, cleared, combine
from vme_fenicsx.engine.spaces.interface import Interface
from vme_fenicsx.engine.spaces.space import Space
from vme_fenicsx.engine.tiles.facets import Facets
from vme_fenicsx.engine.tiles.state import EXTERNAL, State
from vme_fenicsx.expressions.signals import Field
from vme_fenicsx.model.problem import Boundary
from vme_fenicsx.parallel import together


@dataclass(frozen=True)
class Prescription:
    """One component of the motion of a boundary.

    Attributes:
        column: Its entry among a state's reactions.
        field: The displacement or the velocity. None for a striker, whose motion is solved for.
        order: The derivative of the displacement that the field gives.
    """

    boundary: Boundary
    facets: Sequence[Facets]
    component: int
    column: int
    field: Field | None
    order: int = 0


def _positions(interface: Interface, motions: Sequence[Prescription]) -> tuple[Ints, list[slice]]:
    """The positions that some motions prescribe, and each motion's part of them."""
    layout = interface.body.layout
    direct, indirect = np.zeros(interface.size), []
    for number, motion in enumerate(motions, 1):
        places = (f.body.layout.index(f.tiles[:, None], f.nodes).ravel() for f in motion.facets)
        positions = np.concatenate(list(places)) + motion.component * layout.lanes
        unknowns, others = interface.deciding(positions)
        marks = np.zeros(interface.size)
        marks[unknowns] = 1
        direct[interface.total(marks) > 0] = number
        indirect.append(others)
    driver = interface.marked(direct)  # This reaches every tile that has a prescribed node.
    for number, positions in enumerate(indirect, 1):
        driver[positions] = number
    positions = np.flatnonzero(driver)
    positions = positions[np.argsort(driver[positions], kind="stable")]
    bounds = np.searchsorted(driver[positions], np.arange(1, len(motions) + 2))
    return positions, [slice(a, b) for a, b in itertools.pairwise(bounds)]


class Supports:
    """Some prescribed motions. Where they overlap, the last one wins. Collective.

    Values are those of `hold.entries`, unless a method says otherwise. All methods but `initial`
    can be captured.

    Attributes:
        positions: The prescribed positions of a nodal array.
        units: For each motion, the values that move its nodes by 1.
        moving: Whether any motion changes in time.
        changing: The values that those motions decide.
        read, write: The matrices from a state's array to those values, and back.
    """

    def __init__(
        self, space: Space, motions: Sequence[Prescription], columns: int, end: float
    ) -> None:
        self.motions, body = motions, space.body
        self.positions, slices = _positions(space.nodal_interface, motions)
        points = body.points_at(self.positions)
        with together(body.comm):
            self._fields = [
                (part, m.order, m.field.at(points[part]).check(min(end, m.boundary.until)))
                for m, part in zip(motions, slices, strict=True)
                if m.field is not None
            ]
        self.hold = hold = space.hold(self.positions)
        self._sources = [
            (Source(hold.restriction[:, part], sampled), order)
            for part, order, sampled in self._fields
            if not (sampled.field.zero or (sampled.field.steady and order == 0))
        ]
        self.moving = bool(self._sources)
        self.changing = np.unique(
            np.concatenate([np.zeros(0, dtype=int), *(source.rows for source, _ in self._sources)])
        )
        moved, count = hold.entries[self.changing], len(hold.entries)
        ones = np.ones(len(moved)), (self.changing, np.arange(len(moved)))
        self.read = Sparse(sp.csr_array(ones, (count, len(moved))), columns=moved)
        self.write = Sparse.copying(self.changing, moved)
        self.units = [hold.restriction[:, part].sum(axis=1).astype(float) for part in slices]
        by_name = np.zeros((columns, len(hold.given)))
        for motion, unit in zip(motions, self.units, strict=True):
            by_name[motion.column] += hold.coefficients(unit)
        self._by_name = Sparse(by_name)

    def initial(self, field: Floats, order: int) -> Floats:
        """The initial displacement (order 0) or velocity, if the body's is a nodal array."""
        values = field[self.positions]
        for part, known, sampled in self._fields:
            if order >= known:
                values[part] = sampled(0.0, order - known)
        return self.hold.restriction @ np.nan_to_num(values, posinf=0, neginf=0)

    def displacement(self, old: State, start: Floats, t: Floats) -> Floats:
        """The changing values of the displacement at time t, from those of a state at the start."""
        values = self.read @ old.u
        for source, order in self._sources:
            if order == 1:
                source.matrix.add(source.integral(start, t), values)
            elif self.hold.pointwise:
                source.matrix.put(source.at(t), values)
            else:  # Several motions may contribute to one coefficient.
                source.matrix.add(combine(1.0, source.at(t), -1.0, source.at(start)), values)
        return values

    def rate(self, t: Weight, order: int) -> Floats:
        """The velocity (order 1) or acceleration. It is 0 where no motion changes."""
        values = cleared(np.empty(len(self.hold.entries)))
        for source, known in self._sources:
            source.matrix.add(source.at(t, order - known), values)
        return values

    def account(self, state: State, forces: Floats) -> None:
        """Add the power and reactions of the forces on the given unknowns. Collective."""
        self._by_name.add(forces, state.reactions)
        if self.moving:
            add_dot(forces, self.hold.coefficients(self.read @ state.v), state.power[EXTERNAL:])
