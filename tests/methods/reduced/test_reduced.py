"""Reduced cells against direct simulation, conservation laws and closed forms."""

import numpy as np
import pytest
from mpi4py import MPI
from support import (
    SOFT,
    STIFF,
    bar,
    error,
    field,
    inclusion,
    pulse,
    strip,
    vme_command,
    write_case,
    write_grid,
)

import vme_fenicsx as vme
from vme_fenicsx.discretise.case import build
from vme_fenicsx.engine.kernels.vector import new_report
from vme_fenicsx.engine.spaces.solver import InterfaceSolver
from vme_fenicsx.errors import InputError
from vme_fenicsx.methods.reduced.basis import BasisBuilder
from vme_fenicsx.studies.compare.study import compare

RANGE = {"name": "reduced", "peak_strain": 0.1, "shortest_wavelength": 4.0}
DNS = {"method.name": "dns"}
CLAMP = {"on": "xmax", "displacement": {"x": 0, "y": 0}}


@pytest.fixture(scope="module")
def cells(tmp_path_factory):
    return tmp_path_factory.mktemp("cells")


@pytest.fixture
def case(cells):
    """A strip of square inclusions. All tests that keep its cell and materials share a training."""
    case = strip(cells, tiles=[9, 2], n=4)
    case["boundary"][0]["traction"] = {"x": pulse(0.1, 4), "y": pulse(0.02, 4)}
    case["output"]["frames"] = 3
    return case | {"method": RANGE | {"cell_folder": cells}, "time": {"end": 9.0}}


def errors(run, case):
    """Both runs have the same coarse mesh, so its own discretisation error does not matter."""
    ours, exact = run(case, {"output.error_limit": 10}), run(case, DNS)
    return compare(ours, exact), ours, exact


def model_of(case):
    setup = build(vme.load_case(case), MPI.COMM_SELF)
    return setup.equations, setup.method.reviewers[0].space


def audit_warns(result):
    return any("audit" in warning for warning in result.summary["warnings"])


LOADS = {
    "traction": {},
    "central differences": {"time": {"end": 9.0, "scheme": "ee-cdm"}},
    "velocity, absorbed": {
        "boundary": [
            {"on": "xmin", "velocity": {"x": f"(1 + y / 4) * {pulse(0.05, 4)}"}},
            {"on": "xmax", "absorbing": True},
        ]
    },
    "displacement, damped": {
        "boundary": [{"on": "xmin", "displacement": {"x": pulse(0.1, 7), "y": 0}}, CLAMP],
        "body": {"damping": 0.2},
    },
    "periodic shear": {
        "domain": {"tiles": [9, 1], "periodic": ["y"]},
        "boundary": [{"on": "xmin", "traction": {"y": pulse(0.03, 6)}}, CLAMP],
    },
    "released": {
        "boundary": [
            {"on": "xmin", "traction": {"x": pulse(0.05, 5)}},
            {"on": "xmax", "displacement": {"x": 0}, "until": 2.0},
        ]
    },
    "gravity": {
        "boundary": [CLAMP],
        "body": {"acceleration": {"x": pulse(0.01, 8)}, "force": {"y": "1e-4 * x"}},
    },
    "travelling force": {
        "boundary": [CLAMP],
        "body": {"force": {"x": f"sin(x / 2 - t) * {pulse(0.02, 6)}"}},
    },
    "initial velocity": {
        "boundary": [CLAMP],
        "initial": {"velocity": {"x": "0.05 * cos(pi * x / 18)"}},
    },
}


