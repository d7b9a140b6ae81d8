"""The studies other than a run stop when asked, and go on to the same result."""

import itertools
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from equilibria import METAL, beam, block, clamp, solve
from support import SOFT, vme_command, write_case

import vme_fenicsx as vme
from vme_fenicsx.engine.stepping.clock import Clock
from vme_fenicsx.studies.workspace import Workspace

PUSHED = [clamp(2), {"on": "xmax", "traction": {"y": 1}, "absorbing": True}]
CASES = {
    "static": beam(
        {"traction": {"x": "-2.4e-5 * t"}}, output={"frames": 4, "probes": {"tip": "xmax"}}
    ),
    "harmonic": block(
        [1, 1],
        2,
        [4, 2],
        boundary=PUSHED,
        harmonic={"frequencies": {"from": 0.01, "to": 0.3, "count": 5}},
    ),
    "bands": block(
        [1, 1],
        2,
        [1, 1],
        SOFT,
        bands={"count": 3, "points": 5, "zone_grid": 0, "attenuation": [0.1, 0.2]},
    ),
}
TABLES = {"static": "probes", "harmonic": "response", "bands": "bands", "sweep": "sweep"}


def numbers(result, command):
    table = result.table(TABLES[command])
    kept = [v for name, v in table.items() if v.dtype.kind == "f" and "seconds" not in name]
    return np.array(kept)[:, -1:] if command == "static" else np.array(kept)


@pytest.mark.parametrize("command", CASES)
def test_the_wall_time_stops_a_study_and_it_goes_on_to_the_same_result(tmp_path, command):
    case, plain = CASES[command], {"pictures": False}
    with pytest.raises(vme.RunStopped, match="the wall time"):
        solve(command, case, out=tmp_path, wall_time=0, **plain)
    assert vme.Result(tmp_path).summary["status"] == "stopped"
    with pytest.raises(vme.InputError, match="--resume"):
        solve(command, case, out=tmp_path)
    with pytest.raises(vme.InputError, match=r"materials\.a\.E changed"):
        solve(command, case, {"materials.a.E": 2}, tmp_path, resume=True)
    resumed = solve(command, case, out=tmp_path, resume=True, **plain)
    assert numbers(resumed, command) == pytest.approx(numbers(solve(command, case), command))
    assert not (tmp_path / "checkpoint").exists()
    assert solve(command, case, out=tmp_path, resume=True, **plain).summary == resumed.summary


@pytest.mark.slow
def test_a_plastic_path_that_is_stopped_again_and_again_takes_the_same_increments(
    tmp_path, monkeypatch
):
    push = {"on": "ymax", "displacement": {"x": 0, "y": "-0.2 * t"}}
    case = {
        "cell": {"shape": "hole", "radius": 0.44, "wall_elements": 2, "mesh_size": 0.2},
        "domain": {"tiles": [2, 2]},
        "materials": {"matrix": METAL | {"yield_stress": "30 + 110 * ep"}},
        "boundary": [clamp(2, "ymin"), push],
        "output": {"frames": 0, "probes": {"side": "xmax"}},
    }
    whole, attempts, pause = solve("static", case), itertools.count(1), Workspace.pause

    def stop_at_times(workspace, *arguments):
        if next(attempts) % 17 == 0:
            workspace.clock = Clock(workspace.comm, 1e9, -1.0)
        pause(workspace, *arguments)

    monkeypatch.setattr(Workspace, "pause", stop_at_times)
    stops, resumed = 0, None
    while resumed is None and stops < 20:
        try:
            resumed = solve("static", case, out=tmp_path, resume=True, pictures=False)
        except vme.RunStopped:
            stops += 1
    assert stops >= 3 and whole.summary["critical"] and whole.summary["released_energy"] >= 0
    for key in ("steps", "newton_iterations", "critical", "released_energy"):
        assert resumed.summary[key] == pytest.approx(whole.summary[key], rel=1e-6)
    assert resumed.probes["t"] == pytest.approx(whole.probes["t"], rel=1e-9)


