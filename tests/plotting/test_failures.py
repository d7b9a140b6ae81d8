"""Pictures on a machine without OpenGL, of users' odd names, and into a place that is taken."""

import sys

import numpy as np
import pytest
import pyvista
from support import bar

import vme_fenicsx as vme
from vme_fenicsx.plotting import output
from vme_fenicsx.plotting.renderer import Renderer, Shot

RED_BOX = Shot([(pyvista.Box(), {"color": "red", "lighting": False})], (40, 30), np.eye(3)[[2, 1]])


@pytest.fixture
def no_system_gl(monkeypatch, tmp_path):
    monkeypatch.delenv("DISPLAY", raising=False)
    monkeypatch.setenv("__EGL_VENDOR_LIBRARY_DIRS", str(tmp_path))


def test_the_environments_own_mesa_draws(no_system_gl):
    with Renderer() as render:
        pixels = render(RED_BOX)
    assert pixels.shape == (30, 40, 3)
    assert (pixels[15, 20].tolist(), pixels[0, 0].tolist()) == ([255, 0, 0], [255] * 3)


def test_a_renderer_that_crashes_gives_an_error(no_system_gl, monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "prefix", str(tmp_path))
    monkeypatch.setenv("VTK_DEFAULT_OPENGL_WINDOW", "vtkEGLRenderWindow")
    with pytest.raises(vme.SimulationError, match="mesalib"), Renderer() as render:
        render(RED_BOX)


def test_dollars_in_swept_values_stay_text(tmp_path):
    names = ["$a^$", r"$\\nonsense$"]
    vary = {"boundary.0.name": names, "boundary.1.name": [f"{name}!" for name in names]}
    case = bar() | {
        "boundary": [{"on": side, "displacement": {"x": 0}} for side in ("xmin", "xmax")]
    }
    result = vme.sweep(case, tmp_path, vary=vary, command="homogenize", quiet=True)
    assert (tmp_path / "sweep.png").is_file()
    (path,) = vme.plot(result, format="svg")
    assert all(f">{name}<" in path.read_text() for name in names)


@pytest.mark.parametrize(
    ("command", "picture"),
    [
        ("harmonic", "response.png"),
        ("bands", "bands.png"),
        pytest.param("crush", "crush.png", marks=pytest.mark.slow),
    ],
)
def test_a_picture_that_could_not_be_written_is_drawn_on_resuming(
    command, picture, tmp_path, monkeypatch
):
    def full_disk(*_, **__):
        raise OSError(28, "No space left on device")

    case = bar() | {"bands": {"points": 3, "count": 2}, "harmonic": {"frequencies": [0.1, 0.2]}}
    case["boundary"] = [{"on": "xmin", "traction": {"x": 0.01}}]
    case["output"]["probes"] = {"a": [0.1]}
    if command == "crush":
        case = {key: case[key] for key in ("cell", "materials")}
        case |= {"domain": {"tiles": [2]}, "crush": {"speed": 0.05, "strain": 0.05}}
    study, case = getattr(vme, command), vme.load_case(case)
    with monkeypatch.context() as patch:
        patch.setattr(output.Figure, "savefig", full_disk)
        with pytest.raises(vme.SimulationError, match=r"No space left.*--resume"):
            study(case, tmp_path, quiet=True)
    failed = vme.Result(tmp_path).summary
    assert failed["status"] == "failed" and not (tmp_path / picture).exists()
    summary = study(case, tmp_path, resume=True, quiet=True).summary
    assert (tmp_path / picture).is_file()
    assert (summary["status"], summary["seconds"]) == ("done", failed["seconds"])
    assert not summary.keys() & {"error", "pictures_missing"}
