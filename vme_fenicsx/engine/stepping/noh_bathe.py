"""EE-SSM, the paper's Algorithm 2: Noh and Bathe's explicit sub-step scheme on both scales."""

import math
from dataclasses import dataclass

from vme_fenicsx.engine.tiles.state import Stage


@dataclass(frozen=True)
class NohBathe:
    """Two forces a step. It damps the frequencies that the mesh cannot carry.

    Attributes:
        p: The sub-step's share of the step, from 0.5 (no damping) to 2 - √2 (the most).
    """

    p: float = 0.54
    order = 2

    @property
    def damps(self) -> bool:
        """Whether it damps the highest frequencies."""
        return self.p > 0.52

    @property
    def limit(self) -> float:
        """The largest stable step, as a multiple of 2/ω. The paper rounds it to 1/p."""
        return 1 / math.sqrt((1 - self.p) * (3 * self.p - 1))

    @property
    def default_cfl(self) -> float:
        """A step with a margin for the nonlinearity."""
        return 0.81 / self.p

    def stages(self, start: float, t: float) -> tuple[Stage, Stage]:
        """The sub-step and the full step, with the paper's constants a0 to a7."""
        p, dt = self.p, t - start
        q1 = (1 - 2 * p) / (2 * p * (1 - p))
        q2 = 0.5 - p * q1
        q0 = 0.5 - q1 - q2
        a0, a3 = p * dt, (1 - p) * dt
        # The paper's a7 = q2 a3 equals a0 / 2.
        return (
            Stage(start + a0, uv=a0, ua=a0**2 / 2, va=a0 / 2, kick=a0 / 2),
            Stage(t, uv=a3, ua=a3**2 / 2, ve=q0 * a3, va=(0.5 + q1) * a3, kick=a0 / 2),
        )
