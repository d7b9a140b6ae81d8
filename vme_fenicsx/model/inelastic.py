"""How a material departs from its elastic energy. `physics/` has the equations, in UFL."""

from dataclasses import dataclass

import numpy as np

from vme_fenicsx.arrays import Floats
from vme_fenicsx.expressions.symbolic import Scalar, symbols

# By dimension: the entries of a symmetric tensor that are stored. In 1D, zz equals yy.
STORED = {
    1: [(0, 0), (1, 1)],
    2: [(0, 0), (1, 1), (2, 2), (0, 1)],
    3: [(0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2)],
}
# By dimension: the components of a deviatoric strain.
_COMPONENTS = {1: 1, 2: 3, 3: 5}


@dataclass(frozen=True)
class HardeningTable:
    """Yield stresses at rising plastic strains from 0. The last holds beyond them."""

    strains: tuple[float, ...]
    stresses: tuple[float, ...]

    def __call__(self, strain: Floats) -> Floats:
        return np.interp(strain, self.strains, self.stresses)


@dataclass(frozen=True)
class Plasticity:
    """The `j2` model. A point's history is Cp⁻¹ - I and the plastic strain.

    Attributes:
        hardening: The yield stress: a table, or an expression in `ep`, `rate` and the constants.
        count: The number of its constants, which follow μ and λ: those of `hardening`, the ratio
            of a cone, and g, k and τ of each term.
        cone: Whether the yield stress is higher in compression.
        terms: Of a Prony series. Each adds a metric and a dilatation to the history.
    """

    hardening: Scalar | HardeningTable
    count: int = 0
    cone: bool = False
    terms: int = 0

    def size(self, dim: int) -> int:
        """The length of a point's history."""
        return (1 + self.terms) * (len(STORED[dim]) + 1)


@dataclass(frozen=True)
class Relaxation:
    """A Prony series. A point's history is its last strain, and each term's viscous strain.

    Its constants follow the energy's: the instantaneous μ and K, and g, k and τ of each term.

    Attributes:
        bulk: Whether the change of volume relaxes too.
    """

    terms: int
    bulk: bool

    @property
    def count(self) -> int:
        """The number of its constants."""
        return 2 + 3 * self.terms

    def size(self, dim: int) -> int:
        """The length of a point's history."""
        return (1 + self.terms) * (_COMPONENTS[dim] + self.bulk)


@dataclass(frozen=True)
class Fracture:
    """When a material starts to crack. `engine/kernels/fracture.c` has what follows from there.

    Its constants come last: the fracture energy, and then the strength or those of `strain`.

    Attributes:
        strain: The plastic strain at which a ductile material starts to crack, as an expression in
            `triaxiality`, `rate` and the constants. A brittle one has none.
        count: The number of its constants.
    """

    strain: Scalar | None
    count: int

    @property
    def accumulates(self) -> bool:
        """Whether a point's history ends in the sum of its plastic strains over `strain`."""
        return self.strain is not None and bool(symbols(self.strain) & {"triaxiality", "rate"})


def crack_width(points: int) -> int:
    """What a point of a material that breaks stores: its damage, and a share of four numbers."""
    return 1 + -(-4 // points)
