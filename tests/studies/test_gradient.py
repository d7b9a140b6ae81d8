"""Gradients, against Taylor's theorem and closed forms."""

import numpy as np
import pytest
from support import launch, write_case

import vme_fenicsx as vme
from vme_fenicsx.studies.design.gradient import with_values

RUBBER = {"model": "neo-hookean", "E": 1.0, "nu": 0.3, "density": 1.0}
HARD = {"model": "linear-elastic", "E": 10.0, "nu": 0.3, "density": 3.0}
COMB = {
    "cell": {"shape": "honeycomb", "thickness": 0.1, "angle": 30.0},
    "materials": {"solid": RUBBER},
}
HOLE = {
    "cell": {"shape": "hole", "radius": 0.3, "mesh_size": 0.15},
    "materials": {"matrix": RUBBER},
}
RODS = {
    "cell": {"shape": "inclusion", "radius": 0.3, "mesh_size": 0.2},
    "materials": {"matrix": RUBBER, "inclusion": HARD},
}
SQUARE = {"cell": {"shape": "square", "thickness": 0.2}, "materials": {"solid": RUBBER}}
STRUTS = {
    "cell": {"shape": "body-centred", "radius": 0.1, "strut_elements": 2},
    "materials": {"solid": RUBBER},
}
LAYERS = [{"region": "a", "fraction": 0.4}, {"region": "b", "fraction": 0.6}]
STACK = {
    "cell": {"shape": "laminate", "size": 1.0, "layers": LAYERS, "elements": 20},
    "materials": {"a": RUBBER, "b": HARD},
}
HELD = {"on": "xmin", "name": "wall", "displacement": {"x": 0, "y": 0}}
BEAM = SQUARE | {"domain": {"tiles": [2, 1]}, "output": {"probes": {"tip": "xmax"}}}
PULLED = BEAM | {"boundary": [HELD, {"on": "xmax", "traction": {"x": "0.15 * t", "y": "0.01 * t"}}]}
STRETCHED = BEAM | {"boundary": [HELD, {"on": "xmax", "displacement": {"x": "0.4 * t"}}]}
SHAKEN = BEAM | {
    "boundary": [HELD, {"on": "xmax", "traction": {"y": 1.0}}],
    "body": {"damping": 0.02},
    "harmonic": {"frequencies": [0.02, 0.05]},
}
CLAMPED = SQUARE | {
    "domain": {"tiles": [1, 1]},
    "boundary": [HELD | {"on": ["xmin", "xmax", "ymin", "ymax"]}],
    "modes": {"count": 3},
}
WALLS = {"cell.thickness": 0.2, "materials.solid.E": 1.0, "materials.solid.nu": 0.3}
FEW = {"bands": {"count": 4, "points": 4, "zone_grid": 0}}
PROBLEMS = {
    "honeycomb": (
        COMB,
        "homogenize",
        "constants.E_x / density",
        {"cell.thickness": 0.1, "cell.angle": 30.0},
    ),
    "hole": (
        HOLE,
        "homogenize",
        "constants.bulk",
        {"cell.radius": 0.3, "materials.matrix.nu": 0.3},
    ),
    "struts": (STRUTS, "homogenize", "speeds.x[2]", {"cell.radius": 0.1}),
    "stack": (
        STACK,
        "bands",
        "gap(1) / density",
        {"cell.layers.0.fraction": 0.4, "materials.b.density": 3.0},
    ),
    "repeated bands": (RODS | FEW, "bands", "gap(1) + gap(2)", {"materials.inclusion.E": 10.0}),
    "rods": (RODS | FEW, "bands", "gap(3)**2", {"cell.radius": 0.3}),
    "repeated modes": (CLAMPED, "modes", "frequencies.0 + frequencies.1 * mass", WALLS),
    "response": (
        SHAKEN,
        "harmonic",
        "peaks.tip.uy.amplitude * peaks.wall.fy.amplitude",
        WALLS | {"body.damping": 0.02},
    ),
    "pulled": (PULLED, "static", "final.tip.ux + final.tip.uy", WALLS),
    "stretched": (STRETCHED, "static", "final.wall.fx", WALLS),
}


def assert_second_order(value, slope, at, step):
    """Without the first-order term, a quarter of the step leaves a sixteenth of the change."""
    rests = [abs(at(h) - value - h * slope) for h in (step, step / 4)]
    assert rests[0] / rests[1] == pytest.approx(16, rel=0.1)
    assert rests[1] < 0.01 * abs(step * slope)


@pytest.mark.parametrize("name", PROBLEMS)
def test_taylor(name):
    tables, command, objective, values = PROBLEMS[name]
    case = vme.load_case(tables)
    value, slopes = vme.gradient(case, command, objective, list(values))
    direction = {key: x * (-0.7) ** n for n, (key, x) in enumerate(values.items())}

    def at(h):
        changed = with_values(case, {key: x + h * direction[key] for key, x in values.items()})
        return vme.gradient(changed, command, objective, list(values))[0]

    assert_second_order(value, sum(slopes[key] * direction[key] for key in values), at, 0.001)


