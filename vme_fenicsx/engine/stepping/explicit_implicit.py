"""EI-SSM, the paper's Algorithm 3: Noh-Bathe on the coarse scale, Bathe's scheme on the fine."""

from dataclasses import dataclass

import numpy as np

from vme_fenicsx.engine.stepping.noh_bathe import NohBathe
from vme_fenicsx.engine.tiles.state import FineUpdate, Stage


@dataclass(frozen=True)
class ExplicitImplicit(NohBathe):
    """The whole field takes the explicit stages, and the fine part is corrected to Bathe's.

    The two schemes agree for a constant acceleration, so the corrections hold accelerations only.

    Attributes:
        stable: The largest stable step as a multiple of 2/ω, for the coupling's meaning of ω.
    """

    stable: float = 1.1

    @property
    def limit(self) -> float:
        """The largest step that is known to be stable."""
        return self.stable

    @property
    def default_cfl(self) -> float:
        """The bound has its own margin."""
        return self.stable - 0.1

    def stages(self, start: float, t: float) -> tuple[Stage, Stage]:
        """The sub-step by the trapezoidal rule, and the full step by backward differences."""
        p, dt = self.p, t - start
        sub_step, full_step = super().stages(start, t)
        c2, c3 = -1 / ((1 - p) * p * dt), (2 - p) / ((1 - p) * dt)
        # Each quantity as its weights of the accelerations at the start, the sub-step and the end.
        first, middle, last = np.eye(3)
        v_sub = p * dt / 2 * (first + middle)
        u_sub = p * dt / 2 * v_sub
        v_end = (last - c2 * v_sub) / c3
        u_end = (v_end - c2 * u_sub) / c3
        u_explicit = u_sub + full_step.uv * v_sub + full_step.ua * middle
        v_explicit = v_sub + full_step.ve * first + full_step.va * middle + full_step.kick * last
        return (
            sub_step._replace(fine=FineUpdate((u_sub - sub_step.ua * first)[:2], np.zeros(2))),
            full_step._replace(fine=FineUpdate(u_end - u_explicit, v_end - v_explicit)),
        )
