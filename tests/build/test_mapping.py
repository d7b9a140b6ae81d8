"""Tiles that `domain.map` bends into a part."""

import numpy as np
import pytest
from mpi4py import MPI
from support import SOFT, error, field, pulse, vme_command, write_case, write_square

import vme_fenicsx as vme
from vme_fenicsx.discretise.case import build
from vme_fenicsx.errors import InputError

LINEAR = SOFT | {"model": "linear-elastic"}


def solid(size, elements=1, **more):
    layers = [{"region": "a", "fraction": 1.0}]
    cell = {"shape": "laminate", "size": size, "layers": layers, "elements": elements}
    return {"cell": cell, "materials": {"a": LINEAR}, "output": {"frames": 1}} | more


def ring(radial=3, around=24, angle="2*pi", **more):
    """Radii 1 and 2. The straight y runs from 0 to 1 round it."""
    domain = {
        "tiles": [radial, around],
        "origin": [1.0, 0.0],
        "periodic": ["y"] * (angle == "2*pi"),
        "map": [f"x*cos({angle}*y)", f"x*sin({angle}*y)"],
    }
    return solid([1 / radial, 1 / around], domain=domain, **more)


def lame(r, pressure=1e-3, nu=0.3):
    """The radial displacement in plane strain, for E = 1 and radii 1 and 2."""
    return pressure * (1 + nu) / 3 * ((1 - 2 * nu) * r + 4 / r)


def test_a_thick_cylinder_meets_lames_solution():
    case = ring(6, 8, "pi/2")
    case["boundary"] = [
        {"on": "xmin", "pressure": 1e-7},
        {"on": "ymin", "displacement": {"y": 0}},
        {"on": "ymax", "displacement": {"x": 0}},
    ]
    case["output"] |= {"probes": {"bore": [1.0, 0.0], "oblique": [1.2, 1.6]}}
    result = vme.static(case, quiet=True)
    final = result.summary["final"]
    assert final["bore.ux"] == pytest.approx(lame(1, 1e-7), rel=1e-4)
    assert final["oblique.uy"] == pytest.approx(0.8 * lame(2, 1e-7), rel=1e-4)
    assert final["ymin.fy"] == pytest.approx(-1e-7, rel=1e-4)
    x, u = field(result, "points"), field(result)
    r = np.linalg.norm(x, axis=1, keepdims=True)
    assert error(u, lame(r, 1e-7) * x / r) < 2e-4


def test_a_periodic_side_closes_a_ring_which_settles_at_lames_solution():
    pressure = {"signal": "ramp", "duration": 10.0, "amplitude": 1e-6}
    case = ring(boundary=[{"on": "xmin", "pressure": pressure}], body={"damping": 1.4})
    case |= {"time": {"end": 30.0}}
    case["output"] |= {"probes": {"seam": [2.0, 0.0], "opposite": [-1.0, 0.0]}}
    result = vme.run(case, quiet=True)
    assert result.probes["seam.ux"][-1] == pytest.approx(lame(2, 1e-6), rel=1e-3)
    assert result.probes["opposite.ux"][-1] == pytest.approx(-lame(1, 1e-6), rel=1e-3)


def test_a_thin_ring_has_the_frequencies_of_theory():
    """Hoppe's: ω² = E I n² (n² - 1)² / (ρ A R⁴ (n² + 1)). The map also mirrors the cell."""
    domain = {"tiles": [48, 1], "periodic": ["x"], "origin": [0.0, -0.005]}
    domain["map"] = {"x": "(1 + y)*cos(x*pi/24)", "y": "(1 + y)*sin(x*pi/24)"}
    case = solid([1.0, 0.01], [4, 1], domain=domain, modes={"count": 7})
    case["materials"] = {"a": LINEAR | {"nu": 0.0}}
    found = vme.modes(case, quiet=True).summary["frequencies"][3:]
    n = np.array([2, 2, 3, 3])
    exact = 0.01 / np.sqrt(12) * n * (n**2 - 1) / np.sqrt(n**2 + 1) / (2 * np.pi)
    assert error(found, exact) < 5e-3


