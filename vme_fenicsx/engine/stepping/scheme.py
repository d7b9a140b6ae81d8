"""What the driver needs of a time scheme."""

from collections.abc import Sequence
from typing import Protocol

from vme_fenicsx.engine.tiles.state import Stage


class Scheme(Protocol):
    """A one-step scheme."""

    @property
    def order(self) -> int:
        """Its order of accuracy."""

    @property
    def limit(self) -> float:
        """The largest stable step, as a multiple of 2/ω."""

    @property
    def default_cfl(self) -> float:
        """A step with a margin for the nonlinearity, as a multiple of 2/ω."""

    @property
    def damps(self) -> bool:
        """Whether it damps the highest frequencies."""

    def stages(self, start: float, t: float) -> Sequence[Stage]:
        """Those of a step. Each goes on from the one before. "Earlier" means the step's start.

        The engine scales the stages of a step from 0 to 1: `ua` like dt², and the others like dt.
        """
