"""Boundary conditions, loads and materials by tile, against closed forms and balance laws."""

import numpy as np
import pytest
from mpi4py import MPI
from support import SOFT, bar, error, field, hole, pulse, strip

import vme_fenicsx as vme
from vme_fenicsx.discretise.case import build

METHODS = {
    "vme": {},
    "dns": {"method.name": "dns", "time.scheme": "ee-cdm"},
    "patch": {"method.coarse_elements": 1, "method.coarse_degree": 3},
    "coarse": {"method.name": "coarse", "method.coarse_elements": 1, "time.cfl": 0.5},
    "implicit": {"time.scheme": "ei-ssm", "time.cfl": 0.7},
}
SMOOTH = "sin(pi * t / 6)**4 * (t < 6)"
CONDITIONS = {
    "driven": [
        {
            "on": "xmin",
            "displacement": {"x": f"0.1 * (1 + 0.2 * y) * {SMOOTH}"},
            "velocity": {"y": f"0.02 * {SMOOTH}"},
        },
        {"on": "xmax", "absorbing": True},
        {"on": "ymax", "displacement": {"y": 0}, "where": "x > 1", "until": 0.5},
    ],
    "loaded": [
        {"on": "xmin", "traction": {"x": f"0.05 * (y < 1) * {SMOOTH}"}, "absorbing": True},
        {"on": "xmax", "displacement": {"x": 0, "y": 0}},
    ],
    "pushed": [
        {
            "on": "xmin",
            "striker": {"mass": 3.0, "velocity": 0.0},
            "traction": {"x": f"0.05 * {SMOOTH}"},
        },
        {"on": ["xmax", "ymin"], "absorbing": True},
    ],
}


def momentum(case, overrides, result):
    """Of the body at the end, from the last frame."""
    body = build(vme.load_case(case, overrides), MPI.COMM_SELF).body
    masses = np.concatenate([body.cell.mass(body.kinds[kind]) for kind in body.kind_of_tile])
    return masses @ field(result, "velocity")[:, : body.dim]


@pytest.mark.parametrize("damping", [0.0, 0.3])
@pytest.mark.parametrize("conditions", CONDITIONS)
@pytest.mark.parametrize("method", METHODS)
def test_energy_and_impulse_balance(run, tmp_path, method, conditions, damping):
    case = strip(tmp_path, region=hole, n=8) | {
        "boundary": CONDITIONS[conditions],
        "time": {"end": 4.5},
    }
    case["body"] = {"damping": damping, "force": {"y": f"0.002 * x * {SMOOTH}"}} if damping else {}
    result = run(case, METHODS[method])
    e, forces = result.energy, result.reactions
    assert error(e["kinetic"] + e["strain"] + e["dissipated"], e["external"]) < 0.01
    if not damping:
        totals = [
            sum(f for name, f in forces.items() if name.endswith(axis)) for axis in ("fx", "fy")
        ]
        assert (
            error(np.trapezoid(totals, forces["t"]), momentum(case, METHODS[method], result)) < 2e-3
        )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", ["displacement", "velocity"])
def test_driven_nodes_follow_exactly(run, tmp_path, method, kind):
    motion = {
        "displacement": "0.01 * (1 + y) * (1 - cos(2 * t))",
        "velocity": "0.02 * (1 + y) * sin(2 * t)",
    }
    case = strip(tmp_path, n=8) | {"boundary": [{"on": "xmin", kind: {"x": motion[kind]}}]}
    probes = run(case, METHODS[method] | {"output.probes": {"p": [0, 0.7]}, "time.end": 1.0}).probes
    assert error(probes["p.ux"], 0.017 * (1 - np.cos(2 * probes["t"]))) < 1e-6
    assert error(probes["p.vx"], 0.034 * np.sin(2 * probes["t"])) < 1e-10


@pytest.mark.parametrize("scheme", ["ee-cdm", "ee-ssm", "ei-ssm"])
@pytest.mark.parametrize(("dim", "component"), [(1, "x"), (2, "x"), (2, "y"), (3, "z")])
def test_absorbing_end_lets_a_plane_pulse_out(run, dim, component, scheme):
    case = bar(20, 2, dim) | {
        "materials": {"a": SOFT, "b": SOFT},
        "time": {"end": 3.0, "scheme": scheme},
    }
    case["domain"]["periodic"] = ["y", "z"][: dim - 1]
    case["boundary"] = [
        {"on": "xmin", "traction": {component: "1e-3 * sin(pi * t)**4 * (t < 1)"}},
        {"on": "xmax", "absorbing": True},
    ]
    e = run(case).energy
    assert e["kinetic"][-1] + e["strain"][-1] < 1e-4 * e["external"][-1]
    assert e["dissipated"][-1] == pytest.approx(e["external"][-1], rel=0.01)


