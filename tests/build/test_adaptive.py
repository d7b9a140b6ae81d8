"""Reduced and full tiles in one run."""

import numpy as np
import pytest
from support import SOFT, error, launch, pulse, slit_strip, strip, write_case

import vme_fenicsx as vme
from vme_fenicsx.build import adaptive
from vme_fenicsx.observers import drift
from vme_fenicsx.studies.run.job import Job

# The tests' cells are too small to gain by reduction, so they lift the limits on that.
ANY_SIZE = """
from vme_fenicsx.build import adaptive
adaptive.REDUCED_TILES, adaptive._REDUCED_DOFS = 1, {2: 0, 3: 0}
"""


@pytest.fixture(scope="module")
def cells(tmp_path_factory):
    return tmp_path_factory.mktemp("cells")


@pytest.fixture
def case(cells, monkeypatch):
    """A narrow, strong load on a plate that is clamped at its far side."""
    monkeypatch.setattr(adaptive, "REDUCED_TILES", 1)
    monkeypatch.setattr(adaptive, "_REDUCED_DOFS", {2: 0, 3: 0})
    case = strip(cells, tiles=[16, 8])
    case["boundary"][0]["traction"] = {"x": f"exp(-4 * (y - 3.3)**2) * {pulse(0.4, 4)}"}
    keys = {"peak_strain": 0.05, "shortest_wavelength": 4.0, "cell_folder": cells}
    return case | {
        "method": {"name": "adaptive"} | keys,
        "time": {"end": 18.0},
        "output": {"frames": 6, "probes": {"far": [9.5, 4.5], "top": "ymax"}},
    }


def against_dns(run, case, changes=None):
    changes = changes or {}
    result, direct = run(case, changes), run(case, changes | {"method.name": "dns"})
    return result, direct, vme.compare(result, direct)["displacement"]


def test_tiles_turn_full_under_the_load_and_back(run, case):
    result, direct, errors = against_dns(run, case)
    summary = result.summary["adaptive"]
    assert errors["l2"] < 0.01 and errors["max"] < 0.02
    assert errors["l2"] / 3 < summary["error"] < 0.02
    assert 9 < summary["most_full_tiles"] < 80 and summary["full_tiles"] == 0
    assert result.summary["steps"] < 0.8 * direct.summary["steps"]
    early = result.tile_averages(1)
    assert early["full"][early["tile"] == 3] == 1 and early["full"][early["tile"] == 120] == 0
    assert result.frame(1)["full"].mean() == pytest.approx(early["full"].mean())
    force = np.interp(direct.reactions["t"], result.reactions["t"], result.reactions["xmax.fx"])
    assert error(force, direct.reactions["xmax.fx"]) < 0.03


def test_a_change_of_levels_keeps_momentum_and_promotion_keeps_energy(run, case, monkeypatch):
    changes, regroup = [], Job._regroup

    def totals(job):
        body, model, state = job.setup.body, job.equations, job.driver.state
        momentum = body.times_mass(model.nodal(state).v).reshape(-1, 2, body.layout.lanes)
        return momentum.sum(axis=(0, 2)), sum(model.energies(state)[:2])

    def watched(job, levels):
        demotes, before = (job.setup.waking.levels > levels).any(), totals(job)
        regroup(job, levels)
        changes.append((demotes, before, totals(job)))

    monkeypatch.setattr(Job, "_regroup", watched)
    case["boundary"] = case["boundary"][:1]
    run(case, {"output.frames": 0, "method.sleep": False})
    assert {demotes for demotes, *_ in changes} == {True, False}
    for demotes, (momentum, energy), (new_momentum, new_energy) in changes:
        assert error(new_momentum, momentum) < (1e-3 if demotes else 1e-10)
        assert new_energy == pytest.approx(energy, rel=0.02 if demotes else 1e-3)


@pytest.mark.parametrize(
    "changes",
    [
        {
            "boundary": [
                {"on": "xmin", "where": "abs(y - 4) < 0.6", "velocity": {"x": pulse(0.05, 5)}},
                {"on": "ymin", "displacement": {"y": 0}},
                {"on": "xmax", "absorbing": True},
            ]
        },
        {
            "boundary": [{"on": "xmin", "displacement": {"x": 0, "y": 0}}],
            "initial.velocity": {"y": "0.03 * exp(-(x - 9)**2 - (y - 4)**2)"},
            "body": {"acceleration": {"x": -1e-4}, "damping": 0.02},
            "domain.periodic": ["y"],
        },
    ],
    ids=["driven and absorbing", "initial and periodic"],
)
def test_other_loads_follow_dns(run, case, changes):
    case["output"]["probes"] = {}
    result, _, errors = against_dns(run, case, changes)
    assert errors["l2"] < 0.01 and errors["max"] < 0.02
    assert result.summary["adaptive"]["full_tiles"] < 128


