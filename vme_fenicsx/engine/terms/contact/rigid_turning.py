"""The rotation of rigid bodies: none, prescribed, or free."""

import numpy as np

from vme_fenicsx.arrays import Floats
from vme_fenicsx.engine.kernels.library import Library, Struct
from vme_fenicsx.engine.kernels.signals import Signal
from vme_fenicsx.engine.kernels.vectors import copy
from vme_fenicsx.model.problem import Problem, Rigid

# The name of the bodies' rotation in a state's history, which has it only if any of them turns.
ROTATION = "rigid_rotation"
# The columns of a body's row there, in the order in which checkpoints store them; see `turning.c`.
QUATERNION, SPIN, MOMENTUM, WIDTH = slice(0, 4), slice(4, 7), slice(7, 10), 16


def _inverse_inertia(rigid: Rigid) -> Floats:
    return np.zeros((3, 3)) if rigid.inertia is None else np.linalg.pinv(rigid.inertia, rtol=1e-12)


def turning_mobility(rigid: Rigid, dim: int) -> float:
    """The most that turning adds to the inverse mass which a force on the surface meets."""
    inverse = _inverse_inertia(rigid)
    if rigid.surface is None:
        return float(rigid.radius**2 * np.linalg.eigvalsh(inverse)[-1])
    arms = np.cross(rigid.surface.points[:, None] * (np.arange(3) < dim), np.eye(3))
    return float(np.linalg.eigvalsh(arms @ inverse @ arms.swapaxes(1, 2)).max())


class RigidTurning:
    """What `turning.c` needs.

    Attributes:
        initial: The history at time 0, with a row for each body.
        energies: The kinetic energy of each body's rotation then.
        table: The `Turn` of each body.
    """

    def __init__(self, problem: Problem, library: Library) -> None:
        bodies = problem.rigid
        self.initial = np.tile(np.eye(WIDTH)[0], (len(bodies), 1))
        self.table = library.table(
            "Turn",
            len(bodies),
            now=np.eye(3).ravel(),
            before=np.eye(3).ravel(),
            inverse_inertia=[_inverse_inertia(rigid).ravel() for rigid in bodies],
            free=[rigid.inertia is not None for rigid in bodies],
        )
        self._changing = []
        for rigid, row, driven in zip(bodies, self.initial, self.table["driven"], strict=True):
            for axis, field in rigid.spin.items():
                sampled = field.at(np.zeros((1, 3))).check(problem.end)
                row[SPIN][axis] = driven[axis] = sampled.values(0.0)[0]
                if not field.steady:
                    self._changing.append((driven[axis : axis + 1], Signal(sampled)))
            if rigid.inertia is not None:
                row[MOMENTUM] = rigid.inertia @ row[SPIN]
        self.energies = np.vecdot(self.initial[:, SPIN], self.initial[:, MOMENTUM]) / 2

    def prescribe(self, stage: Struct) -> None:
        """Set the angular velocities that vary in time. It can be captured."""
        for driven, signal in self._changing:
            copy(signal.scaled(signal.at(stage["time"])), driven)
