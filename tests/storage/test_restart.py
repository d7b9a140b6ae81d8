"""Stopped, killed and extended runs. The reference is always the run that nothing interrupted."""

import itertools
import os
import random
import shutil
import signal

import numpy as np
import pytest
from support import bar, error, field, launch, pulse, strip, vme_command, write_case, write_grid

import vme_fenicsx as vme
from vme_fenicsx.engine.stepping.driver import Driver
from vme_fenicsx.errors import RunStopped
from vme_fenicsx.storage import files, lock

TABLES = ("probes", "energy", "reactions")
TIMED = ("seconds", "seconds_per_dof_and_force", "resumed_from")

# Runs a case with --resume. One rank sends itself a signal at the given line of those that it
# executes among the steps and the files, so that the moments do not depend on the machine's speed.
VICTIM = """
import os, sys
from mpi4py import MPI
from vme_fenicsx.studies.run.job import Job
from vme_fenicsx.cli import main

number, rank, left = map(int, sys.argv[1:4])

def count(frame, event, argument):
    global left
    left -= 1
    if left == 0:
        os.kill(os.getpid(), number)
    return count

def enter(frame, event, argument):
    folder = os.path.dirname(frame.f_code.co_filename)
    return count if folder.endswith(("/observers", "/storage", "vme_fenicsx/stepping")) else None

go = Job.go

def traced(*arguments):
    sys.settrace(enter if MPI.COMM_WORLD.rank == rank else None)
    go(*arguments)

Job.go = traced
sys.argv[1:] = ["run", sys.argv[4], "--out", sys.argv[5], "--resume"]
main()
"""


def struck_bar(**output):
    """A layered bar with a moving end and an absorbing one, so that every column has values."""
    case = bar(tiles=11, contrast=4.0)
    case["boundary"] = [
        {"on": "xmin", "velocity": {"x": pulse(0.05, 0.4)}},
        {"on": "xmax", "absorbing": True},
    ]
    case["time"]["end"] = 1.0
    case["output"] = {"frames": 7, "probes": {"a": [0.2], "b": [0.83]}, **output}
    return case


def plate(folder, element_type="quadrilateral"):
    case = strip(folder, element_type, degree=2 if element_type == "quadrilateral" else 1)
    case["boundary"][1] = {"on": "xmax", "absorbing": True}
    case["initial"] = {"velocity": {"x": "0.2 * sin(3 * x)"}}
    case["time"]["end"] = 0.8
    case["output"]["frames"] = 3
    return case


def stop(monkeypatch, case, folder, steps):
    """Resume a run in this process, and send it SIGINT after some more steps."""
    step, taken = Driver.advance, itertools.count(1)

    def signalled(self, until):
        if next(taken) == steps:
            signal.raise_signal(signal.SIGINT)
        return step(self)

    with monkeypatch.context() as patch, pytest.raises(RunStopped, match="SIGINT"):
        patch.setattr(Driver, "stretch", signalled)
        vme.run(case, folder, resume=True, quiet=True)


def contents(folder):
    """The bytes of every file that does not hold a measured time."""
    paths = (path for path in folder.rglob("*") if path.is_file())
    return {
        str(path.relative_to(folder)): path.read_bytes()
        for path in paths
        if path.name != "summary.json" and path.parent.name != "checkpoint"
    }


def assert_identical(result, reference):
    found, expected = contents(result.folder), contents(reference.folder)
    assert found.keys() == expected.keys()
    assert [name for name in expected if found[name] != expected[name]] == []
    for key in reference.summary.keys() - TIMED:
        assert result.summary[key] == reference.summary[key], key


def assert_close(result, reference):
    assert result.summary["steps"] == reference.summary["steps"]
    for name in TABLES:
        found, expected = (np.array(list(r.table(name).values())) for r in (result, reference))
        assert found.shape == expected.shape
        assert error(found[0], expected[0]) < 1e-9
        assert error(found[1:], expected[1:]) < 1e-9
    assert result.times.tolist() == reference.times.tolist()
    for frame in range(1, len(reference.times)):
        assert error(field(result, frame=frame), field(reference, frame=frame)) < 1e-9


def assert_readable(folder):
    """All that a killed run's folder lists can be opened."""
    if not (folder / "summary.json").exists():
        return
    result = vme.Result(folder)
    assert not lock.in_use(folder)
    for frame in range(len(result.times))[-3:]:  # The others are compared at the end.
        assert np.isfinite(field(result, frame=frame)).all()
    for name in TABLES:
        if (folder / f"{name}.csv").exists():
            assert (np.diff(result.table(name)["t"]) > 0).all()


