"""Mass scaling by gradient inertia, against closed forms and runs without it."""

import numpy as np
import pytest
import scipy.linalg
from mpi4py import MPI
from support import SOFT, bar, cross, error, field, hole, pulse, strip, vme_command, write_case

import vme_fenicsx as vme
from vme_fenicsx.discretise.case import build
from vme_fenicsx.discretise.cell import build_cell
from vme_fenicsx.discretise.crush import build_rig
from vme_fenicsx.engine.spaces.scaled import thinning
from vme_fenicsx.engine.stepping.driver import Driver
from vme_fenicsx.engine.tiles.inertia import GradientInertia, densities
from vme_fenicsx.engine.tiles.state import Stage

HONEYCOMB = {"shape": "honeycomb", "thickness": 0.06, "wall_elements": 1}


def scaled(case, factor, **method):
    return case | {"method": {"name": "dns", "mass_scaling": factor} | method}


def run(case, folder, **options):
    return vme.run(case, folder, quiet=True, **options)


def graded(case):
    """One column of tiles is denser throughout, and another in one region alone."""
    changes = [
        {"where": "x < 1", "region": "soft", "density": 3.0},
        {"where": "x < 1", "region": "stiff", "density": 6.0},
        {"where": "x > 2", "region": "stiff", "density": 0.7},
    ]
    return case | {"tile_materials": changes}


def crushed(**more):
    tables = {"cell": HONEYCOMB, "domain": {"tiles": [2, 1]}, "materials": {"solid": SOFT}}
    crush = {"speed": 0.015, "strain": 0.8, "rise": 0.0}
    return tables | {"crush": crush, "output": {"frames": 1}} | more


@pytest.mark.parametrize("element_type", ["triangle", "hexahedron"])
@pytest.mark.parametrize("weak", [1e-13, thinning._WEAK])
def test_accelerations_solve_the_assembled_equations(tmp_path, monkeypatch, element_type, weak):
    monkeypatch.setattr(thinning, "_FAINT", thinning._FAINT * weak / thinning._WEAK)
    monkeypatch.setattr(thinning, "_WEAK", weak)
    case = strip(tmp_path, element_type, degree=2 if element_type == "triangle" else 1)
    setup = build(vme.load_case(scaled(graded(case), 3.0)), MPI.COMM_SELF)
    model, body = setup.equations, setup.body
    state = model.empty_state()
    model.stage(state, state, Stage(1.5))
    forces, a = (body.layout.by_tile(x) for x in (model.residual(state)[0], state.a))
    inertia = GradientInertia(body.cell, body.reference)
    speed = max(material.wave_speed for material in body.reference)
    time = setup.method.reviewers[-1].summary()["mass_scaling"]["length"] / speed
    masses = [inertia.mass(densities(body.kinds[kind]), time) for kind in body.kind_of_tile]
    points = body.points(np.arange(len(a))[:, None], np.arange(body.cell.nodes)).round(9)
    places, node = np.unique(points.reshape(-1, body.dim), axis=0, return_inverse=True)
    residual = np.zeros(places.shape)
    rows = np.array([mass @ own for mass, own in zip(masses, a, strict=True)]) - forces
    np.add.at(residual, node, rows.reshape(-1, body.dim))
    # Only the weak couplings of the interface are left out.
    assert np.abs(residual[places[:, 0] < 3]).max() < max(weak, 1e-11) * np.abs(forces).max()
    assert not a[points[:, :, 0] == 3].any()


def test_a_standing_wave_has_the_frequency_of_the_dispersion_relation(tmp_path):
    # ρ (ü - ℓ² ü'') = E u'' gives ω = c k / sqrt(1 + ℓ² k²).
    case = bar() | {"initial": {"displacement": {"x": "1e-6 * cos(4 * pi * x)"}}}
    case |= {"time": {"end": 1.0, "step": 0.002}, "output": {"frames": 0, "probes": {"a": [0.0]}}}
    result = run(scaled(case, 20.0), tmp_path)
    figures, k = result.summary["mass_scaling"], 4 * np.pi
    gain = (figures["length"] * k) ** 2
    assert gain > 0.2
    exact = 1e-6 * np.cos(k / np.sqrt(1 + gain) * result.probes["t"])
    assert error(result.probes["a.ux"], exact) < 1e-3
    assert figures["added_share"] == pytest.approx(gain / (1 + gain), rel=0.01)
    assert any("Lower method.mass_scaling from 20" in w for w in result.summary["warnings"])


