"""What a run tells of its contact: the largest penetration, and what makes that doubtful."""

from collections.abc import Callable, Mapping
from typing import Any

from vme_fenicsx.engine.stepping.observer import Sampler, Snapshot
from vme_fenicsx.engine.terms.contact.penalty import DEEPEST, LOST, statuses
from vme_fenicsx.engine.terms.contact.self_contact import SelfContact
from vme_fenicsx.engine.terms.contact.surface import ExposedSurface
from vme_fenicsx.engine.tiles.state import State
from vme_fenicsx.model.problem import Problem

# A survey is a search of its own, so it takes only one in so many of a sampler's looks.
_EVERY = 6
# No spring lets a point sink by this share of the surface's length.
_MISSED = 0.15


class ContactReview(Sampler):
    """Reads the history of the contact terms, and surveys the surface for missed overlaps.

    Args:
        term: Gives the term of self-contact, if there is one. Erosion replaces it.
    """

    name = "contact"

    def __init__(
        self, surface: ExposedSurface, term: Callable[[], SelfContact | None], problem: Problem
    ) -> None:
        super().__init__(_EVERY * problem.end)
        self._wall, self._length, self._term = surface.wall, surface.length, term
        self._deepest = self._lost = 0.0

    def look(self, state: State) -> None:
        self._read(state)
        if (term := self._term()) and state.t and state.history[term.name][DEEPEST]:
            sunk = term.survey(state)
            if sunk > max(_MISSED * self._length, 1.01 * self._deepest):
                self._deepest, self._lost = sunk, self._lost or state.t

    def _read(self, state: State) -> None:
        for status in statuses(state):
            self._deepest = max(self._deepest, float(status[DEEPEST]))
            self._lost = self._lost or float(status[LOST])

    def observe(self, old: State, new: State) -> None:
        self._read(new)
        super().observe(old, new)

    def finish(self, state: State) -> None:
        self._read(state)
        super().finish(state)

    def snapshot(self, last: bool) -> Snapshot:
        return super().snapshot(last) | {"deepest": self._deepest, "lost": self._lost}

    def restore(self, snapshot: Snapshot, t: float, marks: Mapping[str, Any]) -> None:
        super().restore(snapshot, t, marks)
        self._deepest, self._lost = snapshot["deepest"], snapshot["lost"]

    def summary(self) -> dict[str, Any]:
        return {"max_penetration": float(self._deepest)}

    def warnings(self) -> list[str]:
        warnings = []
        if self._lost:
            warnings.append(
                f"By t = {self._lost:.4g} contact had lost hold of a point, so walls may have "
                "passed through each other. Look at the frames after that time; lower time.cfl "
                "or the load, or refine the mesh."
            )
        if self._deepest > 0.1 * self._wall:
            warnings.append(
                f"Surfaces penetrated each other by up to {self._deepest:.3g}, which is "
                f"{self._deepest / self._wall:.0%} of the thinnest wall. The contact is too soft "
                "for this pressure: refine the mesh, or lower the load."
            )
        return warnings
