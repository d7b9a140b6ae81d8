"""The ways in which people start jobs, and the signals that those jobs then get."""

import json
import os
import signal
import sys
import time

import numpy as np
import pytest
from jobs import MPIRUN, VME, started
from mpi4py import MPI
from support import ROOT, bar, error, launch, vme_command, write_case

import vme_fenicsx as vme
from vme_fenicsx.arrays import narrowed
from vme_fenicsx.build.reduced import reduced_trace, training_cost
from vme_fenicsx.discretise.domain import build_body
from vme_fenicsx.parallel import abort_on_bug, check_launcher, together


def struck(end=0.3, **more):
    boundary = [{"on": "xmin", "velocity": {"x": "0.01 * sin(10 * t)**2"}}]
    tables = {"boundary": boundary, "time": {"end": end}, "output": {"frames": 0}}
    tables["output"]["probes"] = {"a": [0.1]}
    return bar(contrast=3.0) | tables | more


@pytest.mark.parametrize(
    ("variables", "refused"),
    [
        ({"OMPI_COMM_WORLD_SIZE": "4"}, True),
        ({"SLURM_NTASKS": "4", "SLURM_STEP_ID": "0", "SLURM_STEP_NUM_TASKS": "4"}, True),
        ({"SLURM_NTASKS": "4", "SLURM_PROCID": "3"}, True),
        ({"SLURM_NTASKS": "4", "SLURM_PROCID": "0"}, False),  # A batch script.
        ({"SLURM_NTASKS": "4", "SLURM_STEP_ID": "0", "SLURM_STEP_NUM_TASKS": "1"}, False),
        ({"SLURM_STEP_NUM_TASKS": "4", "SLURM_PTY_PORT": "4000"}, False),  # An interactive shell.
        ({"SLURM_STEP_NUM_TASKS": "4", "VME_SERIAL": "1"}, False),
    ],
)
def test_serial_copies_under_a_foreign_launcher_are_refused(variables, refused, monkeypatch, run):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    if refused:
        with pytest.raises(vme.InputError, match=r"started 4 tasks.*srun --mpi=pmi2"):
            run(bar())
    else:
        assert check_launcher() is None


@pytest.mark.parametrize(
    "size",
    [
        {"OMPI_COMM_WORLD_SIZE": "2", "OMPI_COMM_WORLD_RANK": "1"},
        pytest.param({}, marks=pytest.mark.slow),
    ],
)
def test_a_later_task_of_a_pmix_launcher_is_refused_or_speaks_for_itself(
    size, tmp_path, monkeypatch
):
    for name, value in {"PMIX_NAMESPACE": "job", "PMIX_RANK": "1", **size}.items():
        monkeypatch.setenv(name, value)
    case = write_case(tmp_path / "case.toml", bar())
    done = vme_command("homogenize", case)
    assert (done.returncode, len(done.stderr.splitlines())) == (2, 1)
    assert "2 tasks" in done.stderr and "VME_SERIAL=1" in done.stderr
    monkeypatch.setenv("VME_SERIAL", "1")
    done = vme_command("homogenize", case, "--json")
    assert (done.returncode, done.stderr, json.loads(done.stdout)["density"]) == (
        0,
        "",
        pytest.approx(1),
    )


def test_after_sigterm_the_next_call_of_a_script_stops_at_once(tmp_path):
    script = """if True:
        import signal, sys, vme_fenicsx as vme
        from vme_fenicsx.engine.stepping.driver import Driver
        step = Driver.stretch
        Driver.stretch = lambda *given: signal.raise_signal(signal.SIGTERM) or step(*given)
        for name, call in (("a", vme.run), ("b", vme.run), ("c", vme.transmission)):
            try:
                call(sys.argv[1], name, quiet=True)
            except vme.VmeError as error:
                print(type(error).__name__, "SIGTERM" in str(error), error.cause)
    """
    done = launch("-c", script, write_case(tmp_path / "case.toml", struck()), cwd=tmp_path)
    assert done.stdout.splitlines() == ["RunStopped True SIGTERM"] * 3, done.stderr
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a", "case.toml"]


@pytest.mark.slow
@pytest.mark.parametrize("launcher", [[], [MPIRUN, "-n", 2]], ids=["serial", "mpirun"])
def test_under_nohup_a_run_outlives_the_terminal(tmp_path, launcher):
    case, out = write_case(tmp_path / "case.toml", struck(1e4)), tmp_path / "out"
    line = ["nohup", *launcher, *VME, "run", case, "--out", out]
    with started(line, (out / "probes.csv").exists, start_new_session=True) as job:
        os.killpg(job.pid, signal.SIGHUP)
        time.sleep(1.5)
        alive = job.poll() is None
        job.terminate()
        assert "stopped by SIGTERM" in job.communicate(timeout=60)[1] and alive


