"""Runs that go wrong, ranks that fail alone, and compile caches in hard conditions."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from support import bar, field, launch, pulse, vme_command, write_case

import vme_fenicsx as vme
from vme_fenicsx.engine.kernels import native

PLACE = r"At t = [\d.e-]+.* element \d+ \(region \w, at \(.*\) in the cell\) of tile \[(\d+)\]"


def loaded(condition, **time):
    """A bar of 10 tiles that is loaded at its far end."""
    case = bar(tiles=10) | {"boundary": [{"on": "xmax", **condition}]}
    case["time"] = {"end": 1.0, **time}
    case["output"]["probes"] = {"tip": [1.0]}
    case["viscosity"] = {"linear": 0.0, "quadratic": 0.0}
    return case


CRUSH = {"displacement": {"x": "-30 * t**2"}}
# No time at which the set-up tries the formula lies in the gap.
GAP = {"traction": {"x": "0.01 * sqrt(abs(t - 0.5078) - 0.006)"}}
FAILURES = {
    "inverted": (loaded(CRUSH, step=0.004), "is inverted|was inverted"),
    "crushed": (loaded(CRUSH), "inverted"),
    "implicit": (loaded(CRUSH, scheme="ei-ssm"), "invert|converge"),
    "not finite": (loaded(GAP), "not finite"),
}


@pytest.mark.parametrize("frames", [0, 4])
@pytest.mark.parametrize("name", FAILURES)
def test_a_failure_says_when_and_where_and_keeps_the_last_good_state(name, frames, tmp_path):
    tables, words = FAILURES[name]
    with pytest.raises(vme.SimulationError, match=words) as caught:
        vme.run(vme.load_case(tables, {"output.frames": frames}), tmp_path, quiet=True)
    assert re.search(PLACE, str(caught.value))[1] in ("8", "9")
    assert "Lower the load" in str(caught.value)
    result = vme.Result(tmp_path)
    assert (result.summary["status"], result.summary["error"]) == ("failed", str(caught.value))
    assert result.times[-1] == result.probes["t"][-1] == result.summary["time"] > 0
    assert field(result, "J").min() > 0
    assert np.isfinite([*field(result, "velocity").ravel(), *result.probes["tip.vx"]]).all()


def test_runaway_energy_stops_the_run(run):
    # Compression stiffens this material, so a step that was stable at rest is so no longer.
    at_rest = run(loaded({}, scheme="ee-cdm", cfl=0.99, end=0.1)).summary["step"]["longest"]
    case = loaded({"traction": {"x": pulse(-0.05, 4)}}, scheme="ee-cdm", step=at_rest, end=4.0)
    with pytest.raises(vme.SimulationError, match=f"{PLACE}.*time.cfl"):
        run(case)


def test_a_tiny_unstable_motion_is_caught_by_its_energy(run, monkeypatch):
    monkeypatch.setattr("vme_fenicsx.engine.stepping.control.StepControl.check", lambda *_: [])
    case = loaded({"traction": {"x": pulse(1e-4, 0.1)}}, scheme="ee-cdm", cfl=1.02)
    with pytest.raises(vme.SimulationError, match=f"{PLACE}: the run is unstable"):
        run(case)


def test_a_failure_on_the_last_rank_is_told_once(tmp_path):
    case = write_case(tmp_path / "case.toml", FAILURES["inverted"][0])
    done = vme_command("run", case, "--out", tmp_path / "out", ranks=2)
    assert done.returncode == 3
    assert done.stderr.count("error:") == len(re.findall(PLACE, done.stderr)) == 1
    assert "Traceback" not in done.stderr
    assert field(vme.Result(tmp_path / "out"), "J").min() > 0


ALONE = """
import sys
from vme_fenicsx import parallel
from vme_fenicsx.cli import main
from vme_fenicsx.engine.stepping.driver import Driver

parallel._PATIENCE = 0.1
step = Driver.advance
error = {"memory": MemoryError(), "bug": KeyError("a fault")}[sys.argv.pop(1)]

def failing(self, until):
    if self.control.steps == 3 and self.equations.comm.rank == 1:
        raise error
    return step(self)

