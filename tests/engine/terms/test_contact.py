"""Contact against exact answers, and the faults that users of other codes report."""

import json
import shutil
import sys

import answers
import numpy as np
import pytest
from lattices import RUBBER
from mpi4py import MPI
from overlap import overlap
from support import ROOT, SOFT, bar, error, field, hole, launch, stopping_at, strip

import vme_fenicsx as vme
from vme_fenicsx.discretise.case import build
from vme_fenicsx.engine.stepping.driver import Driver


def assert_within(rows, tolerance):
    assert {name: found for name, found, _ in rows} == pytest.approx(
        {name: exact for name, _, exact in rows}, rel=tolerance
    )


@pytest.mark.parametrize(
    ("dim", "degree", "simplices"),
    [(2, 1, False), (2, 1, True), (2, 2, False), (2, 2, True), (3, 1, False), (3, 2, True)],
)
def test_two_bars_swap_their_speeds(tmp_path, dim, degree, simplices):
    assert_within(answers.two_bars(tmp_path, dim, degree, simplices, 60 // degree), 0.02)


def test_a_block_slides_stops_and_sticks(tmp_path):
    assert_within(answers.block(tmp_path), 0.02)


def slab(dim, **tables):
    """A coarse, stiff slab on a floor."""
    layers, up = [{"region": "a", "fraction": 1.0}], "xyz"[dim - 1]
    cell = {"shape": "laminate", "size": [1.0, 1.0, 0.25][-dim:], "elements": [2, 4, 1][-dim:]}
    return {
        "cell": cell | {"layers": layers},
        "domain": {"tiles": [1] * dim},
        "materials": {"a": SOFT | {"E": 1000.0}},
        "rigid": [{"name": "floor", "on": f"{up}min", "friction": 0.3}],
        "output": {"frames": 0, "probes": {"top": f"{up}max"}},
    } | tables


def energy_gain(result):
    table = result.energy
    held = table["kinetic"] + table["strain"] + table["dissipated"] - table["external"]
    return held.max() / held[0] - 1


@pytest.mark.parametrize(("dim", "friction"), [(2, 0.3), (2, 0.7), (3, 0.3)])
def test_a_sliding_block_does_not_hop(run, dim, friction):
    """All its kinetic energy becomes heat, and the ringing of its sudden weight dies down."""
    up, stop = "xyz"[dim - 1], 0.5 / friction
    tables = {"body": {"acceleration": {up: -1.0}}, "initial": {"velocity": {"x": 0.5}}}
    result = run(slab(dim, **tables, time={"end": 1.2 * stop}), {"rigid.0.friction": friction})
    t, force = result.reactions["t"], result.reactions[f"floor.f{up}"] / 0.25
    assert result.energy["friction"][-1] == pytest.approx(0.25 * 0.5**2 / 2, rel=0.01)
    assert result.probes["top.ux"][-1] == pytest.approx(0.25 * stop, rel=0.01)
    assert force.max() < 3 and force[t > stop / 2].std() < 0.15


def test_a_block_does_not_hop_on_another(tmp_path):
    geometry = """
        SetFactory("OpenCASCADE");
        Rectangle(1) = {0, 0, 0, 2, 0.25}; Rectangle(2) = {0.1, 0.3, 0, 1, 0.25};
        Mesh.MeshSizeMin = 0.125; Mesh.MeshSizeMax = 0.125; Physical Surface("solid") = {1, 2};
    """
    tables = {
        "contact": {"friction": 0.3},
        "boundary": [{"on": "ymin", "displacement": {"x": 0, "y": 0}}],
        "body": {"acceleration": {"y": -1e-3}},
        "initial": {
            "velocity": {"x": "0.016 * (y > 0.27)"},
            "displacement": {"y": "-0.05 * (y > 0.27)"},
        },
        "time": {"end": 65.0},
    }
    result = answers.run(tmp_path, geometry, tables)
    assert result.energy["friction"][-1] == pytest.approx(result.energy["kinetic"][0], rel=0.02)
    assert result.reactions["ymin.fy"].max() < 3 * 0.75e-3


def test_an_oblique_impact_keeps_the_ratio_of_coulomb(run):
    tables = {"initial": {"velocity": {"x": 0.5, "y": -0.1}}, "time": {"end": 0.03}}
    table = run(slab(2, **tables), {"cell.elements": [8, 4]}).reactions
    impulses = [np.trapezoid(table[f"floor.f{axis}"], table["t"]) for axis in "xy"]
    assert -impulses[0] / impulses[1] == pytest.approx(0.3, rel=0.02)


@pytest.mark.parametrize("mass", [1e-9, 1e-5, 1e-3, 1e-2])
@pytest.mark.parametrize(
    "shape",
    [{"shape": "sphere", "centre": [0.5, 0.45], "radius": 0.2}, {"on": "ymax", "gap": 1e-4}],
)
def test_a_light_body_leaves_no_faster_than_it_came(run, mass, shape):
    light = {"name": "light", "mass": mass, "velocity": {"y": -0.01}} | shape
    held = [{"on": "ymin", "displacement": {"x": 0, "y": 0}}]
    result = run(slab(2, rigid=[light], boundary=held, time={"end": 0.05}))
    assert 0 < result.probes["light.vy"].max() < 0.01 * 1.001
    left = mass / 2 * result.probes["light.vy"][-1] ** 2 + result.energy["external"][-1]
    assert left == pytest.approx(mass / 2 * 0.01**2, rel=0.02)


@pytest.mark.parametrize(("speed", "gap"), [(6.0, 0.0), (6.0, 0.013), (1.0, 0.002)])
def test_a_fast_impact_of_a_coarse_block_makes_no_energy(run, speed, gap):
    tables = {"initial": {"velocity": {"z": -speed}}, "time": {"end": 0.05}}
    inviscid = {"rigid.0.gap": gap, "viscosity": {"linear": 0.0, "quadratic": 0.0}}
    assert energy_gain(run(slab(3, **tables), inviscid)) < 0.003


@pytest.mark.parametrize(("elements", "degree"), [(1, 1), (2, 2), (8, 1)])
def test_fast_coarse_blocks_bounce_off_each_other(tmp_path, elements, degree):
    geometry = answers.boxes([(0, 1), (1.013, 2.013)], 1, (elements, 2), 2)
    tables = {"contact": {}, "initial": {"velocity": {"x": "0.3 * (2 * (x < 1.005) - 1)"}}}
    tables |= {"time": {"end": 6.0}, "output": {"frames": 0, "probes": {"end": "xmin"}}}
    result = answers.run(tmp_path, geometry, tables, degree=degree)
    assert energy_gain(result) < 0.003 and result.probes["end.ux"][-1] < -0.3


def test_a_thin_ring_between_plates(tmp_path):
    assert_within(answers.ring(tmp_path), 0.02)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_free_mass_bounces_off_a_free_bar(run, dim):
    """Its speed falls as exp(-Z t / m), with the impedance Z, until the echo returns at t = 2."""
    area = 0.05 ** (dim - 1)
    striker = {"name": "mass", "on": "xmin", "mass": 2 * area, "velocity": {"x": 1e-3}}
    result = run(bar(dim=dim, elements=2) | {"rigid": [striker], "time": {"end": 3.0}})
    t, v = result.probes["t"], result.probes["mass.vx"]
    assert error(v[t < 1.9], 1e-3 * np.exp(-t[t < 1.9] / 2)) < 0.02
    force, energy = result.reactions["mass.fx"], result.energy
    assert not force[t > 2.3].any()
    assert np.trapezoid(force, t) == pytest.approx(2 * area * (1e-3 - v[-1]), rel=0.01)
    assert energy["external"][-1] == pytest.approx(area * (1e-6 - v[-1] ** 2), rel=1e-3)


def test_a_ball_falls_freely_and_a_driven_body_follows_its_formula(run):
    ball = {"name": "ball", "shape": "sphere", "centre": [0.5, 2.0], "radius": 0.2, "mass": 1.0}
    rod = {"name": "rod", "shape": "cylinder", "centre": [3.0, 0.0], "radius": 0.2}
    rod |= {"velocity": {"x": "cos(t)"}, "displacement": {"y": "t**3"}}
    case = bar(dim=2, elements=2) | {"rigid": [ball, rod], "body": {"acceleration": {"y": -2.0}}}
    probes = run(case).probes
    t = probes["t"]
    for name, exact in {"ball.uy": -(t**2), "rod.ux": np.sin(t), "rod.vy": 3 * t**2}.items():
        assert error(probes[name], exact) < 1e-9


def test_struts_that_cross_edge_on_edge_collide(tmp_path):
    """Each strut is one element with a square section on its corner, so no node can touch."""
    geometry = """
        SetFactory("OpenCASCADE");
        Box(1) = {-0.5, -0.2, -0.2, 1, 0.4, 0.4}; Rotate {{1, 0, 0}, {0, 0, 0}, Pi / 4} {Volume{1};}
        Box(2) = {-0.2, -0.5, 0.4, 0.4, 1, 0.4};
        Rotate {{0, 1, 0}, {0, 0, 0.6}, Pi / 4} {Volume{2};}
        Transfinite Curve{:} = 2; Transfinite Surface{:}; Recombine Surface{:};
        Transfinite Volume{:}; Physical Volume("solid") = {1, 2};
    """
    tables = {"contact": {}, "initial": {"velocity": {"z": "-0.01 * (z > 0.58)"}}}
    tables |= {"time": {"end": 20.0}, "output": {"frames": 1}}
    result = answers.run(tmp_path, geometry, tables, degree=1)
    lower = field(result, "points")[:, 2] < 0.58
    assert field(result, "velocity")[lower, 2].mean() == pytest.approx(-0.01, rel=0.15)


def colliding(**changes):
    """A free honeycomb whose halves fly into each other obliquely, with friction."""
    cell = {"shape": "honeycomb", "size": 0.01, "thickness": 0.0012, "mesh_size": 0.0014}
    velocity = {"x": "3 + 10 * sin(200 * y)", "y": "-40 * tanh(200 * (y - 0.0173))"}
    case = {
        "cell": cell,
        "domain": {"tiles": [2, 2]},
        "materials": {"solid": RUBBER},
        "contact": {"friction": 0.3},
        "imperfection": {"amplitude": 0.01},
        "initial": {"velocity": velocity},
        "method": {"name": "dns"},
        "time": {"end": 4e-4},
        "output": {"frames": 2, "probes": {"top": "ymax"}, "error_limit": 10.0},
    }
    return vme.load_case(case, changes)


@pytest.mark.parametrize("changes", [{}, {"domain.periodic": "x"}, {"time.scheme": "ee-cdm"}])
def test_self_contact_keeps_the_momentum_and_makes_no_energy(changes):
    setup = build(colliding(**changes), MPI.COMM_SELF)
    model, body = setup.equations, setup.body
    driver = Driver(model, setup.control, model.initial_state())

    def momenta():
        return body.layout.by_tile(body.times_mass(driver.state.v))

    before, energy = momenta(), sum(model.energies(driver.state)[:2])
    driver.run([])
    change = (momenta() - before).sum(axis=(0, 1))
    assert np.abs(change).max() < 1e-12 * np.abs(before).sum()
    _, dissipated, friction, *_ = driver.state.work
    assert dissipated == friction > 0.02 * energy
    assert 0.95 < (sum(model.energies(driver.state)[:2]) + friction) / energy < 1.005


@pytest.mark.parametrize("changes", [{"domain.periodic": "x"}, {"method.name": "vme"}])
def test_no_wall_passes_through_another_unless_contact_is_off(tmp_path, changes):
    on = vme.run(colliding(**changes), tmp_path / "on", quiet=True)
    assert 0 < on.summary["max_penetration"] < 0.1 * 0.0012
    assert overlap(on.frame(-1), 0.0012) <= 0.1 * 0.0012
    assert not [warning for warning in on.summary["warnings"] if "contact" in warning]
    off = vme.run(colliding(**changes, **{"contact.self": False}), tmp_path / "off", quiet=True)
    assert overlap(off.frame(-1), 0.0012) > 0.25 * 0.0012
    assert any("passed through" in warning for warning in off.summary["warnings"])


def pressed():
    """The same between a rough floor and a rough free ball, with periodic sides."""
    ball = {"name": "ball", "shape": "sphere", "centre": [0.008, 0.0407], "radius": 0.006}
    rigid = [{"name": "floor", "on": "ymin"}, ball | {"mass": 2.0, "velocity": {"y": -70.0}}]
    changes = {"rigid": rigid, "domain.periodic": "x", "initial.velocity.y": -40.0}
    return colliding(**changes, **{"time.end": 3.4e-4})


def stop_at(case, folder, step):
    """Run up to a step, and leave a checkpoint there."""

    with stopping_at(step):
        vme.run(case, folder, quiet=True)


@pytest.mark.slow
def test_ranks_and_restarts_in_full_contact_change_nothing(tmp_path):
    whole = vme.run(pressed(), tmp_path / "whole", quiet=True)
    step = whole.summary["steps"] * 3 // 4
    stop_at(pressed(), tmp_path / "1", step)
    history = json.loads((tmp_path / "1/checkpoint/state.json").read_text())["history"]
    assert history["self_contact"][3] > 0 and history["rigid_contact"][3] > 0
    shutil.copytree(tmp_path / "1", tmp_path / "resumed2")
    again = vme.run(pressed(), tmp_path / "1", resume=True, quiet=True)
    assert np.array_equal(again.reactions["floor.fx"], whole.reactions["floor.fx"])
    for name, ranks in (("resumed2", 2), ("fresh3", 3)):
        done = launch(__file__, tmp_path / name, ranks=ranks)
        assert done.returncode == 0, done.stderr
        other = vme.Result(tmp_path / name)
        for table, column in (("reactions", "floor.fx"), ("probes", "ball.vx")):
            assert error(other.table(table)[column], whole.table(table)[column]) < 1e-7
        assert other.energy["friction"][-1] == pytest.approx(whole.energy["friction"][-1], rel=1e-7)


@pytest.mark.parametrize("element", ["triangle", "tetrahedron"])
def test_thin_walls_and_corners_do_not_touch_themselves(run, tmp_path, element):
    case = strip(tmp_path, element, degree=1, region=hole)
    case["boundary"][0]["traction"] = {"x": "0.03 * t", "y": "0.01 * t"}
    on, off = (run(case, {"contact.self": value, "method.name": "dns"}) for value in (True, False))
    assert on.summary["max_penetration"] == 0
    assert np.array_equal(field(on), field(off))


def test_an_overlap_at_the_start_makes_no_energy_and_is_reported(tmp_path):
    geometry = answers.boxes([(0, 1), (1.05, 2.05)], 0.5, (4, 2), 2)
    tables = {"contact": {}, "initial": {"displacement": {"x": "-0.15 * (x > 1.02)"}}}
    result = answers.run(tmp_path, geometry, tables | {"time": {"end": 3.0}})
    assert result.energy["kinetic"].max() < 1e-20
    assert result.summary["max_penetration"] == pytest.approx(0.1)
    assert any("penetrated" in warning for warning in result.summary["warnings"])


def test_the_survey_reports_an_overlap_that_the_springs_miss(tmp_path, monkeypatch):
    monkeypatch.setattr("vme_fenicsx.engine.terms.contact.self_contact._SLACK", 0.002)
    warnings = vme.run(colliding(**{"initial.displacement.x": 0.0}), tmp_path, quiet=True).summary[
        "warnings"
    ]
    assert any("lost hold" in warning for warning in warnings)


def test_a_checkpoint_from_before_contact_goes_on_without_it(tmp_path):
    stored = ROOT / "tests/fixtures/methods-1/vme"
    folder = shutil.copytree(stored / "stopped", tmp_path / "stopped")
    summary = vme.run(stored / "case.toml", folder, resume=True, quiet=True).summary
    assert any("without contact" in warning for warning in summary["warnings"])
    assert "max_penetration" not in summary


BALL = {"name": "ball", "shape": "sphere", "radius": 0.1}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"contact.friction": -0.1}, "contact.friction: expected greater than or equal to 0"),
        ({"contact": {}, "method.name": "reduced"}, "contact: method.name = 'reduced' has no"),
        ({"contact.self": True, "time.scheme": "ei-ssm"}, "'ei-ssm' has no contact"),
        ({"rigid": [{"name": "a", "on": "xmin"}], "method.name": "coarse"}, r"rigid\[0\]: method"),
        ({"rigid": [BALL | {"centre": [1.5, 1.0]}]}, "lies inside the specimen"),
        ({"rigid": [BALL | {"centre": [1.5, 2.05]}]}, "reaches 0.05 into the specimen"),
        ({"rigid": [{"name": "a", "on": "ymax", "gap": -0.2}]}, "reaches 0.2 into the specimen"),
        ({"rigid": [BALL | {"centre": [1.0]}]}, "expected 2 coordinate"),
        ({"rigid": [{"name": "a", "on": "top"}]}, "'top' is no side"),
        ({"rigid": [{"name": "a", "on": "ymin"}], "domain.periodic": "y"}, "ymin is periodic"),
        ({"rigid": [{"name": "near", "on": "ymin"}]}, "their columns would clash"),
        ({"rigid": [{"name": "a", "on": "ymin", "velocity": {"y": "x"}}]}, "use only t"),
        ({"rigid": [{"name": "a"}]}, "expected either 'on'"),
    ],
)
def test_bad_input_is_refused_with_its_cause(run, tmp_path, changes, message):
    with pytest.raises(vme.InputError, match=message):
        run(strip(tmp_path) | {"materials": {"soft": SOFT, "stiff": SOFT}}, changes)


if __name__ == "__main__":
    vme.run(pressed(), sys.argv[1], resume=True, quiet=True)