@pytest.mark.parametrize("method", ["vme", "patch", "implicit"])
def test_periodic_body_is_the_same_after_a_shift_by_one_tile(run, tmp_path, method):
    case = strip(tmp_path, tiles=[3, 2], n=8) | {"boundary": [], "time": {"end": 1.0}}
    case["domain"]["periodic"] = ["x", "y"]

    def shifted(dx, dy):
        bump = f"0.05 * exp(cos(2 * pi * (x - {dx}) / 3) + sin(pi * (y - {dy})))"
        values = field(run(case, METHODS[method] | {"initial.velocity": {"x": bump, "y": bump}}))
        return values.reshape(3, 2, -1)

    assert error(np.roll(shifted(0, 0), (1, 1), axis=(0, 1)), shifted(1, 1)) < 1e-8


@pytest.mark.parametrize("scheme", ["ee-ssm", "ei-ssm"])
def test_striker_slows_as_on_a_dashpot(run, scheme):
    # Before the wave returns, a bar of impedance 1 pushes back with the force v.
    case = bar(100, 2) | {"boundary": [{"on": "xmin", "striker": {"mass": 0.5, "velocity": 1e-3}}]}
    result = run(case, {"time.end": 0.8, "time.scheme": scheme, "output.probes": {"end": "xmin"}})
    t, speed = result.probes["t"], result.probes["end.vx"]
    assert error(speed, 1e-3 * np.exp(-t / 0.5)) < 0.01
    assert result.energy["kinetic"][0] == pytest.approx(0.25e-6, rel=0.01)
    assert np.trapezoid(result.reactions["xmin.fx"], t) == pytest.approx(
        0.5 * (speed[0] - speed[-1]), rel=0.01
    )


def test_gravity_and_damping_give_the_terminal_fall(run, tmp_path):
    case = strip(tmp_path) | {"boundary": [], "body": {"acceleration": {"y": -2}, "damping": 1.5}}
    result = run(case)
    assert (
        error(result.probes["near.vy"], -2 / 1.5 * (1 - np.exp(-1.5 * result.probes["t"]))) < 1e-4
    )
    assert result.summary["min_J"] > 1 - 1e-9


def test_traction_on_a_part_of_a_side_until_a_time(run, tmp_path):
    load = {
        "on": "ymax",
        "name": "punch",
        "where": "0.5 < x < 2",
        "traction": {"y": "-0.01 * x"},
        "until": 0.5,
    }
    forces = run(strip(tmp_path) | {"boundary": [load]}, {"time.end": 1.0}).reactions
    expected = -0.01 * (2**2 - 0.5**2) / 2 * (forces["t"] <= 0.5)
    assert error(forces["punch.fy"], expected) < 1e-8


@pytest.mark.parametrize("method", ["vme", "patch", "coarse", "implicit"])
def test_motion_on_a_part_of_a_tile(run, tmp_path, method):
    case = strip(tmp_path, n=8)
    case["boundary"] = [{"on": "ymin", "where": "x < 1.5", "velocity": {"y": pulse(0.05, 6)}}]
    if method == "coarse":
        with pytest.raises(vme.InputError, match="only part of a tile"):
            run(case, METHODS[method])
    else:
        assert error(field(run(case, METHODS[method])), field(run(case, METHODS["dns"]))) < 0.02


