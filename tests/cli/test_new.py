"""`vme new`, and the examples that it writes."""

import shlex

import numpy as np
import pytest
from scipy.optimize import brentq
from support import STUDIES, run_examples, vme_command

import vme_fenicsx as vme
from vme_fenicsx.case.examples import list_examples, write_example

# What shortens the slower examples.
SHORTER = {
    "auxetic-pad": {"time.end": 1.5e-3},
    "graded-crush": {"crush.strain": 0.02},
    "drop-test": {"time.end": 2e-3},
    "honeycomb-crush": {"crush.strain": 0.01},
    "graded-stack": {"time.end": 1e-4},
    "gyroid": {"time.end": 2e-6, "method.name": "dns", "domain.tiles": [6, 1, 1]},
    "helmet-liner": {"time.end": 1e-3},
    "meshed-strip": {"time.end": 6.0},
    "octet-lattice": {"time.end": 2e-6, "method.name": "dns"},
    "phononic-strip": {"time.end": 4e-5},
}


@pytest.mark.slow
@pytest.mark.parametrize(("name", "command"), STUDIES.items())
def test_the_command_that_an_example_names_draws_it_without_warnings(name, command, tmp_path):
    line = vme_command("new", name, cwd=tmp_path).stdout.partition("next: vme ")[2]
    done = vme_command(*shlex.split(line), cwd=tmp_path)
    assert done.returncode == 0 and "warning" not in done.stderr, done.stderr
    assert list((tmp_path / f"results/{name}-{command}").glob("*.png"))


@pytest.mark.parametrize(
    "name",
    run_examples("bent-waveguide", "sandwich-panel", "gyroid", "octet-lattice", "helmet-liner"),
)
def test_an_example_runs_without_warnings_and_keeps_its_energy(name, tmp_path, run):
    case = write_example(name, tmp_path / "new folder")[0]
    changes = SHORTER.get(name, {}) | {"output.frames": 1}
    if "crush" in name:
        result = vme.crush(vme.load_case(case, changes), tmp_path / "out", quiet=True)
    else:
        result = run(case, changes)
    assert result.summary["warnings"] == []
    energy = result.energy["kinetic"] + result.energy["strain"]
    assert abs(result.summary["numerical_loss"]) < 0.01 * energy.max()


def test_the_piston_has_the_force_and_the_speed_that_its_comment_gives(tmp_path, run):
    # Across the shock v = U (1 - λ) and P = -U v, and this rubber has P = (λ - 1/λ) / 2.
    stretch = brentq(lambda s: (1 / s - s) / 2 * (1 - s) - 0.4**2, 0.1, 1)
    speed = 0.4 / (1 - stretch)
    [case] = write_example("piston", tmp_path)
    assert f"{speed:.3f}" in case.read_text() and f"{0.4 * speed:.3f}" in case.read_text()
    result = run(case, {"output.frames": 0})
    assert result.reactions["piston.fx"][-1] == pytest.approx(0.4 * speed, rel=2e-3)
    probes = result.probes
    near, far = (probes["t"][np.argmax(probes[f"{p}.vx"] > 0.2)] for p in ("near", "far"))
    assert 0.3 / (far - near) == pytest.approx(speed, rel=5e-3)


def test_no_argument_lists_the_examples(tmp_path):
    done = vme_command("new", cwd=tmp_path)
    assert [line.split()[0] for line in done.stdout.splitlines()] == list(list_examples())
    assert all(len(line.split()) > 5 for line in done.stdout.splitlines())
    assert not list(tmp_path.iterdir())


def test_several_ranks_write_a_case_and_its_mesh_once(tmp_path):
    done = vme_command("new", "meshed-strip", ranks=2, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("next: vme run meshed-strip.toml") == 1
    assert vme.load_case(tmp_path / "meshed-strip.toml").cell.mesh.is_file()


@pytest.mark.parametrize("edited", ["meshed-strip.toml", "meshed-strip.geo"])
def test_nothing_is_written_if_one_file_would_be_lost(tmp_path, edited):
    (tmp_path / edited).write_text("mine")
    with pytest.raises(vme.InputError, match=f"{edited} exists"):
        write_example("meshed-strip", tmp_path)
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [(edited, "mine")]


def test_a_second_call_is_harmless_and_bad_arguments_are_named(tmp_path):
    [case] = write_example("bar", tmp_path)
    assert write_example("bar", tmp_path) == [case]
    with pytest.raises(vme.InputError, match="cannot be written"):
        write_example("piston", case)
    done = vme_command("new", "pistn", tmp_path / "more")
    assert done.returncode == 2 and "Did you mean 'piston'?" in done.stderr
    assert list(tmp_path.iterdir()) == [case]