@pytest.mark.parametrize("name", LOADS)
def test_follows_direct_simulation(run, case, name):
    """The limits are the default tolerance, and twice that at the worst node."""
    found, ours, exact = errors(run, case | LOADS[name])
    assert found["displacement"]["l2"] < 0.01 and found["displacement"]["max"] < 0.02
    assert found["stress"]["l2"] < 0.1
    assert 0.5 < ours.summary["audit"]["stress_error"] / found["stress"]["l2"] < 2.5
    assert not ours.summary["warnings"]
    assert ours.summary["steps"] < exact.summary["steps"] / 2
    scale = (exact.energy["kinetic"] + exact.energy["strain"]).max()
    assert abs(ours.summary["numerical_loss"]) < 0.01 * scale
    for column in ("kinetic", "strain", "external", "dissipated"):
        assert abs(ours.energy[column][-1] - exact.energy[column][-1]) < 0.02 * scale
    for table, limit in (("probes", 0.06), ("reactions", 0.08)):
        mine, theirs = getattr(ours, table), getattr(exact, table)
        names = [column for column in mine if column != "t"]
        resampled = [np.interp(mine["t"], theirs["t"], theirs[column]) for column in names]
        assert error([mine[column] for column in names], resampled) < limit


def test_striker_keeps_the_momentum(run, case):
    """With no support, block and body share the block's first momentum for ever."""
    case["boundary"] = [{"on": "xmin", "striker": {"mass": 6.0, "velocity": 0.03}}]
    found, *_ = errors(run, case)
    assert found["displacement"]["l2"] < 0.02
    model, space = model_of(case)
    state, body = model.initial_state(), space.body
    velocity = body.layout.by_tile(model.nodal(state).v)[..., 0]
    speed = velocity[0, np.argmin(body.cell.x[:, 0])]
    assert (velocity * body.cell.mass(body.reference)).sum() + 6 * speed == pytest.approx(0.18)


def check_force(model, space):
    """The force is the energy's gradient, turns with the body, and has no resultant or torque."""
    dim, random, state = model.dim, np.random.default_rng(0), model.empty_state()
    points = space.body.all_points().reshape(-1, space.body.layout.lanes, dim).swapaxes(1, 2)
    free = InterfaceSolver(space.interface, space.mass(), np.zeros(0, dtype=int))
    X, ones = (
        space.project(field.ravel(), free, np.zeros(0)).reshape(-1, dim)
        for field in (points, np.ones_like(points))
    )
    scale = 1 / np.sqrt(space.total_mass.reshape(-1, dim)) / model.frequency(state)
    u = X @ random.uniform(-0.04, 0.04, (dim, dim)) + 3e-3 * scale * random.normal(size=X.shape)

    def internal_force(values):
        forces = space.zeros()
        state.u[:] = values.ravel()
        space.batch().force(state, forces, None, new_report())
        return -forces

    force = internal_force(u).reshape(X.shape)

    def energy(values):
        state.u[:] = values.ravel()
        return model.energies(state)[1]

    step = 1e-6 * scale * random.normal(size=X.shape)
    assert energy(u + step) - energy(u - step) == pytest.approx(2 * np.vdot(force, step), rel=1e-5)
    R = np.linalg.qr(random.normal(size=(dim, dim)))[0]
    R[0] *= np.linalg.det(R)
    assert error(internal_force((X + u) @ R - X), (force @ R).ravel()) < 1e-8
    moment = (X + u).T @ force
    assert np.abs(moment - moment.T).max() < 1e-9 * np.abs(moment).max()
    assert np.abs((ones * force).sum(axis=0)).max() < 1e-9


def test_force_is_conservative_and_objective(case):
    check_force(*model_of(case))


def test_cantilever_bends_to_45_degrees(run, case):
    case["domain"] = {"tiles": [10, 1]}
    case["boundary"] = [
        {"on": "xmin", "traction": {"y": "0.0058 * (1 - exp(-(t / 25)**2))"}},
        CLAMP,
    ]
    case |= {"time": {"end": 90.0}, "output": {"frames": 2, "probes": {"a": [0, 0], "b": [0, 1]}}}
    found, ours, _ = errors(run, case)
    tip = [ours.probes[f"b.u{axis}"][-1] - ours.probes[f"a.u{axis}"][-1] for axis in "xy"]
    assert np.degrees(np.arctan2(tip[0], 1 + tip[1])) > 45
    assert found["displacement"]["max"] < 0.02


