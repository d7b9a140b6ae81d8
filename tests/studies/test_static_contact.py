"""`vme static` against rigid bodies that are fixed or driven."""

import numpy as np
import pytest
from answers import round_body
from manifold3d import Manifold
from support import SOFT, error, vme_command, write_case
from surfaces import box, write_stl

import vme_fenicsx as vme
from vme_fenicsx.geometry.closed_surfaces import ellipsoid, from_manifold

LINEAR = SOFT | {"model": "linear-elastic"}
FLOOR = {"name": "floor", "on": "ymin"}
BONDED = [{"on": "ymin", "displacement": {"x": 0, "y": 0}}]


def block(tiles, elements=2, **more):
    layers = [{"region": "solid", "fraction": 1.0}]
    cell = {"shape": "laminate", "size": [1.0] * len(tiles), "layers": layers, "elements": elements}
    case = {"cell": cell, "domain": {"tiles": tiles}, "materials": {"solid": LINEAR}}
    return case | {"time": {"end": 1.0, "step": 0.25}, "output": {"frames": 1}} | more


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_loose_block_between_plates_is_in_uniaxial_stress_and_comes_free(dim):
    axis = "xyz"[dim - 1]
    plate = {"name": "plate", "on": f"{axis}max", "gap": 0.001}
    plate["displacement"] = {axis: "-0.004 * min(t, 2 - t)"}
    case = block([1] * dim, rigid=[plate, {"name": "floor", "on": f"{axis}min", "gap": 0.001}])
    result = vme.static(case | {"time": {"end": 2.0}, "output": {"frames": 2}}, quiet=True)
    t, modulus = result.reactions["t"], [0.7 / 0.52, 1 / 0.91, 1.0][dim - 1]
    exact = modulus * np.maximum(0.004 * np.minimum(t, 2 - t) - 0.002, 0)
    assert error(result.reactions[f"floor.f{axis}"], exact) < 1e-3
    assert error(result.reactions[f"plate.f{axis}"], -exact) < 1e-3
    assert result.probes[f"plate.u{axis}"].min() == pytest.approx(-0.004)
    assert result.summary["critical"] == [] and "rigid" not in result.summary["ignored"]


def test_a_cylinder_on_a_plane_is_that_of_hertz(tmp_path):
    (tmp_path / "disc.geo").write_text(round_body(2, 0.004, 0.06))
    case = block([1, 1], cell={"mesh": tmp_path / "disc.geo"}, rigid=[FLOOR])
    load = {"on": "ymax", "traction": {"y": "-0.001 * t"}}
    case["boundary"] = [{"on": "xmin", "displacement": {"x": 0}}, load]
    result = vme.static(case, quiet=True)
    frame = result.frame(-1)
    touching = frame.points[:, 1] + frame["displacement"][:, 1] < 1e-9
    lowest = np.argmin(np.linalg.norm(frame.cell_centers().points, axis=1))
    assert frame.points[touching, 0].max() == pytest.approx(0.04814, abs=0.002)
    assert -frame["cauchy_stress"][lowest, 4] == pytest.approx(0.02645, rel=0.01)
    assert result.reactions["floor.fy"][-1] == pytest.approx(0.001, rel=1e-6)


def test_a_thin_ring_without_supports_closes_between_plates():
    turn = {"x": "(0.98 + x) * cos(2*pi * y)", "y": "(0.98 + x) * sin(2*pi * y)"}
    case = block([1, 8], [1, 8], materials={"solid": LINEAR | {"nu": 0.0}})
    case["cell"]["size"], case["domain"] = [0.04, 0.125], case["domain"] | {"map": turn}
    case["domain"]["periodic"] = ["y"]
    top = {"name": "top", "centre": [0, 1.02], "axis": [0, -1], "velocity": {"y": -0.004}}
    floor = {"name": "floor", "centre": [0, -1.02], "axis": "y"}
    result = vme.static(
        case | {"rigid": [r | {"shape": "plane"} for r in (top, floor)]}, quiet=True
    )
    assert result.reactions["floor.fy"][-1] == pytest.approx(
        0.004 * 0.04**3 / 12 / 0.1488, rel=0.01
    )


def test_a_loose_beam_on_rollers_bends_as_timoshenko_says():
    rollers = {"left": [2.0, -1.0], "right": [32.0, -1.0], "punch": [17.0, 2.0]}
    bodies = [
        {"name": n, "shape": "sphere", "radius": 1.0, "centre": c} for n, c in rollers.items()
    ]
    bodies[2]["displacement"] = {"y": "-0.3 * t"}
    rubber = {"solid": SOFT | {"nu": 0.0}}
    result = vme.static(block([34, 1], rigid=bodies, materials=rubber), quiet=True)
    force = 0.3 / (30**3 / 4 + 30 * 0.6)
    assert result.reactions["punch.fy"][-1] == pytest.approx(-force, rel=0.005)
    assert result.reactions["left.fy"][-1] == pytest.approx(force / 2, rel=0.005)
    assert result.summary["critical"] == []


def indented(punch, **more):
    punch = {"name": "punch", "centre": [1.45, 3.0], "displacement": {"y": "-0.1 * t"}} | punch
    return block([3, 2], 4, materials={"solid": SOFT}, boundary=BONDED, rigid=[punch]) | more


