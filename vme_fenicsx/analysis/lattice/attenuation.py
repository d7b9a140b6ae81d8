"""The complex wave number of a lattice along one axis, at a given frequency."""

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from vme_fenicsx.analysis.lattice.bloch import Bloch
from vme_fenicsx.errors import InputError
from vme_fenicsx.linalg.schur import Schur

_MOST_FACE_UNKNOWNS = 2000
# Any point that is no eigenvalue. Those near the unit circle come out best.
_SHIFT = 0.31 + 0.43j


class Decay:
    """Waves that gain a factor λ = exp(-ikL) a tile along one axis, and repeat along the others.

    The dynamic stiffness is condensed on the lower face L and the upper face R. Their balance is
    the quadratic eigenvalue problem (λ² D_LR + λ (D_LL + D_RR) + D_RL) u = 0.
    """

    def __init__(self, bloch: Bloch, axis: int) -> None:
        lower, both = (
            bloch.basis(bloch.trace, [gain if i == axis else 1.0 for i in range(bloch.cell.dim)])
            for gain in (0.0, 1.0)
        )
        upper = sp.csc_array(both - lower)
        face = abs(upper).sum(axis=0) > 0
        self._size, lower = int(face.sum()), sp.csc_array(lower)
        if self._size > _MOST_FACE_UNKNOWNS:
            raise InputError(
                f"bands.attenuation: the cell has {self._size:,} unknowns on a face, and the limit "
                f"is {_MOST_FACE_UNKNOWNS:,}. Use a coarser mesh."
            )
        self._basis = sp.csr_array(sp.hstack([lower[:, face], upper[:, face], lower[:, ~face]]))

    def least(self, dynamic: sp.csr_array) -> complex:
        """The kL of the wave that decays least, with its real part from 0 to π.

        Args:
            dynamic: The dynamic stiffness of a tile.
        """
        matrix, n = sp.csr_array(self._basis.T @ dynamic @ self._basis), self._size
        schur = Schur(matrix, 2 * n, extend=False).complement
        second, first, last = schur[:n, n:], schur[:n, :n] + schur[n:, n:], schur[n:, :n]
        # With λ = shift + 1 / μ the leading matrix is regular, so an ordinary eigensolver serves.
        leading = _SHIFT**2 * second + _SHIFT * first + last
        lower = -np.linalg.solve(leading, np.hstack([second, 2 * _SHIFT * second + first]))
        inverses = scipy.linalg.eigvals(np.vstack([np.eye(n, 2 * n, n), lower]), overwrite_a=True)
        with np.errstate(divide="ignore", invalid="ignore"):
            factors = _SHIFT + 1 / inverses
            decays = np.nan_to_num(np.abs(np.log(np.abs(factors))), nan=np.inf)
        # Among waves that do not decay, take the longest.
        phases = np.where(decays <= decays.min() + 1e-6, np.abs(np.angle(factors)), np.inf)
        return complex(phases.min(), decays[phases.argmin()])
