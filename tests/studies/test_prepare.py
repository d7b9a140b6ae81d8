"""A prepared model gives the results of its case, and needs no FEniCSx to do so."""

import itertools

import numpy as np
import pytest
import ufl
from support import (
    SOFT,
    bar,
    error,
    launch,
    pulse,
    strip,
    vme_command,
    write_case,
    write_square,
)
from test_defaults import piston, square

import vme_fenicsx as vme
from vme_fenicsx.discretise import domain
from vme_fenicsx.storage import prepared
from vme_fenicsx.studies.run.variants import with_settings

RAMP = {"signal": "ramp", "duration": 2, "amplitude": -0.004}
PLATE = {
    "cell": {"shape": "hole", "radius": 0.25, "mesh_size": 0.25},
    "domain": {"tiles": [3, 2]},
    "materials": {"matrix": SOFT},
    "boundary": [
        {"on": "ymin", "displacement": {"x": 0, "y": 0}},
        {"on": "ymax", "traction": {"y": RAMP}},
        {"on": "xmax", "absorbing": True},
    ],
    "time": {"end": 1.0},
    "output": {
        "frames": 1,
        "probes": {"top": "ymax", "inner": [2.1, 1.1]},
        "gauges": {"gauge": [1.1, 1.9]},
    },
}
METAL = {"materials.matrix.model": "j2", "materials.matrix.yield_stress": "0.001 + 0.1 * ep"}
BALL = {"name": "ball", "shape": "sphere", "radius": 0.5, "centre": [0.5, 2.501], "mass": 1.0}
CRUSH = {key: PLATE[key] for key in ("cell", "materials")} | {
    "domain": {"tiles": [2, 2]},
    "crush": {"speed": 0.1, "strain": 0.1},
    "output": {"frames": 2},
}


def own_energy(F, mu, lam):
    J = ufl.det(F)
    return mu / 2 * (ufl.inner(F, F) - 3) - mu * ufl.ln(J) + lam * (J - 1) ** 2


VARIANTS = {
    "vme": {},
    "coarse": {"method.name": "coarse", "time.scheme": "ee-cdm"},
    "patch": {"method.coarse_elements": 1, "method.coarse_degree": 2},
    "plastic": METAL | {"method.name": "dns", "method.mass_scaling": "auto"},
    "contact": {"rigid": [BALL | {"velocity": {"y": -0.01}}], "method.mass_scaling": 2.0},
    "own energy": {
        "materials.matrix": {"model": own_energy, "constants": {"mu": 1, "lam": 1}, "density": 1}
    },
    "relaxing": {
        "materials.matrix.prony": [{"g": 0.3, "k": 0.1, "tau": 1.0}],
        "materials.matrix.moduli": "long-term",
        "materials.matrix.nu": 0.495,
    },
    "graded": {
        "materials.matrix.E": "1 + 0.2 * y",
        "tile_materials": [{"tiles": {"x": 2, "y": 0}, "density": 3.0}],
        "output.frame_tiles": {"where": "x > 1"},
    },
    "structure": METAL
    | {
        "sheet": [{"on": "ymin", "thickness": 0.2, "region": "skin"}],
        "materials.skin": SOFT,
        "tile_cells": [{"cell": "empty", "tiles": {"x": 1, "y": 1}}],
        "output.gauges": None,
        "initial.preload": True,
        "body.acceleration": {"y": -0.0003},
    },
    "asleep": {"domain.tiles": [3, 14], "method.sleep": True, "output.frames": 0, "time.end": 4.0},
}
BLOCKED = [
    "dolfinx", "ufl", "basix", "ffcx", "petsc4py", "gmsh", "meshio", "pyvista", "vtk",
    "vtkmodules", "pydantic", "threadpoolctl", "cffi", "PIL", "bs4", "matplotlib",
]  # fmt: skip


def assert_same(result, direct, tolerance=1e-12):
    for name in ("probes", "reactions", "energy"):
        ours, theirs = (np.array([*r.table(name).values()]) for r in (result, direct))
        assert error(ours[1:], theirs[1:]) < tolerance and error(ours[0], theirs[0]) < tolerance
    for key in ("status", "steps", "dofs", "warnings", "case", "chosen", "trace", "ignored"):
        assert result.summary[key] == direct.summary[key], key


@pytest.fixture
def through_file(tmp_path):
    """Prepare a case and run the file."""
    numbers = itertools.count()

    def simulate(case, overrides=None):
        path = tmp_path / f"model{next(numbers)}.h5"
        vme.prepare(vme.load_case(case, overrides), path, quiet=True)
        return vme.run(path, path.with_suffix(""), quiet=True)

    return simulate