def test_mass_weight_and_tractions_follow_the_map():
    case = ring(angle="pi", body={"acceleration": {"y": -1e-4}, "force": {"y": -1e-4}})
    case["boundary"] = [
        {"on": "ymin", "displacement": {"x": 0, "y": 0}},
        {"on": "ymax", "displacement": {"x": 0, "y": 0}},
        {"on": "xmax", "traction": {"x": "1e-5 * y"}, "where": "x > 0"},
    ]
    final = vme.static(case, quiet=True).summary["final"]
    assert final["ymin.fy"] + final["ymax.fy"] == pytest.approx(2e-4 * 1.5 * np.pi, rel=1e-5)
    assert final["xmax.fx"] == pytest.approx(4e-5, rel=1e-5)

    case["boundary"], case["time"] = case["boundary"][2:], {"end": 0.5}
    setup = build(vme.load_case(case), MPI.COMM_SELF)
    state = setup.equations.initial_state()
    momentum = setup.body.layout.by_tile(setup.body.times_mass(state.a)).sum(axis=(0, 1))
    assert momentum == pytest.approx([4e-5, -2e-4 * 1.5 * np.pi], rel=1e-5)
    centre = (setup.body.geometry.masses * setup.body.points(*np.ogrid[:72, :9])[..., 1]).sum()
    assert centre == pytest.approx(14 / 3, rel=1e-5)


def turned_lattice(angle, bend="0.04*x*x", rigid=True):
    """A bent honeycomb that is pushed hard on to a rough cylinder, with all of it turned."""
    c, s = np.cos(angle), np.sin(angle)
    X, Y = "x", f"(y + {bend})"

    def turned(x, y):
        return [float(c * x - s * y), float(s * x + c * y)]

    push = zip("xy", turned(0.001, -0.004), strict=True)
    case = {
        "cell": {"shape": "square", "size": [1.0], "thickness": 0.15},
        "domain": {"tiles": [3, 2], "map": [f"{c}*{X} - {s}*{Y}", f"{s}*{X} + {c}*{Y}"]},
        "materials": {"solid": SOFT},
        "boundary": [
            {"on": "ymax", "traction": {a: pulse(value, 12) for a, value in push}},
            {"on": "xmin", "displacement": {"x": 0, "y": 0}},
        ],
        "time": {"end": 12.0},
        "output": {"frames": 1},
    }
    if rigid:
        roller = {"name": "roller", "shape": "cylinder", "radius": 1.0, "friction": 0.2}
        case["rigid"] = [roller | {"centre": turned(2.5, -0.78)}]
    return case, np.array([[c, -s], [s, c]])


@pytest.mark.parametrize("rigid", [True, False])
def test_a_rigid_turn_of_the_map_changes_nothing(rigid):
    (plain, _), (case, turn) = turned_lattice(0.0, rigid=rigid), turned_lattice(2.0, rigid=rigid)
    first, second = vme.run(plain, quiet=True), vme.run(case, quiet=True)
    assert first.summary["steps"] == second.summary["steps"]
    assert error(field(second)[:, :2] @ turn, field(first)[:, :2]) < 1e-7
    assert not rigid or first.summary["max_penetration"] > 0


def test_a_map_that_only_turns_gives_the_straight_run():
    case, turn = turned_lattice(0.7, "0", rigid=False)
    straight, _ = turned_lattice(0.0, "0", rigid=False)
    del straight["domain"]["map"]
    straight["method"] = {"name": "dns"}
    first, second = vme.run(straight, quiet=True), vme.run(case, quiet=True)
    assert first.summary["steps"] == second.summary["steps"]
    assert error(field(second)[:, :2] @ turn, field(first)[:, :2]) < 1e-8


@pytest.mark.parametrize(
    ("cell", "formulas"),
    [
        ({"shape": "hole"}, ["(1 + x)*cos(y/2)", "(1 + x)*sin(y/2)"]),
        ({"shape": "honeycomb"}, ["x + 0.5*y", "y*exp(x/6)"]),
        ({"shape": "inclusion", "degree": 1}, ["x*x*x + x/9", "y/50"]),
        ({"shape": "body-centred"}, ["x*(1 + z/2)", "y*(1 + z/2)", "z - x*y/9"]),
    ],
)
def test_the_bound_on_the_frequency_is_safe_and_sharp(cell, formulas):
    domain = {"tiles": [3, 3, 2][: len(formulas)], "map": formulas}
    names = ["matrix", "inclusion"] if cell["shape"] == "inclusion" else ["solid"]
    names = ["matrix"] if cell["shape"] == "hole" else names
    case = {"cell": cell, "domain": domain, "materials": dict.fromkeys(names, SOFT)}
    equations = build(vme.load_case(case | {"time": {"end": 1.0}}), MPI.COMM_SELF).equations
    state = equations.initial_state()
    assert 1 <= equations.frequency(state) / equations.measured_frequency(state, 200) < 1.5


