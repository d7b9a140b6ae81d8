"""Gmsh's meshes."""

import os
import pickle
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from vme_fenicsx.errors import InputError
from vme_fenicsx.geometry import gmsh_model
from vme_fenicsx.geometry.readers.raw import (
    UNTAGGED,
    Block,
    RawMesh,
    lines,
    read_bytes,
    sorted_by_position,
    vtk_block,
)
from vme_fenicsx.text import decode

SECONDS = 300
_SHAPES = {
    "Line": "interval",
    "Triangle": "triangle",
    "Quadrilateral": "quadrilateral",
    "Tetrahedron": "tetrahedron",
    "Pyramid": "pyramid",
    "Prism": "prism",
    "Hexahedron": "hexahedron",
}


def read_msh(path: Path) -> RawMesh:
    """A mesh in format 2 or 4, text or binary."""
    content = read_bytes(path)
    if not re.search(rb"\$MeshFormat\s+\S+\s+1\s", content):  # It is not binary.
        content = "\n".join([*lines(decode(content)), ""]).encode()
    # Gmsh would run a file with any other beginning as a script.
    header = re.match(
        rb"\s*(?:\$Comments\b.*?\$EndComments\s*)?(\$MeshFormat)\s+([24])(?:\.\d)?\s+([01])\s",
        content,
        re.DOTALL,
    )
    if not header:
        raise InputError("it does not begin with the $MeshFormat of a Gmsh mesh, version 2 or 4")
    content = content[header.start(1) :]
    if b"$EndElements" not in content:
        raise InputError("it has no $EndElements, so it is truncated or was saved before meshing")
    content = content[: content.rindex(b"$EndElements")] + b"$EndElements\n"
    if b"$ParametricNodes" in content:
        raise InputError("it has parametric nodes. Save it with Mesh.SaveParametric = 0")
    names = {}
    if section := re.search(rb"\$PhysicalNames(.*?)\$EndPhysicalNames\s*", content, re.DOTALL):
        content = content[: section.start()] + content[section.end() :]
        for line in list(lines(decode(section[1])))[1:]:
            dim, tag, name = line.split(maxsplit=2)
            names[int(dim), int(tag)] = name.strip('"')
    if (header[2], header[3]) == (b"2", b"0"):
        content = _two_tags(content)
    with tempfile.TemporaryDirectory() as folder:
        # Alone in a folder, since Gmsh also runs any FILE.opt that it finds beside a file.
        copy = Path(folder) / "cell.msh"
        copy.write_bytes(content)
        raw = _version_2(copy, names) if header[2] == b"2" else open_in_gmsh(copy)
    return RawMesh(raw.points, raw.blocks, names)


def _two_tags(content: bytes) -> bytes:
    """An element may have any number of tags, but meshio wants them all to have as many."""
    head, rest = content.split(b"$Elements\n")
    count, *rows, end = rest.splitlines()
    if int(count) != len(rows):
        raise InputError(f"it announces {int(count)} elements but lists {len(rows)}")
    for i, words in enumerate(map(bytes.split, rows)):
        tags = int(words[2])
        rows[i] = b" ".join(
            [*words[:2], b"2", words[3] if tags else b"0", b"1", *words[3 + tags :]]
        )
    return b"\n".join([head + b"$Elements", count, *rows, end, b""])


def _version_2(path: Path, names: dict[tuple[int, int], str]) -> RawMesh:
    """Read with meshio, which keeps each element's group. Gmsh keeps groups by surface."""
    import meshio

    # meshio reads these two types, but leaves them out of its table of dimensions.
    meshio._mesh.topological_dimension.update(wedge15=3, pyramid13=3)
    mesh = meshio.gmsh.read(path)
    groups = mesh.cell_data.get("gmsh:physical", [np.zeros(1, dtype=int)] * len(mesh.cells))
    blocks = []
    for cells, tags in zip(mesh.cells, groups, strict=True):
        zero = 0 if (cells.dim, 0) in names else UNTAGGED
        tags = np.where(tags == 0, zero, np.abs(tags.astype(np.int64)))
        block = vtk_block(cells.type, cells.dim, cells.data, tags)
        in_gmsh_order = cells.type in ("wedge18", "pyramid14")
        blocks.append(sorted_by_position(block, mesh.points) if in_gmsh_order else block)
    return RawMesh(mesh.points, blocks)


def open_in_gmsh(path: Path, script: str = gmsh_model.__file__) -> RawMesh:
    """Have Gmsh read or mesh a checked file in a folder of our own, in another process."""
    target = path.with_name("arrays")
    package = [str(Path(gmsh_model.__file__).parents[2]), os.environ.get("PYTHONPATH")]
    try:
        done = subprocess.run(
            [sys.executable, "-P", script, path.name, target.name],
            cwd=path.parent,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, package))},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=SECONDS,
        )
    except subprocess.TimeoutExpired:
        raise InputError(f"Gmsh had not finished with it after {SECONDS} s") from None
    if done.returncode or not target.exists():
        *_, reason = "it stopped early", *lines(decode(done.stderr))
        reason = reason.replace(f"'{path.name}', ", "").replace(f" '{path.name}'", "")
        raise InputError(f"Gmsh cannot use it: {reason:.300}")
    points, entities, names = pickle.loads(target.read_bytes())
    blocks = []
    for name, local, nodes, groups in entities:
        shape = _SHAPES.get(name.split()[0])
        if shape == "pyramid":  # Gmsh has the apex over the middle, and basix over a corner.
            local = local - np.outer(local[:, 2], (0.5, 0.5, 0))
        known = shape and np.allclose(2 * local, np.round(2 * local))
        for tag in groups or [UNTAGGED]:
            tags = np.full(len(nodes), tag)
            blocks.append(
                Block(shape or name, local.shape[1], local if known else None, nodes, tags)
            )
    return RawMesh(points, blocks, {key: name for key, name in names.items() if name})
