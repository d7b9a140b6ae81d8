"""The contact terms that a model asks for."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from mpi4py import MPI

from vme_fenicsx.engine.spaces.expansion import Periods
from vme_fenicsx.engine.terms.contact.rigid import RigidContact
from vme_fenicsx.engine.terms.contact.self_contact import SelfContact
from vme_fenicsx.engine.terms.contact.settling import Settling
from vme_fenicsx.engine.terms.contact.surface import ExposedSurface
from vme_fenicsx.engine.terms.term import Term
from vme_fenicsx.engine.tiles.body import Body
from vme_fenicsx.engine.tiles.frequency import FrequencyBound
from vme_fenicsx.engine.tiles.points import find_point
from vme_fenicsx.engine.tiles.scaled import ScaledMass
from vme_fenicsx.engine.tiles.state import State
from vme_fenicsx.errors import InputError
from vme_fenicsx.model.problem import Problem
from vme_fenicsx.model.settings import ContactSettings

# Friction's longest delay, in times that a long wave takes to cross the body. It must span several
# periods of the lowest modes, or it feeds them.
_CROSSINGS = 10


@dataclass
class Contact:
    """What a run is to have of contact.

    Attributes:
        friction: Of self-contact, or None if there is no self-contact.
        delay: The longest delay of friction, if the case sets it.
        periods: What measures the periodic sides, if they are free.
        surface, term: Where contact acts, and the term of self-contact, after a call of `terms`.
        renew: Makes the terms again, once the surface has changed.
    """

    friction: float | None
    warnings: list[str]
    delay: float | None = None
    periods: Periods | None = None
    surface: ExposedSurface | None = None
    term: SelfContact | None = None
    renew: Callable[[], Sequence[Term]] = list

    @staticmethod
    def of(settings: ContactSettings) -> "Contact":
        """That of a model, before its terms are made."""
        return Contact(settings.friction, [], settings.delay)

    def terms(
        self,
        body: Body,
        problem: Problem,
        bounds: Sequence[FrequencyBound],
        masses: Sequence[ScaledMass] = (),
    ) -> Sequence[Term]:
        """The terms for a body whose parts' frequencies have some bounds. Collective."""
        if self.friction is None and not problem.rigid:
            return []
        self.surface = surface = ExposedSurface(body, masses, self.periods)
        rest, none = body.layout.zeros(), np.zeros(0)
        omega = max(bound(State(0.0, rest, rest, rest, none, none, none)) for bound in bounds)
        crossing = np.linalg.norm(body.tiling.edges, axis=1).min() / (
            body.solid_share * body.wave_speed
        )
        delay = float(_CROSSINGS * crossing) if self.delay is None else self.delay
        self._check_round_bodies(body, problem, surface)
        self.renew = partial(self._terms, surface, problem, omega, delay)
        return self.renew()

    def _terms(
        self, surface: ExposedSurface, problem: Problem, omega: float, delay: float
    ) -> Sequence[Term]:
        terms: list[Term] = []
        body = surface.body
        exposed = body.tiling.sleeps or body.comm.allreduce(len(surface.facets), op=MPI.MAX)
        if self.friction is not None and (exposed or body.breaks):
            self.term = SelfContact(surface, self.friction, omega, delay)
            terms.append(self.term)
        if problem.rigid:
            terms.append(RigidContact(surface, problem, omega, delay))
        if problem.settling:
            terms.append(Settling(surface, problem, omega))
        return terms

    def _check_round_bodies(self, body: Body, problem: Problem, surface: ExposedSurface) -> None:
        for rigid in (rigid for rigid in problem.rigid if rigid.radius):
            # A body that lies wholly inside the material is near no node of the surface.
            if not (rigid.displacement or rigid.surface) and find_point(
                body, np.array(rigid.centre)
            ):
                raise InputError(
                    f"{rigid.key}.centre: the rigid body '{rigid.name}' lies inside the specimen."
                )
            if body.dim > 1 and rigid.radius < 1.5 * surface.spacing:
                self.warnings.append(
                    f"The rigid body '{rigid.name}' is hardly larger than the spacing of the nodes "
                    f"({surface.spacing:.3g}), so it may sink in between them. Refine the mesh."
                )
