"""The back end that fills the lanes with elements, against the one that fills them with tiles."""

import lattices
import numpy as np
import pytest
from support import SOFT, error, field, strip, vme_command, write_case, write_grid

import vme_fenicsx as vme
from vme_fenicsx.engine.kernels import element_lanes, native

METAL = SOFT | {"model": "j2", "yield_stress": "0.03 + 0.3 * ep"}
VISCOUS = SOFT | {"prony": [{"g": 0.3, "tau": 1.0}], "moduli": "instantaneous"}
SLOW = pytest.mark.slow


@pytest.mark.parametrize(
    ("element_type", "changes"),
    [
        ("triangle", {}),
        pytest.param(
            "quadrilateral", {"materials.soft": METAL, "imperfection.amplitude": 5e-3}, marks=SLOW
        ),
        pytest.param(
            "triangle", {"materials.soft": VISCOUS, "method.mass_scaling": 2.0}, marks=SLOW
        ),
        pytest.param("triangle", {"materials.soft": METAL, "cell.plane": "stress"}, marks=SLOW),
        pytest.param(
            "tetrahedron", {"cell.degree": 1, "body.acceleration": {"z": 0.01}}, marks=SLOW
        ),
        pytest.param("hexahedron", {"cell.degree": 1, "imperfection.amplitude": 5e-3}, marks=SLOW),
        pytest.param("hexahedron", {"cell.degree": 1, "materials.soft": METAL}, marks=SLOW),
        pytest.param("interval", {"tile_materials": [{"tiles": {"x": 0}, "E": 2.0}]}, marks=SLOW),
    ],
)
def test_both_kinds_of_lanes_give_the_same_run(tmp_path, run, monkeypatch, element_type, changes):
    dim = {"interval": 1, "tetrahedron": 3, "hexahedron": 3}.get(element_type, 2)
    case = strip(tmp_path, element_type, [2, 1, 1][:dim], n=5, warp=0.1)
    case["rigid"] = [{"name": "wall", "on": "xmax", "gap": 1e-3}]
    case["boundary"].pop()
    by_tiles = run(case, changes)
    monkeypatch.setattr(element_lanes, "suits", lambda *_, **__: True)
    by_elements = run(case, changes)
    assert (by_tiles.summary["lanes"], by_elements.summary["lanes"]) == (native.lane_count(), 1)
    assert by_elements.summary["steps"] == by_tiles.summary["steps"]
    for name in ("displacement", "cauchy_stress"):
        assert error(field(by_elements, name), field(by_tiles, name)) < 1e-9
    energies = [np.array(list(result.energy.values())[1:]) for result in (by_elements, by_tiles)]
    assert error(*energies) < 1e-9


@SLOW
def test_walls_touch_alike_with_both_kinds_of_lanes(tmp_path, monkeypatch):
    changes = {"domain.tiles": [1, 1], "crush.strain": 0.5, "output.frames": 0}
    by_tiles = lattices.crush("re-entrant", 30.0, tmp_path / "tiles", changes)
    monkeypatch.setattr(element_lanes, "suits", lambda *_, **__: True)
    by_elements = lattices.crush("re-entrant", 30.0, tmp_path / "elements", changes)
    assert by_tiles.summary["lanes"] > by_elements.summary["lanes"]
    assert error(by_elements.table("crush")["stress"], by_tiles.table("crush")["stress"]) < 1e-4


@SLOW
def test_a_large_tile_resumes_where_another_count_of_ranks_changes_the_lanes(tmp_path, run):
    case = strip(tmp_path, "quadrilateral", [3, 1], degree=1) | {"time": {"end": 2.0}}
    case["cell"]["mesh"] = write_grid(tmp_path / "fine.msh", "quadrilateral", 32)
    case["materials"]["soft"] = METAL
    path, out = write_case(tmp_path / "case.toml", case), tmp_path / "out"
    done = vme_command("run", path, "--out", out, "--set", "time.end=1.5", ranks=3)
    assert done.returncode == 0, done.stderr
    assert vme.Result(out).summary["lanes"] == (1 if native.lane_count() >= 4 else 2)
    resumed, whole = vme.run(path, out, resume=True, quiet=True), run(case)
    assert error(field(resumed, "plastic_strain"), field(whole, "plastic_strain")) < 1e-8
