import numpy as np
import pytest
from equilibria import METAL, RUBBER, UNIT, beam, block, clamp, holes, solve
from scipy.optimize import brentq
from scipy.special import ellipk
from support import SOFT, field, vme_command, write_case

import vme_fenicsx as vme

slow = pytest.mark.slow
# Of the cantilever: the stress E I / (A L²), and that of Euler's load.
BENDING = 0.01**2 / 12
EULER = np.pi**2 / 4 * BENDING
FINE = {"cell.elements": [6, 1]}


def pulled(dim, tip, material=UNIT, elements=2, **tables):
    """Two unit tiles on rollers at xmin, with a condition on xmax."""
    boundary = [{"on": "xmin", "displacement": {"x": 0}}, {"on": "xmax", **tip}]
    output = {"frames": 0, "probes": {"end": "xmax"}}
    case = block([1] * dim, elements, [2, 1, 1][:dim], material, boundary=boundary, output=output)
    return case | tables


def test_the_elastica_has_its_exact_tip():
    summary = solve("static", beam({"traction": {"y": f"{2 * BENDING} * t"}}), FINE).summary
    final = summary["final"]
    assert [final["tip.ux"], final["tip.uy"]] == pytest.approx([-0.16064, 0.49346], rel=2e-4)
    assert final["xmin.fy"] == pytest.approx(-0.02 * BENDING) and summary["critical"] == []


@pytest.mark.parametrize("step", [5.0, pytest.param(0.013, marks=slow)])
def test_a_column_buckles_at_eulers_load_and_follows_the_elastica(step):
    # With the tip turned by 60 degrees, P / P_Euler = (2K / π)², and the deflection is 2k / K.
    K = ellipk(0.25)
    time = {"end": (2 * K / np.pi) ** 2, "step": step}
    result = solve("static", beam({"traction": {"x": f"-{EULER} * t"}}, time=time), FINE)
    assert result.summary["critical"] == pytest.approx([1], rel=2e-4)
    assert abs(result.probes["tip.uy"][-1]) == pytest.approx(1 / K, rel=1e-3)
    shape = result.mode(0)
    exact = 1 - np.cos(np.pi / 2 * shape.points[:, 0])
    assert np.abs(shape["mode"][:, 1]) == pytest.approx(exact, abs=2e-3)


@slow
def test_a_square_column_buckles_although_two_modes_are_equal():
    tip = {"on": "xmax", "traction": {"x": f"-{4 * EULER} * t"}}
    case = block([0.25, 0.02, 0.02], [6, 1, 1], [4, 1, 1], boundary=[clamp(3), tip])
    result = solve("static", case, {"time.end": 1.1517, "output.probes.tip": "xmax"})
    assert result.summary["critical"][0] == pytest.approx(1, rel=3e-3)
    final = result.summary["final"]
    assert np.hypot(final["tip.uy"], final["tip.uz"]) == pytest.approx(0.5932, rel=1e-2)


@slow
def test_one_long_increment_keeps_an_imperfect_column_on_the_side_it_leans_to():
    tip = {"traction": {"x": f"-{EULER} * t", "y": "1e-8 * t"}}
    result = solve("static", beam(tip, time={"end": 1.1517, "step": 5}), FINE)
    assert result.probes["tip.uy"][-1] == pytest.approx(0.5932, rel=5e-3)
    assert result.summary["critical"] == []


def test_a_bar_that_softens_snaps_at_its_peak_stress_to_the_next_stable_branch():
    # P = e - 3 e² + 2.5 e³ has a maximum and a minimum. Under a rising force the strain jumps.
    e = "(J - 1)"
    energy = f"{e}**2 / 2 - {e}**3 + 0.625 * {e}**4 + 0.01 * (I1 - J**2 - 2 + (J - 1)**2 * 0)"
    material = {"model": "formula", "energy": energy, "density": 1}
    case = pulled(1, {"traction": {"x": "0.12 * t"}}, material, elements=1)
    stress = np.polynomial.Polynomial([0, 1, -3, 2.5])
    peak = stress.deriv().roots()[0]
    result = solve("static", case)
    assert result.summary["critical"] == pytest.approx([stress(peak) / 0.12], rel=1e-3)
    assert result.probes["end.ux"][-1] / 2 == pytest.approx(brentq(stress - 0.12, 0.6, 2))
    landed = brentq(stress - stress(peak), 0.6, 2)
    released = 2 * (stress(peak) * (landed - peak) - stress.integ(lbnd=peak)(landed))
    assert result.summary["released_energy"] == pytest.approx(released, rel=0.02)


