"""The motion of rigid bodies: fixed, prescribed, or free."""

import numpy as np

from vme_fenicsx.arrays import Floats
from vme_fenicsx.engine.kernels.library import Library, Struct
from vme_fenicsx.engine.kernels.signals import Signal
from vme_fenicsx.engine.kernels.vectors import copy
from vme_fenicsx.model.problem import Problem

# The rows of the bodies' history, in the order in which checkpoints store them; see `rigid.c`.
U, V, A, EARLIER, FORCE = range(5)


class RigidMotion:
    """What `rigid.c` needs, and the part of the motion that it leaves.

    It moves each body by the scheme's own stages, which also keeps a constant velocity.

    Attributes:
        initial: The bodies' history at time 0.
        mobility: The inverse mass by body and component; 0 where the motion is not free.
        gravity: The acceleration of the free components by body forces.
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
                        self._prescribed.append((at, order, Signal(sampled)))
            for component, field in problem.acceleration.items():
                if self.mobility[at := (number, component)]:
                    self.gravity[at] = (sampled := field.at(centre)).values(0.0)[0]
                    if not field.steady:
                        self._falling.append(
                            (self.gravity[number, component:][:1], Signal(sampled))
                        )

    def prescribe(self, library: Library, bodies: Struct, stage: Struct, history: Floats) -> None:
        """Set what varies in time. It can be captured."""
        t = stage["time"]
        for at, order, signal in self._prescribed:
            moved = signal.integral(stage["start"], t) if order else signal.at(t)
            values = (signal.scaled(own) for own in (moved, signal.at(t, 1 - order)))
            library.prescribe(bodies, *at, order, *values, history)
        for gravity, signal in self._falling:
            copy(signal.scaled(signal.at(t)), gravity)
