"""A unit cell with its materials, repeated without end."""

from dataclasses import dataclass

from vme_fenicsx.analysis.lattice.periodic import Lattice
from vme_fenicsx.arrays import Floats
from vme_fenicsx.model.cell import UnitCell
from vme_fenicsx.model.materials import Kind
from vme_fenicsx.model.trace import Trace


@dataclass(frozen=True)
class Medium:
    """A unit cell with its materials, repeated without end along the joined axes.

    Attributes:
        trace: The richest that joins the tiles: every node, unless faces must be glued.
    """

    cell: UnitCell
    kind: Kind
    joined: tuple[bool, ...]
    trace: Trace
    warnings: list[str]

    @property
    def density(self) -> float:
        """The mass of a tile over its volume, voids included."""
        return float(self.cell.mass(self.kind).sum() / self.cell.volume)


def effective_stiffness(medium: Medium) -> Floats:
    """The Voigt matrix, from the periodic cell problem of each unit strain."""
    stiffness, _ = Lattice(medium.cell, medium.kind, medium.joined).homogenise(medium.trace)
    return (stiffness + stiffness.T) / 2