@pytest.mark.slow
def test_killed_twenty_times_a_run_ends_bit_for_bit_the_same(tmp_path):
    case = write_case(tmp_path / "case.toml", struck_bar(checkpoint_seconds=1e-9, frames=60))
    reference, folder = vme.run(case, tmp_path / "whole", quiet=True), tmp_path / "killed"
    chance = random.Random(7)
    for attempt in range(20):
        line = chance.randint(1, 400 if attempt < 3 else 6000)  # The first have no checkpoint yet.
        done = launch("-c", VICTIM, signal.SIGKILL.value, 0, line, case, folder)
        assert done.returncode == -signal.SIGKILL, done.stderr
        assert_readable(folder)
    result = vme.run(case, folder, resume=True, quiet=True)
    assert 0.1 < result.summary["resumed_from"] < 1
    assert_identical(result, reference)
    assert len(list((folder / "checkpoint").iterdir())) == 2


def test_a_run_killed_on_changing_ranks_ends_the_same(tmp_path):
    case = plate(tmp_path)
    case["output"]["checkpoint_seconds"] = 1e-9
    case = write_case(tmp_path / "case.toml", case)
    reference, folder = vme.run(case, tmp_path / "whole", quiet=True), tmp_path / "killed"
    chance = random.Random(3)
    for ranks in (2, 3, 1, 2):
        moment = chance.randrange(ranks), chance.randint(1500, 2500)
        done = launch("-c", VICTIM, signal.SIGKILL.value, *moment, case, folder, ranks=ranks)
        assert done.returncode not in (0, 1, 2, 3, 4), done.stderr
        assert_readable(folder)
    result = vme.run(case, folder, resume=True, quiet=True)
    assert result.summary["resumed_from"] > 0
    assert_close(result, reference)


@pytest.mark.slow
def test_a_signal_to_one_rank_stops_all_and_the_same_ranks_go_on_bit_for_bit(tmp_path):
    case = write_case(tmp_path / "case.toml", struck_bar())
    whole, parts = tmp_path / "whole", tmp_path / "parts"
    assert vme_command("run", case, "--out", whole, ranks=2).returncode == 0
    for number, rank in ((signal.SIGTERM, 1), (signal.SIGINT, 0)):
        done = launch("-c", VICTIM, number.value, rank, 5000, case, parts, ranks=2)
        assert done.returncode == 4
        assert done.stderr.count(f"stopped by {number.name}") == 1
        assert ("starts afresh" in done.stderr) == (rank == 1)
        assert vme.Result(parts).summary["status"] == "stopped"
    assert vme_command("run", case, "--out", parts, "--resume", ranks=2).returncode == 0
    assert_identical(vme.Result(parts), vme.Result(whole))


@pytest.mark.slow
def test_the_wall_time_stops_a_run_that_has_fewer_tiles_than_ranks(tmp_path):
    case = struck_bar() | {"domain": {"tiles": [2]}, "time": {"end": 0.05}}
    case["output"]["probes"] = {"a": [0.01]}
    case, folder = write_case(tmp_path / "case.toml", case), tmp_path / "parts"
    for steps in (1, 2):  # However short the limit, each job gets on by a step.
        done = vme_command("run", case, "--out", folder, "--resume", "--wall-time", "0", ranks=3)
        assert (done.returncode, vme.Result(folder).summary["steps"]) == (4, steps)
        assert done.stderr.count("wall time") == 1
    result = vme.run(case, folder, resume=True, quiet=True)
    assert_close(result, vme.run(case, tmp_path / "whole", quiet=True))