@pytest.mark.parametrize("element_type", ["quadrilateral", "tetrahedron"])
def test_the_step_grows_by_the_factor_and_stays_stable(tmp_path, element_type):
    case = strip(tmp_path, element_type, region=cross, degree=1 + (element_type[0] == "q"))
    plain, longer = (build(vme.load_case(scaled(case, f)), MPI.COMM_SELF) for f in (1.0, 5.0))
    state = longer.equations.initial_state()
    steps = [s.control.length(s.equations.initial_state()) for s in (plain, longer)]
    assert steps[1] / steps[0] == pytest.approx(5, rel=0.01)
    assert 0.7 < longer.equations.measured_frequency(state) / longer.equations.frequency(state) <= 1


def test_an_initial_velocity_is_kept_away_from_the_supports(tmp_path):
    case = graded(strip(tmp_path)) | {"initial": {"velocity": {"y": "sin(4 * x) + y"}}}
    setup = build(vme.load_case(scaled(case, 3.0)), MPI.COMM_SELF)
    v, cell = setup.body.layout.by_tile(setup.equations.initial_state().v), setup.body.cell
    x, y = setup.body.points(np.arange(len(v))[:, None], np.arange(cell.nodes)).transpose(2, 0, 1)
    assert v[x < 1, 1] == pytest.approx((np.sin(4 * x) + y)[x < 1], abs=1e-6)
    assert not v[x == 3].any()


def test_gravity_and_momentum_feel_only_the_real_mass(tmp_path):
    case = graded(strip(tmp_path)) | {"body": {"acceleration": {"y": -0.01}}, "boundary": []}
    result = run(scaled(case, 8.0), tmp_path / "out")
    assert field(result)[:, :2] == pytest.approx(
        np.tile([0, -0.01 * 3**2 / 2], (len(field(result)), 1)), abs=1e-10
    )
    assert abs(result.summary["mass_scaling"]["added_share"]) < 1e-10


@pytest.mark.parametrize(
    "changes",
    [
        {"boundary": [{"on": "xmin", "displacement": {"x": pulse(0.1, 12)}}]},
        {"boundary": [{"on": "pore", "displacement": {"y": pulse(0.1, 12)}}]},
        {
            "boundary": [
                {"on": "xmin", "striker": {"mass": 5.0, "velocity": 0.001}},
                {"on": "xmax", "displacement": {"x": pulse(0.1, 12)}},
            ]
        },
        {
            "boundary": [
                {"on": "xmin", "traction": {"x": pulse(0.02, 12)}},
                {"on": "xmax", "absorbing": True},
            ],
            "body": {"damping": 0.05},
        },
        {"method": {"name": "vme", "coarse_elements": 1, "coarse_degree": 3}},
    ],
    ids=["moving support", "inner support", "striker", "dashpots", "tied trace"],
)
def test_slow_motions_keep_their_answer_and_their_energy(tmp_path, changes):
    case = strip(tmp_path, region=hole) | {"time": {"end": 12.0}, "output": {"frames": 2}}
    if changes.get("boundary", [{}])[0].get("on") == "pore":
        case |= {"cell": {"shape": "hole", "mesh_size": 0.3}, "materials": {"matrix": SOFT}}
    case["boundary"][0]["traction"] = {"x": pulse(0.02, 12)}
    plain, fast = (
        run(scaled(case | changes, f, **changes.get("method", {})), tmp_path / str(f))
        for f in (1.0, 2.0)
    )
    assert fast.summary["steps"] < 0.55 * plain.summary["steps"]
    assert error(field(fast, frame=1), field(plain, frame=1)) < 0.02
    held = fast.energy["kinetic"] + fast.energy["strain"]
    assert abs(fast.summary["numerical_loss"]) < 0.01 * held.max()


def test_auto_moves_the_lowest_frequencies_of_a_tile_by_one_per_cent():
    case = crushed(time={"end": 1e4}, boundary=[{"on": "ymax", "traction": {"y": "1e-12 * t"}}])
    del case["crush"]
    setup = build(vme.load_case(scaled(case, "auto")), MPI.COMM_SELF)
    cell, kind = setup.body.cell, setup.body.reference
    figures = setup.method.reviewers[-1].summary()["mass_scaling"]
    inertia, stiffness = GradientInertia(cell, kind), cell.stiffness(kind).toarray()
    before, after = (
        scipy.linalg.eigvalsh(stiffness, np.kron(mass.toarray(), np.eye(2)))[3:7] ** 0.5
        for time in (0.0, figures["length"] / kind[0].wave_speed)
        for mass in [inertia.mass(densities(kind), time)]
    )
    assert (1 - after / before).max() == pytest.approx(0.01, rel=0.05)
    assert figures["step_gain"] > 2


