"""`vme check` against the run itself, and against closed forms for a laminate."""

import re
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI
from support import SOFT, STIFF, bar, pulse, slit_strip, strip, vme_command, write_case

import vme_fenicsx as vme
from vme_fenicsx.build import limits
from vme_fenicsx.discretise.case import build
from vme_fenicsx.studies.check import sample, trial
from vme_fenicsx.studies.check.report import check, check_command


def report(case, overrides=None):
    return check(vme.load_case(case, overrides), Path("results"))


def text(found, heading):
    return " ".join(found.lines[heading])


def number(found, heading, after=""):
    match = re.search(rf"{after}\D*(\d[\d,]*\.?\d*(e[-+]\d+)?)", text(found, heading))
    return float(match[1].replace(",", ""))


@pytest.fixture(params=["whole", "sample"])
def size(request, monkeypatch):
    """Take any domain first as a small one, and then as one that is too large to build."""
    if request.param == "sample":
        monkeypatch.setattr(sample, "BUDGET", 0)
    return request.param


def test_mass_speeds_and_limiting_element_of_a_laminate(size):
    heavy = [{"region": "a", "tiles": {"x": [7, 9]}, "density": 3.0}]
    found = report(bar(contrast=4.0), {"tile_materials": heavy})
    # Three half tiles of length 1/20 gain a density of 2; the moduli 1 and 4 act in series.
    assert number(found, "mass") == pytest.approx(1 + 3 / 40 * 2)
    assert number(found, "wave speeds", "b:") == 2
    assert number(found, "wave speeds", "along x") == pytest.approx(np.sqrt(1.6), rel=1e-3)
    assert "region b" in text(found, "step")
    assert ("not checked" in found.lines) == (size == "sample")


def test_one_stiff_tile_sets_the_step(size):
    defect = [{"region": "a", "tiles": {"x": 13}, "E": 100.0}]
    plain, found = report(bar()), report(bar(), {"tile_materials": defect})
    assert number(plain, "step") / number(found, "step") == pytest.approx(10, rel=1e-3)
    assert "region a" in text(found, "step")


@pytest.mark.parametrize(
    "overrides",
    [
        {},
        {"method.name": "coarse", "time.scheme": "ee-cdm"},
        {"method.coarse_elements": 1, "method.coarse_degree": 1, "time.scheme": "ei-ssm"},
    ],
)
def test_the_estimates_and_warnings_are_the_runs(tmp_path, run, size, overrides):
    case = strip(tmp_path, tiles=[5, 2])
    case["boundary"][0]["traction"] = {"x": pulse(1e-3, 3)}
    case["output"]["probes"] = {"far": [4.9, 1.0], "side": "xmax"}
    found, result = report(case, overrides), run(case, overrides)
    summary = result.summary
    assert number(found, "steps") == pytest.approx(summary["steps"], rel=0.01, abs=1)
    assert found.lines["trace"][0] == summary["trace"]["description"]
    assert found.warnings == summary["warnings"] and not found.refusal
    written = sum(path.stat().st_size for path in result.folder.rglob("*") if path.is_file())
    assert number(found, "disk") * 1e3 == pytest.approx(written, rel=0.3)


@pytest.mark.parametrize(
    "overrides",
    [
        {"output.probes.near": [9.0, 0.5]},
        {"output.probes.near": "top"},
        {"time.step": 1.0},
        {"boundary.0.on": "left"},
        {"domain.periodic": ["x"]},
        {"domain.tiles": [3]},
        {"materials.stiff": None},
        {"method.name": "reduced", "time.scheme": "ei-ssm"},
        {"method.name": "reduced", "viscosity": {}},
        {"time": None},
    ],
)
def test_the_refusals_are_the_runs(tmp_path, run, size, overrides):
    case = strip(tmp_path)
    with pytest.raises(vme.InputError) as checked:
        report(case, overrides)
    with pytest.raises(vme.InputError) as ran:
        run(case, overrides)
    assert str(checked.value) == str(ran.value)


