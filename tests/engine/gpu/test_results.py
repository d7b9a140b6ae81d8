"""A GPU gives the CPU's results. Each test runs on the emulation, and is marked for a card too.

This file needs only what a prepared model does, if `VME_GPU_MODELS` names a folder of them.
"""

import json
import os
from dataclasses import replace
from pathlib import Path
from unittest import mock

import gpu_cases
import numpy as np
import pytest
from mpi4py import MPI
from support import error, launch, stopping_at

import vme_fenicsx as vme
from vme_fenicsx.arrays import aligned
from vme_fenicsx.build.plan import Plan
from vme_fenicsx.engine.gpu.card import count_cards
from vme_fenicsx.engine.gpu.choice import choose
from vme_fenicsx.engine.stepping.driver import Driver
from vme_fenicsx.engine.tiles.resident import computed
from vme_fenicsx.storage import prepared

# Buckling and friction magnify rounding in these.
CHAOTIC = ("collision", "struts")
# Each case compiles a kernel of its own, so the others wait for `make verify`.
QUICK = ("loads", "laws", "brittle")


@pytest.fixture(params=["emulated", pytest.param("card", marks=pytest.mark.card)], autouse=True)
def processor(request, monkeypatch):
    monkeypatch.setenv("VME_GPU", request.param)
    if request.param == "card":
        try:
            count_cards()
        except vme.InputError as lack:
            pytest.skip(str(lack))


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    folder = Path(os.environ.get("VME_GPU_MODELS") or tmp_path_factory.mktemp("models"))
    return lambda name: gpu_cases.prepared(name, folder)


def simulate(path, folder, device, **options):
    command = vme.crush if prepared.read(path).rig else vme.run
    return command(path, folder, quiet=True, device=device, **options)


def difference(result, reference, table):
    """The largest in any column, relative to the largest value of that kind."""
    ours, theirs = (r.table(table) for r in (result, reference))
    kinds = {name: "." in name and name.partition(".")[2][0] for name in theirs if name != "t"}
    groups = [[name for name in kinds if kinds[name] == kind] for kind in set(kinds.values())]
    pairs = [
        [np.array([own[name] for name in names]) for own in (ours, theirs)] for names in groups
    ]
    return max((error(*pair) for pair in pairs if pair[1].any()), default=0.0)


def driver_of(path):
    setup = Plan(prepared.read(path), MPI.COMM_SELF, True, None).setup
    return Driver(setup.equations, setup.control, setup.equations.initial_state())


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(n, marks=[pytest.mark.slow] * (n not in QUICK))
        for n in gpu_cases.NAMES
        if n not in CHAOTIC
    ],
)
def test_a_run_has_the_results_of_the_cpu(name, model, tmp_path):
    cpu, gpu = (simulate(model(name), tmp_path / device, device) for device in ("cpu", "gpu"))
    assert [r.summary["device"] for r in (cpu, gpu)] == ["cpu", "gpu"]
    for key in ("steps", "eroded_elements"):
        assert gpu.summary[key] == cpu.summary[key]
    assert (cpu.summary["eroded_elements"] > 0) == (name in ("brittle", "ductile"))
    for table in ("probes", "reactions", "energy"):
        assert difference(gpu, cpu, table) < 1e-9, table


@pytest.mark.parametrize("name", [*CHAOTIC, "laws", "one_tile"])
def test_late_in_a_run_the_forces_and_a_step_are_those_of_the_cpu(name, model):
    drivers = [driver_of(model(name)) for _ in "12"]
    for driver in drivers:
        driver.advance(until=0.9 * driver.control.end, most=10**6)
    drivers[1].move_to(choose("gpu", MPI.COMM_SELF).device(10**6))

    def forces(state, equations):
        equations._forces.internal(state, out := equations._space.zeros())
        return out

    cpu, gpu = (computed(forces, driver.state, driver.equations) for driver in drivers)
    # In steel that has turned far, the last bit of the displacement changes the force by more.
    state = drivers[0].state
    nudged = replace(
        state, u=aligned(np.nextafter(state.u, np.resize([1, -1, -1, 1, 1], len(cpu))))
    )
    floor = error(forces(nudged, drivers[0].equations), cpu)
    assert error(gpu, cpu) < max(1e-12, 2 * floor)
    for driver in drivers:
        driver.advance()
    cpu, gpu = (driver.state for driver in drivers)
    assert error(gpu.a, cpu.a) < 1e-10 and error(gpu.work, cpu.work) < 1e-12
    for slot, values in cpu.history.items():
        assert np.abs(gpu.history[slot] - values).max() <= 1e-10 * np.abs(values).max(), slot
    assert (cpu.history["self_contact"][3] > 0) == (name in CHAOTIC)