def test_results_in_memory_are_those_of_a_folder(tmp_path):
    case = block([1, 1], 2, [3, 1], boundary=PUSHED, time={"end": 0.1})
    keys = {"output": {"frames": 2, "gauges": {"middle": [1.5, 0.5]}}}
    held, stored = (solve("run", case, keys, out) for out in (None, tmp_path))
    assert vme.compare(held, stored)["displacement"]["max"] == 0
    assert vme.compare(held, stored)["source"] == "frames"
    assert vme.figures(held).keys() == vme.figures(stored).keys()
    with pytest.raises(vme.InputError, match="have no folder"):
        vme.plot(held)


def test_results_in_memory_cannot_be_resumed():
    with pytest.raises(vme.InputError, match="need a folder"):
        solve("harmonic", CASES["harmonic"], resume=True)


LONGER = {
    "static": block(
        *([1, 1], 2, [4, 1], METAL),
        boundary=[clamp(2), {"on": "xmax", "displacement": {"y": "0.2 * sin(3 * t)"}}],
        output={"frames": 30, "probes": {"tip": "xmax"}},
    ),
    "harmonic": CASES["harmonic"]
    | {"harmonic": {"frequencies": {"from": 0.01, "to": 0.3, "count": 600}}},
    "bands": CASES["bands"] | {"bands": {"count": 3, "points": 900, "stretch": [1.1, "free"]}},
    "sweep": block([0.1], 4, [10], boundary=[clamp(1)], modes={"count": 2}),
}


@pytest.mark.slow
@pytest.mark.parametrize("command", LONGER)
def test_a_signal_stops_two_ranks_and_three_go_on_to_the_same_result(tmp_path, command):
    path, out = write_case(tmp_path / "case.toml", LONGER[command]), tmp_path / "out"
    arguments = [command, path, "--set", "output.checkpoint_seconds=0.2"]
    arguments += ["--command", "modes", "--vary", "materials.a.E=1:2:60"] * (command == "sweep")
    mpirun = shutil.which("mpirun", path=Path(sys.executable).parent)
    line = [mpirun, "-n", "2", sys.executable, "-m", "vme_fenicsx", *arguments, "--out", out]
    sign = out / ("cases/00005.json" if command == "sweep" else "checkpoint/progress.npz")
    with subprocess.Popen(line, stdin=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as job:
        while not sign.exists() and job.poll() is None:
            time.sleep(0.01)
        job.send_signal(signal.SIGTERM)
        assert "--resume" in job.communicate(timeout=120)[1]
    assert vme.Result(out).summary["status"] == "stopped"
    done = vme_command(*arguments, "--out", out, "--resume", ranks=3)
    assert done.returncode == 0, done.stderr
    assert vme_command(*arguments, "--out", tmp_path / "whole").returncode == 0
    resumed, whole = (numbers(vme.Result(f), command) for f in (out, tmp_path / "whole"))
    assert resumed == pytest.approx(whole, rel=1e-6, abs=1e-9)


def test_a_run_that_has_broken_shows_its_progress_when_resumed(tmp_path, capsys):
    brittle = {"model": "neo-hookean", "E": 1.0, "nu": 0.3, "density": 1.0}
    brittle["fracture"] = {"stress": 0.01, "energy": 1e-5}
    case = {
        "cell": {"shape": "hole", "mesh_size": 0.2},
        "domain": {"tiles": [1, 1]},
        "materials": {"matrix": brittle},
        "boundary": [
            {"on": "xmin", "displacement": {"x": 0}},
            {"on": "xmax", "displacement": {"x": "0.001 * t**2"}},
        ],
        "time": {"end": 12.0},
        "output": {"frames": 0},
    }
    assert vme.run(case, tmp_path, quiet=True).summary["eroded_elements"] > 0
    assert not vme.run(vme.load_case(case, {"time.end": 14.0}), tmp_path, resume=True).unfinished
    assert "100%" in capsys.readouterr().err