@pytest.mark.slow
def test_a_free_corner_stays_full_while_it_rings(run, case):
    """The corner goes on ringing after the load. As a reduced tile it ends over 2 % off."""
    load = "exp(-((y - 8.5) / 1.55)**2) * sin(pi * t / 2.04)**2 * (t < 2.04)"
    solid = {"model": "neo-hookean", "E": 1.0, "nu": 0.31, "density": 1.0}
    case |= {
        "cell": {"shape": "inclusion", "radius": 0.35, "mesh_size": 0.15},
        "materials": {"matrix": solid, "inclusion": solid | {"E": 12.8, "density": 1.6}},
        "domain": {"tiles": [23, 10]},
        "boundary": [{"on": "xmin", "traction": {"x": f"0.26 * {load}", "y": f"0.12 * {load}"}}],
        "time": {"end": 23.0},
        "output": {"frames": 8},
    }
    result, _, errors = against_dns(run, case)
    assert errors["max"] < 0.012 and result.summary["adaptive"]["most_full_tiles"] < 80


@pytest.mark.slow
def test_a_ball_dents_plastic_tiles_which_stay_full(run, case):
    """The ball is heavy enough that the peak force is the dent's, and not one node's bounce."""
    ball = {"name": "ball", "shape": "sphere", "radius": 1.5, "centre": [-1.5, 4.0], "mass": 9.0}
    case["materials"]["soft"] = SOFT | {"model": "j2", "yield_stress": "0.02 + 0.1 * ep"}
    case |= {"boundary": case["boundary"][1:], "rigid": [ball | {"velocity": {"x": 0.04}}]}
    result, direct, errors = against_dns(run, case, {"time.end": 12.0})
    forces = [r.reactions["ball.fx"].max() for r in (result, direct)]
    assert errors["max"] < 0.02 and forces[0] == pytest.approx(forces[1], rel=0.01)
    assert result.energy["plastic"][-1] == pytest.approx(direct.energy["plastic"][-1], rel=0.01)
    frame = result.frame(-1)
    assert frame["full"][frame["plastic_strain"] > 0].all() and frame["full"].mean() < 0.5


@pytest.mark.slow
def test_a_narrow_blow_gets_its_viscosity_and_keeps_the_reduced_tiles(run, case):
    case["boundary"][0]["traction"] = {"x": f"exp(-(y - 3.3)**2) * {pulse(1.6, 2)}"}
    result, direct, errors = against_dns(run, case, {"time.end": 6.0, "imperfection.amplitude": 0})
    assert result.summary["chosen"] == direct.summary["chosen"] == {"viscosity": {}}
    assert 0 < result.summary["adaptive"]["most_full_tiles"] < 128 and errors["l2"] < 0.01


@pytest.mark.slow
def test_a_perfect_lattice_that_buckles_starts_again_or_gets_a_warning(run, case):
    case["cell"] = {"shape": "hole", "size": 1.0, "radius": 0.35, "mesh_size": 0.2}
    case["materials"] = {"matrix": SOFT}
    case["boundary"][0] = {"on": "xmin", "where": "abs(y - 4) < 3.1", "velocity": {"x": "0.05 * t"}}
    keys = {"time.end": 4.5, "output": {"frames": 0}}
    summary = run(case, keys).summary
    assert summary["chosen"]["imperfection.amplitude"] > 0 and not summary["warnings"]
    summary = run(case, keys | {"imperfection.amplitude": 0.0}).summary
    assert 0 < summary["adaptive"]["most_full_tiles"] < 128
    assert any("no imperfection" in warning for warning in summary["warnings"])


@pytest.mark.slow
@pytest.mark.parametrize("frames", [0, 3])
def test_tiles_turn_full_before_their_slits_close(run, case, cells, frames):
    """The slits close only where the pulse is reflected, far from the tiles under the load."""
    slits = slit_strip(cells) | {"method": case["method"]}
    slits["output"]["frames"] = frames
    result, direct = run(slits), run(slits, {"method.name": "dns"})
    free = run(slits, {"method.name": "dns", "contact.self": False})
    assert direct.summary["max_penetration"] > 0 and "reason" not in result.summary["adaptive"]

    def off(other):
        signal = np.interp(direct.probes["t"], other.probes["t"], other.probes["near.ux"])
        return error(signal, direct.probes["near.ux"])

    assert off(result) < 0.01 and off(free) > 0.04


@pytest.mark.slow
@pytest.mark.parametrize(("frequency", "reduces"), [(0.3, True), (0.7, False)])
def test_a_small_burst_on_a_slow_stretch_follows_dns(run, case, cells, frequency, reduces):
    slow = "-0.004 * sin(pi * min(t, 12) / 24)**2"
    burst = f"2e-5 * sin(pi * min(t, 14) / 14)**2 * sin(2 * pi * {frequency} * t)"
    case |= {"method": {"name": "adaptive", "cell_folder": cells}, "time": {"end": 30.0}}
    case["domain"] = {"tiles": [16, 1], "periodic": ["y"]}
    case["output"] = {"frames": 0, "probes": {"far": [11.0, 0.5]}}
    t = np.linspace(0, 30, 1500)

    def burst_alone(method):
        results = [
            run(case, {"method.name": method, "boundary.0.traction.x": load} | keys)
            for load, keys in ((f"{slow} + {burst}", {}), (slow, {"method.name": "dns"}))
        ]
        both, base = (np.interp(t, r.probes["t"], r.probes["far.vx"]) for r in results)
        return both - base, results[0].summary

    (signal, summary), (exact, _) = burst_alone("adaptive"), burst_alone("dns")
    assert error(signal, exact) < 0.04
    assert ("reason" not in summary["adaptive"]) == reduces


