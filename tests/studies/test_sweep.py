import numpy as np
import pytest
from bands import EPOXY, STEEL, laminate, layers, rytov_gaps
from equilibria import block, clamp
from support import vme_command, write_case

import vme_fenicsx as vme
from vme_fenicsx.discretise import cell
from vme_fenicsx.studies.sweep.plan import parse_vary

BAR = block([0.1], 4, [10], boundary=[clamp(1)], modes={"count": 2})


def sweep(vary, out=None, case=BAR, command="modes", **options):
    return vme.sweep(case, out, command=command, vary=vary, quiet=True, **options)


def test_each_combination_has_a_row_and_a_failed_case_is_one_too(monkeypatch):
    meshed, mesh = [], cell.build_mesh
    monkeypatch.setattr(cell, "build_mesh", lambda *a: meshed.append(a) or mesh(*a))
    result = sweep({"materials.a.E": np.array([1, -1, 4]), "cell.size": [0.1, 0.2]})
    table = result.table("sweep")
    assert list(table)[:3] == ["materials.a.E", "cell.size", "status"]
    assert list(table["status"]) == ["done"] * 2 + ["failed"] * 2 + ["done"] * 2
    expected = [0.25, 0.125, np.nan, np.nan, 0.5, 0.25]
    assert table["frequencies.0"] == pytest.approx(expected, nan_ok=True)
    assert "materials.a" in table["error"][2] and "2 of the 6" in result.summary["warnings"][0]
    assert len(meshed) == 2


@pytest.mark.parametrize(
    ("vary", "command", "message"),
    [
        ({"materials.a.densty": [1, 2]}, "modes", "Did you mean 'density'"),
        ({"materials.b.E": [1, 2]}, "modes", "materials has no 'b'"),
        ({"boundary.3.until": [1]}, "modes", "no entry '3'"),
        ({"materials.a.E": [1]}, "mods", "Did you mean 'modes'"),
        ({"materials.a.E": []}, "modes", "no values"),
        (dict.fromkeys(["cell.size", "materials.a.E"], range(1, 999)), "modes", "the limit"),
    ],
)
def test_mistakes_are_refused_before_anything_runs(tmp_path, vary, command, message):
    with pytest.raises(vme.InputError, match=message):
        sweep(vary, tmp_path / "out", command=command)
    assert not any(tmp_path.iterdir())


def test_values_may_be_lists_words_formulas_and_ranges():
    options = ['a=[0.9,"free"],[1,1]', "b=dns, vme", "c=max(t,1),2", "d=0:0.3:4", "e=2:6:3,9"]
    assert list(parse_vary(options).values()) == [
        *([[0.9, "free"], [1, 1]], ["dns", "vme"], ["max(t,1)", 2]),
        *([0, 0.1, 0.2, 0.3], [2, 4, 6, 9]),
    ]
    for options in (["a"], ["a=1,,2"], ["a=1", "a=2"], ["a=0:1:1"]):
        with pytest.raises(vme.InputError, match="--vary"):
            parse_vary(options)


def test_a_stopped_sweep_goes_on_with_the_cases_that_are_left(tmp_path):
    vary, plain = {"materials.a.E": [1, 4, 9]}, {"pictures": False}
    with pytest.raises(vme.RunStopped, match="2 of its 3"):
        sweep(vary, tmp_path, wall_time=0, **plain)
    assert list(vme.Result(tmp_path).table("sweep")["status"]) == ["done", "waiting", "waiting"]
    with pytest.raises(vme.InputError, match="continue them with --resume"):
        sweep(vary, tmp_path)
    with pytest.raises(vme.InputError, match="vary changed"):
        sweep({"materials.a.E": [1, 4]}, tmp_path, resume=True)
    first = (tmp_path / "cases/00000/summary.json").stat().st_mtime_ns
    table = sweep(vary, tmp_path, resume=True, **plain).table("sweep")
    assert table["frequencies.0"] == pytest.approx([0.25, 0.5, 0.75])
    assert (tmp_path / "cases/00000/summary.json").stat().st_mtime_ns == first
    again = sweep({"materials.a.E": [16]}, tmp_path, overwrite=True, **plain).table("sweep")
    assert again["frequencies.0"] == pytest.approx([1]) and not (tmp_path / "cases/00001").exists()


@pytest.mark.parametrize(
    ("command", "column", "values"),
    [
        ("homogenize", "stiffness.0.0", [1, 4]),
        ("static", "final.end.ux", [1e-6, 2.5e-7]),
        ("harmonic", "peaks.end.ux.amplitude", [1e-6, 2.5e-7]),
        ("run", "time", [0.1, 0.1]),
    ],
)
def test_other_commands_can_be_swept_and_drawn(command, column, values):
    case = BAR | {"boundary": [clamp(1), {"on": "xmax", "traction": {"x": 1e-6}}]}
    keys = {"time.end": 0.1, "harmonic.frequencies": 0, "output.probes.end": "xmax"}
    result = sweep({"materials.a.E": [1, 4]}, None, vme.load_case(case, keys), command)
    assert result.table("sweep")[column] == pytest.approx(values, rel=1e-5)
    assert vme.figures(result)["sweep"].axes[0].get_xlabel() == "materials.a.E"


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_ranks_share_a_map_of_gaps(tmp_path, ranks):
    path, out = write_case(tmp_path / "case.toml", laminate()), tmp_path / "out"
    options = ("--command", "bands", "--vary", "materials.b.density=1000:3000:5", "--out", out)
    done = vme_command("sweep", path, *options, "--set", "bands.count=3", ranks=ranks)
    assert done.returncode == 0, done.stderr
    table = vme.Result(out).table("sweep")
    exact = [
        rytov_gaps(layers(STEEL, EPOXY | {"density": d}), 6e5)[0] for d in range(1000, 3001, 500)
    ]
    assert np.c_[table["gaps.0.0"], table["gaps.0.1"]] == pytest.approx(np.array(exact), rel=1e-3)
    assert (out / "sweep.png").exists()
