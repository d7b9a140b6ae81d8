"""The defaults that a run chooses for itself: an imperfection, a viscosity and a shorter step."""

import numpy as np
import pytest
from support import SOFT, bar, error, pulse, vme_command, write_case

import vme_fenicsx as vme

HELD = {"on": "ymin", "displacement": {"x": 0, "y": 0}}


def shortened(by, duration, x=0):
    ramp = {"signal": "ramp", "duration": duration, "amplitude": -by}
    top = {"name": "top", "on": "ymax", "displacement": {"x": x, "y": ramp}}
    return {"boundary": [HELD, top], "time": {"end": duration}, "output": {"frames": 0}}


def square():
    cell = {"shape": "square", "thickness": 0.1, "wall_elements": 1}
    domain, damped = {"tiles": [2, 2], "periodic": ["x"]}, {"body": {"damping": 0.02}}
    return (
        {"cell": cell, "domain": domain, "materials": {"solid": SOFT}}
        | damped
        | shortened(0.12, 150)
    )


def laminate():
    """Stiff layers in a soft matrix, shortened along them by four times Rosen's strain."""
    layers = [{"region": "fibre", "fraction": 0.25}, {"region": "matrix", "fraction": 0.75}]
    return {
        "cell": {"shape": "laminate", "size": [1.0, 4.0], "layers": layers, "elements": [4, 2]},
        "domain": {"tiles": [1, 3], "periodic": ["x"]},
        "materials": {"fibre": SOFT, "matrix": SOFT | {"E": 0.003}},
        "body": {"damping": 0.008},
    } | shortened(0.3, 600)


def column():
    """A solid column, twenty times as long as it is wide."""
    cell = {"shape": "laminate", "size": [1.0, 2.0], "layers": [{"region": "a", "fraction": 1.0}]}
    return {
        "cell": cell | {"elements": [1, 1]},
        "domain": {"tiles": [1, 10]},
        "materials": {"a": SOFT},
        "body": {"damping": 0.01},
    } | shortened(0.6, 3000)


def last_force(result):
    t, force = result.reactions["t"], result.reactions["top.fy"]
    return -force[t >= 0.95 * t[-1]].mean()


@pytest.mark.parametrize("make", [square, laminate, column])
def test_a_perfect_body_follows_the_buckled_branch(run, make):
    result, perfect = run(make()), run(make(), {"imperfection.amplitude": 0.0})
    assert result.summary["chosen"]["imperfection.amplitude"] == 1e-3
    assert result.summary["case"]["imperfection"]["amplitude"] == 1e-3
    stable = vme.static(vme.load_case(make(), {"body": None}), quiet=True).reactions["top.fy"][-1]
    assert last_force(result) == pytest.approx(-stable, rel=0.3)
    assert last_force(perfect) > 2 * last_force(result)
    assert not any("buckling" in warning for warning in result.summary["warnings"])
    assert any("buckling load" in warning for warning in perfect.summary["warnings"])


def test_a_lattice_below_its_buckling_load_and_a_passing_wave_stay_perfect(run):
    slow = run(square() | shortened(0.002, 30))
    wave = {"on": "ymin", "traction": {"y": pulse(2e-4, 2)}}
    fast = run(square() | {"boundary": [wave], "time": {"end": 3.0}})
    for result in (slow, fast):
        assert not result.summary["case"]["imperfection"]["amplitude"]
        assert not any("buckling" in warning for warning in result.summary["warnings"])


def test_a_narrow_punch_needs_no_imperfection(run):
    punch = {"on": "xmin", "where": "abs(y - 4) < 1.1", "velocity": {"x": "0.05 * t"}}
    case = {
        "cell": {"shape": "hole", "size": 1.0, "radius": 0.35, "mesh_size": 0.2},
        "domain": {"tiles": [16, 8]},
        "materials": {"matrix": SOFT},
        "boundary": [punch, {"on": "xmax", "displacement": {"x": 0, "y": 0}}],
        "time": {"end": 4.5},
        "output": {"frames": 0},
    }
    results = run(case), run(case, {"imperfection.amplitude": 1e-3})
    assert not results[0].summary["case"]["imperfection"]["amplitude"]
    perfect, imperfect = (result.reactions["xmin.fx"][-30:].mean() for result in results)
    assert perfect == pytest.approx(imperfect, rel=1e-3)


