"""A reduced cell, and what it was built for."""

import itertools
from dataclasses import dataclass

import numpy as np

from vme_fenicsx.arrays import Floats, Ints
from vme_fenicsx.model.cell import UnitCell
from vme_fenicsx.model.faces import Place, places
from vme_fenicsx.model.trace import Trace


def outline(place: Place) -> list[Place]:
    """The places on the boundary of one, in an order that all its copies share."""
    options = ((0, 1, 2) if digit == 1 else (digit,) for digit in place)
    return [other for other in itertools.product(*options) if other != place]


@dataclass(frozen=True)
class Settings:
    """The range that a cell is built for.

    Attributes:
        peak_strain: The largest principal value of a tile's mean strain.
        shortest_wavelength: Of the fastest long wave. It sets the highest frequency.
        tolerance: On the relative L2 error of the displacement in the held-out runs.
    """

    peak_strain: float
    shortest_wavelength: float
    tolerance: float

    def __str__(self) -> str:
        strain, length = self.peak_strain, self.shortest_wavelength
        return f"for strains up to {strain:g} and waves down to {length:.3g}"


@dataclass(frozen=True)
class Basis:
    """Scalar functions on a tile. Every component has the same, so the space turns with the tile.

    Attributes:
        functions: Their values at the nodes, as columns, place by place.
        sizes: The number in each place.
        covariance: Of their coefficients in the training runs.
    """

    functions: Floats
    sizes: Ints
    covariance: Floats

    def columns(self, dim: int) -> dict[Place, slice]:
        """The columns of each place."""
        bounds = itertools.pairwise([0, *np.cumsum(self.sizes).tolist()])
        return {place: slice(*ends) for place, ends in zip(places(dim), bounds, strict=True)}

    def trace(self, cell: UnitCell) -> Trace:
        """The same space as the engine knows it."""
        parts = {place: self.functions[:, part] for place, part in self.columns(cell.dim).items()}
        return Trace(cell.nodes, parts, tied=True)


@dataclass(frozen=True, eq=False)
class ReducedCell:
    """All that training finds. It serves every kind of tile that it was trained on.

    Attributes:
        points: The cubature's points, numbered by element and then quadrature point.
        weights: Their volumes.
        cap: The angular frequency above which modes are given more mass.
        error: Of the held-out runs.
        strain: The peak strain that the training runs reached.
    """

    basis: Basis
    points: Ints
    weights: Floats
    cap: float
    error: float = np.inf
    strain: float = 0.0
