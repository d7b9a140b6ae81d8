"""The boundary conditions that act during one part of a run."""

import itertools
from collections.abc import Callable

from vme_fenicsx.engine.spaces.space import Space
from vme_fenicsx.engine.terms.dashpots import Dashpots
from vme_fenicsx.engine.terms.pressure import Pressure
from vme_fenicsx.engine.terms.strikers import Strikers
from vme_fenicsx.engine.terms.supports import Prescription, Supports
from vme_fenicsx.engine.terms.term import Term
from vme_fenicsx.engine.terms.traction import Traction
from vme_fenicsx.engine.tiles.facets import Facets, Placed
from vme_fenicsx.errors import InputError
from vme_fenicsx.model.faces import axis_of
from vme_fenicsx.model.problem import Boundary, Problem
from vme_fenicsx.parallel import together


class Conditions:
    """The supports and the terms of some boundaries of a problem. Collective."""

    def __init__(self, space: Space, problem: Problem, active: Placed) -> None:
        self.space, self.damping = space, problem.damping
        body, names = space.body, problem.reaction_names

        def column(boundary: Boundary, component: int) -> int:
            return names.index(boundary.name) * body.dim + component

        motions = []
        for _, group in itertools.groupby(active, lambda pair: id(pair[0])):
            (b, *_), parts = zip(*group, strict=True)
            for order, fields in enumerate((b.displacement, b.velocity)):
                motions += [
                    Prescription(b, parts, i, column(b, i), f, order) for i, f in fields.items()
                ]
            if b.striker:
                with together(body.comm):
                    if body.geometry and not all(part.normal_to_own_axis for part in parts):
                        raise InputError(
                            f"{b.key}.striker: domain.map turns or bends {b.on}, and a striker "
                            "moves along its axis. Use a [[rigid]] body."
                        )
                axis = axis_of(parts[0].side)
                motions.append(Prescription(b, parts, axis, column(b, axis), None))
        self.supports = Supports(space, motions, len(names) * body.dim, problem.end)
        struck = any(b.striker for b, _ in active)
        self.strikers = Strikers(body.comm, self.supports) if struck else None

        absorbing = [(b, facets, names.index(b.name)) for b, facets in active if b.absorbing]
        with together(body.comm):
            self.dashpots = Dashpots(space, absorbing, len(names)) if absorbing else None
        self.loaded = [(b, facets) for b, facets in active if b.traction or b.pressure]
        self._column, self._end = column, problem.end
        self.load(lambda facets: facets)

    def load(self, left: Callable[[Facets], Facets]) -> None:
        """Put the tractions and pressures on what a function leaves of their facets."""
        space, column = self.space, self._column
        loaded = [(b, left(facets), min(self._end, b.until)) for b, facets in self.loaded]
        with together(space.body.comm):
            self.loads: list[Traction | Pressure] = [
                Traction(space, facets, i, field, column(b, i), end)
                for b, facets, end in loaded
                for i, field in b.traction.items()
            ]
            self.loads += [
                Pressure(space, facets, b.pressure, column(b, 0), end)
                for b, facets, end in loaded
                if b.pressure
            ]
        self.terms: list[Term] = [*self.loads, *filter(None, [self.dashpots])]
