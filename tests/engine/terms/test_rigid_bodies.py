"""Rigid bodies that turn, of any shape, and the figures of their impact."""

import json

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support import SOFT, error, vme_command, write_case
from surfaces import box, write_stl

import vme_fenicsx as vme
from vme_fenicsx.engine.kernels.distance import SignedDistance
from vme_fenicsx.errors import InputError
from vme_fenicsx.geometry.closed_surfaces import ellipsoid
from vme_fenicsx.observers.rigid_bodies import HeadInjury


def block(size, elements, *bodies, end=1.0, E=1.0, **more):
    layers = [{"region": "a", "fraction": 1.0}]
    return {
        "cell": {"shape": "laminate", "size": size, "layers": layers, "elements": elements},
        "domain": {"tiles": [1] * len(size)},
        "materials": {"a": SOFT | {"E": E}},
        "rigid": list(bodies),
        "time": {"end": end},
        "output": {"frames": 1},
    } | more


def columns(result, name, letter, parts="xyz"):
    return np.column_stack([result.probes[f"{name}.{letter}{part}"] for part in parts])


@pytest.mark.parametrize(("dim", "share"), [(2, 2 / 3), (3, 5 / 7)])
def test_a_sliding_body_ends_up_rolling(dim, share):
    """Friction acts at the ground, so it keeps the angular momentum about a point there."""
    up = "xyz"[dim - 1]
    ball = {"name": "ball", "shape": "sphere", "radius": 4.0, "mass": 0.003, "inertia": "auto"}
    ball |= {"centre": [0.2, 0.125, 4.1][:: 4 - dim], "velocity": {"x": 0.02}, "friction": 0.3}
    size, elements = [1.6, 0.25, 0.1][:: 4 - dim], [32, 2, 1][:: 4 - dim]
    case = block(size, elements, ball, end=70.0, body={"acceleration": {up: -1e-3}})
    case["boundary"] = [{"on": f"{up}min", "displacement": dict.fromkeys("xyz"[:dim], 0)}]
    probes = vme.run(case, quiet=True).probes
    late, spin = probes["t"] > 40, -probes["ball.wz"] if dim == 2 else probes["ball.wy"]
    assert probes["ball.vx"][late].mean() == pytest.approx(0.02 * share, rel=5e-3)
    assert 4 * spin[late].mean() == pytest.approx(0.02 * share, rel=5e-3)


def tumbling(**more):
    top = {"name": "top", "shape": "sphere", "radius": 1.0, "centre": [5.0, 5.0, 5.0], "mass": 1.0}
    return block([1.0] * 3, 1, top | more, end=35.0)


def test_a_body_tumbles_about_its_intermediate_axis():
    result = vme.run(tumbling(inertia=[1.0, 2.0, 3.0], spin=[0.01, 1.0, 0.0]), quiet=True)
    turns, t = Rotation.from_quat(columns(result, "top", "q", "xyzw")), result.probes["t"]
    own = turns.inv().apply(columns(result, "top", "w"))
    at = np.flatnonzero(own[1:, 1] * own[:-1, 1] < 0)
    flips = t[at] - own[at, 1] * np.diff(t)[at] / np.diff(own[:, 1])[at]
    assert flips == pytest.approx([10.3773, 10.3773 + 20.7546], rel=1e-4)
    assert error(turns.apply(own * [1, 2, 3]), [0.01, 2.0, 0.0]) < 1e-12


def test_a_prescribed_spin_is_followed():
    result = vme.run(tumbling(spin={"y": "0.001 * t"}), quiet=True)
    t = result.probes["t"]
    assert error(result.probes["top.wy"], 0.001 * t) < 1e-12
    assert error(result.probes["top.qy"], np.sin(0.001 * t**2 / 4)) < 1e-12


def oblique(tmp_path, **more):
    """A spinning brick strikes a free block off its centre, with friction."""
    brick = {
        "name": "brick",
        "shape": "mesh",
        "mass": 0.7,
        "friction": 0.4,
        "spin": [0.01, 0, 0.02],
    }
    brick["mesh"] = write_stl(tmp_path / "brick.stl", box([0.6, -0.3, 1.02], [2.1, 0.7, 1.5]))
    brick["velocity"] = {"x": 0.01, "z": -0.03}
    case = block([0.5, 1.0, 1.0], 2, brick | more, end=9.0, domain={"tiles": [3, 1, 1]})
    case["output"]["gravity"] = 1e-4
    return case


def test_an_impact_keeps_the_momenta_and_accounts_for_the_energy(tmp_path):
    from mpi4py import MPI

    from vme_fenicsx.discretise.case import build
    from vme_fenicsx.engine.stepping.driver import Driver

    setup = build(vme.load_case(oblique(tmp_path)), MPI.COMM_SELF)
    (brick,), body = setup.equations.problem.rigid, setup.body
    sides = np.array([1.5, 1.0, 0.48]) ** 2
    assert error(brick.inertia, np.diag(0.7 * (sides.sum() - sides) / 12)) < 1e-6

    def totals(state):
        x = body.points(*np.ogrid[:3, : body.cell.nodes]) + body.layout.by_tile(state.u)
        p = body.layout.by_tile(body.times_mass(state.v))
        (u, v), row = state.history["rigid_motion"][:2, 0], state.history["rigid_rotation"][0]
        own = np.cross(brick.centre + u, 0.7 * v) + row[7:10]
        energy = (0.7 * v @ v + row[4:7] @ row[7:10]) / 2
        return p.sum(axis=(0, 1)) + 0.7 * v, np.cross(x, p).sum(axis=(0, 1)) + own, own, energy

    driver = Driver(setup.equations, setup.control, setup.equations.initial_state())
    before = totals(driver.state)
    driver.run([])
    after = totals(driver.state)
    assert error(after[2], before[2]) > 0.2
    assert error(after[0], before[0]) < 1e-10 and error(after[1], before[1]) < 1e-5
    assert before[3] - after[3] == pytest.approx(driver.state.work[0], rel=5e-3)


