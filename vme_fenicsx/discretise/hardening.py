"""A table of yield stresses, and the checks that it is one of true stress over plastic strain."""

import hashlib
import itertools
import re
from collections.abc import Iterator

import numpy as np

from vme_fenicsx.arrays import Floats
from vme_fenicsx.case.materials import HardeningFile, MaterialTable, TensileFile
from vme_fenicsx.case.schema import Case
from vme_fenicsx.discretise.constants import CONSTANTS, check_names, elastic_constants
from vme_fenicsx.discretise.tensile import USUAL_POISSON, TensileTest, tensile_test
from vme_fenicsx.errors import InputError
from vme_fenicsx.expressions.table_coupon import Coupon, read_coupon
from vme_fenicsx.expressions.table_file import Curve, Quantity, read_table
from vme_fenicsx.model.inelastic import HardeningTable

_NOMINAL = r"engineering|nominal|(?<![a-z])(eng|nom)(?![a-z])|technisch"
_TOTAL = r"^(?!.*(plast|inelast)).*(total|elastic|gesamt)"
_NO_STRAIN = r"rate|work|energy|dissip|modulus|stress"
_STRAIN = Quantity(
    "plastic strain",
    (
        rf"^(?!.*({_NO_STRAIN}|{_NOMINAL}))(.*(plast|inelast|peeq)|(e|eps|epsilon|ε)[\s_]?pl?\b)",
        rf"^(?!.*({_NO_STRAIN})).*strain",
    ),
)
_STRESS = Quantity(
    "stress", (rf"^(?!.*({_NOMINAL})).*(stress|spannung|contrainte|sigma|σ)", "stress")
)
_OTHER_QUANTITY = (
    r"^(?!.*(strain|stress))"
    r".*(?<![a-z])(time|zeit|temp|displacement|extension|stroke|position|force|load)"
)
_SMALL_UNIT = (
    r"%|‰|per[\s_]?(cent|mil)|pct|prozent|(micro|milli)[\s-]?strain"
    r"|(?<![a-z])(mm/m|[µμu](m/m|ε|e|strain))\b"
)
# In a note, "strain in %" gives the unit, but "a strain of 0.2 %" does not.
_NOTE_OF_UNIT = rf"strain[^\d.,;]{{,30}}({_SMALL_UNIT})"
_CONVERT = (
    "Give a tensile test as { test = ... }, or begin at the first yield, with plastic strain = "
    "true strain - true stress / E. For an engineering strain e and stress s, the true ones are "
    "ln(1 + e) and s (1 + e)."
)
# No test reaches this plastic strain, though one last row may extend a curve beyond it.
_LARGEST_STRAIN = 5.0
# Stress over Young's modulus. Soft metals yield at 1e-4 and polymers at 0.05; units differ by 1000.
_LEAST_STRESS, _MOST_STRESS = 2e-5, 0.2
# Rows that are typed beside E may put yield out of reach on purpose.
_MOST_TYPED_STRESS = 10.0


def _read(given: HardeningFile) -> Curve:
    return read_table(given.file, given.column, given.over, _STRAIN, _STRESS)


def material_tables(case: Case) -> dict[str, MaterialTable]:
    """Those of `[materials]` and `[[tile_materials]]`, by key."""
    tables = {f"materials.{name}": table for name, table in case.materials.items()}
    return tables | {f"tile_materials[{i}]": table for i, table in enumerate(case.tile_materials)}


def refuse_viscoplasticity(case: Case, setting: str | None) -> None:
    """Refuse a material that both yields and relaxes, if words name what rules that out."""
    for key, table in material_tables(case).items():
        base = case.materials.values() if key.startswith("tile") else ()
        plastic = table.model == "j2" or (not table.model and any(b.model == "j2" for b in base))
        if setting and plastic and table.prony:
            raise InputError(
                f"{key}: {setting} cannot take a material with both 'j2' and 'prony'. Leave one "
                "out, or use vme run or vme crush with the vector kernel and no preload."
            )


def table_digests(case: Case) -> dict[str, str]:
    """A fingerprint of each hardening file, as read, by key."""

    def digest(*columns: Floats) -> str:
        return hashlib.sha256(np.column_stack(columns).data).hexdigest()[:16]

    found = {}
    for key, table in material_tables(case).items():
        if isinstance(given := table.yield_stress, HardeningFile):
            found[f"{key}.yield_stress.file"] = digest((curve := _read(given)).times, curve.values)
        elif isinstance(given, TensileFile):
            coupon = read_test(key, given)
            found[f"{key}.yield_stress.test"] = digest(coupon.strain.round(12), coupon.stress)
    return found


def read_test(key: str, given: TensileFile) -> Coupon:
    """The record that a material's `yield_stress` names."""
    try:
        return read_coupon(given.test, given.over, given.column, given.kind, given.scale)
    except InputError as error:
        raise InputError(f"{key}.yield_stress: {error}") from None


def tested(key: str, table: MaterialTable) -> TensileTest | None:
    """The tensile test of a material, if it has one. Formulas for E and ν do not count."""
    if not isinstance(table.yield_stress, TensileFile):
        return None
    given = {name: getattr(table, name) for name in table.given(*CONSTANTS)}
    E, nu = None, table.nu if isinstance(table.nu, float) else USUAL_POISSON
    if given.keys() != {"nu"} and all(isinstance(value, float) for value in given.values()):
        check_names(key, "j2", given)
        mu, lam = elastic_constants(key, "j2", {name: [value] for name, value in given.items()})
        E, nu = mu * (3 * lam + 2 * mu) / (lam + mu), lam / (2 * lam + 2 * mu)
    if table.moduli == "long-term":  # The test is stiffer than that, by an unknown factor.
        E = None
    record = read_test(key, table.yield_stress)
    try:
        test = tensile_test(record, E, nu)
        _check_rows(f"{record.path}", test.table)
    except InputError as error:
        raise InputError(f"{key}.yield_stress: {error}") from None
    return test


