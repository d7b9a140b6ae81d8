"""A job that release 0.1.0 stopped must go on with the tables and the mesh as it read them."""

import h5py
import numpy as np
import pytest
from support import SOFT, bar

import vme_fenicsx as vme
from vme_fenicsx.case.upgrade import upgraded, with_chosen
from vme_fenicsx.discretise.origin import dump


def as_formerly(tables):
    case = vme.load_case(tables)
    return with_chosen(case, upgraded({"case": dump(case), "command": "static"})["chosen"])


def test_voxels_keep_their_former_axes_and_are_cubes(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["layers"] = np.broadcast_to([1, 2], (2, 2, 2))
        file["layers"].attrs["element_size_um"] = [1, 2, 3]
    materials = {"1": SOFT | {"E": 1.0, "nu": 0.0}, "2": SOFT | {"E": 4.0, "nu": 0.0}}
    tables = {"cell": {"mesh": tmp_path / "a.h5"}, "materials": materials}
    for case, moduli in ((vme.load_case(tables), [1.6, 2.5]), (as_formerly(tables), [2.5, 1.6])):
        assert np.diag(vme.homogenize(case)["stiffness"])[[0, 2]] == pytest.approx(moduli)


def test_a_step_file_keeps_the_first_unit_that_it_defines(tmp_path):
    (tmp_path / "a.step").write_text("SI_UNIT($,.METRE.); SI_UNIT(.CENTI., .METRE.);")
    assert as_formerly(bar() | {"cell": {"mesh": tmp_path / "a.step"}}).cell.unit == "cm"


def test_tables_keep_their_former_columns_unless_the_case_names_them(tmp_path):
    (tmp_path / "a.csv").write_text("Plastic strain,Stress,Time\n0,0.01,0\n0.1,0.02,20\n")
    given = {"file": tmp_path / "a.csv", "column": "Stress"}
    signal = given | {"signal": "table", "over": "Plastic strain"}
    tables = bar() | {"boundary": [{"on": "xmin", "traction": {"x": signal}}]}
    tables["materials"]["b"] = SOFT | {"model": "j2", "yield_stress": given}
    case = as_formerly(tables)
    assert (case.materials["b"].yield_stress.over, case.materials["b"].strict) == ("Time", False)
    assert case.boundary[0].traction.x.over == "Plastic strain"