def test_a_round_punch_is_the_same_as_a_mesh_and_in_a_slow_run(tmp_path):
    sphere, path = {"shape": "sphere", "radius": 1.0}, tmp_path / "ball.stl"
    mesh = {"shape": "mesh", "mesh": write_stl(path, ellipsoid([1.0] * 3, 200))}
    forces = [
        vme.static(indented(body), quiet=True).reactions["punch.fy"][-1] for body in (sphere, mesh)
    ]
    ramp = {"displacement": {"y": {"signal": "ramp", "duration": 15.0, "amplitude": -0.1}}}
    slow = indented(sphere | ramp, time={"end": 40.0}, body={"damping": 1.0})
    assert forces[1] == pytest.approx(forces[0], rel=2e-3)
    assert vme.run(slow, quiet=True).reactions["punch.fy"][-1] == pytest.approx(forces[0], rel=0.02)


@pytest.mark.slow
def test_a_loose_pad_stays_under_a_rod_unless_that_would_push_it_aside():
    rod = {"name": "rod", "shape": "sphere", "radius": 1.5, "displacement": {"y": "-0.25 * t"}}
    case = block([4, 2], cell={"shape": "hole", "radius": 0.4, "wall_elements": 1})
    case["materials"] = {"matrix": SOFT}
    result = vme.static(case | {"rigid": [FLOOR, rod | {"centre": [2.0, 3.5]}]}, quiet=True)
    assert not result.summary["critical"] and result.summary["time"] == 1
    assert error(result.reactions["rod.fy"], -result.reactions["floor.fy"]) < 1e-3
    with pytest.raises(vme.InputError, match="free to slide or turn between rigid bodies"):
        vme.static(case | {"rigid": [FLOOR, rod | {"centre": [1.3, 3.5]}]}, quiet=True)


def test_a_turning_plate_presses_like_the_plane_that_it_becomes(tmp_path):
    mesh = {"shape": "mesh", "mesh": write_stl(tmp_path / "a.stl", box([0, 0, 0], [8, 2, 1]))}
    turning = vme.static(indented(mesh | {"spin": "0.1 * t", "displacement": {}}), quiet=True)
    normal = np.array([np.sin(0.05), -np.cos(0.05)])
    centre = np.array([1.45, 3.1]) + normal
    plane = {"shape": "plane", "centre": centre.tolist(), "axis": normal.tolist()}
    driven = vme.static(indented(plane), quiet=True)
    for name in ("punch.fx", "punch.fy"):
        assert turning.reactions[name][-1] == pytest.approx(driven.reactions[name][-1], rel=1e-6)
    assert turning.probes["punch.qz"][-1] == pytest.approx(np.sin(0.025))


def test_a_corner_lodges_in_a_notch(tmp_path):
    """The block's corner is pushed as if it were held, since the notch holds it both ways."""
    cube = Manifold.cube
    notch = cube((2, 2, 1)).translate((2.5, 1.5, 0)) - cube((2, 2, 3)).translate((1, 0, -1))
    body = {"name": "punch", "shape": "mesh", "displacement": {"x": "-0.01 * t", "y": "-0.01 * t"}}
    body["mesh"] = write_stl(tmp_path / "notch.stl", from_manifold(notch))
    result = vme.static(block([3, 2], boundary=BONDED, rigid=[body]), quiet=True)
    frame = result.frame(-1)
    corner = np.argmax(frame.points.sum(axis=1))
    assert frame["displacement"][corner, :2].max() < -0.00999
    assert result.reactions["punch.fx"][-1] == pytest.approx(-result.reactions["ymin.fx"][-1])


@pytest.mark.slow
def test_a_plastic_lattice_keeps_its_dent_on_any_ranks_and_when_resumed(tmp_path):
    metal = SOFT | {"model": "j2", "yield_stress": "0.003 + 0.05 * ep"}
    ball = {"shape": "sphere", "radius": 1.0, "displacement": {"y": "-0.05 * min(t, 2 - t)"}}
    case = indented(
        ball, cell={"shape": "hole", "radius": 0.3, "mesh_size": 0.25}, materials={"matrix": metal}
    )
    case |= {"time": {"end": 2.0}, "output": {"frames": 2, "probes": {"dent": [1.45, 2.0]}}}
    whole = vme.static(path := write_case(tmp_path / "case.toml", case), quiet=True)
    assert whole.reactions["punch.fy"][-1] == 0 and whole.probes["dent.uy"][-1] < -0.02
    with pytest.raises(vme.RunStopped):
        vme.static(path, tmp_path / "out", wall_time=0.5, quiet=True)
    done = vme_command("static", path, "--out", "out", "--resume", ranks=2, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    resumed = vme.Result(tmp_path / "out")
    assert resumed.probes["dent.uy"][-1] == pytest.approx(whole.probes["dent.uy"][-1], rel=1e-4)


@pytest.mark.parametrize(
    ("body", "more", "words"),
    [
        ({"mass": 1.0}, {}, r"rigid\[0\].mass: vme static has only fixed and driven"),
        ({"friction": 0.2}, {}, r"rigid\[0\].friction"),
        ({}, {"contact": {"friction": 0.2}}, "contact.friction"),
        ({"gap": 0.1}, {"body": {"acceleration": {"y": -0.01}}}, "touch it from the start"),
    ],
)
def test_what_has_no_equilibrium_or_needs_a_run_is_refused(body, more, words):
    with pytest.raises(vme.InputError, match=words):
        vme.static(block([1, 1], rigid=[FLOOR | body], **more), quiet=True)