@pytest.mark.slow
def test_the_slurm_script_passes_its_signal_on(tmp_path):
    case, out = write_case(tmp_path / "case.toml", struck(1e4)), tmp_path / "results/case"
    env = os.environ | {"SLURM_NTASKS": "2", "VME_ENV": sys.prefix}
    line = ["bash", ROOT / "demos/job.slurm", case]
    with started(line, (out / "probes.csv").exists, cwd=tmp_path, env=env) as job:
        job.terminate()
        assert "stopped by SIGTERM" in job.communicate(timeout=60)[1]
    assert vme.Result(out).summary["status"] == "stopped"


def reduced(folder, name):
    method = {"name": "reduced", "cell_folder": folder / name}
    return write_case(folder / f"{name}.toml", struck(method=method))


def test_a_training_that_the_wall_time_stops_again_and_again_ends_with_the_same_cell(tmp_path):
    whole = vme.run(reduced(tmp_path, "whole"), tmp_path / "one", quiet=True)
    case, out, stops = reduced(tmp_path, "parts"), tmp_path / "two", 0
    while not list((tmp_path / "parts").glob("*.h5")):
        with pytest.raises(vme.RunStopped, match="wall time"):
            vme.run(case, out, resume=True, wall_time=0, quiet=True)
        assert vme.Result(out).summary["status"] == "stopped"
        assert (stops := stops + 1) < 60
    assert stops > 5 and len(list((tmp_path / "parts").iterdir())) == 1
    resumed = vme.run(case, out, resume=True, quiet=True)
    assert np.array_equal(resumed.probes["a.ux"], whole.probes["a.ux"])


@pytest.mark.slow
def test_a_signal_stops_a_training_on_two_ranks_and_three_go_on(tmp_path):
    case, out = reduced(tmp_path, "parts"), tmp_path / "out"
    line = [MPIRUN, "-n", 2, *VME, "run", case, "--out", out]
    with started(line, lambda: list(tmp_path.glob("parts/*/*.npz"))) as job:
        job.terminate()
        said = job.communicate(timeout=60)[1]
    assert "training was stopped by SIGTERM" in said and "PETSC" not in said
    assert vme.Result(out).summary["status"] == "stopped"
    done = vme_command("run", case, "--out", out, "--resume", ranks=3)
    assert done.returncode == 0, done.stderr
    whole = vme.run(reduced(tmp_path, "whole"), tmp_path / "one", quiet=True)
    assert error(vme.Result(out).probes["a.ux"], whole.probes["a.ux"]) < 1e-9


def test_a_training_that_would_never_end_is_refused(tmp_path, run):
    case = reduced(tmp_path, "cells")
    with pytest.raises(vme.InputError, match="each training run"):
        run(case, {"materials.b.E": 1e15, "time.end": 1e-9})


@pytest.mark.parametrize("guard", [together, abort_on_bug])
def test_an_index_beyond_32_bits_is_refused(guard):
    assert narrowed(np.array([-1, 2**31 - 1])).tolist() == [-1, 2**31 - 1]
    with pytest.raises(vme.InputError, match="Use more ranks"), guard(MPI.COMM_SELF):
        narrowed(np.array([0, 2**31]))


def test_the_cost_of_a_training_is_told_until_its_cell_is_saved(tmp_path):
    case = vme.load_case(reduced(tmp_path, "cells"), {"method.peak_strain": 0.05})
    body = build_body(case, case.domain, MPI.COMM_SELF)
    assert training_cost(case.method, body, None).startswith("5 training runs of about")
    assert not (tmp_path / "cells").exists()
    reduced_trace(case.method, body)
    assert training_cost(case.method, body, None).startswith("none")


@pytest.mark.parametrize(
    ("more", "given", "told"), [(0, None, "None"), (1, None, "1"), (1, "0", "0")]
)
def test_ranks_yield_only_where_they_outnumber_the_cores(more, given, told, monkeypatch):
    name = "MPIR_CVAR_ENABLE_HEAVY_YIELD"
    monkeypatch.setenv("MPI_LOCALNRANKS", str(len(os.sched_getaffinity(0)) + more))
    monkeypatch.delenv(name)
    if given:
        monkeypatch.setenv(name, given)
    done = launch("-c", f"import os, vme_fenicsx as vme; vme.Result; print(os.getenv('{name}'))")
    assert done.stdout.strip() == told
