"""Lattices that `domain.fill` keeps inside a closed surface."""

import numpy as np
import pytest
from support import SOFT, error, vme_command, write_case, write_square
from surfaces import box, write_stl

import vme_fenicsx as vme
from vme_fenicsx.errors import InputError
from vme_fenicsx.geometry.closed_surfaces import ellipsoid


def ball(tmp_path, cell, tiles, radius, region="solid", **more):
    """A ball, or in 2D a disc, a little off the middle of the tiles."""
    surface = ellipsoid([radius] * 3, 96).moved(tiles[0] / 2 + 0.013)
    return {
        "cell": cell,
        "domain": {"tiles": tiles, "fill": write_stl(tmp_path / "ball.stl", surface)},
        "materials": {region: SOFT},
        "time": {"end": 0.01},
        "output": {"frames": 1},
    } | more


def laminate(dim, elements, degree=2):
    layers = [{"region": "solid", "fraction": 1.0}]
    cell = {"shape": "laminate", "size": [1.0] * dim, "layers": layers, "elements": elements}
    return cell | {"degree": degree}


def share_of_struts(radius):
    """Of the ball, the share within 0.075 of the diagonals of the tiles, by sampling."""
    x = np.random.default_rng(0).uniform(-radius, radius, (2_000_000, 3))
    x = np.abs((x[np.linalg.norm(x, axis=1) < radius] + 4.013) % 1 - 0.5)
    return np.mean((x**2).sum(axis=1) - x.sum(axis=1) ** 2 / 3 < 0.075**2)


@pytest.mark.parametrize("struts", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_filled_sphere_has_its_mass_and_falls_as_a_whole(struts, tmp_path):
    cell = {"shape": "body-centred", "radius": 0.075, "strut_elements": 3}
    cell, density = (cell, share_of_struts(3.7)) if struts else (laminate(3, 1, 1), 1.0)
    case = ball(tmp_path, cell, [8] * 3, 3.7, body={"acceleration": {"z": -1.0}})
    result = vme.run(case, quiet=True)
    mass, frame = density * 4 / 3 * np.pi * 3.7**3, result.frame(-1).remove_unused_points()
    assert result.energy["kinetic"][-1] == pytest.approx(mass * 0.01**2 / 2, rel=0.01)
    assert result.summary["fill"]["mass"] == pytest.approx(mass, rel=0.01)
    assert error(frame["velocity"][:, 2], -0.01) < 1e-9
    assert np.linalg.norm(frame.cell_centers().points - 4.013, axis=1).max() < 3.9


def pair(tmp_path, **more):
    """A block of 2.5 by 1.5 tiles as a fill, and the same elements as tiles of their own."""
    surface = write_stl(tmp_path / "block.stl", box([0, 0, 0], [2.5, 1.5, 1]))
    shared = {"materials": {"solid": SOFT | {"nu": 0.49}}, "output": {"frames": 1}} | more
    plain = {"cell": laminate(2, 1) | {"size": [0.5, 0.5]}, "domain": {"tiles": [5, 3]}}
    cut = {"cell": laminate(2, 2), "domain": {"tiles": [4, 2], "fill": surface}}
    return plain | shared, cut | shared


HELD = {"on": "xmin", "displacement": {"x": 0, "y": 0}}


@pytest.mark.parametrize("command", ["run", "static"])
def test_cut_tiles_behave_as_their_elements_do_alone(command, tmp_path):
    plain, cut = pair(tmp_path, time={"end": 4.0, "step": 0.01 if command == "run" else 1.0})
    load, pull = {"name": "top", "pressure": "0.001 * t"}, {"name": "end", "velocity": {"x": 0.01}}
    plain["boundary"] = [HELD, load | {"on": "ymax"}, pull | {"on": "xmax"}]
    load, pull = load | {"where": "y > 1.49"}, pull | {"where": "x > 2.49"}
    cut["boundary"] = [HELD, load | {"on": "fill"}, pull | {"on": "fill"}]
    plain["output"]["probes"] = {"corner": [2.5, 1.5], "side": "ymin"}
    first, second = (getattr(vme, command)(case, quiet=True) for case in (plain, cut))
    for name in ("corner.uy", "side.uy"):
        assert error(second.probes[name], first.probes[name]) < 1e-7
    assert error(second.reactions["end.fx"], first.reactions["end.fx"]) < 1e-7
    assert second.frame(-1).n_cells == 15


def test_cut_tiles_vibrate_as_their_elements_do_alone(tmp_path):
    results = [vme.modes(c, quiet=True) for c in pair(tmp_path, modes={"count": 6})]
    first, second = (result.summary["frequencies"] for result in results)
    assert error(second, first) < 1e-6 and results[1].mode(4).n_cells == 15


def test_a_rigid_body_meets_the_cut(tmp_path):
    wall = {"name": "wall", "shape": "plane", "centre": [2.51, 0.0], "axis": [-1.0, 0.0]}
    more = {"rigid": [wall], "initial": {"velocity": {"x": 0.02}}, "time": {"end": 12.0}}
    first, second = (vme.run(case, quiet=True) for case in pair(tmp_path, **more))
    impulses = [np.trapezoid(r.reactions["wall.fx"], r.reactions["t"]) for r in (first, second)]
    assert impulses[0] < -0.02 * 3.75 and impulses[1] == pytest.approx(impulses[0], rel=0.02)


def test_loose_ends_are_dropped_and_reported(tmp_path):
    """The surface takes in the tips of two upright walls, but not the wall that joins them."""
    corners = np.vstack([box([0, 0, 0], [3, 1, 1]).corners, box([0, 1.7, 0], [2, 2, 1]).corners])
    cell = {"shape": "struts", "thickness": 0.1, "mesh_size": 0.05}
    cell |= {"nodes": [[0, 0.5], [1, 0.5], [0.5, 0], [0.5, 1]], "struts": [[0, 1], [2, 3]]}
    case = ball(tmp_path, cell, [3, 2], 1.0)
    case["domain"]["fill"] = write_stl(tmp_path / "two.stl", corners)
    summary = vme.run(case, quiet=True).summary
    assert summary["fill"]["volume_dropped"] == pytest.approx(0.06, rel=0.05)
    assert summary["fill"]["mass"] == pytest.approx(3 * 0.19) and summary["tiles"] == 3
    assert any("as loose ends" in warning for warning in summary["warnings"])


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["graded", "glued", "mapped", "linear", "plastic"])
def test_other_features_go_with_a_fill(kind, tmp_path):
    """A disc is pulled through a small part of its cut, and bears that alike in both analyses."""
    case = ball(tmp_path, {"shape": "square", "thickness": 0.3}, [4, 4], 1.8)
    if kind == "graded":
        case["cell"]["thickness"] = "0.25 + 0.05 * i"
    elif kind == "glued":
        case["cell"] = {"mesh": write_square(tmp_path / "square.geo", [5, 6, 7, 8])}
        case["materials"] = {"soft": SOFT, "stiff": SOFT}
    elif kind == "mapped":
        case["domain"]["map"] = ["x + 0.1 * sin(y)", "y"]
    elif kind == "linear":
        case["cell"] |= {"degree": 1, "smooth_volume": True, "mesh_size": 0.1}
    else:
        case["materials"]["solid"] = SOFT | {"model": "j2", "yield_stress": 1.0}
    ramp = {"signal": "ramp", "duration": 20.0, "amplitude": 1e-4}
    case["boundary"] = [
        {"on": "fill", "name": "rim", "where": "x < 2.9", "displacement": {"x": 0, "y": 0}},
        {"on": "fill", "name": "tip", "where": "x > 3.3", "traction": {"x": ramp}},
    ]
    case |= {"time": {"end": 50.0}, "body": {"damping": 0.6}}
    run, static = vme.run(case, quiet=True), vme.static(case, quiet=True)
    assert run.energy["strain"][-1] == pytest.approx(static.energy["strain"][-1], rel=0.02)
    assert static.reactions["rim.fx"][-1] == pytest.approx(-static.reactions["tip.fx"][-1])