@pytest.mark.parametrize("name", ["collision", pytest.param("struts", marks=pytest.mark.slow)])
def test_a_crush_has_the_energy_of_the_cpu_and_stays_on_the_card(name, model, tmp_path):
    moved_to, devices = Driver.move_to, []
    cpu = simulate(model(name), tmp_path / "cpu", "cpu")
    with mock.patch.object(Driver, "move_to", lambda *a: devices.append(a[1]) or moved_to(*a)):
        gpu = simulate(model(name), tmp_path / "gpu", "gpu")
    for column in ("external", "dissipated", "friction"):
        assert gpu.energy[column][-1] == pytest.approx(cpu.energy[column][-1], rel=1e-3)
    assert gpu.summary["max_penetration"] == pytest.approx(cpu.summary["max_penetration"], rel=1e-2)
    # A hundred looks of the observers may each take some arrays. The steps take none.
    assert devices[0].memory.moved < 300 * 8 * cpu.summary["lanes"] * cpu.summary["tile_dofs"]


def test_steps_in_contact_need_hardly_any_launch(model):
    driver = driver_of(model("collision"))
    driver.advance(until=0.8 * driver.control.end, most=10**6)
    driver.move_to(device := choose("gpu", MPI.COMM_SELF).device(10**6))
    first = driver.control.steps
    driver.advance(most=100)
    assert driver.control.steps == first + 100 and device.launches < 6


def stop_at(path, folder, device, step):
    with stopping_at(step):
        simulate(path, folder, device)


SEARCHED_ANEW = pytest.mark.xfail(
    reason="In violent contact the forces depend on when pairs were last sought, also on the CPU."
)


@pytest.mark.parametrize(
    ("name", "restart"),
    [
        ("free_sides", True),
        ("ductile", True),
        pytest.param("struts", True, marks=pytest.mark.slow),
        pytest.param("collision", False, marks=pytest.mark.slow),
        pytest.param("collision", True, marks=[pytest.mark.slow, SEARCHED_ANEW]),
    ],
)
def test_the_bits_do_not_depend_on_the_threads_or_on_a_restart(
    name, restart, model, tmp_path, monkeypatch
):
    whole = simulate(model(name), tmp_path / "whole", "gpu")
    monkeypatch.setenv("VME_GPU", os.environ["VME_GPU"].replace("emulated", "reversed"))
    if restart:
        stop_at(model(name), tmp_path / "again", "gpu", whole.summary["steps"] * 7 // 8)
    again = simulate(model(name), tmp_path / "again", "gpu", resume=True)
    for table in ("probes", "reactions", "energy"):
        assert difference(again, whole, table) == 0, table


@pytest.mark.parametrize("name", ["laws", "brittle"])
@pytest.mark.parametrize("devices", [("cpu", "gpu"), ("gpu", "cpu")], ids="-".join)
def test_a_checkpoint_moves_between_the_processors(name, devices, model, tmp_path):
    whole = simulate(model(name), tmp_path / "whole", "cpu")
    stop_at(model(name), tmp_path / "moved", devices[0], whole.summary["steps"] * 2 // 3)
    moved = simulate(model(name), tmp_path / "moved", devices[1], resume=True)
    assert moved.summary["resumed_from"] > 0 and moved.summary["device"] == devices[1]
    for table in ("probes", "reactions", "energy"):
        assert difference(moved, whole, table) < 1e-9, table


SHARED = [("loads", 3), ("free_sides", 2)]
SHARED += [pytest.param(name, 2, marks=pytest.mark.slow) for name in ("collision", "brittle")]


@pytest.mark.parametrize(("name", "ranks"), SHARED)
def test_ranks_share_a_card(name, ranks, model, tmp_path):
    whole = simulate(model(name), tmp_path / "whole", "cpu")
    done = launch(__file__, model(name), tmp_path / "shared", ranks=ranks)
    assert done.returncode == 0, done.stderr
    summary = json.loads((tmp_path / "shared/summary.json").read_text())
    assert (summary["ranks"], summary["device"]) == (ranks, "gpu")
    for table in ("probes", "reactions", "energy"):
        limit = 1e-6 if name in CHAOTIC else 1e-9
        assert difference(vme.Result(tmp_path / "shared"), whole, table) < limit, table


if __name__ == "__main__":
    import sys

    simulate(Path(sys.argv[1]), sys.argv[2], "gpu")
