"""The choice of elements that do not lock, and the warnings on materials and their elements."""

from collections.abc import Sequence
from dataclasses import replace

from mpi4py import MPI

from vme_fenicsx.build.memory import softens
from vme_fenicsx.case.schema import Case
from vme_fenicsx.errors import InputError
from vme_fenicsx.model.cell import UnitCell
from vme_fenicsx.model.inelastic import Plasticity
from vme_fenicsx.model.materials import Kind, Material, projected_modulus
from vme_fenicsx.physics.laws import varied

# By degree: the Poisson's ratio above which plain elements lock.
_LOCKS = {1: 0.45, 2: 0.49}


def limited_method(case: Case) -> str | None:
    """The setting, if there is one, whose method has neither memory nor smoothing."""
    method = case.method
    if method.name == "reduced":
        return "method.name = 'reduced'"
    if case.time and case.time.scheme == "ei-ssm" and method.name != "coarse":
        return "time.scheme = 'ei-ssm'"
    if method.name == "vme" and method.coupling != "exact":
        return f"method.coupling = '{method.coupling}'"
    return None


def smoothing_choice(case: Case, limit: str | None) -> bool | None:
    """`cell.smooth_volume`, but False if a setting, named by `limit`, rules that out."""
    if limit and case.cell.smooth_volume:
        raise InputError(f"cell.smooth_volume: {limit} has only plain elements.")
    return False if limit else case.cell.smooth_volume


def has_memory(case: Case) -> bool:
    """Whether any of a case's materials has memory."""
    return any(m.model == "j2" or m.prony for m in (*case.materials.values(), *case.tile_materials))


def refuse_memory(case: Case) -> None:
    """Refuse materials with memory in a method that cannot carry their history."""
    tables = {f"materials.{name}": table for name, table in case.materials.items()}
    tables |= {f"tile_materials[{i}]": table for i, table in enumerate(case.tile_materials)}
    for key, table in tables.items():
        if (limit := limited_method(case)) and (table.model == "j2" or table.prony):
            raise InputError(
                f"{key}: {limit} cannot carry the history of {'prony' if table.prony else 'j2'}. "
                "Use an explicit scheme with the default method, 'dns' or 'coarse'."
            )


def _locks(material: Material, cell: UnitCell) -> bool:
    if cell.dim == 1 or material.law.plane_stress:
        return False
    # Quadratic simplices follow plastic flow as they are, and their mean would soften thin walls.
    flows = isinstance(material.law.memory, Plasticity) and not (cell.simplex and cell.degree == 2)
    return flows or _poisson_ratio(material) > _LOCKS[cell.degree] + 1e-9


def _poisson_ratio(material: Material) -> float:
    """The larger of the instantaneous and the long-term one."""
    nu, memory = material.poisson_ratio, material.law.memory
    if memory is None or isinstance(memory, Plasticity):
        return nu
    mu, K, *series = material.constants[material.law.count :]
    mu, K = mu * (1 - sum(series[::3])), K * (1 - sum(series[1::3]))
    return max(nu, (3 * K - 2 * mu) / (6 * K + 2 * mu))


def without_locking(material: Material, cell: UnitCell, wanted: bool | None) -> Material:
    """A material with its change of volume smoothed, if that is wanted or by default needed."""
    possible = cell.dim > 1 and not material.law.plane_stress
    if not possible or not (_locks(material, cell) if wanted is None else wanted):
        return material
    # Simplices keep some of the bulk modulus at the points, in multiples of the shear modulus. That
    # gives a thin wall of quadratic ones its stiffness, and steadies the pressure of linear ones.
    kept = 0.0
    if cell.simplex and not isinstance(material.law.memory, Plasticity):
        kept = (1.0, 10.0)[cell.degree - 1] * float(material.moduli[0, 1, 0, 1])
    elif cell.simplex and cell.degree == 2:
        kept = 0.1 * float(material.moduli[0, 1, 0, 1])
    smoothed = replace(material, law=varied(material.law, projected=True))
    if (modulus := projected_modulus(smoothed)) <= kept:
        return material
    return replace(smoothed, smoothing=1 - (kept / modulus) ** 0.5)


def material_warnings(cell: UnitCell, kinds: Sequence[Kind], comm: MPI.Intracomm) -> list[str]:
    """Warnings on regions whose elements may lock, or whose material softens. Collective."""
    warnings = []
    for region, label in enumerate(cell.labels):
        materials = {kind[region] for kind in kinds}
        plain = [m for m in materials if not m.smoothing and _locks(m, cell)]
        if (nu := comm.allreduce(max(map(_poisson_ratio, plain), default=-1), op=MPI.MAX)) > -1:
            cause = f"is nearly incompressible (Poisson's ratio {nu:.4g})"
            remedy = "Use cell.degree = 2" if cell.degree == 1 else "Check it against a finer mesh"
            warnings.append(
                f"Region {label} {cause if nu > _LOCKS[cell.degree] else 'flows plastically'}, and "
                f"its plain elements of degree {cell.degree} may lock and be too stiff. {remedy}, "
                "or choose a method and settings that allow cell.smooth_volume."
            )
        if comm.allreduce(softens(materials), op=MPI.LOR):
            warnings.append(
                f"The yield stress of region {label} softens as the plastic strain grows. The "
                "strain then gathers in single elements, so the result depends on the mesh."
            )
    return warnings