@pytest.mark.parametrize(
    ("formulas", "words"),
    [
        (["x - 2*max(x - 3, 0)", "y"], r"folds or flattens tile \[3, 0\]"),
        (["x*cos(y)", "x*sin(y)"], r"folds or flattens tile \[0, 0\]"),
        (["x", "y*sqrt(3.5 - x)"], r"not finite in tile \[3, 0\]"),
        (["x + y", "x + y"], "flattens tile"),
        (["x"], "expected 2 formula"),
        ({"z": "x"}, "expected 2 formula"),
        (["x", "t"], "domain.map.y"),
    ],
)
def test_a_bad_map_is_refused(formulas, words):
    case = solid([1.0, 1.0], domain={"tiles": [4, 2], "map": formulas}, time={"end": 1.0})
    with pytest.raises(InputError, match=words):
        vme.run(case, quiet=True)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"domain.map": ["x*cos(6.28*y)", "x*sin(6.28*y)"]}, "exactly 2\\*pi"),
        ({"method.name": "reduced"}, "domain.map: method.name = 'reduced'"),
        ({"time.scheme": "ei-ssm"}, "domain.map: time.scheme"),
        ({"boundary": [{"on": "xmax", "absorbing": True}]}, "turns or bends"),
        ({"output.probes": {"hole": [0.5, 0.0]}}, "mapped coordinates"),
        ({"rigid": [{"name": "wall", "on": "xmax"}]}, "faces in all directions"),
    ],
)
def test_what_cannot_follow_a_map_is_refused(changes, words):
    with pytest.raises(InputError, match=words):
        vme.run(vme.load_case(ring(time={"end": 0.1}), changes), quiet=True)


def test_glued_tiles_keep_their_mapped_mass(tmp_path):
    mesh = write_square(tmp_path / "square.geo", [5, 6, 7, 8])
    case = ring(2, 6, "pi/2", body={"acceleration": {"x": 1.0}}, time={"end": 0.01})
    case["cell"], case["materials"] = {"mesh": mesh}, {"soft": SOFT, "stiff": SOFT}
    case["domain"] |= {"origin": [0.0, 0.0], "map": ["(2 + x)*cos(y/4)", "(2 + x)*sin(y/4)"]}
    result = vme.run(case, quiet=True)
    assert error(field(result, "velocity")[:, 0], 0.01) < 1e-9
    assert result.energy["kinetic"][-1] == pytest.approx(9 * 0.01**2 / 2, rel=1e-5)


def test_a_graded_ring_is_the_same_on_any_ranks_and_when_prepared(tmp_path):
    case = {
        "cell": {"shape": "square", "thickness": "where(hypot(x, y) < 3, 0.2, 0.3)"},
        "domain": {"tiles": [2, 12], "periodic": ["y"]},
        "materials": {"solid": SOFT},
        "initial": {"velocity": {"y": -0.05}},
        "rigid": [{"name": "ball", "shape": "sphere", "centre": [0.0, -6.01], "radius": 2.0}],
        "time": {"end": 3.0},
        "output": {"frames": 1},
    }
    case["domain"]["map"] = ["(2 + x)*cos(pi*y/6)", "(2 + x)*sin(pi*y/6)"]
    path, alone = write_case(tmp_path / "ring.toml", case), vme.run(case, quiet=True)
    assert alone.summary["max_penetration"] > 0
    vme.prepare(path, tmp_path / "ring.h5", quiet=True)
    done = vme_command("run", "ring.h5", "--out", "three", ranks=3, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    three = vme.Result(tmp_path / "three")
    assert error(three.reactions["ball.fy"], alone.reactions["ball.fy"]) < 1e-8
