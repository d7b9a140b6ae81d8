"""The table `attenuation.csv`."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from vme_fenicsx.analysis.lattice.attenuation import Decay
from vme_fenicsx.analysis.lattice.bloch import Bloch
from vme_fenicsx.arrays import AXES, Floats
from vme_fenicsx.case.analysis import BandsTable
from vme_fenicsx.errors import InputError


class Attenuation:
    """The wave that decays least along `bands.attenuation_axis`, at any frequency.

    Args:
        stiffness: Gives that of the cell at an angular frequency.
        damping: The rate α of a force -α ρ v.
        counts: The tiles of the cell along each axis.
    """

    def __init__(
        self,
        table: BandsTable,
        bloch: Bloch,
        stiffness: Callable[[float], sp.csr_array],
        damping: float,
        counts: list[int],
    ) -> None:
        periodic = [axis for axis, joined in zip(AXES, bloch.joined, strict=False) if joined]
        self.axis = table.attenuation_axis or periodic[0]
        if self.axis not in periodic:
            raise InputError(f"bands.attenuation_axis: the cell does not repeat along {self.axis}.")
        self._decay, self._tiles = (
            Decay(bloch, AXES.index(self.axis)),
            counts[AXES.index(self.axis)],
        )
        self._mass, self._stiffness, self._damping = bloch.inertia, stiffness, damping

    def __call__(self, frequency: Floats) -> complex:
        """The kL across the whole cell."""
        omega = 2 * np.pi * float(frequency)
        if not omega:
            return 0j
        factor = 1j * omega * self._damping - omega**2 if self._damping else -(omega**2)
        return self._decay.least(self._stiffness(omega) + factor * self._mass)

    def columns(self, frequencies: list[float], found: list[complex]) -> dict[str, Floats]:
        """Those of the file."""
        phase, decay = np.real(found), np.imag(found)
        decibels = 20 / np.log(10) * decay / self._tiles
        return {
            "frequency": np.array(frequencies),
            "attenuation": decibels,
            "phase": phase,
            "decay": decay,
        }