@pytest.mark.parametrize("ranks", [1, 2, pytest.param(3, marks=pytest.mark.slow)])
def test_all_frames_have_their_points_in_one_order(tmp_path, run, case, ranks):
    case |= {"time": {"end": 6.0}}
    case["output"] = {"frames": 3, "frame_tiles": {"where": "y > 1"}}
    out, direct = tmp_path / "out", run(case, {"method.name": "dns"})
    script = f"{ANY_SIZE}\nimport sys, vme_fenicsx as vme\nvme.run(*sys.argv[1:])"
    done = launch("-c", script, write_case(tmp_path / "case.toml", case), out, ranks=ranks)
    assert done.returncode == 0, done.stderr
    result = vme.Result(out)
    frames, exact = ([r.frame(i) for i in range(4)] for r in (result, direct))
    assert not np.array_equal(frames[0]["full"], frames[-1]["full"])
    assert all(np.array_equal(frame.points, exact[0].points) for frame in frames)
    stacked = [[frame["displacement"] for frame in some] for some in (frames, exact)]
    assert error(stacked[0], np.array(stacked[1])) < 0.02
    assert all(result.tile_averages(i)["tile"].tolist() == [*range(128)] for i in range(4))


@pytest.mark.parametrize("ranks", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_it_resumes_on_other_ranks(tmp_path, run, case, ranks):
    whole, out = run(case, {"time.end": 9.0}), tmp_path / "out"
    path = write_case(tmp_path / "case.toml", case | {"time": {"end": 6.0}})
    script = f"{ANY_SIZE}\nimport sys, vme_fenicsx as vme\nvme.run(*sys.argv[1:])"
    done = launch("-c", script, path, out, ranks=ranks)
    assert done.returncode == 0, done.stderr
    resumed = vme.run(vme.load_case(path, {"time.end": 9.0}), out, resume=True, quiet=True)
    assert resumed.summary["resumed_from"] == 6.0
    assert (
        resumed.summary["adaptive"]["most_full_tiles"]
        == whole.summary["adaptive"]["most_full_tiles"]
    )
    assert vme.compare(resumed, whole)["last"]["displacement"]["max"] < 1e-6


def test_a_border_too_long_for_one_rank_gives_the_same_answer(tmp_path, run, case):
    case["time"], out = {"end": 3.0}, tmp_path / "out"
    script = f"""{ANY_SIZE}
import sys, vme_fenicsx as vme
from vme_fenicsx.linalg import krylov
krylov._SMALL = 0
vme.run(*sys.argv[1:])"""
    whole = run(case)
    done = launch("-c", script, write_case(tmp_path / "case.toml", case), out, ranks=2)
    assert done.returncode == 0, done.stderr
    assert 0 < whole.summary["adaptive"]["full_tiles"] < 128
    assert vme.compare(out, whole)["displacement"]["max"] < 1e-9


@pytest.mark.slow
def test_three_dimensions(run, case, cells):
    block = strip(cells, "hexahedron", [10, 2, 2], degree=1)
    block["boundary"][0]["traction"] = {"x": f"exp(-4 * (y * y + z * z)) * {pulse(0.3, 4)}"}
    result, _, errors = against_dns(run, block | {"method": case["method"], "time": {"end": 10.0}})
    assert errors["l2"] < 0.01 and 0 < result.summary["adaptive"]["most_full_tiles"] < 40


def test_a_small_cell_runs_full_without_training_and_says_so(tmp_path, run):
    case = strip(tmp_path)
    result = run(case, {"method.name": "adaptive", "method.cell_folder": tmp_path / "cells"})
    assert "hardly faster" in result.summary["adaptive"]["reason"]
    assert result.summary["adaptive"]["most_full_tiles"] == 6 and not (tmp_path / "cells").exists()
    assert vme.compare(result, run(case))["displacement"]["max"] == 0
    with pytest.raises(vme.InputError, match="'adaptive' needs an explicit scheme"):
        run(case, {"method.name": "adaptive", "time.scheme": "ei-ssm"})


@pytest.mark.parametrize("full, gives_up", [(140, True), (20, False), (0, True)])
def test_the_last_few_full_tiles_do_not_make_all_tiles_full(full, gives_up):
    """At this rate the estimate ends at 2.4 %, and at half of it at 1.6 %."""
    record = {"error": 0.008, "judged": 19.0, "most": 140}
    assert drift.too_far(record, 0.0072, 20.0, 0.5, 40.0, 0.01, full) == gives_up