def test_faces_that_do_not_match_are_named(tmp_path):
    (tmp_path / "cell.geo").write_text(
        "Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Point(3) = {1, 1, 0}; Point(4) = {0, 1, 0};\n"
        "Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};\n"
        "Transfinite Curve {1, 3, 4} = 5; Transfinite Curve {2} = 7;\n"
        'Curve Loop(1) = {1:4}; Plane Surface(1) = {1}; Physical Surface("soft") = {1};\n'
    )
    case = {
        "cell": {"mesh": tmp_path / "cell.geo"},
        "domain": {"tiles": [3, 1]},
        "materials": {"soft": SOFT},
        "time": {"end": 1.0},
    }
    found = report(case)
    assert found.lines["faces"] == ["x: not matching, glued", "y: matching (no tiles meet)"]
    assert "glues" in text(found, "recommended")


@pytest.mark.parametrize(
    ("overrides", "method", "scheme"),
    [
        ({}, "vme", "ee-ssm"),
        ({"domain.tiles": [40, 20]}, "vme", "ee-ssm"),
        ({"domain.tiles": [40, 20], "boundary.0.traction": None, "viscosity": {}}, "vme", ""),
        ({"materials.stiff": STIFF | {"E": 1e6}}, "vme", "ei-ssm"),
    ],
)
def test_the_recommendation(tmp_path, overrides, method, scheme):
    advice = text(report(strip(tmp_path), overrides | {"time.end": 60.0}), "recommended")
    assert f"name = '{method}'" in advice and f"scheme = '{scheme or 'ee-ssm'}'" in advice


@pytest.mark.parametrize(
    ("n", "region", "words"),
    [
        (14, lambda centre: "soft", "'reduced'"),
        (4, lambda centre: "soft", "'vme': a cell of only 162 unknowns"),
        (
            24,
            lambda centre: "soft" if min(abs(centre - 0.5)) < 0.1 else None,
            "'vme': a cell of sl",
        ),
    ],
)
def test_reduced_is_recommended_only_for_cells_that_it_speeds_up(tmp_path, n, region, words):
    case = strip(tmp_path, tiles=[20, 10], n=n, region=region) | {"output": {}}
    slow = {"boundary.0.traction": {"x": pulse(0.01, 60)}, "time.end": 120.0}
    assert words in text(report(case, slow), "recommended")


def test_adaptive_is_recommended_for_many_tiles_that_may_yield(tmp_path):
    case = strip(tmp_path, tiles=[20, 10], n=14, region=lambda centre: "soft") | {"output": {}}
    plastic = {"materials.soft.model": "j2", "materials.soft.yield_stress": 0.01}
    slow = {"boundary.0.traction": {"x": pulse(0.01, 60)}, "time.end": 120.0}
    assert "'adaptive'" in text(report(case, slow | plastic), "recommended")


@pytest.mark.parametrize(
    ("load", "words"),
    [
        (pulse(-1e-4, 12), "'reduced'"),
        (pulse(-0.02, 12), "'adaptive': it keeps every node only in tiles that touch"),
        (f"{pulse(-1e-4, 12)} + 1e-7 * sin(3 * t)", "'vme': a small signal"),
    ],
    ids=["weak", "slits close", "small signal"],
)
def test_reduced_is_not_recommended_where_it_would_be_wrong(tmp_path, monkeypatch, load, words):
    monkeypatch.setattr("vme_fenicsx.build.adaptive._REDUCED_DOFS", {2: 0})
    changes = {"domain.tiles": [20, 10], "boundary.0.traction.x": load}
    assert words in text(report(slit_strip(tmp_path), changes), "recommended")


def test_a_crush_test_is_recommended_the_method_that_it_would_choose(tmp_path):
    case = strip(tmp_path, region=lambda centre: "soft" if min(abs(centre - 0.5)) < 0.2 else None)
    crush = {"crush.speed": 0.01, "crush.strain": 0.1, "time": None, "boundary": None, "output": {}}
    found = report(case, crush)
    assert "dns" in text(found, "method") and "'dns'" in text(found, "recommended")
    other = report(case, crush | {"method.name": "vme", "method.mass_scaling": 1})
    assert "vme" in text(other, "method")
    assert "'dns', method.mass_scaling = 'auto'" in text(other, "recommended")

    both = vme.load_case(case, crush | {"time": {"end": 1.0}})
    assert "dns" in text(check_command(both, "crush", Path("results")), "method")
    assert "vme" in text(check_command(both, None, Path("results")), "method")
    with pytest.raises(vme.InputError, match="did you mean 'vme crush'"):
        check_command(vme.load_case(case, crush), "run", Path("results"))