@pytest.mark.parametrize("name", VARIANTS)
def test_a_prepared_model_gives_the_results_of_its_case(run, through_file, name):
    direct, result = run(PLATE, VARIANTS[name]), through_file(PLATE, VARIANTS[name])
    assert_same(result, direct)
    assert result.summary["discretisation_error"] == direct.summary["discretisation_error"]
    assert np.abs(direct.probes["top.uy"]).max() > 1e-4
    if len(direct.times):
        for name in direct.frame(-1).array_names:
            assert np.array_equal(result.frame(-1)[name], direct.frame(-1)[name]), name


def test_kinds_that_each_rank_finds_for_itself_are_saved_too(run, through_file, monkeypatch):
    direct = run(PLATE, VARIANTS["graded"])
    monkeypatch.setattr(domain, "_MOST_ENTRIES", 0)
    assert_same(through_file(PLATE, VARIANTS["graded"]), direct)


def test_glued_faces_and_three_dimensions(run, through_file, tmp_path):
    glued = {"cell.mesh": write_square(tmp_path / "uneven.geo", [6, 5, 7, 8]), "time.end": 0.5}
    for case, overrides in (
        (strip(tmp_path), glued),
        (strip(tmp_path, "hexahedron", n=2), {"time.end": 0.5, "method.name": "dns"}),
    ):
        assert_same(through_file(case, overrides), run(case, overrides))


def test_a_run_starts_again_with_a_viscosity_and_keeps_it_when_resumed(run, through_file):
    result = through_file(piston())
    assert result.summary["chosen"]["viscosity"] == {}
    assert_same(result, run(piston()))
    model = with_settings(prepared.read(result.folder.with_suffix(".h5")), {"time.end": 0.35})
    longer = vme.run(model, result.folder, resume=True, quiet=True).summary
    assert longer["resumed_from"] == 0.3 and longer["case"]["viscosity"]["linear"] == 0.15


@pytest.mark.slow
@pytest.mark.parametrize("preloaded", [False, True])
def test_a_run_starts_again_with_an_imperfection(run, through_file, preloaded):
    overrides = {"output.probes": {"top": "ymax"}}
    if preloaded:
        overrides |= {"initial.preload": True, "body.acceleration": {"y": -1e-6}}
    result = through_file(square(), overrides)
    assert result.summary["chosen"]["imperfection.amplitude"] == 1e-3
    assert_same(result, run(square(), overrides))


def test_equal_tiles_take_no_room(tmp_path):
    sizes = []
    for count in (1000, 1_000_000):
        load = {"boundary": [{"on": "xmin", "traction": {"x": pulse(1e-3, 0.1)}}]}
        case = vme.load_case(bar() | load, {"domain.tiles": [count]})
        sizes.append(vme.prepare(case, tmp_path / "bar.h5", quiet=True).stat().st_size)
    assert sizes[1] < 1.01 * sizes[0]


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("method.name", "reduced"),
        ("method.name", "adaptive"),
        ("method.coupling", "split"),
        ("method.coupling", "published"),
        ("method.kernel", "dolfinx"),
        ("time.scheme", "ei-ssm"),
    ],
)
def test_other_methods_are_refused_by_name(key, value, tmp_path):
    with pytest.raises(vme.InputError, match=f"cannot be prepared, since {key} = '{value}'"):
        vme.prepare(vme.load_case(bar(), {key: value}), tmp_path / "model.h5")
    assert not list(tmp_path.iterdir())


def test_a_model_serves_only_its_own_command_and_replaces_no_other_file(tmp_path):
    case, path = vme.load_case(bar()), tmp_path / "model.h5"
    path.write_text("a mesh")
    with pytest.raises(vme.InputError, match="exists and is no prepared model"):
        vme.prepare(case, path)
    with pytest.raises(vme.InputError, match=r"is no prepared model\. Write one"):
        vme.run(path, tmp_path / "out")
    path.unlink()
    with pytest.raises(vme.InputError, match="cannot prepare 'static'"):
        vme.prepare(case, path, command="static")
    vme.prepare(case, path, quiet=True)
    with pytest.raises(vme.InputError, match="prepared for vme run"):
        vme.crush(path, tmp_path / "out")
    with pytest.raises(vme.InputError, match="Only vme run and vme crush take"):
        vme.static(path, tmp_path / "out")