def test_long_run_stays_bounded(run, case):
    """The load ends at t = 4, so no energy may be gained in the 400 tiles of travel after it."""
    energy = run(case | {"time": {"end": 320.0}}).energy
    held = (energy["kinetic"] + energy["strain"])[energy["t"] > 4]
    assert held.max() < 1.005 * energy["external"][-1] and held[-1] > 0.9 * held[0]


@pytest.mark.parametrize(
    "changes",
    [
        {"boundary": [{"on": "xmin", "velocity": {"y": f"sin(5 * t) * {pulse(0.02, 6)}"}}]},
        {"boundary": [{"on": "xmin", "traction": {"x": pulse(0.45, 4)}}, CLAMP]},
        {"initial": {"displacement": {"x": "0.05 * exp(-(x - 4)**2)"}}, "boundary": []},
    ],
    ids=["short waves", "strong load", "rough start"],
)
def test_audit_warns_outside_the_range(run, case, changes):
    found, ours, _ = errors(run, case | changes)
    assert any("audit" in warning and "method." in warning for warning in ours.summary["warnings"])
    assert ours.summary["audit"]["error"] > found["displacement"]["l2"] / 2


def pressed(cells, normal, shear, end):
    """The usual round inclusion, whose mesh is fine enough for a loaded corner to curl."""
    traction = {"x": pulse(normal, 2.8), "y": pulse(shear, 2.8)}
    return {
        "cell": {"shape": "inclusion"},
        "domain": {"tiles": [6, 3]},
        "materials": {"matrix": SOFT, "inclusion": SOFT | {"E": 10.0}},
        "boundary": [{"on": "xmin", "traction": traction}, {"on": "xmax", "absorbing": True}],
        "method": RANGE | {"cell_folder": cells},
        "time": {"end": end},
        "output": {"frames": 12},
    }


@pytest.mark.slow
def test_pressed_corners_follow_direct_simulation(run, cells):
    found, ours, _ = errors(run, pressed(cells, 0.16, 0.04, 4.0))
    assert found["displacement"]["max"] < 0.02 and not ours.summary["warnings"]
    assert ours.summary["audit"]["peak_strain"] > 0.095


@pytest.mark.slow
def test_audit_finds_a_corner_that_curls_too_far(run, cells):
    """In the long run, the pulse is over before the second of the evenly spaced audits."""
    found, *_ = errors(run, pressed(cells, 0.25, 0.0, 3.0))
    summary = run(pressed(cells, 0.25, 0.0, 50.0), {"output.frames": 0}).summary
    assert found["displacement"]["max"] > 0.03 and found["displacement"]["l2"] < 0.01
    assert any("free corner" in warning for warning in summary["warnings"])


@pytest.mark.slow
def test_audit_follows_a_corner_while_its_load_rises(run, cells):
    """The corner rings, so its residual at the peak of the load may show little of its error."""
    found, ours, _ = errors(run, pressed(cells, 0.19, 0.0, 3.0))
    summary, worst = ours.summary, found["displacement"]["max"]
    assert worst > 0.02 and any("free corner" in warning for warning in summary["warnings"])
    assert 0.5 * worst < summary["audit"]["under_load"] < 1.5 * worst


def resonator(folder):
    """A heavy core in a coating 10,000 times softer than the matrix, shaken near resonance."""

    def rings(centre):
        return ("core", "coating", "coating", "matrix")[int(8 * np.abs(centre - 0.5).max())]

    linear = SOFT | {"model": "linear-elastic"}
    burst = {"signal": "tone-burst", "frequency": 0.008, "cycles": 3, "amplitude": 1e-9}
    return {
        "cell": {"mesh": write_grid(folder / "rings.msh", "quadrilateral", 8, rings), "degree": 1},
        "domain": {"tiles": [3, 1], "periodic": ["y"]},
        "materials": {
            "matrix": linear,
            "coating": linear | {"E": 1e-4},
            "core": linear | {"density": 10.0},
        },
        "boundary": [
            {"on": "xmin", "traction": {"x": burst}},
            {"on": ["xmin", "xmax"], "absorbing": True},
        ],
        "method": {"name": "reduced", "tolerance": 0.02, "cell_folder": folder},
        "time": {"end": 400.0},
        "output": {"frames": 7},
    }


