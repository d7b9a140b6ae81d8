"""A material's plasticity or relaxation, from its table."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from vme_fenicsx.build.material_checks import CHECKED_STRAINS
from vme_fenicsx.case.materials import HardeningFile, MaterialTable
from vme_fenicsx.discretise.hardening import Hardening
from vme_fenicsx.discretise.tensile import TensileTest
from vme_fenicsx.errors import InputError
from vme_fenicsx.expressions.formula import parse_key
from vme_fenicsx.expressions.symbolic import ZERO, Scalar, substitute, symbol, symbols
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
        width = Plasticity(ZERO, terms=len(table.prony or ())).size(cell.dim)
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
        if table.compression_ratio is not None and table.model != "j2":
            raise InputError(f"{key}: 'compression_ratio' goes with model = 'j2'.")
        if table.prony and not table.moduli:
            raise InputError(
                f"{key}: 'prony' needs 'moduli', which says whether the elastic constants are "
                "'instantaneous' or 'long-term'. Abaqus takes them as long-term by default."
            )
        if table.moduli and table.prony is None:
            raise InputError(f"{key}: 'moduli' goes with 'prony'.")
        if isinstance(given := table.yield_stress, HardeningFile | list):
            self._hardening = Hardening(f"{key}.yield_stress", given, table.strict is not False)
            self._plasticity = Plasticity(self._hardening.table)
        elif test:
            self._plasticity = Plasticity(test.table)
        elif isinstance(given, str | float):
            self._plasticity = self._from_formula(given)
        cone, terms = table.compression_ratio not in (None, 1), table.prony or []
        others = {"compression_ratio": table.compression_ratio or 0.0} if cone else {}
        for number, term in enumerate(terms):
            others |= {f"prony[{number}].{name}": value for name, value in term}
        for label, value in others.items():
            self.formulas.append((label, parse_key(f"{key}.{label}", value, TILE_VARIABLES)))
        if self._plasticity:
            count = len(self.formulas)
            self._plasticity = replace(self._plasticity, count=count, cone=cone, terms=len(terms))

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
            return self._yielding(elastic, self._plasticity, values)
        return self._relaxing(elastic, values) if values else elastic

    def _yielding(self, elastic: Material, law: Plasticity, values: Sequence[float]) -> Material:
        (mu, lam), first = elastic.constants, len(values) - 3 * law.terms
        if law.cone and (ratio := values[first - 1]) < 1:
            raise InputError(
                f"{self._key}.compression_ratio: expected 1 or more, not {ratio:g}. It is the "
                "yield stress in compression over that in tension."
            )
        if law.terms:
            g, k = self._shares(values[first:])
            if self._long_term:
                mu, K = mu / (1 - g), (lam + 2 * mu / 3) / (1 - k)
                lam = K - 2 * mu / 3
        material = Material(varied(elastic.law, memory=law), (mu, lam, *values), elastic.density)
        self._check_yield(material)
        return material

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

    def _shares(self, values: Sequence[float]) -> tuple[float, float]:
        """The shares of the shear and the bulk modulus that a sound Prony series relaxes."""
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
        return float(g.sum()), float(k.sum())

    def _relaxing(self, elastic: Material, values: Sequence[float]) -> Material:
        law, constants, (g, k) = elastic.law, elastic.constants, self._shares(values)
        if self._long_term:
            law = varied(law, function=rescaled(law.function), count=law.count + 2)
            constants += (1 / (1 - g), 1 / (1 - k))
        solid = Material(varied(law, dim=3, plane_stress=False), constants, 1.0)
        eigenvalues = np.linalg.eigvalsh(solid.strain_moduli)
        mu, K = float(solid.moduli[0, 1, 0, 1]), float(np.einsum("iijj", solid.moduli) / 9)
        if not np.allclose(eigenvalues, sorted([3 * K] + [2 * mu] * 5), rtol=1e-6, atol=0):
            raise InputError(f"{self._key}.prony: relaxation needs an isotropic energy.")
        law = varied(law, memory=Relaxation(len(values) // 3, k > 0))
        return Material(law, (*constants, mu, K, *values), elastic.density)