@slow
def test_an_arch_snaps_through_at_the_same_load_whatever_the_increments():
    ends = {"on": "xmax", "displacement": {"x": "-0.01 * min(t, 1)", "y": 0}}
    load = {"on": "ymax", "traction": {"y": "1e-6 * min(t, 1) - 2e-4 * max(t - 1, 0)"}}
    case = block([0.1, 0.02], [3, 1], [10, 1], boundary=[clamp(2), ends, load], time={"end": 2})
    case["output"]["probes"] = {"middle": [0.5, 0.01]}
    long, short = (solve("static", case, {"time.step": step}) for step in (2, 0.07))
    assert long.summary["critical"] == pytest.approx(short.summary["critical"], rel=1e-4)
    assert long.summary["final"] == pytest.approx(short.summary["final"], rel=1e-6)
    assert long.probes["middle.uy"].max() > 0.05 > -0.05 > long.probes["middle.uy"][-1]


@pytest.mark.parametrize("dim", [1, 2, pytest.param(3, marks=slow)])
def test_a_bar_on_rollers_has_its_exact_stress_and_stays_centred(dim):
    # With nu = 0 this energy gives P = (λ - 1/λ) / 2. Nothing holds the bar sideways.
    result = solve("static", pulled(dim, {"velocity": {"x": "2 * t"}}), {"output.frames": 4})
    stretch = 1 + result.reactions["t"] ** 2 / 2
    assert result.reactions["xmax.fx"] == pytest.approx((stretch - 1 / stretch) / 2, abs=1e-9)
    assert list(result.times) == [0, 0.25, 0.5, 0.75, 1]
    assert np.abs(result.frame(-1)["displacement"][:, 1:]).max() < 1e-9
    assert result.energy["external"][-1] == pytest.approx(result.energy["strain"][-1], rel=1e-3)
    assert len(result.summary["free_motions"]) == [0, 1, 3][dim - 1]


def test_gauges_read_the_stress_at_each_increment():
    case = pulled(2, {"traction": {"x": "0.1 * t"}})
    table = solve("static", case, {"output.gauges.middle": [0.7, 0.4]}).table("gauges")
    stress = next(values for name, values in table.items() if name.endswith("sxx"))
    assert stress == pytest.approx(0.1 * table["t"]) and len(stress) == 21


def test_linear_tiles_under_a_steady_load_and_gravity():
    case = pulled(2, {"traction": {"x": 0.1}}, UNIT | {"model": "linear-elastic"})
    result = solve("static", case, {"domain.tiles": [8, 2], "body.acceleration.x": "0.01 * t"})
    t = result.probes["t"]
    assert result.probes["end.ux"] == pytest.approx(0.8 + 0.01 * t * 8**2 / 2)
    assert result.reactions["xmin.fx"] == pytest.approx(-0.2 - 0.16 * t)


@slow
def test_a_plastic_bar_hardens_unloads_elastically_and_yields_again():
    tip = {"displacement": {"x": "0.02 * min(t, 2 - t)"}}
    result = solve("static", pulled(3, tip, METAL, 1, time={"end": 2}), {"cell.degree": 1})
    t, force = result.reactions["t"], result.reactions["xmax.fx"]
    flow = (1000 * np.log(1.01) - 1) / 1020  # The logarithmic strain is ep + (1 + 20 ep) / E.
    peak = (1 + 20 * flow) / 1.01
    assert np.interp([1, 1.1], t, force) == pytest.approx([peak, peak - 0.98], abs=5e-3)
    back = (1000 * flow - 1 - 20 * flow) / 1020
    assert force[-1] == pytest.approx(-(1 + 20 * (flow + back)), rel=5e-3)
    total = flow + back
    assert result.energy["plastic"][-1] == pytest.approx(2 * (total + 10 * total**2), rel=0.01)


