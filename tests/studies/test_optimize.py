"""`vme optimize`, against known optima."""

import json

import numpy as np
import pytest
from scipy import ndimage
from support import ROOT, vme_command, write_case

import vme_fenicsx as vme
from vme_fenicsx.case.examples import write_example

SOFT = {"model": "neo-hookean", "E": 1.0, "nu": 0.0, "density": 1.0}
HARD = SOFT | {"E": 8.0, "density": 2.0}
LAYERS = [{"region": "a", "fraction": 0.5}, {"region": "b", "fraction": 0.5}]
STACK = {
    "cell": {"shape": "laminate", "size": 1.0, "layers": LAYERS, "elements": 20},
    "materials": {"a": SOFT, "b": HARD},
    "bands": {"count": 2, "points": 3},
}
# The impedances are 1 and 4.
QUARTER_WAVE = 4 / np.pi * np.arcsin(3 / 5)
LIGHT = {
    "command": "homogenize",
    "maximize": "constants.E_x",
    "constraints": ["density <= 0.5"],
    "vary": {"cell.thickness": [0.02, 0.3]},
}
COMB = {"cell": {"shape": "honeycomb"}, "materials": {"solid": SOFT}, "design": LIGHT}
PRESSED = {
    "cell": {"shape": "square", "thickness": 0.3},
    "materials": {"solid": SOFT},
    "domain": {"tiles": [1, 1]},
    "boundary": [
        {"on": "ymin", "displacement": {"x": 0, "y": 0}},
        {"on": "ymax", "name": "top", "displacement": {"x": 0, "y": "-0.05 * t"}},
    ],
    "output": {"frames": 1, "probes": {"top": "ymax"}},
    "time": {"end": 1, "step": 0.25},
}


def optimize(tables, out=None, changes=None, **options):
    return vme.optimize(vme.load_case(tables, changes), out, quiet=True, pictures=False, **options)


def test_the_command_writes_a_case_that_has_the_reported_objective(tmp_path):
    write_case(tmp_path / "comb.toml", COMB)
    done = vme_command("optimize", "comb.toml", "--out", "out", ranks=2, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    design = json.loads((tmp_path / "out/summary.json").read_text())["design"]
    best = vme.homogenize(tmp_path / "out/best.toml")
    assert best["constants"]["E_x"] == pytest.approx(design["objective"], rel=1e-9)
    assert 0.4999 < best["density"] <= 0.5 and design["method"] == "SLSQP"
    assert len(vme.Result(tmp_path / "out").table("history")["objective"]) == design["evaluations"]
    assert (tmp_path / "out/design.png").stat().st_size > 10_000
    assert optimize(COMB).summary["design"]["values"] == pytest.approx(design["values"])


def test_a_constraint_is_met_on_a_mesh_that_is_made_anew():
    hole = {
        "cell": {"shape": "hole", "mesh_size": 0.15},
        "design.vary": {"cell.radius": [0.1, 0.48]},
    }
    found = optimize(COMB | {"materials": {"matrix": SOFT}}, changes=hole).summary["design"]
    assert found["numbers"]["density"] <= 0.5
    assert found["values"]["cell.radius"] == pytest.approx(np.sqrt(0.5 / np.pi), rel=1e-3)


@pytest.mark.parametrize(
    "free",
    [{"vary": {"cell.layers.0.fraction": [0.05, 0.95]}}, {"topology": ["b", "a"], "grid": 120}],
)
def test_the_widest_gap_is_that_of_the_quarter_wave_stack(free):
    found = optimize(STACK | {"design": {"command": "bands", "maximize": "gap(1)", **free}})
    assert found.summary["design"]["objective"] == pytest.approx(QUARTER_WAVE, rel=2e-3)


@pytest.mark.slow
def test_topology_nears_the_bound_of_hashin_and_shtrikman(tmp_path):
    found = vme.optimize(write_example("stiffest-cell", tmp_path)[0], tmp_path / "out", quiet=True)
    best = vme.homogenize(tmp_path / "out/best.toml")
    assert best["constants"]["bulk"] == pytest.approx(found.summary["design"]["objective"])
    assert 0.97 * 0.1852 < best["constants"]["bulk"] < 0.1852 and best["density"] <= 0.5


@pytest.mark.slow
def test_silicon_with_voids_gets_a_gap_of_over_60_percent(tmp_path):
    found = vme.optimize(write_example("gap-topology", tmp_path)[0], tmp_path / "out", quiet=True)
    low, high = vme.bands(tmp_path / "out/best.toml", quiet=True).summary["gaps"][0]
    assert found.summary["design"]["objective"] == pytest.approx(2 * (high - low) / (high + low))
    assert found.summary["design"]["objective"] > 0.6 and not found.summary["warnings"]


def test_a_topology_ends_black_and_white_keeps_its_feature_and_resumes(tmp_path):
    design = LIGHT | {"vary": {}, "topology": ["solid", "void"], "grid": 24, "feature": 0.125}
    design |= {"constraints": "volume_fractions.solid <= 0.6", "evaluations": 60}
    case = COMB | {"cell": {"shape": "square"}, "design": design, "output": {"error_limit": 0.1}}
    with pytest.raises(vme.RunStopped):
        optimize(case, tmp_path, wall_time=0)
    found = optimize(case, tmp_path, resume=True).summary["design"]
    layout = np.load(tmp_path / "best_cell.npy")
    assert set(np.unique(layout)) == {0, 1} and 0.5 < layout.mean() <= 0.6
    assert (ndimage.grey_opening(layout, 3, mode="wrap") == layout).all()
    assert 0.4 < found["objective"] < 0.6  # A laminate would have 0.6, but must be held together.


@pytest.mark.parametrize(
    "titles",
    [
        None,
        *(
            pytest.param(own, marks=pytest.mark.slow)
            for own in [("displacement", "force"), ("top.uy", "top.fy")]
        ),
    ],
)
def test_a_static_curve_is_matched(titles):
    wanted = vme.static(vme.load_case(PRESSED, {"cell.thickness": 0.22}), quiet=True)
    curve = wanted.probes["top.uy"], wanted.reactions["top.fy"]
    target = {"file": dict(zip(titles, curve, strict=True))} if titles else curve
    design = {"command": "static", "target": target, "vary": {"cell.thickness": [0.15, 0.4]}}
    found = optimize(PRESSED | {"design": design | {"evaluations": 12}}).summary["design"]
    assert found["objective"] < 0.03
    assert found["values"]["cell.thickness"] == pytest.approx(0.22, rel=0.03)


def test_a_crush_is_searched_without_gradients():
    design = {"command": "crush", "minimize": "crush.peak_stress", "evaluations": 9}
    design["vary"] = {"materials.a.E": [1.0, 4.0]}
    bar = STACK | {
        "domain": {"tiles": 1},
        "crush": {"speed": 0.02, "strain": 0.1},
        "design": design,
    }
    result = optimize(bar, changes={"materials.a.E": 3.0, "cell.elements": 4})
    found, table = result.summary["design"], result.table("history")
    assert found["method"] == "differential evolution" and found["evaluations"] <= 9
    assert found["values"]["materials.a.E"] == table["materials.a.E"].min() < 1.7


def test_failed_cases_are_survived_and_a_resumed_search_repeats_nothing(tmp_path):
    wide = {"design.vary": {"cell.thickness": [0.02, 1.2]}, "design.evaluations": 8}
    whole = optimize(COMB, changes=wide)
    assert "failed" in whole.table("history")["status"]
    assert (
        "designs failed" in whole.summary["warnings"][0]
        and whole.summary["design"]["evaluations"] <= 8
    )
    for _ in range(3):
        with pytest.raises(vme.RunStopped):
            optimize(COMB, tmp_path, wide, wall_time=0, resume=True)
    assert optimize(COMB, tmp_path, wide, resume=True).summary["design"] == whole.summary["design"]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"design.maximize": "constants.Ex"}, "Did you mean 'constants.E_x'"),
        ({"design.maximize": "open('x').read()"}, "design.maximize"),
        ({"design.maximize": None}, "expected 'maximize' or 'minimize'"),
        ({"design.constraints": "density"}, "expected a comparison"),
        ({"design.vary": {"cell.thickness": [0.2, 0.2]}}, "are empty"),
        ({"design.vary": {"cell.thikness": [0.1, 0.2]}}, "Did you mean 'thickness'"),
        ({"design.vary": None, "design.topology": ["steel", "void"]}, "materials.steel"),
        ({"design": None}, "design: expected"),
    ],
)
def test_bad_designs_are_refused_before_anything_is_written(changes, words, tmp_path):
    with pytest.raises(vme.InputError, match=words):
        optimize(COMB, tmp_path / "out", changes)
    assert not (tmp_path / "out").exists()