PATCH = {"method.coarse_elements": 1, "method.coarse_degree": 3}
IMPLICIT = {"time.scheme": "ei-ssm"}
METHODS = {
    "bar, dns, ee-cdm": {"method.name": "dns", "time.scheme": "ee-cdm"},
    "bar, fixed step": {"time.step": 0.003},
    "bar, viscous and damped": {"viscosity": {}, "body.damping": 0.5},
    "bar, striker": {"boundary.0": {"on": "xmin", "striker": {"mass": 0.3, "velocity": 0.1}}},
    "bar, released": {"boundary.0.until": 0.1},
    "bar, coarse": {"method.name": "coarse"},
    "bar, ei-ssm from a strain": IMPLICIT | {"initial.displacement.x": "0.01 * x**2"},
    "bar, split": {"method.coupling": "split", "time.end": 0.2},
    "bar, published": {"method.coupling": "published", "time.end": 0.2},
    "bar, published ei-ssm": IMPLICIT | {"method.coupling": "published", "time.end": 0.2},
    "plate": {},
    "plate, dolfinx": {"method.kernel": "dolfinx"},
    "plate, given patch": PATCH,
    "plate, coarse": PATCH | {"method.name": "coarse"},
    "plate, ei-ssm newton": PATCH | IMPLICIT,
    "plate, ei-ssm anderson": PATCH | IMPLICIT | {"method.solver": "anderson"},
    "plate, split ei-ssm": PATCH | IMPLICIT | {"method.coupling": "split"},
    "block, dns": {"method.name": "dns"},
}


@pytest.mark.parametrize("name", METHODS)
def test_every_method_resumes_bit_for_bit(name, tmp_path, monkeypatch):
    shape = "hexahedron" if name.startswith("block") else "quadrilateral"
    tables = struck_bar() if name.startswith("bar") else plate(tmp_path, shape)
    case = vme.load_case(tables, METHODS[name])
    reference = vme.run(case, tmp_path / "whole", quiet=True)
    for _ in range(2):
        stop(monkeypatch, case, tmp_path / "parts", reference.summary["steps"] // 3)
    assert_identical(vme.run(case, tmp_path / "parts", resume=True, quiet=True), reference)


@pytest.mark.slow
def test_a_reduced_run_resumes_on_any_ranks_and_keeps_its_cell_when_extended(tmp_path, monkeypatch):
    tables = struck_bar() | {"method": {"name": "reduced", "cell_folder": tmp_path / "cells"}}
    case = write_case(tmp_path / "case.toml", tables)
    vme.run(case, tmp_path / "training", quiet=True)
    reference = vme.run(case, tmp_path / "whole", quiet=True)
    stop(monkeypatch, case, tmp_path / "parts", reference.summary["steps"] // 2)
    other = shutil.copytree(tmp_path / "parts", tmp_path / "other")
    assert_identical(vme.run(case, tmp_path / "parts", resume=True, quiet=True), reference)
    assert vme_command("run", case, "--out", other, "--resume", ranks=2).returncode == 0
    assert_close(vme.Result(other), reference)
    longer = vme.run(vme.load_case(case, {"time.end": 3.0}), other, resume=True, quiet=True)
    assert (longer.summary["resumed_from"], longer.summary["time"]) == (1, 3)
    assert len(list((tmp_path / "cells").iterdir())) == 1


@pytest.mark.parametrize(
    "settings", [{}, IMPLICIT | {"time.max_step": 1.0}, {"boundary.0.until": 0.37}]
)
def test_an_extended_run_takes_the_steps_of_a_long_one(settings, tmp_path, run):
    long = run(struck_bar(frames=4), settings)
    short = run(struck_bar(frames=2), settings | {"time.end": 0.37})
    before = field(short)
    case = vme.load_case(struck_bar(frames=4), settings)
    result = vme.run(case, short.folder, resume=True, quiet=True)
    assert result.summary["resumed_from"] == 0.37
    for name in ("probes.csv", "reactions.csv"):
        assert (result.folder / name).read_bytes() == (long.folder / name).read_bytes()
    assert result.summary["step"] == long.summary["step"]
    assert result.times.tolist() == [0, 0.185, 0.37, 0.5, 0.75, 1]
    assert error(field(result, frame=2), before) < 1e-2  # Now interpolated within a longer step.
    assert (field(result) == field(long)).all()


def test_an_extension_writes_no_frame_twice(run):
    short = run(struck_bar(frames=3), {"time.end": 0.3})
    case = vme.load_case(struck_bar(frames=10))  # Its fourth frame is at 0.30000000000000004.
    result = vme.run(case, short.folder, resume=True, quiet=True)
    assert result.times == pytest.approx(np.linspace(0, 1, 11))


def test_an_extension_keeps_its_trace_and_warns_of_faster_loads(tmp_path, run):
    case = strip(tmp_path, "quadrilateral", n=8) | {"time": {"end": 0.2}}
    case["boundary"][0]["traction"] = {"x": "0.01 * sin(60 * t) * (t > 0.2)"}
    short, long = run(case), run(case, {"time.end": 0.4})
    assert short.summary["dofs"] < long.summary["dofs"]
    result = vme.run(vme.load_case(case, {"time.end": 0.4}), short.folder, resume=True, quiet=True)
    assert result.summary["trace"] == short.summary["trace"]
    assert any("extended run" in warning for warning in result.summary["warnings"])


@pytest.fixture
def stopped(tmp_path, monkeypatch):
    """A run that was stopped, and the tables of its case, which reads a signal from a file."""
    (tmp_path / "load.csv").write_text("t,v\n0,0\n0.2,0.05\n0.4,0\n")
    tables = struck_bar()
    tables["boundary"][0]["velocity"]["x"] = {"signal": "table", "file": tmp_path / "load.csv"}
    stop(monkeypatch, vme.load_case(tables), tmp_path / "out", 100)
    return tables, tmp_path / "out"


def assert_refused(case, folder, words, **options):
    def everything():
        return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}

    before = everything()
    with pytest.raises(vme.InputError, match=words):
        vme.run(case, folder, quiet=True, **options)
    assert everything() == before


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"materials.b.E": 5.0}, r"materials\.b\.E was 4\.0 and is now 5\.0"),
        ({"domain.tiles": [12]}, r"domain\.tiles was \[11\] and is now \[12\]"),
        ({"method.name": "dns"}, 'method.name was "vme" and is now "dns"'),
        ({"time.cfl": 0.5}, "time.cfl was not set and is now 0.5"),
        ({"viscosity": {}}, 'viscosity was "off" and is now "on"'),
        ({"boundary.1": None}, r"boundary\[1\]\.on"),
        ({"output.probes.c": [0.5]}, "output.probes.c was not set"),
        ({"time.end": 0.01}, "already reached"),
    ],
)
def test_a_changed_case_is_refused_by_key(change, words, stopped):
    tables, folder = stopped
    assert_refused(vme.load_case(tables, change), folder, words, resume=True)


