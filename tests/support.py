"""Small cases, meshes and measures that the tests share."""

import itertools
import json
import os
import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

from vme_fenicsx.case.examples import list_examples
from vme_fenicsx.errors import RunStopped

ROOT = Path(__file__).parents[1]
SOFT = {"model": "neo-hookean", "E": 1.0, "nu": 0.3, "density": 1.0}
STIFF = {"model": "neo-hookean", "E": 10.0, "nu": 0.2, "density": 2.0}
DIMENSION = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}


# The examples of other commands than a run.
STUDIES = {
    "beam-modes": "modes",
    "buckled-bands": "bands",
    "buckling-holes": "static",
    "defect-bands": "bands",
    "gap-map": "sweep",
    "gap-topology": "optimize",
    "light-honeycomb": "optimize",
    "resonator-response": "harmonic",
    "stiffest-cell": "optimize",
}


def run_examples(*slow):
    """The examples that are runs, as parameters of a test, with some marked as slow."""
    names = (name for name in list_examples() if name not in STUDIES)
    return [pytest.param(name, marks=[pytest.mark.slow] * (name in slow)) for name in names]


def shared(name):
    """A file of the reference material beside the project, or a skip if there is none.

    A file that is missing from material that is there fails the test, so nothing skips unseen.
    """
    folder = ROOT.parent / "shared"
    if not folder.is_dir():
        pytest.skip(f"the reference material, which has {name}, is not beside the project")
    assert (folder / name).exists(), f"{folder} has no {name}"
    return folder / name


def launch(*arguments, ranks=1, cwd=None):
    """Run Python with some arguments, under mpirun if there are several ranks."""
    mpirun = shutil.which("mpirun", path=Path(sys.executable).parent) or "mpirun"
    command = [mpirun, "-n", str(ranks)] * (ranks > 1) + [sys.executable, *map(str, arguments)]
    path = os.pathsep.join(
        [
            str(ROOT / "tests"),
            str(ROOT / "demos/contact"),
            *filter(None, [os.environ.get("PYTHONPATH")]),
        ]
    )
    return subprocess.run(
        command,
        capture_output=True,
        text=True,
        timeout=300,
        cwd=cwd,
        stdin=subprocess.DEVNULL,
        env=os.environ | {"PYTHONPATH": path},
    )


def vme_command(*arguments, ranks=1, cwd=None):
    return launch("-m", "vme_fenicsx", *arguments, ranks=ranks, cwd=cwd)


@contextmanager
def stopping_at(step):
    """Stop the run in the block at a step, as a signal would."""
    from vme_fenicsx.engine.stepping.driver import Driver

    def stretch(self, until):
        old = self.advance(until, step - self.control.steps)
        if self.control.steps == step:
            signal.raise_signal(signal.SIGINT)
        return old

    with mock.patch.object(Driver, "stretch", stretch), pytest.raises(RunStopped):
        yield


def write_case(path, case):
    """Write dictionaries as a TOML file."""

    def text(value):
        if isinstance(value, dict):
            return "{" + ", ".join(f"{text(k)} = {text(v)}" for k, v in value.items()) + "}"
        if isinstance(value, list | tuple):
            return "[" + ", ".join(map(text, value)) + "]"
        return json.dumps(str(value) if isinstance(value, Path) else value, ensure_ascii=False)

    path.write_text("".join(f"{key} = {text(value)}\n" for key, value in case.items()))
    return path


def inclusion(centre):
    return "stiff" if np.abs(centre - 0.5).max() < 0.25 else "soft"


def hole(centre):
    return None if np.abs(centre - 0.5).max() < 0.25 else "soft"


def cross(centre):
    """Struts along the axes, so that voids cut every face, edge and vertex of the tile."""
    return "soft" if (np.abs(centre - 0.5) < 0.25).sum() >= len(centre) - 1 else None


def write_grid(path, element_type, n=4, region=inclusion, warp=0.0):
    """A Gmsh 2.2 file of the unit box, with regions by each box's centre; None leaves a void."""
    dim = DIMENSION[element_type]
    grid = np.indices((n + 1,) * dim).reshape(dim, -1).T / n
    # The warp is periodic and keeps the faces flat.
    wave = np.sin(2 * np.pi * grid)
    points = np.pad(grid + warp / n * wave * (1 + np.roll(wave, 1, axis=1)), ((0, 0), (0, 3 - dim)))
    eye = np.eye(dim, dtype=int)
    if element_type in ("quadrilateral", "hexahedron"):
        square = [(0, 0), (1, 0), (1, 1), (0, 1)]
        shapes = [square if dim == 2 else [(*corner, z) for z in (0, 1) for corner in square]]
    else:
        paths = itertools.permutations(eye)
        shapes = [np.cumsum([0 * eye[0], *steps], axis=0) for steps in paths]
    code = dict(zip(DIMENSION, (1, 2, 3, 4, 5), strict=True))[element_type]
    names, elements = [], []
    for box in np.ndindex((n,) * dim):
        if name := region((np.array(box) + 0.5) / n):
            names += [name] * (name not in names)
            for shape in shapes:
                nodes = np.ravel_multi_index(tuple((np.array(shape) + box).T), (n + 1,) * dim) + 1
                tag = names.index(name) + 1
                elements.append(" ".join(map(str, [code, 2, tag, tag, *nodes])))
    sections = {
        "PhysicalNames": [f'{dim} {i} "{name}"' for i, name in enumerate(names, 1)],
        "Nodes": [" ".join(map(repr, [i, *x])) for i, x in enumerate(points.tolist(), 1)],
        "Elements": [f"{i} {element}" for i, element in enumerate(elements, 1)],
    }
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat"]
    for section, rows in sections.items():
        lines += [f"${section}", str(len(rows)), *rows, f"$End{section}"]
    path.write_text("\n".join(lines) + "\n")
    return path


