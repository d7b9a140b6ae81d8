"""A material's plasticity or relaxation, from its table."""

from collections.abc import Sequence

import numpy as np

from vme_fenicsx.build.material_checks import CHECKED_STRAINS
from vme_fenicsx.case.materials import HardeningFile, MaterialTable
from vme_fenicsx.discretise.hardening import Hardening
from vme_fenicsx.discretise.tensile import TensileTest
from vme_fenicsx.errors import InputError
from vme_fenicsx.expressions.formula import parse_key
from vme_fenicsx.expressions.symbolic import Scalar, substitute, symbol, symbols
from vme_fenicsx.model.cell import UnitCell
from vme_fenicsx.model.domain import TILE_VARIABLES
from vme_fenicsx.model.inelastic import Plasticity, Relaxation, crack_width
from vme_fenicsx.model.materials import Material, yield_stress
from vme_fenicsx.physics.laws import varied
from vme_fenicsx.physics.splits import rescaled


def history_width(table: MaterialTable, cell: UnitCell) -> int:
    """The numbers that a point of a material stores, as far as its table alone tells."""
    width = 0
    if table.model == "j2":
        width = Plasticity.size(cell.dim)
    elif table.prony:
        width = Relaxation(len(table.prony), any(t.k != 0 for t in table.prony)).size(cell.dim)
    if table.fracture:
        width += crack_width(cell.gradients.shape[1]) + isinstance(table.fracture.strain, str)
    return width


def tile_inputs(formula: Scalar) -> list[Scalar]:
    """What a formula has that varies by tile alone: its variables of the tile, or all of it."""
    names = symbols(formula)
    if names <= set(TILE_VARIABLES):
        return [formula]
    return [symbol(name) for name in TILE_VARIABLES if name in names]


class InelasticRecipe:
    """The plasticity or relaxation of a material, whose constants may depend on the tile.

    Args:
        test: The one that its yield stress names.

    Attributes:
        formulas: For those constants, each with its key.
    """

    def __init__(self, key: str, table: MaterialTable, test: TensileTest | None) -> None:
        self._key, self._long_term = key, table.moduli == "long-term"
        self.formulas: list[tuple[str, Scalar]] = []
        self._plasticity: Plasticity | None = None
        self._hardening: Hardening | None = None
        if (table.model == "j2") != (table.yield_stress is not None):
            raise InputError(f"{key}: model = 'j2' and 'yield_stress' go together.")
        if table.prony and table.model == "j2":
            raise InputError(f"{key}: 'j2' takes no 'prony'. Let 'yield_stress' depend on 'rate'.")
        if table.prony and not table.moduli:
            raise InputError(
                f"{key}: 'prony' needs 'moduli', which says whether the elastic constants are "
                "'instantaneous' or 'long-term'. Abaqus takes them as long-term by default."
            )
        if table.moduli and table.prony is None:
            raise InputError(f"{key}: 'moduli' goes with 'prony'.")
        for number, term in enumerate(table.prony or ()):
            for name in ("g", "k", "tau"):
                label = f"prony[{number}].{name}"
                formula = parse_key(f"{key}.{label}", getattr(term, name), TILE_VARIABLES)
                self.formulas.append((label, formula))
        if isinstance(given := table.yield_stress, HardeningFile | list):
            self._hardening = Hardening(f"{key}.yield_stress", given, table.strict is not False)
            self._plasticity = Plasticity(self._hardening.table)
        elif test:
            self._plasticity = Plasticity(test.table)
        elif isinstance(given, str | float):
            self._plasticity = self._from_formula(given)

    def _from_formula(self, given: str | float) -> Plasticity:
        """What varies by tile becomes the law's constants, so that all tiles share one law."""
        formula = parse_key(f"{self._key}.yield_stress", given, ("ep", "rate", *TILE_VARIABLES))
        inputs = tile_inputs(formula)
        self.formulas = [("yield_stress", value) for value in inputs]
        constants = {value: symbol(f"c{i}") for i, value in enumerate(inputs, 2)}
        return Plasticity(substitute([formula], constants)[0], len(inputs))

    def added(self, elastic: Material, values: Sequence[float]) -> Material:
        """An elastic material made inelastic, for the values of the formulas."""
        if self._hardening:
            mu, lam = elastic.constants
            self._hardening.check(mu * (3 * lam + 2 * mu) / (lam + mu))
        if self._plasticity:
            law = varied(elastic.law, memory=self._plasticity)
            material = Material(law, (*elastic.constants, *values), elastic.density)
            self._check_yield(material)
            return material
        return self._relaxing(elastic, values) if values else elastic

    def _check_yield(self, material: Material) -> None:
        stresses = yield_stress(material, CHECKED_STRAINS, 0 * CHECKED_STRAINS)
        if not np.isfinite(stresses).all():
            raise InputError(
                f"{self._key}.yield_stress: the formula is not finite at ep = "
                f"{CHECKED_STRAINS[~np.isfinite(stresses)][0]:.3g} and rate = 0. Write the "
                "logarithm of a rate as log(max(rate / reference, 1))."
            )
        if stresses[0] <= 0:
            raise InputError(
                f"{self._key}.yield_stress: expected a positive value at first yield, not "
                f"{stresses[0]:g}."
            )

    def _relaxing(self, elastic: Material, values: Sequence[float]) -> Material:
        key, (g, k, tau) = f"{self._key}.prony", np.reshape(values, (-1, 3)).T
        if tau.min() <= 0:
            raise InputError(f"{key}: expected positive times tau, not {tau.min():g}.")
        for name, shares in (("g", g), ("k", k)):
            if shares.min() < 0:
                raise InputError(
                    f"{key}: a share {name} cannot be negative, as {shares.min():g} is."
                )
            if shares.sum() > 1 - 1e-12:
                raise InputError(
                    f"{key}: the shares {name} sum to {shares.sum():g}, which leaves no long-term "
                    "stiffness. They are shares of the instantaneous modulus, and must sum to less "
                    "than 1."
                )
        law, constants = elastic.law, elastic.constants
        if self._long_term:
            law = varied(law, function=rescaled(law.function), count=law.count + 2)
            constants += (float(1 / (1 - g.sum())), float(1 / (1 - k.sum())))
        solid = Material(varied(law, dim=3, plane_stress=False), constants, 1.0)
        eigenvalues = np.linalg.eigvalsh(solid.strain_moduli)
        mu, K = float(solid.moduli[0, 1, 0, 1]), float(np.einsum("iijj", solid.moduli) / 9)
        if not np.allclose(eigenvalues, sorted([3 * K] + [2 * mu] * 5), rtol=1e-6, atol=0):
            raise InputError(f"{key}: relaxation needs an isotropic energy.")
        law = varied(law, memory=Relaxation(len(tau), bool(k.any())))
        return Material(law, (*constants, mu, K, *values), elastic.density)
