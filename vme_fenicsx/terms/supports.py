"""Dirichlet conditions: prescribed displacements and velocities."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vme_fenicsx.arrays import Floats, Ints
from vme_fenicsx.domain.facets import Facets
from vme_fenicsx.domain.state import EXTERNAL, State
from vme_fenicsx.expressions.signals import Field, Source, integral
from vme_fenicsx.model.problem import Boundary
from vme_fenicsx.parallel import together
from vme_fenicsx.spaces.interface import Interface
from vme_fenicsx.spaces.space import Space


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

    Values are those of `hold.entries`, unless a method says otherwise.

    Attributes:
        positions: The prescribed positions of a nodal array.
        units: For each motion, the values that move its nodes by 1.
        moving: Whether any motion changes in time.
        changing: The values that those motions decide.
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
            np.concatenate([np.zeros(0, dtype=int), *(source.at for source, _ in self._sources)])
        )
        self.units = [hold.restriction[:, part].sum(axis=1) for part in slices]
        self._by_name = np.zeros((columns, len(hold.given)))
        for motion, unit in zip(motions, self.units, strict=True):
            self._by_name[motion.column] += hold.coefficients(unit)

    def initial(self, field: Floats, order: int) -> Floats:
        """The initial displacement (order 0) or velocity, if the body's is a nodal array."""
        values = field[self.positions]
        for part, known, sampled in self._fields:
            if order >= known:
                values[part] = sampled(0.0, order - known)
        return self.hold.restriction @ np.nan_to_num(values, posinf=0, neginf=0)

    def displacement(self, old: State, t: float) -> Floats:
        """The changing values of the displacement at time t, from those of an earlier state."""
        start, values = old.t, old.u[self.hold.entries]
        for source, order in self._sources:
            if order == 1:
                values[source.at] += integral(source, start, t)
            elif self.hold.pointwise:
                values[source.at] = source(t)
            else:  # Several motions may contribute to one coefficient.
                values[source.at] += source(t) - source(start)
        return values[self.changing]

    def rate(self, t: float, order: int) -> Floats:
        """The velocity (order 1) or acceleration. It is 0 where no motion changes."""
        values = np.zeros(len(self.hold.entries))
        for source, known in self._sources:
            rate = source(t, order - known)
            # A formula such as sqrt(t) has no derivative at an instant; any value will do there.
            values[source.at] += np.where(np.isfinite(rate), rate, 0) if order > known else rate
        return values

    def account(self, state: State, forces: Floats, ignored: Ints) -> None:
        """Add the power and reactions of the forces on the given unknowns. Collective.

        Args:
            ignored: The values whose forces come from a part of the system, and do no work on it.
        """
        state.reactions += self._by_name @ forces
        if self.moving:
            speeds = state.v[self.hold.entries]
            speeds[ignored] = 0
            state.power[EXTERNAL] += forces @ self.hold.coefficients(speeds)
