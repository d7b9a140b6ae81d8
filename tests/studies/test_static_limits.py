"""Where equilibrium must stop: at a touch between cells, and where a linear material turns far."""

import json
import re

import pytest
from equilibria import UNIT, beam, block, clamp, solve
from support import vme_command, write_case

import vme_fenicsx as vme

LINEAR = UNIT | {"model": "linear-elastic"}
# E I for the thickness of `beam`. A tip load of twice this turns the tip by 1 in linear theory.
BENDING = 0.01**2 / 12


def fork(upper):
    """Two arms, 1 apart. The upper one's tip is pushed down by 2 t, so they meet at t = 0.5."""
    case = block([1, 1], 1, [8, 3 if upper == "cell" else 2], output={"frames": 1})
    case["materials"]["b"] = UNIT
    case["tile_cells"] = [{"cell": "empty", "tiles": {"x": [1, -1], "y": 1}}]
    if upper == "cell":
        other = case["cell"] | {"layers": [{"region": "b", "fraction": 1}], "elements": 2}
        case["cells"] = {"other": other}
        case["tile_cells"].append({"cell": "other", "tiles": {"y": 2}})
    else:
        case["sheet"] = [{"on": "ymax", "thickness": 0.4, "region": "b"}]
    push = {"on": "xmax", "where": "y > 2", "displacement": {"y": "-2 * t"}}
    return case | {"boundary": [clamp(2, "ymin"), push]}


def time_in(message):
    return float(re.search(r"t = ([\d.]+\d)", str(message))[1])


@pytest.mark.parametrize("upper", ["cell", "sheet"])
def test_it_stops_where_two_different_cells_touch(upper):
    with pytest.raises(vme.SimulationError, match="Surfaces touch") as caught:
        solve("static", fork(upper))
    assert time_in(caught.value) == pytest.approx(0.5, abs=0.005)
    passed = solve("static", fork(upper), {"contact.self": False})
    assert any("passed through" in warning for warning in passed.summary["warnings"])


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [2, 3])
def test_several_ranks_see_the_same_crossing_of_two_cells(tmp_path, ranks):
    case = fork("cell") | {"contact": {"self": False}}
    path, out = write_case(tmp_path / "case.toml", case), tmp_path / "out"
    assert vme_command("static", path, "--out", out, ranks=ranks).returncode == 0
    warnings = json.loads((out / "summary.json").read_text())["warnings"]
    assert warnings == solve("static", case).summary["warnings"] != []


def test_a_preload_stops_where_two_different_cells_touch():
    changes = {"initial.preload": True, "boundary.1.displacement.y": -1.5}
    with pytest.raises(vme.SimulationError, match=r"Surfaces touch under initial\.preload"):
        solve("modes", fork("sheet"), changes)


def test_a_glued_sheet_that_bends_does_not_touch_its_core():
    case = {
        "cell": {"shape": "honeycomb", "wall_elements": 2},
        "domain": {"tiles": [3, 1]},
        "sheet": [{"on": ["ymin", "ymax"], "thickness": 0.03, "region": "skin"}],
        "materials": {"solid": UNIT, "skin": UNIT},
        "boundary": [clamp(2), {"on": "xmax", "displacement": {"y": "0.3 * t"}}],
        "time": {"end": 1.0, "step": 0.25},
        "output": {"frames": 0},
    }
    assert solve("static", case).summary["time"] == 1


def test_a_linear_cantilever_stops_at_a_large_rotation(tmp_path):
    case = beam({"traction": {"y": f"{2 * BENDING} * t"}}, material=LINEAR)
    with pytest.raises(vme.SimulationError, match=r"'linear-elastic'.*'st-venant-kirchhoff'"):
        solve("static", case, out=tmp_path, pictures=False)
    summary = vme.Result(tmp_path).summary
    assert summary["status"] == "failed" and 0.15 <= summary["time"] <= 0.2
    small = solve("static", case, {"time.end": 0.15}).summary
    assert small["final"]["tip.uy"] == pytest.approx(0.1, rel=2e-3) and not small["warnings"]


@pytest.mark.parametrize("command", ["static", "modes", "run"])
def test_a_load_that_turns_a_linear_beam_far_at_the_start_stops_any_command(command):
    case = beam({"traction": {"y": 2 * BENDING}}, material=LINEAR, time={"end": 1e-3})
    with pytest.raises(vme.SimulationError, match="has turned by 1 radians"):
        solve(command, case, {"initial.preload": True})


def test_a_linear_body_that_spins_stops_and_one_that_may_turn_goes_on():
    spin = {"velocity": {"x": "-0.05 * (y - 0.5)", "y": "0.05 * (x - 1)"}}
    case = block([1, 1], 1, [2, 1], LINEAR, initial=spin, time={"end": 20.0})
    with pytest.raises(vme.SimulationError, match="st-venant-kirchhoff") as caught:
        solve("run", case)
    assert 4 <= time_in(caught.value) < 5
    assert solve("run", case, {"materials.a.model": "st-venant-kirchhoff"}).summary["time"] == 20


def test_a_large_shear_of_a_linear_block_only_warns():
    boundary = [clamp(2, "ymin"), {"on": "ymax", "displacement": {"x": "0.6 * t", "y": 0}}]
    case = block([1, 1], 1, [1, 1], LINEAR, boundary=boundary)
    summary = solve("static", case, {"domain.periodic": ["x"]}).summary
    assert summary["final"]["ymax.fx"] == pytest.approx(0.3)
    assert any("turned by up to 0.3 radians" in warning for warning in summary["warnings"])