def test_a_turning_mesh_is_the_same_prepared_on_ranks_and_resumed(tmp_path):
    path = write_case(tmp_path / "case.toml", oblique(tmp_path))
    whole = vme.run(path, tmp_path / "whole", quiet=True)
    vme.run(vme.load_case(path, {"time.end": 3.0}), tmp_path / "halves", quiet=True)
    halves = vme.run(path, tmp_path / "halves", resume=True, quiet=True)
    assert halves.summary["rigid"] == whole.summary["rigid"]
    assert np.array_equal(halves.probes["brick.wy"], whole.probes["brick.wy"])

    vme.prepare(path, tmp_path / "model.h5", quiet=True)
    done = vme_command("run", "model.h5", "--out", "two", ranks=2, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    figures = json.loads((tmp_path / "two/summary.json").read_text())["rigid"]["brick"]
    spins = columns(whole, "brick", "w")
    rates = np.linalg.norm(np.diff(spins, axis=0), axis=1) / np.diff(whole.probes["t"])
    assert figures["peak_angular_acceleration"] == pytest.approx(rates.max(), rel=1e-6)
    assert figures["hic15"] == pytest.approx(whole.summary["rigid"][0]["hic15"], rel=1e-6)

    write_stl(tmp_path / "brick.stl", box([0.6, -0.3, 1.02], [2.1, 0.8, 1.5]))
    with pytest.raises(InputError, match=r"rigid\[0\].mesh"):
        vme.run(vme.load_case(path, {"time.end": 10.0}), tmp_path / "halves", resume=True)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_meshed_ball_strikes_as_a_sphere_does(dim, tmp_path):
    ball = {"name": "ball", "mass": 0.5, "friction": 0.2, "inertia": "auto"}
    ball |= {"centre": [0.4, 0.5, 1.81][:: 4 - dim], "velocity": {"x": 0.02, "xyz"[dim - 1]: -0.03}}
    mesh = write_stl(tmp_path / "ball.stl", ellipsoid([800.0] * 3, 160).moved(90.0))
    shapes = [{"shape": "sphere", "radius": 0.8}, {"shape": "mesh", "mesh": mesh, "scale": 1e-3}]
    exact, meshed = (
        vme.run(block([1.0] * dim, 3, ball | shape, end=9.0), quiet=True).probes for shape in shapes
    )
    for name in ("ball.vx", f"ball.v{'xyz'[dim - 1]}", "ball.wz" if dim == 2 else "ball.wy"):
        assert meshed[name][-1] == pytest.approx(exact[name][-1], rel=0.02)


def test_distances_from_a_box_are_exact():
    x = np.random.default_rng(0).uniform(-2, 2, (3000, 3))
    beyond = np.abs(x) - [1.0, 0.5, 0.2]
    exact = np.linalg.norm(np.maximum(beyond, 0), axis=1) + np.minimum(beyond.max(axis=1), 0)
    distance = SignedDistance(box([-1.0, -0.5, -0.2], [1.0, 0.5, 0.2]))
    found, normals = distance(x)
    assert error(found, exact) < 1e-14
    assert np.abs(distance(x - found[:, None] * normals)[0]).max() < 1e-14


def test_the_half_sine_has_its_head_injury_criterion():
    head = {"name": "head", "shape": "sphere", "radius": 1.0, "centre": [5.0, 5.0], "mass": 4.5}
    case = block([1.0, 1.0], 1, head, end=0.03, E=1e8)
    case["body"] = {"acceleration": {"x": "981 * sin(pi * t / 0.01) * (t < 0.01)"}}
    case["output"] |= {"gravity": 9.81, "row_interval": 0.01}
    figures = vme.run(case, quiet=True).summary["rigid"]["head"]
    assert figures["hic15"] == pytest.approx(414.6, rel=5e-4)
    assert figures["peak_acceleration"] == pytest.approx(981, rel=1e-4)


@pytest.mark.parametrize(("duration", "pieces"), [(0.1, 1), (0.1, 37), (2e-5, 1), (2e-5, 37)])
def test_a_steady_acceleration_counts_for_15_ms_at_most(duration, pieces):
    injury, times = HeadInjury(), np.linspace(0, 3 * duration, 3001)[1:]
    gains = 50 * duration / 1000 * ((times > duration) & (times < 2.0001 * duration))
    for some in np.array_split(np.arange(3000), pieces):
        injury.add(times[some], gains[some])
    assert injury.value == pytest.approx(50**2.5 * min(duration, 0.015), rel=3e-3)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"inertia": [1.0, 2.0]}, "one number, three"),
        ({"inertia": [[1.0, 2.0, 0.0], [2.0, 1.0, 0.0], [0.0, 0.0, 1.0]]}, "positive definite"),
        ({"spin": {"x": "t"}}, "initial velocity"),
        ({"radius": 1.0}, "does not go with a mesh"),
        ({"scale": 2.0, "centre": [0.5, 0.5, 1.2]}, "into the specimen"),
    ],
)
def test_a_bad_body_is_refused(changes, words, tmp_path):
    with pytest.raises(InputError, match=words):
        vme.run(oblique(tmp_path, **changes), quiet=True)


def test_a_body_in_other_units_is_refused(tmp_path):
    mesh = write_stl(tmp_path / "mm.stl", box([600, -300, 1020], [2100, 700, 1500]))
    with pytest.raises(InputError, match=r"millimetres, set rigid\[0\].scale = 0.001"):
        vme.run(oblique(tmp_path, mesh=mesh), quiet=True)
