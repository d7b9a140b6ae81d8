"""The coarse scale's mass when its functions are extended into tiles that turn."""

from collections.abc import Sequence

import numpy as np

from vme_fenicsx.arrays import Floats
from vme_fenicsx.engine.equations.balance import Balance
from vme_fenicsx.engine.terms.conditions import Conditions
from vme_fenicsx.methods.paper.fine_scale import FineScale, nearest_rotation


class TurningMass:
    """A matrix on the interface, made of one for each group of tiles in the tiles' own frames.

    Factorising it for every step would cost more than the step. So it is factorised for rounded
    rotations, and the difference joins the right-hand side of an iteration that is running anyway.
    Collective.
    """

    def __init__(self, fine: FineScale, matrices: Sequence[Floats], conditions: Conditions) -> None:
        self._fine, self._matrices, self.conditions = fine, matrices, conditions
        self._rounded: list[Floats] | None = None

    def prepare(self, kick: float) -> None:
        """Follow the tiles' frames and the step."""
        fine = self._fine
        interface, dim = fine.interface, fine.interface.body.dim
        rounded = [np.round(4 * group.rotation.transpose(2, 0, 1)) / 4 for group in fine.groups]
        same = self._rounded is not None and all(map(np.array_equal, rounded, self._rounded))
        if interface.body.comm.allreduce(not same):
            blocks = []
            for group, matrix, frames in zip(fine.groups, self._matrices, rounded, strict=True):
                if (frames != np.eye(dim)).any():
                    turn, count = nearest_rotation(frames), len(matrix) // dim
                    shaped = matrix.reshape(count, dim, count, dim)
                    turned = np.einsum("tij,mjnl,tkl->tmink", turn, shaped, turn, optimize=True)
                    matrix = turned.reshape(-1, *matrix.shape)
                blocks.append((group.members.unknowns, matrix))
            self._rounded, self._assembled = rounded, interface.assemble(blocks)
            self.balance = Balance(self.conditions, self._assembled, kick)
        self.balance.set_kick(kick)

    def correct(self, q: Floats, r: Floats) -> None:
        """Add to r the factorised matrix less the true one, times the last iterate."""
        if self._fine.interface.body.dim > 1:
            r += self._assembled @ q
            for group, matrix in zip(self._fine.groups, self._matrices, strict=True):
                group.add_forces(-matrix @ group.coefficients(q), r)
