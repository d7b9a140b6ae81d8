"""The motion of rigid bodies: fixed, prescribed, or free."""

import numpy as np

from vme_fenicsx.arrays import Floats
from vme_fenicsx.expressions.signals import integral
from vme_fenicsx.model.problem import Problem

# The rows of the bodies' history, each by body and component. EARLIER is the acceleration at the
# start of the step, and FORCE is the body's force on the specimen.
U, V, A, EARLIER, FORCE = range(5)


class RigidMotion:
    """What `advance` and `recoil` of `rigid.c` need, and the part of the motion that they leave.

    They move each body by the scheme's own stages, which also keeps a constant velocity.

    Attributes:
        initial: The bodies' history at time 0.
        mobility: The inverse mass by body and component; 0 where the motion is not free.
        gravity: The acceleration of the free components by body forces.
        varies: Whether `prescribe` has anything to do.
    """

    def __init__(self, problem: Problem, dim: int) -> None:
        self.initial = np.zeros((FORCE + 1, len(problem.rigid), dim))
        self.mobility, self.gravity = np.zeros((2, len(problem.rigid), dim))
        self._prescribed, self._falling = [], []
        for number, rigid in enumerate(problem.rigid):
            centre = np.array([rigid.centre])
            self.mobility[number] = 1 / rigid.mass if rigid.mass else 0
            for order, fields in enumerate((rigid.displacement, rigid.velocity)):
                for component, field in fields.items():
                    at, sampled = (number, component), field.at(centre).check(problem.end)
                    self.initial[order][at] = sampled.values(0.0)[0]
                    self.mobility[at] *= order
                    if not field.steady:
                        self._prescribed.append((at, order, sampled))
            for component, field in problem.acceleration.items():
                if self.mobility[at := (number, component)]:
                    self.gravity[at] = (sampled := field.at(centre)).values(0.0)[0]
                    self._falling += [(at, sampled)] * (not field.steady)
        self.varies = bool(self._prescribed or self._falling)

    def prescribe(self, history: Floats, before: Floats, start: float, t: float) -> None:
        """Set what varies in time, given the displacement `before` at the stage's start."""
        for at, order, sampled in self._prescribed:
            moved = before[at] + integral(sampled, start, t) if order else sampled(t)
            rate = np.asarray(sampled(t, 1 - order)).item()
            history[U][at] = np.asarray(moved).item()
            history[V][at] = rate if np.isfinite(rate) else 0.0
        for at, sampled in self._falling:
            self.gravity[at] = np.asarray(sampled(t)).item()