def test_a_pressure_on_the_cut_of_glued_tiles_strains_them_evenly(tmp_path):
    case = ball(tmp_path, {"mesh": write_square(tmp_path / "a.geo", [5, 6, 7, 8])}, [4, 4], 1.8)
    ramp = {"signal": "ramp", "duration": 10.0, "amplitude": 1e-4}
    case |= {"materials": {"soft": SOFT, "stiff": SOFT}, "time": {"end": 20.0}}
    case |= {"boundary": [{"on": "fill", "pressure": ramp}], "body": {"damping": 1.5}}
    bulk = SOFT["E"] / (2 * (1 + SOFT["nu"]) * (1 - 2 * SOFT["nu"]))
    energy = vme.run(case, quiet=True).energy["strain"][-1]
    assert energy == pytest.approx(1e-8 / (2 * bulk) * np.pi * 1.8**2, rel=0.01)


@pytest.mark.slow
def test_a_filled_disc_bounces_alike_when_prepared_on_ranks_and_resumed(tmp_path):
    floor = {"name": "floor", "shape": "plane", "centre": [0.0, 0.1], "axis": "y", "friction": 0.3}
    case = ball(tmp_path, {"shape": "square", "thickness": 0.2}, [4, 4], 1.8, rigid=[floor])
    case |= {"initial": {"velocity": {"y": -0.06}}, "time": {"end": 6.0}}
    path, whole = write_case(tmp_path / "case.toml", case), vme.run(case, quiet=True)
    assert whole.reactions["floor.fy"].max() > 0
    assert "deformed_0" in [p.stem for p in vme.plot(whole, tmp_path / "plots", animation=False)]
    vme.run(vme.load_case(path, {"time.end": 3.0}), tmp_path / "halves", quiet=True)
    halves = vme.run(path, tmp_path / "halves", resume=True, quiet=True)
    assert np.array_equal(halves.frame(-1)["velocity"], whole.frame(-1)["velocity"])
    vme.prepare(path, tmp_path / "model.h5", quiet=True)
    done = vme_command("run", "model.h5", "--out", "three", ranks=3, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    three = vme.Result(tmp_path / "three")
    assert error(three.reactions["floor.fy"], whole.reactions["floor.fy"]) < 1e-8


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"cell.scale": 0.001}, "millimetres, set domain.fill_scale = 0.001"),
        ({"domain.origin": [9.0, 0.0]}, "no element lies inside"),
        ({"output.probes": {"out": [0.45, 0.6]}}, "outside domain.fill"),
        ({"method.name": "coarse"}, "domain.fill: method.name = 'coarse'"),
        ({"boundary": [HELD]}, "are called 'fill'"),
    ],
)
def test_what_does_not_fit_a_fill_is_refused(changes, words, tmp_path):
    with pytest.raises(InputError, match=words):
        vme.run(vme.load_case(ball(tmp_path, laminate(2, 4), [4, 4], 1.8), changes), quiet=True)