def test_a_reduced_cell_is_not_trained(tmp_path):
    found = report(strip(tmp_path), {"method.name": "reduced"})
    assert "when the run trains" in text(found, "trace")


@pytest.mark.parametrize(
    "memory",
    [
        {"model": "j2", "yield_stress": 0.1},
        {"prony": [{"g": 0.2, "tau": 1}, {"k": 0.1, "tau": 2}], "moduli": "instantaneous"},
    ],
)
@pytest.mark.parametrize("by_tile", [False, True])
def test_the_estimates_count_the_history_that_a_state_has(memory, by_tile):
    plain = vme.load_case(bar(), {"domain.tiles": [16]})
    changes = {f"materials.a.{key}": value for key, value in memory.items()}
    if by_tile:
        changes = {"tile_materials": [{"region": "a", "tiles": {"x": [3, 4]}, **memory}]}
    case = vme.load_case(bar(), changes | {"domain.tiles": [16], "output.frames": 0})
    setup = build(case, MPI.COMM_SELF)
    (history,) = setup.equations.initial_state().history.values()
    cell = setup.body.cell
    model, elastic = setup.source, build(plain, MPI.COMM_SELF).source.domain
    added = limits.memory_needed(model.domain, model.method)
    added -= limits.memory_needed(elastic, model.method)
    assert added == 2 * history.nbytes > 0
    assert limits.disk_needed(model, 0) == 24 * 16 * cell.nodes + history.nbytes


def test_a_domain_beyond_any_memory_is_described_and_then_refused(tmp_path):
    case = write_case(tmp_path / "case.toml", strip(tmp_path))
    before = set(tmp_path.iterdir())
    done = vme_command("check", case, "--set", "domain.tiles=[1000000, 1000000]", cwd=tmp_path)
    assert done.returncode == 2 and "domain.tiles" in done.stderr
    # A quarter of each tile has the density 2, and the rest 1.
    assert "1.25e+12" in done.stdout
    assert set(tmp_path.iterdir()) == before


@pytest.mark.slow
def test_three_ranks_with_two_tiles_print_what_one_does(tmp_path):
    case = write_case(tmp_path / "case.toml", strip(tmp_path, tiles=[2, 1]))
    one, three = (vme_command("check", case, ranks=n, cwd=tmp_path) for n in (1, 3))
    assert one.returncode == three.returncode == 0, three.stderr

    def steady(done):
        return [row for row in done.stdout.splitlines() if not row.startswith(("time", "memory"))]

    assert steady(one) == steady(three) and "recommended" in one.stdout
    assert not (tmp_path / "results").exists()


def test_other_commands_are_costed_by_a_trial_that_leaves_nothing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    case = {key: value for key, value in bar().items() if key != "time"}
    case["boundary"] = [{"on": "xmin", "traction": {"x": 1.0}}]
    case["harmonic"] = {"frequencies": [0.1]}
    found = check_command(vme.load_case(case), None, Path("results"))
    assert text(found, "command") == "vme harmonic" and "whole trial" in text(found, "time")
    monkeypatch.setattr(trial, "SECONDS", 2 * found.seconds + 0.5)
    case["harmonic"] = {"frequencies": {"from": 0.1, "to": 0.2, "count": 100_000}}
    longer = check_command(vme.load_case(case), None, Path("results"))
    assert "from a trial of" in text(longer, "time") and longer.seconds > 2 * trial.SECONDS
    assert not any(tmp_path.iterdir())
    with pytest.raises(vme.InputError, match=r"cannot check 'band'.*'bands'"):
        check_command(vme.load_case(case), "band", Path("results"))


@pytest.mark.slow
def test_a_sweep_is_costed_by_its_first_case(tmp_path):
    path = write_case(tmp_path / "case.toml", bar())
    done = vme_command(
        "check", path, "--command", "modes", "--vary", "domain.tiles.0=4:9:6", ranks=2
    )
    assert re.search(r"sweep +6 case\(s\); about .* on 2 rank", done.stdout), done.stderr
