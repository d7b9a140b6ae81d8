"""`--device`: what it refuses, and what the commands do with it."""

import sys
import threading
from types import SimpleNamespace

import gpu_cases
import numpy as np
import pytest
import ufl
from support import ROOT, bar, error, launch, vme_command, write_case

import vme_fenicsx as vme
from vme_fenicsx.engine.gpu.emulator import EmulatedCard

PULSE = bar(10) | {
    "boundary": [{"on": "xmin", "traction": {"x": "0.01 * sin(20 * t)"}}],
    "time": {"end": 0.2},
    "output": {"probes": {"end": "xmin"}},
}


@pytest.fixture
def emulated(monkeypatch):
    monkeypatch.setenv("VME_GPU", "emulated")


def without_driver():
    def count():
        raise RuntimeError("cudaErrorInsufficientDriver")

    return SimpleNamespace(cuda=SimpleNamespace(runtime=SimpleNamespace(getDeviceCount=count)))


@pytest.mark.parametrize(
    ("cupy", "words"),
    [(None, "CuPy is missing"), (without_driver(), "no NVIDIA card.*Insufficient")],
)
def test_without_a_card_gpu_is_refused_and_auto_is_the_cpu(cupy, words, monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "cupy", cupy)
    with pytest.raises(vme.InputError, match=f"--device gpu cannot be used: .*{words}"):
        vme.run(PULSE, tmp_path / "gpu", device="gpu")
    assert not (tmp_path / "gpu").exists()
    assert vme.run(PULSE, tmp_path / "auto", quiet=True).summary["device"] == "cpu"


def test_an_unknown_device_is_refused():
    with pytest.raises(vme.InputError, match="Did you mean 'gpu'"):
        vme.run(PULSE, device="GPU0")


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("method.name", "reduced"),
        ("method.name", "adaptive"),
        ("time.scheme", "ei-ssm"),
        ("method.coupling", "split"),
        ("method.kernel", "dolfinx"),
    ],
)
def test_a_method_of_the_cpu_is_refused_by_name(key, value, emulated, tmp_path):
    with pytest.raises(vme.InputError, match=f"{key} = '{value}' runs only on the CPU"):
        vme.run(vme.load_case(PULSE, {key: value}), tmp_path / "out", device="gpu")
    assert not (tmp_path / "out").exists()


def test_a_model_that_is_too_large_is_refused_before_it_starts(emulated, monkeypatch, tmp_path):
    monkeypatch.setattr(EmulatedCard, "free_bytes", lambda self: 5000)
    with pytest.raises(vme.InputError, match=r"the model needs .* GB, and the .* has room for"):
        vme.run(PULSE, tmp_path / "out", device="gpu")
    assert not (tmp_path / "out").exists()


def test_an_inverted_element_fails_as_on_the_cpu(emulated):
    case = vme.load_case(
        PULSE,
        {"boundary": [{"on": "xmin", "velocity": {"x": 50.0}}], "time.step": 2e-3, "viscosity": {}},
    )
    messages = []
    for device in ("cpu", "gpu"):
        with pytest.raises(vme.SimulationError) as failure:
            vme.run(case, quiet=True, device=device)
        messages.append(str(failure.value).partition(" The last frame")[0])
    assert messages[0] == messages[1]


def test_a_users_own_energy_and_sleeping_tiles_run_on_it(emulated):
    def fung(F, mu, b):
        return mu / (2 * b) * (ufl.exp(b * (ufl.inner(F, F) - 3 - 2 * ufl.ln(ufl.det(F)))) - 1)

    own = {"model": fung, "constants": {"mu": 0.5, "b": 2}, "density": 1}
    keys = {"materials.b": own, "method.sleep": True, "domain.tiles": [60], "time.end": 1.5}
    cpu, gpu = (vme.run(vme.load_case(PULSE, keys), quiet=True, device=d) for d in ("cpu", "gpu"))
    assert gpu.summary["awake"] == cpu.summary["awake"] and cpu.summary["awake"]["changes"]
    assert error(gpu.probes["end.ux"], cpu.probes["end.ux"]) < 1e-9


def test_a_sweep_steps_several_cases_at_once_and_each_as_alone(emulated, monkeypatch, tmp_path):
    waiting, most, lock = set(), [0], threading.Lock()

    def wait(self):
        with lock:
            waiting.add(self)
            most[0] = max(most[0], len(waiting))
        threading.Event().wait(0.002)
        waiting.remove(self)

    monkeypatch.setattr(EmulatedCard, "wait", wait)
    moduli = [1.0, 1.2, -1.0, 1.4, 1.6]
    options = {
        "command": "run",
        "vary": {"materials.a.E": moduli},
        "quiet": True,
        "pictures": False,
    }
    result = vme.sweep(PULSE, tmp_path / "sweep", device="gpu", **options)
    assert result.summary["cases"] == {"done": 4, "failed": 1, "waiting": 0}
    assert 1 < most[0] <= EmulatedCard.blocks
    alone = vme.run(vme.load_case(PULSE, {"materials.a.E": 1.4}), quiet=True, device="gpu")
    swept = vme.Result(tmp_path / "sweep/cases/00003")
    assert swept.summary["device"] == "gpu"
    assert np.array_equal(swept.probes["end.ux"], alone.probes["end.ux"])
    with pytest.raises(vme.InputError, match="vme bands runs only on the CPU"):
        vme.sweep(PULSE, tmp_path / "bands", device="gpu", **options | {"command": "bands"})


def test_the_commands_take_the_option(emulated, tmp_path):
    case = write_case(tmp_path / "case.toml", PULSE)
    done = vme_command("check", case, "--device", "gpu", cwd=tmp_path)
    assert done.returncode == 0 and "on the host emulation" in " ".join(done.stdout.split())
    done = vme_command("run", case, "--device", "gpu", cwd=tmp_path)
    assert done.returncode == 0 and "stepping on the GPU" in done.stderr
    done = vme_command("static", case, "--device", "gpu", cwd=tmp_path)
    assert done.returncode == 2 and "only on the CPU" in done.stderr


@pytest.mark.slow
def test_the_tests_for_a_card_need_only_prepared_models(tmp_path):
    for name in ("loads", "collision"):
        gpu_cases.prepared(name, tmp_path)
    blocked = ["dolfinx", "ufl", "basix", "petsc4py", "pydantic", "gmsh", "pyvista", "hypothesis"]
    script = f"""
import os, sys, pytest
sys.modules.update(dict.fromkeys({blocked}))
os.environ["VME_GPU_MODELS"] = {str(tmp_path)!r}
chosen = "emulated and (loads or collision and late_in)"
options = ["--noconftest", "--assert=plain", "-p", "no:hypothesispytest", "-k", chosen]
sys.exit(pytest.main([*options, "tests/engine/gpu/test_results.py"]))
"""
    done = launch("-c", script, cwd=ROOT)
    assert done.returncode == 0 and "3 passed" in done.stdout, done.stdout
