"""A follower pressure on the nodal vectors of a structure."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from vme_fenicsx.arrays import Floats, Ints
from vme_fenicsx.engine.terms.pressure import PressedFacets


class Follower(NamedTuple):
    """The pressure on one boundary.

    Attributes:
        entries: Those of a nodal vector that it loads, by node, facet and component.
        column: The first of its entries among the reactions.
        until: When it ends.
    """

    facets: PressedFacets
    entries: Ints
    column: int
    until: float

    def at(self, t: float) -> Floats:
        """Its values at the quadrature points."""
        return self.facets.sampled.values(min(t, self.until)) * (t <= self.until)

    def force(self, pressure: Floats, u: Floats) -> Floats:
        """The forces on `entries` at a displacement."""
        return self.facets.forces(u[self.entries], pressure)

    def tangent(self, pressure: Floats, u: Floats) -> sp.csr_array:
        """Their derivative."""
        values = self.facets.tangents(u[self.entries], pressure)
        moved = self.entries.swapaxes(1, 2)[:, :, None, :, None]
        rows, columns = np.broadcast_arrays(self.entries, moved)
        return sp.csr_array((values.ravel(), (rows.ravel(), columns.ravel())), (len(u), len(u)))
