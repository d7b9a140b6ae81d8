"""Gmsh's current model as arrays.

Run as a script, it reads or meshes a file and saves those arrays. Gmsh can crash or hang on a bad
file, so users' files are opened that way. To start quickly, it imports nothing of the project.
"""

import pickle
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np


class Entity(NamedTuple):
    """The elements of one type on one curve, surface or volume.

    Attributes:
        name: Gmsh's name for the type, as "Triangle 6".
        local: The reference coordinates of an element's nodes, from 0 to 1.
        nodes: Rows of the model's points.
        groups: The numbers of its physical groups.
    """

    name: str
    local: Any
    nodes: Any
    groups: list[int]


@contextmanager
def session(options: Mapping[str, float]) -> Iterator[Any]:
    """Gmsh with an empty model. A session that the caller's script has open is left as it was."""
    import gmsh

    ours = not gmsh.isInitialized()
    if ours:
        gmsh.initialize(readConfigFiles=False, interruptible=False)
    options = {"General.Terminal": 0, "General.NumThreads": 1, **options}
    before, model = {name: gmsh.option.getNumber(name) for name in options}, gmsh.model.getCurrent()
    try:
        for name, value in options.items():
            gmsh.option.setNumber(name, value)
        gmsh.model.add("vme-fenicsx")
        yield gmsh
    finally:
        if ours:
            gmsh.finalize()
        else:
            gmsh.model.remove()
            gmsh.model.setCurrent(model)
            for name, value in before.items():
                gmsh.option.setNumber(name, value)


def extract(model: Any) -> tuple[Any, list[Entity], dict[tuple[int, int], str]]:
    """The points, the elements, and the names of physical groups by dimension and number."""
    tags, xyz, _ = model.mesh.getNodes()
    order = np.argsort(tags)
    entities = []
    for dim, tag in model.getEntities():
        groups = sorted({abs(int(group)) for group in model.getPhysicalGroupsForEntity(dim, tag)})
        for code, _, nodes in zip(*model.mesh.getElements(dim, tag), strict=True):
            name, _, _, count, local, _ = model.mesh.getElementProperties(code)
            local = local[: count * dim].reshape(count, dim)
            local = (local - local.min(axis=0)) / np.ptp(local, axis=0)
            rows = order[np.searchsorted(tags, nodes, sorter=order)].reshape(-1, count)
            entities.append(Entity(name, local, rows, groups))
    names = {group: model.getPhysicalName(*group) for group in model.getPhysicalGroups()}
    return xyz.reshape(-1, 3), entities, names


def run_script(build: Callable[[Any, Path], Mapping[tuple[int, int], str]]) -> None:
    """Make a mesh from the file in the first argument, and save its arrays in the second.

    Args:
        build: Makes the mesh in Gmsh. It returns any names of groups that Gmsh does not hold.
    """
    try:
        with session({}) as gmsh:
            more = build(gmsh, Path(sys.argv[1]))
            points, entities, names = extract(gmsh.model)
        arrays = points, [tuple(entity) for entity in entities], {**names, **more}
        Path(sys.argv[2]).write_bytes(pickle.dumps(arrays))
    except Exception as error:  # Gmsh raises nothing more specific.
        sys.exit(str(error))


def _open(gmsh: Any, source: Path) -> dict[tuple[int, int], str]:
    gmsh.merge(str(source))
    if source.suffix == ".geo":
        dim = gmsh.model.getDimension()
        if dim > 0 and not len(gmsh.model.mesh.getElementTypes(dim)):
            gmsh.model.mesh.generate(dim)
    return {}


if __name__ == "__main__":
    run_script(_open)