def pulse(amplitude, duration):
    return f"{amplitude} * sin(pi * t / {duration})**2 * (t < {duration})"


def strip(folder, element_type="triangle", tiles=None, degree=2, region=inclusion, **grid):
    """A few tiles, struck obliquely on xmin and clamped on xmax."""
    dim = DIMENSION[element_type]
    tiles = tiles or [3, 2, 1][:dim]
    mesh = write_grid(
        folder / f"{element_type}-{region.__name__.strip('<>')}-{grid.get('n', 4)}.msh",
        element_type,
        region=region,
        **grid,
    )
    present = mesh.read_text()
    return {
        "cell": {"mesh": mesh, "degree": degree},
        "domain": {"tiles": tiles},
        "materials": {k: m for k, m in (("soft", SOFT), ("stiff", STIFF)) if f'"{k}"' in present},
        "boundary": [
            {
                "on": "xmin",
                "traction": {a: pulse(0.08 / 3**i, 3) for i, a in enumerate("xyz"[:dim])},
            },
            {"on": "xmax", "displacement": dict.fromkeys("xyz"[:dim], 0)},
        ],
        "time": {"end": 3.0},
        "output": {"frames": 1, "probes": {"near": [0.9, 0.45, 0.55][:dim]}},
    }


def slit_strip(folder, amplitude=0.03, width=0.004):
    """Tiles with a slit across x. A pull opens them, and comes back from a free end as a push."""
    corners = [(0, 0), (1, 0), (1, 1), (0, 1)]
    corners += [(0.5, 0.25), (0.5 + width / 2, 0.5), (0.5, 0.75), (0.5 - width / 2, 0.5)]
    lines = [f"Point({i}) = {{{x}, {y}, 0, 0.2}};" for i, (x, y) in enumerate(corners, 1)]
    lines += [f"Line({i}) = {{{i}, {i + 1 if i % 4 else i - 3}}};" for i in range(1, 9)]
    lines += ["Transfinite Curve {1:4} = 6; Curve Loop(1) = {1:4}; Curve Loop(2) = {5:8};"]
    lines += ['Plane Surface(1) = {1, 2}; Physical Surface("soft") = {1};\n']
    (mesh := folder / f"slit-{width}.geo").write_text("\n".join(lines))
    return {
        "cell": {"mesh": mesh},
        "domain": {"tiles": [16, 1], "periodic": ["y"]},
        "materials": {"soft": SOFT},
        "boundary": [{"on": "xmin", "traction": {"x": pulse(-amplitude, 8)}, "absorbing": True}],
        "time": {"end": 42.0},
        "output": {"frames": 0, "probes": {"near": [3.0, 0.1]}},
    }


def bar(tiles=20, elements=4, dim=1, contrast=1.0):
    """A free bar of length 1 in two layers, in which waves of the first travel at speed 1."""
    layers = [{"region": "a", "fraction": 0.5}, {"region": "b", "fraction": 0.5}]
    material = {"model": "neo-hookean", "E": 1.0, "nu": 0.0, "density": 1.0}
    return {
        "cell": {
            "shape": "laminate",
            "size": [1 / tiles] * dim,
            "layers": layers,
            "elements": elements,
        },
        "domain": {"tiles": [tiles] + [1] * (dim - 1)},
        "materials": {"a": material, "b": material | {"E": contrast}},
        "time": {"end": 0.3},
        "output": {"frames": 1},
    }


def field(result, name="displacement", frame=-1):
    """A field in the order of the tiles, which no count of ranks changes."""
    grid = result.frame(frame)
    tiles = grid.cell_data["tile"].reshape(result.summary["tiles"], -1)[:, 0]
    values = np.asarray(grid.points if name == "points" else grid[name])
    return values.reshape(len(tiles), -1, *values.shape[1:])[np.argsort(tiles)].reshape(
        values.shape
    )


def error(values, reference):
    """The largest difference, relative to the largest value of the reference."""
    return np.abs(np.asarray(values) - reference).max() / np.abs(reference).max()


def write_square(path, counts, radius=0.25):
    """A unit square round a disc, with its own count of elements on each side."""
    corners = "".join(
        f"Point({i + 1}) = {{{x}, {y}, 0, 0.1}};"
        for i, (x, y) in enumerate([(0, 0), (1, 0), (1, 1), (0, 1)])
    )
    lines = "".join(
        f"Line({i + 1}) = {{{i + 1}, {(i + 1) % 4 + 1}}}; Transfinite Curve{{{i + 1}}} = {n + 1};"
        for i, n in enumerate(counts)
    )
    path.write_text(
        f"{corners}\n{lines}\nPoint(5) = {{0.5, 0.5, 0, 0.1}};\n"
        f"Point(6) = {{0.5 + {radius}, 0.5, 0, 0.08}};\n"
        f"Point(7) = {{0.5 - {radius}, 0.5, 0, 0.08}};\n"
        "Circle(5) = {6, 5, 7}; Circle(6) = {7, 5, 6};\n"
        "Curve Loop(1) = {1:4}; Curve Loop(2) = {5, 6};\n"
        "Plane Surface(1) = {1, 2}; Plane Surface(2) = {2};\n"
        'Physical Surface("soft") = {1}; Physical Surface("stiff") = {2};\n'
    )
    return path