Driver.stretch = failing
main()
"""


@pytest.mark.parametrize(
    ("kind", "status", "words"),
    [("memory", 3, "error: The memory ran out"), ("bug", 3, "Traceback")],
)
@pytest.mark.slow
def test_a_rank_that_fails_alone_ends_them_all(kind, status, words, tmp_path):
    case = write_case(tmp_path / "case.toml", loaded({}))
    done = launch("-c", ALONE, kind, "run", case, "--out", tmp_path / "out", ranks=2)
    assert (done.returncode, done.stderr.count(words)) == (status, 1)
    assert ("Traceback" in done.stderr) == (kind == "bug")


@pytest.mark.parametrize("module", ["dolfinx", "mpi4py"])
def test_a_missing_fenicsx_gets_a_plain_message(module, tmp_path):
    script = f"import sys; sys.modules['{module}'] = None; import vme_fenicsx.__main__"
    done = launch("-c", script, "run", write_case(tmp_path / "case.toml", bar()), cwd=tmp_path)
    assert done.returncode == 2
    assert "conda-forge" in done.stderr
    assert "Traceback" not in done.stderr


# Compiles one form and one kernel, and prints the integral of 1 over (0, 1) and their folder.
COMPILE = """
import sys, ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from vme_fenicsx import VmeError, cache
from vme_fenicsx.cell.jit import compiled
from vme_fenicsx.engine.kernels import native

try:
    form = compiled(1 * ufl.dx(domain=mesh.create_unit_interval(MPI.COMM_SELF, 2)))
    two = native.load("double two(double x) { return 2 * x; }", 2).two
except VmeError as error:
    sys.exit(f"refused: {error}")
print(fem.assemble_scalar(form), two(1), cache.cache_folder("kernels").parent)
"""


def compiling(**variables):
    environment = {k: v for k, v in os.environ.items() if k not in ("CC", "XDG_CACHE_HOME")}
    environment |= {name: str(value) for name, value in variables.items()}
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    return subprocess.Popen([sys.executable, "-c", COMPILE], env=environment, **options)


def cache_of(process):
    output = process.communicate(timeout=100)[0]
    assert output.startswith("1.0 2.0 "), output
    return Path(output.removeprefix("1.0 2.0 ").strip())


def test_caches_survive_concurrent_jobs_killed_jobs_and_lost_files(tmp_path):
    jobs = [compiling(XDG_CACHE_HOME=tmp_path) for _ in range(2)]
    assert [cache_of(job) for job in jobs] == [tmp_path / "vme-fenicsx"] * 2
    (mark,) = tmp_path.rglob("*.c.cached")
    mark.unlink()  # What a job leaves that is killed while FFCx compiles.
    cache_of(compiling(XDG_CACHE_HOME=tmp_path))
    for library in tmp_path.rglob("*.so"):
        library.write_bytes(b"")
    cache_of(compiling(XDG_CACHE_HOME=tmp_path))


def test_a_home_that_cannot_be_written_is_left_alone(tmp_path):
    # A link to nowhere, unlike permissions, stops the superuser too.
    (tmp_path / "home").symlink_to(tmp_path / "nowhere")
    job = compiling(HOME=tmp_path / "home", TMPDIR=tmp_path)
    assert cache_of(job) == tmp_path / f"vme-fenicsx-{os.getuid()}"


def test_a_missing_compiler_gets_a_plain_message(tmp_path, monkeypatch):
    output = compiling(XDG_CACHE_HOME=tmp_path, CC="no-such-cc").communicate(timeout=100)[0]
    assert output.startswith("refused: No C compiler was found (CC is no-such-cc)")
    monkeypatch.setattr(native, "cache_folder", lambda name: tmp_path)
    for compiler, words in (("no-such-cc", "No C compiler"), ("false", "could not be compiled")):
        monkeypatch.setenv("CC", compiler)
        with pytest.raises(vme.InputError, match=words):
            native.load("int never_built;" + " " * 2**20, 2)  # More than a pipe holds.


def test_each_processor_gets_its_own_kernel(tmp_path, monkeypatch):
    monkeypatch.setattr(native, "cache_folder", lambda name: tmp_path)
    for features in ("sse2", "sse2 avx", "sse2"):
        monkeypatch.setattr(native, "_processor", lambda features=features: features)
        native.load.__wrapped__("int one;", 2)
    assert len(list(tmp_path.glob("*.so"))) == 2