def test_the_values_are_those_of_the_commands():
    def value(tables, command, name):
        return vme.gradient(vme.load_case(tables), command, name, [])[0]

    def summary(command, tables):
        return command(vme.load_case(tables), quiet=True).summary

    assert (
        value(HOLE, "homogenize", "constants.E_x")
        == vme.homogenize(vme.load_case(HOLE))["constants"]["E_x"]
    )
    pairs = [
        (value(STACK, "bands", "gaps.0.1"), summary(vme.bands, STACK)["gaps"][0][1]),
        (value(CLAMPED, "modes", "frequencies.2"), summary(vme.modes, CLAMPED)["frequencies"][2]),
        (value(PULLED, "static", "final.tip.uy"), summary(vme.static, PULLED)["final"]["tip.uy"]),
        (
            value(SHAKEN, "harmonic", "peaks.tip.uy.amplitude"),
            summary(vme.harmonic, SHAKEN)["peaks"]["tip.uy"]["amplitude"],
        ),
    ]
    assert [ours for ours, _ in pairs] == pytest.approx([theirs for _, theirs in pairs], rel=1e-6)


def test_a_laminate_has_the_derivative_of_the_harmonic_mean():
    flat = vme.load_case(STACK, {"materials.a.nu": 0, "materials.b.nu": 0})
    value, slopes = vme.gradient(flat, "homogenize", "stiffness.0.0", ["materials.b.E"])
    assert value == pytest.approx(1 / (0.4 + 0.06))
    assert slopes["materials.b.E"] == pytest.approx(value**2 * 0.6 / 100, rel=1e-6)


@pytest.mark.parametrize(
    ("tables", "regions", "command", "objective"),
    [
        (HOLE, ["matrix", "void"], "homogenize", "constants.nu_xy + constants.G_xy / density"),
        (RODS, ["matrix", "inclusion"], "homogenize", "speeds.y.1"),
        (RODS, ["inclusion", "matrix"], "bands", "gap(3) * density"),
        (HOLE, ["matrix", "void"], "bands", "gap(3)"),
    ],
)
@pytest.mark.parametrize("symmetric", [False, True])
def test_taylor_in_the_shares(tables, regions, command, objective, symmetric):
    """A symmetric cell has repeated eigenvalues, which the direction splits."""
    shares, direction = np.random.default_rng(0).uniform(0.2, 0.8, (2, 6, 6))
    if symmetric:
        shares = np.mean([np.rot90(own, n) for own in (shares, shares.T) for n in range(4)], axis=0)

    def solved(h):
        design = {"topology": regions, "shares": shares + h * direction}
        return vme.gradient(
            vme.load_case(tables | {"design": design}), command, objective, ["design.shares"]
        )

    value, slopes = solved(0)
    assert_second_order(
        value, np.vdot(slopes["design.shares"], direction), lambda h: solved(h)[0], 1e-3
    )


def test_shares_of_0_and_1_give_the_cell_of_voxels():
    layout = np.ones((8, 8), dtype=int)
    layout[2:6, 3:5] = 2
    cell = {"mesh": layout, "degree": 1, "size": 1.0}
    case = vme.load_case(
        {"cell": cell, "materials": {"1": RUBBER, "2": HARD}, "design": {"topology": ["1", "2"]}}
    )
    value, _ = vme.gradient(case, "homogenize", "constants.E_x", ["design.shares"])
    assert value == pytest.approx(vme.homogenize(case)["constants"]["E_x"], rel=1e-9)


@pytest.mark.parametrize(
    ("tables", "command", "objective", "key", "words"),
    [
        (COMB, "crush", "crush.peak_stress", "cell.thickness", "vme crush has no gradient"),
        (COMB, "homogenize", "constants.Ex", "cell.thickness", "Did you mean 'constants.E_x'"),
        (COMB, "homogenize", "__import__('os')", "cell.thickness", "objective"),
        (COMB, "homogenize", "2 + 2", "cell.thickness", "names no result"),
        (COMB, "homogenize", "density", "cell.degree", "cell.degree: expected a key"),
        (COMB, "homogenize", "density", "design.shares", "design.topology"),
        (
            PULLED | {"materials": {"solid": HARD | {"model": "j2", "yield_stress": 1.0}}},
            "static",
            "final.tip.ux",
            "cell.thickness",
            "yield_stress",
        ),
    ],
)
def test_what_has_no_gradient_is_refused_by_name(tables, command, objective, key, words):
    with pytest.raises(vme.InputError, match=words):
        vme.gradient(vme.load_case(tables), command, objective, [key])


def test_two_ranks_give_the_same(tmp_path):
    write_case(path := tmp_path / "case.toml", STRETCHED)
    arguments = f"{str(path)!r}, 'static', 'final.wall.fx', ['cell.thickness']"
    found = f"vme.gradient({arguments})[1]['cell.thickness']"
    script = f"import sys, vme_fenicsx as vme; sys.stdout.write(str({found}) + ' ')"
    done = launch("-c", script, ranks=2)
    slope = vme.gradient(path, "static", "final.wall.fx", ["cell.thickness"])[1]["cell.thickness"]
    assert list(map(float, done.stdout.split())) == pytest.approx([slope] * 2), done.stderr
