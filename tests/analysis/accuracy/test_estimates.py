"""The estimated discretisation errors against closed forms and refined meshes."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from support import SOFT, bar, hole, pulse, run_examples, strip, vme_command, write_case

import vme_fenicsx as vme
from vme_fenicsx.analysis.accuracy import estimate, store
from vme_fenicsx.case.examples import write_example
from vme_fenicsx.studies.check.report import check

BURST = {"signal": "tone-burst", "frequency": 1, "cycles": 4, "amplitude": 1e-5}


def block(dim, elements, degree, tiles, nu=0.0):
    layers = [{"region": "a", "fraction": 1.0}]
    cell = {"shape": "laminate", "size": [1.0] * dim, "layers": layers, "degree": degree}
    return {
        "cell": cell | {"elements": elements},
        "domain": {"tiles": [tiles] + [1] * (dim - 1)},
        "materials": {"a": SOFT | {"nu": nu}},
        "output": {"frames": 0},
    }


def travelling(dim, elements, degree, **time):
    case = block(dim, [elements, 1, 1][:dim], degree, 18)
    case["domain"]["periodic"] = ["y", "z"][: dim - 1]
    case["output"]["probes"] = {"far": [12, 0, 0][:dim]}
    return case | {
        "boundary": [{"on": "xmin", "velocity": {"x": BURST}}],
        "time": {"end": 16.0, **time},
    }


def burst_error(result):
    """Waves have speed 1, so the probe should repeat the drive 12 later."""
    t = np.clip(result.probes["t"] - 12, 0, 4)
    exact = 1e-5 * np.sin(np.pi * t / 4) ** 2 * np.sin(2 * np.pi * t)
    return np.linalg.norm(result.probes["far.vx"] - exact) / np.linalg.norm(exact)


@pytest.mark.parametrize(
    ("dim", "elements", "degree", "time", "remedy"),
    [
        (1, 12, 2, {"cfl": 1.5}, "time.step"),
        (1, 16, 2, {"scheme": "ee-cdm", "cfl": 0.85}, "time.step"),
        (1, 5, 2, {"cfl": 0.1}, "Refine the mesh"),
        (2, 40, 1, {"cfl": 0.3}, "cell.degree = 2"),
    ],
)
def test_phase_error_of_a_burst(run, dim, elements, degree, time, remedy):
    result = run(travelling(dim, elements, degree, **time))
    assert 1 < result.summary["discretisation_error"]["total"] / burst_error(result) < 1.4
    assert remedy in result.summary["warnings"][0]


@pytest.mark.slow
def test_a_large_cell_in_three_dimensions_is_judged_by_one_wave(run):
    result = run(travelling(3, 36, 1, cfl=0.3), {"cell.elements": [36, 3, 3]})
    assert 1 < result.summary["discretisation_error"]["total"] / burst_error(result) < 1.4


def test_the_advised_step_mends_the_error(run):
    warning = run(travelling(1, 12, 2, cfl=1.5)).summary["warnings"][0]
    result = run(travelling(1, 12, 2, step=float(re.search(r"step = ([\d.]+\d)", warning)[1])))
    assert result.summary["discretisation_error"]["total"] < 0.02
    assert burst_error(result) < 0.02


def test_phase_error_of_an_initial_field(run):
    # A standing wave of 12 linear elements to a wavelength has the frequency 2 sin(kh / 2) / h.
    case = block(1, 12, 1, 3) | {
        "initial": {"displacement": {"x": "1e-5 * sin(2 * pi * x)"}},
        "boundary": [{"on": ["xmin", "xmax"], "displacement": {"x": 0}}],
        "time": {"end": 2.0},
    }
    lag = 2 * (2 * np.pi - 24 * np.sin(np.pi / 12))
    found = run(case).summary["discretisation_error"]
    assert found["phase_from_mesh"] == pytest.approx(lag, rel=0.03)


@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (3, 1), (2, 2)])
def test_locking_of_a_cantilever(run, dim, degree):
    case = block(dim, [2] * dim, degree, 8) | {
        "boundary": [
            {"on": "xmin", "displacement": dict.fromkeys("xyz"[:dim], 0)},
            {"on": "xmax", "traction": {"y": 1e-7}},
        ],
        "body": {"damping": 0.03},
        "time": {"end": 700.0},
    }
    result = run(case, {"output.probes": {"tip": "xmax"}})
    timoshenko = 1e-7 * (4 * 8**3 + 2.4 * 8)  # With E = 1, G = 1 / 2 and a square section.
    true = timoshenko / result.probes["tip.uy"][-1] - 1
    assert result.summary["discretisation_error"]["bending"] == pytest.approx(true, abs=0.005)
    assert any("in bending" in w for w in result.summary["warnings"]) == (degree == 1)


def test_effective_stiffness_of_a_honeycomb():
    def solve(degree, size):
        cell = {"shape": "honeycomb", "degree": degree, "mesh_size": size}
        return vme.homogenize(vme.load_case({"cell": cell, "materials": {"solid": SOFT}}))

    coarse, fine = solve(1, 0.08), solve(2, 0.025)
    true = coarse["constants"]["G_xy"] / fine["constants"]["G_xy"] - 1
    assert coarse["discretisation_error"]["total"] == pytest.approx(true, rel=0.2)
    assert "cell.degree = 2" in coarse["warnings"][0]
    assert fine["warnings"] == []


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_laminate_has_an_exact_stiffness(dim):
    found = vme.homogenize(vme.load_case(bar(elements=2, dim=dim, contrast=30.0)))
    assert found["discretisation_error"]["total"] < 1e-9


def test_bands_of_a_uniform_bar(tmp_path):
    case = block(1, 8, 1, 1) | {"bands": {"count": 4, "mass": "lumped", "points": 2}}
    summary = vme.bands(vme.load_case(case), tmp_path / "bands", quiet=True).summary
    half = np.pi * np.arange(1, 5) / 16  # kh / 2 at the top of each band.
    true = 1 - np.sin(half) / half
    assert summary["discretisation_error"]["bands"] == pytest.approx(true, rel=0.05)
    assert any("from band 2 on" in warning for warning in summary["warnings"])


def test_a_single_tile_that_does_not_repeat_is_judged_by_its_modes(run, tmp_path):
    def notched(centre):
        return None if centre.min() > 0.5 else "soft"

    def total(degree, n):
        case = strip(tmp_path, tiles=[1, 1], degree=degree, region=notched, n=n)
        overrides = {"output.probes": {}, "time.end": 0.1}
        return run(case, overrides).summary["discretisation_error"]["stiffness"]

    assert total(1, 4) > 0.1 and 0 < total(2, 12) < 0.02


@pytest.mark.slow
def test_check_and_three_ranks_give_the_estimate_of_the_run(run, tmp_path):
    # Only the last rank has the soft tile, whose short waves have the largest error.
    case = block(1, 6, 1, 3) | {
        "tile_materials": [{"tiles": {"x": 2}, "E": 0.1}],
        "boundary": [{"on": "xmin", "traction": {"x": pulse(1e-4, 5)}}],
        "time": {"end": 6.0},
    }
    summary = run(case).summary
    uniform = run(case, {"tile_materials": None}).summary["discretisation_error"]
    assert summary["discretisation_error"]["total"] > 5 * uniform["phase_from_mesh"]
    assert check(vme.load_case(case), Path("results")).warnings == summary["warnings"] != []
    path = write_case(tmp_path / "case.toml", case)
    assert vme_command("run", path, "--out", tmp_path / "out", ranks=3).returncode == 0
    parallel = json.loads((tmp_path / "out/summary.json").read_text())
    assert parallel["discretisation_error"] == pytest.approx(summary["discretisation_error"])


@pytest.mark.parametrize(
    "name", run_examples("gyroid", "octet-lattice", "auxetic-pad", "sandwich-panel", "helmet-liner")
)
def test_examples_are_quiet_over_their_whole_length(tmp_path, name):
    case = vme.load_case(write_example(name, tmp_path)[0])
    assert check(case, tmp_path / "results").warnings == []


def test_large_cells_are_remembered_and_huge_ones_are_skipped(tmp_path, monkeypatch):
    monkeypatch.setitem(store._LEAST_DOFS, 2, 0)
    monkeypatch.setattr(store, "cache_folder", lambda name: tmp_path)

    def total(nu):
        case = vme.load_case(strip(tmp_path, region=hole), {"materials.soft.nu": nu})
        return vme.homogenize(case)["discretisation_error"]["total"]

    first = total(0.3)
    assert total(0.3) == first != total(0.4)
    for path in (stored := list(tmp_path.glob("*.npy"))):
        path.write_bytes(b"damaged")
    assert len(stored) == 2 and total(0.3) == pytest.approx(first)
    monkeypatch.setitem(estimate._MOST_DOFS, 2, 10)
    assert total(0.3) is None