@pytest.mark.slow
def test_slow_resonance_is_trained_and_audited(run, tmp_path, monkeypatch):
    """Release 0.1.0 trained such cells without their resonance, and users may have kept one."""
    case = resonator(tmp_path)
    found, ours, exact = errors(run, case)
    assert found["displacement"]["max"] < 0.02 and found["stress"]["l2"] < 0.02
    assert not audit_warns(ours)
    monkeypatch.setattr(BasisBuilder, "_add_resonances", lambda *_: None)
    poor = run(case, {"method.cell_folder": tmp_path / "poor"})
    found, audit = compare(poor, exact), poor.summary["audit"]
    assert found["displacement"]["max"] > 0.04 and audit_warns(poor)
    assert audit["error"] > found["displacement"]["l2"] / 2
    assert audit["stress_error"] > found["stress"]["l2"] / 2


@pytest.mark.parametrize(
    "motion", [{"body": {"acceleration": {"x": 1}}}, {"initial": {"velocity": {"x": 1}}}]
)
def test_audit_takes_no_round_off_for_an_error_in_rigid_motion(run, case, motion):
    assert not audit_warns(run(case | {"boundary": []} | motion))


def test_failure_points_to_the_full_mesh(run, case):
    case["boundary"][0]["traction"] = {"x": pulse(10.0, 4)}
    with pytest.raises(vme.SimulationError, match=r"first try method\.name = 'vme'"):
        run(case)


def test_audit_finds_buckling(run, cells):
    """Thin walls, squeezed evenly, are unstable long before they bend. Euler gives about 3 %."""

    def frame(centre):
        return "soft" if np.abs(centre - 0.5).max() > 0.42 else None

    squeeze = {"on": "xmin", "displacement": {"x": "0.24 * sin(pi * t / 24)**2", "y": 0}}
    case = {
        "cell": {"mesh": write_grid(cells / "frame.msh", "quadrilateral", 12, frame), "degree": 1},
        "domain": {"tiles": [2, 2], "periodic": ["y"]},
        "materials": {"soft": SOFT},
        "boundary": [squeeze, CLAMP],
        "method": RANGE | {"peak_strain": 0.01, "tolerance": 0.05, "cell_folder": cells},
        "output": {"frames": 0},
    }
    early, late = (run(case | {"time": {"end": end}}).summary["warnings"] for end in (2.0, 12.0))
    assert not any("buckling load" in warning for warning in early)
    assert any("buckling load" in warning for warning in late), late


@pytest.mark.parametrize("ranks, tiles", [(2, [9, 2]), (3, [2, 1])])
def test_ranks_do_not_change_the_result(run, case, tmp_path, ranks, tiles):
    """On two ranks the cell is trained again; three ranks leave one with no tile."""
    case["domain"]["tiles"] = tiles
    case["boundary"] = [*LOADS["velocity, absorbed"]["boundary"]]
    case["boundary"].append({"on": "ymin", "traction": {"y": pulse(0.01, 4)}})
    serial = run(case)
    if ranks == 2:
        case["method"]["cell_folder"] = tmp_path / "cells"
    path = write_case(tmp_path / "case.toml", case)
    done = vme_command("run", path, "--out", tmp_path / "out", ranks=ranks)
    assert done.returncode == 0, done.stderr
    parallel = vme.Result(tmp_path / "out")
    assert (
        parallel.summary["reduced_cell"]["trained"] == (ranks == 2) == ("training" in done.stderr)
    )
    assert error(field(parallel), field(serial)) < 1e-8
    assert parallel.summary["audit"]["error"] == pytest.approx(serial.summary["audit"]["error"])
    for column, values in serial.reactions.items():
        assert parallel.reactions[column] == pytest.approx(values, abs=1e-9)