@pytest.mark.slow
def test_a_run_that_starts_again_does_so_on_any_ranks_and_after_a_stop(run, tmp_path):
    case, whole = write_case(tmp_path / "square.toml", square()), run(square())
    arguments = ("run", case, "--out", tmp_path / "out", "--resume")
    for ranks in (2, 3, 1, 2):
        done = vme_command(*arguments, "--wall-time", "3", ranks=ranks)
        assert done.returncode in (0, 4), done.stderr
    assert vme_command(*arguments, ranks=3).returncode == 0
    assert last_force(vme.Result(tmp_path / "out")) == pytest.approx(last_force(whole), rel=1e-4)


def piston(speed=0.448967):
    """It drives a shock of stretch 0.8 and stress -1.007859, by Rankine and Hugoniot."""
    case = bar(tiles=50, elements=4)
    material = {"model": "neo-hookean", "lam": 2.0, "mu": 1.0, "density": 1.0}
    ramp = {"signal": "ramp", "duration": 0.01, "amplitude": speed}
    return case | {
        "materials": {"a": material, "b": material},
        "boundary": [{"on": "xmin", "velocity": {"x": ramp}}],
        "output": {"frames": 0, "probes": {"middle": [0.4]}},
    }


@pytest.mark.parametrize("method", ["vme", "dns", "adaptive"])
def test_a_shock_gets_its_viscosity(run, method):
    result = run(piston(), {"method.name": method})
    assert result.summary["case"]["viscosity"] == {"linear": 0.15, "quadratic": 1.5}
    assert result.probes["middle.vx"].max() == pytest.approx(0.448967, rel=0.03)
    assert result.reactions["xmin.fx"][-1] == pytest.approx(1.007859, rel=0.005)
    assert not any("shock" in warning for warning in result.summary["warnings"])


def test_a_viscosity_of_zero_is_kept(run):
    result = run(piston(), {"viscosity": {"linear": 0.0, "quadratic": 0.0}})
    assert result.probes["middle.vx"].max() > 1.1 * 0.448967
    assert any("shock" in warning for warning in result.summary["warnings"])


def burst(amplitude):
    signal = {"signal": "tone-burst", "frequency": 20.0, "cycles": 4, "amplitude": amplitude}
    return bar(tiles=120, elements=2) | {
        "boundary": [{"on": "xmin", "velocity": {"x": signal}}, {"on": "xmax", "absorbing": True}],
        "time": {"end": 1.1},
        "output": {"frames": 0, "probes": {"far": [0.85]}},
    }


@pytest.mark.parametrize("scheme", ["ee-ssm", "ee-cdm"])
def test_the_default_step_keeps_the_phase_of_a_burst(run, scheme):
    def off(result):
        phase = np.clip(20 * (result.probes["t"] - 0.85), 0, 4)
        exact = 1e-6 * np.sin(np.pi / 4 * phase) ** 2 * np.sin(2 * np.pi * phase)
        return np.linalg.norm(result.probes["far.vx"] - exact) / np.linalg.norm(exact)

    result = run(burst(1e-6), {"time.scheme": scheme})
    longest = run(burst(1e-6), {"time.scheme": scheme, "time.max_step": 1.0})
    assert off(result) < 0.02 < 0.04 < off(longest)
    assert not result.summary["warnings"]
    assert result.summary["step"]["longest"] == pytest.approx(
        result.summary["chosen"]["time.max_step"]
    )


def test_a_short_wave_is_no_shock(run):
    assert (
        "viscosity"
        not in run(burst(2e-3), {"domain.tiles": [120], "cell.degree": 1}).summary["case"]
    )


@pytest.mark.parametrize("scheme", ["ee-ssm", "ee-cdm"])
def test_there_is_no_warning_on_waves_where_there_are_none(run, scheme):
    viscous = SOFT | {"prony": [{"g": 0.6, "tau": 0.1}], "moduli": "instantaneous"}
    stretch = {"x": "1e-5 * x"}
    held = {
        "materials": {"a": viscous, "b": viscous},
        "initial": {"displacement": stretch},
        "boundary": [{"on": ["xmin", "xmax"], "displacement": stretch}],
    }
    ends = [{"on": "xmin", "displacement": {"x": 0}}, {"on": "xmax", "velocity": {"x": 1e-5}}]
    for tables, end in ((held, 4.0), ({"boundary": ends}, 500.0)):
        time = {"time": {"end": end, "scheme": scheme}}
        result = run(bar(tiles=1, elements=2) | tables | time)
        assert result.summary["warnings"] == [] and result.summary["chosen"] == {}
        assert error(result.reactions["xmax.fx"][-1], -result.reactions["xmin.fx"][-1]) < 0.02