def test_set_changes_the_end_and_the_output_and_refuses_the_rest(run, tmp_path):
    model = prepared.read(vme.prepare(vme.load_case(PLATE), tmp_path / "a.h5", quiet=True))
    settings = {"time.end": 0.5, "output.frames": 2, "output.fields": "velocity"}
    result = vme.run(with_settings(model, settings), tmp_path / "short", quiet=True)
    assert result.times.tolist() == [0, 0.25, 0.5]
    assert list(result.frame(-1).point_data) == ["velocity"]
    assert result.summary["case"] == run(PLATE, settings).summary["case"]
    assert "prepared for a run to t = 1" in with_settings(model, {"time.end": 2}).warnings[0]
    for key, value in (("materials.matrix.E", 2), ("time.end", "soon"), ("output.frames", -1)):
        with pytest.raises(vme.InputError, match=key):
            with_settings(model, {key: value})


def without_libraries(*arguments, ranks=1, blocked=BLOCKED):
    """The command line in a Python that cannot import some libraries."""
    script = (
        f"import sys; sys.modules.update(dict.fromkeys({blocked})); import vme_fenicsx.__main__"
    )
    return launch("-c", script, *arguments, ranks=ranks)


@pytest.mark.slow
def test_the_commands_stop_and_resume_a_model_on_any_ranks(run, tmp_path):
    case, model, out = write_case(tmp_path / "a.toml", PLATE), tmp_path / "a.h5", tmp_path / "out"
    assert vme_command("prepare", case, "--out", model, ranks=2).returncode == 0
    assert vme_command("run", model, "--out", out, "--wall-time", "0", ranks=3).returncode == 4
    assert vme_command("run", model, "--out", out, "--resume", ranks=2).returncode == 0
    assert_same(vme.Result(out), run(PLATE), 1e-9)
    # The case can go on with what the file began.
    longer = vme_command("run", case, "--out", out, "--resume", "--set", "time.end=1.2")
    assert longer.returncode == 0 and vme.Result(out).summary["resumed_from"] == 1
    refused = vme_command("run", model, "--out", out, "--set", "cell.degree=1")
    assert refused.returncode == 2 and "--set cell.degree" in refused.stderr


def test_a_crush_test_can_be_prepared(tmp_path):
    case = vme.load_case(CRUSH)
    direct = vme.crush(case, tmp_path / "direct", quiet=True)
    path = vme.prepare(case, tmp_path / "crush.h5", quiet=True)
    result = vme.crush(path, tmp_path / "out", quiet=True)
    assert_same(result, direct)
    assert result.summary["crush"] == direct.summary["crush"] and result.has("crush.png")


@pytest.mark.parametrize(
    ("name", "ranks"),
    [("patch", 1), *(pytest.param(name, 2, marks=pytest.mark.slow) for name in VARIANTS)],
)
def test_a_model_runs_without_the_libraries_that_made_it(run, tmp_path, name, ranks):
    case = vme.load_case(PLATE, VARIANTS[name])
    path, out = vme.prepare(case, tmp_path / "model.h5", quiet=True), tmp_path / "out"
    done = without_libraries("run", path, "--out", out, ranks=ranks)
    assert done.returncode == 0, done.stderr
    result = vme.Result(out)
    assert error(result.probes["top.uy"], run(case).probes["top.uy"]) < 1e-8
    assert result.summary["versions"].keys().isdisjoint(BLOCKED)


@pytest.mark.slow
def test_a_run_finds_that_it_buckles_without_them(tmp_path):
    path = vme.prepare(vme.load_case(square()), tmp_path / "model.h5", quiet=True)
    done = without_libraries("run", path, "--out", tmp_path / "out")
    assert done.returncode == 0, done.stderr
    assert vme.Result(tmp_path / "out").summary["chosen"]["imperfection.amplitude"] == 1e-3


@pytest.mark.parametrize("charts", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_crush_test_needs_none_of_them_and_is_drawn_if_matplotlib_is_there(tmp_path, charts):
    path, out = vme.prepare(vme.load_case(CRUSH), tmp_path / "a.h5", quiet=True), tmp_path / "out"
    blocked = [name for name in BLOCKED if not (charts and name in ("matplotlib", "PIL"))]
    done = without_libraries("crush", path, "--out", out, blocked=blocked)
    assert done.returncode == 0, done.stderr
    result = vme.Result(out)
    assert result.summary["crush"]["peak_stress"] > 0 and result.has("crush.png") == charts


def test_a_case_is_refused_where_only_models_can_run(tmp_path):
    done = without_libraries("run", write_case(tmp_path / "bar.toml", bar()))
    assert done.returncode == 2 and "only prepared models can run here" in done.stderr
