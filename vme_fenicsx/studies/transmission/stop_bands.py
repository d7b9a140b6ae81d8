"""The frequencies at which no Bloch wave carries a plane wave along an axis of the lattice."""

import itertools

import numpy as np
from mpi4py import MPI
from scipy.optimize import linear_sum_assignment

from vme_fenicsx.analysis.lattice.bloch import Bloch, share_out
from vme_fenicsx.analysis.lattice.medium import Medium
from vme_fenicsx.analysis.lattice.zone import Zone
from vme_fenicsx.arrays import Bools, Floats
from vme_fenicsx.studies.bands.gaps import NARROWEST

_POINTS = 13
_MOST_BANDS = 64
# A mode with less of its kinetic energy in plane waves of the polarisation is deaf to them.
_DEAF = 0.01


class StopBands:
    """The gaps for plane waves that cross an axis's faces with a given polarisation. Collective.

    These are wider than the complete gaps: bands in other directions do not close them, and nor do
    those whose symmetry hides them from the wave, as shear bands from a longitudinal wave.

    Attributes:
        gaps: Those below `reach`, in cycles per unit time.
        reach: The frequency below which all bands are known.
        resolved: For each band, its lowest frequency and its largest `Waves.mesh_errors`.
    """

    def __init__(self, medium: Medium, axis: int, component: int, comm: MPI.Intracomm) -> None:
        self._cell, self._axis, self._component, self._comm = medium.cell, axis, component, comm
        self._bloch = Bloch(medium, "lumped")
        zone = Zone(self._cell.lattice)
        self._points = np.linspace(0, 0.5, _POINTS)[:, None] * np.eye(zone.dim)[axis]
        self._count = 0
        self._solve(4 * zone.dim)

    def extend(self, frequency: float) -> None:
        """Add bands until they reach a frequency, if the mesh has them and they are few enough."""
        while self.reach < frequency and self._count < _MOST_BANDS:
            self._solve(2 * self._count)

    def _sample(self, point: Floats) -> tuple[Floats, Floats, Bools, np.ndarray]:
        """The frequencies, their errors, which are not deaf, and the modes' periodic parts."""
        cell, waves = self._cell, self._bloch.waves(point, self._count)
        xi, root = cell.xi[:, self._axis], np.sqrt(self._bloch.mass[:: cell.dim])
        weights = root * np.exp(-2j * np.pi * point[self._axis] * xi)
        periodic = waves.modes.reshape(cell.nodes, cell.dim, -1) * weights[:, None, None]
        orders = max(3, self._count // cell.dim)
        plane = root[:, None] * np.exp(2j * np.pi * np.outer(xi, range(-orders, orders + 1)))
        fit = plane @ np.linalg.lstsq(plane, periodic[:, self._component], rcond=1e-6)[0]
        heard = (np.abs(fit) ** 2).sum(axis=0) > _DEAF
        shapes = periodic.reshape(cell.x.size, -1).astype(np.complex64)
        return waves.frequencies, waves.mesh_errors, heard | (cell.dim == 1), shapes

    def _solve(self, count: int) -> None:
        self._count = count
        samples = share_out(self._comm, self._sample, self._points)
        frequencies, errors, heard, shapes = (list(part) for part in zip(*samples, strict=True))
        lowest = np.min(frequencies, axis=0)
        self.resolved = np.column_stack([lowest, np.max(errors, axis=0)])
        self.reach = float(lowest[-1]) if len(lowest) == count else np.inf
        passing = []
        for a, b in itertools.pairwise(range(_POINTS)):
            # Bands cross, so each is followed by its shape.
            likeness = np.abs(shapes[a].conj().T @ shapes[b]) ** 2
            first, second = linear_sum_assignment(likeness, maximize=True)
            if self._cell.dim == 1:
                second = first
            # The rigid motions of the first point are any mixture of the polarisations.
            kept = heard[b][second] | (heard[a][first] & (a > 0))
            ranges = np.column_stack([frequencies[a][first], frequencies[b][second]])
            passing += np.sort(ranges[kept], axis=1).tolist()
        self.gaps, top = [], 0.0
        for low, high in sorted(passing):
            if top > 0 and low - top > NARROWEST * low and top < self.reach:
                self.gaps.append([top, min(low, self.reach)])
            top = max(top, high)
        if 0 < top < self.reach < np.inf:
            self.gaps.append([top, self.reach])
