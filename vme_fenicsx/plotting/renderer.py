"""Rendering in a process of its own, since VTK crashes if it finds no working OpenGL."""

import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np

from vme_fenicsx.errors import SimulationError
from vme_fenicsx.text import decode


@dataclass(frozen=True)
class Shot:
    """One picture, in parallel projection.

    Attributes:
        layers: Each pyvista mesh, with the options of `Plotter.add_mesh` for it.
        size: The width and the height in pixels.
        view: The direction towards the camera, and the one that is up. All layers are then in view.
        camera: Attributes of `pyvista.Camera` that are set after that.
        axes: Whether to show the directions of x, y and z in a corner.
    """

    layers: Sequence[tuple[Any, dict[str, Any]]]
    size: Sequence[int]
    view: Sequence[Any]
    camera: dict[str, Any] = field(default_factory=dict)
    axes: bool = False


def _environments() -> Iterator[dict[str, str]]:
    """Those in which to try: first for the Mesa that came with Python, and then the user's own."""
    package = [str(Path(__file__).parents[2]), os.environ.get("PYTHONPATH")]
    own = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, package))}
    # The OpenGL loader looks only in the system's folders for its drivers.
    if drivers := sorted(Path(sys.prefix, "share/glvnd/egl_vendor.d").glob("*.json")):
        yield {name: value for name, value in own.items() if "DISPLAY" not in name} | {
            "__EGL_VENDOR_LIBRARY_FILENAMES": os.pathsep.join(map(str, drivers)),
            "VTK_DEFAULT_OPENGL_WINDOW": "vtkEGLRenderWindow",
        }
    yield own


class Renderer:
    """Turns shots into pixels. Use it in a `with` block, which ends its process."""

    def __init__(self) -> None:
        self._untried = _environments()
        self._process: subprocess.Popen[bytes] | None = None

    def __enter__(self) -> Self:
        self._log = tempfile.TemporaryFile()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop()
        self._log.close()

    def __call__(self, shot: Shot) -> np.ndarray:
        """The rows of a picture's pixels.

        Raises:
            SimulationError: No OpenGL on this machine could draw it.
        """
        while process := self._process or self._start():
            assert process.stdin and process.stdout
            with suppress(OSError, EOFError, pickle.UnpicklingError):
                pickle.dump(shot, process.stdin)
                process.stdin.flush()
                return pickle.load(process.stdout)
            self._stop()
        self._log.seek(0)
        said = decode(self._log.read()).strip().rpartition("\n")[2] or "it crashed"
        raise SimulationError(
            f"The body cannot be drawn, since the OpenGL renderer failed ({said:.200}). Install "
            "Mesa beside vme-fenicsx, with 'conda install -c conda-forge mesalib', or open the "
            "results in ParaView."
        )

    def _start(self) -> subprocess.Popen[bytes] | None:
        if environment := next(self._untried, None):
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=self._log,
                env=environment,
            )
        return self._process

    def _stop(self) -> None:
        if self._process:
            with suppress(OSError), self._process:
                self._process.kill()
        self._process = None


def _serve() -> None:
    """Answer each shot on the standard input with its pixels on the standard output."""
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # What the libraries print must not get among the answers.
    import pyvista

    pyvista.vtk_verbosity("error")  # VTK warns that there is no display.
    plotter, kind = None, None
    while sys.stdin.buffer.peek(1):  # type: ignore[union-attr]
        shot = pickle.load(sys.stdin.buffer)
        if plotter is None or kind != (list(shot.size), shot.axes):
            kind = list(shot.size), shot.axes
            theme = pyvista.themes.DocumentTheme()
            plotter = pyvista.Plotter(off_screen=True, window_size=kind[0], theme=theme)
            plotter.enable_parallel_projection()
            if shot.axes:
                plotter.add_axes()
        actors = [plotter.add_mesh(mesh, render=False, **options) for mesh, options in shot.layers]
        plotter.view_vector(*shot.view, render=False)
        for name, value in shot.camera.items():
            setattr(plotter.camera, name, value)
        plotter.render()
        pickle.dump(np.array(plotter.screenshot(return_img=True)), answers)
        answers.flush()
        plotter.remove_actor(actors, render=False)


if __name__ == "__main__":
    _serve()
