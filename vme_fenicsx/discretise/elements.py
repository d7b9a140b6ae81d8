"""The choice of elements that do not lock."""

from dataclasses import replace

from vme_fenicsx.build.material_checks import locks
from vme_fenicsx.case.schema import Case
from vme_fenicsx.discretise.settings import method_settings
from vme_fenicsx.errors import InputError
from vme_fenicsx.model.cell import UnitCell
from vme_fenicsx.model.inelastic import Plasticity
from vme_fenicsx.model.materials import Material, projected_modulus
from vme_fenicsx.physics.laws import varied


def smoothing_choice(case: Case) -> bool | None:
    """`cell.smooth_volume`, but False if the method rules that out."""
    setting = method_settings(case).lacks("smoothing")
    if setting and case.cell.smooth_volume:
        raise InputError(f"cell.smooth_volume: {setting} has only plain elements.")
    return False if setting else case.cell.smooth_volume


def without_locking(material: Material, cell: UnitCell, wanted: bool | None) -> Material:
    """A material with its change of volume smoothed, if that is wanted or by default needed."""
    possible = cell.dim > 1 and not material.law.plane_stress
    if not possible or not (locks(material, cell) if wanted is None else wanted):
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
