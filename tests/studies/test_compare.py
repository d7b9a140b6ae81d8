import json

import numpy as np
import pytest
from support import bar, strip, vme_command, write_case

from vme_fenicsx import InputError
from vme_fenicsx.arrays import aligned
from vme_fenicsx.engine.spaces.nodal import NodalSpace
from vme_fenicsx.studies.compare.study import compare

QUANTITIES = ("displacement", "velocity", "stress")


def drifting(velocity, dim=1):
    """A bar with elements of two sizes, so soft that each node keeps its initial velocity."""
    case = bar(tiles=4, elements=2, dim=dim)
    case["cell"]["layers"] = [{"region": "a", "fraction": 0.3}, {"region": "b", "fraction": 0.7}]
    case["materials"] = {name: m | {"E": 1e-14} for name, m in case["materials"].items()}
    return case | {"initial": {"velocity": {"x": velocity}}, "method": {"name": "dns"}}


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_norms_are_those_of_the_fields(run, dim):
    # Against v = 1 + x on (0, 1), the difference x² / 2 has the norms 1 / 2 and (1 / 20)^½.
    errors = compare(run(drifting("1 + x + x**2 / 2", dim)), run(drifting("1 + x", dim)))
    for name in ("displacement", "velocity"):
        assert errors[name]["max"] == pytest.approx(0.5 / 2, rel=1e-8)
        assert errors[name]["l2"] == pytest.approx(np.sqrt(1 / 20 / (7 / 3)), rel=1e-8)


def test_a_linear_run_at_another_load_differs_by_that_factor_in_every_frame(run, tmp_path):
    case = strip(tmp_path)
    linear = {f"materials.{name}.model": "linear-elastic" for name in case["materials"]}

    def loaded(amplitude):
        traction = {"boundary.0.traction": {"x": f"{amplitude} * t"}}
        return run(case, linear | traction | {"output.frames": 3, "time.step": 0.01})

    errors = compare(loaded(1.25e-7), loaded(1e-7))
    assert [frame["t"] for frame in errors["frames"]] == [1, 2, 3]
    for entry in (errors, errors["last"], *errors["frames"]):
        values = [entry[name][norm] for name in QUANTITIES for norm in ("max", "l2")]
        assert values == pytest.approx([0.25] * 6, rel=1e-5)


@pytest.mark.slow
def test_ranks_and_frame_counts_may_differ(run, tmp_path):
    case = strip(tmp_path, "quadrilateral", tiles=[2, 3]) | {"method": {"name": "dns"}}
    serial = run(case, {"output.frames": 4})
    path, out = write_case(tmp_path / "case.toml", case), tmp_path / "parallel"
    done = vme_command("run", path, "--out", out, "--set", "output.frames=6", ranks=3)
    assert done.returncode == 0, done.stderr
    done = vme_command("compare", out, serial.folder, "--json", ranks=2)
    errors = json.loads(done.stdout)
    assert [frame["t"] for frame in errors["frames"]] == [1.5, 3]
    assert "Only the 2 at the same times" in done.stderr
    assert max(errors[name][norm] for name in QUANTITIES for norm in ("max", "l2")) < 1e-9


def test_without_frames_the_probes_are_compared(run):
    output = {"output": {"frames": 0, "probes": {"middle": [0.5]}}}
    ours = run(drifting("3") | output, {"time.step": 0.07})
    errors = compare(ours, run(drifting("2") | output, {"time.step": 0.02}))
    assert errors["source"] == "probes" and "no frames" in errors["warnings"][0]
    assert errors["displacement"] == pytest.approx({"max": 0.5, "l2": 0.5})
    assert errors["stress"] == {"max": None, "l2": None}


def test_a_reference_at_rest_gives_no_ratio(run):
    rest = run(drifting("0"))
    assert compare(run(drifting("1")), rest)["velocity"] == {"max": None, "l2": None}
    assert compare(rest, rest)["velocity"] == {"max": 0, "l2": 0}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"cell.elements": 6}, "different meshes"),
        ({"domain.origin": [0.5]}, "different meshes"),
        ({"time.end": 0.2}, "share no frame"),
        ({"output.frames": 0}, "share no probe"),
    ],
)
def test_runs_with_nothing_in_common_are_refused(run, change, message):
    with pytest.raises(InputError, match=message):
        compare(run(bar(), change), run(bar()))


def test_a_stress_that_is_not_finite_has_no_error(run, monkeypatch):
    """A frame whose rebuilt field inverts an element, as that of a reduced cell can."""
    exact = run(bar(), {"initial.displacement.x": "0.1 * x", "method.name": "dns"})
    monkeypatch.setattr(NodalSpace, "nodal", lambda model, array: aligned(-30 * array))
    folded = run(bar(), {"initial.displacement.x": "0.1 * x", "method.name": "dns"})
    assert any("frames have inverted" in warning for warning in folded.summary["warnings"])
    errors = compare(folded, exact)
    assert errors["displacement"]["max"] == pytest.approx(31, rel=1e-3)
    assert errors["stress"] == {"max": None, "l2": None} and "inverted" in errors["warnings"][0]


def test_a_frame_that_is_cut_short_is_refused(run):
    result = run(bar())
    piece = max(result.folder.glob("frames/fields_*.vtu"))
    piece.write_bytes(piece.read_bytes()[:-200])
    with pytest.raises(InputError, match="cut short"):
        compare(result, result)