def test_files_may_move_but_not_change(stopped, tmp_path):
    tables, folder = stopped
    (tmp_path / "load.csv").write_text("t,v\n0,0\n0.2,0.06\n0.4,0\n")
    assert_refused(vme.load_case(tables), folder, r"velocity\.x\.file holds other", resume=True)
    (tmp_path / "moved.csv").write_bytes(b"t;v\r\n0;0\r\n0,2;0,05\r\n0,4;0\r\n")
    free = {"boundary.0.velocity.x.file": tmp_path / "moved.csv", "method.solver": "anderson"}
    case = vme.load_case(tables, free | {"output.frames": 2, "output.checkpoint_seconds": 9})
    result = vme.run(case, shutil.move(folder, tmp_path / "moved"), resume=True, quiet=True)
    assert result.summary["resumed_from"] > 0
    assert result.times[-1] == 1


def test_another_mesh_in_the_same_file_is_refused(tmp_path, monkeypatch):
    case = vme.load_case(strip(tmp_path, "interval"))
    stop(monkeypatch, case, tmp_path / "out", 3)
    write_grid(case.cell.mesh, "interval", n=8)
    assert_refused(case, tmp_path / "out", "mesh of the cell", resume=True)


def test_another_python_energy_of_the_same_name_is_refused(tmp_path, monkeypatch):
    def with_modulus(modulus):
        def energy(F):
            return modulus * (F[0, 0] - 1) ** 2 + (F[1, 1] - 1) ** 2 + (F[2, 2] - 1) ** 2

        return vme.load_case(struck_bar(), {"materials.a": {"model": energy, "density": 1.0}})

    stop(monkeypatch, with_modulus(0.5), tmp_path / "out", 50)
    assert_refused(with_modulus(0.6), tmp_path / "out", "another model", resume=True)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("checkpoint/state.json", "is damaged"),
        ("checkpoint/tiles_1_0.npy", "is damaged"),
        ("probes.csv", "was changed or removed"),
    ],
)
def test_damage_is_found(name, words, stopped):
    tables, folder = stopped
    whole = (folder / name).read_bytes()
    middle = len(whole) // 2
    if name.endswith(".json"):  # Another seventeenth digit may be the same number, and no damage.
        middle = whole.index(b'"', middle) + 1
    for damaged in (
        whole[:middle],
        whole[:middle] + bytes([whole[middle] ^ 1]) + whole[middle + 1 :],
    ):
        (folder / name).write_bytes(damaged)
        assert_refused(vme.load_case(tables), folder, words, resume=True)