def test_constraints_that_no_design_meets_are_named(tmp_path):
    with pytest.raises(vme.SimulationError, match=r"No design.*'density <= 0\.01', with density ="):
        optimize(COMB, tmp_path, {"design.constraints": "density <= 0.01"})
    assert not (tmp_path / "best.toml").exists()


def test_a_file_of_the_user_is_not_replaced(tmp_path):
    (tmp_path / "history.csv").write_text("mine")
    with pytest.raises(vme.InputError, match=r"history\.csv exists"):
        optimize(COMB, tmp_path)
    assert (tmp_path / "history.csv").read_text() == "mine"


def test_the_tutorial_gives_what_it_says():
    names = {}
    for cell in json.loads((ROOT / "demos/design.ipynb").read_text())["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), names)
    assert names["power"] == pytest.approx(3, rel=0.05)
    assert names["values"]["cell.angle"] == pytest.approx(30, abs=0.5)
    assert names["half_way"] == pytest.approx(0.03, abs=0.005)


def test_an_input_is_not_replaced_even_with_overwrite(tmp_path):
    np.save(start := tmp_path / "best_cell.npy", np.ones((8, 8)))
    design = {"design.vary": None, "design.topology": ["solid", "void"], "design.shares": start}
    with pytest.raises(vme.InputError, match="is read by the case"):
        optimize(COMB, tmp_path, design, overwrite=True)
    assert start.exists()


def test_ranks_share_the_wave_vectors_of_a_topology(tmp_path):
    design = {"command": "bands", "maximize": "gap(1)", "topology": ["b", "a"], "grid": 60}
    write_case(tmp_path / "stack.toml", STACK | {"design": design | {"evaluations": 20}})
    done = vme_command("optimize", "stack.toml", "--out", "out", ranks=3, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    found = vme.Result(tmp_path / "out").summary["design"]
    assert found["objective"] == pytest.approx(QUARTER_WAVE, rel=5e-3)


def test_the_best_case_keeps_what_its_command_leaves_out(tmp_path):
    brittle = {"materials.solid.fracture": {"stress": 0.1, "energy": 1.0}}
    optimize(COMB, tmp_path, brittle)
    assert vme.load_case(tmp_path / "best.toml").materials["solid"].fracture