@slow
def test_a_thick_cylinder_of_rubber_has_its_exact_pressure(tmp_path):
    (tmp_path / "ring.geo").write_text(
        'SetFactory("OpenCASCADE"); Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0};'
        "Point(3) = {2, 0, 0}; Point(4) = {0, 2, 0}; Point(5) = {0, 1, 0}; Line(1) = {2, 3};"
        "Circle(2) = {3, 1, 4}; Line(3) = {4, 5}; Circle(4) = {5, 1, 2}; Curve Loop(1) = {1:4};"
        'Plane Surface(1) = {1}; Physical Surface("a") = {1}; Physical Curve("bore") = {4};'
        "Mesh.MeshSizeMax = 0.15; Mesh.ElementOrder = 2;\n"
    )
    rollers = [{"on": f"{axis}min", "displacement": {axis: 0}} for axis in "xy"]
    case = block([1, 1], 1, [1, 1], RUBBER | {"lam": 1e4}) | {
        "cell": {"mesh": tmp_path / "ring.geo"}
    }
    case["boundary"] = [*rollers, {"on": "bore", "pressure": "0.42823 * t"}]
    summary = solve("static", case, {"output.probes.bore": [1, 0]}).summary
    assert summary["final"]["bore.ux"] == pytest.approx(0.5, rel=2e-3)
    assert summary["final"]["bore.fx"] == pytest.approx(1.5 * 0.42823, rel=2e-3)
    assert not any("flutter" in warning for warning in summary["warnings"])


@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=slow)])
def test_a_pressure_acts_on_the_deformed_area(dim):
    result = solve("static", pulled(dim, {"pressure": "0.02 * t"}, SOFT), {"output.frames": 1})
    assert result.frame(-1)["cauchy_stress"][:, 0] == pytest.approx(-0.02)
    assert any("flutter" in warning for warning in result.summary["warnings"])


@slow
def test_a_follower_load_does_not_buckle_a_cantilever():
    result = solve("static", beam({"pressure": f"{EULER} * t"}, time={"end": 3}))
    assert result.summary["critical"] == [] and abs(result.probes["tip.uy"][-1]) < 1e-9


def test_a_load_that_jumps_is_no_loss_of_stability():
    result = solve("static", pulled(1, {"traction": {"x": "0.75 * (t > 0.33)"}}))
    assert result.summary["critical"] == [] and result.probes["end.ux"][-1] == pytest.approx(2)


def test_a_load_past_the_limit_fails_there_and_keeps_the_results(tmp_path):
    # St Venant-Kirchhoff's stress in compression is at most E / √27.
    case = pulled(1, {"traction": {"x": "-t"}}, UNIT | {"model": "st-venant-kirchhoff"})
    with pytest.raises(vme.SimulationError, match=r"past the limit.* t = 0\.192"):
        solve("static", case, out=tmp_path, pictures=False)
    summary = vme.Result(tmp_path).summary
    assert summary["status"] == "failed"
    assert summary["critical"] == pytest.approx([27**-0.5], rel=1e-3)


def test_it_stops_where_surfaces_touch(tmp_path):
    # Two blocks, an empty tile apart, on a back that is squeezed with them.
    case = block([1, 1], 1, [3, 2], tile_cells=[{"cell": "empty", "tiles": {"x": 1, "y": 1}}])
    tilt = [
        {"on": "ymax", "where": w, "displacement": {"x": f"{s} * t"}}
        for w, s in (("x < 1", 1), ("x > 2", -1))
    ]
    case["boundary"] = [clamp(2, "ymin"), *tilt]
    with pytest.raises(vme.SimulationError, match=r"touch at t = 0\.[45].*vme crush"):
        solve("static", case, {"time.end": 0.7}, tmp_path, pictures=False)
    assert 0.45 < vme.Result(tmp_path).summary["time"] < 0.52


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"boundary.0": None}, "no supports"),
        ({"boundary.1.traction": {"y": "t"}}, "free to slide along y"),
        ({"time": {"end": 1, "step": 1e-9}}, "increments choose themselves"),
        ({"boundary.0.until": 0.5}, "cannot release a support"),
        ({"rigid": [{"name": "wall", "on": "xmax", "friction": 0.1}]}, "vme crush"),
        ({"boundary.1": {"on": "xmax", "striker": {"mass": 1, "velocity": 1}}}, "strikers"),
    ],
)
def test_bad_cases_are_refused_and_leave_no_folder(tmp_path, keys, message):
    with pytest.raises(vme.InputError, match=message):
        solve("static", pulled(2, {"traction": {"x": "t"}}), keys, tmp_path / "out")
    assert not any(tmp_path.iterdir())