@pytest.mark.slow
def test_kinds_laws_and_plane_stress(run, case):
    rubber = {"model": "mooney-rivlin", "C10": 0.15, "C01": 0.05, "nu": 0.3, "density": 1.0}
    case["cell"] |= {"plane": "stress", "degree": 1}
    case["materials"] = {"soft": rubber, "stiff": STIFF}
    case["tile_materials"] = [{"region": "stiff", "tiles": {"x": [3, 5]}, "E": 3.0, "density": 4.0}]
    found, ours, _ = errors(run, case)
    assert found["displacement"]["l2"] < 0.01 and not audit_warns(ours)


def test_three_dimensions(run, cells):
    case = strip(cells, "hexahedron", [5, 2, 1], 1, inclusion, n=4)
    case["boundary"][0]["traction"] = {"x": pulse(0.06, 5), "z": pulse(0.01, 5)}
    case |= {"method": RANGE | {"tolerance": 0.02, "cell_folder": cells}, "time": {"end": 8.0}}
    found, ours, _ = errors(run, case)
    assert found["displacement"]["l2"] < 0.02 and not audit_warns(ours)
    check_force(*model_of(case))


def test_skew_cell_in_si_units(run, cells):
    """Steel in epoxy on a hexagonal lattice of 2 mm, with the range left to be estimated."""
    lattice = [[2e-3, 0], [1e-3, 3**0.5 * 1e-3]]
    case = {
        "cell": {"shape": "inclusion", "lattice": lattice, "mesh_size": 4e-4, "degree": 1},
        "domain": {"tiles": [2, 10], "periodic": ["x"]},
        "materials": {
            "matrix": SOFT | {"E": 4e9, "density": 1200.0},
            "inclusion": SOFT | {"E": 2e11, "density": 7800.0},
        },
        "boundary": [{"on": "ymin", "traction": {"y": pulse(1e6, 1e-5)}}],
        "method": {"name": "reduced", "cell_folder": cells},
        "time": {"end": 2e-5},
        "output": {"frames": 2},
    }
    found, ours, _ = errors(run, case)
    assert found["displacement"]["max"] < 0.01 and not ours.summary["warnings"]


def test_linear_bar_follows_dalembert(run, cells):
    """A velocity v(t) on the end of a uniform bar travels as v(t - x). The range is estimated."""
    case = bar(elements=8)
    material = {"model": "linear-elastic", "E": 1.0, "nu": 0.0, "density": 1.0}
    case["materials"] = dict.fromkeys("ab", material)
    case["boundary"] = [{"on": "xmin", "velocity": {"x": pulse(0.02, 0.4)}}]
    case |= {"time": {"end": 0.8}, "method": {"name": "reduced", "cell_folder": cells}}
    result = run(case)
    late = np.clip(0.8 - field(result, "points")[:, 0], 0, 0.4)
    assert error(field(result, "velocity")[:, 0], 0.02 * np.sin(np.pi * late / 0.4) ** 2) < 0.02
    built = result.summary["reduced_cell"]
    assert built["points"] == 0
    assert 0.02 <= built["peak_strain"] <= 0.05 and 0.15 < built["shortest_wavelength"] <= 0.4


@pytest.mark.parametrize(
    "changes, words",
    [
        ({"viscosity": {}}, "viscosity"),
        ({"time": {"end": 1.0, "scheme": "ei-ssm"}}, "explicit scheme"),
        ({"boundary": [CLAMP | {"where": "y < 0.5"}]}, "part of a tile's face"),
        ({"method": RANGE | {"shortest_wavelength": 0.01}}, "0.01 tiles"),
        ({"method": RANGE | {"tolerance": 0.0}}, "method.tolerance"),
        ({"method": RANGE | {"cell_folder": __file__}}, "not a folder"),
        (
            {
                "domain": {"tiles": [101, 1]},
                "materials": {"soft": SOFT | {"E": "1 + x"}, "stiff": STIFF},
            },
            "101",
        ),
    ],
)
def test_refusals(run, case, tmp_path, changes, words):
    with pytest.raises(InputError, match=words):
        run(case | changes)
    assert not list(tmp_path.iterdir())
