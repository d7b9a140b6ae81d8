"""The paper's two weak forms: in a run, through the public API, and in the demo."""

import runpy

import numpy as np
import pytest
from support import ROOT, SOFT, bar, error, field, pulse, strip

import vme_fenicsx as vme
from vme_fenicsx.methods.paper.form_split import FormSplit
from vme_fenicsx.physics import forms

FORMS = {"method.kernel": "dolfinx"}
RUBBER = {"model": "mooney-rivlin", "C10": 0.15, "C01": 0.05, "nu": 0.3, "density": 1.0}


def line(_):
    return bar(3, 4, contrast=3.0) | {
        "boundary": [
            {"on": "xmin", "striker": {"mass": 0.5, "velocity": 0.2}},
            {"on": "xmax", "absorbing": True},
        ],
        "body": {"damping": 0.3, "force": {"x": "x * t"}},
        "viscosity": {},
        "time": {"end": 0.02, "step": 0.01},
    }


def plane(folder):
    """Tiles of two kinds that start turned and sheared, under a traction."""
    case = strip(folder, "triangle", [2, 1], warp=0.1)
    case["boundary"] = [{"on": "xmin", "traction": {"x": pulse(0.1, 0.05)}}]
    return case | {
        "initial": {"displacement": {"x": "-0.3 * y", "y": "0.25 * x"}},
        "tile_materials": [{"tiles": {"x": [1]}, "density": 3.0}],
        "method": {"coarse_elements": 1, "coarse_degree": 2},
        "time": {"end": 0.02, "step": 0.01},
    }


def solid(folder):
    case = strip(folder, "hexahedron", [2, 1, 1], 1, n=3)
    return case | {"time": {"end": 0.04, "step": 0.02}}


def split(case, scheme):
    tolerances = {"split_tolerance": 1e-3, "solver_tolerance": 1e-11}
    method = case.get("method", {}) | {"coupling": "split"} | tolerances
    return case | {"method": method, "time": case["time"] | {"scheme": scheme}}


@pytest.mark.parametrize(
    ("make", "scheme"),
    [(line, "ee-ssm"), *((m, s) for m in (line, plane, solid) for s in ("ee-cdm", "ei-ssm"))],
)
def test_the_fast_split_takes_the_iterates_of_the_weak_forms(run, tmp_path, make, scheme):
    """The split stops at 1e-3, so agreement to 1e-8 needs the same iterates, not only limits."""
    case = split(make(tmp_path), scheme)
    fast, assembled = run(case), run(case, FORMS)
    assert assembled.summary["snes_iterations"] > 0
    assert fast.summary["split_iterations"] == assembled.summary["split_iterations"]
    for name in ("displacement", "velocity"):
        assert error(field(fast, name), field(assembled, name)) < 1e-8


@pytest.mark.parametrize("scheme", ["ee-cdm", "ei-ssm"])
@pytest.mark.parametrize("name", ["coarse_residual", "fine_residual"])
def test_breaking_either_form_changes_the_run(run, monkeypatch, name, scheme):
    case = split(line(None), scheme)
    sound, form = run(case, FORMS), getattr(forms, name)
    monkeypatch.setattr(forms, name, lambda stress, *rest: form(0.9 * stress, *rest))
    assert error(field(run(case, FORMS), "velocity"), field(sound, "velocity")) > 1e-3


def test_a_run_keeps_the_coarse_field_on_the_coarse_mesh(run, tmp_path, monkeypatch):
    sizes, begin = set(), FormSplit._begin

    def record(solver):
        sizes.update(len(group.forms.u_coarse.x.array) for group in solver._groups)
        begin(solver)

    monkeypatch.setattr(FormSplit, "_begin", record)
    run(split(plane(tmp_path), "ei-ssm"), FORMS | {"time.end": 0.01})
    assert sizes == {2 * 3**2}  # One biquadratic element.


def test_the_interpolation_matrix_keeps_coarse_polynomials():
    cell = {"shape": "inclusion", "lattice": [[2, 0], [1, 2]], "mesh_size": 0.6}
    tile = vme.weak_forms(vme.load_case({"cell": cell, "materials": dict.fromkeys("12", SOFT)}))
    for function in (tile.u_coarse, tile.u_fine):
        function.interpolate(lambda x: np.array([x[0] * x[1], x[0] ** 3]))
    assert error(tile.interpolation @ tile.u_coarse.x.array, tile.u_fine.x.array) < 1e-12


def test_the_jacobian_is_the_derivative_in_plane_stress_with_two_laws(tmp_path):
    case = strip(tmp_path, degree=1)
    case["cell"]["plane"], case["materials"]["soft"] = "stress", RUBBER
    tile = vme.weak_forms(vme.load_case(case))
    u, a = np.random.default_rng(0).normal(size=(2, len(tile.u_fine.x.array))) / 100

    def residual(step):
        tile.a_fine.x.array[:], tile.u_fine.x.array[:] = step * a, u + 0.3 * step * a
        return tile.fine_residual()

    difference = (residual(1e-4) - residual(-1e-4)) / 2e-4
    residual(0)
    assert error(tile.fine_jacobian(beta=0.3) @ a, difference) < 1e-6


def test_the_demo_gives_the_direct_simulation(run):
    """In one dimension the two scales span the fine mesh, so a converged split is `dns`."""
    demo = runpy.run_path(ROOT / "demos" / "weak_forms.py")
    x, coarse, u = demo["simulate"](tiles=20, end=0.05, steps=64, tolerance=1e-9)
    direct = run(
        demo["bar"](20)
        | {
            "domain": {"tiles": 20, "origin": -0.5},
            "initial": {"displacement": {"x": "0.04 * (1 - tanh(x / 0.05)**2)"}},
            "boundary": [{"on": ["xmin", "xmax"], "displacement": {"x": 0}}],
            "method": {"name": "dns"},
            "time": {"end": 0.05, "step": 0.05 / 64, "scheme": "ee-cdm"},
        }
    )
    order = np.argsort(points := field(direct, "points")[:, 0])
    assert error(u, np.interp(x, points[order], field(direct)[order, 0])) < 1e-6
    assert error(coarse, u) > 1e-3