def tensile_tests(case: Case) -> dict[str, TensileTest]:
    """Those of a case's materials, by key."""
    tables = material_tables(case)
    return {key: test for key, table in tables.items() if (test := tested(key, table))}


class Hardening:
    """The checked rows of a list or a file.

    Args:
        strict: Whether to refuse a curve that seems to be of other quantities or in other units.
    """

    def __init__(self, key: str, given: HardeningFile | list[list[float]], strict: bool) -> None:
        self._key, self._strict, self._typed = key, strict, isinstance(given, list)
        if isinstance(given, HardeningFile):
            try:
                curve = _read(given)
            except InputError as error:
                raise InputError(f"{key}: {error}") from None
            self._key = f"{key}: {given.file}"
            self._refuse(_title_faults(curve))
            given = np.column_stack([curve.times, curve.values]).tolist()
        self.table = HardeningTable(*zip(*given, strict=True))
        _check_rows(self._key, self.table)

    def check(self, E: float) -> None:
        """Refuse a curve that cannot belong to a solid with Young's modulus E."""
        most = _MOST_TYPED_STRESS if self._typed else _MOST_STRESS
        strains, stresses = np.array([self.table.strains, self.table.stresses])
        self._refuse(_number_faults(strains, stresses, E, most))

    def _refuse(self, faults: Iterator[str]) -> None:
        if self._strict and (fault := next(faults, None)):
            raise InputError(
                f"{self._key}: {fault} If the curve is right as it is, set strict = false in its "
                "material."
            )


def _check_rows(key: str, table: HardeningTable) -> None:
    strains, stresses = table.strains, table.stresses
    for number, (before, strain) in enumerate(itertools.pairwise(strains), 2):
        if strain <= before:
            raise InputError(
                f"{key}: the plastic strains must rise, but row {number} has {strain:g} after "
                f"{before:g}. Sort the rows, and keep one for each strain."
            )
    if strains[0] != 0:
        remedy = "Subtract the elastic strain, stress / E, from a total strain."
        if stresses[0] == 0:
            remedy = "Abaqus lists the stress first: swap the columns."
        raise InputError(
            f"{key}: the first row must give the yield stress at a plastic strain of 0, not "
            f"{strains[0]:g}. Each row is the plastic strain and then the true stress. {remedy}"
        )
    if stresses[0] <= 0 or min(stresses) < 0:
        raise InputError(
            f"{key}: expected positive stresses, not {min(stresses):g}. The table starts at the "
            f"first yield, and leaves out the elastic part of the total strain. {_CONVERT}"
        )


def _title_faults(curve: Curve) -> Iterator[str]:
    """What the file's own words say against the curve."""
    strain, stress = curve.titles
    for title, quantity, key in ((strain, _STRAIN, "over"), (stress, _STRESS, "column")):
        if re.search(_OTHER_QUANTITY, title, re.I):
            yield (
                f"the column '{title}' holds no {quantity.name}. Name the column that does with "
                f"'{key}'."
            )
    for words in curve.titles if strain else curve.notes[-1:]:
        if re.search(_NOMINAL, words, re.I):
            yield f"'{words:.80}' says that these are engineering values, not true ones. {_CONVERT}"
    if re.search(_TOTAL, strain, re.I):
        yield f"the column '{strain}' does not hold the plastic strain alone. {_CONVERT}"
    said = [strain] if re.search(_SMALL_UNIT, strain, re.I) else []
    if not re.search(r"[(\[](-|1|(mm|m|in)/\2)[)\]]", strain):
        said += [note for note in curve.notes if re.search(_NOTE_OF_UNIT, note, re.I)]
    if said:
        yield (
            f"'{said[0]:.80}' says that the strains are in per cent or a smaller unit. Give the "
            "plastic strains as fractions."
        )


def _number_faults(strains: Floats, stresses: Floats, E: float, most: float) -> Iterator[str]:
    """What the numbers say against the curve."""
    if not (stresses.max() > _LEAST_STRESS * E and stresses[0] < most * E):
        yield (
            f"the first yield stress, {stresses[0]:g}, is {stresses[0] / E:.2g} times E = {E:g}, "
            "so the two seem to be in different units, such as MPa and Pa. Give both in one unit."
        )
    if slope := _elastic_slope(strains, stresses, E):
        yield (
            f"the curve begins with a slope of {slope:.4g}, and E is {E:g}, so it is of total "
            f"strain, not plastic strain, and would yield at {stresses[0]:g}. {_CONVERT}"
        )
    if (strains >= _LARGEST_STRAIN).sum() > 1:
        yield (
            f"the plastic strains reach {strains[-1]:g}, so they seem to be in per cent. Give them "
            "as fractions."
        )


def _elastic_slope(strains: Floats, stresses: Floats, E: float) -> float | None:
    """The slope of the elastic line with which a curve begins, if it has one.

    A flow curve may begin as steeply, but does not keep that slope while its stress doubles. A
    machine's own compliance lowers the slope, so less will do if the curve begins near zero.
    """
    first, top = stresses[0], stresses.max()
    least = 0.1 if first < 0.05 * top else 0.6
    for step in np.maximum(first / 2, top * np.array([0, 0.05, 0.1, 0.2])):
        levels = first + step * np.arange(3)
        if levels[-1] <= top:
            reached = np.r_[0, np.interp(levels[1:], np.maximum.accumulate(stresses), strains)]
            slopes = step / np.diff(reached)
            if ((least * E < slopes) & (slopes < 1.4 * E)).all():
                return float(slopes[-1])
    return None
