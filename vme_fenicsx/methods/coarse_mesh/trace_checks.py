"""How much a trace shifts the frequencies of a lattice, and of a free tile."""

from functools import cached_property

import numpy as np

from vme_fenicsx.analysis.lattice.periodic import Lattice
from vme_fenicsx.arrays import Floats
from vme_fenicsx.model.cell import UnitCell
from vme_fenicsx.model.materials import Kind
from vme_fenicsx.model.trace import Trace, nodal_trace

_MOST_MODES = 24
# In three dimensions the waves take minutes above this count of a tile's unknowns.
_HUGE = 20000


class BlochCheck:
    """Compares the waves of an endless lattice on a trace with those on a reference trace.

    It takes the long waves, through the effective stiffness, and the waves at the centre and the
    corners of the Brillouin zone: those of the first bands, and all others up to `highest`.
    """

    def __init__(self, lattice: Lattice, reference: Trace, highest: float) -> None:
        self.lattice, self.reference, self.highest = lattice, reference, highest
        eye = np.eye(lattice.cell.dim)[list(lattice.joined)]
        corners = {tuple(1 - 2 * row) for row in (0 * eye[0], *eye, eye.sum(axis=0))}
        huge = lattice.cell.dim == 3 and 3 * lattice.cell.nodes > _HUGE
        self._corners = [] if huge else sorted(corners)

    @cached_property
    def statics(self) -> tuple[Floats, Floats]:
        """The effective stiffness and the correctors on the reference trace."""
        return self.lattice.homogenise(self.reference)

    @cached_property
    def _waves(self) -> list[Floats]:
        waves, dim = [], self.lattice.cell.dim
        for signs in self._corners:
            for count in (2 * dim + 2, _MOST_MODES):
                frequencies = self.lattice.standing_frequencies(self.reference, signs, count)
                if frequencies[-1] > self.highest:
                    break
            first_bands = dim if min(signs) < 0 else 0
            waves.append(frequencies[: max(first_bands, int((frequencies < self.highest).sum()))])
        return waves

    @property
    def covers_range(self) -> bool:
        """Whether the waves that are compared reach up to `highest`."""
        return self.highest < np.inf and all(len(waves) < _MOST_MODES for waves in self._waves)

    def error(self, trace: Trace, enough: float = np.inf) -> float:
        """The largest relative error of a frequency, or any that is above `enough`."""
        exact, _ = self.statics
        values, vectors = np.linalg.eigh(exact)
        stiff = (
            values
            > 1e-8
            * self.lattice.stiffness.diagonal().min()
            / self.lattice.cell.volume
            * (np.linalg.norm(self.lattice.cell.lattice) ** 2)
        )
        scaled = vectors[:, stiff] / np.sqrt(values[stiff])
        ratios = np.linalg.eigvalsh(scaled.T @ self.lattice.homogenise(trace)[0] @ scaled)
        error = float(np.abs(np.sqrt(np.abs(ratios)) - 1).max(initial=0))
        for number, signs in enumerate(self._corners):
            if error > enough:
                break
            exact = self._waves[number]
            if len(exact) > (self.lattice.cell.dim if min(signs) > 0 else 0):
                found = self.lattice.standing_frequencies(trace, signs, len(exact) + 2)[
                    : len(exact)
                ]
                error = max(error, float(np.abs(found / exact[: len(found)] - 1).max()))
        return error


class SurfaceCheck:
    """Compares the lowest modes of a free tile on a trace with those on all its nodes.

    An endless lattice has no free faces, so the Bloch check misses how a wall that lies along one
    bends. That matters where the trace also holds on the outside of the domain.
    """

    def __init__(self, cell: UnitCell, kind: Kind) -> None:
        self._cell, self._kind = cell, kind

    @cached_property
    def _tile(self) -> tuple[Lattice, Floats]:
        tile = Lattice(self._cell, self._kind, [False] * self._cell.dim)
        return tile, self._modes(tile, nodal_trace(self._cell))

    def _modes(self, tile: Lattice, trace: Trace) -> Floats:
        return tile.standing_frequencies(trace, [1.0] * self._cell.dim, 6 * self._cell.dim)

    def error(self, trace: Trace) -> float:
        """The largest relative error of a frequency."""
        if not trace.functions:
            return 0.0
        tile, exact = self._tile
        found = self._modes(tile, trace)
        return float((found / exact[: len(found)] - 1).max())
