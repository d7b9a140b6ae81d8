"""All that a card must show, from prepared models.

    python benchmarks/gpu.py prepare FOLDER    where FEniCSx is installed
    python benchmarks/gpu.py check FOLDER      on the card, with CuPy, JAX and pytest

`check` runs the tests that are marked `card`, then compute-sanitizer, then the benchmarks.
Parts may be named after the folder.
`--small` only tries the script out, also with `VME_GPU=emulated`.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
sys.path[:0] = [str(ROOT), str(ROOT / "tests")]
os.environ |= {"OMP_NUM_THREADS": "1", "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
os.environ["PYTHONPATH"] = os.pathsep.join([str(ROOT), os.environ.get("PYTHONPATH", "")])

import numpy as np  # noqa: E402

import vme_fenicsx as vme  # noqa: E402

STEEL = {"model": "neo-hookean", "E": 200e9, "nu": 0.3, "density": 7800.0}
YIELDING = STEEL | {"model": "j2", "yield_stress": "300e6 + 2e9 * ep"}
OCTET = {"shape": "octet-truss", "size": 0.005, "radius": 0.00035, "strut_elements": 6}
# The rate at which the free lattices start to shrink, and their fixed step.
RATE, STEP = 2e4, 2e-9


def free_lattice(material):
    return {
        "cell": OCTET,
        "domain": {"tiles": [2, 2, 2]},
        "materials": {"solid": material},
        "initial": {"velocity": {"x": f"-{RATE} * x"}},
        "contact": {"self": False},
        "method": {"name": "dns"},
        "time": {"end": 1.0e-4, "step": STEP, "scheme": "ee-cdm"},
        "output": {"frames": 0},
    }


def cases(small):
    specimen = {"cell": OCTET, "domain": {"tiles": [1 if small else 5] * 3}}
    specimen |= {"materials": {"solid": YIELDING}, "contact": {"friction": 0.3}}
    specimen["crush"] = {"speed": 15.0, "strain": 0.002 if small else 0.6}
    keys = {"domain.tiles": [1, 1], "crush.speed": 20, "crush.strain": 0.01} if small else {}
    plane = vme.load_case(ROOT / "vme_fenicsx/examples/honeycomb-crush.toml", keys)
    lattices = {"elastic": free_lattice(STEEL), "j2": free_lattice(YIELDING)}
    return lattices | {"specimen": specimen, "plane": plane}


def prepare(folder, small):
    import gpu_cases

    for name in () if small else gpu_cases.NAMES:
        gpu_cases.prepared(name, folder)
    for name, case in cases(small).items():
        vme.prepare(case, folder / f"{name}.h5", quiet=True)


def called(*command, **environment):
    return subprocess.run(command, cwd=ROOT, env=os.environ | environment).returncode == 0


def tests(folder, small):
    options = ["-q", "--noconftest", "-m", "card", "tests/engine/gpu/test_results.py"]
    return called(sys.executable, "-m", "pytest", *options, VME_GPU_MODELS=str(folder))


def sanitizer(folder, small):
    """Its race check sees only shared memory. The tests of equal bits cover the rest."""
    if not shutil.which("compute-sanitizer"):
        print("compute-sanitizer is not installed")
        return False
    runs = [("run", "collision"), ("run", "ductile"), ("crush", "free_sides"), ("crush", "struts")]
    passed = True
    for tool, some in (("memcheck", runs), ("racecheck", runs[1:3]), ("synccheck", runs[1:3])):
        for command, name in some:
            with tempfile.TemporaryDirectory() as out:
                line = [sys.executable, "-m", "vme_fenicsx", command, folder / f"{name}.h5"]
                line += ["--device", "gpu", "--out", out]
                passed &= called(
                    "compute-sanitizer", "--tool", tool, "--error-exitcode", "1", *line
                )
    return passed


def stepper(path, side, device):
    """A prepared lattice with so many tiles a side, after its first step."""
    from mpi4py import MPI

    from vme_fenicsx.build.device import move_to_gpu
    from vme_fenicsx.build.plan import Plan
    from vme_fenicsx.engine.gpu.choice import choose
    from vme_fenicsx.engine.stepping.driver import Driver
    from vme_fenicsx.storage import prepared

    model = prepared.read(path)
    grid = replace(model.domain.grid, counts=np.full(3, side))
    method = replace(model.method, sleep=False)
    model = replace(model, domain=replace(model.domain, grid=grid), method=method)
    setup = Plan(model, MPI.COMM_SELF, True, None).setup
    driver = Driver(setup.equations, setup.control, setup.equations.initial_state())
    if gpu := choose(device, MPI.COMM_SELF):
        move_to_gpu(driver, gpu)
    driver.advance()
    return driver, setup.body


def rate(driver, steps):
    """The unknowns for each second and force evaluation."""
    begun = time.perf_counter()
    driver.advance(most=steps)
    return driver.equations.dofs * steps / (time.perf_counter() - begun)


def copy_rate():
    """The bytes that the card reads and writes in a second."""
    import cupy

    x, y = cupy.ones((2, 2**27))
    for _ in range(2):
        cupy.cuda.runtime.deviceSynchronize()
        begun = time.perf_counter()
        for _ in range(10):
            y[:] = x
        cupy.cuda.runtime.deviceSynchronize()
    return 20 * x.nbytes / (time.perf_counter() - begun)


def steps(folder, small):
    from peer_jax import solve

    side, count = (2, 3) if small else (14, 200)
    for name, target in (("elastic", 15), ("j2", 8)):
        core = rate(stepper(folder / f"{name}.h5", min(side, 6), "cpu")[0], min(count, 20))
        driver, body = stepper(folder / f"{name}.h5", side, "gpu")
        card = rate(driver, count)
        print(
            f"{name}, {driver.equations.dofs:,} unknowns on the {driver.device.card.name}: "
            f"{card / 1e9:.3g} billion a second (target {target}), {card / core:.3g} times a core"
        )
        if not small:  # No step can do less than read a state and write the next.
            state = driver.state
            least = 2 * (3 * state.u.nbytes + sum(h.nbytes for h in state.history.values()))
            share = least * card / driver.equations.dofs / copy_rate()
            print(f"  the states alone take {share:.0%} of the card's bandwidth")
        if name == "elastic":
            lattice = body.cell, body.reference[0], (side,) * 3
            seconds, energy = solve(*lattice, lambda x: -RATE * x * [1, 0, 0], STEP, count + 1)
            ratio = driver.equations.energies(driver.state).kinetic / energy
            gain = card * seconds / driver.equations.dofs
            print(f"  {gain:.3g} times JAX (target 4), whose energy differs by {ratio - 1:.1e}")
            if abs(ratio - 1) > 1e-9:
                return False
    return True


def crushed(path, device, wall_time=None):
    """The seconds that a whole crush takes, and the share of its time that it has reached."""
    from vme_fenicsx.storage import prepared

    with tempfile.TemporaryDirectory() as out:
        begun = time.perf_counter()
        try:
            summary = vme.crush(path, out, quiet=True, device=device, wall_time=wall_time).summary
        except vme.RunStopped:
            summary = vme.Result(out).summary
        return (
            time.perf_counter() - begun,
            summary,
            summary["time"] / prepared.read(path).problem.end,
        )


def specimen(folder, small):
    seconds, ours, _ = crushed(folder / "specimen.h5", "gpu")
    _, part, share = crushed(folder / "specimen.h5", "cpu", 60)
    # The first steps have no contact between struts, so this favours the CPU.
    core = part["seconds"]["setup"] + part["seconds"]["stepping"] * ours["steps"] / part["steps"]
    cores = len(os.sched_getaffinity(0))
    print(
        f"The crush of {ours['dofs']:,} unknowns takes {seconds:.3g} s, with {ours['seconds']}. "
        f"That is {core / seconds:.3g} times a core (target 100), which was timed over the first "
        f"{share:.1%}, and {core / seconds / cores:.3g} times all {cores} (target 8)."
    )
    return True


def sweep(folder, small):
    """As `vme sweep` steps its cases, without their meshing, which needs FEniCSx."""
    from mpi4py import MPI

    from vme_fenicsx.engine.gpu.choice import choose

    count, gpu, path = 3 if small else 256, choose("gpu", MPI.COMM_SELF), folder / "plane.h5"
    core = min(crushed(path, "cpu")[0] for _ in range(2))
    crushed(path, gpu)
    begun = time.perf_counter()
    gpu.run_at_once(partial(crushed, path, gpu) for _ in range(count))
    seconds = time.perf_counter() - begun
    gain = count * core / seconds
    print(f"{count} plane crushes take {seconds:.3g} s: {gain:.3g} times a core (target 50)")
    return True


def largest(folder, small):
    tile = stepper(folder / "elastic.h5", 2, "cpu")[1].cell.x.size
    driver, _ = stepper(
        folder / "elastic.h5", 2 if small else int((2.2e8 / tile) ** (1 / 3)) + 1, "gpu"
    )
    print(
        f"{driver.equations.dofs:,} unknowns take {driver.device.memory.size / 1e9:.3g} GB, and "
        f"step at {rate(driver, 10) / 1e9:.3g} billion a second"
    )
    return True


PARTS = {part.__name__: part for part in (tests, sanitizer, steps, specimen, sweep, largest)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", choices=["prepare", "check"])
    parser.add_argument("folder", type=lambda name: Path(name).resolve())
    parser.add_argument("parts", nargs="*", help=f"some of {', '.join(PARTS)}")
    parser.add_argument("--small", action="store_true")
    given = parser.parse_args()
    if given.job == "prepare":
        prepare(given.folder, given.small)
    else:
        from mpi4py import MPI

        from vme_fenicsx.engine.gpu.choice import choose

        choose("gpu", MPI.COMM_SELF)  # Without a card the tests would only be skipped.
        failed = [n for n in given.parts or PARTS if not PARTS[n](given.folder, given.small)]
        sys.exit(f"failed: {', '.join(failed)}" if failed else 0)