@slow
@pytest.mark.parametrize("ranks", [2, 3])
def test_buckling_holes_give_the_same_on_several_ranks(tmp_path, ranks):
    top = {"on": "ymax", "displacement": {"x": 0, "y": "-4 * t"}}
    case = holes(0.3, domain={"tiles": [4, 4]}, boundary=[clamp(2, "ymin"), top])
    case |= {"time": {"end": 0.06, "step": 0.03}, "output": {"frames": 1}}
    serial, out = solve("static", case), tmp_path / "out"
    done = vme_command("static", write_case(tmp_path / "c.toml", case), "--out", out, ranks=ranks)
    assert done.returncode == 0, done.stderr
    result = vme.Result(out)
    assert result.summary["critical"] == pytest.approx(serial.summary["critical"], rel=1e-6)
    assert len(serial.summary["critical"]) == 1 and (out / "static.png").exists()
    assert field(result) == pytest.approx(field(serial), abs=1e-7)


@pytest.mark.parametrize(
    ("material", "keys"),
    [
        (SOFT, {}),
        pytest.param(RUBBER, {"imperfection.amplitude": 0.01}, marks=slow),
        pytest.param(METAL | {"E": 10.0, "yield_stress": "0.02 + ep"}, {}, marks=slow),
        pytest.param(
            SOFT | {"prony": [{"g": 0.5, "k": 0.3, "tau": 0.2}], "moduli": "long-term"},
            {},
            marks=slow,
        ),
        pytest.param(
            SOFT, {"sheet": [{"on": "ymax", "thickness": 0.3, "region": "a"}]}, marks=slow
        ),
    ],
)
def test_a_preloaded_body_stays_at_rest(material, keys):
    loads = [clamp(2), {"on": "xmax", "displacement": {"x": 0.2}}, {"on": "ymin", "pressure": 0.01}]
    case = block([1, 1], 4, [3, 2], material, boundary=loads, time={"end": 2})
    case |= {"initial": {"preload": True}, "body": {"acceleration": {"y": -0.003}}}
    result = solve("run", case, keys)
    assert result.energy["kinetic"].max() < 1e-12 * result.energy["strain"][0]
    assert result.summary["warnings"] == []


def test_a_bar_that_is_preloaded_by_more_than_an_element_can_be_resumed(tmp_path):
    case = pulled(1, {"displacement": {"x": -0.4}}, elements=20, time={"end": 0.5})
    case["output"] |= {"frames": 1}
    case["initial"] = {"preload": True, "velocity": {"x": "1e-3 * sin(pi * x)"}}
    whole = vme.run(case, quiet=True)
    with pytest.raises(vme.RunStopped):
        vme.run(case, tmp_path, wall_time=0, quiet=True)
    resumed = vme.run(case, tmp_path, resume=True, quiet=True)
    assert field(resumed) == pytest.approx(field(whole), abs=1e-12)
    assert resumed.summary["min_J"] == pytest.approx(whole.summary["min_J"])


def test_a_preloaded_bar_rings_when_its_load_ends_and_takes_an_initial_field():
    case = pulled(1, {"traction": {"x": 1e-4}, "until": 1.0}, elements=20, time={"end": 5})
    probes = solve("run", case, {"initial.preload": True}).probes
    assert np.interp([0.9, 3, 5], probes["t"], probes["end.ux"]) == pytest.approx(
        [2e-4, 0, -2e-4], abs=3e-6
    )
    keys = {"initial": {"preload": True, "displacement": {"x": "1e-4 * x"}}}
    assert solve("run", case, keys).probes["end.ux"][0] == pytest.approx(4e-4, rel=1e-3)
    with pytest.raises(vme.InputError, match=r"preload: method\.name = 'coarse'"):
        solve("run", case, keys | {"method.name": "coarse"})
