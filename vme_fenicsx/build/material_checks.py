"""The warnings on elements that lock, and on materials that soften."""

from collections.abc import Iterable, Sequence

import numpy as np
from mpi4py import MPI

from vme_fenicsx.model.cell import UnitCell
from vme_fenicsx.model.inelastic import HardeningTable, Plasticity
from vme_fenicsx.model.materials import Kind, Material, prony_series, yield_stress

# By degree: the Poisson's ratio above which plain elements lock.
_LOCKS = {1: 0.45, 2: 0.49}
# The plastic strains at which the formula of a yield stress is checked.
CHECKED_STRAINS = np.r_[0, np.geomspace(1e-5, 2, 200)]


def has_few_points(cell: UnitCell) -> bool:
    """Whether the elements have so few quadrature points that each can keep its volume."""
    return cell.element.serendipity and cell.quadrature_degree is None


def locks(material: Material, cell: UnitCell) -> bool:
    """Whether plain elements of a material would be too stiff."""
    if cell.dim == 1 or material.law.plane_stress or has_few_points(cell):
        return False
    # Quadratic simplices follow plastic flow as they are, and their mean would soften thin walls.
    flows = isinstance(material.law.memory, Plasticity) and not (cell.simplex and cell.degree == 2)
    return flows or _poisson_ratio(material) > _LOCKS[cell.degree] + 1e-9


def _poisson_ratio(material: Material) -> float:
    """The larger of the instantaneous and the long-term one."""
    nu, memory = material.poisson_ratio, material.law.memory
    if memory is None or isinstance(memory, Plasticity):
        return nu
    mu, K = material.constants[material.law.count :][:2] * (1 - prony_series(material).sum(0)[:2])
    return max(nu, (3 * K - 2 * mu) / (6 * K + 2 * mu))


def material_warnings(cell: UnitCell, kinds: Sequence[Kind], comm: MPI.Intracomm) -> list[str]:
    """Warnings on regions whose elements may lock, or whose material softens. Collective."""
    warnings = []
    for region, label in enumerate(cell.labels):
        materials = {kind[region] for kind in kinds}
        plain = [m for m in materials if not m.smoothing and locks(m, cell)]
        if (nu := comm.allreduce(max(map(_poisson_ratio, plain), default=-1), op=MPI.MAX)) > -1:
            cause = f"is nearly incompressible (Poisson's ratio {nu:.4g})"
            remedy = "Use cell.degree = 2" if cell.degree == 1 else "Check it against a finer mesh"
            warnings.append(
                f"Region {label} {cause if nu > _LOCKS[cell.degree] else 'flows plastically'}, and "
                f"its plain elements of degree {cell.degree} may lock and be too stiff. {remedy}, "
                "or choose a method and settings that allow cell.smooth_volume."
            )
        if comm.allreduce(_softens(materials), op=MPI.LOR):
            warnings.append(
                f"The yield stress of region {label} softens as the plastic strain grows. The "
                "strain then gathers in single elements, so the result depends on the mesh."
            )
    return warnings


def _softens(materials: Iterable[Material]) -> bool:
    """Whether the yield stress of any material falls as its plastic strain grows."""

    def falls(material: Material) -> bool:
        if not isinstance(memory := material.law.memory, Plasticity):
            return False
        table = memory.hardening
        strains = np.array(table.strains) if isinstance(table, HardeningTable) else CHECKED_STRAINS
        stresses = yield_stress(material, strains, 0 * strains)
        return bool((np.diff(stresses) < -1e-12 * stresses[0]).any())

    return any(map(falls, set(materials)))