def test_results_are_replaced_only_when_asked(run):
    case, folder = vme.load_case(struck_bar()), run(struck_bar()).folder
    assert_refused(case, folder, "already holds results")
    assert_refused(case, folder, "Choose one", resume=True, overwrite=True)
    summary = (folder / "summary.json").read_bytes()
    vme.run(case, folder, resume=True, quiet=True)
    assert (folder / "summary.json").read_bytes() == summary
    shutil.rmtree(folder / "checkpoint")
    assert_refused(case, folder, "no checkpoint to resume from", resume=True)

    mine = [folder / "notes.txt", folder / "frames" / "fields_of_mine.vtu"]
    for path in mine:
        path.write_text("mine")
    result = vme.run(vme.load_case(struck_bar(frames=0)), folder, overwrite=True, quiet=True)
    assert len(result.times) == 0
    assert sorted([folder / "notes.txt", *(folder / "frames").iterdir()]) == sorted(mine)


def test_a_running_folder_can_be_read_but_not_shared(tmp_path, monkeypatch):
    tables, folder = struck_bar(checkpoint_seconds=1e-9), tmp_path / "out"
    case, step, seen = write_case(tmp_path / "case.toml", tables), Driver.advance, []

    def looked_at(self, until):
        if self.control.steps == 100:
            second = vme_command("run", case, "--out", folder, "--overwrite")
            assert (second.returncode, "Another run is using" in second.stderr) == (2, True)
            with pytest.raises(vme.InputError, match="Another run"):
                files.check_folder(folder, overwrite=True)
            result = vme.Result(folder)
            seen.append((result.summary["status"], len(result.probes["t"]), field(result).any()))
        return step(self)

    monkeypatch.setattr(Driver, "stretch", looked_at)
    vme.run(case, folder, quiet=True)
    assert seen == [("running", 101, True)]
    assert not lock.in_use(folder)


def assert_nothing_lost(case, folder, message, name):
    assert name in message
    assert message.count("--resume continues from t = ") == 1
    assert vme.Result(folder).summary["status"] == "failed"
    assert_readable(folder)
    result = vme.run(case, folder, resume=True, quiet=True)
    assert result.summary["resumed_from"] > 0
    assert_close(result, vme.run(case, folder.with_name("whole"), quiet=True))


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="it needs a device that is always full")
@pytest.mark.parametrize(
    ("written", "name"),
    [
        ("checkpoint/tiles_62_0.npy", "tiles_62_0.npy"),
        ("checkpoint/.state.json.part", "state.json"),
        ("frames/fields_00004_0.vtu", "fields_00004_0.vtu"),
        (".tiles.pvd.part", "tiles.pvd"),
    ],
)
def test_a_full_disk_loses_nothing(written, name, tmp_path, monkeypatch):
    case, folder = vme.load_case(struck_bar(checkpoint_seconds=1e-9)), tmp_path / "out"
    step = Driver.advance

    def filling(self, until):
        if self.control.steps == 60:
            (folder / written).symlink_to("/dev/full")
        return step(self)

    with monkeypatch.context() as patch, pytest.raises(vme.SimulationError) as caught:
        patch.setattr(Driver, "stretch", filling)
        vme.run(case, folder, quiet=True)
    assert_nothing_lost(case, folder, str(caught.value), name)


# A limit on the size of one rank's files makes a write fail part of the way.
QUOTA = """
import resource, sys
from vme_fenicsx.cli import main
from vme_fenicsx.engine.stepping.driver import Driver

step, rank, limit = Driver.advance, int(sys.argv.pop(1)), int(sys.argv.pop(1))

def filling(self, until):
    if self.control.steps == 60 and self.equations.comm.rank == rank:
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))
    return step(self)

Driver.stretch = filling
main()
"""


@pytest.mark.parametrize(
    ("rank", "limit", "name"), [(0, 22000, "probes.csv"), (1, 3000, "fields_")]
)
@pytest.mark.slow
def test_a_write_that_fails_half_way_loses_nothing(rank, limit, name, tmp_path):
    probes = {f"p{i}": [0.1 * i] for i in range(9)}
    case = write_case(tmp_path / "case.toml", struck_bar(checkpoint_seconds=1e-9, probes=probes))
    done = launch("-c", QUOTA, rank, limit, "run", case, "--out", tmp_path / "out", ranks=rank + 1)
    assert (done.returncode, "Traceback" in done.stderr) == (3, False)
    assert (tmp_path / "out" / "probes.csv").read_text().endswith("\n")
    assert_nothing_lost(case, tmp_path / "out", done.stderr, name)
