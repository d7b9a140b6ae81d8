"""Flow curves: the right columns are taken, and a curve that is something else is refused."""

import numpy as np
import pytest

import vme_fenicsx as vme
from vme_fenicsx.case.materials import MaterialTable
from vme_fenicsx.discretise.materials import Recipe

E = 200e3
STEEL = {"model": "j2", "E": E, "nu": 0.3, "density": 7.8e-9}
STRAIN, STRESS = np.array([0, 0.02, 0.05, 0.1, 0.2]), np.array([300.0, 380, 450, 520, 600])
TOTAL, TIME = STRAIN + STRESS / E, 1000 * STRAIN


def written(folder, columns, above=""):
    rows = [",".join(map(str, row)) for row in zip(*columns.values(), strict=True)]
    (folder / "flow.csv").write_text("\n".join([above, ",".join(columns), *rows]))
    return folder / "flow.csv"


def curve(yield_stress, **more):
    table = MaterialTable.model_validate(STEEL | {"yield_stress": yield_stress} | more)
    (material,) = Recipe("steel", table, 1, False).at({"x": np.zeros(1)})
    hardening = material.law.memory.hardening
    return list(hardening.strains), list(hardening.stresses)


@pytest.mark.parametrize(
    ("columns", "above"),
    [
        ({"Plastic strain": STRAIN, "True stress (MPa)": STRESS, "Time (s)": TIME}, ""),
        ({"Time (s)": TIME, "Stress": STRESS, "PEEQ": STRAIN, "Plastic strain rate": TIME}, ""),
        ({"True stress (MPa)": STRESS, "Plastic strain": STRAIN}, ""),
        ({"True plastic strain (mm/mm)": STRAIN, "True stress": STRESS}, ""),
        ({"sigma": STRESS, "x": STRAIN}, ""),
        ({"True strain": TOTAL, "Plastic strain": STRAIN, "True stress (MPa)": STRESS}, ""),
        ({"Strain (%)": TIME, "Eng. stress": TIME, "eps_p": STRAIN, "True stress": STRESS}, ""),
        ({"Strain": STRAIN, "Stress": STRESS}, "# Yield is at an offset strain of 0.2 %."),
    ],
)
def test_the_titles_choose_the_columns(tmp_path, columns, above):
    assert curve(written(tmp_path, columns, above)) == (STRAIN.tolist(), STRESS.tolist())


def test_over_names_the_strain_where_no_title_does(tmp_path):
    given = {"file": written(tmp_path, {"t": TIME, "a": STRAIN, "b": STRESS}), "column": "b"}
    with pytest.raises(vme.InputError, match=r"any of the columns 't', 'a'\. Name one with 'over'"):
        curve(given)
    assert curve(given | {"over": "a"})[0] == STRAIN.tolist()


@pytest.mark.parametrize(
    ("columns", "above", "words"),
    [
        ({"Time (s)": TIME, "Stress": STRESS}, "", "holds no plastic strain"),
        ({"Plastic strain": STRAIN, "Force (N)": STRESS}, "", "holds no stress"),
        ({"Engineering strain": STRAIN, "Stress": STRESS}, "", "engineering values"),
        ({"Plastic strain": STRAIN, "Nominal stress": STRESS}, "", "engineering values"),
        ({"Total strain": STRAIN, "Stress": STRESS}, "", "plastic strain alone"),
        ({"Strain": TOTAL, "Stress": STRESS}, "", "Subtract the elastic strain"),
        ({"Plastic strain [percent]": 10 * STRAIN, "Stress": STRESS}, "", "as fractions"),
        ({"Plastic strain (µm/m)": STRAIN, "Stress": STRESS}, "", "as fractions"),
        ({"-": 10 * STRAIN, "MPa": STRESS}, "# Strains are in %", "as fractions"),
        ({"(%)": 10 * STRAIN, "(MPa)": STRESS}, "Plastic strain,Stress", "as fractions"),
        ({"Strain": 100 * STRAIN, "Stress": STRESS}, "", "seem to be in per cent"),
        *(({"ep": STRAIN, "s": k * STRESS}, "", "different units") for k in (1e-6, 1e-3, 1e3, 1e6)),
    ],
)
def test_another_quantity_or_unit_is_refused(tmp_path, columns, above, words):
    with pytest.raises(vme.InputError, match=words):
        curve(written(tmp_path, columns, above))


@pytest.mark.parametrize(("preload", "slope"), [(2, 1), (100, 0.9), (5, 0.3)])
@pytest.mark.parametrize("count", [2, 200])
def test_a_machines_curve_from_a_preload_is_refused_unless_it_is_meant(preload, slope, count):
    elastic = np.linspace(preload, 300, count)
    stress = np.r_[elastic + np.random.default_rng(0).normal(0, 0.5, count), STRESS[1:]]
    strain = np.r_[(elastic - preload) / (slope * E), TOTAL[1:] + 0.01]
    rows = np.column_stack([strain, stress]).tolist()
    with pytest.raises(vme.InputError, match=r"total strain.*ln\(1 \+ e\)"):
        curve(rows)
    assert curve(rows, strict=False)[1] == stress.tolist()


@pytest.mark.parametrize("exponent", [0.1, 0.2, 0.3, 0.5])
@pytest.mark.parametrize("first", [1e-6, 1e-4, 5e-4, 1e-3])
def test_a_flow_curve_may_begin_more_steeply_than_the_elastic_line(exponent, first):
    strain = np.r_[0, np.geomspace(first, 1, 30)]
    stress = 300 + 500 * strain**exponent
    assert curve(np.column_stack([strain, stress]).tolist())[1] == stress.tolist()