def test_auto_adds_nothing_where_the_load_needs_the_mesh(tmp_path):
    case = bar() | {"boundary": [{"on": "xmin", "traction": {"x": pulse(1e-3, 0.05)}}]}
    assert "mass_scaling" not in run(scaled(case, "auto"), tmp_path).summary


def test_a_crush_keeps_its_figures_its_energy_and_its_walls_apart(tmp_path):
    plain, fast = (
        vme.crush(case, tmp_path / name, quiet=True)
        for name, case in (("plain", scaled(crushed(), 1.0)), ("fast", crushed()))
    )
    assert fast.summary["steps"] < 0.6 * plain.summary["steps"]
    for name in ("plateau_stress", "absorbed_energy"):
        assert fast.summary["crush"][name] == pytest.approx(plain.summary["crush"][name], rel=0.03)
    assert 0 < fast.summary["max_penetration"] < 0.1 * HONEYCOMB["thickness"]
    assert 0 < fast.summary["numerical_loss"] < 0.05 * fast.summary["crush"]["absorbed_energy"]


@pytest.mark.parametrize("ranks", [2, 3])
def test_ranks_and_a_checkpoint_change_nothing(tmp_path, ranks):
    case = graded(strip(tmp_path, tiles=[3, 2])) | {"domain": {"tiles": [3, 2], "periodic": "y"}}
    case["boundary"][1]["displacement"] = {"x": pulse(0.02, 3)}
    case = scaled(case, 3.0) | {"time": {"end": 3.0, "step": 0.02}}
    whole = run(case, tmp_path / "whole")
    run(case | {"time": {"end": 1.0, "step": 0.02}}, tmp_path / "parts")
    path = write_case(tmp_path / "case.toml", case)
    done = vme_command("run", path, "--out", tmp_path / "parts", "--resume", ranks=ranks)
    assert done.returncode == 0, done.stderr
    parts = vme.Result(tmp_path / "parts")
    assert error(field(parts), field(whole)) < 1e-10
    assert error(parts.reactions["xmax.fx"], whole.reactions["xmax.fx"]) < 1e-9
    assert parts.summary["mass_scaling"] == pytest.approx(whole.summary["mass_scaling"], rel=0.02)


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("method.name", "coarse"),
        ("method.name", "reduced"),
        ("method.coupling", "split"),
        ("method.coupling", "published"),
        ("time.scheme", "ei-ssm"),
    ],
)
def test_other_methods_refuse_by_name(tmp_path, key, value):
    case = vme.load_case(bar(), {key: value, "method.mass_scaling": 2})
    with pytest.raises(vme.InputError, match=f"mass_scaling: {key} = '{value}' has no"):
        run(case, tmp_path)


def test_transmission_refuses_it(tmp_path):
    with pytest.raises(vme.InputError, match="mass_scaling: a transmission"):
        vme.transmission(scaled(bar(), 2.0), tmp_path)


@pytest.mark.parametrize("value", [0.5, "fast", True])
def test_a_factor_is_at_least_one(value):
    with pytest.raises(vme.InputError, match="mass_scaling: expected 'auto' or a factor"):
        vme.load_case(scaled(bar(), value))


def test_the_measured_frequency_is_that_of_the_assembled_matrices(tmp_path):
    # A free bar of quadratic elements, whose matrices are written out here.
    case = bar() | {"boundary": []}
    model = build(vme.load_case(scaled(case, 1.0)), MPI.COMM_SELF).equations
    h = 2 / (model.dofs - 1)
    stiffness = np.array([[7, -8, 1], [-8, 16, -8], [1, -8, 7]]) / (3 * h)
    exact = np.sqrt(scipy.linalg.eigvalsh(stiffness, np.diag([1, 4, 1]) * h / 6)[-1])
    assert model.measured_frequency(model.initial_state(), 14) == pytest.approx(exact, rel=0.01)


def test_plastic_hinges_shorten_the_step_only_as_far_as_they_must():
    metal = SOFT | {"model": "j2", "yield_stress": 0.003}
    case = vme.load_case(crushed(materials={"solid": metal}))
    setup = build(build_rig(case, build_cell(case.cell, MPI.COMM_SELF)).case, MPI.COMM_SELF)
    model, control = setup.equations, setup.control
    driver, used = Driver(model, control, model.initial_state()), []
    while driver.state.t < 0.6 * control.end:
        old = driver.advance()
        if control.steps % 40 == 0:
            frequencies = [model.measured_frequency(old), model.frequency(old)]
            used.append(np.array(frequencies) * (driver.state.t - old.t) / 2 / control.cfl)
    measured, bound = np.max(used, axis=0)
    assert measured < 1 and bound > 1.3