@pytest.mark.parametrize("method", ["vme", "patch", "coarse"])
def test_conditions_on_pore_walls(run, method):
    case = {
        "cell": {"shape": "hole", "mesh_size": 0.2},
        "domain": {"tiles": [2, 2]},
        "materials": {"matrix": SOFT},
        "time": {"end": 1.0},
        "output": {"frames": 1, "probes": {"wall": "pore"}},
    }
    loaded = case | {"boundary": [{"on": "pore", "traction": {"x": pulse(0.01, 2)}}]}
    result = run(loaded, METHODS[method])
    impulse = np.trapezoid(result.reactions["pore.fx"], result.reactions["t"])
    assert impulse == pytest.approx(momentum(loaded, METHODS[method], result)[0], rel=1e-3)

    driven = case | {"boundary": [{"on": "pore", "displacement": {"x": pulse(0.01, 2)}}]}
    if method == "coarse":
        with pytest.raises(vme.InputError, match="only part of a tile"):
            run(driven, METHODS[method])
    else:
        probes = run(driven, METHODS[method]).probes
        assert error(probes["wall.ux"], 0.01 * np.sin(np.pi * probes["t"] / 2) ** 2) < 1e-12


@pytest.mark.parametrize(
    ("signal", "expected"),
    [
        (
            {"signal": "ricker", "frequency": 10},
            lambda t: (1 - 2 * (s := (10 * np.pi * (t - 0.15)) ** 2)) * np.exp(-s),
        ),
        (
            {"signal": "tone-burst", "frequency": 10, "cycles": 2},
            lambda t: np.sin(20 * np.pi * t) * np.sin(5 * np.pi * t) ** 2 * (t < 0.2),
        ),
        (
            {"signal": "ramp", "duration": 0.1, "delay": 0.05},
            lambda t: (1 - np.cos(np.pi * np.clip((t - 0.05) / 0.1, 0, 1))) / 2,
        ),
        ({"signal": "table"}, lambda t: np.interp(t, [0, 0.1, 0.2], [0, 1, 0.5])),
    ],
    ids=["ricker", "tone-burst", "ramp", "table"],
)
def test_signals(run, tmp_path, signal, expected):
    if signal["signal"] == "table":
        (tmp_path / "load.csv").write_text("t,f\n0,0\n0.1,1\n0.2,0.5\n")
        signal = signal | {"file": tmp_path / "load.csv"}
    load = {"on": "xmin", "traction": {"x": signal | {"amplitude": 0.01}}}
    forces = run(bar() | {"boundary": [load]}).reactions
    assert error(forces["xmin.fx"], 0.01 * expected(forces["t"])) < 1e-12


@pytest.mark.parametrize("scheme", ["ee-ssm", "ei-ssm"])
@pytest.mark.parametrize(
    "change",
    [
        {"tile_materials": [{"tiles": {"x": [20, -1]}, "E": 4, "density": 2.25}]},
        {
            "tile_materials": [
                {"where": "x > 0.5", "model": "linear-elastic", "mu": 2, "lam": 0, "density": 2.25}
            ]
        },
        {
            f"materials.{r}.{k}": f
            for r in "ab"
            for k, f in (("E", "1 + 3 * (i > 19)"), ("density", "1 + 1.25 * (x > 0.5)"))
        },
    ],
    ids=["range", "where", "formula"],
)
def test_pulse_crosses_into_other_tiles_by_their_impedance(run, change, scheme):
    # From impedance 1 into 3, the velocity is multiplied by 2 / (1 + 3).
    case = bar(40) | {"boundary": [{"on": "xmin", "velocity": {"x": pulse(1e-4, 0.3)}}]}
    overrides = {"time.end": 0.9, "time.scheme": scheme, "output.probes": {"far": [0.7]}}
    assert run(case, overrides | change).probes["far.vx"].max() == pytest.approx(0.5e-4, rel=0.01)


def test_vme_follows_dns_round_a_defect(run, tmp_path):
    case = strip(tmp_path, tiles=[4, 3], n=12) | {"time": {"end": 6.0}}
    case["boundary"][0]["traction"] = {"x": pulse(0.05, 8)}
    case["tile_materials"] = [{"tiles": {"x": 1, "y": 1}, "region": "soft", "density": 5, "E": 0.5}]
    ours, direct = run(case), run(case, {"method.name": "dns"})
    assert ours.summary["dofs"] < direct.summary["dofs"]
    assert error(field(ours), field(direct)) < 0.01


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ({"boundary.0.displacement.x": 0}, "conflicts"),
        ({"domain.periodic": ["x"]}, "is periodic"),
        ({"boundary.0.on": "xmni"}, "Did you mean 'xmin'"),
        ({"boundary.0.where": "y > 5"}, "no facets"),
    ],
)
def test_impossible_boundary_is_refused(run, tmp_path, overrides, words):
    with pytest.raises(vme.InputError, match=words):
        run(strip(tmp_path), overrides)
