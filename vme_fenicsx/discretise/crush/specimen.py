"""What stands between the platens: its size, its density, and a first guess of its strength."""

from dataclasses import dataclass

import numpy as np

from vme_fenicsx.arrays import AXES, Floats
from vme_fenicsx.case.schema import Case, DomainTable
from vme_fenicsx.discretise.domain import foreign_regions
from vme_fenicsx.discretise.tile_map import Cells, build_grid, counted
from vme_fenicsx.discretise.tile_materials import TileMaterials
from vme_fenicsx.errors import InputError
from vme_fenicsx.model.cell import UnitCell
from vme_fenicsx.model.inelastic import Plasticity
from vme_fenicsx.model.materials import Kind, Material, yield_stress
from vme_fenicsx.model.tile_map import TileMap

# The least height that a test may ask for, over that of the solid with no voids: with sides that
# can bulge, and with none.
_FREE, _CONFINED = 0.6, 0.8


@dataclass(frozen=True)
class Specimen:
    """A case's tiles, as a crush test sees them.

    Attributes:
        cell, kind: The first cell, and its materials in the middle tile.
        axis, normal: The name of the axis, and the unit vector from the base to the platen.
        width: The longest side across that axis.
        solid: The share of the volume that is not void.
        confined: Whether all its sides are periodic, and keep their places.
    """

    domain: DomainTable
    cell: UnitCell
    kind: Kind
    axis: str
    normal: Floats
    height: float
    width: float
    area: float
    solid: float
    confined: bool

    @property
    def plastic(self) -> bool:
        """Whether all its materials yield."""
        return all(map(flow_stress, self.kind))

    @property
    def brittle(self) -> bool:
        """Whether any of its materials cracks at a stress."""
        return any(material.law.brittle for material in self.kind)

    @property
    def has_ends(self) -> bool:
        """Whether the first cell has material on both faces that look towards the platens."""
        surface = self.cell.surface
        return all(len(surface.on_face[face]) for face in surface.opposite(AXES.index(self.axis)))

    @property
    def solid_density(self) -> float:
        """The mean density of the cell's materials."""
        return float(self.cell.mass(self.kind).sum() / self.cell.weights.sum())


def flow_stress(material: Material) -> float | None:
    """The yield stress in a hinge that turns slowly, or None if the material does not yield."""
    if not isinstance(material.law.memory, Plasticity):
        return None
    return float(yield_stress(material, np.array([0.1]), np.zeros(1))[0])


def specimen_of(case: Case, cells: Cells) -> Specimen:
    """That of a case, unless it cannot be crushed as far as the case asks."""
    cell = cells.cells[0] if isinstance(cells, TileMap) else cells
    table, domain, dim = case.crush, case.domain, cell.dim
    if domain is None:
        raise InputError("The case has no [domain] table.")
    if len(domain.tiles) != dim:
        raise InputError(f"domain.tiles: expected {dim} number(s), found {len(domain.tiles)}.")
    if table.speed is None:
        raise InputError(
            "crush.speed: this key is missing. It is the speed of the platen, or 'quasi-static'."
        )
    name = table.axis or AXES[dim - 1]
    if name not in AXES[:dim]:
        raise InputError(f"crush.axis: the cell has no {name} axis.")
    if name in domain.periodic:
        raise InputError(f"crush.axis: {name} is periodic, so it has no sides to press on.")
    axis = AXES.index(name)
    across = np.linalg.inv(cell.lattice)[:, axis]
    extent = np.array(cells.extent if isinstance(cells, TileMap) else domain.tiles, dtype=float)
    height = float(extent[axis] / np.linalg.norm(across))
    volume = cell.volume * float(extent.prod())
    width = np.delete(extent * np.linalg.norm(cell.lattice, axis=1), axis).max(initial=0)

    solid = sum(n * own.weights.sum() for own, n in counted(case, cells)) / volume
    confined = len(set(domain.periodic)) == dim - 1 and table.lateral == "fixed"
    if max(table.strains) > (most := 1 - solid * (_CONFINED if confined else _FREE)):
        raise InputError(
            f"crush.strain: the specimen cannot reach {max(table.strains):g}. Its solid fills "
            f"{solid:.0%} of it, so its pores are closed at a strain of {max(1 - solid, 0):.2f}. "
            f"Ask for at most {np.floor(100 * most) / 100:g}."
        )
    grid, foreign = build_grid(domain, cell.lattice)[0], foreign_regions(case, cell)
    stress = case.cell.plane == "stress"
    kind = TileMaterials(cell, grid, case.materials, (), stress, False, foreign).reference
    normal = across / np.linalg.norm(across)
    return Specimen(
        domain,
        cell,
        kind,
        name,
        normal,
        height,
        float(width) or height,
        volume / height,
        solid,
        confined,
    )
